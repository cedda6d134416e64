"""A multiscale ε-scaling auction with column generation.

    order and coarsen both sets; solve the coarsest level exactly
    for each finer level: warm-start pairs and prices, then repeat
        price: the c-transform gives the duals, the gap and the candidate edges
        stop if the gap is met
        bid on those edges; take the c-transform back to the targets; reduce the increment

`LOOP` spells this out as stages, so that a run can stop between any two slices of work.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geomatch.errors import CertificationError
from geomatch.options import Progress
from geomatch.runtime.snapshots import ABSENT, save_state
from geomatch.runtime.solver import Context, Solution
from geomatch.solvers.multiscale import (
    alignment,
    coarse_grid,
    dummies,
    full_auction,
    landmarks,
    levels,
    line,
    line_search,
    long_edges,
    long_pairs,
    migration,
    output,
    phases,
    postsolve,
    presolve,
    pricing,
    reach,
    recentring,
    tail,
    warm_start,
)
from geomatch.solvers.multiscale.state import GROUP, State
from geomatch.solvers.multiscale.state import Stage as S  # noqa: N817 (for the table)
from geomatch_storage import Id

REPAIR, FIND_PATHS, AUGMENT, CONCLUDE = "repair", "find_paths", "augment", "conclude"
NEXT_SLACK = 0.75  # of that which the targets' c-transform leaves, what the rows' seldom exceeds
LEAST_SLACK = 0.5  # the same, which it is seldom far below
SPARE = 1 - 2.0**-10  # of the goal; the rest covers the rounding of the sums


def _is_met(goal: float, cost: float, excess: float) -> bool:
    """The stopping rule: whether a cost is good enough, if the bound is lower by `excess`."""
    return excess <= SPARE * goal * (cost - excess)


def _leave_level(state: State) -> S:
    state.b.previous_prices = state.tight_targets = ABSENT
    if state.level:
        return S.REFINE
    return S.WIDEN if state.presolve.count else S.CONVERT


def _begin_phase(state: State) -> S:
    return S.FIND_LONG_PAIRS if state.schedule.may_lack_edges else S.BID_IN_BLOCKS


def _leave_long_pairs(state: State) -> S:
    state.long_pairs = None
    return S.NORMALISE if state.schedule.is_backtracking else S.BID_IN_BLOCKS


def _after_finding_long_pairs(state: State) -> S:
    has_both = all(ends.count for ends in long_pairs.pairs_of(state))
    return S.COPY_LONG_PAIRS if has_both else _leave_long_pairs(state)


def _after_long_trees(state: State) -> S:
    return S.RECENTRE if state.schedule.is_backtracking else S.ADD_ROW_EDGES


def _go_back(state: State, slack: float) -> S:
    """After a phase that has moved the prices too far."""
    state.schedule.is_backtracking, state.schedule.expected_gap = True, math.inf
    if not recentring.applies(state):
        return S.NORMALISE
    state.schedule.excess_to_beat = slack
    return S.FIND_LONG_PAIRS


def _after_pricing(state: State) -> S:
    schedule, totals, count = state.schedule, state.totals, state.count(state.a)
    cost, slack = totals.cost / count, (totals.slack + state.unassigned_price) / count
    rounding = (totals.rounding + postsolve.rounding(state)) / count
    excess, is_drowned = slack + rounding, cost == 0 or rounding > schedule.goal * cost / 8
    state.pricings += 1
    state.gap = excess / (cost - excess) if cost > excess else None
    if state.gap is not None:
        schedule.lower_goal(state.gap, state.goal, state.level)
    if _is_met(schedule.goal, cost, excess) or cost == schedule.reset_at == 0:
        return _leave_level(state)
    schedule.judge_recentring(slack)
    if state.b.previous_prices is not ABSENT and schedule.has_overshot(cost, slack):
        return _go_back(state, slack)
    state.b.previous_prices = ABSENT
    if not schedule.expects_phase:  # the search was loose, and kept no edges
        schedule.expected_gap = math.inf
        return S.PRICE
    if (is_drowned or excess > 2 * cost) and cost < schedule.reset_at / 2:
        # These prices carry too few digits of the cost, or prove far less than zeros would.
        schedule.restart(cost)
        state.b.prices = state.allocator.zeros(state.b.prices.rows, np.float64)
        return S.NORMALISE
    if is_drowned and not state.level and slack < 2 * rounding:
        raise CertificationError(
            f"eps={state.context.options.eps:g} is too small to certify for these points in "
            f"float64: the range that can be certified starts at about {8 * rounding / cost:.0e}"
        )
    if state.level and is_drowned:
        return _leave_level(state)
    schedule.plan(cost, slack, state.unassigned_price > 0)
    if state.level and schedule.is_stalled:
        return _leave_level(state)  # only the finest level must reach its goal
    if not schedule.is_full:
        return S.CHOOSE_EDGES if state.edges is ABSENT else _begin_phase(state)
    return S.BUILD_REVERSE_TREE if schedule.reverse else S.BID_ON_ALL


def _after_lowering(state: State) -> S:
    """The targets' c-transform gives an estimate of the gap."""
    schedule, totals = state.schedule, state.totals
    if schedule.is_full:
        return S.NORMALISE
    cost = schedule.mean * state.count(state.a) if state.is_truncated else totals.cost
    slack = NEXT_SLACK * totals.slack
    is_met = _is_met(schedule.goal, cost, slack)
    schedule.expected_gap = slack / (cost - slack) if is_met and cost else math.inf
    if is_met and state.level:
        state.gap = min(schedule.expected_gap, schedule.goal)
        return _leave_level(state)
    if not state.level and _is_met(schedule.goal, cost, LEAST_SLACK * totals.slack):
        # A pricing that keeps no edges is so much quicker that it is worth an even chance.
        schedule.expected_gap = min(schedule.expected_gap, schedule.goal)
    return S.NORMALISE


