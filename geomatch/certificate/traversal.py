"""Prove `u[i] + v[j] <= cost(i, j)` for all j, a box at a time.

Every comparison is rounded against the certificate, so what is accepted here is true exactly.
"""

import numpy as np
from numpy.typing import NDArray

from geomatch.certificate.boxes import FLAT, MIDDLE, SLOPING, BoxTree
from geomatch.kernels.elementary import angle, power
from geomatch.kernels.jit import inline, kernel, subroutine
from geomatch.kernels.metrics import (
    CHEBYSHEV,
    CITYBLOCK,
    EUCLIDEAN,
    HAVERSINE,
    LANES,
    PACKET,
    RUN,
    RUN_COSTS,
    SQEUCLIDEAN,
    Metric,
    costs_to_run,
    length,
    put_in_lane,
    sums_to_run,
)
from geomatch.kernels.paged import row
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


@inline
def _exceeds(metric: Metric, claimed: Lanes, cost: Lanes) -> Lanes:
    return claimed > maximum(cost * (1 - metric.rounding) - metric.noise, 0.0)


@inline
def _may_exceed_root(metric: Metric, claimed: Lanes, square: Lanes) -> Lanes:
    """True wherever `_exceeds` is for the square's root, which this does not take."""
    raised = where(claimed > 0.0, (claimed + metric.noise) * (1 + 2 * metric.rounding), 0.0)
    return raised * raised > square


@inline
def _stays_open(metric: Metric, open_lanes: Lanes, claimed: Lanes, least: Lanes) -> bool:
    proven = claimed < least - absolute(least) * (2 * metric.rounding) - metric.noise
    return bool(any_lane(where(proven, 0.0, where(open_lanes, 1.0, 0.0)) > 0.0))


@subroutine
def _under_slope(metric: Metric, box: Memory, towards: Memory) -> Lanes:
    """The least that cost less slope can be in the box, given the offsets to its middle.

    A convex cost lies above its tangent at any point. For costs that add up over the axes, the
    point is the best one in the box; for the others, its middle.
    """
    dim, kind = metric.dim, metric.kind
    reach, slope = pointer(box, MIDDLE + dim), pointer(box, MIDDLE + 2 * dim)
    if kind in (SQEUCLIDEAN, CITYBLOCK):
        total = splat(0.0, LANES)
        for axis in range(dim):
            offset, side = load(towards, axis * LANES, LANES), reach[axis]
            if kind == SQEUCLIDEAN:
                move = maximum(minimum(slope[axis] / 2 - offset, side), -side)
                total += (offset + move) * (offset + move) - move * slope[axis]
                continue
            kink = maximum(minimum(0.0 - offset, side), -side)
            ends = minimum(
                absolute(offset + side) - side * slope[axis],
                absolute(offset - side) + side * slope[axis],
            )
            total += minimum(absolute(offset + kink) - kink * slope[axis], ends)
        return total
    distance = total = length(metric, towards)
    per_unit, unspent = 1.0 / maximum(distance, 2.0**-480), splat(1.0, LANES)
    if kind == HAVERSINE:
        half = minimum(distance * 0.5, 0.995)
        cosine = sqrt(1.0 - half * half)
        total, per_unit = (
            angle(half, cosine) * 2.0 + (distance - half * 2.0) / cosine,
            per_unit / cosine,
        )
    for axis in range(dim):
        offset = load(towards, axis * LANES, LANES)
        if kind in (EUCLIDEAN, HAVERSINE):
            gradient = offset * per_unit
        else:
            if kind == CHEBYSHEV:
                gradient = where(absolute(offset) < distance, 0.0, unspent)
                unspent -= gradient
            else:
                gradient = power(minimum(absolute(offset) * per_unit, 1.0), metric.p - 1)
                total -= (
                    min(2 * metric.p * metric.rounding, 1.0) * reach[axis]
                )  # its error grows with p
            gradient = where(offset > 0.0, gradient, 0.0 - gradient)
        total -= absolute(gradient - slope[axis]) * reach[axis]
    return total


@inline
def _is_in_doubt(metric: Metric, far: float, packet: Memory, duals: Lanes, box: Memory) -> bool:
    towards, outside = scratch(np.float64, PACKET), scratch(np.float64, PACKET)
    for axis in range(metric.dim):
        offset = box[MIDDLE + axis] - load(packet, axis * LANES, LANES)
        store(towards, axis * LANES, offset)
        store(
            outside, axis * LANES, maximum(absolute(offset) - box[MIDDLE + metric.dim + axis], 0.0)
        )
    nearest = length(metric, outside)
    if metric.kind == HAVERSINE:
        half = minimum(nearest * 0.5, 0.995)
        nearest = angle(half, sqrt(1.0 - half * half)) * 2.0
    open_lanes = _exceeds(metric, duals + box[FLAT], nearest) & (nearest <= far)
    if not any_lane(open_lanes):
        return False
    return _stays_open(metric, open_lanes, duals + box[SLOPING], _under_slope(metric, box, towards))


