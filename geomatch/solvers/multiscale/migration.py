"""Bring a stored state back, whichever release wrote it.

A state of revision 1 or 2 kept its arrays by name. It goes on from its pairs and prices, at the
next pricing. One that had no pairs yet has only ordered its points, and starts again from them.
One of revision 3 or 4 had no dummy bidders. If it was in a phase, it goes on from the pairs and
prices that this began with. Revisions 5 and 6 recentred in another way, which is given up. Up to
revision 7 the Laplacian was assembled in other spans, so that stage begins again.
"""

from typing import Any

import numpy as np

from geomatch.runtime.snapshots import ABSENT, Snapshot, load_state
from geomatch.runtime.solver import Context
from geomatch.runtime.sweeps import Cursor
from geomatch.runtime.tasks import Spans, copy_rows
from geomatch.solvers.multiscale.state import GROUP, Columns, Side, Stage, State, Tail
from geomatch.solvers.multiscale.warm_start import write_owners
from geomatch_storage import Id, Record, record
from geomatch_storage.paging import PagedArray
from geomatch_storage.records import decode, decode_any

REVISION = 8
_WITH_DUMMIES = 5  # the first revision that had them
_WITH_LONG_PAIRS = 7
_WITH_SHARED_ASSEMBLY = 8
_COLUMNS = "partner", "distances", "u", "v"
_OLD_TREE_ROWS = 1 << 15  # in one task of the stage that lowered the prices and built the tree


@record("multiscale")
class OldSnapshot(Record):
    """A state of revision 1 or 2."""

    revision: int
    stages: tuple[str, ...]
    arrays: dict[str, Id]
    position: dict[str, Any]
    schedule: dict[str, Any]
    tally: tuple[float, ...]
    cells: tuple[tuple[int, ...], ...]
    sums: dict[str, str]


def restore(context: Context, eps: float, snapshot: Id | None) -> tuple[State, bool]:
    """The state in a snapshot, or a new one, and whether it goes on exactly where it stopped."""
    state, old, has_lost_phase, was_recentring = State(), None, False, False
    if snapshot is not None:
        assert context.store is not None
        (data,) = context.store.get_encoded([snapshot])
        if decode_any(data)[0] == OldSnapshot.record_kind:
            old = decode(data, OldSnapshot)
        else:
            saved = decode(data, Snapshot)
            has_lost_phase = saved.revision < _WITH_DUMMIES and _is_in_phase(saved.fields)
            saved = _before_phase(saved) if has_lost_phase else saved
            state = load_state(saved, State, context.pager, REVISION)
            was_recentring = saved.revision < _WITH_LONG_PAIRS and _stop_recentring(state)
            if saved.revision < _WITH_SHARED_ASSEMBLY and state.stage is Stage.ASSEMBLE_LAPLACIAN:
                state.cursor = Cursor()
    state.attach(context, eps)
    if old:
        _migrate(old, state)
    for side in (state.a, state.b) if has_lost_phase else ():
        if side.previous_partners is not ABSENT:
            side.partners, side.previous_partners = side.previous_partners, ABSENT
            _mend_pairs(state, side, -1)
    state.schedule.reverse &= state.schedule.is_full
    state.allocator.collect(state)
    return state, snapshot is not None and not (old or has_lost_phase or was_recentring)


def _stop_recentring(state: State) -> bool:
    """Go back to the prices that it began with. Returns whether it was under way."""
    if state.stage not in (Stage.FIND_LONG_PAIRS, Stage.RECENTRE):
        return False
    if state.stage is Stage.RECENTRE and not state.is_starting:
        state.b.prices, state.b.previous_prices = state.b.previous_prices, ABSENT
        state.base_price = 0.0
    state.stage, state.cursor, state.tail = Stage.NORMALISE, Cursor(), Tail()
    return True


def _is_in_phase(fields: dict[str, Any]) -> bool:
    """A forward phase that is taking over its pairs has changed prices, and can end as it is."""
    stage, is_reverse = fields["stage"], fields["schedule"]["reverse"]
    if fields["auction"] is None:
        return bool(is_reverse and stage in (Stage.CHOOSE_EDGES.value, Stage.BID_IN_BLOCKS.value))
    return bool(is_reverse or stage != Stage.AUGMENT.value)


