"""Prices for a new level, and the duals and the lower bound that prices prove."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.ctransform.interface import CTransform, Effort
from geomatch.kernels.jit import kernel
from geomatch.kernels.paged import row
from geomatch.kernels.products import UNIT, exact_dot
from geomatch.runtime.snapshots import ABSENT, arrays_in
from geomatch.runtime.sweeps import Cursor, sweep
from geomatch.runtime.tasks import Span, Spans
from geomatch.solvers.transport import schedule
from geomatch.solvers.transport.basis import Floats
from geomatch.solvers.transport.costing import Geometry
from geomatch.solvers.transport.indexing import Merge, put
from geomatch.solvers.transport.masses import BOUNDLESS
from geomatch.solvers.transport.state import MASS, SPARE, A, B, Cloud, Range, Verdict, Work
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Paged, Window

SEARCH_SHARE = 1 / 32  # of the gap that is allowed, may be lost to ending searches early
FIRST_SEARCH_SHARE = 1 / 8  # the same on a new level, where edges may be long and searches slow


def geometry_of(work: Work) -> Geometry:
    return Geometry(work.space, work.state.is_dense)


@kernel
def _note_partners(entries: NDArray[np.int64], side: int, into: Paged) -> None:
    for k in range(len(entries)):
        if entries[k, side] != SPARE:
            row(into, entries[k, side], 1)[0] = entries[k, 1 - side]


def note_hints(work: Work, entries: NDArray[np.int64], side: int = A) -> None:
    """Remember a partner of each of a side's points, where a search for its best may start."""
    hints = work.state.hints if side == A else work.state.column_hints
    with work.pool.window(alone=True) as window:
        _note_partners(entries, side, window.paged(hints, write=True))


def _costs_of(work: Work, entries: NDArray[np.int64]) -> Floats:
    a, b = work.clouds
    with work.pool.window() as window:
        return geometry_of(work).paged_costs(window, a.points, b.points, entries)


def add_up_costs(work: Work, _: int) -> bool:
    """Find the cost of a plan that has been carried to a new level, and make the level's arrays."""
    state, rows = work.state, work.clouds[A].size
    if work.is_starting:
        state.cost, state.hints = 0, work.zeros(rows, np.int32)
        state.duals, state.ballots = work.zeros(rows, np.float64), []

    def cost_of(span: Span) -> tuple[NDArray[np.int64], int]:
        entries = state.plan.rows.read(*span)
        return entries, exact_dot(_costs_of(work, entries), entries[:, MASS])

    for entries, cost in work.each_next_span(cost_of, state.plan.count, MASS + 1):
        state.cost += cost
        note_hints(work, entries)
    return work.is_past(state.plan.count)


class _Search(NamedTuple):
    """Writes a span's minima, or `ceiling` less them. Returns the minima's part of the bound."""

    transform: CTransform
    cloud: Cloud
    hints: PagedArray | None
    tolerance: float
    ceiling: float | None
    into: PagedArray

    def __call__(self, window: Window, span: Span) -> int:
        count = span[1] - span[0]
        hints = window.rows(self.hints, *span) if self.hints else np.full(count, -1, np.int32)
        points, effort = window.rows(self.cloud.points, *span), Effort(self.tolerance)
        floors = self.transform.minima(window, points, hints, effort, math.inf).floors[:count]
        if self.ceiling is not None:
            self.into.write(span[0], self.ceiling - floors)
            return 0
        self.into.write(span[0], floors)
        return exact_dot(floors, self.cloud.masses.read(*span))


def transform_for(work: Work, side: int, given: PagedArray) -> CTransform | None:
    """The c-transform of the other side's prices, or None after a slice of building it."""
    if work.transform is None:  # a resumed run builds it again
        targets = work.clouds[1 - side].points
        work.transform = geometry_of(work).transform(work.pool, targets, given)
        work.state.search_arrays = [
            x for x in arrays_in(work.transform) if x not in (targets, given)
        ]
        work.updating = Cursor()
    if work.updating is not None and not work.transform.update(work.pool, work.updating):
        return None
    work.updating = None
    return work.transform


def search_tolerance(work: Work) -> float:
    """What a search may overlook."""
    now = work.state.schedule
    share = SEARCH_SHARE if now.rounds and now.verdict is not Verdict.REFINE else FIRST_SEARCH_SHARE
    return share * schedule.precision(work) * work.mean_cost


def _search(work: Work, side: int) -> bool:
    """A slice of the c-transform of the other side's prices, at each point of a side."""
    state, cloud = work.state, work.clouds[side]
    given, into = (state.prices, state.duals) if side == A else (state.duals, state.prices)
    if (transform := transform_for(work, side, given)) is None:
        return False
    hints, ceiling = (state.hints, None) if side == A else (state.column_hints, state.span.high)
    task = _Search(
        transform, cloud, None if hints is ABSENT else hints, search_tolerance(work), ceiling, into
    )
    spans = Spans(cloud.size, geometry_of(work).search_rows(cloud.size, given.rows))
    state.tally += sum(sweep(work.pool, task, spans, state.cursor, writes=[into]))
    return state.cursor.is_past(spans)


def find_duals(work: Work, _: int) -> bool:
    """Give each row its least cost plus price, and complete the lower bound."""
    if not _search(work, A):
        return False
    work.state.bound += work.state.tally
    return True


