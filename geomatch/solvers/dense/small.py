"""Solve a small problem at once, by the Hungarian method on lower bounds of its costs.

The bounds come from a float32 matrix product. The pairs that are chosen then get their true costs,
until the gap is met. It mostly is at the first try.
"""

import numpy as np

from geomatch.ctransform.dense import centre_of, has_product
from geomatch.ctransform.dense_product import (
    GROUP,
    PANEL,
    PER_PRODUCT,
    as_queries,
    as_targets,
    multiply,
)
from geomatch.ctransform.interface import Floats, Indices
from geomatch.geometry.costs import Space
from geomatch.geometry.hashes import point_hashes
from geomatch.geometry.truncation import Truncation
from geomatch.kernels.metrics import LANES, SQEUCLIDEAN
from geomatch.kernels.pair_costs import row_costs
from geomatch.runtime.solver import Context, Solution
from geomatch.runtime.tasks import Span, Spans, WorkerPool, copy_rows
from geomatch.solvers.dense.exporting import Answer, solution_of
from geomatch.solvers.hungarian import solve_matrix
from geomatch_storage.paging import PagedArray

MAX_PAIRS = 1 << 18  # beyond this, the auction is faster
MAX_COORDINATES = 1 << 22  # of both sets, which are held in memory even under a cap
MAX_TRIES = 6  # if more are needed, the rounding is too coarse for these points


def _lower_bounds(
    pool: WorkerPool, space: Space, given: list[PagedArray]
) -> tuple[Floats, list[Indices]]:
    """A matrix that no cost is below, and the order of its rows and of its columns.

    That is by hash, so that ties fall the same way for any order of the input.
    """
    hashes = pool.each(lambda side: point_hashes(side.read()), given)
    orders = [np.argsort(each, kind="stable").astype(np.int32) for each in hashes]
    (a, b), dim = given, space.metric.dim
    centre = centre_of(lambda rows: space.embed(b.take(orders[1][rows])), b.rows)
    spans = Spans(b.rows, max(PANEL, copy_rows(dim)))
    parts = pool.each(lambda span: as_targets(space.embed(b.read(*span)), centre), spans)

    def bound(span: Span) -> Floats:
        queries, squares = as_queries(space.embed(a.read(*span)), centre), []
        for targets in parts:
            products = np.empty((len(queries.points), len(targets.points)), np.float32)
            multiply(queries.points, targets.points, products)
            both = queries.squares[:, None] + targets.squares
            squares.append(products[: len(both), : both.shape[1]] * np.float64(PER_PRODUCT) + both)
        return np.hstack(squares)

    rows = pool.each(bound, Spans(a.rows, GROUP * max(8, copy_rows(dim) // 4)))
    squares = np.maximum(np.vstack(rows)[orders[0]][:, orders[1]], 0)
    return squares if space.metric.kind == SQEUCLIDEAN else np.sqrt(squares), orders


def solve_if_small(context: Context, space: Space, eps: float) -> Solution | None:
    """The solution, or None if the problem is one for the auction."""
    pool, metric, is_swapped = context.pool, space.metric, context.a.rows > context.b.rows
    given = [context.b, context.a] if is_swapped else [context.a, context.b]
    n, m = given[0].rows, given[1].rows
    if n * m > MAX_PAIRS or (n + m) * metric.dim > MAX_COORDINATES or not has_product(metric):
        return None
    limit, unmatched_cost = Truncation.of(context.options, space)
    bounds, labels = _lower_bounds(pool, space, given)
    matrix = np.full((n, m + -m % LANES), np.inf)
    matrix[:, :m] = np.minimum(np.where(bounds > limit, np.inf, bounds), unmatched_cost)
    for _ in range(MAX_TRIES):
        optimum = solve_matrix(metric, matrix, m, unmatched_cost, MAX_PAIRS)
        assert optimum is not None
        partners, _, duals, prices = optimum.assignment
        rows = np.flatnonzero(partners >= 0)
        ends = [labels[0][rows], labels[1][partners[rows]]]
        lengths, costs = _pair_costs(pool, space, given, ends, limit)
        matrix[rows, partners[rows]] = np.minimum(lengths, unmatched_cost)
        objective = lengths.sum() + (unmatched_cost * (n - len(rows)) if len(rows) < n else 0)
        if objective == 0:
            duals[:], prices[:] = 0, 0
        bound = (optimum.cost - optimum.excess) * (1 - metric.rounding)
        if objective <= (1 + eps) * max(bound, 0):
            answer = Answer(labels, partners, costs, duals, prices)
            return solution_of(pool.pager, space, answer, is_swapped)
    return None


def _pair_costs(
    pool: WorkerPool, space: Space, given: list[PagedArray], ends: list[Indices], limit: float
) -> Floats:
    """Two rows: in working units and infinite beyond the limit, and in the user's units."""
    found = np.empty((2, len(ends[0])))

    def fill(span: Span) -> None:
        x, y = (space.embed(given[k].take(ends[k][slice(*span)])) for k in range(2))
        found[:, slice(*span)] = row_costs(space.metric, x, y, limit), space.costs(x, y)

    pool.each(fill, Spans(len(ends[0]), copy_rows(space.metric.dim)))
    return found
