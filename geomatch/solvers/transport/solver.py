"""The whole loop of the transport solver, as the driver sees it.

    order both sides, make their weights whole masses, and coarsen them
    for each level, from the coarsest: carry the plan and the prices down, then repeat
        price: the c-transform gives the duals and the gap; leave the level if its goal is met
        cut the plan into blocks, solve each by network simplex, and blend their prices
        if the gap falls too slowly, make the blocks larger, up to the whole plan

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
    partition,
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
from geomatch_storage import Id

NAME = "transport"

# A stage does one slice of its work at a call, on one side if it is of one, and returns whether it
# is done. Checkpoints hold these IDs, so they never change.
STAGES: dict[str, Callable[[Work, int], bool]] = {
    "measure": levels.measure,
    "choose search": levels.choose_search,
    "embed": levels.embed,
    "order": levels.order,
    "round weights": masses.round_weights,
    "order masses": masses.order_masses,
    "balance": masses.balance,
    "compare sides": masses.compare_sides,
    "equate sides": masses.equate_sides,
    "count distinct": levels.count_distinct,
    "merge coincident": levels.merge_coincident,
    "order distinct": levels.order_distinct,
    "weigh distinct": levels.weigh_distinct,
    "coarsen": levels.coarsen,
    "dither": levels.dither,
    "start plan": refinement.start_plan,
    "split plan": refinement.split_plan,
    "add spare": refinement.add_spare,
    "price rows": pricing.price_rows,
    "clear prices": pricing.clear_prices,
    "share slack": pricing.share_slack,
    "hint columns": pricing.hint_columns,
    "interpolate prices": pricing.interpolate_prices,
    "price line": pricing.price_line,
    "add up costs": pricing.add_up_costs,
    "begin level": schedule.begin_level,
    "find range": pricing.find_range,
    "weigh debts": pricing.weigh_debts,
    "settle prices": pricing.settle_prices,
    "find duals": pricing.find_duals,
    "judge": schedule.judge,
    "plan unpriced": schedule.plan_unpriced,
    "choose cuts": partition.choose_cuts,
    "find blocks": partition.find_blocks,
    "group entries": partition.group_entries,
    "solve blocks": blocks.solve_blocks,
    "restore prices": schedule.restore_prices,
    "compare votes": votes.compare_votes,
    "fit shifts": votes.fit_shifts,
    "blend prices": votes.blend_prices,
    "list entries": export.list_entries,
    "sort entries": export.sort_entries,
    "merge entries": export.merge_entries,
    "convert": export.convert,
    "place duals": export.place_duals,
    "place weights": export.place_weights,
    "add up duals": export.add_up_duals,
}


def _on(side: int, *stages: str) -> list[Step]:
    return [Step(stage, side) for stage in stages]


def _once(*stages: str) -> list[Step]:
    return _on(A, *stages)


def _on_each(*stages: str) -> list[Step]:
    return _on(A, *stages) + _on(B, *stages)


_PREPARE = [
    *_on_each("measure"),
    *_once("choose search"),
    *_on_each("embed"),
    *_once("order"),
    *_on_each("round weights", "order masses"),
    *_on_each("balance"),
    *_once("compare sides", "equate sides"),
    *_on_each("count distinct", "merge coincident", "order distinct", "weigh distinct", "coarsen"),
    *_once("start plan"),
    *_on_each("split plan"),
    *_once("add spare", "clear prices"),
]
_REFINE_B = [
    *_on(A, "find range", "price rows"),
    *_on(B, "split plan", "dither", "add spare", "hint columns", "interpolate prices"),
]
_TIGHTEN = _once("find range", "price rows", "hint columns", "interpolate prices")
_BEGIN_LEVEL = _once("add up costs", "begin level")
_PRICE = _on(B, "find range", "weigh debts", "settle prices", "find duals", "judge")
_IMPROVE = _once("choose cuts", "find blocks", "group entries", "solve blocks")
_BLEND = _once("compare votes", "fit shifts", "blend prices")
_EXPORT = [
    *_once("list entries", "sort entries", "merge entries"),
    *_on_each("convert", "place duals", "place weights", "add up duals"),
]


class Transport:
    """Repair prices the plan, FindPath solves its blocks, and Augment blends or refines."""

    def __init__(self, context: Context, snapshot: Id | None) -> None:
        state = State()
        if snapshot is not None:
            assert context.store is not None
            saved = context.store.get(snapshot, Snapshot)
            if saved.revision > REVISION:
                raise ValueError("this run was stored by a later geomatch: upgrade to go on")
            state = load_state(saved, State, context.pager)
        self._state, self._work = state, Work(context, state)
        self._work.allocator.collect(state)

    @property
    def solved(self) -> bool:
        return self._state.schedule.verdict is Verdict.SOLVED

    def repair(self) -> bool:
        def steps() -> list[Step]:
            if self._state.plan.count:
                return _PRICE if schedule.is_worth_pricing(self._work) else _once("plan unpriced")
            line = _once("price line") if levels.is_line(self._work) else []
            return _PREPARE + line + _BEGIN_LEVEL + _PRICE

        return self._go_on(steps)

    def find_paths(self) -> bool:
        now = self._state.schedule
        if now.verdict is not Verdict.IMPROVE:
            return True
        return self._go_on(lambda: _once("clear prices") * now.resets_prices + _IMPROVE)

    def augment(self) -> bool:
        def steps() -> list[Step]:
            if self._state.schedule.verdict is Verdict.IMPROVE:
                return _once("restore prices") if schedule.has_good_prices(self._work) else _BLEND
            if self._state.schedule.verdict is Verdict.TIGHTEN:
                return _once("share slack") * (not schedule.has_bid(self._work)) + _TIGHTEN
            sides = schedule.sides_to_refine(self._work)
            return (
                _REFINE_B * (B in sides)
                + _on(A, "split plan", "dither") * (A in sides)
                + _BEGIN_LEVEL
            )

        return self._go_on(steps)

    def conclude(self) -> bool:
        return self._go_on(lambda: _EXPORT)

    def _go_on(self, steps: Callable[[], list[Step]]) -> bool:
        """Do a slice of the stage in hand. If there is none, begin with these steps."""
        state, work = self._state, self._work
        state.steps = state.steps or list(steps())
        stage, side = state.steps[0]
        if STAGES[stage](work, side):
            del state.steps[0]
            state.cursor, state.tally, state.draft, work.transform = Cursor(), 0, Table(), None
        work.allocator.collect((state, work.transform))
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
