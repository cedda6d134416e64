"""The cost between two points of any dimension, summed in one fixed order."""

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.elementary import power
from geomatch.kernels.jit import inline, kernel, subroutine
from geomatch.kernels.metrics import (
    CHEBYSHEV,
    CITYBLOCK,
    EUCLIDEAN,
    HAVERSINE,
    LANES,
    MINKOWSKI,
    PACKET,
    SQEUCLIDEAN,
    WIDE,
    Metric,
    costs_between,
)
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    absolute,
    lane,
    load,
    maximum,
    pointer,
    scratch,
    splat,
    sqrt,
    store,
)
from geomatch.options import MAX_TREE_DIMENSIONS

_STRIDE = 16  # partial sums: enough that no addition waits for the one before
_QUARTER = 4


@inline
def _term(kind: int, offset: Lanes) -> Lanes:
    return absolute(offset) if kind in (CITYBLOCK, CHEBYSHEV) else offset * offset


@inline
def _join(kind: int, first: Lanes, second: Lanes) -> Lanes:
    return maximum(first, second) if kind == CHEBYSHEV else first + second


@inline
def _reduce_quarters(kind: int, dim: int, x: Memory, y: Memory) -> Lanes:
    """As `_reduce` before its root, over the axes that fill vectors."""
    wide, parts = splat(0.0, _STRIDE), scratch(np.float64, _STRIDE)
    for at in range(0, dim - dim % _STRIDE, _STRIDE):
        wide = _join(kind, wide, _term(kind, load(x, at, _STRIDE) - load(y, at, _STRIDE)))
    store(parts, 0, wide)
    narrow = load(parts, 0, _QUARTER)
    for at in range(_QUARTER, _STRIDE, _QUARTER):
        narrow = _join(kind, narrow, load(parts, at, _QUARTER))
    for at in range(dim - dim % _STRIDE, dim - dim % _QUARTER, _QUARTER):
        narrow = _join(kind, narrow, _term(kind, load(x, at, _QUARTER) - load(y, at, _QUARTER)))
    total = splat(lane(narrow, 0), 1)
    for at in range(1, _QUARTER):
        total = _join(kind, total, splat(lane(narrow, at), 1))
    return total


@inline
def _reduce(kind: int, dim: int, x: Memory, y: Memory) -> float:
    """The sum of the axes' terms, or for Chebyshev the largest."""
    total = _reduce_quarters(kind, dim, x, y) if dim >= _QUARTER else splat(0.0, 1)
    for at in range(dim - dim % _QUARTER, dim):
        total = _join(kind, total, _term(kind, load(x, at, 1) - load(y, at, 1)))
    return float(lane(sqrt(total) if kind == EUCLIDEAN else total, 0))


@subroutine
def _minkowski(metric: Metric, x: Memory, y: Memory) -> float:
    """Measured against the longest side, no power overflows."""
    longest, dim = _reduce(CHEBYSHEV, metric.dim, x, y), metric.dim
    if longest == 0:
        return 0.0
    powers, offsets = splat(0.0, WIDE), scratch(np.float64, WIDE)
    for first in range(0, dim, WIDE):
        for k in range(WIDE):
            offsets[k] = x[first + k] - y[first + k] if first + k < dim else 0.0
        powers += power(absolute(load(offsets, 0, WIDE)) / longest, metric.p)
    total = 0.0
    for k in range(WIDE):
        total += lane(powers, k)
    return float(longest * lane(power(splat(total, WIDE), 1 / metric.p), 0))


@subroutine
def _as_in_packets(metric: Metric, x: Memory, y: Memory) -> float:
    first, second = scratch(np.float64, PACKET), scratch(np.float64, PACKET)
    for axis in range(metric.dim):
        store(first, axis * LANES, splat(x[axis], LANES))
        store(second, axis * LANES, splat(y[axis], LANES))
    return float(lane(costs_between(metric, first, second), 0))


@subroutine
def pair_cost(metric: Metric, x: Memory, y: Memory) -> float:
    """The cost between the points at two pointers."""
    if metric.kind == SQEUCLIDEAN:
        return _reduce(SQEUCLIDEAN, metric.dim, x, y)
    if metric.kind == EUCLIDEAN:
        return _reduce(EUCLIDEAN, metric.dim, x, y)
    if metric.kind == CITYBLOCK:
        return _reduce(CITYBLOCK, metric.dim, x, y)
    if metric.kind == CHEBYSHEV:
        return _reduce(CHEBYSHEV, metric.dim, x, y)
    return _minkowski(metric, x, y) if metric.kind == MINKOWSKI else _as_in_packets(metric, x, y)


@inline
def inlined_cost(metric: Metric, x: Memory, y: Memory) -> float:
    """`pair_cost`, for a loop that does little else: in few dimensions, the call takes longest."""
    if metric.dim < _QUARTER and metric.kind == EUCLIDEAN:
        return _reduce(EUCLIDEAN, metric.dim, x, y)
    if metric.dim < _QUARTER and metric.kind == SQEUCLIDEAN:
        return _reduce(SQEUCLIDEAN, metric.dim, x, y)
    return pair_cost(metric, x, y)


@subroutine
def allowed_cost(metric: Metric, x: Memory, y: Memory, limit: float) -> float:
    """As `pair_cost`, but infinite for a pair beyond the limit.

    A close call is decided by the tree's order of summation wherever a tree could be used, so
    that the same pairs are allowed whichever way a problem is solved or checked.
    """
    cost = deciding = pair_cost(metric, x, y)
    is_close = abs(cost - limit) <= 4 * (cost * metric.rounding + metric.noise)
    if is_close and metric.dim <= MAX_TREE_DIMENSIONS and metric.kind != HAVERSINE:
        deciding = _as_in_packets(metric, x, y)
    return cost if deciding <= limit else np.inf


@kernel
def _fill_costs(metric: Metric, a: Memory, b: Memory, limit: float, into: Memory) -> None:
    step = metric.dim if len(a) > 1 else 0
    for k in range(len(into)):
        x, y = pointer(a, k * step), pointer(b, k * metric.dim)
        into[k] = (
            allowed_cost(metric, x, y, limit) if limit < np.inf else inlined_cost(metric, x, y)
        )


def row_costs(
    metric: Metric, a: NDArray[np.float64], b: NDArray[np.float64], limit: float = np.inf
) -> NDArray[np.float64]:
    """`allowed_cost` from each row of `a`, or its only one, to the same row of `b`."""
    costs = np.empty(len(b))
    a, b = (np.require(points, float, ["C", "W"]) for points in (a, b))
    _fill_costs(metric, a, b, limit, costs)
    return costs
