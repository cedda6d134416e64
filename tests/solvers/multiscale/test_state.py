"""What a checkpoint of the default method holds."""

import typing

import attrs
import numpy as np

from geomatch.runtime.snapshots import ABSENT, stored_fields
from geomatch.runtime.sweeps import Cursor
from geomatch.solvers.multiscale import migration
from geomatch.solvers.multiscale.solver import LOOP
from geomatch.solvers.multiscale.state import Side, Stage, State
from geomatch_storage.paging import Pager


def ids_in(annotation, path=""):
    if attrs.has(annotation):
        for field in stored_fields(annotation):
            yield path + field.id
            yield from ids_in(field.annotation, f"{path}{field.id}.")
    is_tuple = isinstance(annotation, type) and issubclass(annotation, tuple)
    for inner in (
        typing.get_type_hints(annotation).values() if is_tuple else typing.get_args(annotation)
    ):
        yield from ids_in(inner, path)


def stored_ids():
    return {*ids_in(State), *(f"stage {stage.value}" for stage in Stage)}


def test_every_stage_has_a_row():
    assert set(LOOP) == set(Stage) - {Stage.DONE}


def test_no_id_that_a_release_has_stored_is_gone(request):
    """After a rename, give the field its old ID with `stored_as`. Only ever add to the file."""
    released = set(request.path.with_name("stored_ids.txt").read_text().splitlines())
    assert len(released) > 100
    # A phase of an earlier revision is dropped when its run is brought back.
    dropped = {x for x in released if x.startswith("update")} | {"next_update", "unassigned"}
    dropped |= {"stage add direct edges", "stage transpose", "stage find distances"}
    dropped |= {"stage raise prices", "totals.unassigned", "totals.unassigned_slack"}
    # These steered only the shrinking of prices, which a run can do without.
    dropped |= {"schedule.last_gap", "schedule.is_stabilised", "schedule.setbacks"}
    dropped |= {"schedule.far_share", "totals.far_cost"}
    assert released - dropped <= stored_ids()


def test_a_recentring_of_revision_5_that_was_half_done_is_undone():
    half_done, before = Pager().wrap(np.array([3.0, 0.0])), Pager().wrap(np.array([1.0, 2.0]))
    targets = Side(prices=half_done, previous_prices=before)
    state = State(stage=Stage.RECENTRE, cursor=Cursor(1), b=targets, base_price=3.0)
    assert migration._stop_recentring(state)
    assert (state.stage, state.cursor, state.base_price) == (Stage.NORMALISE, Cursor(), 0.0)
    assert (targets.prices, targets.previous_prices) == (before, ABSENT)
