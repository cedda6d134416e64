"""The least that cost plus price can be, from a packet of points to anywhere in a tree node.

The better of two bounds. One adds the distance to the box to its cheapest price. The other sets
the plane under the prices against the cost's own slope; on long edges the two nearly cancel.
"""

from typing import NamedTuple

import numpy as np

from geomatch.ctransform.nodes import CENTRE, CHEAPEST, PLANE, child_at, node_width
from geomatch.kernels.elementary import SHORT_CHORD, angle, power, short_arc
from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.metrics import (
    CHEBYSHEV,
    CITYBLOCK,
    EUCLIDEAN,
    HAVERSINE,
    LANES,
    MINKOWSKI,
    PACKET,
    SQEUCLIDEAN,
    Metric,
    length,
)
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    absolute,
    any_lane,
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

SHORTEST = 2.0**-480  # below this a square underflows, and a direction means nothing
_LONGEST_CHORD = 1.99  # the arc's slope against the chord grows without limit towards 2
FROM_AFAR = -1  # as a metric's kind: Euclidean, with the closer bound


class Siblings(NamedTuple):
    """`size` children of a node from its `first` on, other than the `skipped` one."""

    first: Memory
    size: int
    skipped: int


@inline
def _euclidean(dim: int, ratio: float, packet: Memory, node: Memory) -> Lanes:
    """For a cost of `ratio` times the distance."""
    outside, distance = splat(-0.0, LANES), splat(-0.0, LANES)
    for axis in range(dim):
        offset = node[CENTRE + axis] - load(packet, axis * LANES, LANES)
        beyond = maximum(absolute(offset) - node[CENTRE + dim + axis], 0.0)
        outside += beyond * beyond
        distance += offset * offset
    distance = sqrt(distance)
    inverse = ratio / maximum(distance, SHORTEST)
    tangent = distance * ratio + node[PLANE]
    for axis in range(dim):
        direction = (node[CENTRE + axis] - load(packet, axis * LANES, LANES)) * inverse
        tangent -= absolute(direction - node[CENTRE + 2 * dim + axis]) * node[CENTRE + dim + axis]
    return maximum(tangent, sqrt(outside) * ratio + node[CHEAPEST])


@inline
def _euclidean_from_afar(dim: int, ratio: float, packet: Memory, node: Memory) -> Lanes:
    """The same, slower but closer. A distance is at least the way along any direction.

    Cost plus plane is level along the ray that has the plane's slope. So the direction is to the
    point of the box that is nearest to that ray, and not to its centre.
    """
    halves, slopes = pointer(node, CENTRE + dim), pointer(node, CENTRE + 2 * dim)
    along, square, ways = splat(-0.0, LANES), splat(-0.0, LANES), scratch(np.float64, PACKET)
    for axis in range(dim):
        along += (node[CENTRE + axis] - load(packet, axis * LANES, LANES)) * slopes[axis]
    along = maximum(along, 0.0)
    for axis in range(dim):
        offset = node[CENTRE + axis] - load(packet, axis * LANES, LANES)
        way = minimum(maximum(along * slopes[axis], offset - halves[axis]), offset + halves[axis])
        store(ways, axis * LANES, way)
        square += way * way
    inverse = ratio / maximum(sqrt(square), SHORTEST)
    sloped, boxed = splat(node[PLANE], LANES), splat(node[CHEAPEST], LANES)
    for axis in range(dim):
        direction = load(ways, axis * LANES, LANES) * inverse
        way = direction * (node[CENTRE + axis] - load(packet, axis * LANES, LANES))
        sloped += way - absolute(direction - slopes[axis]) * halves[axis]
        boxed += way - absolute(direction) * halves[axis]
    return maximum(sloped, boxed)


