"""Stages that give a level its first pairs and prices: from nothing, or from the level above."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.geometry.truncation import Truncation
from geomatch.kernels.jit import kernel
from geomatch.kernels.metrics import LANES, PACKET, RUN, Metric, costs_between, put_in_lane
from geomatch.kernels.paged import row
from geomatch.kernels.simd import minimum, pointer, scratch, store, where
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.tasks import Span, Spans, copy_rows
from geomatch.solvers import hungarian
from geomatch.solvers.multiscale.state import GROUP, State, Totals
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Paged, Window

_PAIRS = GROUP * GROUP
_ORDERS = np.array(list(itertools.permutations(range(GROUP))))


def solve_exactly(state: State) -> bool:
    """Solve a small level, or an easy one of modest size, on all its costs. Else do nothing."""
    a, b = state.a, state.b
    counts = state.count(a), state.count(b)
    if not 0 < counts[0] * counts[1] <= hungarian.MAX_EASY_COSTS:
        return True
    rows, targets = (x.points.read(0, n + -n % RUN) for x, n in zip((a, b), counts, strict=True))
    if optimum := hungarian.solve_exactly(
        state.metric, rows, targets, counts, state.level_truncation
    ):
        answer = optimum.assignment
        a.partners, b.partners = map(state.allocator.copy_of, answer[:2])
        a.prices, b.prices = map(state.allocator.copy_of, (-answer.duals, answer.prices))
        state.totals = Totals(cost=optimum.cost, slack=optimum.excess)
    return True


def refine(state: State) -> bool:
    """Step down to the next finer level. The rows' pairs and duals become the previous ones."""
    a, b = state.a, state.b
    a.previous_partners, a.previous_prices = a.partners, a.prices
    state.coarse_points, state.edges = a.levels.pop(), ABSENT
    b.levels.pop()
    return True


def unassign(state: State) -> bool:
    """Give a level no pairs, prices of zero and a new schedule."""
    if state.is_starting:
        for side in (state.a, state.b):
            side.partners = state.allocator.zeros(state.count(side), np.int32)
            side.prices = state.allocator.zeros(state.count(side), np.float64)

    def task(window: Window, span: Span) -> None:
        for side in (state.a, state.b):
            window.rows(side.partners, *span, write=True)[:] = -1

    return state.sweep(task, Spans(state.count(state.b), 4 * copy_rows(1)))


@kernel
def _invert(partners: NDArray[np.int32], first: int, owners: Paged) -> None:
    for k in range(len(partners)):
        if partners[k] >= 0:
            row(owners, partners[k], 1)[0] = first + k


def write_owners(state: State, partners: NDArray[np.int32], first: int, owners: PagedArray) -> None:
    """Enter the pairs of some rows, from row `first` on, in the other side's partners."""
    with state.pool.window(alone=True) as window:
        _invert(partners, first, window.paged(owners, write=True))


class _Children(NamedTuple):
    """The rows of some cells, from row `first` on, and each cell's partner."""

    first: int
    points: NDArray[np.float64]
    partners: NDArray[np.int32]
    parents: NDArray[np.int32]


@kernel
def _pair_children(
    metric: Metric, cut: Truncation, rows: _Children, targets: Paged, target_partners: Paged
) -> tuple[float, float]:
    """Take the best of all ways to pair two cells' children. Returns their cost and its spread."""
    dim, packet, other = metric.dim, scratch(np.float64, PACKET), scratch(np.float64, PACKET)
    costs, cost, spread = scratch(np.float64, _PAIRS), 0.0, 0.0
    dearest = min(cut.limit, cut.unmatched_cost)
    for cell in range(len(rows.parents)):
        here, there = cell * GROUP, rows.parents[cell] * GROUP
        if there < 0:
            cost, spread = cost + GROUP * cut.unmatched_cost, spread + GROUP * dearest
            continue
        children = row(targets, there, dim)
        for half in range(0, _PAIRS, LANES):
            for k in range(LANES):
                put_in_lane(
                    packet, k, pointer(rows.points, (here + (half + k) // GROUP) * dim), dim
                )
                put_in_lane(other, k, pointer(children, k % GROUP * dim), dim)
            found = costs_between(metric, packet, other)
            store(costs, half, minimum(where(found > cut.limit, np.inf, found), cut.unmatched_cost))
        best, least = 0, np.inf
        for way in range(len(_ORDERS)):
            total = 0.0
            for child in range(GROUP):
                total += costs[child * GROUP + _ORDERS[way, child]]
            best, least = way if total < least else best, min(total, least)
        owners, low, high = row(target_partners, there, 1), np.inf, 0.0
        for child in range(GROUP):
            if costs[child * GROUP + _ORDERS[best, child]] < cut.unmatched_cost:
                rows.partners[here + child] = there + _ORDERS[best, child]
                owners[_ORDERS[best, child]] = rows.first + here + child
        for pair in range(_PAIRS):
            low, high = min(costs[pair], low), max(costs[pair], high)
        cost += least
        spread += min(high, dearest) - min(low, dearest)
    return cost, spread


def pair_children(state: State) -> bool:
    """Match the children of each pair of cells to each other."""
    a, b, schedule = state.a, state.b, state.schedule

    def task(window: Window, span: Span) -> tuple[float, float]:
        first, stop = GROUP * span[0], GROUP * span[1]
        points, partners = (
            window.rows(a.points, first, stop),
            window.rows(a.partners, first, stop, True),
        )
        rows = _Children(first, points, partners, window.rows(a.previous_partners, *span))
        targets, owners = window.paged(b.points), window.paged(b.partners, write=True)
        return _pair_children(state.metric, state.level_truncation, rows, targets, owners)

    def collect(results: list[tuple[float, float]]) -> None:
        for cost, spread in results:
            schedule.mean += cost / a.partners.rows
            schedule.radius += spread / a.partners.rows

    spans = Spans(a.previous_partners.rows, copy_rows(GROUP * state.metric.dim))
    return state.sweep(task, spans, collect)


def pair_rest(state: State) -> bool:
    """The last few rows had no parent. If they must have a partner, they take the last free."""
    partners, owners = state.a.partners, state.b.partners
    first, state.a.previous_partners = GROUP * state.a.previous_partners.rows, ABSENT
    free, stop = np.empty(0, np.int64), owners.rows
    wanted = 0 if state.is_truncated else partners.rows - first
    while len(free) < wanted:
        low = max(0, stop - copy_rows(1))
        free, stop = np.append(low + np.flatnonzero(owners.read(low, stop) < 0), free), low
    for index, target in enumerate(free[len(free) - wanted :].tolist(), first):
        partners.write(index, np.array([target]))
        owners.write(target, np.array([index]))
    return True