def _after_bids(state: State) -> S:
    if not dummies.count_waiting(state) or tail.is_over(state):
        return S.CLOSE_AUCTION
    if coarse_grid.is_due(state):
        stage = S.SOLVE_LAPLACIAN if state.coarse_grid else S.ASSEMBLE_LAPLACIAN
    elif tail.check_for_stall(state):
        stage = S.CHOOSE_LANDMARKS if state.tail.landmarks is ABSENT else S.SEARCH
    else:
        stage = S.COUNT_OWNED if dummies.count_unassigned(state) else S.BID_IN_REGIONS
    state.dummies.have_bid = stage is S.COUNT_OWNED
    return stage


def _after_correction(state: State) -> S:
    return S.FIND_STEP if line_search.is_due(state) else S.TAKE_STEP


def _after_step(state: State) -> S:
    return S.RELEASE if line_search.is_due(state) and coarse_grid.grid_of(state).step else S.OUTBID


def _after_full_auction(state: State) -> S:
    return S.REBUILD_REVERSE_TREE if state.schedule.reverse else S.NORMALISE


def _begin_level(state: State, stage: S) -> S:
    state.schedule = state.schedule.next_level(state.goal, state.level)
    return stage


def _after_exact_solve(state: State) -> S:
    is_met = _is_met(state.goal, state.totals.cost, state.totals.slack)
    if state.level or (is_met and not state.presolve.count):
        return _leave_level(state)
    return _begin_level(state, S.NORMALISE)


def _after_small_solve(state: State) -> S:
    if state.a.partners is not ABSENT:
        return _after_exact_solve(state)
    if line.applies(state):
        return _begin_level(state, S.UNASSIGN)
    return S.SAMPLE_COINCIDENT if presolve.applies(state) else S.FIND_CORES


def _coarsen(state: State) -> S:
    if levels.is_coarsest(state):
        return S.SOLVE_COARSEST if state.count(state.a) else S.WIDEN
    levels.add_level(state)
    return S.COARSEN


def _after_coarsest_solve(state: State) -> S:
    """If `b` is far larger than `a`, there were too many costs, and phases do the work."""
    is_solved = state.a.partners is not ABSENT
    return _after_exact_solve(state) if is_solved else _begin_level(state, S.UNASSIGN)


def _after_unassigning(state: State) -> S:
    if state.coarse_points is not ABSENT:
        return S.PAIR_CHILDREN
    if line.applies(state):
        return S.ALIGN_LINE if state.is_truncated else S.PAIR_LINE
    return S.PAIR_REST


def _after_pairing(state: State) -> S:
    state.schedule.start(None if state.level else state.gap)
    if state.schedule.has_short_reach:
        state.coarse_points = state.a.previous_prices = ABSENT
    return S.NORMALISE if state.coarse_points is ABSENT else S.BUILD_COARSE_TREE


class Row(NamedTuple):
    """A stage: the driver's step that it belongs to, a slice of its work, and what follows it."""

    step: str
    work: Callable[[State], bool]
    then: S | Callable[[State], S]


