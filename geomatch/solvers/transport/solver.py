"""The whole loop of the transport solver, as the driver sees it.

    order both sides, make their weights whole masses, and coarsen them
    for each level, from the coarsest: carry the plan and the prices down, then repeat
        price: the c-transform gives the duals and the gap; leave the level if its goal is met
        tighten the prices by the c-transform back from the rows, and price again
        cut the plan into blocks, treat each on its own, and blend their prices

The treatment is first sweeps of small patches, then Sinkhorn's iteration for the prices alone, and
if the gap is still too large, the network simplex on ever larger blocks, up to the whole plan.
The levels follow Schmitzer, A sparse multiscale algorithm for dense optimal transport (2016).
"""

from collections.abc import Callable

from geomatch.options import Progress
from geomatch.runtime.snapshots import Snapshot, load_state, save_state
from geomatch.runtime.solver import Context
from geomatch.runtime.sweeps import Cursor
from geomatch.solvers.transport import (
    blocks,
    export,
    levels,
    masses,
    ordering,
    partition,
    postsolve,
    pricing,
    refinement,
    schedule,
    votes,
)
from geomatch.solvers.transport.state import (
    REVISION,
    A,
    B,
    Output,
    State,
    Step,
    Table,
    Verdict,
    Work,
)
from geomatch.solvers.transport.state import Stage as S  # noqa: N817 (for the tables)
from geomatch_storage import Id

NAME = "transport"

# A stage does one slice of its work at a call, on one side if it is of one, and returns whether it
# is done.
STAGES: dict[S, Callable[[Work, int], bool]] = {
    S.MEASURE: ordering.measure,
    S.CHOOSE_SEARCH: ordering.choose_search,
    S.EMBED: ordering.embed,
    S.ORDER: ordering.order,
    S.ORDER_TAILS: ordering.order_tails,
    S.ROUND_WEIGHTS: masses.round_weights,
    S.ORDER_MASSES: masses.order_masses,
    S.BALANCE: masses.balance,
    S.COMPARE_SIDES: masses.compare_sides,
    S.EQUATE_SIDES: masses.equate_sides,
    S.COUNT_DISTINCT: ordering.count_distinct,
    S.MERGE_COINCIDENT: ordering.merge_coincident,
    S.ORDER_DISTINCT: ordering.order_distinct,
    S.WEIGH_DISTINCT: ordering.weigh_distinct,
    S.COUNT_GROUPS: levels.count_groups,
    S.COARSEN: levels.coarsen,
    S.ORDER_GROUPS: levels.order_groups,
    S.WEIGH_GROUPS: ordering.weigh_merged,
    S.DITHER: levels.dither,
    S.START_PLAN: refinement.start_plan,
    S.SPLIT_PLAN: refinement.split_plan,
    S.ADD_SPARE: refinement.add_spare,
    S.PRICE_ROWS: pricing.price_rows,
    S.CLEAR_PRICES: pricing.clear_prices,
    S.SHARE_SLACK: pricing.share_slack,
    S.HINT_COLUMNS: pricing.hint_columns,
    S.INTERPOLATE_PRICES: pricing.interpolate_prices,
    S.PRICE_LINE: pricing.price_line,
    S.ADD_UP_COSTS: pricing.add_up_costs,
    S.BEGIN_LEVEL: schedule.begin_level,
    S.FIND_RANGE: pricing.find_range,
    S.WEIGH_DEBTS: pricing.weigh_debts,
    S.SETTLE_PRICES: pricing.settle_prices,
    S.FIND_DUALS: pricing.find_duals,
    S.JUDGE: schedule.judge,
    S.PLAN_UNPRICED: schedule.plan_unpriced,
    S.CHOOSE_CUTS: partition.choose_cuts,
    S.FIND_BLOCKS: partition.find_blocks,
    S.GROUP_ENTRIES: partition.group_entries,
    S.SOLVE_BLOCKS: blocks.solve_blocks,
    S.RESTORE_PRICES: schedule.restore_prices,
    S.COMPARE_VOTES: votes.compare_votes,
    S.FIT_SHIFTS: votes.fit_shifts,
    S.BLEND_PRICES: votes.blend_prices,
    S.PLACE_DISTINCT: postsolve.place_distinct,
    S.COPY_TO_COINCIDENT: postsolve.copy_to_coincident,
    S.COPY_ROW_PRICES: postsolve.copy_row_prices,
    S.PRICE_WEIGHTLESS: postsolve.price_weightless,
    S.LIST_ENTRIES: export.list_entries,
    S.SORT_ENTRIES: export.sort_entries,
    S.MERGE_ENTRIES: export.merge_entries,
    S.CONVERT: export.convert,
    S.PLACE_DUALS: export.place_duals,
    S.PLACE_WEIGHTS: export.place_weights,
    S.ADD_UP_DUALS: export.add_up_duals,
}


