"""The costs themselves, between a packet of points and one point or another packet.

A packet holds `LANES` points, axis by axis. Haversine points are unit vectors, and cost radians.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geomatch.kernels.elementary import SHORT_CHORD, angle, power, short_arc
from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    absolute,
    any_lane,
    count_up,
    lane,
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
from geomatch.options import MAX_TREE_DIMENSIONS

LANES = 8
PACKET = MAX_TREE_DIMENSIONS * LANES
RUN_BITS = 4
RUN = 1 << RUN_BITS  # points costed at once
RUN_COSTS = RUN * LANES
_ABREAST = 4  # points whose sums fit in the registers of AVX2
WIDE = _ABREAST * LANES
WIDE_PACKET = MAX_TREE_DIMENSIONS * WIDE

EUCLIDEAN, SQEUCLIDEAN, CITYBLOCK, CHEBYSHEV, MINKOWSKI, HAVERSINE = range(6)


class Metric(NamedTuple):
    """A computed cost c is within `c * rounding + noise` of the true one."""

    kind: int
    dim: int
    p: float
    rounding: float
    noise: float


@inline
def _include(kind: int, so_far: Lanes, offset: Lanes) -> Lanes:
    if kind == CITYBLOCK:
        return so_far + absolute(offset)
    if kind == CHEBYSHEV:
        return maximum(absolute(offset), so_far)
    return so_far + offset * offset


def _minkowski_of(lanes: int) -> Callable[[Metric, Memory], Lanes]:
    """A power is one long chain of steps, so several packets side by side take little longer."""

    @subroutine
    def lengths(metric: Metric, offsets: Memory) -> Lanes:
        longest, powers = splat(0.0, lanes), splat(1.0, lanes)
        for axis in range(metric.dim):
            longest = _include(CHEBYSHEV, longest, load(offsets, axis * lanes, lanes))
        # Measured against the longest side, no power overflows, and that side's own is 1.
        inverse, passed = 1.0 / maximum(longest, 2.0**-1000), absolute(load(offsets, 0, lanes))
        for axis in range(1, metric.dim):
            side = absolute(load(offsets, axis * lanes, lanes))
            powers += power(minimum(side, passed) * inverse, metric.p)
            passed = maximum(side, passed)
        return longest * power(powers, 1 / metric.p)

    return lengths


_minkowski, _wide_minkowski = _minkowski_of(LANES), _minkowski_of(WIDE)


@subroutine
def length(metric: Metric, offsets: Memory) -> Lanes:
    """The cost of moving by each of a packet of offsets. For haversine, the chord."""
    if metric.kind == MINKOWSKI:
        return _minkowski(metric, offsets)
    kind, result = metric.kind, splat(0.0, LANES)
    for axis in range(metric.dim):
        result = _include(kind, result, load(offsets, axis * LANES, LANES))
    return sqrt(result) if kind in (EUCLIDEAN, HAVERSINE) else result


@subroutine
def costs_between(metric: Metric, packet: Memory, other: Memory) -> Lanes:
    """The cost from each point of one packet to the point in the same lane of another."""
    offsets = scratch(np.float64, PACKET)
    for at in range(0, metric.dim * LANES, LANES):
        store(offsets, at, load(packet, at, LANES) - load(other, at, LANES))
    result = length(metric, offsets)
    if metric.kind != HAVERSINE:
        return result
    if not any_lane(result > SHORT_CHORD):
        return short_arc(result)
    # The chord alone loses half its digits near the antipode.
    for at in range(0, 3 * LANES, LANES):
        store(offsets, at, load(packet, at, LANES) + load(other, at, LANES))
    # Each lane takes its own formula, so that a pair's cost does not depend on the others.
    arcs = angle(result, length(metric, offsets)) * 2.0
    return where(result > SHORT_CHORD, arcs, short_arc(result))


@inline
def _sum_axes(kind: int, dim: int, packet: Memory, run: Memory, costs: Memory) -> None:
    sums, nothing = scratch(np.float64, WIDE), 0.0 if kind == CHEBYSHEV else -0.0  # adds no step
    for first in range(0, RUN, _ABREAST):
        for k in range(_ABREAST):
            store(sums, k * LANES, splat(nothing, LANES))
        for axis in range(dim):
            here = load(packet, axis * LANES, LANES)
            for k in range(_ABREAST):
                offset = here - run[(first + k) * dim + axis]
                store(sums, k * LANES, _include(kind, load(sums, k * LANES, LANES), offset))
        for k in range(_ABREAST):
            store(costs, (first + k) * LANES, load(sums, k * LANES, LANES))


@inline
def _unrolled(kind: int, dim: int, packet: Memory, run: Memory, sums: Memory) -> None:
    """With a constant, the loop over the axes is unrolled."""
    if dim == 2:
        _sum_axes(kind, 2, packet, run, sums)
    elif dim == 3:
        _sum_axes(kind, 3, packet, run, sums)
    else:
        _sum_axes(kind, dim, packet, run, sums)


@inline
def sums_to_run(metric: Metric, packet: Memory, run: Memory, sums: Memory) -> None:
    """As `costs_to_run`, but a metric that needs a root gets the squared Euclidean distances."""
    if metric.kind == CITYBLOCK:
        _unrolled(CITYBLOCK, metric.dim, packet, run, sums)
    elif metric.kind == CHEBYSHEV:
        _sum_axes(CHEBYSHEV, metric.dim, packet, run, sums)
    else:
        _unrolled(SQEUCLIDEAN, metric.dim, packet, run, sums)


@inline
def arc_lengths(
    metric: Metric, packet: Memory, run: Memory, places: Memory, count: int, costs: Memory
) -> None:
    """Turn the squared chords to some points of a run into costs."""
    other = scratch(np.float64, PACKET)
    for k in range(count):
        chord = sqrt(load(costs, k * LANES, LANES))
        store(costs, k * LANES, short_arc(chord))
        if any_lane(chord > SHORT_CHORD):
            for axis in range(3):
                store(other, axis * LANES, splat(run[3 * places[k] + axis], LANES))
            store(costs, k * LANES, costs_between(metric, packet, other))


@subroutine
def minkowski_costs(
    metric: Metric, packet: Memory, run: Memory, places: Memory, count: int, costs: Memory
) -> None:
    """The costs to some points of a run. `costs` has room for all of it."""
    offsets = scratch(np.float64, WIDE_PACKET)
    for first in range(0, count, _ABREAST):
        for k in range(_ABREAST):
            point = pointer(run, places[min(first + k, count - 1)] * metric.dim)
            for axis in range(metric.dim):
                offset = load(packet, axis * LANES, LANES) - point[axis]
                store(offsets, axis * WIDE + k * LANES, offset)
        store(costs, first * LANES, _wide_minkowski(metric, offsets))


@subroutine
def costs_to_run(metric: Metric, packet: Memory, run: Memory, costs: Memory) -> None:
    """The costs from a packet to each of `RUN` points that lie row by row at `run`."""
    places = scratch(np.int64, RUN)
    store(places, 0, count_up(np.int64, RUN))
    if metric.kind == MINKOWSKI:
        minkowski_costs(metric, packet, run, places, RUN, costs)
        return
    sums_to_run(metric, packet, run, costs)
    if metric.kind == EUCLIDEAN:
        for k in range(RUN):
            store(costs, k * LANES, sqrt(load(costs, k * LANES, LANES)))
    elif metric.kind == HAVERSINE:
        arc_lengths(metric, packet, run, places, RUN, costs)


@subroutine
def least_ratio(metric: Metric) -> float:
    """For a cost that needs a root: it is at least this multiple of the Euclidean distance."""
    if metric.kind != MINKOWSKI or metric.p <= 2:
        return 1.0
    diagonal = power(splat(1 / metric.dim, LANES), 0.5 - 1 / metric.p)
    return float(lane(diagonal, 0) * (1 - metric.rounding))


@subroutine
def put_in_lane(packet: Memory, lane: int, point: Memory, dim: int) -> None:
    """Copy a point into one lane of a packet."""
    for axis in range(dim):
        packet[axis * LANES + lane] = point[axis]