# fmt: off
LOOP: dict[S, Row] = {
    # Order both sets. Small inputs and points on a line need no levels.
    S.MEASURE:              Row(REPAIR, levels.measure, S.EMBED),
    S.EMBED:                Row(REPAIR, levels.embed, S.ORDER),
    S.ORDER:                Row(REPAIR, levels.order, S.SOLVE_SMALL),
    S.SOLVE_SMALL:          Row(REPAIR, warm_start.solve_exactly, _after_small_solve),
    S.PAIR_LINE:            Row(REPAIR, line.pair, S.PRICE_LINE),
    S.ALIGN_LINE:           Row(REPAIR, alignment.align, S.PRICE_LINE),
    S.PRICE_LINE:           Row(REPAIR, line.price, S.NORMALISE),
    # Presolve.
    S.SAMPLE_COINCIDENT:    Row(REPAIR, presolve.sample,
                                lambda s: S.SORT if presolve.is_worthwhile(s) else S.FIND_CORES),
    S.SORT:                 Row(REPAIR, presolve.sort, S.SPLIT_COINCIDENT),
    S.SPLIT_COINCIDENT:     Row(REPAIR, presolve.split, S.APPEND_COINCIDENT),
    S.APPEND_COINCIDENT:    Row(REPAIR, presolve.append, S.ORDER_REST),
    S.ORDER_REST:           Row(REPAIR, levels.order, S.FIND_CORES),
    # Set heavy tails apart.
    S.FIND_CORES:           Row(REPAIR, levels.find_cores,
                                lambda s: S.SPLIT_TAILS if s.cores else S.COUNT_NEIGHBOURS),
    S.SPLIT_TAILS:          Row(REPAIR, levels.split_tails, S.ORDER_TAILS),
    S.ORDER_TAILS:          Row(REPAIR, levels.order, S.COUNT_NEIGHBOURS),
    # Coarsen, and solve the coarsest level.
    S.COUNT_NEIGHBOURS:     Row(REPAIR, reach.count_neighbours, _coarsen),
    S.COARSEN:              Row(REPAIR, levels.coarsen, _coarsen),
    S.SOLVE_COARSEST:       Row(REPAIR, warm_start.solve_exactly, _after_coarsest_solve),
    # Warm-start the next finer level.
    S.REFINE:               Row(REPAIR, warm_start.refine, lambda s: _begin_level(s, S.UNASSIGN)),
    S.UNASSIGN:             Row(REPAIR, warm_start.unassign, _after_unassigning),
    S.PAIR_CHILDREN:        Row(REPAIR, warm_start.pair_children, S.PAIR_REST),
    S.PAIR_REST:            Row(REPAIR, warm_start.pair_rest, _after_pairing),
    S.BUILD_COARSE_TREE:    Row(REPAIR, pricing.build_coarse_tree, S.INHERIT_PRICES),
    S.INHERIT_PRICES:       Row(REPAIR, pricing.inherit_prices, S.NORMALISE),
    # Price, and stop if the gap is met.
    S.NORMALISE:            Row(REPAIR, pricing.normalise, S.BUILD_TREE),
    S.BUILD_TREE:           Row(REPAIR, pricing.build_tree, S.PRICE),
    S.PRICE:                Row(REPAIR, pricing.price, _after_pricing),
    # Where a few pairs are long, give them more edges, or flatten the prices between them.
    S.FIND_LONG_PAIRS:      Row(REPAIR, long_pairs.choose, _after_finding_long_pairs),
    S.COPY_LONG_PAIRS:      Row(REPAIR, long_pairs.copy_ends, S.BUILD_LONG_TREE),
    S.BUILD_LONG_TREE:      Row(REPAIR, long_pairs.build_tree, S.BUILD_LONG_REVERSE),
    S.BUILD_LONG_REVERSE:   Row(REPAIR, long_pairs.build_reverse_tree, _after_long_trees),
    S.ADD_ROW_EDGES:        Row(REPAIR, long_edges.add_from_rows, S.ADD_TARGET_EDGES),
    S.ADD_TARGET_EDGES:     Row(REPAIR, long_edges.add_to_targets, _leave_long_pairs),
    S.RECENTRE:             Row(REPAIR, recentring.recentre, _leave_long_pairs),
    # Bid on the candidate edges. If phases stall, bid on all, forward and in reverse.
    S.CHOOSE_EDGES:         Row(FIND_PATHS, pricing.choose_edges, _begin_phase),
    S.BID_IN_BLOCKS:        Row(FIND_PATHS, phases.bid_in_blocks, S.PUBLISH),
    S.PUBLISH:              Row(FIND_PATHS, phases.publish, S.LIST_PRICES),
    S.LIST_PRICES:          Row(FIND_PATHS, dummies.list_prices, S.BID_IN_REGIONS),
    S.BID_IN_REGIONS:       Row(FIND_PATHS, phases.bid_in_regions, S.COMPLETE_GREEDILY),
    S.COMPLETE_GREEDILY:    Row(FIND_PATHS, tail.complete_greedily, S.COUNT_PRICES),
    S.COUNT_PRICES:         Row(FIND_PATHS, dummies.count_prices, _after_bids),
    S.BUILD_REVERSE_TREE:   Row(FIND_PATHS, pricing.build_reverse_tree, S.BID_ON_ALL),
    S.BID_ON_ALL:           Row(FIND_PATHS, full_auction.bid_on_all, _after_full_auction),
    # Dummies bid for the targets that are to have no partner.
    S.COUNT_OWNED:          Row(FIND_PATHS, dummies.count_owned, S.RAISE_FLOOR),
    S.RAISE_FLOOR:          Row(FIND_PATHS, dummies.raise_floor, S.OUTBID),
    S.OUTBID:               Row(FIND_PATHS, dummies.outbid, S.CALL_IN),
    S.CALL_IN:              Row(FIND_PATHS, dummies.call_in, S.BID_IN_REGIONS),
    # Between bids, change all prices at once: by a coarse-grid correction, or a Hungarian search.
    S.ASSEMBLE_LAPLACIAN:   Row(FIND_PATHS, coarse_grid.assemble, S.SOLVE_LAPLACIAN),
    S.SOLVE_LAPLACIAN:      Row(FIND_PATHS, coarse_grid.solve, S.CORRECT_PRICES),
    S.CORRECT_PRICES:       Row(FIND_PATHS, coarse_grid.correct, _after_correction),
    S.FIND_STEP:            Row(FIND_PATHS, line_search.find_step, S.TAKE_STEP),
    S.TAKE_STEP:            Row(FIND_PATHS, line_search.take_step, _after_step),
    S.RELEASE:              Row(FIND_PATHS, line_search.release, S.OUTBID),
    S.CHOOSE_LANDMARKS:     Row(FIND_PATHS, landmarks.choose, S.SEARCH),
    S.SEARCH:               Row(FIND_PATHS, tail.search, S.AUGMENT_PATHS),
    S.AUGMENT_PATHS:        Row(FIND_PATHS, tail.augment_paths, S.RAISE_PRICES),
    S.RAISE_PRICES:         Row(FIND_PATHS, tail.raise_prices, S.BID_IN_REGIONS),
    # Take over the pairs, and set the targets' prices from the rows' duals.
    S.CLOSE_AUCTION:        Row(AUGMENT, phases.close_auction, S.AUGMENT),
    S.AUGMENT:              Row(AUGMENT, phases.augment, S.REBUILD_REVERSE_TREE),
    S.REBUILD_REVERSE_TREE: Row(REPAIR, pricing.build_reverse_tree, S.LOWER_PRICES),
    S.LOWER_PRICES:         Row(REPAIR, pricing.lower_prices, _after_lowering),
    # Postsolve, and put the answer in the user's terms.
    S.WIDEN:                Row(CONCLUDE, postsolve.widen, S.PRICE_COINCIDENT),
    S.PRICE_COINCIDENT:     Row(CONCLUDE, postsolve.price, S.CONVERT),
    S.CONVERT:              Row(CONCLUDE, output.convert, S.REORDER),
    S.REORDER:              Row(CONCLUDE, output.reorder, S.DONE),
}
# fmt: on


