"""Find the least cost plus price over a whole tree, for a packet of points at once."""

from typing import NamedTuple

import numpy as np

from geomatch.ctransform.bounds import (
    Siblings,
    bounds_from_afar,
    closer_bound,
    first_bounds,
    is_beyond_limit,
    is_far,
)
from geomatch.ctransform.interface import FORBIDDEN, KEPT, Effort
from geomatch.ctransform.leaves import scan_leaf
from geomatch.ctransform.nodes import CHEAPEST, FANOUT, NO_CHILD, Tree, child_at, node_width
from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.metrics import (
    EUCLIDEAN,
    HAVERSINE,
    LANES,
    MINKOWSKI,
    PACKET,
    RUN,
    RUN_COSTS,
    Metric,
    costs_between,
    least_ratio,
)
from geomatch.kernels.paged import row, rows_at
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    absolute,
    any_lane,
    count_up,
    gather,
    load,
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

KEPT_LANES = KEPT * LANES
INDEX_MASK = (1 << 31) - 1
_KEY_ERROR = 2.0**-20  # relative, from the index in its low bits
_STACK = 64  # three siblings wait at each of at most 14 depths
_STACK_LANES = _STACK * LANES


class Query(NamedTuple):
    """A packet of points, a finite value that each is known to have, and where to start or -1.

    The points kept go to `keys`. A key is a value less the known one, with the point's index in its
    low bits. The index is salted, so that among equal values each lane prefers its own.
    """

    packet: Memory
    known: Lanes
    start: int
    salt: Lanes
    keys: Memory


class Found(NamedTuple):
    """For each lane, the best value seen and a floor under all values. It counts leaves."""

    best: Lanes
    floor: Lanes
    scans: int


@inline
def salt_from(first: int) -> Lanes:
    """A different way to break ties for each of a packet's rows."""
    return (count_up(np.int64, LANES) + first) * 0x2C1B3C6D >> 8 & INDEX_MASK


@inline
def cost_and_price(
    metric: Metric, tree: Tree, packet: Memory, targets: Lanes
) -> tuple[Lanes, Lanes]:
    """The cost to one point of the tree in each lane, and that point's price."""
    other, points = scratch(np.float64, PACKET), rows_at(tree.points, targets, LANES)
    for axis in range(metric.dim):
        store(other, axis * LANES, gather(pointer(points, axis), targets * metric.dim))
    costs = costs_between(metric, packet, other)
    prices = gather(rows_at(tree.prices, targets, LANES), targets)
    return where(costs > tree.limit, FORBIDDEN, costs), prices


@inline
def _worst_key(query: Query, ranks: int) -> Lanes:
    return load(query.keys, (ranks - 1) * LANES, LANES)


@inline
def _key(query: Query, values: Lanes, targets: Lanes) -> Lanes:
    bits = reinterpret(values - query.known, np.int64)
    return reinterpret(bits & ~INDEX_MASK | (query.salt ^ targets), np.float64)


@inline
def insert_key(keys: Memory, ranks: int, key: Lanes) -> None:
    """Put a key among so many sorted ones in each lane, and drop the highest."""
    for at in range(0, ranks * LANES, LANES):
        held = load(keys, at, LANES)
        store(keys, at, minimum(key, held))
        key = maximum(key, held)


@inline
def keep_one(query: Query, values: Lanes, targets: Lanes, count: int) -> None:
    """Merge a target into each lane's `count` sorted keys. It is quickest if it comes last."""
    key = _key(query, values, targets)
    if count < KEPT and not (count and any_lane(key < _worst_key(query, count))):
        store(query.keys, count * LANES, key)
    else:
        insert_key(query.keys, KEPT, key)


@inline
def _keep(query: Query, ranks: int, values: Memory, first: int, places: Memory, count: int) -> None:
    """Merge points of a leaf into each lane's sorted keys."""
    worst, passed = _worst_key(query, ranks), 0
    for k in range(count):
        key = _key(query, load(values, k * LANES, LANES), first + places[k])
        store(values, passed * LANES, key)
        passed += any_lane(key < worst)
    for k in range(passed):
        insert_key(query.keys, KEPT, load(values, k * LANES, LANES))


@inline
def _may_meet_limit(tree: Tree, node: int, width: int, values: Lanes) -> bool:
    """Whether a pair beyond the limit could be below these values. If not, bounds rule it out."""
    return tree.limit < np.inf and any_lane(
        values > tree.limit + row(tree.nodes, node, width)[CHEAPEST]
    )


@inline
def begin(query: Query) -> Found:
    """What has been found before any search."""
    for at in range(0, KEPT_LANES, LANES):
        store(query.keys, at, splat(np.inf, LANES))
    return Found(query.known, query.known, 0)