def _before_phase(saved: Snapshot) -> Snapshot:
    dropped = "cursor", "edges", "auction", "coarse_grid", "tail"
    fields = {name: value for name, value in saved.fields.items() if name not in dropped}
    return Snapshot(saved.solver, saved.revision, fields | {"stage": Stage.NORMALISE.value})


def _migrate(old: OldSnapshot, state: State) -> None:
    def array(name: str) -> PagedArray:
        return state.allocator.adopt(state.pool.pager.open(old.arrays[name]))

    position, is_warm_starting = old.position, "coarse_prices" in old.arrays
    if "u" in old.arrays:
        output, is_done = state.output, "ordered_u" not in old.arrays
        output.cost, output.bound = int(old.sums["cost"], 16), int(old.sums["bound"], 16)
        if is_done:
            state.stage, output.final = Stage.DONE, Columns(*map(array, _COLUMNS))
        else:
            state.a.labels, state.b.labels = array("a_labels"), array("b_labels")
            state.stage, output.ordered = (
                Stage.REORDER,
                Columns(*(array(f"ordered_{x}") for x in _COLUMNS)),
            )
        return
    if not is_warm_starting and ("a_partners" not in old.arrays or "pair_rest" in old.stages):
        return
    state.max_coordinate, state.presolve.count = position["largest"], position["twins"]
    state.pricings, state.gap = position["phase"], position["gap"]
    state.choose_space()
    for name, side in ("a", state.a), ("b", state.b):
        side.labels = array(f"{name}_labels")
        side.levels = [array(f"{name}_points_{level}") for level in range(position["level"] + 1)]
        if not is_warm_starting:
            side.partners, side.prices = array(f"{name}_partners"), array(f"{name}_prices")
    schedule = state.schedule = state.schedule.next_level(state.goal, state.level)
    if is_warm_starting:
        state.stage, state.a.previous_prices = Stage.UNASSIGN, array("coarse_prices")
        state.coarse_points = array(f"a_points_{state.level + 1}")
        has_parents = "coarse_partners" in old.arrays
        parents = array("coarse_partners") if has_parents else _parents(state, array("a_partners"))
        state.a.previous_partners = parents
    elif position["solved"] and not state.presolve.count:
        state.stage = Stage.CONVERT
    else:
        state.stage, state.base_price = Stage.NORMALISE, position["base"]
        schedule.mean, schedule.radius = old.schedule["mean"], old.schedule["radius"]
        schedule.start(None)
        _mend_pairs(state, state.b if old.schedule["reverse"] else state.a, position["bidder"])
        if old.stages[:1] == ("fit",):  # some prices have been lowered already
            lowered = min(position["cursor"] * _OLD_TREE_ROWS, state.b.prices.rows)
            for span in Spans(lowered, copy_rows(1)):
                state.b.prices.write(span[0], state.b.prices.read(*span) + state.base_price)


def _parents(state: State, partners: PagedArray) -> PagedArray:
    """The pairs of the level above, from those of their children."""
    parents = state.allocator.zeros(partners.rows // GROUP, np.int32)
    for start, stop in Spans(parents.rows, copy_rows(1)):
        parents.write(start, partners.read(GROUP * start, GROUP * stop)[::GROUP] // GROUP)
    return parents


def _mend_pairs(state: State, bidders: Side, displaced: int) -> None:
    """Midway through a phase, only the bidders' partners were sure to be whole."""
    owners = (state.b if bidders is state.a else state.a).partners
    if displaced >= 0:
        bidders.partners.write(displaced, np.array([-1]))
    for start, stop in Spans(owners.rows, copy_rows(1)):
        owners.write(start, np.full(stop - start, -1))
    for span in Spans(bidders.partners.rows, copy_rows(1)):
        write_owners(state, bidders.partners.read(*span), span[0], owners)
    for start, stop in Spans(
        owners.rows if displaced >= 0 and bidders is state.a else 0, copy_rows(1)
    ):
        if len(free := start + np.flatnonzero(owners.read(start, stop) < 0)):
            bidders.partners.write(displaced, free[:1])
            owners.write(int(free[0]), np.array([displaced]))
            return
