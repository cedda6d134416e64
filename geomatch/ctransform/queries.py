"""Kernels that take a run of points through the tree, a packet at a time."""

from typing import NamedTuple

import numpy as np

from geomatch.ctransform import shortlist
from geomatch.ctransform.bounds import is_far
from geomatch.ctransform.dual_tree import (
    GROUP,
    ROOM,
    Listing,
    Wanted,
    add_leaves,
    list_leaves,
    suits,
)
from geomatch.ctransform.frame import ORIGINS, Frame, frame_at
from geomatch.ctransform.interface import FORBIDDEN, Effort, Floats, Indices, Minima
from geomatch.ctransform.nodes import FANOUT, Tree, node_width
from geomatch.ctransform.search import (
    INDEX_MASK,
    KEPT_LANES,
    Found,
    Query,
    cost_and_price,
    salt_from,
    search,
)
from geomatch.ctransform.shortlist import FIELDS, MAX_LEAVES, Shortlist
from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.metrics import LANES, PACKET, RUN, RUN_BITS, Metric
from geomatch.kernels.paged import row
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    absolute,
    any_lane,
    convert,
    count_up,
    gather,
    lane,
    lane_bits,
    load,
    lowest_bit,
    maximum,
    min_lane,
    minimum,
    pointer,
    reinterpret,
    scratch,
    splat,
    store,
    where,
)

# A packet may need so many nodes of a depth, and more for each leaf that searches have scanned.
MIN_NODES, NODES_A_SCAN = 48, 4
PAUSE = 8  # groups, from one whose packets mostly needed a search, to the next try
_PACKETS, _FIELDS, _LEAVES = LANES * PACKET, LANES * FIELDS, LANES * MAX_LEAVES


@inline
def _fill_packet(points: Floats, first: int, packet: Memory) -> Lanes:
    """Returns the rows taken. A short packet repeats the last."""
    rows, dim = minimum(count_up(np.int64, LANES) + first, len(points) - 1), points.shape[1]
    for axis in range(dim):
        store(packet, axis * LANES, gather(pointer(points, axis), rows * dim))
    return rows


@inline
def _all_equal(packet: Memory, point: Memory, dim: int) -> bool:
    differs = False
    for axis in range(dim):
        differs |= any_lane(absolute(load(packet, axis * LANES, LANES) - point[axis]) > 0.0)
    return not differs


class _Group(NamedTuple):
    """Room for the packets that go together, their shortlists, and the leaves that they need."""

    packets: Memory
    starts: Memory
    known: Memory
    keys: Memory
    fields: Memory
    leaves: Memory
    counts: Memory
    limits: Memory
    listed: Memory


@inline
def _take_hints(
    metric: Metric, tree: Tree, hinted: Lanes, packet: Memory, first: int, into: Minima
) -> int:
    """A point that has no hint borrows one from its packet. Returns that, or -1."""
    start: int = lane(hinted, 0) if lane(hinted, 0) >= 0 else -min_lane(0 - hinted)
    costs, prices = cost_and_price(metric, tree, packet, where(hinted < 0, max(start, 0), hinted))
    store(into.hint_costs, first, costs)
    store(into.hint_values, first, costs + prices)
    return start


@inline
def _query_at(first: int, dim: int, group: _Group) -> Query:
    own = first % GROUP // LANES
    packet, known = pointer(group.packets, own * dim * LANES), load(group.known, own * LANES, LANES)
    return Query(packet, known, group.starts[own], salt_from(first), group.keys)


@inline
def _shortlist(frame: Frame, group: _Group, own: int) -> Shortlist:
    fields, leaves = pointer(group.fields, own * FIELDS), pointer(group.leaves, own * MAX_LEAVES)
    return Shortlist(frame, fields, leaves)


@inline
def _near_leaves(tree: Tree, hinted: Lanes, keeps: bool, into: Memory) -> int:
    """Those of a packet's hints, and if they are too few to keep from, the first one's siblings."""
    count, leaves = 0, hinted >> RUN_BITS
    for k in range(LANES):
        into[count] = lane(leaves, k)
        count += lowest_bit(lane_bits(leaves == into[count])) == k
    if keeps and count < FANOUT:
        first = into[0] & -FANOUT
        for leaf in range(first, min(first + FANOUT, tree.sizes[0])):
            into[count] = leaf
            count += not any_lane(leaves == leaf)
    return count


@inline
def _scan_near(
    metric: Metric,
    tree: Tree,
    effort: Effort,
    first: int,
    hints: Indices,
    group: _Group,
    frame: Frame,
) -> None:
    """Begin each packet's shortlist, and note how high it must still look."""
    for own in range(LANES):
        at, short = first + own * LANES, _shortlist(frame, group, own)
        query, hinted = _query_at(at, metric.dim, group), load(hints, at, LANES)
        hinted = where(hinted < 0, query.start, hinted)
        group.counts[own] = count = _near_leaves(tree, hinted, effort.keeps, short.leaves)
        shortlist.clear(metric, query, short)
        shortlist.scan(metric, tree, effort, query, short, 0, count)
        store(group.limits, own * LANES, shortlist.limits(effort, short))