@inline
def _separable(kind: int, dim: int, packet: Memory, node: Memory) -> Lanes:
    """A cost that is a sum over the axes has its exact minimum found on each."""
    boxed, sloped = splat(node[CHEAPEST], LANES), splat(node[PLANE], LANES)
    for axis in range(dim):
        offset = node[CENTRE + axis] - load(packet, axis * LANES, LANES)
        half, slope = node[CENTRE + dim + axis], node[CENTRE + 2 * dim + axis]
        beyond = maximum(absolute(offset) - half, 0.0)
        if kind == SQEUCLIDEAN:
            best = minimum(maximum(0.5 * slope - offset, -half), half)
            boxed += beyond * beyond
            sloped += (offset + best) * (offset + best) - best * slope
        else:
            best = minimum(maximum(0.0 - offset, -half), half)
            if abs(slope) > 1:
                best = splat(half if slope > 0 else -half, LANES)
            boxed += beyond
            sloped += absolute(offset + best) - best * slope
    return maximum(sloped, boxed)


@subroutine
def _other(metric: Metric, packet: Memory, node: Memory) -> Lanes:
    dim, offsets, beyond = metric.dim, scratch(np.float64, PACKET), scratch(np.float64, PACKET)
    for axis in range(dim):
        offset = node[CENTRE + axis] - load(packet, axis * LANES, LANES)
        store(offsets, axis * LANES, offset)
        store(beyond, axis * LANES, maximum(absolute(offset) - node[CENTRE + dim + axis], 0.0))
    outside, distance = length(metric, beyond), length(metric, offsets)
    inverse = 1.0 / maximum(distance, SHORTEST)
    if metric.kind == HAVERSINE:
        # The arc is convex in the chord, so it lies above its tangent at any chord.
        chord = minimum(distance, _LONGEST_CHORD)
        across = sqrt(4.0 - chord * chord)
        rate, outside = 2.0 / across, minimum(outside, _LONGEST_CHORD)
        if any_lane(chord > SHORT_CHORD):
            distance = angle(chord, across) * 2.0 + (distance - chord) * rate
            outside = angle(outside, sqrt(4.0 - outside * outside)) * 2.0
        else:
            distance, outside = short_arc(chord), short_arc(outside)
        inverse *= rate
    else:
        inverse = splat(1.0, LANES)  # spent on the first axis that is the longest
    tangent = splat(0.0, LANES)
    for axis in range(dim):
        offset = load(offsets, axis * LANES, LANES)
        if metric.kind == HAVERSINE:
            steepness = absolute(offset) * inverse
        else:
            steepness = where(absolute(offset) == distance, inverse, 0.0)
            inverse -= steepness
        gradient = where(offset < 0.0, 0.0 - steepness, steepness)
        tangent -= absolute(gradient - node[CENTRE + 2 * dim + axis]) * node[CENTRE + dim + axis]
    return maximum(tangent + distance + node[PLANE], outside + node[CHEAPEST])


@subroutine
def _minkowski(metric: Metric, packet: Memory, node: Memory) -> Lanes:
    """The norm lies above its tangent at the centre, which here serves for the box too."""
    dim, longest, slopes = metric.dim, splat(SHORTEST, LANES), scratch(np.float64, PACKET)
    for axis in range(dim):
        offset = node[CENTRE + axis] - load(packet, axis * LANES, LANES)
        longest = maximum(absolute(offset), longest)
    powers = splat(0.0, LANES)
    for axis in range(dim):
        side = absolute(node[CENTRE + axis] - load(packet, axis * LANES, LANES)) / longest
        store(slopes, axis * LANES, power(side, metric.p - 1))
        powers += side * load(slopes, axis * LANES, LANES)
    scale = power(maximum(powers, 1.0), 1 / metric.p - 1)
    tangent, boxed = splat(node[PLANE], LANES), splat(node[CHEAPEST], LANES)
    for axis in range(dim):
        offset = node[CENTRE + axis] - load(packet, axis * LANES, LANES)
        half, steepness = node[CENTRE + dim + axis], load(slopes, axis * LANES, LANES) * scale
        gradient = where(offset < 0.0, 0.0 - steepness, steepness)
        tangent += gradient * offset - absolute(gradient - node[CENTRE + 2 * dim + axis]) * half
        boxed += maximum(absolute(offset) - half, 0.0) * steepness
    return maximum(tangent, boxed)