@inline
def _is_in_euclidean_doubt(
    metric: Metric, far: float, dim: int, packet: Memory, duals: Lanes, box: Memory
) -> bool:
    """As `_is_in_doubt`, held in registers if `dim` is a constant.

    The tangent is taken where the box is nearest to the ray that has its slope: a long pair's
    constraint is tight all along that ray.
    """
    reach, slope = pointer(box, MIDDLE + dim), pointer(box, MIDDLE + 2 * dim)
    outside, along, square = splat(-0.0, LANES), splat(-0.0, LANES), splat(-0.0, LANES)
    for axis in range(dim):
        offset = box[MIDDLE + axis] - load(packet, axis * LANES, LANES)
        beyond = maximum(absolute(offset) - reach[axis], 0.0)
        outside += beyond * beyond
        along += offset * slope[axis]
    along, ways = maximum(along, 0.0), scratch(np.float64, PACKET)
    for axis in range(dim):
        offset = box[MIDDLE + axis] - load(packet, axis * LANES, LANES)
        way = minimum(maximum(along * slope[axis], offset - reach[axis]), offset + reach[axis])
        store(ways, axis * LANES, way)
        square += way * way
    per_unit, least = 1.0 / maximum(sqrt(square), 2.0**-480), splat(-0.0, LANES)
    for axis in range(dim):
        offset = box[MIDDLE + axis] - load(packet, axis * LANES, LANES)
        gradient = load(ways, axis * LANES, LANES) * per_unit
        least += gradient * offset - absolute(gradient - slope[axis]) * reach[axis]
    open_lanes = _may_exceed_root(metric, duals + box[FLAT], outside) & (outside <= far * far)
    return _stays_open(metric, open_lanes, duals + box[SLOPING], least)


@inline
def _breaks(
    metric: Metric, far: float, tree: BoxTree, leaf: int, packet: Memory, claims: Lanes
) -> bool:
    """Whether a leaf has a constraint that float64 cannot confirm."""
    costs, count = scratch(np.float64, RUN_COSTS), min(RUN, tree.size - leaf * RUN)
    run, duals = row(tree.points, leaf * RUN, metric.dim), row(tree.duals, leaf * RUN, 1)
    if metric.kind == EUCLIDEAN:
        sums_to_run(metric, packet, run, costs)
        doubts = 0
        for k in range(count):
            square = load(costs, k * LANES, LANES)
            may_exceed = _may_exceed_root(metric, claims + duals[k], square)
            doubts += any_lane(may_exceed & (square <= far * far))
        if not doubts:
            return False
    costs_to_run(metric, packet, run, costs)
    for k in range(count):
        cost = load(costs, k * LANES, LANES)
        if any_lane(_exceeds(metric, claims + duals[k], cost) & (cost <= tree.limit)):
            return True
    return False


@inline
def _repeats(packet: Memory, claims: Lanes, point: Memory, dual: float, dim: int) -> bool:
    """Whether a row that is proven already speaks for the whole packet."""
    differs = claims > dual
    for axis in range(dim):
        differs = differs | (absolute(load(packet, axis * LANES, LANES) - point[axis]) > 0.0)
    return not any_lane(differs)


@kernel
def first_unproven(
    metric: Metric, tree: BoxTree, points: NDArray[np.float64], duals: NDArray[np.float64]
) -> int:
    """The first row of the first packet with a constraint that float64 cannot confirm, or -1."""
    packet, own = scratch(np.float64, PACKET), scratch(np.float64, LANES)
    waiting, dim, top = scratch(np.int64, 128), metric.dim, len(tree.firsts) - 2
    far = (tree.limit + 4 * metric.noise) * (1 + 4 * metric.rounding)  # no allowed pair is so far
    for first in range(0, len(duals), LANES):
        for k in range(LANES):
            source = min(first + k, len(duals) - 1)
            put_in_lane(packet, k, pointer(points, source * dim), dim)
            own[k] = duals[source]
        claims, size = load(own, 0, LANES), 2
        waiting[0], waiting[1] = top, 0
        if first and _repeats(
            packet, claims, pointer(points, (first - 1) * dim), duals[first - 1], dim
        ):
            continue
        while size:
            size -= 2
            tier, number = waiting[size], waiting[size + 1]
            if tier == 0:
                if _breaks(metric, far, tree, number, packet, claims):
                    return first
                continue
            start, stop = tree.firsts[tier - 1], tree.firsts[tier]
            for child in range(4 * number, min(4 * number + 4, stop - start)):
                waiting[size], waiting[size + 1] = tier - 1, child
                box = row(tree.boxes, start + child, MIDDLE + 3 * dim)
                if metric.kind == EUCLIDEAN and dim == 2:
                    size += 2 * _is_in_euclidean_doubt(metric, far, 2, packet, claims, box)
                elif metric.kind == EUCLIDEAN and dim == 3:
                    size += 2 * _is_in_euclidean_doubt(metric, far, 3, packet, claims, box)
                else:
                    size += 2 * _is_in_doubt(metric, far, packet, claims, box)
    return -1