@inline
def _scan_rest(
    metric: Metric,
    tree: Tree,
    effort: Effort,
    first: int,
    group: _Group,
    frame: Frame,
    listing: Listing,
) -> tuple[bool, Found]:
    """Scan the other leaves that are listed for a packet. Returns whether that settles it."""
    query, own = _query_at(first, metric.dim, group), first % GROUP // LANES
    short, near = _shortlist(frame, group, own), group.counts[own]
    count = add_leaves(listing, own, short.leaves, near)
    shortlist.scan(metric, tree, effort, query, short, near, count)
    floor = load(group.limits, own * LANES, LANES) + lane(listing.least, own)
    return shortlist.settle(metric, tree, effort, query, short, floor)


@inline
def _write(metric: Metric, query: Query, found: Found, first: int, into: Minima) -> None:
    store(into.best, first, found.best)
    floors = found.floor - found.floor * metric.rounding - metric.noise
    store(into.floors, first, maximum(floors, 0.0))
    for rank in range(len(into.targets)):
        key, at = load(query.keys, rank * LANES, LANES), rank * len(into.best) + first
        targets = (reinterpret(key, np.int64) ^ query.salt) & INDEX_MASK
        store(into.targets, at, convert(where(key < FORBIDDEN / 2, targets, -1), np.int32))
        store(into.values, at, key + query.known)


@kernel
def find_minima(
    metric: Metric,
    tree: Tree,
    points: Floats,
    hints: Indices,
    effort: Effort,
    ceiling: float,
    into: Minima,
) -> None:
    """Fill in the least values of some points.

    Each packet of a group first scans the leaves of its hints. The others that may still matter are
    then listed for all at once. A packet that this does not settle searches the tree alone.
    """
    group = _Group(
        packets=scratch(np.float64, _PACKETS),
        starts=scratch(np.int64, LANES),
        known=scratch(np.float64, GROUP),
        keys=scratch(np.float64, KEPT_LANES),
        fields=scratch(np.float32, _FIELDS),
        leaves=scratch(np.int32, _LEAVES),
        counts=scratch(np.int64, LANES),
        limits=scratch(np.float64, GROUP),
        listed=scratch(np.int64, ROOM),
    )
    frame = Frame(scratch(np.float64, ORIGINS), 0.0, 0.0, 0.0, 0.0, 0.0)
    dim, proven, pause, scans = metric.dim, -np.inf, 0, 0
    for start in range(0, len(points), GROUP):
        stop = min(start + GROUP, len(points))
        listing, is_joint = Listing(group.listed, 0, 0, splat(0.0, LANES)), stop - start == GROUP
        for first in range(start, stop, LANES):
            packet, own = pointer(group.packets, (first - start) * dim), (first - start) // LANES
            hinted = convert(gather(hints, _fill_packet(points, first, packet)), np.int64)
            group.starts[own] = _take_hints(metric, tree, hinted, packet, first, into)
            store(group.known, own * LANES, minimum(load(into.hint_values, first, LANES), ceiling))
            is_joint &= group.starts[own] >= 0
        rows, last = pointer(points, start * dim), pointer(group.packets, (GROUP - LANES) * dim)
        if is_joint and pause <= 0 and suits(metric, tree) and not _all_equal(last, rows, dim):
            frame = frame_at(metric, tree, rows, group.starts[0], frame.origins)
            _scan_near(metric, tree, effort, start, hints, group, frame)
            leaf = row(tree.nodes, group.starts[0] // RUN, node_width(dim))
            most = min(MIN_NODES + NODES_A_SCAN * scans, MAX_LEAVES - 2 * LANES)
            wanted = Wanted(effort.tolerance, most, is_far(dim, group.packets, leaf))
            listing = list_leaves(metric, tree, frame, rows, group.limits, wanted, group.listed)
            pause = PAUSE + 1
        settled = 0
        for first in range(start, stop, LANES):
            query = _query_at(first, dim, group)
            # Equal points are neighbours in kd order, and need not each search the whole tree.
            if not _all_equal(query.packet, pointer(points, max(first - 1, 0) * dim), dim):
                proven = -np.inf
            is_settled, found = False, Found(query.known, query.known, 0)
            if listing.served >> (first - start) // LANES & 1:
                is_settled, found = _scan_rest(metric, tree, effort, first, group, frame, listing)
            if not is_settled:
                found = search(metric, tree, effort, query, proven)
                scans = (3 * scans + found.scans + 2) // 4
            _write(metric, query, found, first, into)
            proven, settled = lane(found.floor, LANES - 1), settled + is_settled
        pause = pause - 1 if 2 * settled < LANES else 0


@kernel
def find_values(metric: Metric, tree: Tree, points: Floats, targets: Indices, into: Floats) -> None:
    """Fill in the cost plus price of given targets."""
    packet = scratch(np.float64, PACKET)
    for first in range(0, len(points), LANES):
        _fill_packet(points, first, packet)
        for at in range(first, targets.size, targets.shape[1]):
            chosen = convert(load(targets, at, LANES), np.int64)
            costs, prices = cost_and_price(metric, tree, packet, maximum(chosen, 0))
            store(into, at, where(chosen < 0, FORBIDDEN, costs + prices))
