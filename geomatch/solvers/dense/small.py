"""Solve a small problem at once, by the Hungarian method on lower bounds of its costs.

The bounds come from a matrix product. The pairs that are chosen then get their true costs, until
the gap is met. It mostly is by the second try.
"""

from typing import NamedTuple

import numpy as np

from geomatch.ctransform.dense import centre_of, has_product
from geomatch.ctransform.dense_factors import GROUP, Factor, as_queries, as_targets
from geomatch.ctransform.dense_product import least_distances
from geomatch.ctransform.interface import Floats, Indices
from geomatch.geometry.costs import WORKING_EXPONENT, Space
from geomatch.geometry.hashes import point_hashes
from geomatch.geometry.truncation import Truncation
from geomatch.kernels.jit import kernel, read_only
from geomatch.kernels.metrics import LANES, SQEUCLIDEAN, Metric
from geomatch.kernels.pair_costs import allowed_cost
from geomatch.kernels.simd import pointer
from geomatch.runtime.solver import Context, Solution
from geomatch.runtime.tasks import Span, Spans, WorkerPool, copy_rows
from geomatch.solvers.dense.exporting import Answer, solution_of
from geomatch.solvers.hungarian import solve_matrix
from geomatch_storage.paging import PagedArray

MAX_PAIRS = 1 << 18  # beyond this, the auction is faster
MAX_COORDINATES = 1 << 22  # of both sets, which are held in memory even under a cap
MAX_TRIES = 12  # if more are needed, the rounding is too coarse for these points


class _Points(NamedTuple):
    """Both sets. Times `gain`, they are in working units."""

    a: Floats
    b: Floats
    gain: float


def _points_of(pool: WorkerPool, space: Space, given: list[PagedArray]) -> _Points:
    """A copy takes as long as the product, so none is made only to scale up a little."""
    if not space.is_cosine and 0 <= space.exponent <= 2 * WORKING_EXPONENT:
        return _Points(read_only(given[0].read()), read_only(given[1].read()), 2.0**space.exponent)

    def embedded(side: PagedArray) -> Floats:
        points = np.empty(side.data.shape)
        for start, stop in Spans(side.rows, copy_rows(space.metric.dim)):
            points[start:stop] = space.embed(side.read(start, stop))
        return read_only(points)

    a, b = pool.each(embedded, given)
    return _Points(a, b, 1.0)


def _lower_bounds(
    pool: WorkerPool, metric: Metric, points: _Points
) -> tuple[Floats, list[Indices]]:
    """A matrix that no cost is below, and the order of its rows and of its columns.

    That is by hash, so that ties fall the same way for any order of the input.
    """
    a, b, gain = points
    orders = [
        np.argsort(x, kind="stable").astype(np.int32) for x in pool.each(point_hashes, (a, b))
    ]
    centre = centre_of(lambda rows: b[orders[1][rows]], len(b))
    targets, distances = Factor.empty(*b.shape), np.empty((len(a), len(b)))

    def pack(span: Span) -> None:
        as_targets(b[slice(*span)], centre, targets.rows(*span))

    def bound(span: Span) -> None:
        queries = as_queries(a[slice(*span)], centre)
        distances[slice(*span)] = least_distances(queries, targets)[:, orders[1]] * gain

    pool.each(pack, Spans(len(b), 2 * copy_rows(metric.dim)))  # whole panels
    pool.each(bound, Spans(len(a), GROUP * max(8, copy_rows(metric.dim) // 4)))
    return distances[orders[0]] ** (2 if metric.kind == SQEUCLIDEAN else 1), orders


@kernel
def _fill_lengths(
    metric: Metric, points: _Points, ends: Indices, limit: float, work: Floats, into: Floats
) -> None:
    """The costs of the pairs in `ends`, in working units, and infinite beyond the limit."""
    dim = metric.dim
    x, y = pointer(work, 0), pointer(work, dim)
    for pair in range(len(into)):
        a, b = pointer(points.a, ends[pair, 0] * dim), pointer(points.b, ends[pair, 1] * dim)
        for axis in range(dim):
            x[axis], y[axis] = a[axis] * points.gain, b[axis] * points.gain
        into[pair] = allowed_cost(metric, x, y, limit)


def _user_costs(space: Space, points: _Points, ends: Indices, lengths: Floats) -> Floats:
    costs = space.to_user(lengths)
    tiny = np.flatnonzero(np.minimum(lengths, costs) < space.metric.noise)  # may have lost digits
    for span in Spans(len(tiny), copy_rows(space.metric.dim)):
        some = tiny[slice(*span)]
        a, b = points.a[ends[some, 0]], points.b[ends[some, 1]]
        costs[some] = space.costs(a * points.gain, b * points.gain)
    return costs


def solve_if_small(context: Context, space: Space, eps: float) -> Solution | None:
    """The solution, or None if the problem is one for the auction."""
    pool, metric, is_swapped = context.pool, space.metric, context.a.rows > context.b.rows
    given = [context.b, context.a] if is_swapped else [context.a, context.b]
    n, m = given[0].rows, given[1].rows
    if n * m > MAX_PAIRS or (n + m) * metric.dim > MAX_COORDINATES or not has_product(metric):
        return None
    limit, unmatched_cost = Truncation.of(context.options, space)
    points = _points_of(pool, space, given)
    bounds, labels = _lower_bounds(pool, metric, points)
    matrix = np.full((n, m + -m % LANES), np.inf)
    matrix[:, :m] = np.minimum(np.where(bounds > limit, np.inf, bounds), unmatched_cost)
    start = None
    for _ in range(MAX_TRIES):
        optimum = solve_matrix(metric, matrix, m, unmatched_cost, MAX_PAIRS, start)
        assert optimum is not None
        partners, _, duals, prices = optimum.assignment
        # A column that stays unpaired must have no price.
        start = prices if n == m and unmatched_cost == np.inf else None
        rows = np.flatnonzero(partners >= 0)
        ends = np.column_stack([labels[0][rows], labels[1][partners[rows]]])
        lengths = np.empty(len(rows))
        _fill_lengths(metric, points, ends, limit, np.empty(2 * metric.dim), lengths)
        matrix[rows, partners[rows]] = np.minimum(lengths, unmatched_cost)
        objective = lengths.sum() + (unmatched_cost * (n - len(rows)) if len(rows) < n else 0)
        if objective == 0:
            duals[:], prices[:] = 0, 0
        bound = (optimum.cost - optimum.excess) * (1 - metric.rounding)
        if objective <= (1 + eps) * max(bound, 0):
            costs = _user_costs(space, points, ends, lengths)
            answer = Answer(labels, partners, costs, duals, prices)
            return solution_of(pool.pager, space, answer, is_swapped)
    return None
