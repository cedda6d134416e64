"""The same bits, whatever the threads, the memory, the cluster or the interruptions."""

import os
import signal
import threading
from contextlib import nullcontext

import numpy as np
import pytest

import geomatch
from geomatch.geometry import heavy_tails
from geomatch.options import TRANSPORT, Options
from geomatch.runtime import budget, tasks
from geomatch.runtime.driver import Driver
from geomatch.runtime.solver import Context
from geomatch.runtime.steps import DONE, FIRST_STEP, advance
from geomatch.solvers.transport import blocks, column_generation, patches, sizes, solver
from geomatch.solvers.transport.costing import Geometry
from geomatch.solvers.transport.state import Stage
from geomatch_storage import open_store
from geomatch_storage.paging import Pager
from tests.solvers.transport.support import assert_same_bits, certified, use_small_blocks, weighted


def outcome(context, rebuilds):
    method, step, stages = solver.Transport(context, None), FIRST_STEP, set()
    while step != DONE:
        step = advance(method, step)
        stages |= {waiting.stage for waiting in method._state.steps}
        if rebuilds:
            method = solver.Transport(context, method.snapshot())
    output = method.output
    return [x.read().tobytes() for x in (*output.entries, *output.duals)], stages


@pytest.mark.parametrize(("dim", "limits"), [(2, "weights_b"), (2, "capacity"), (1, "weights_b")])
def test_a_run_goes_on_from_a_snapshot_after_every_slice(dim, limits, tmp_path, monkeypatch):
    use_small_blocks(monkeypatch)
    monkeypatch.setattr(tasks, "SLICE_SECONDS", 0)
    monkeypatch.setattr("geomatch.solvers.transport.state.copy_rows", lambda width: 512)
    monkeypatch.setattr("geomatch.solvers.transport.state.SPANS_AT_ONCE", 2)
    a, b, weights_a, weights_b = weighted(900, 700, dim)
    a[:50], weights_b[:50] = a[50:100], 0
    b[-60:], weights_b[-60:] = 50 * b[-60:], weights_b[-60:] / 1e4  # a tail
    monkeypatch.setattr(heavy_tails, "SAMPLES", 64)
    with open_store(tmp_path) as store, store.open_run("slices"):
        pager = Pager(store)
        columns = {"weights_a": pager.wrap(weights_a), limits: pager.wrap(1.6 * weights_b)}
        options = Options(method=TRANSPORT, eps=0.05)
        context = Context(
            options=options,
            a=pager.wrap(a),
            b=pager.wrap(b),
            columns=columns,
            pager=pager,
            store=store,
        )
        expected, stages = outcome(context, rebuilds=False)
        assert outcome(context, rebuilds=True)[0] == expected
    assert ({Stage.PRICE_LINE} if dim == 1 else {Stage.FIT_SHIFTS, Stage.SHARE_SLACK}) <= stages


@pytest.fixture(scope="module")
def problem():
    """Its finest level is several blocks, and the one before is a single block."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sizes, "PATCHED_SIZE", 10_000)
        yield weighted(20_000, 15_000)


@pytest.fixture(scope="module")
def plan(problem):
    return certified(*problem, workers=1)


def test_threads_and_progress(problem, plan):
    seen = []
    assert_same_bits(plan, geomatch.transport(*problem, workers=3, progress=seen.append))
    assert [now.fraction for now in seen] == sorted(now.fraction for now in seen)
    assert any(now.stage.startswith("moving") and now.gap for now in seen)


def test_blocks_that_finish_out_of_order(problem, plan, monkeypatch):
    solve, has_ended, waits = blocks._BlockTask._solve, threading.Event(), []

    def first_is_late(task, block, entries):
        if block == 0 and task.ends.rows > 2:
            waits.append(has_ended.wait(10))
            has_ended.clear()
        answer = solve(task, block, entries)
        if block == 2:
            has_ended.set()
        return answer

    monkeypatch.setattr(blocks._BlockTask, "_solve", first_is_late)
    monkeypatch.setattr(tasks, "SLICE_SECONDS", 10)
    assert_same_bits(plan, geomatch.transport(*problem, workers=2))
    assert waits
    assert all(waits)


def test_tiles_that_spill(problem, plan, monkeypatch):
    monkeypatch.setattr(budget.Cap, "share_out", lambda *_: budget.Allowance(2 << 20, 2))
    monkeypatch.setattr(blocks, "_room_for", lambda *_: nullcontext())
    capped = geomatch.transport(*problem, memory="200M")
    assert isinstance(capped.mass, np.memmap)
    assert_same_bits(plan, capped)
    geomatch.verify(*problem[:2], capped, memory="200M")


@pytest.mark.parametrize("dim", [2, 200])
def test_a_checkpoint_keeps_every_tile_that_has_spilled(dim, monkeypatch):
    pause = Driver.pause

    def spilling_pause(driver, progress, save):
        pager = driver.workspace.pager
        allowed = pager.budget
        pager.set_budget(0)
        pager.set_budget(allowed)
        save()
        pause(driver, progress, save)

    monkeypatch.setattr(Geometry, "search_rows", lambda *_: 1024)
    problem = weighted(2100, 60, dim)
    expected = geomatch.transport(*problem, eps=0.1)
    monkeypatch.setattr(Driver, "pause", spilling_pause)
    monkeypatch.setattr(tasks, "SLICE_SECONDS", -1)
    assert_same_bits(expected, geomatch.transport(*problem, eps=0.1, memory="300M", workers=1))


def test_a_cap_too_small_for_a_block_is_an_error_that_keeps_the_work(tmp_path, monkeypatch):
    problem = weighted(3000)
    with monkeypatch.context() as patch:
        patch.setattr(blocks, "block_bytes", lambda entries, dim: entries << 16)
        with pytest.raises(ValueError, match="raise the memory cap by"):
            geomatch.transport(*problem, memory="200M", store=tmp_path)
    assert_same_bits(geomatch.resume(tmp_path), geomatch.transport(*problem))


@pytest.fixture
def heeds_ctrl_c():
    """A job in the background starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(("module", "step"), [(column_generation, "optimise"), (patches, "cut")])
def test_ctrl_c_within_a_block_saves_the_work(
    module, step, problem, plan, tmp_path, monkeypatch, heeds_ctrl_c
):
    calls, original = [], getattr(module, step)

    def interrupting(*given):
        calls.append(step)
        if len(calls) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        return original(*given)

    with monkeypatch.context() as patch:
        patch.setattr(module, step, interrupting)
        with pytest.raises(KeyboardInterrupt, match="geomatch resume"):
            geomatch.transport(*problem, store=tmp_path, workers=1)
    assert len(calls) == 3
    for _ in range(2):
        assert_same_bits(plan, geomatch.resume(tmp_path))


def test_a_cluster_solves_the_blocks(problem, plan, monkeypatch):
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "scheduler_port": 0,
        "dashboard_address": "127.0.0.1:0",
    }
    whole, treat = [], blocks._treat

    def noting(*given):
        whole.append(given[-1].is_alone)
        return treat(*given)

    monkeypatch.setattr(blocks, "_treat", noting)
    with (
        distributed.LocalCluster(host="127.0.0.1", **settings) as cluster,
        cluster.get_client() as client,
    ):
        assert_same_bits(plan, geomatch.transport(*problem, executor=client))
    assert whole and all(whole)
