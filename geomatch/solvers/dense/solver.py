"""An epsilon-scaling auction that prices as seldom as it can.

    order both sets at random
    for each sample, from about a hundred rows to all of them:
        warm-start the prices from the sample before, and give every row a shortlist
        repeat
            the rows bid, and renew the lists that they use up
            where columns may stay unpaired, those that have a price bid it down
            measure the gap; stop if it is met, else reduce the increment

The lists bound the targets that they leave out, so the gap is measured with no further pricing.
"""

import math
from typing import NamedTuple

import numpy as np

from geomatch.ctransform.interface import Floats
from geomatch.geometry.costs import Space
from geomatch.geometry.truncation import Truncation
from geomatch.kernels.pair_costs import row_costs
from geomatch.options import Progress
from geomatch.result import gap_of
from geomatch.runtime.snapshots import ABSENT, Allocator, Snapshot, load_state, save_state
from geomatch.runtime.solver import Context, Solution
from geomatch.runtime.tasks import Spans, copy_rows
from geomatch.solvers.dense import NAME, levels
from geomatch.solvers.dense.exporting import answer_of, solution_of
from geomatch.solvers.dense.market import Market, party, whole
from geomatch.solvers.dense.state import FREE, OUT, REVISION, Side, Stage, State
from geomatch_storage import Id

FIRST_INCREMENT = 1 / 128  # of a list's depth: with more, prices overshoot and use the lists up
SAMPLE_SLACK = 16  # first increments: a sample's prices need be no more exact
MIN_FACTOR, MAX_FACTOR = 0.2, 0.5  # by which the increment is reduced
AIM = 0.7  # of the excess that eps allows, so that the phase meant to be the last mostly is
MIN_INCREMENT = 2.0**-14  # of the excess allowed for a row; below it, only rounding is left
_TYPICAL_SAMPLE = 32


class _Totals(NamedTuple):
    """`excess` is the objective less the bound, and `margins` the part of it due to rounding."""

    objective: float
    excess: float
    margins: float


def _typical(costs: Floats) -> float:
    """The median of the positive costs, which no outlier moves."""
    positive = costs[costs > 0]
    return float(np.median(positive)) if len(positive) else 0.0