def _on(side: int, *stages: S) -> list[Step]:
    return [Step(stage, side) for stage in stages]


def _once(*stages: S) -> list[Step]:
    return _on(A, *stages)


def _on_each(*stages: S) -> list[Step]:
    return _on(A, *stages) + _on(B, *stages)


_PREPARE = [
    *_on_each(S.MEASURE),
    *_once(S.CHOOSE_SEARCH),
    *_on_each(S.EMBED),
    *_once(S.ORDER, S.ORDER_TAILS),
    *_on_each(S.ROUND_WEIGHTS, S.ORDER_MASSES),
    *_on_each(S.BALANCE),
    *_once(S.COMPARE_SIDES, S.EQUATE_SIDES),
    *_on_each(S.COUNT_DISTINCT, S.MERGE_COINCIDENT, S.ORDER_DISTINCT, S.WEIGH_DISTINCT),
]
_COARSEN = S.COUNT_GROUPS, S.COARSEN, S.ORDER_GROUPS, S.WEIGH_GROUPS
_START = _once(S.START_PLAN) + _on_each(S.SPLIT_PLAN) + _once(S.ADD_SPARE, S.CLEAR_PRICES)
_REFINE_B = [
    *_on(A, S.FIND_RANGE, S.PRICE_ROWS),
    *_on(B, S.SPLIT_PLAN, S.DITHER, S.ADD_SPARE, S.HINT_COLUMNS, S.INTERPOLATE_PRICES),
]
_TIGHTEN = _once(S.FIND_RANGE, S.PRICE_ROWS, S.HINT_COLUMNS, S.INTERPOLATE_PRICES)
_BEGIN_LEVEL = _once(S.ADD_UP_COSTS, S.BEGIN_LEVEL)
_PRICE = _on(B, S.FIND_RANGE, S.WEIGH_DEBTS, S.SETTLE_PRICES, S.FIND_DUALS, S.JUDGE)
_IMPROVE = _once(S.CHOOSE_CUTS, S.FIND_BLOCKS, S.GROUP_ENTRIES, S.SOLVE_BLOCKS)
_BLEND = _once(S.COMPARE_VOTES, S.FIT_SHIFTS, S.BLEND_PRICES)
_UNMERGE = S.PLACE_DISTINCT, S.COPY_TO_COINCIDENT, S.SPLIT_PLAN
_POSTSOLVE = {
    A: _on(A, *_UNMERGE, S.PRICE_WEIGHTLESS),
    B: _on(B, *_UNMERGE) + _on(A, S.FIND_RANGE, S.COPY_ROW_PRICES) + _on(B, S.PRICE_WEIGHTLESS),
}
_EXPORT = [
    *_once(S.LIST_ENTRIES, S.SORT_ENTRIES, S.MERGE_ENTRIES),
    *_on_each(S.CONVERT, S.PLACE_DUALS, S.PLACE_WEIGHTS, S.ADD_UP_DUALS),
]


def _restart_level_stages(state: State) -> None:
    """Before revision 5, one stage made all the levels, and dithering went by the finer one."""
    if state.steps[0].stage in (S.COARSEN, S.DITHER):
        state.cursor = Cursor()
    if Step(S.START_PLAN) in state.steps:
        early = state.steps[: state.steps.index(Step(S.START_PLAN))]
        state.steps = [step for step in early if step.stage is not S.COARSEN]
        for side in state.sides:
            del side.clouds[side.finest + 1 :]


