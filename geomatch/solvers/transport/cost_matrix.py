"""A patch's costs between all its rows and columns, scaled and rounded to float32.

Coordinates are subtracted in float64, so a short edge keeps its digits however wide the patch.
"""

from typing import NamedTuple

import numpy as np

from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.metrics import (
    EUCLIDEAN,
    LANES,
    RUN,
    RUN_COSTS,
    SQEUCLIDEAN,
    Metric,
    costs_to_run,
)
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    convert,
    count_up,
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
from geomatch.solvers.transport.basis import Floats, Indices
from geomatch.solvers.transport.dense_simplex import Singles

MAX_COST = 2.0**30  # far too large to enter, and still finite: the padding has it too


class Ends(NamedTuple):
    """A side's points, and the numbers of those in the patch. `room` is for a copy of these."""

    points: Floats
    first_number: int
    numbers: Indices
    room: Floats


@inline
def _copy_points(ends: Ends, dim: int, lanes: int, multiple: int) -> None:
    """In packets of so many lanes. The last point is repeated up to a multiple of their count."""
    count, room = len(ends.numbers), pointer(ends.room, 0)
    for k in range(count + -count % multiple):
        number = pointer(ends.numbers, 0)[min(k, count - 1)] - ends.first_number
        point = pointer(ends.points, min(number, len(ends.points) - 1) * dim)
        for axis in range(dim):
            room[(k - k % lanes) * dim + axis * lanes + k % lanes] = point[axis]


@inline
def _rounded(costs: Lanes, scale: float) -> Lanes:
    return minimum(convert(costs * scale, np.float32), MAX_COST)


@inline
def _fill_row(
    dim: int, has_root: bool, point: Memory, packets: Memory, width: int, scale: float, into: Memory
) -> None:
    for at in range(0, width, LANES):
        squares = splat(-0.0, LANES)
        for axis in range(dim):
            offsets = load(packets, at * dim + axis * LANES, LANES) - point[axis]
            squares += offsets * offsets
        costs = _rounded(squares, scale * scale if has_root else scale)
        store(into, at, sqrt(costs) if has_root else costs)


@inline
def _fill_by_rows(dim: int, has_root: bool, a: Ends, b: Ends, scale: float, into: Singles) -> None:
    """Roots of float32 take a third of the time, and the other steps are made meanwhile."""
    packets, width = pointer(b.room, 0), width_for(len(b.numbers))
    for row in range(len(a.numbers)):
        point = pointer(a.room, row * dim)
        _fill_row(dim, has_root, point, packets, width, scale, pointer(into, row * width))


@inline
def _fill_by_runs(metric: Metric, a: Ends, b: Ends, scale: float, into: Singles) -> None:
    costs, width, dim = scratch(np.float64, RUN_COSTS), width_for(len(b.numbers)), metric.dim
    for top in range(0, len(a.numbers), RUN):
        for left in range(0, width, LANES):
            costs_to_run(metric, pointer(b.room, left * dim), pointer(a.room, top * dim), costs)
            for k in range(RUN):
                store(
                    into, (top + k) * width + left, _rounded(load(costs, k * LANES, LANES), scale)
                )


@inline
def width_for(columns: int) -> int:
    return columns + -columns % LANES


@subroutine
def fill_matrix(metric: Metric, a: Ends, b: Ends, scale: float, into: Singles) -> None:
    """A row whose number is past the points is spare capacity, and costs nothing."""
    rows, columns, dim = len(a.numbers), len(b.numbers), metric.dim
    _copy_points(a, dim, 1, RUN)
    _copy_points(b, dim, LANES, LANES)
    if metric.kind not in (EUCLIDEAN, SQEUCLIDEAN) or dim not in (2, 3):
        _fill_by_runs(metric, a, b, scale, into)
    elif dim == 2:  # a constant, so that the loop over the axes is unrolled
        _fill_by_rows(2, metric.kind == EUCLIDEAN, a, b, scale, into)
    else:
        _fill_by_rows(3, metric.kind == EUCLIDEAN, a, b, scale, into)
    width = width_for(columns)
    floors = where(count_up(np.int32, LANES) < columns + LANES - width, np.float32(0), MAX_COST)
    for row in range(rows):
        costs = pointer(into, row * width)
        for at in range(0, width if a.numbers[row] == len(a.points) else 0, LANES):
            store(costs, at, splat(np.float32(0), LANES))
        store(costs, width - LANES, maximum(load(costs, width - LANES, LANES), floors))
