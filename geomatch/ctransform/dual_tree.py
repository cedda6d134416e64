"""Find the leaves that each of several packets may need, in one pass down the tree.

Neighbouring packets rule out much the same nodes, and that takes most of a search. So each packet
is summed up as a node is, by its box and a plane over its values, and takes one lane of the bounds:
the dual-tree method of Gray and Moore, N-body problems in statistical learning (2000).
"""

from typing import NamedTuple

import numpy as np

from geomatch.ctransform.bounds import FROM_AFAR, SHORTEST
from geomatch.ctransform.nodes import CENTRE, CHEAPEST, FANOUT, PLANE, Tree, node_width
from geomatch.ctransform.planes import fit_lanes
from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.metrics import (
    CITYBLOCK,
    EUCLIDEAN,
    HAVERSINE,
    LANES,
    SQEUCLIDEAN,
    Metric,
)
from geomatch.kernels.paged import row
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    absolute,
    count_up,
    lane_bits,
    load,
    maximum,
    minimum,
    pointer,
    scratch,
    splat,
    sqrt,
    store,
    where,
)

GROUP = LANES * LANES  # points that go down together
MAX_DIMENSIONS = 3  # in more, a packet's box meets too many leaves
ROOM = 4096  # for all the nodes of a depth
_ALL = (1 << LANES) - 1
_ITEMS = (CENTRE + MAX_DIMENSIONS) * GROUP
_PACKETS = node_width(MAX_DIMENSIONS) * LANES
_WAYS = MAX_DIMENSIONS * LANES


class Wanted(NamedTuple):
    """A packet that needs more than `most` nodes of a depth is given up."""

    tolerance: float
    most: int
    is_long: bool


class Listing(NamedTuple):
    """`size` leaves, each followed by a bit for every packet that needs it.

    `served` has the bits of those that were not given up. In all other leaves, a packet's values
    are at least its limits plus its lane of `least`, which is not positive.
    """

    leaves: Memory
    size: int
    served: int
    least: Lanes


@inline
def suits(metric: Metric, tree: Tree) -> bool:
    """Whether the bounds between boxes are close enough, and the tree deep enough, for a gain."""
    has_bounds = metric.kind in (EUCLIDEAN, SQEUCLIDEAN, CITYBLOCK, HAVERSINE)
    return has_bounds and 1 < metric.dim <= MAX_DIMENSIONS and len(tree.sizes) > 2


@inline
def _field(packets: Memory, field: int) -> Lanes:
    return load(packets, field * LANES, LANES)


@inline
def _offset(dim: int, packets: Memory, node: Memory, axis: int) -> tuple[Lanes, Lanes]:
    """From the packets' centres to the node's, and how far that between two points may differ."""
    offset = node[CENTRE + axis] - _field(packets, CENTRE + axis)
    return offset, node[CENTRE + dim + axis] + _field(packets, CENTRE + dim + axis)


@inline
def _gradients(kind: int, dim: int, packets: Memory, node: Memory, into: Memory) -> Lanes:
    """Choose a tangent plane under the cost, as `bounds` does. Returns its value at no offset."""
    slopes, along, square = pointer(node, CENTRE + 2 * dim), splat(-0.0, LANES), splat(-0.0, LANES)
    for axis in range(dim):
        along += _offset(dim, packets, node, axis)[0] * slopes[axis]
    along = splat(0.5, LANES) if kind == SQEUCLIDEAN else maximum(along, 0.0)
    for axis in range(dim):
        way, reach = _offset(dim, packets, node, axis)
        if kind == CITYBLOCK:
            level = min(max(slopes[axis], -1.0), 1.0)
            way = where(way > reach, 1.0, where(way + reach < 0.0, -1.0, level))
        elif kind != EUCLIDEAN:
            way = minimum(maximum(along * slopes[axis], way - reach), way + reach)
        store(into, axis * LANES, way)
        square += way * way
    scale = splat(2.0, LANES) if kind == SQEUCLIDEAN else 1.0 / maximum(sqrt(square), SHORTEST)
    for axis in range(0 if kind == CITYBLOCK else dim):
        store(into, axis * LANES, _field(into, axis) * scale)
    return 0.0 - square if kind == SQEUCLIDEAN else splat(-0.0, LANES)