def _restored(context: Context, snapshot: Id) -> State:
    """Revision 1 had only simplex rounds, and goes on with those until its level ends."""
    assert context.store is not None
    saved = context.store.get(snapshot, Snapshot)
    state = load_state(saved, State, context.pager, REVISION)
    if saved.revision < 5 and state.steps:
        _restart_level_stages(state)
    if saved.revision == 1:
        state.schedule.simplex_rounds = state.schedule.rounds
        if state.steps and state.steps[0].stage is S.CHOOSE_CUTS:  # it drew a smaller sample
            state.cursor, state.draft = Cursor(), Table()
    return state


class Transport:
    """Repair prices the plan, FindPath solves its blocks, and Augment blends or refines."""

    def __init__(self, context: Context, snapshot: Id | None) -> None:
        state = State() if snapshot is None else _restored(context, snapshot)
        self._state, self._work = state, Work(context, state)
        self._work.allocator.collect(state)

    @property
    def solved(self) -> bool:
        return self._state.schedule.verdict is Verdict.SOLVED

    def repair(self) -> bool:
        def steps() -> list[Step]:
            if self._state.plan.count:
                return _PRICE if schedule.is_worth_pricing(self._work) else _once(S.PLAN_UNPRICED)
            if not self._state.sides[A].clouds:
                return _PREPARE
            if sides := [k for k in (A, B) if not levels.is_coarsest(self._work, k)]:
                return _on(sides[0], *_COARSEN)
            return _START + _once(S.PRICE_LINE) * levels.is_line(self._work) + _BEGIN_LEVEL + _PRICE

        return self._go_on(steps) and self._state.plan.count > 0

    def find_paths(self) -> bool:
        now = self._state.schedule
        if now.verdict is not Verdict.IMPROVE:
            return True
        return self._go_on(lambda: _once(S.CLEAR_PRICES) * now.resets_prices + _IMPROVE)

    def augment(self) -> bool:
        def steps() -> list[Step]:
            if self._state.schedule.verdict is Verdict.IMPROVE:
                return _once(S.RESTORE_PRICES) if schedule.has_good_prices(self._work) else _BLEND
            if self._state.schedule.verdict is Verdict.TIGHTEN:
                return _once(S.SHARE_SLACK) * (not self._state.schedule.is_damped) + _TIGHTEN
            sides = schedule.sides_to_refine(self._work)
            return (
                _REFINE_B * (B in sides)
                + _on(A, S.SPLIT_PLAN, S.DITHER) * (A in sides)
                + _BEGIN_LEVEL
            )

        return self._go_on(steps)

    def conclude(self) -> bool:
        def steps() -> list[Step]:
            merged = [k for k in (A, B) if len(self._state.sides[k].clouds) > 1]
            return [step for side in merged for step in _POSTSOLVE[side]] + _EXPORT

        return self._go_on(steps)

    def _go_on(self, steps: Callable[[], list[Step]]) -> bool:
        """Do a slice of the stage in hand. If there is none, begin with these steps."""
        state, work = self._state, self._work
        state.steps = state.steps or list(steps())
        stage, side = state.steps[0]
        if STAGES[stage](work, side):
            del state.steps[0]
            state.cursor, state.tally, state.draft, work.transform = Cursor(), 0, Table(), None
            state.search_arrays = []
        work.allocator.collect(state)
        return not state.steps

    def snapshot(self) -> Id:
        store = self._work.context.store
        assert store is not None
        return save_state(store, NAME, REVISION, self._state)

    def progress(self) -> Progress:
        state, now = self._state, self._state.schedule
        if self.solved:
            return Progress("finishing", 0.95, now.gap)
        if now.gap is None:
            return Progress("ordering", 0.02)
        # A level takes about as long as all those before it, and each round closes half its gap.
        before = 0.5 ** (1 + max(side.levels_left for side in state.sides))
        fraction = 0.05 + 0.9 * before * (2 - 0.5**now.rounds)
        return Progress(f"moving {self._work.clouds[A].size:,} points", fraction, now.gap)

    @property
    def output(self) -> Output:
        return self._state.output
