"""Threads, memory caps and checkpoints change how a run goes, and never its bits."""

import itertools
import tempfile

import numpy as np
import pytest

import geomatch
from geomatch.runtime import tasks
from geomatch.runtime.driver import Driver
from geomatch.runtime.snapshots import Snapshot
from geomatch.solvers import hungarian
from geomatch.solvers.multiscale import coarse_grid, line_search, schedule, solver, tail
from geomatch.solvers.multiscale.auction import graph, regions
from geomatch.solvers.multiscale.state import Stage
from geomatch_storage import open_store
from geomatch_storage.paging import PagedArray, Pager
from tests.solvers.multiscale.support import near_copy
from tests.support import assert_same_bits, student, thin_curve, uniform
from tools.benchmarks.families import make


def half_coincident(n):
    a, b = uniform(n)
    return a, np.vstack([a[: n // 2], b[n // 2 :]])


CASES = {
    "uniform": uniform(45_000),
    "clustered": make("clustered2", 12_000),
    "unequal": uniform(21_000, 14_000, dim=3),
    "line": uniform(150_000, 151_000, dim=1),
    "coincident": half_coincident(20_000),
    "heavy tails": student(14_000, 3),
    "thin curve": thin_curve(30_000),
    "near copy": near_copy(20_000, 100),
}


@pytest.fixture
def small_regions(monkeypatch):
    monkeypatch.setattr(graph, "MAX_BLOCK_BITS", 12)
    monkeypatch.setattr(regions, "MAX_BLOCK_BITS", 10)  # so that there are many parts
    monkeypatch.setattr(regions, "REGION_BITS", 13)


@pytest.fixture
def evictions(monkeypatch):
    """Shrinks the tiles' share of any cap until tests of a modest size spill. Lists the pagers."""
    pagers, create = [], Pager.__init__

    def small(self, store=None, size=None):
        create(self, store, size and 1 << 20)
        pagers.extend([self] if size else [])

    monkeypatch.setattr(Pager, "__init__", small)
    return pagers


@pytest.mark.parametrize("case", CASES)
def test_any_number_of_workers(case, small_regions):
    alone = geomatch.match(*CASES[case], workers=1)
    for workers in (2, 5):
        assert_same_bits(alone, geomatch.match(*CASES[case], workers=workers))


@pytest.mark.parametrize("case", CASES)
def test_spilling(case, small_regions, evictions, tmp_path, monkeypatch):
    expected = geomatch.match(*CASES[case])
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    result = geomatch.match(*CASES[case], memory="200M", workers=2)
    assert evictions[-1].tiles_loaded > 20
    assert isinstance(result.u, np.memmap)
    assert_same_bits(result, expected)
    geomatch.verify(*CASES[case], result, memory="200M")
    assert not list(tmp_path.iterdir())


def test_a_cap_far_below_the_edges_does_not_load_a_tile_for_each_bid(monkeypatch):
    pagers, clear = [], Pager.clear
    monkeypatch.setattr(Pager, "clear", lambda self: pagers.append(self) or clear(self))
    assert geomatch.match(*uniform(200_000), 0.1, memory="68M", workers=1).certified
    assert pagers[-1].budget < 200_000 * 100
    assert 0 < pagers[-1].tiles_loaded < 20_000


def test_verify_finds_faults_in_every_pass_under_a_cap(evictions):
    a, b = make("shifted2", 230_000)
    result = geomatch.match(a, b, 0.1)
    geomatch.verify(a, b, result, memory="100M")
    result.v[-1] += 0.3
    result.v[0] -= 0.3
    with pytest.raises(geomatch.VerificationError, match=r"v\[229999\] exceeds"):
        geomatch.verify(a, b, result, memory="100M")
    result.col_ind[result.col_ind.argmin()] = 229_999
    with pytest.raises(geomatch.VerificationError, match="repeated index 229999"):
        geomatch.verify(a, b, result, memory="100M")


def test_coincident_points_are_not_read_whole_under_a_cap(evictions, monkeypatch):
    a = uniform(150_000)[0]
    sizes, read = [], PagedArray.read
    monkeypatch.setattr(
        PagedArray, "read", lambda *given: sizes.append((rows := read(*given)).nbytes) or rows
    )
    assert geomatch.match(a, np.vstack([a[1:], [[2, 2]]]), memory="100M").certified
    assert max(sizes) < a.nbytes


class StopError(Exception):
    pass


@pytest.mark.parametrize("patience", [schedule.PATIENCE, 0], ids=["sparse", "full"])
@pytest.mark.parametrize(
    "points",
    [uniform(2500), uniform(700, 1100), half_coincident(1500)],
    ids=["equal", "unequal", "coincident"],
)
def test_a_run_stopped_after_every_slice(points, patience, monkeypatch):
    monkeypatch.setattr(schedule, "PATIENCE", patience)
    stop_after_every_slice(points, monkeypatch)


@pytest.mark.parametrize("surplus", [0, 2])
def test_the_stages_of_large_levels_stopped_after_every_slice(surplus, stages_run, monkeypatch):
    monkeypatch.setattr(regions, "REGION_BITS", 11)
    monkeypatch.setattr(regions, "MIN_BIDS", 0)
    monkeypatch.setattr(coarse_grid, "MIN_ROWS", 1024)
    monkeypatch.setattr(line_search, "MIN_GAIN", 0)
    monkeypatch.setattr(line_search, "MAX_SLACK", 2)
    stop_after_every_slice(uniform(5200, 5200 + surplus), monkeypatch)
    assert Stage.RELEASE in stages_run


def test_heavy_tails_stopped_after_every_slice(stages_run, monkeypatch):
    stop_after_every_slice(student(4200, 2), monkeypatch)
    assert Stage.ORDER_TAILS in stages_run


def test_backtracking_stopped_after_every_slice(stages_run, monkeypatch):
    monkeypatch.setattr(schedule.Schedule, "has_overshot", lambda self, *_: self.stalled == 1)
    stop_after_every_slice(uniform(2500, 2503), monkeypatch)
    assert (Stage.PRICE, Stage.NORMALISE) in itertools.pairwise(stages_run)


def test_searches_stopped_after_every_slice(stages_run, monkeypatch):
    monkeypatch.setattr(regions, "REGION_BITS", 11)
    monkeypatch.setattr(tail, "STALL", 0)  # so every check starts a search
    stop_after_every_slice(make("clustered2", 4200), monkeypatch)
    assert (Stage.SEARCH, Stage.SEARCH) in itertools.pairwise(stages_run)


@pytest.mark.parametrize("limit", [None, 0.5])
def test_long_pairs_stopped_after_every_slice(limit, stages_run, monkeypatch):
    monkeypatch.setattr(schedule.Schedule, "has_overshot", lambda self, *_: self.stalled == 1)
    monkeypatch.setattr(schedule.Schedule, "has_short_edges", True)
    monkeypatch.setattr(schedule, "USUAL_EXCESS", 0.01)  # so that tight edges are stored too
    monkeypatch.setattr(hungarian, "MAX_EASY_COSTS", 100**2)
    a, b = near_copy(2500, 50)
    stop_after_every_slice((a[:-3], b), monkeypatch, max_distance=limit)
    assert (Stage.RECENTRE, Stage.RECENTRE) in itertools.pairwise(stages_run)
    assert Stage.ADD_TARGET_EDGES in stages_run


def test_a_line_under_a_limit_stopped_after_every_slice(stages_run, monkeypatch):
    stop_after_every_slice(uniform(2000, 2100, dim=1), monkeypatch, max_distance=0.002)
    assert Stage.ALIGN_LINE in stages_run


def test_dummies_stopped_after_every_slice(stages_run, monkeypatch):
    monkeypatch.setattr(tail, "MAX_DUMMY_BIDS", 2)
    stop_after_every_slice(uniform(2500, 2550), monkeypatch, max_distance=0.04, unmatched_cost=0.15)
    assert {Stage.CALL_IN, Stage.SEARCH} <= set(stages_run)


@pytest.mark.parametrize(
    ("at", "stage", "reverse"),
    [
        (Stage.BID_IN_REGIONS, "find distances", False),
        (Stage.BID_IN_REGIONS, "bid in regions", True),
        (Stage.BID_IN_BLOCKS, "choose edges", True),
        (Stage.AUGMENT, "close auction", False),
        (Stage.BUILD_TREE, "find long pairs", False),
        (Stage.BUILD_TREE, "recentre", False),
    ],
)
def test_a_phase_of_an_earlier_revision_goes_on_from_its_pairs_and_prices(
    at, stage, reverse, stages_run, monkeypatch
):
    points, pause, save_state = uniform(2100, 2200), Driver.pause, solver.save_state

    def as_revision_4(store, name, revision, state):
        fields = store.get(save_state(store, name, revision, state), Snapshot).fields
        if state.stage is at and not state.level:
            stages_run.append(None)
            fields = fields | {
                "stage": stage,
                "schedule": fields["schedule"] | {"reverse": reverse},
            }
        if auction := fields["auction"]:
            fields["auction"] = auction | {"graph": auction["graph"][:4]}
        return store.put(Snapshot(name, 4, {k: v for k, v in fields.items() if k != "dummies"}))

    def stop_there(self, progress, save):
        pause(self, progress, save)
        if None in stages_run:
            raise StopError

    with open_store("memory://") as store:
        with monkeypatch.context() as patch, pytest.raises(StopError):
            patch.setenv("GEOMATCH_CHECKPOINT_SECONDS", "0")
            patch.setattr(solver, "save_state", as_revision_4)
            patch.setattr(Driver, "pause", stop_there)
            geomatch.match(*points, store=store)
        stages_run.clear()
        geomatch.verify(*points, geomatch.resume(store))
    assert stages_run[0] is Stage.NORMALISE
    assert Stage.REFINE not in stages_run


def test_a_laplacian_that_revision_7_had_half_assembled_is_begun_again(monkeypatch):
    points, save_state, positions = uniform(40_000), solver.save_state, []

    def as_revision_7(store, name, revision, state):
        if positions:
            raise StopError
        if state.stage is Stage.ASSEMBLE_LAPLACIAN and state.cursor.position:
            positions.append(state.cursor.position)
            state.coarse_grid.entries.write(0, 2 * state.coarse_grid.entries.read())
        return save_state(store, name, 7, state)

    expected = geomatch.match(*points)
    with open_store("memory://") as store:
        with monkeypatch.context() as patch, pytest.raises(StopError):
            patch.setenv("GEOMATCH_CHECKPOINT_SECONDS", "0")
            patch.setattr(tasks, "SLICE_SECONDS", -1)
            patch.setattr(solver, "save_state", as_revision_7)
            geomatch.match(*points, store=store, workers=1)
        assert_same_bits(geomatch.resume(store), expected)


def test_a_line_stopped_after_every_slice(stages_run, monkeypatch):
    stop_after_every_slice(uniform(2000, 70_000, dim=1), monkeypatch)
    assert Stage.PRICE_LINE in stages_run


def stop_after_every_slice(points, monkeypatch, **options):
    expected, pause, stops = geomatch.match(*points, **options), Driver.pause, 0

    def stop(self, progress, save):
        pause(self, progress, save)
        raise StopError

    monkeypatch.setattr(Driver, "pause", stop)
    monkeypatch.setattr(tasks, "SLICE_SECONDS", -1)
    monkeypatch.setenv("GEOMATCH_CHECKPOINT_SECONDS", "0")
    with open_store("memory://") as store:
        with pytest.raises(StopError):
            geomatch.match(*points, **options, store=store)
        while True:
            try:
                result = geomatch.resume(store, workers=1 + stops % 2)
                break
            except StopError:
                stops += 1
    assert stops > 30
    geomatch.verify(*points, result)
    assert_same_bits(result, expected)
