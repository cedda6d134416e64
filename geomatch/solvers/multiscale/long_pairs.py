"""Stages that find the few pairs that are long among short ones, and build trees of their ends.

They carry much of the cost, and call for prices that the short pairs around them know nothing of.
`long_edges` and `recentring` make up for that.
"""

import numpy as np

from geomatch.ctransform.interface import Indices
from geomatch.ctransform.tree import PriceTree, allocate_nodes
from geomatch.kernels.pair_costs import row_costs
from geomatch.runtime.tasks import Span, Spans, copy_rows, search_rows
from geomatch.solvers.multiscale import levels
from geomatch.solvers.multiscale.state import Ends, LongPairs, Side, State
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Window

OF_MEAN = 5.0  # at which a cost or a slack stands out
CELL = 64  # points, against whose mean a cost may stand out too


def pairs_of(state: State) -> LongPairs:
    """Those in hand."""
    assert state.long_pairs is not None
    return state.long_pairs


def tree_of(state: State, ends: Ends) -> PriceTree:
    """The c-transform over their rows or their targets."""
    return PriceTree(state.metric, ends.points, ends.prices, ends.nodes)


def _standing_out(state: State, window: Window, side: Side, span: Span) -> Indices:
    """For a phase, pairs with much slack count too: they will soon move."""
    schedule, other = state.schedule, state.b if side is state.a else state.a
    partners, points = window.rows(side.partners, *span), window.rows(side.points, *span)
    if not len(partners):
        return partners
    others, cells = partners.clip(0), np.arange(len(partners)) // CELL
    costs = row_costs(state.metric, points[: len(others)], other.points.take(others))
    costs[partners < 0] = 0.0
    usual = np.minimum(np.bincount(cells, costs)[cells] / CELL, schedule.mean)
    stands_out = (costs > OF_MEAN * usual) | (partners < 0)
    if not schedule.is_backtracking:
        slacks = costs + other.prices.take(others) + window.rows(side.prices, *span)
        usual_slack = max(state.totals.slack / state.count(state.a), schedule.increment)
        stands_out |= slacks > OF_MEAN * usual_slack
    return (span[0] + np.flatnonzero(stands_out)).astype(np.int32)


def choose(state: State) -> bool:
    """List their ends on each side, with the points that have no partner."""
    sides = state.a, state.b
    if state.is_starting:
        lists = (state.allocator.zeros(state.count(side), np.int32) for side in sides)
        state.long_pairs = LongPairs(*map(Ends, lists))

    def task(window: Window, span: Span) -> list[Indices]:
        return [_standing_out(state, window, side, span) for side in sides]

    def collect(parts: list[list[Indices]]) -> None:
        for part in parts:
            for ends, chosen in zip(pairs_of(state), part, strict=True):
                ends.indices.write(ends.count, chosen)
                ends.count += len(chosen)

    spans = Spans(state.count(state.b), max(copy_rows(state.metric.dim), CELL))
    return state.sweep(task, spans, collect)


def copy_ends(state: State) -> bool:
    """Copy their points and prices, which stay in kd order."""
    pairs, allocator, dim = pairs_of(state), state.allocator, state.metric.dim
    for ends in pairs if state.is_starting else ():
        ends.points = levels.allocate_points(state, ends.count)
        ends.prices = allocator.zeros(ends.count, np.float64)

    def task(window: Window, span: Span) -> None:
        for ends, side in zip(pairs, (state.a, state.b), strict=True):
            if span[0] < ends.count:
                chosen = window.rows(ends.indices, span[0], min(span[1], ends.count))
                ends.points.write(span[0], side.points.take(chosen))
                ends.prices.write(span[0], side.prices.take(chosen))

    count = max(ends.count for ends in pairs)
    return state.sweep(task, Spans(count, search_rows(count, dim)))


def _allocate_nodes(state: State, count: int) -> PagedArray:
    return state.allocator.adopt(allocate_nodes(state.pool.pager, count, state.metric.dim))


def build_tree(state: State) -> bool:
    """Bound the prices of their targets."""
    targets = pairs_of(state).b
    if state.is_starting:
        targets.nodes = _allocate_nodes(state, targets.count)
    return tree_of(state, targets).update(state.pool, state.cursor)


def reverse_tree(state: State) -> PriceTree:
    """The c-transform over their rows, or for a phase over all rows."""
    rows = pairs_of(state).a
    if state.schedule.is_backtracking:
        return tree_of(state, rows)
    return state.tree_of(state.a)._replace(nodes=rows.nodes)


def build_reverse_tree(state: State) -> bool:
    """Bound the prices of those rows."""
    if state.is_starting:
        pairs_of(state).a.nodes = _allocate_nodes(state, reverse_tree(state).prices.rows)
    return reverse_tree(state).update(state.pool, state.cursor)
