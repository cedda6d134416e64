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
    any_lane,
    greater,
    lesser,
    load,
    magnitude,
    root,
    scratch,
    splat,
    store,
)
from geomatch.sources import MOST_DIMENSIONS

LANES = 8
PACKET = MOST_DIMENSIONS * LANES
RUN = 16  # points costed at once: one register each
RUN_COSTS = RUN * LANES
WIDE = 4 * LANES
WIDE_PACKET = MOST_DIMENSIONS * WIDE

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
        return so_far + magnitude(offset)
    if kind == CHEBYSHEV:
        return greater(magnitude(offset), so_far)
    return so_far + offset * offset


def _minkowski_of(lanes: int) -> Callable[[Metric, Memory], Lanes]:
    """A power is one long chain of steps, so several packets side by side take little longer."""

    @subroutine
    def lengths(metric: Metric, offsets: Memory) -> Lanes:
        longest, powers = splat(0.0, lanes), splat(1.0, lanes)
        for axis in range(metric.dim):
            longest = _include(CHEBYSHEV, longest, load(offsets, axis * lanes, lanes))
        # Measured against the longest side, no power overflows, and that side's own is 1.
        inverse, passed = 1.0 / greater(longest, 2.0**-1000), magnitude(load(offsets, 0, lanes))
        for axis in range(1, metric.dim):
            side = magnitude(load(offsets, axis * lanes, lanes))
            powers += power(lesser(side, passed) * inverse, metric.p)
            passed = greater(side, passed)
        return longest * power(powers, 1 / metric.p)

    return lengths


_minkowski, wide_minkowski = _minkowski_of(LANES), _minkowski_of(WIDE)


@subroutine
def length(metric: Metric, offsets: Memory) -> Lanes:
    """The cost of moving by each of a packet of offsets. For haversine, the chord."""
    if metric.kind == MINKOWSKI:
        return _minkowski(metric, offsets)
    kind, result = metric.kind, splat(0.0, LANES)
    for axis in range(metric.dim):
        result = _include(kind, result, load(offsets, axis * LANES, LANES))
    return root(result) if kind in (EUCLIDEAN, HAVERSINE) else result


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
    return angle(result, length(metric, offsets)) * 2.0


@inline
def _summed_costs(kind: int, dim: int, packet: Memory, run: Memory, costs: Memory) -> None:
    sums = scratch(np.float64, RUN_COSTS)
    for k in range(RUN):
        store(sums, k * LANES, splat(0.0, LANES))
    for axis in range(dim):
        here = load(packet, axis * LANES, LANES)
        for k in range(RUN):
            offset = here - run[k * dim + axis]
            store(sums, k * LANES, _include(kind, load(sums, k * LANES, LANES), offset))
    for k in range(RUN):
        store(costs, k * LANES, load(sums, k * LANES, LANES))


@inline
def _short_arcs(packet: Memory, run: Memory, costs: Memory) -> bool:
    """Nearby places need no arctangent. False if some are not near."""
    _summed_costs(SQEUCLIDEAN, 3, packet, run, costs)
    longest = splat(0.0, LANES)
    for k in range(RUN):
        chord = root(load(costs, k * LANES, LANES))
        longest = greater(chord, longest)
        store(costs, k * LANES, short_arc(chord))
    return not any_lane(longest > SHORT_CHORD)


@subroutine
def _minkowski_costs(metric: Metric, packet: Memory, run: Memory, costs: Memory) -> None:
    offsets = scratch(np.float64, WIDE_PACKET)
    for first in range(0, RUN, WIDE // LANES):
        for axis in range(metric.dim):
            for k in range(WIDE // LANES):
                offset = load(packet, axis * LANES, LANES) - run[(first + k) * metric.dim + axis]
                store(offsets, axis * WIDE + k * LANES, offset)
        store(costs, first * LANES, wide_minkowski(metric, offsets))


@subroutine
def costs_to_run(metric: Metric, packet: Memory, run: Memory, costs: Memory) -> None:
    """The costs from a packet to each of `RUN` points that lie row by row at `run`."""
    if metric.kind <= SQEUCLIDEAN:
        _summed_costs(SQEUCLIDEAN, metric.dim, packet, run, costs)
        if metric.kind == EUCLIDEAN:
            for k in range(RUN):
                store(costs, k * LANES, root(load(costs, k * LANES, LANES)))
    elif metric.kind == CITYBLOCK:
        _summed_costs(CITYBLOCK, metric.dim, packet, run, costs)
    elif metric.kind == CHEBYSHEV:
        _summed_costs(CHEBYSHEV, metric.dim, packet, run, costs)
    elif metric.kind == MINKOWSKI:
        _minkowski_costs(metric, packet, run, costs)
    elif not _short_arcs(packet, run, costs):
        other = scratch(np.float64, PACKET)
        for k in range(RUN):
            for axis in range(metric.dim):
                store(other, axis * LANES, splat(run[k * metric.dim + axis], LANES))
            store(costs, k * LANES, costs_between(metric, packet, other))


@inline
def put_in_lane(packet: Memory, lane: int, point: Memory, dim: int) -> None:
    for axis in range(dim):
        packet[axis * LANES + lane] = point[axis]
