"""Whole runs with leaves below the compressed graphs. Blocks are small, so that there are many."""

import collections
import math

import numpy as np
import pytest

import geomatch
from geomatch.options import Options
from geomatch.runtime.samples import drive_plainly, sample_context
from geomatch.runtime.solver import Context, Solution
from geomatch.runtime.steps import DONE, FIRST_STEP, advance
from geomatch.runtime.tasks import WorkerPool
from geomatch.solvers.pathlets import method as trials
from geomatch.solvers.pathlets.reach import min_vcycle_scratch
from geomatch.solvers.pathlets.vcycle import method, state
from geomatch.solvers.pathlets.vcycle.method import VCycle
from geomatch_storage import open_store
from geomatch_storage.paging import Pager
from tests.solvers.pathlets import support
from tools.benchmarks.families import FAMILIES, make
from tools.benchmarks.pathlets import without_compressed_graphs


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(method, "BLOCK_ROWS", 1024)
    monkeypatch.setattr("geomatch.solvers.pathlets.vcycle.bound.BLOCK_ROWS", 2048)


def match(a, b, eps=0.05, **options):
    result = geomatch.match(a, b, eps, method="pathlets", **options)
    assert result.certified
    geomatch.verify(a, b, result)
    return result


def bound_of(context, lower_bound):
    none = context.pager.array(0, float)
    return Solution(
        partner=none, distances=none, u=none, v=none, total_cost=0, lower_bound=lower_bound
    )


def solved(a, b, eps, lower_bound):
    context = sample_context(a, b, Options(method="pathlets", eps=eps))
    return drive_plainly("", lambda _: VCycle(context, bound_of(context, lower_bound), None))


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_is_certified_at_the_least_eps(family):
    match(*make(family, 5003), 0.01)


@pytest.mark.parametrize(
    ("dim", "metric", "p"),
    [(1, "euclidean", 2), (2, "cityblock", 1), (3, "chebyshev", math.inf), (4, "minkowski", 3)],
)
def test_the_cost_is_within_eps_of_scipys_in_any_norm_and_dimension(dim, metric, p):
    a, b = support.clumped(900, dim, seed=dim)
    result = match(a, b, 0.02, metric=metric, p=p if metric == "minkowski" else None)
    assert result.total_cost <= 1.02 * support.optimum(a, b, p)


def hard_inputs():
    rng = np.random.default_rng(0)
    a, b = support.uniform(3000, seed=2)
    moved, far = rng.permutation(a), np.array([[1e16, 0.0]])
    moved[3, 0] += 1e-9
    spots = rng.random((5, 2))[rng.integers(5, size=(2, 3000))]
    yield "a copy", a, a[::-1]
    yield "one point moved", a, moved
    yield "all of a on one spot", np.zeros_like(a), b
    yield "each side on one spot", np.zeros_like(a), np.ones_like(a)
    yield "few spots", *spots
    yield "the same spots", spots[0], spots[0, ::-1]
    yield "constant column", a * [1, 0], b * [1, 0]
    yield "map coordinates", a * 0.05 + 5e6, b * 0.05 + 5e6
    yield "a far pair", np.r_[a, far], np.r_[b, far + 2]
    yield "a far point", np.r_[a, far], np.r_[b, b[:1]]
    yield "heavy tails", *rng.standard_cauchy((2, 3000, 2))
    for scale in (1e-150, 1e150):
        yield f"scaled by {scale}", a * scale, b * scale


@pytest.mark.parametrize(("a", "b"), [pytest.param(a, b, id=name) for name, a, b in hard_inputs()])
def test_hard_inputs_are_certified(a, b):
    match(a, b)


def test_leaves_that_match_every_point_leave_nothing_to_the_top(monkeypatch):
    monkeypatch.setattr(method, "BLOCK_ROWS", 2048)  # one block, so that no cut parts two twins
    a = support.uniform(520)[0]
    run = solved(a, a[::-1].copy(), 0.05, 0.0)
    assert [depth.count for depth in run.state.depths] == [520, 0]
    assert run.solution().total_cost == 0


def test_rows_in_another_order_give_the_same_cost():
    rng, (a, b) = np.random.default_rng(0), np.round(support.uniform(3000), 2)
    assert len({match(rng.permutation(a), rng.permutation(b)).total_cost for _ in range(3)}) == 1


def test_a_bound_that_cannot_be_met_ends_the_run_with_a_whole_matching():
    a, b = support.uniform(700)
    best = support.optimum(a, b)
    run = solved(a, b, 0.01, 0.9 * best)
    assert run.state.rounds.leaf_pairs == 1024
    assert sorted(run.solution().partner.read()) == list(range(700))
    assert run.solution().total_cost == pytest.approx(best, rel=1e-3)