class Multiscale:
    """The default method as the driver sees it. `restored` is False unless it goes on exactly."""

    def __init__(self, context: Context, eps: float, snapshot: Id | None) -> None:
        self.state, self.restored = migration.restore(context, eps, snapshot)

    def _advance(self, step: str) -> bool:
        """Do a slice of work, if the present stage belongs to this step."""
        state = self.state
        if (row := LOOP.get(state.stage)) and row.step == step:
            if row.work(state):
                state.cursor.position = 0
                state.stage = row.then if isinstance(row.then, S) else row.then(state)
            state.allocator.collect(state)
        return state.stage is S.DONE or LOOP[state.stage].step != step

    @property
    def solved(self) -> bool:
        return self.state.stage is S.DONE or LOOP[self.state.stage].step == CONCLUDE

    def repair(self) -> bool:
        return self._advance(REPAIR)

    def find_paths(self) -> bool:
        return self._advance(FIND_PATHS)

    def augment(self) -> bool:
        return self._advance(AUGMENT)

    def conclude(self) -> bool:
        return self._advance(CONCLUDE)

    def snapshot(self) -> Id:
        assert self.state.context.store is not None
        return save_state(self.state.context.store, "multiscale", migration.REVISION, self.state)

    def progress(self) -> Progress:
        state, schedule = self.state, self.state.schedule
        if self.solved:
            return Progress("finishing", 0.98, state.gap)
        if not state.pricings:
            return Progress("ordering", 0.02)
        # A level takes about three times as long as all those before it.
        before = float(GROUP ** -(state.level + 1))
        closed = math.log(min(schedule.best_gap, 1.0) or 1.0) / math.log(min(schedule.goal, 0.5))
        fraction = 0.05 + 0.9 * before * (1 + (GROUP - 1) * min(closed, 1.0))
        stage = f"matching {state.count(state.a):,} points"
        if state.auction and (unassigned := state.auction.count_unassigned()):
            stage += f", {unassigned:,} unassigned"
        return Progress(stage, fraction, state.gap)

    def solution(self) -> Solution:
        return output.solution_of(self.state)
