"""Find the leaves that each of several packets may need, in one pass down the tree.

Neighbouring packets rule out much the same nodes, and that takes most of a search. So each packet
is summed up as a node is, by its box and a plane over its values, and takes one lane of the bounds:
the dual-tree method of Gray and Moore, N-body problems in statistical learning (2000). The
bounds are computed in float32, and lowered by their rounding.
"""

from typing import NamedTuple

import numpy as np

from geomatch.ctransform.bounds import FROM_AFAR
from geomatch.ctransform.frame import MAX_DIMENSIONS, TINY, Frame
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
    any_lane,
    convert,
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
ROOM = 4096  # for all the nodes of a depth
_ALL = (1 << LANES) - 1
_ITEMS = (CENTRE + MAX_DIMENSIONS) * GROUP
_PACKETS = node_width(MAX_DIMENSIONS) * LANES
_CHILDREN = FANOUT * node_width(MAX_DIMENSIONS)
_ROUNDING = 2.0**-18  # of the terms of a bound: under 64 roundings of 2^-24
_VAST = 2.0**60  # terms that overflow when multiplied by this make a bound NaN or minus infinity
_WAYS = MAX_DIMENSIONS * LANES


class Wanted(NamedTuple):
    """A packet that needs more than `most` nodes of a depth is given up."""

    tolerance: float
    most: int
    is_long: bool


class _Local(NamedTuple):
    """The packets in float32, and how to take the numbers of four siblings into their frame."""

    packets: Memory
    shifts: Memory
    factors: Memory
    longest: float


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
def _all(value: float) -> Lanes:
    return splat(np.float32(value), LANES)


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
    slopes, along, square = pointer(node, CENTRE + 2 * dim), _all(-0.0), _all(-0.0)
    for axis in range(dim):
        along += _offset(dim, packets, node, axis)[0] * slopes[axis]
    along = _all(0.5) if kind == SQEUCLIDEAN else maximum(along, 0.0)
    for axis in range(dim):
        way, reach = _offset(dim, packets, node, axis)
        if kind == CITYBLOCK:
            level = minimum(maximum(_all(slopes[axis]), -1.0), 1.0)
            way = where(way > reach, 1.0, where(way + reach < 0.0, -1.0, level))
        elif kind != EUCLIDEAN:
            way = minimum(maximum(along * slopes[axis], way - reach), way + reach)
        store(into, axis * LANES, way)
        square += way * way
    scale = _all(2.0) if kind == SQEUCLIDEAN else 1.0 / maximum(sqrt(square), TINY)
    for axis in range(0 if kind == CITYBLOCK else dim):
        store(into, axis * LANES, _field(into, axis) * scale)
    return 0.0 - square if kind == SQEUCLIDEAN else _all(-0.0)


@inline
def _bound(
    kind: int, dim: int, local: _Local, node: Memory, own_terms: tuple[Lanes, Lanes]
) -> Lanes:
    """The least that cost plus price can be above a packet's limits in a node, if under zero."""
    packets, gradients = local.packets, scratch(np.float32, _WAYS)
    sloped = _gradients(kind, dim, packets, node, gradients) + node[PLANE] + _field(packets, PLANE)
    outside, span, slack = _all(-0.0), _all(-0.0), _all(-0.0)
    for axis in range(dim):
        (offset, reach), gradient = _offset(dim, packets, node, axis), _field(gradients, axis)
        there = absolute(gradient - node[CENTRE + 2 * dim + axis]) * node[CENTRE + dim + axis]
        here = absolute(gradient + _field(packets, CENTRE + 2 * dim + axis))
        slack += there + here * _field(packets, CENTRE + dim + axis)
        sloped += gradient * offset
        beyond = maximum(absolute(offset) - reach, 0.0)
        outside += beyond if kind == CITYBLOCK else beyond * beyond
        span += absolute(offset) + reach
    lengths = own_terms[0] + (span * span if kind == SQEUCLIDEAN else span)
    error = (own_terms[1] + slack + lengths) * _VAST * (_ROUNDING / _VAST)
    needed = error - _field(packets, CHEAPEST) - node[CHEAPEST]
    needed = minimum(needed, lengths * _ROUNDING + local.longest)
    if kind not in (SQEUCLIDEAN, CITYBLOCK):
        needed *= absolute(needed)  # a root would take too long
    return where(outside > needed, 0.0, sloped - (slack + error))


@inline
def _own_terms(kind: int, dim: int, packets: Memory) -> tuple[Lanes, Lanes]:
    """The size of the lengths, and of the values, that are in the bound of every node."""
    lengths = _all(TINY)
    for axis in range(dim):
        centre = _field(packets, CENTRE + axis)
        lengths += centre * centre if kind == SQEUCLIDEAN else absolute(centre)
    return lengths, absolute(_field(packets, PLANE)) + absolute(_field(packets, CHEAPEST))