class DenseAuction:
    """A `Method` for a problem with points on both sides."""

    def __init__(
        self, context: Context, space: Space, eps: float, snapshot: Snapshot | None
    ) -> None:
        self._context, self._eps, self._pool = context, eps, context.pool
        self._allocator, self._is_swapped = (
            Allocator(context.pager),
            context.a.rows > context.b.rows,
        )
        self._given = (context.b, context.a) if self._is_swapped else (context.a, context.b)
        self._state = (
            load_state(snapshot, State, context.pager, REVISION) if snapshot else State(space)
        )
        self._truncation = Truncation.of(context.options, self._state.space)
        if snapshot and snapshot.revision < REVISION:
            self._allocator.collect(self._state)
            for side in filter(None, (self._state.rows, self._state.columns, self._state.sample)):
                side.rounded = None  # it is made again when it is needed

    @property
    def solved(self) -> bool:
        return self._state.stage is Stage.SOLVED

    def repair(self) -> bool:
        """Do a slice of all that lies between two phases of bids."""
        state = self._state
        {
            Stage.ORDER: self._order,
            Stage.BEGIN_LEVEL: self._begin_level,
            Stage.WARM_START: self._warm_start,
            Stage.FIRST_PRICING: self._first_pricing,
            Stage.MEASURE: self._measure,
        }[state.stage]()
        self._allocator.collect(state)
        return state.stage in (Stage.AUCTION, Stage.SOLVED)

    def find_paths(self) -> bool:
        """The rows bid until none is free."""
        is_done = self._forward.bid()
        self._allocator.collect(self._state)
        return is_done

    def augment(self) -> bool:
        """Unpaired columns bid their prices down, if the bound would lose much by them."""
        state, columns, market = self._state, self._state.columns, self._reverse(self._state.rows)
        if not state.is_reverse:
            partners, prices = columns.partners.read(), columns.prices.read()
            is_stranded = (partners < 0) & (prices > 0)
            if prices[is_stranded].sum() <= state.rows.points.rows * state.increment:
                state.stage = Stage.MEASURE
                return True
            columns.partners.write(
                0, np.where(partners < 0, np.where(is_stranded, FREE, OUT), partners)
            )
            market.clear_lists()
            state.is_reverse = True
        if market.bid():
            columns.targets = columns.costs = columns.rest = columns.depth = ABSENT
            self._price_all_rows()
            state.is_reverse, state.stage = False, Stage.MEASURE
        self._allocator.collect(state)
        return not state.is_reverse

    def conclude(self) -> bool:
        return True

    def solution(self) -> Solution:
        answer = answer_of(self._pool, self._state)
        return solution_of(self._pool.pager, self._state.space, answer, self._is_swapped)

    def snapshot(self) -> Id:
        assert self._context.store is not None
        return save_state(self._context.store, NAME, REVISION, self._state)

    def progress(self) -> Progress:
        state = self._state
        if state.stage is Stage.ORDER or state.level:
            return Progress("solving samples" if state.level else "ordering", 0.0)
        done = 0.0
        if state.stage is Stage.FIRST_PRICING and state.pending is not ABSENT:
            done = 0.4 * float(np.mean(state.rows.rest.read() > -np.inf))
        elif state.stage in (Stage.AUCTION, Stage.MEASURE, Stage.SOLVED):
            done = 0.9 - 0.5 * 0.6**state.phases
        return Progress("bidding" if done >= 0.4 else "pricing all pairs", 0.1 + done, state.gap)

    @property
    def _terms(self) -> Truncation:
        """A sample has too few pairs within a limit, so its costs are only cut off there."""
        if self._state.level:
            return Truncation(unmatched_cost=min(self._truncation))
        return self._truncation

    @property
    def _forward(self) -> Market:
        state, (limit, ceiling) = self._state, self._terms
        return Market(self._pool, self._allocator, state, state.rows, state.columns, ceiling, limit)

    def _reverse(self, rows: Side, ceiling: float = 0.0) -> Market:
        state, limit = self._state, self._terms.limit
        return Market(self._pool, self._allocator, state, state.columns, rows, ceiling, limit)

    def _price_all_rows(self) -> None:
        self._forward.clear_lists()
        self._forward.ask(np.arange(self._state.rows.points.rows, dtype=np.int32))

    def _order(self) -> None:
        state = self._state
        if not state.cursor.position:
            given = self._given[len(state.ordered)]
            state.ordered.append(levels.sort_by_hash(self._pool, self._allocator, given))
        given = self._given[len(state.ordered) - 1]
        if levels.embed_some(self._pool, state.space, given, state.ordered[-1], state.cursor):
            state.cursor.position = 0
            if len(state.ordered) == 2:
                self._begin()

    def _begin(self) -> None:
        """Take the scale of the costs from pairs in hash order. Equal sets are paired by it."""
        state, (a, b) = self._state, (side.points for side in self._state.ordered)
        for start, stop in Spans(a.rows, min(_TYPICAL_SAMPLE, copy_rows(state.space.metric.dim))):
            costs = row_costs(state.space.metric, a.read(start, stop), b.read(start, stop))
            if costs.any():
                state.typical_cost = min(_typical(costs), self._truncation.unmatched_cost)
                state.level, state.stage = levels.coarsest_level(a.rows), Stage.BEGIN_LEVEL
                return
        state.rows, state.columns = (levels.side_at(self._allocator, x, 0) for x in (a, b))
        state.rows.partners.write(0, np.arange(a.rows))
        state.duals, state.stage = self._allocator.zeros(a.rows, float), Stage.SOLVED

    def _begin_level(self) -> None:
        state = self._state
        state.rows, state.columns = (
            levels.side_at(self._allocator, side.points, state.level) for side in state.ordered
        )
        for side in state.ordered if not state.level else ():
            side.points = ABSENT  # the level has them now, and a snapshot would hold them twice
        state.increment, state.phases = self._guess_increment(), 0
        if state.sample is None:
            self._price_all_rows()
            state.stage = Stage.FIRST_PRICING
        else:
            self._forward.ask(np.arange(state.columns.points.rows, dtype=np.int32))
            state.stage = Stage.WARM_START

    def _guess_increment(self) -> float:
        return max(min(self._eps, 0.1) * self._state.typical_cost, self._state.space.metric.noise)

    def _warm_start(self) -> None:
        """Price each column at what the sample's rows would pay for it."""
        state = self._state
        assert state.sample is not None
        uses_all = self._given[0].rows == self._given[1].rows and min(self._truncation) == math.inf
        market = self._reverse(state.sample, math.inf if uses_all else 0.0)
        found = market.price(levels.SMOOTHING)
        with self._pool.window(alone=True) as window:
            prices = whole(window, state.columns.prices)
            for columns, shortlist in found:
                prices[columns] = -shortlist.rest
            if state.pending is not ABSENT:
                return
            prices -= prices.min()
        self._price_all_rows()
        state.sample, state.stage = None, Stage.FIRST_PRICING

    def _first_pricing(self) -> None:
        state = self._state
        if self._forward.renew():
            self._begin_phases(max(state.increment, self._resolved_increment()))

    def _resolved_increment(self) -> float:
        """An increment that is small beside the differences within a shortlist."""
        depth = float(np.median(self._state.rows.depth.read()))
        return FIRST_INCREMENT * (depth if depth < math.inf else self._state.typical_cost)

    def _begin_phases(self, increment: float) -> None:
        state = self._state
        state.increment, state.may_grow, state.bids, state.renewals = increment, True, 0, 0
        state.stage = Stage.AUCTION

    def _measure(self) -> None:
        """Find the duals and the gap, and decide what comes next."""
        state, market = self._state, self._forward
        if not market.renew():
            return
        floors, count = market.floors(), state.rows.points.rows
        totals = self._add_up(floors)
        allowed = self._eps / (1 + self._eps) * totals.objective
        state.phases += 1
        is_stuck = count * state.increment < MIN_INCREMENT * allowed
        is_swamped = totals.margins > allowed / 2 or count * state.increment > 16 * totals.objective
        is_fine_enough = (
            state.level and state.increment <= SAMPLE_SLACK * self._resolved_increment()
        )
        if totals.excess <= allowed or is_fine_enough:
            self._end_level()
        elif (is_stuck or is_swamped) and totals.objective < state.restarted_at / 2:
            self._restart(totals.objective)
        elif is_stuck:
            self._end_level()  # uncertified, which the job reports
        else:
            factor = AIM * allowed / totals.excess
            state.increment *= min(max(factor, MIN_FACTOR), MAX_FACTOR)
            self._release(floors)

    def _add_up(self, floors: Floats) -> _Totals:
        state, metric = self._state, self._state.space.metric
        partners, prices = state.rows.partners.read(), state.columns.prices.read()
        paid = np.where(partners >= 0, state.rows.paid.read(), self._terms.unmatched_cost)
        values = paid + np.where(partners >= 0, prices[np.maximum(partners, 0)], 0.0)
        state.rows.prices.write(0, -values)
        state.typical_cost = _typical(paid) or state.typical_cost
        duals = np.maximum(floors - floors * metric.rounding - metric.noise, 0.0)
        state.duals = self._allocator.zeros(len(duals), float)
        if not paid.any():  # duals of zero prove it
            state.columns.prices.write(0, np.zeros(len(prices)))
            return _Totals(0.0, 0.0, 0.0)
        state.duals.write(0, duals)
        margins = float(values.sum()) * metric.rounding
        excess = (values - duals).sum() + prices[state.columns.partners.read() < 0].sum()
        totals = _Totals(float(paid.sum()), float(excess) + margins, 2 * margins)
        state.gap = (
            None if state.level else gap_of(totals.objective, totals.objective - totals.excess)
        )
        return totals

    def _release(self, floors: Floats) -> None:
        """Free the rows that are out, or further from their best than the new increment."""
        state = self._state
        with self._pool.window(alone=True) as window:
            rows, columns = party(window, state.rows), party(window, state.columns)
            is_slack = (-rows.prices - floors > state.increment) & (rows.partners >= 0)
            columns.partners[rows.partners[is_slack]] = FREE
            rows.partners[is_slack | (rows.partners == OUT)] = FREE
        state.may_grow, state.stage = False, Stage.AUCTION

    def _restart(self, objective: float) -> None:
        """Start again from prices of zero, as these are on too large a scale for the costs."""
        state = self._state
        for side in (state.rows, state.columns):
            levels.clear_pairs(self._allocator, side)
        state.restarted_at = objective
        self._begin_phases(objective / state.rows.points.rows / 16)
        self._price_all_rows()

    def _end_level(self) -> None:
        state = self._state
        if not state.level:
            state.stage = Stage.SOLVED
            return
        values = levels.smooth_values(
            state.rows, state.columns.prices.read(), self._terms.unmatched_cost
        )
        state.rows.prices.write(0, -values)
        state.sample = Side(state.rows.points, state.rows.prices, rounded=state.rows.rounded)
        state.level, state.stage, state.restarted_at = state.level - 1, Stage.BEGIN_LEVEL, math.inf
