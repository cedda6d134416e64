"""Fit a box and a plane under the prices, to a different node in each lane."""

import numpy as np

from geomatch.ctransform.nodes import CENTRE, CHEAPEST, FANOUT, PLANE
from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.metrics import CITYBLOCK, LANES, PACKET, RUN, SQEUCLIDEAN, Metric
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    absolute,
    load,
    maximum,
    minimum,
    pointer,
    scratch,
    splat,
    store,
    where,
)

MAX_ITEMS = RUN * FANOUT
_ITEM_LANES = MAX_ITEMS * LANES
# Under `cityblock`, whole orthants tie, and only a slope of exactly 1 shows it. One near that is.
_NEARLY_ONE = 0.7
_MAX_FIT_STEPS = 3  # any slope is valid, and in many dimensions a plane helps little


@inline
def _field(items: Memory, width: int, item: int, field: int) -> Lanes:
    return load(items, (item * width + field) * LANES, LANES)


@subroutine
def _fit_slope(dim: int, items: Memory, width: int, count: int, slope: Memory) -> None:
    """Least squares by conjugate gradients, which gives a flat cell no slope across itself."""
    mean, residual = scratch(np.float64, PACKET), scratch(np.float64, PACKET)
    direction, image = scratch(np.float64, PACKET), scratch(np.float64, PACKET)
    spread = splat(2.0**-500, LANES)
    for axis in range(dim):
        centre = splat(0.0, LANES)
        for item in range(count):
            centre += _field(items, width, item, CENTRE + axis)
        centre *= 1 / count
        moment = splat(0.0, LANES)
        for item in range(count):
            offset = _field(items, width, item, CENTRE + axis) - centre
            spread = maximum(absolute(offset), spread)
            moment -= offset * (_field(items, width, item, PLANE) - _field(items, width, 0, PLANE))
        store(mean, axis * LANES, centre)
        store(residual, axis * LANES, moment)
    unit = 1.0 / (spread * spread)
    norm = splat(0.0, LANES)
    for at in range(0, dim * LANES, LANES):
        moment = load(residual, at, LANES) * unit
        norm += moment * moment
        store(residual, at, moment)
        store(direction, at, moment)
        store(slope, at, splat(0.0, LANES))
    for _ in range(min(dim, _MAX_FIT_STEPS)):
        curvature = splat(0.0, LANES)
        along = scratch(np.float64, _ITEM_LANES)
        for item in range(count):
            store(along, item * LANES, splat(0.0, LANES))
        for axis in range(dim):
            centre, towards = load(mean, axis * LANES, LANES), load(direction, axis * LANES, LANES)
            towards *= unit
            for item in range(count):
                offset = _field(items, width, item, CENTRE + axis) - centre
                store(along, item * LANES, load(along, item * LANES, LANES) + offset * towards)
        for axis in range(dim):
            centre, towards = load(mean, axis * LANES, LANES), load(direction, axis * LANES, LANES)
            pulled = towards * 1e-9  # a ridge, against rounding noise in a flat cell
            for item in range(count):
                offset = _field(items, width, item, CENTRE + axis) - centre
                pulled += offset * load(along, item * LANES, LANES)
            store(image, axis * LANES, pulled)
            curvature += pulled * towards
        stride = where(curvature > 0.0, norm / curvature, 0.0)
        next_norm = splat(0.0, LANES)
        for at in range(0, dim * LANES, LANES):
            store(slope, at, load(slope, at, LANES) + stride * load(direction, at, LANES))
            moment = load(residual, at, LANES) - stride * load(image, at, LANES)
            store(residual, at, moment)
            next_norm += moment * moment
        carry = where(norm > 0.0, next_norm / norm, 0.0)
        for at in range(0, dim * LANES, LANES):
            store(direction, at, load(residual, at, LANES) + carry * load(direction, at, LANES))
        norm = next_norm


@subroutine
def fit_lanes(metric: Metric, items: Memory, width: int, count: int, node: Memory) -> None:
    """Fit a node in each lane to its items: nodes, or points, which end after their centre."""
    dim, boxed = metric.dim, width > CENTRE + metric.dim
    _fit_slope(dim, items, width, count, pointer(node, (CENTRE + 2 * dim) * LANES))
    steepest = 2.0**400 if metric.kind == SQEUCLIDEAN else 2.0
    under = scratch(np.float64, _ITEM_LANES)
    cheapest = splat(np.inf, LANES)
    for item in range(count):
        store(under, item * LANES, _field(items, width, item, PLANE))
        cheapest = minimum(_field(items, width, item, CHEAPEST), cheapest)
    magnitudes = splat(0.0, LANES)
    for axis in range(dim):
        low, high = splat(np.inf, LANES), splat(-np.inf, LANES)
        for item in range(count):
            place = _field(items, width, item, CENTRE + axis)
            reach = _field(items, width, item, CENTRE + dim + axis) if boxed else place * 0.0
            low, high = minimum(place - reach, low), maximum(place + reach, high)
        centre, half = (low + high) * 0.5, splat(0.0, LANES)
        slope = maximum(_field(node, 0, 0, CENTRE + 2 * dim + axis), -steepest)
        slope = minimum(slope, steepest)
        if metric.kind == CITYBLOCK:
            slope = where(slope > _NEARLY_ONE, 1.0, where(slope < -_NEARLY_ONE, -1.0, slope))
        for item in range(count):
            offset = _field(items, width, item, CENTRE + axis) - centre
            rise, reach = slope * offset, offset * 0.0
            if boxed:
                reach = _field(items, width, item, CENTRE + dim + axis)
                rise -= (
                    absolute(slope - _field(items, width, item, CENTRE + 2 * dim + axis)) * reach
                )
            half = maximum(absolute(offset) + reach, half)
            store(under, item * LANES, load(under, item * LANES, LANES) + rise)
        store(node, (CENTRE + axis) * LANES, centre)
        store(node, (CENTRE + dim + axis) * LANES, half * (1 + metric.rounding))
        store(node, (CENTRE + 2 * dim + axis) * LANES, slope)
        pull = half if metric.kind == SQEUCLIDEAN else splat(1.0, LANES)
        magnitudes += half * (absolute(slope) + pull * 16.0)
    plane = splat(np.inf, LANES)
    for item in range(count):
        plane = minimum(load(under, item * LANES, LANES), plane)
    # Lowered by all the rounding, here and in a search, that is not relative to the cost found.
    store(node, PLANE * LANES, plane - (absolute(plane) + magnitudes) * metric.rounding)
    store(node, CHEAPEST * LANES, cheapest)
