"""Dijkstra's algorithm from many unassigned bidders at once, in one region of objects at a time.

A path leads from a bidder along one of its edges to an object, and on from that object's owner. An
edge's length is how far the bidder's present object would have to rise for it to take that edge.
A path ends at an object that has no owner, or whose owner can stay out. If dummies wait too, paths
may begin with them or with a bidder that is out, and none ends at what dummies own.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.metrics import Metric
from geomatch.kernels.paged import row, rows_at
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    gather,
    lane_bits,
    load,
    lowest_bit,
    min_lane,
    pointer,
    prefetch,
    scratch,
    store,
    where,
)
from geomatch.solvers.multiscale.auction import dense_edges
from geomatch.solvers.multiscale.auction.dense_edges import DenseEdges
from geomatch.solvers.multiscale.auction.graph import (
    DEGREE,
    EDGE_ROW,
    MAX_COST,
    Market,
    Rows,
    above_floor,
    edge_values,
    is_spare,
)
from geomatch.solvers.multiscale.auction.radix_heap import (
    BUCKETS,
    ENTRY,
    FAR,
    link,
    take_nearest,
    whole_lengths,
)
from geomatch_storage.windows import Paged

STEPS = 4  # units of length in an increment; coarser ones leave too much to the bids
_TOLERANCE = 2 * STEPS  # a smaller gain is not worth going over another region again


class Labels(NamedTuple):
    """What a search has found. A node is an object, or ~k for the k-th of the `sources`.

    After those come a node for the dummies, and one for each bidder, in case it is out.

    An object's mark is twice its distance short of `FAR`, plus 1 until its owner's edges have been
    followed. So 0 is out of reach. `tails` has the node before each object, and `pending` the least
    distance that waits in each region of `2**region_bits` objects. `ends` is a heap of the nearest
    ends of paths, the farthest first, each as its distance times 2**32 plus the bits of its node.
    """

    marks: Paged
    tails: Paged
    sources: Rows
    pending: Rows
    ends: NDArray[np.int64]
    region_bits: int


@inline
def bidder_at(market: Market, labels: Labels, node: int) -> int:
    """A node's bidder, or an object's owner, or -1."""
    if node >= 0:
        return int(row(market.owners, node, 1)[0] - 1)
    sources = len(labels.sources)
    return int(labels.sources[~node] if ~node < sources else ~node - sources - 1)


@inline
def present_value(node: int, heads: Lanes, values: Lanes) -> np.float32:
    """What a node's bidder pays now, or for a source the least that it could."""
    present: np.float32 = min_lane(values if node < 0 else where(heads == node, values, MAX_COST))
    return present


@inline
def _add_end(ends: Memory, size: int, distance: int, node: int) -> None:
    """Put an end in place of the farthest, or of itself if it was found by a longer way before."""
    key, place = distance << 32 | node & 0xFFFFFFFF, 0
    for k in range(size):
        place = max(place, k * ((ends[k] ^ key) & 0xFFFFFFFF == 0))
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and ends[child + 1] > ends[child]
        if ends[child] <= key:
            break
        ends[place], place = ends[child], child
    ends[place] = key


@inline
def _shortens(labels: Labels, item: int, distance: int, tail: int, tolerance: int) -> bool:
    mark = row(labels.marks, item, 1)
    if FAR - distance - tolerance <= mark[0] >> 1:
        return False
    mark[0], row(labels.tails, item, 1)[0] = 2 * (FAR - distance) + 1, tail
    return True


@inline
def _fill_heap(
    labels: Labels, span: tuple[int, int], below: int, buckets: Memory, entries: Memory, room: int
) -> tuple[int, int]:
    """Enter the objects that wait `below` a distance. Returns the entries, and the least left."""
    used, left_out = 1, FAR
    for item in range(span[0], span[1]):
        mark = row(labels.marks, item, 1)[0]
        if mark & 1:
            distance = FAR - (mark >> 1)
            if distance < below and used < room:
                entries[ENTRY * used], entries[ENTRY * used + 1] = item, distance
                link(buckets, entries, used, 0)
                used += 1
            else:
                left_out = min(left_out, distance)
    return used, left_out


@kernel
def begin_at_floor(market: Market, labels: Labels) -> None:
    """Follow the edges of the dummies, and of the bidders that are out."""
    dummies, scale = ~len(labels.sources), np.float32(STEPS / market.increment)
    for item in range(market.published):
        length = min(max(above_floor(market, item) * float(scale) + 0.5, 0), FAR)
        _shortens(labels, item, int(length), dummies, 0)
        if is_spare(market, item):
            row(labels.marks, item, 1)[0] = 2 * FAR
    ways = scratch(np.int32, DEGREE)
    for bidder in range(market.may_stay_out):
        if row(market.is_out, bidder, 1)[0]:
            edges = row(market.edges, bidder, EDGE_ROW)
            heads, values = load(edges, 0, DEGREE), edge_values(market, edges)
            present = present_value(market.stay_out, heads, values)
            store(ways, 0, whole_lengths((values - present) * scale))
            for k in range(DEGREE):
                _shortens(labels, edges[k], ways[k], dummies - 1 - bidder, 0)


