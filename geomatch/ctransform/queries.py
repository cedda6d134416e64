"""Kernels that take a run of points through the tree, a packet at a time."""

from typing import NamedTuple

import numpy as np

from geomatch.ctransform.bounds import is_far
from geomatch.ctransform.dual_tree import (
    GROUP,
    ROOM,
    Listing,
    Wanted,
    leaves_of,
    list_leaves,
    suits,
)
from geomatch.ctransform.interface import FORBIDDEN, Effort, Floats, Indices, Minima
from geomatch.ctransform.nodes import Tree, node_width
from geomatch.ctransform.search import (
    INDEX_MASK,
    KEPT_LANES,
    Found,
    Query,
    Scope,
    begin,
    cost_and_price,
    salt_from,
    search,
    sought,
)
from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.metrics import LANES, PACKET, RUN, Metric
from geomatch.kernels.paged import row
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    absolute,
    any_lane,
    convert,
    count_bits,
    count_up,
    gather,
    lane,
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

NEAR = 2  # the depth of the node that is searched first if targets are kept; else it is a leaf
# A packet may need so many nodes of a depth, and more for each leaf that the last ones scanned.
MIN_NODES, NODES_A_SCAN = 32, 4
PAUSE = 8  # groups, from one whose packets mostly needed more, to the next try
_PACKETS, _KEYS = LANES * PACKET, LANES * KEPT_LANES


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
    """Room for the packets that are searched together, and for the leaves that they need."""

    packets: Memory
    starts: Memory
    keys: Memory
    known: Memory
    limits: Memory
    scans: Memory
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
    packet, keys = pointer(group.packets, own * dim * LANES), pointer(group.keys, own * KEPT_LANES)
    known = load(group.known, own * LANES, LANES)
    return Query(packet, known, group.starts[own], salt_from(first), keys)


@inline
def _search_near(
    metric: Metric, tree: Tree, effort: Effort, first: int, group: _Group, into: Minima
) -> int:
    """Begin each packet's search, and note how high it must look. Returns the depth searched.

    The output holds what was found meanwhile.
    """
    near = Scope(-1, NEAR if effort.keeps and effort.margin else 0, group.listed, 0)
    for own in range(LANES):
        at = first + own * LANES
        query = _query_at(at, metric.dim, group)
        found = search(metric, tree, effort, query, near, begin(query), -np.inf)
        store(into.best, at, found.best)
        store(into.floors, at, found.floor)
        store(group.limits, own * LANES, minimum(sought(effort, query, found.best), FORBIDDEN))
        group.scans[own] = found.scans
    return near.stop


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


@inline
def _search_rest(
    metric: Metric,
    tree: Tree,
    effort: Effort,
    first: int,
    done: int,
    group: _Group,
    listing: Listing,
    proven: float,
    into: Minima,
) -> Found:
    """Finish the search of a packet that has `done` a depth, or -1."""
    query, own = _query_at(first, metric.dim, group), first % GROUP // LANES
    leaves, stop, count = scratch(np.int64, ROOM), len(tree.sizes) - 1, 0
    if done < 0:
        best, floor, scans = begin(query)
    else:
        best, floor = load(into.best, first, LANES), load(into.floors, first, LANES)
        scans = group.scans[own]
    if listing.served >> own & 1:
        stop, count = done, leaves_of(listing, own, query.start // RUN, done, leaves)
        floor = minimum(floor, load(group.limits, own * LANES, LANES) + lane(listing.least, own))
    scope = Scope(done, stop, leaves, count)
    found = search(metric, tree, effort, query, scope, Found(best, floor, scans), proven)
    _write(metric, query, found, first, into)
    return found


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

    Each packet of a group first searches near its start. The leaves that may still matter are then
    listed for all at once. A packet that would need too many of them goes on alone.
    """
    group = _Group(
        packets=scratch(np.float64, _PACKETS),
        starts=scratch(np.int64, LANES),
        keys=scratch(np.float64, _KEYS),
        known=scratch(np.float64, GROUP),
        limits=scratch(np.float64, GROUP),
        scans=scratch(np.int64, LANES),
        listed=scratch(np.int64, ROOM),
    )
    dim, proven, pause, scans = metric.dim, -np.inf, 0, 0
    for start in range(0, len(points), GROUP):
        stop, done = min(start + GROUP, len(points)), -1
        listing, is_joint = Listing(group.listed, 0, 0, splat(0.0, LANES)), stop - start == GROUP
        for first in range(start, stop, LANES):
            packet, own = pointer(group.packets, (first - start) * dim), (first - start) // LANES
            hinted = convert(gather(hints, _fill_packet(points, first, packet)), np.int64)
            group.starts[own] = _take_hints(metric, tree, hinted, packet, first, into)
            store(group.known, own * LANES, minimum(load(into.hint_values, first, LANES), ceiling))
            is_joint &= group.starts[own] >= 0
        rows, last = pointer(points, start * dim), pointer(group.packets, (GROUP - LANES) * dim)
        if is_joint and pause <= 0 and suits(metric, tree) and not _all_equal(last, rows, dim):
            done = _search_near(metric, tree, effort, start, group, into)
            leaf = row(tree.nodes, group.starts[0] // RUN, node_width(dim))
            most = MIN_NODES + NODES_A_SCAN * scans // LANES
            wanted = Wanted(effort.tolerance, most, is_far(dim, group.packets, leaf))
            listing = list_leaves(metric, tree, rows, group.limits, wanted, group.listed)
            pause = PAUSE if 2 * count_bits(listing.served) < LANES else 0
        pause, scans = pause - 1, 0
        for first in range(start, stop, LANES):
            # Equal points are neighbours in kd order, and need not each search the whole tree.
            before = pointer(points, max(first - 1, 0) * dim)
            if not _all_equal(pointer(group.packets, (first - start) * dim), before, dim):
                proven = -np.inf
            found = _search_rest(metric, tree, effort, first, done, group, listing, proven, into)
            proven, scans = lane(found.floor, LANES - 1), scans + found.scans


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