@inline
def sought(effort: Effort, query: Query, best: Lanes) -> Lanes:
    """The value up to which targets still matter, but for the tolerance."""
    if not effort.keeps:
        return best
    return minimum(_worst_key(query, effort.ranks) + query.known, best + effort.margin)


@subroutine
def search(metric: Metric, tree: Tree, effort: Effort, query: Query, proven: float) -> Found:
    """Search outwards from the start, or with none down from the root.

    `proven` is a floor for all the lanes from an earlier search, or minus infinity.
    """
    (packet, known, start, _, _), (best, floor, scans) = query, begin(query)
    width, top, climbed = node_width(metric.dim), len(tree.sizes) - 1, -1
    waiting, bounds = scratch(np.int64, _STACK), scratch(np.float64, _STACK_LANES)
    urgency, values = scratch(np.float64, _STACK), scratch(np.float64, RUN_COSTS)
    places, cut = scratch(np.int64, RUN), best
    ratio, refines = least_ratio(metric), metric.kind in (MINKOWSKI, HAVERSINE)
    is_long, size = refines or metric.kind == EUCLIDEAN, 0
    is_long &= is_far(metric.dim, packet, row(tree.nodes, max(start, 0) // RUN, width))
    while not scans or any_lane(best - 2 * effort.tolerance > proven):
        while size and not any_lane(load(bounds, (size - 1) * LANES, LANES) < cut):
            size -= 1
            floor = minimum(load(bounds, size * LANES, LANES), floor)
        if scans >= effort.most_scans:
            return Found(best, splat(0.0, LANES), scans)
        if size:
            size -= 1
            depth, node, skipped = waiting[size] & 15, waiting[size] >> 4, NO_CHILD
        elif climbed < 0:
            climbed = top if start < 0 else 0
            depth, node, skipped = climbed, max(start, 0) // RUN, NO_CHILD
        elif climbed < top:
            searched = start // RUN >> 2 * climbed
            climbed += 1
            depth, node, skipped = climbed, searched // FANOUT, searched % FANOUT
        else:
            return Found(best, maximum(minimum(best, floor), minimum(best, proven)), scans)
        if depth == 0:
            limit = best
            if effort.keeps:
                worst = minimum(_worst_key(query, effort.ranks), effort.margin)
                limit = maximum(worst + absolute(worst) * _KEY_ERROR + known, best)
            count, best = scan_leaf(
                metric, tree, node, packet, (limit, ratio), values, places, best
            )
            if effort.keeps:
                _keep(query, effort.ranks, values, node * RUN, places, count)
            cut, scans = sought(effort, query, best) - effort.tolerance, scans + 1
        else:
            bottom, first = size, node * FANOUT
            children = row(tree.nodes, tree.starts[depth - 1] + first, width)
            count = min(FANOUT, tree.sizes[depth - 1] - first) - (skipped != NO_CHILD)
            siblings = Siblings(children, count, skipped)
            if is_long:
                bounds_from_afar(metric.dim, ratio, packet, siblings, values)
            else:
                first_bounds(metric, ratio, packet, siblings, values)
            parent = tree.starts[depth] + node
            may_be_beyond = _may_meet_limit(tree, parent, width, maximum(cut, best))
            if refines or may_be_beyond:  # apart, which keeps the usual loop short
                for k in range(count):
                    bound = load(values, k * LANES, LANES)
                    if not any_lane(bound < maximum(cut, best)):
                        continue  # it is pruned already, and too high to matter to the floor
                    inner = pointer(children, child_at(k, skipped) * width)
                    if refines and any_lane(bound < cut):
                        bound = closer_bound(metric, packet, inner, bound, effort.tolerance)
                    if may_be_beyond:
                        is_beyond = is_beyond_limit(metric, packet, inner, tree.limit)
                        bound = where(is_beyond, np.inf, bound)
                    store(values, k * LANES, bound)
            for k in range(count):
                bound, child = load(values, k * LANES, LANES), first + child_at(k, skipped)
                if not any_lane(bound < cut):
                    floor = minimum(bound, floor)
                    continue
                promise, at = min_lane(bound - cut), size
                while at > bottom and urgency[at - 1] < promise:
                    urgency[at], waiting[at] = urgency[at - 1], waiting[at - 1]
                    store(bounds, at * LANES, load(bounds, (at - 1) * LANES, LANES))
                    at -= 1
                urgency[at], waiting[at] = promise, child << 4 | depth - 1
                store(bounds, at * LANES, bound)
                size += 1
    return Found(best, minimum(best, proven), scans)