@inline
def _bounds(
    kind: int, dim: int, ratio: float, packet: Memory, nodes: Siblings, into: Memory
) -> None:
    for k in range(nodes.size):
        node = pointer(nodes.first, child_at(k, nodes.skipped) * node_width(dim))
        if kind == EUCLIDEAN:
            store(into, k * LANES, _euclidean(dim, ratio, packet, node))
        elif kind == FROM_AFAR:
            store(into, k * LANES, _euclidean_from_afar(dim, ratio, packet, node))
        else:
            store(into, k * LANES, _separable(kind, dim, packet, node))


@inline
def _unrolled(
    kind: int, dim: int, ratio: float, packet: Memory, nodes: Siblings, into: Memory
) -> None:
    """With a constant, the loops over the axes are unrolled."""
    if dim == 2:
        _bounds(kind, 2, ratio, packet, nodes, into)
    elif dim == 3:
        _bounds(kind, 3, ratio, packet, nodes, into)
    else:
        _bounds(kind, dim, ratio, packet, nodes, into)


@subroutine
def _separable_bounds(metric: Metric, packet: Memory, nodes: Siblings, into: Memory) -> None:
    if metric.kind == SQEUCLIDEAN:
        _unrolled(SQEUCLIDEAN, metric.dim, 1.0, packet, nodes, into)
    else:
        _unrolled(CITYBLOCK, metric.dim, 1.0, packet, nodes, into)


@inline
def is_far(dim: int, packet: Memory, leaf: Memory) -> bool:
    """Whether a packet is more than a leaf's width from it."""
    distance, width = splat(0.0, LANES), 0.0
    for axis in range(dim):
        distance += absolute(leaf[CENTRE + axis] - load(packet, axis * LANES, LANES))
        width += leaf[CENTRE + dim + axis]
    return not any_lane(distance < 2 * width)


@subroutine
def bounds_from_afar(dim: int, ratio: float, packet: Memory, nodes: Siblings, into: Memory) -> None:
    """As `first_bounds`, for a metric that they take as Euclidean, and points with long pairs."""
    _unrolled(FROM_AFAR, dim, ratio, packet, nodes, into)


@inline
def first_bounds(
    metric: Metric, ratio: float, packet: Memory, nodes: Siblings, into: Memory
) -> None:
    """`ratio` is the metric's `least_ratio`."""
    if metric.kind in (SQEUCLIDEAN, CITYBLOCK):
        _separable_bounds(metric, packet, nodes, into)
    elif metric.kind == CHEBYSHEV:
        for k in range(nodes.size):
            node = pointer(nodes.first, child_at(k, nodes.skipped) * node_width(metric.dim))
            store(into, k * LANES, _other(metric, packet, node))
    else:
        _unrolled(EUCLIDEAN, metric.dim, ratio, packet, nodes, into)


@subroutine
def closer_bound(
    metric: Metric, packet: Memory, node: Memory, first: Lanes, tolerance: float
) -> Lanes:
    """For `minkowski` and `haversine`, whose first bound knows only the straight line."""
    if metric.kind == MINKOWSKI:
        return maximum(_minkowski(metric, packet, node), first)
    square = splat(0.0, LANES)
    for axis in range(3):
        offset = node[CENTRE + axis] - load(packet, axis * LANES, LANES)
        square += offset * offset
    # An arc is longer than its chord by about chord^3 / 24.
    if any_lane(square * square * square > (6 * tolerance) ** 2):
        return maximum(_other(metric, packet, node), first)
    return first


@subroutine
def is_beyond_limit(metric: Metric, packet: Memory, node: Memory, limit: float) -> Lanes:
    """Whether every point of a node's box is sure to cost more than the limit."""
    dim, beyond = metric.dim, scratch(np.float64, PACKET)
    for axis in range(dim):
        offset = absolute(node[CENTRE + axis] - load(packet, axis * LANES, LANES))
        outside = offset * (1 - metric.rounding) - node[CENTRE + dim + axis]
        store(beyond, axis * LANES, maximum(outside, 0.0))
    return length(metric, beyond) > limit * (1 + 2 * metric.rounding) + 2 * metric.noise