@kernel
def search(
    metric: Metric,
    market: Market,
    labels: Labels,
    dense: DenseEdges,
    visit: tuple[int, int, int],
    heap: Rows,
    nearer: Rows,
) -> None:
    """Follow edges from the objects that wait in a region, the nearest first.

    `visit` has the region, the distance at which to leave it, and how many sources to begin from.
    The search also stops at the farthest end, or when the `heap` is full. `nearer` has room for
    two numbers for each edge of a bidder, dense or not.
    """
    region, stop_at, sources = visit
    buckets, found = scratch(np.int32, BUCKETS), scratch(np.int32, DEGREE)
    ends, entries, better = pointer(labels.ends, 0), pointer(heap, 0), pointer(nearer, 0)
    first, room = region << labels.region_bits, len(heap) - len(nearer)
    stop, scale = min(first + (1 << labels.region_bits), market.published), STEPS / market.increment
    for bucket in range(BUCKETS):
        buckets[bucket] = 0
    for k in range(len(dense.heads)):
        if first <= dense.heads[k] < stop:
            _shortens(labels, dense.heads[k], dense.distances[k], dense.tails[k], 0)
    below = min(stop_at, ends[0] >> 32)
    used, left_out = _fill_heap(labels, (first, stop), below, buckets, entries, room // 2)
    entry, spare, reach = 0, 0, 0
    way_out = -1 if len(labels.ends) > len(labels.sources) else market.stay_out
    while used < room and reach < min(stop_at, ends[0] >> 32):
        if sources:
            sources, node = sources - 1, -sources
        elif entry:
            node, following = entries[ENTRY * entry], entries[ENTRY * entry + 2]
            entries[ENTRY * entry + 2], spare, entry = spare, entry, following
            mark = row(labels.marks, node, 1)
            if mark[0] != 2 * (FAR - reach) + 1:
                continue
            mark[0] -= 1
        else:
            # A generation at a time, so that paths have few edges and each source gets its share.
            entry, reach = take_nearest(buckets, entries, reach)
            continue
        bidder, end, count = bidder_at(market, labels, node), reach, 0
        if bidder >= 0:
            edges = row(market.edges, bidder, EDGE_ROW)
            heads, values = load(edges, 0, DEGREE), edge_values(market, edges)
            present = present_value(node, heads, values)
            ways = whole_lengths((values - present) * np.float32(scale)) + reach
            end = min_lane(where(heads == way_out, ways, FAR))
            known = FAR - (gather(rows_at(labels.marks, heads, DEGREE), heads) >> 1)
            store(found, 0, ways)
            gains = lane_bits(ways < known) & ~lane_bits(heads == market.stay_out)
            while gains:
                k, gains = lowest_bit(gains), gains & gains - 1
                better[2 * count], better[2 * count + 1] = edges[k], found[k]
                count += 1
            place = (
                len(dense.tail_points) + node if node < 0 else dense_edges.place_of(dense, bidder)
            )
            sparse = count
            if place < FAR:
                tail = node, reach, float(present) * scale
                count += dense_edges.follow(metric, dense, place, tail, pointer(better, 2 * count))
            for k in range(count):
                item, distance = better[2 * k], better[2 * k + 1]
                if not first <= item < stop:
                    # The head of a dense edge gets its mark when its region is next visited.
                    if k >= sparse or _shortens(labels, item, distance, node, _TOLERANCE):
                        pending = pointer(labels.pending, item >> labels.region_bits)
                        pending[0] = min(pending[0], distance)
                elif distance < ends[0] >> 32 and _shortens(labels, item, distance, node, 0):
                    new, spare = (spare, entries[ENTRY * spare + 2]) if spare else (used, 0)
                    used += new == used
                    entries[ENTRY * new], entries[ENTRY * new + 1] = item, distance
                    link(buckets, entries, new, reach)
                    owner = row(market.owners, item, 1)[0] - 1
                    prefetch(market.edges.data, owner * EDGE_ROW)
                    prefetch(market.edges.data, owner * EDGE_ROW + DEGREE)
        if end < ends[0] >> 32:
            _add_end(ends, len(labels.ends), end, node)
    labels.pending[region] = min(reach, left_out)