def find_range(work: Work, side: int) -> bool:
    """The least and the largest of the rows' duals, or of the columns' prices."""
    state = work.state
    values = state.duals if side == A else state.prices
    low, high = (math.inf, -math.inf) if work.is_starting else state.span
    span = work.next_span(values.rows)
    chunk = values.read(*span)
    state.span = Range(min(low, float(chunk.min())), max(high, float(chunk.max())))
    return span[1] == values.rows


def price_rows(work: Work, _: int) -> bool:
    """Turn the rows' duals into prices on the rows, of which the least is zero."""
    duals = work.state.duals
    span = work.next_span(duals.rows)
    duals.write(span[0], work.state.span.high - duals.read(*span))
    return span[1] == duals.rows


def clear_prices(work: Work, _: int) -> bool:
    work.state.prices, work.state.ballots = work.zeros(work.clouds[B].size, np.float64), []
    return True


@kernel
def _find_rises(
    entries: NDArray[np.int64],
    rows: tuple[Paged, Paged],
    columns: tuple[Paged, Paged],
    costs: Floats,
) -> None:
    """Turn the entries' costs into their rows' shares of the slack. A side is masses and duals."""
    (supplies, duals), (demands, prices) = rows, columns
    for k in range(len(costs)):
        own, other = entries[k, A], entries[k, B]
        share = entries[k, MASS] / (row(supplies, own, 1)[0] + row(demands, other, 1)[0])
        costs[k] = (costs[k] + row(prices, other, 1)[0] - row(duals, own, 1)[0]) * share


def share_slack(work: Work, _: int) -> bool:
    """Raise each row's dual by its share of its entries' slack, which is as the ends' masses.

    The c-transform gives a row the least that any column allows, so one price that is too low
    lowers many duals. From halfway to what the plan asks, the transform back mends that price.
    """
    state, (a, b) = work.state, work.clouds

    def rises_in(span: Span) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        entries = work.without_spare(state.plan.rows.read(*span))
        rises = _costs_of(work, entries)
        with work.pool.window() as window:
            rows = window.paged(a.masses), window.paged(state.duals)
            _find_rises(entries, rows, (window.paged(b.masses), window.paged(state.prices)), rises)
        return entries[:, A].copy(), rises

    for rows, rises in work.each_next_span(rises_in, state.plan.count, MASS + 1):
        put(work.pool, state.duals, rows, rises, Merge.ADD)
    return work.is_past(state.plan.count)


def hint_columns(work: Work, _: int) -> bool:
    """Note a row of each column, where a search for its best may start, and make room for it."""
    state, count = work.state, work.clouds[B].size
    if work.is_starting:
        state.prices, state.column_hints = (
            work.zeros(count, np.float64),
            work.zeros(count, np.int32),
        )
    span = work.next_span(state.plan.count, MASS + 1)
    note_hints(work, state.plan.rows.read(*span), B)
    return span[1] == state.plan.count


def interpolate_prices(work: Work, _: int) -> bool:
    """Give each column the least price at which it tempts no row."""
    if not _search(work, B):
        return False
    work.state.column_hints = ABSENT
    return True


def weigh_debts(work: Work, _: int) -> bool:
    """With capacities, find what it would take from the bound to raise negative prices to zero."""
    state, masses = work.state, work.clouds[B].masses
    if work.is_starting:
        state.debt = 0
    if not work.has_capacity:
        return True
    span = work.next_span(masses.rows)
    state.debt -= exact_dot(np.minimum(state.prices.read(*span), 0.0), masses.read(*span))
    return span[1] == masses.rows


def _zero_price(work: Work) -> float:
    """The price that becomes zero. Any lower one is raised to it."""
    state = work.state
    low, spare = state.span.low, state.sides[B].weights.rounded_total - state.total
    # To shift all the prices up takes that much from the bound for each unit of spare capacity.
    if work.has_capacity and low < 0 and state.debt * UNIT < spare * Fraction(-low):
        return 0.0
    return low


def settle_prices(work: Work, _: int) -> bool:
    """Shift the prices so that the least is zero, and start the lower bound with their sum."""
    state, masses, low = work.state, work.clouds[B].masses, _zero_price(work)
    if work.is_starting:
        state.bound = 0

    def settled(span: Span) -> tuple[int, Floats, int]:
        prices, limits = np.maximum(state.prices.read(*span) - low, 0.0), masses.read(*span)
        prices[(limits == BOUNDLESS) | (state.cost == 0)] = 0.0
        return span[0], prices, exact_dot(prices, limits)

    for start, prices, total in work.each_next_span(settled, masses.rows):
        state.prices.write(start, prices)
        state.bound -= total
    return work.is_past(masses.rows)


def price_line(work: Work, _: int) -> bool:
    """On a line the sorted plan is optimal, and its prices are running sums.

    Where one entry ends both a row and a column, the price may step by any amount between what
    the two rows ask for. The smallest step keeps the most digits.
    """

    def costs(rows: NDArray[np.int64], columns: NDArray[np.int64]) -> Floats:
        return _costs_of(work, np.column_stack([rows, columns]))

    state = work.state
    start, stop = work.next_span(state.plan.count - 1, MASS + 1)
    rows, columns = state.plan.rows.read(start, stop + 1).T[:MASS]
    early, late = (costs(x, columns[:-1]) - costs(x, columns[1:]) for x in (rows[:-1], rows[1:]))
    steps = np.clip(0.0, np.minimum(early, late), np.maximum(early, late))
    first = int(columns[0])
    sums = np.cumsum(np.append(state.prices.read(first, first + 1), steps[np.diff(columns) > 0]))
    state.prices.write(first, sums)
    return stop == state.plan.count - 1