@inline
def _descend(
    kind: int, dim: int, tree: Tree, local: _Local, wanted: Wanted, into: Memory
) -> Listing:
    """A depth at a time, so that no branch waits for a bound."""
    parents, width, bits = scratch(np.int64, ROOM), node_width(dim), 1 << count_up(np.int32, LANES)
    size, served, least, into[0] = 1, _ALL, _all(0.0), _ALL
    children, own_terms = scratch(np.float32, _CHILDREN), _own_terms(kind, dim, local.packets)
    for depth in range(len(tree.sizes) - 2, -1, -1):
        count, size = size, 0
        for k in range(count):
            parents[k] = into[k]
        for k in range(count):
            first, lanes = (parents[k] >> LANES) * FANOUT, parents[k] & served
            if not lanes:
                continue
            rows = row(tree.nodes, tree.starts[depth] + first, width)
            for at in range(0, FANOUT * width, FANOUT):
                numbers = load(rows, at, FANOUT) - load(local.shifts, at, FANOUT)
                store(children, at, convert(numbers * load(local.factors, at, FANOUT), np.float32))
            closed = where((bits & lanes) > 0, _all(0.0), np.inf)
            for child in range(min(FANOUT, tree.sizes[depth] - first)):
                node = pointer(children, child * width)
                bound = _bound(kind, dim, local, node, own_terms) + closed
                is_pruned = -wanted.tolerance <= bound  # not if it has overflowed into NaN
                least = minimum(where(is_pruned, bound, 0.0), least)
                hits = lanes & ~lane_bits(is_pruned)
                into[size], size = first + child << LANES | hits, size + (hits > 0)
            if size + FANOUT > ROOM:
                return Listing(into, 0, 0, convert(least, np.float64))
        needed = splat(np.int32(0), LANES)
        for k in range(size if size > wanted.most else 0):
            needed += minimum(bits & into[k], 1)
        served &= lane_bits(needed <= wanted.most)
    return Listing(into, size, served, convert(least, np.float64))


@inline
def _unrolled(
    kind: int, dim: int, tree: Tree, local: _Local, wanted: Wanted, into: Memory
) -> Listing:
    """With a constant, the loops over the axes are unrolled."""
    if dim == 2:
        return _descend(kind, 2, tree, local, wanted, into)
    return _descend(kind, 3, tree, local, wanted, into)


@inline
def _localise(dim: int, frame: Frame, fitted: Memory, local: _Local) -> None:
    """The packets are fitted to minus their limits."""
    width = node_width(dim)
    for field in range(width):
        shift, factor = frame.base, frame.rate
        if field >= CENTRE:
            shift = frame.origins[field - CENTRE] if field < CENTRE + dim else 0.0
            factor = frame.scale if field < CENTRE + 2 * dim else frame.rate / frame.scale
        for at in range(field, FANOUT * width, width):
            local.shifts[at], local.factors[at] = shift, factor
        numbers = _field(fitted, field) - (shift if field >= CENTRE else -shift)
        store(local.packets, field * LANES, convert(numbers * factor, np.float32))


@subroutine
def list_leaves(
    metric: Metric,
    tree: Tree,
    frame: Frame,
    points: Memory,
    limits: Memory,
    wanted: Wanted,
    into: Memory,
) -> Listing:
    """Those in which a `GROUP` of points may have values under their limits."""
    dim, items, fitted = metric.dim, scratch(np.float64, _ITEMS), scratch(np.float64, _PACKETS)
    for k in range(GROUP):
        item = pointer(items, k % LANES * (CENTRE + dim) * LANES + k // LANES)
        item[PLANE * LANES] = item[CHEAPEST * LANES] = -limits[k]
        for axis in range(dim):
            item[(CENTRE + axis) * LANES] = points[k * dim + axis]
    fit_lanes(metric, items, CENTRE + dim, LANES, fitted)
    shifts, factors = scratch(np.float64, _CHILDREN), scratch(np.float64, _CHILDREN)
    local = _Local(scratch(np.float32, _PACKETS), shifts, factors, frame.longest)
    _localise(dim, frame, fitted, local)
    wanted = Wanted(wanted.tolerance * frame.rate * (1 - 2 * _ROUNDING), *wanted[1:])
    if metric.kind == SQEUCLIDEAN:
        listing = _unrolled(SQEUCLIDEAN, dim, tree, local, wanted, into)
    elif metric.kind == CITYBLOCK:
        listing = _unrolled(CITYBLOCK, dim, tree, local, wanted, into)
    elif wanted.is_long:  # haversine too, since an arc is longer than its chord
        listing = _unrolled(FROM_AFAR, dim, tree, local, wanted, into)
    else:
        listing = _unrolled(EUCLIDEAN, dim, tree, local, wanted, into)
    return Listing(*listing[:-1], listing.least * (frame.unit * (1 + _ROUNDING)))


@inline
def add_leaves(listing: Listing, packet: int, leaves: Memory, count: int) -> int:
    """Append a packet's leaves, other than the few that it has. Returns their number in all."""
    known = where(count_up(np.int32, LANES) < count, load(leaves, 0, LANES), -1)
    for k in range(listing.size):
        leaves[count] = leaf = listing.leaves[k] >> LANES
        count += listing.leaves[k] >> packet & (not any_lane(known == leaf))
    return count
