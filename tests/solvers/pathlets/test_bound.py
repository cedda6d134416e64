"""The lower bound that a V-cycle finds for itself."""

import numpy as np
import pytest

import geomatch
from geomatch.jobs import multiscale, pathlets
from geomatch.options import Options
from geomatch.runtime.samples import sample_context
from geomatch.runtime.snapshots import Snapshot, load_state, save_state
from geomatch.runtime.solver import Context
from geomatch.runtime.tasks import WorkerPool
from geomatch.solvers.multiscale.solver import LOOP
from geomatch.solvers.multiscale.state import Stage
from geomatch.solvers.pathlets.vcycle import bound, state
from geomatch.solvers.pathlets.vcycle.bound import Bound, Course
from geomatch_storage import Run, open_store
from geomatch_storage.paging import Pager
from tests.solvers.pathlets import support
from tests.support import assert_same_bits

OPTIONS = Options(method="pathlets", eps=0.05)
A, B = support.uniform(2500)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(bound, "BLOCK_ROWS", 1024)


@pytest.fixture(scope="module")
def optimum():
    return support.optimum(A, B)


def working(cost):
    return cost * 2.0**200  # for points in the unit square


def found(cost):
    """The solution, the sweeps that it took, and whether the finest level had a whole phase."""
    course, stages = Course(), set()
    run = Bound(sample_context(A, B, OPTIONS), course)
    while not run.go_on(working(cost)):
        stages.add((run.method.state.stage, run.method.state.level))
    return run.method.solution(), course.sweeps, (Stage.BID_IN_BLOCKS, 0) in stages


def test_it_does_no_more_than_the_cost_calls_for(optimum):
    costs, cost = np.hypot(*(A[:, None] - B).transpose(2, 0, 1)), optimum
    for expected in ([1, False], [2, False], [2, True]):
        solution, *work = found(cost)
        assert work == expected
        assert min(cost / 1.05, optimum / 1.025) <= solution.lower_bound <= optimum
        assert (solution.u.read()[:, None] + solution.v.read() <= costs).all()
        cost = 1.0501 * solution.lower_bound


def test_resumed_after_every_slice_under_any_budget_it_gives_the_same_bits(optimum, monkeypatch):
    straight, course, slices = found(1.03 * optimum)[0], Course(), 0
    monkeypatch.setattr("geomatch.runtime.tasks.SLICE_SECONDS", 0)
    with open_store("memory://") as store:
        while True:
            slices += 1
            pager = Pager(store, [None, 40_000, 1 << 20][slices % 3])
            a, b, pool = pager.wrap(A), pager.wrap(B), WorkerPool(pager, 1 + slices % 2)
            context = Context(options=OPTIONS, a=a, b=b, pager=pager, store=store, pool=pool)
            run = Bound(context, course)
            is_done = run.go_on(working(1.03 * optimum))
            pool.close()
            if is_done:
                break
            course.multiscale = run.method.snapshot()
            saved = store.get(save_state(store, "", 1, course), Snapshot)
            course = load_state(saved, Course, pager, 1)
        assert course.sweeps == 2
        assert (run.method.solution().u.read() == straight.u.read()).all()


def test_a_vcycle_hands_it_the_order_that_it_would_have_made(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(LOOP, Stage.ORDER, None)
        result = geomatch.match(A[1:], B[1:], 0.05, method="pathlets", workers=1)
    run = Bound(sample_context(A[1:], B[1:], OPTIONS), Course())
    while not run.go_on(working(result.total_cost)):
        pass
    assert (run.method.solution().v.read() == result.v).all()


def test_idle_threads_prepare_it_and_change_no_bit(monkeypatch):
    stages, prepare, slice_of = [], Bound.prepare, state.Work.next_tasks
    alone = geomatch.match(A, B, 0.05, method="pathlets", workers=1)

    def noting_prepare(run):
        stages.append("bound")
        return prepare(run)

    def noting_slice(work, *arguments, **flags):
        stages.append(work.state.stages[0].name)
        return slice_of(work, *arguments, **flags)

    monkeypatch.setattr(Bound, "prepare", noting_prepare)
    monkeypatch.setattr(state.Work, "next_tasks", noting_slice)
    assert_same_bits(geomatch.match(A, B, 0.05, method="pathlets", workers=2), alone)
    assert stages.index("bound") < stages.index("measure_cost")


def test_a_capped_run_frees_nothing_that_the_next_one_needs():
    first, second = (geomatch.match(A, B, 0.05, method="pathlets", memory="96M") for _ in range(2))
    assert_same_bits(first, second)


def stop(monkeypatch, folder, stage, workers=1):
    """Leave a run at its third checkpoint in a stage."""
    commit, seen = Run.commit, []

    def stopping_commit(run, state, summary, **flags):
        commit(run, state, summary, **flags)
        seen.append(summary["stage"].startswith(stage))
        if sum(seen) == 3:
            raise InterruptedError

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setenv("GEOMATCH_CHECKPOINT_SECONDS", "0")
        patch.setattr(Run, "commit", stopping_commit)
        geomatch.match(A, B, 0.05, method="pathlets", store=folder, workers=workers)


@pytest.mark.parametrize(("stage", "workers"), [("repairing", 2), ("lower bound", 1)])
def test_a_run_that_stopped_with_its_bound_begun_gives_the_same_bits(
    monkeypatch, tmp_path, stage, workers
):
    stop(monkeypatch, tmp_path, stage, workers)
    resumed = geomatch.resume(tmp_path, memory="96M")
    assert_same_bits(resumed, geomatch.match(A, B, 0.05, method="pathlets"))


@pytest.mark.parametrize("stage", ["matching 2,500", "repairing"])
def test_a_run_that_began_with_its_bound_keeps_it(monkeypatch, tmp_path, stage):
    def first(context, drive):
        return multiscale.solve_within(0.025, context, drive, 0.5)

    with monkeypatch.context() as patch:
        patch.setattr(pathlets, "_lower_bound", first)
        stop(monkeypatch, tmp_path, stage)
    monkeypatch.setattr(state, "Bound", None)
    result = geomatch.resume(tmp_path)
    assert result.certified
    assert result.lower_bound == geomatch.match(A, B, 0.025).lower_bound
