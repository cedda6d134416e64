"""What earlier revisions stored must go on. Never write their file again to mend this."""

import zipfile

import pytest

import geomatch
from geomatch.solvers.transport import levels, solver
from geomatch.solvers.transport.state import Stage
from geomatch_storage import StoreError, open_store
from tests.solvers.transport.make_stopped_runs import PROBLEM, archive_of
from tests.solvers.transport.support import against_pot, weighted


def test_every_stage_has_a_row():
    assert set(solver.STAGES) == set(Stage)


@pytest.mark.parametrize(
    ("revision", "some"),
    [
        (1, {"choose_cuts.finest.midway", "solve_blocks.finest.midway"}),
        (2, {"solve_blocks.finest.midway.bids", "solve_blocks.finest.midway.patches_and_bids"}),
        (3, {"solve_blocks.finest.midway.opening", "sort_entries.early.start.simplex"}),
        (4, {"interpolate_prices.finest.start.patches_and_bids"}),
        (5, {"solve_blocks.finest.midway.patches_and_bids", "blend_prices.finest.start.opening"}),
        (6, {"solve_blocks.finest.midway.doubling"}),
    ],
)
def test_earlier_runs_go_on_from_their_plans(revision, some, tmp_path, monkeypatch):
    optimum = against_pot(*PROBLEM, eps=1e-8).total_cost
    with zipfile.ZipFile(archive_of(revision)) as archive:
        archive.extractall(tmp_path)
    with open_store(tmp_path) as store:
        names = store.run_names()
        assert some < set(names)
        for name in names:
            with monkeypatch.context() as patch:
                if ".finest." in name:
                    patch.delitem(solver.STAGES, Stage.START_PLAN)
                plan = geomatch.resume(store, name)
            geomatch.verify(*PROBLEM[:2], plan)
            assert optimum * (1 - 1e-8) <= plan.total_cost <= 1.01 * optimum, name


def test_a_run_stopped_while_dithering_counted_the_finer_level(tmp_path, monkeypatch):
    def half_way(work, side):
        own, cursor = work.state.sides[side], work.state.cursor
        if cursor.position:
            raise InterruptedError
        cursor.position = own.clouds[-2].size // 2 * (own.levels_left >= levels.MIN_DITHERED)
        return not cursor.position

    a, b, *weights = weighted(20_000)
    monkeypatch.setenv("GEOMATCH_CHECKPOINT_SECONDS", "0")
    with monkeypatch.context() as patch:
        patch.setattr(solver, "REVISION", 4)
        patch.setitem(solver.STAGES, Stage.DITHER, half_way)
        with pytest.raises(InterruptedError):
            geomatch.transport(a, b, *weights, eps=0.1, store=tmp_path)
    monkeypatch.delenv("GEOMATCH_CHECKPOINT_SECONDS")
    plan = geomatch.resume(tmp_path)
    geomatch.verify(a, b, plan)
    assert plan.gap <= 0.1


def test_a_later_revision_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("GEOMATCH_CHECKPOINT_SECONDS", "0")
    with monkeypatch.context() as patch:
        patch.setattr(solver, "REVISION", solver.REVISION + 1)
        patch.delitem(solver.STAGES, Stage.JUDGE)
        with pytest.raises(KeyError):
            geomatch.transport(*weighted(50), store=tmp_path)
    with pytest.raises(StoreError, match="later release"):
        geomatch.resume(tmp_path)