def test_a_second_descent_finds_the_one_way_to_break_the_ties_of_a_lattice():
    lattice = np.indices((150, 150)).reshape(2, -1).T.astype(float)
    best = len(lattice) * math.sqrt(0.5)
    run = solved(lattice, lattice + 0.5, 0.01, best)
    assert run.state.first.cost > 1.04 * best
    assert run.state.rounds.leaf_pairs == 256
    assert run.solution().total_cost <= 1.01 * best


def test_a_run_larger_than_its_tiles_reads_all_five_kinds_back(monkeypatch):
    monkeypatch.setattr("geomatch.solvers.pathlets.parameters.MIN_TOP_PAIRS", 1500)
    monkeypatch.setattr("geomatch_storage.cache.Counter", lambda: loaded)
    (a, b), loaded = support.uniform(9000), collections.Counter()
    with open_store("memory://") as store:
        pager, options = Pager(store, 300_000), Options(method="pathlets", eps=0.05)
        a, b = pager.wrap(a), pager.wrap(b)
        context = Context(options=options, a=a, b=b, pager=pager, store=store, budget=64 << 20)
        drive_plainly("", lambda _: VCycle(context, bound_of(context, 1e9), None))
    assert loaded.keys() == set(support.KINDS)
    assert pager.tiles_loaded > 0


def test_the_compressed_graphs_find_better_long_paths_than_kd_order():
    a, b = make("clustered2", 3000, seed=1)
    with without_compressed_graphs():
        plain = solved(a, b, 1.0, 1e9).solution().total_cost  # the bound stops it before Repair
    ours, best = solved(a, b, 1.0, 1e9).solution().total_cost, geomatch.match(a, b).lower_bound
    assert ours - best < (plain - best) / 2


def test_a_run_resumed_after_every_slice_under_any_budget_gives_the_same_bits(monkeypatch):
    a, b = support.uniform(4001) + np.array([[[0, 0]], [[0.5, 0]]])
    options, bound = Options(method="pathlets", eps=0.01), 0.9 * 0.5 * len(a)
    monkeypatch.setattr("geomatch.solvers.pathlets.vcycle.ascent._MAX_LEAF_PAIRS", 512)
    straight = solved(a, b, options.eps, bound).solution()
    monkeypatch.setattr(state, "SLICE_SECONDS", 0)
    monkeypatch.setattr(trials, "SLICE_SECONDS", 0.03)
    saved, step, stages, slices = None, FIRST_STEP, set(), 0
    with open_store("memory://") as store, store.open_run("run") as run:
        while step != DONE:
            slices += 1
            pager = Pager(store, [None, 40_000, 1 << 20][slices % 3])
            context = Context(
                options=options,
                a=pager.wrap(a),
                b=pager.wrap(b),
                pager=pager,
                store=store,
                budget=pager.budget and 2 * min_vcycle_scratch(len(a), 2),
                pool=WorkerPool(pager, 1 + slices % 2),
            )
            resumed = VCycle(context, bound_of(context, bound), saved)
            while True:  # the top is made again on resuming, which takes some slices
                stages |= {stage.name for stage in resumed.state.stages[:1]}
                step = advance(resumed, step)
                assert 0 <= resumed.progress().fraction <= 1
                if (
                    not resumed.progress().stage.startswith("long")
                    or (slices := slices + 1) % 7 == 0
                ):
                    break
            run.commit(saved := resumed.snapshot(), {})
            context.pool.close()
        assert stages == set(method._STAGES) - {"hand_over", "find_bound"}
        for field in ("partner", "distances"):
            assert (
                getattr(resumed.solution(), field).read() == getattr(straight, field).read()
            ).all()
        assert resumed.solution().total_cost == straight.total_cost


def test_a_capped_run_gives_the_same_bits_and_keeps_all_five_kinds(tmp_path):
    a, b = support.uniform(4000)
    capped = match(a, b, store=tmp_path / "store", memory="96M", workers=2)
    assert (capped.col_ind == match(a, b, workers=1).col_ind).all()
    with open_store(tmp_path / "store", readonly=True) as store:
        assert set(support.KINDS) <= support.records_by_kind(store).keys()


def test_an_eps_that_leaves_cannot_reach_is_refused_at_once_with_one_that_they_can():
    points = np.zeros((1_000_000, 2))
    with pytest.raises(
        ValueError, match=r"out of reach.*an eps of at least 0\.01 with no resolution"
    ):
        geomatch.match(points, points, 0.005, method="pathlets")
