"""The least that cost plus price can be, from a packet of points to anywhere in a tree node.

The better of two bounds. One adds the distance to the box to its cheapest price. The other sets
the plane under the prices against the cost's own slope; on long edges the two nearly cancel.
"""

import numpy as np

from geomatch.kernels.elementary import SHORT_CHORD, angle, power, short_arc
from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.metrics import (
    CITYBLOCK,
    EUCLIDEAN,
    HAVERSINE,
    LANES,
    PACKET,
    SQEUCLIDEAN,
    WIDE,
    WIDE_PACKET,
    Metric,
    length,
    wide_minkowski,
)
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    any_lane,
    greater,
    lesser,
    load,
    magnitude,
    pointer,
    root,
    scratch,
    splat,
    store,
    where,
)
from geomatch.multiscale.tree import CENTRE, CHEAPEST, FANOUT, PLANE, node_width

_SHORTEST = 2.0**-480  # below this a square underflows, and a direction means nothing
_LONGEST_CHORD = 1.99  # the arc's slope against the chord grows without limit towards 2


@inline
def _euclidean(dim: int, packet: Memory, node: Memory) -> Lanes:
    outside, distance = splat(0.0, LANES), splat(0.0, LANES)
    for axis in range(dim):
        offset = node[CENTRE + axis] - load(packet, axis * LANES, LANES)
        beyond = greater(magnitude(offset) - node[CENTRE + dim + axis], 0.0)
        outside += beyond * beyond
        distance += offset * offset
    distance = root(distance)
    inverse = 1.0 / greater(distance, _SHORTEST)
    tangent = distance + node[PLANE]
    for axis in range(dim):
        direction = (node[CENTRE + axis] - load(packet, axis * LANES, LANES)) * inverse
        tangent -= magnitude(direction - node[CENTRE + 2 * dim + axis]) * node[CENTRE + dim + axis]
    return greater(tangent, root(outside) + node[CHEAPEST])


@inline
def _separable(metric: Metric, packet: Memory, node: Memory) -> Lanes:
    """A cost that is a sum over the axes has its exact minimum found on each."""
    dim, boxed, sloped = metric.dim, splat(node[CHEAPEST], LANES), splat(node[PLANE], LANES)
    for axis in range(dim):
        offset = node[CENTRE + axis] - load(packet, axis * LANES, LANES)
        half, slope = node[CENTRE + dim + axis], node[CENTRE + 2 * dim + axis]
        beyond = greater(magnitude(offset) - half, 0.0)
        if metric.kind == SQEUCLIDEAN:
            best = lesser(greater(0.5 * slope - offset, -half), half)
            boxed += beyond * beyond
            sloped += (offset + best) * (offset + best) - best * slope
        else:
            best = lesser(greater(0.0 - offset, -half), half)
            if abs(slope) > 1:
                best = splat(half if slope > 0 else -half, LANES)
            boxed += beyond
            sloped += magnitude(offset + best) - best * slope
    return greater(sloped, boxed)


@subroutine
def _other(metric: Metric, packet: Memory, node: Memory) -> Lanes:
    if metric.kind == SQEUCLIDEAN or metric.kind == CITYBLOCK:
        return _separable(metric, packet, node)
    dim, offsets, beyond = metric.dim, scratch(np.float64, PACKET), scratch(np.float64, PACKET)
    for axis in range(dim):
        offset = node[CENTRE + axis] - load(packet, axis * LANES, LANES)
        store(offsets, axis * LANES, offset)
        store(beyond, axis * LANES, greater(magnitude(offset) - node[CENTRE + dim + axis], 0.0))
    outside, distance = length(metric, beyond), length(metric, offsets)
    inverse = 1.0 / greater(distance, _SHORTEST)
    if metric.kind == HAVERSINE:
        # The arc is convex in the chord, so it lies above its tangent at any chord.
        chord = lesser(distance, _LONGEST_CHORD)
        across = root(4.0 - chord * chord)
        rate, outside = 2.0 / across, lesser(outside, _LONGEST_CHORD)
        if any_lane(chord > SHORT_CHORD):
            distance = angle(chord, across) * 2.0 + (distance - chord) * rate
            outside = angle(outside, root(4.0 - outside * outside)) * 2.0
        else:
            distance, outside = short_arc(chord), short_arc(outside)
        inverse *= rate
    else:
        inverse = splat(1.0, LANES)  # spent on the first axis that is the longest
    tangent = splat(0.0, LANES)
    for axis in range(dim):
        offset = load(offsets, axis * LANES, LANES)
        if metric.kind == HAVERSINE:
            steepness = magnitude(offset) * inverse
        else:
            steepness = where(magnitude(offset) == distance, inverse, 0.0)
            inverse -= steepness
        gradient = where(offset < 0.0, 0.0 - steepness, steepness)
        tangent -= magnitude(gradient - node[CENTRE + 2 * dim + axis]) * node[CENTRE + dim + axis]
    return greater(tangent + distance + node[PLANE], outside + node[CHEAPEST])


@subroutine
def minkowski_bounds(
    metric: Metric, packet: Memory, nodes: Memory, count: int, bounds: Memory
) -> None:
    """The bounds of up to four nodes in a row, side by side."""
    dim, width = metric.dim, node_width(metric.dim)
    offsets, beyond = scratch(np.float64, WIDE_PACKET), scratch(np.float64, WIDE_PACKET)
    for k in range(FANOUT):
        node = pointer(nodes, min(k, count - 1) * width)
        for axis in range(dim):
            offset, at = (
                node[CENTRE + axis] - load(packet, axis * LANES, LANES),
                axis * WIDE + k * LANES,
            )
            store(offsets, at, offset)
            store(beyond, at, greater(magnitude(offset) - node[CENTRE + dim + axis], 0.0))
    distances, outsides = scratch(np.float64, WIDE), scratch(np.float64, WIDE)
    store(outsides, 0, wide_minkowski(metric, beyond))
    store(distances, 0, wide_minkowski(metric, offsets))
    inverse, gradients = 1.0 / greater(load(distances, 0, WIDE), _SHORTEST), beyond
    for at in range(0, dim * WIDE, WIDE):
        sides = load(offsets, at, WIDE)
        steepness = power(lesser(magnitude(sides) * inverse, 1.0), metric.p - 1)
        store(gradients, at, where(sides < 0.0, 0.0 - steepness, steepness))
    for k in range(count):
        node, tangent = pointer(nodes, k * width), splat(0.0, LANES)
        for axis in range(dim):
            half, gradient = (
                node[CENTRE + dim + axis],
                load(gradients, axis * WIDE + k * LANES, LANES),
            )
            # The power multiplies the ratio's rounding error by p.
            tangent -= min(metric.p * metric.rounding, 1.0) * half
            tangent -= magnitude(gradient - node[CENTRE + 2 * dim + axis]) * half
        sloped = tangent + load(distances, k * LANES, LANES) + node[PLANE]
        store(bounds, k * LANES, greater(sloped, load(outsides, k * LANES, LANES) + node[CHEAPEST]))


@inline
def node_bound(metric: Metric, packet: Memory, node: Memory) -> Lanes:
    """For any metric but `minkowski`."""
    if metric.kind == EUCLIDEAN:
        return _euclidean(metric.dim, packet, node)
    return _other(metric, packet, node)