@inline
def _bound(kind: int, dim: int, packets: Memory, node: Memory, longest: float) -> Lanes:
    """The least that cost plus price can be above a packet's limits in a node, if under zero."""
    gradients, outside = scratch(np.float64, _WAYS), splat(-0.0, LANES)
    sloped = _gradients(kind, dim, packets, node, gradients) + node[PLANE] + _field(packets, PLANE)
    for axis in range(dim):
        (offset, reach), gradient = _offset(dim, packets, node, axis), _field(gradients, axis)
        there = absolute(gradient - node[CENTRE + 2 * dim + axis]) * node[CENTRE + dim + axis]
        here = absolute(gradient + _field(packets, CENTRE + 2 * dim + axis))
        sloped += gradient * offset - (there + here * _field(packets, CENTRE + dim + axis))
        beyond = maximum(absolute(offset) - reach, 0.0)
        outside += beyond if kind == CITYBLOCK else beyond * beyond
    needed = minimum(-node[CHEAPEST] - _field(packets, CHEAPEST), longest)
    if kind in (SQEUCLIDEAN, CITYBLOCK):
        return where(outside > needed, 0.0, sloped)
    return where(outside > needed * absolute(needed), 0.0, sloped)  # a root would take too long


@inline
def _descend(
    kind: int, dim: int, tree: Tree, packets: Memory, wanted: Wanted, into: Memory
) -> Listing:
    """A depth at a time, so that no branch waits for a bound."""
    parents, width, bits = scratch(np.int64, ROOM), node_width(dim), 1 << count_up(np.int64, LANES)
    size, served, least, into[0] = 1, _ALL, splat(0.0, LANES), _ALL
    for depth in range(len(tree.sizes) - 2, -1, -1):
        count, size = size, 0
        for k in range(count):
            parents[k] = into[k]
        for k in range(count):
            first, lanes = (parents[k] >> LANES) * FANOUT, parents[k] & served
            if not lanes:
                continue
            children = row(tree.nodes, tree.starts[depth] + first, width)
            closed = where((bits & lanes) > 0, 0.0, np.inf)
            for child in range(min(FANOUT, tree.sizes[depth] - first)):
                node = pointer(children, child * width)
                bound = _bound(kind, dim, packets, node, tree.limit) + closed
                is_pruned = -wanted.tolerance <= bound  # not if it has overflowed into NaN
                least = minimum(where(is_pruned, bound, 0.0), least)
                hits = lanes & ~lane_bits(is_pruned)
                into[size], size = first + child << LANES | hits, size + (hits > 0)
            if size + FANOUT > ROOM:
                return Listing(into, 0, 0, least)
        needed = splat(0, LANES)
        for k in range(size if size > wanted.most else 0):
            needed += where((bits & into[k]) > 0, 1, 0)
        served &= lane_bits(needed <= wanted.most)
    return Listing(into, size, served, least)


@inline
def _unrolled(
    kind: int, dim: int, tree: Tree, packets: Memory, wanted: Wanted, into: Memory
) -> Listing:
    """With a constant, the loops over the axes are unrolled."""
    if dim == 2:
        return _descend(kind, 2, tree, packets, wanted, into)
    return _descend(kind, 3, tree, packets, wanted, into)


@subroutine
def list_leaves(
    metric: Metric, tree: Tree, points: Memory, limits: Memory, wanted: Wanted, into: Memory
) -> Listing:
    """Those in which a `GROUP` of points may have values under their limits."""
    dim, items, packets = metric.dim, scratch(np.float64, _ITEMS), scratch(np.float64, _PACKETS)
    for k in range(GROUP):
        item = pointer(items, k % LANES * (CENTRE + dim) * LANES + k // LANES)
        item[PLANE * LANES] = item[CHEAPEST * LANES] = -limits[k]
        for axis in range(dim):
            item[(CENTRE + axis) * LANES] = points[k * dim + axis]
    fit_lanes(metric, items, CENTRE + dim, LANES, packets)
    longest = tree.limit * (1 + 4 * metric.rounding) + 2 * metric.noise  # that may be allowed
    tree = Tree(*tree[:-1], longest)
    if metric.kind == SQEUCLIDEAN:
        return _unrolled(SQEUCLIDEAN, dim, tree, packets, wanted, into)
    if metric.kind == CITYBLOCK:
        return _unrolled(CITYBLOCK, dim, tree, packets, wanted, into)
    if wanted.is_long:  # haversine too, since an arc is longer than its chord
        return _unrolled(FROM_AFAR, dim, tree, packets, wanted, into)
    return _unrolled(EUCLIDEAN, dim, tree, packets, wanted, into)


@inline
def leaves_of(listing: Listing, packet: int, start: int, depth: int, into: Memory) -> int:
    """A packet's leaves outside the node of some depth over its `start`. Returns their number."""
    count = 0
    for k in range(listing.size):
        into[count] = leaf = listing.leaves[k] >> LANES
        count += listing.leaves[k] >> packet & (leaf >> 2 * depth != start >> 2 * depth)
    return count
