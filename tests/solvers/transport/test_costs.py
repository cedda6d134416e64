"""Plans against POT, SciPy and a sort."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import geomatch
from geomatch.geometry import heavy_tails
from geomatch.solvers.transport import (
    column_generation,
    partition,
    refinement,
    schedule,
    sinkhorn,
    sizes,
    solver,
)
from geomatch.solvers.transport.state import Stage, Treatment, Verdict
from tests.solvers.transport.support import against_pot, certified, use_small_blocks, weighted
from tests.support import METRICS, name_of


@pytest.mark.parametrize("options", [*METRICS, {"metric": "cosine"}], ids=name_of)
def test_every_metric(options, monkeypatch):
    use_small_blocks(monkeypatch)
    a, b, *weights = weighted(1100, 700, dim=3 if options["metric"] == "cosine" else 2)
    against_pot(180 * a - 90, 180 * b - 90, *weights, **options)


@pytest.fixture
def rounds(monkeypatch):
    """The treatment and the number of blocks of each round on the finest level."""
    seen, plan_round = [], schedule._plan_round

    def noting(work, gap):
        plan_round(work, gap)
        now = work.state.schedule
        del seen[: len(seen) * (now.rounds == 1)]
        seen.append((now.treatment, -(-work.state.plan.count // now.block_size)))

    monkeypatch.setattr(schedule, "_plan_round", noting)
    return seen


@pytest.mark.parametrize("dim", [2, 3])
def test_patches_and_sinkhorn_certify_random_weights(dim, rounds, monkeypatch):
    monkeypatch.setattr(sizes, "PATCHED_SIZE", 16_384)
    certified(*weighted(20_000, dim=dim))
    assert ({2: Treatment.SINKHORN, 3: Treatment.PATCHES_AND_SINKHORN}[dim], 3) in rounds
    assert Treatment.SIMPLEX not in dict(rounds)


def test_prices_carried_down_are_refined_if_the_patches_find_worse(rounds, monkeypatch):
    monkeypatch.setattr(sizes, "PATCHED_SIZE", 16_384)
    a, b, *weights = weighted(20_000)
    a[:, 1], b[:, 1] = (np.sin(9 * x[:, 0]) + x[:, 1] / 300 for x in (a, b))
    damped, refine = [], sinkhorn.refined_prices

    def noting(*given):
        damped.append(given[-2])
        return refine(*given)

    monkeypatch.setattr(sinkhorn, "refined_prices", noting)
    certified(a, b, *weights, eps=0.003)
    assert damped and all(damped)
    assert Treatment.SIMPLEX not in dict(rounds)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "haversine"])
def test_no_coarse_point_lies_between_clusters(metric, monkeypatch):
    sizes_seen = []

    def noting(work, side):
        for own in work.state.sides:
            given, *coarse = (x.points.read(0, x.size) for x in own.clouds)
            for points, cloud in zip(coarse, own.clouds[1:], strict=True):
                assert cdist(points, given).min(axis=1).max() < np.ptp(given, axis=0).max() / 100
                assert cloud.masses.read().sum() == work.state.total
                sizes_seen.append(cloud.size)
        return refinement.start_plan(work, side)

    monkeypatch.setitem(solver.STAGES, Stage.START_PLAN, noting)
    a, b, *weights = weighted(2001, 1803)
    a, b = (x / 10 + np.arange(len(x))[:, None] % 3 * [30, 20] for x in (a, b))
    against_pot(a, b, *weights, metric=metric)
    assert len(sizes_seen) == 4
    assert sizes_seen[0] < 0.3 * len(a)


@pytest.mark.parametrize(("shift", "dithered"), [(0, [3, 2]), (5, [])])
def test_coarse_levels_are_dithered_only_if_edges_are_short(shift, dithered, monkeypatch):
    found = []

    def noting(work, side):
        own = work.state.sides[side]
        if own.levels_left:
            fine, coarse = (cloud.points.read(0, cloud.size) for cloud in own.clouds[-2:])
            if np.isin(coarse[:, 0], fine[:, 0]).all():
                found.append(own.levels_left)
        return schedule.begin_level(work, side)

    monkeypatch.setitem(solver.STAGES, Stage.BEGIN_LEVEL, noting)
    a, b, *weights = weighted(20_000)
    certified(a, b + shift, *weights, eps=0.1)
    assert found == dithered


def test_blocks_double_up_to_the_whole_plan_for_a_copy_that_lacks_a_few(rounds, monkeypatch):
    use_small_blocks(monkeypatch)
    a, b, *_ = weighted(1500)
    against_pot(a[15:], a + b / 1000, metric="sqeuclidean")
    doubling = [(Treatment.DOUBLING, count) for count in schedule.DOUBLING_BLOCKS]
    assert rounds[2:] == [*doubling, (Treatment.SIMPLEX, 1)]


def test_doubling_blocks_and_the_whole_plan_start_from_the_same_prices(monkeypatch):
    use_small_blocks(monkeypatch)
    seen = []

    def noting(work, side):
        if work.is_starting and work.state.schedule.doubling_rounds:
            seen.append((work.clouds[0].size, work.state.prices.read().tobytes()))
        return partition.choose_cuts(work, side)

    monkeypatch.setitem(solver.STAGES, Stage.CHOOSE_CUTS, noting)
    a, b, *_ = weighted(1500)
    against_pot(a[15:], a + b / 100)
    finest = [prices for size, prices in seen if size == 1485]
    assert finest == finest[:1] * (len(schedule.DOUBLING_BLOCKS) + 1)


def test_a_whole_solve_that_stalls_is_tightened_and_goes_on(monkeypatch):
    verdicts = []

    def noting(work, side):
        schedule.judge(work, side)
        now = work.state.schedule
        if now.whole_rounds and not work.state.sides[0].levels_left:
            verdicts.append((now.whole_rounds, now.verdict))
        return True

    def is_stalled(history, demand, allowed):
        return len(history) > demand.passes // 32

    monkeypatch.setattr(column_generation, "_is_stalled", is_stalled)
    monkeypatch.setitem(solver.STAGES, Stage.JUDGE, noting)
    against_pot(*weighted(1500), eps=1e-5)
    assert verdicts[:2] == [(1, Verdict.TIGHTEN)] * 2
    assert (1, Verdict.IMPROVE) in verdicts


def test_heavy_tails_are_ordered_apart_in_levels_and_in_blocks(monkeypatch):
    use_small_blocks(monkeypatch)
    monkeypatch.setattr(heavy_tails, "SAMPLES", 20)
    split, counts = heavy_tails.split, []

    def noting(pool, side, core):
        counts.append(core.cell.stop)
        return split(pool, side, core)

    monkeypatch.setattr(heavy_tails, "split", noting)
    a, b = np.random.default_rng(0).standard_cauchy((2, 1500, 2))
    against_pot(a, b, *weighted(1500)[2:], eps=1e-4)
    assert counts[0] == 1500 > counts[-1]


def test_simplex_blocks_follow_a_stall_and_grow(rounds, monkeypatch):
    use_small_blocks(monkeypatch)
    monkeypatch.setattr(sizes, "BLOCK_SIZE", 100)
    against_pot(*weighted(1000), eps=1e-6)
    counts = [count for treatment, count in rounds if treatment is Treatment.SIMPLEX]
    assert counts[-1] == 1 < counts[-2] < 10 < counts[0]


@pytest.mark.parametrize("dim", [3, 12, 200])
def test_more_dimensions(dim):
    against_pot(*weighted(900, 600, dim), eps=1e-3)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 700), (700, 1), (2, 2), (3000, 7), (7, 3000)])
def test_unequal_sizes(n, m):
    against_pot(*weighted(n, m)[:2])


@pytest.mark.parametrize("has_capacity", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_small_problems_full_of_ties_are_solved_exactly(seed, has_capacity):
    rng = np.random.default_rng(seed)
    n, m, dim = rng.integers(1, [13, 13, 4])
    a, b = rng.integers(3, size=(n, dim)), rng.integers(3, size=(m, dim))
    weights_a, weights_b = rng.integers(4, size=n), rng.integers(4, size=m)
    weights_a[0] += 1
    weights_b[-1] += max(weights_a.sum() - weights_b.sum(), 1)
    limits = {"capacity" if has_capacity else "weights_b": weights_b}
    assert against_pot(a, b, weights_a, **limits).gap < 1e-12


def test_equal_weights_and_sizes_give_a_matching():
    a, b, *_ = weighted(800)
    plan = against_pot(a, b, np.full(800, 0.3))
    assert (plan.mass == 1 / 800).all()


def test_the_distance_is_scipys():
    a, b, weights_a, weights_b = weighted(40, 55, dim=3)
    expected = stats.wasserstein_distance_nd(a, b, weights_a, weights_b)
    assert geomatch.wasserstein_distance(a, b, weights_a, weights_b) == pytest.approx(expected)
    squared = against_pot(a, b, weights_a, weights_b, metric="sqeuclidean").total_cost
    assert geomatch.wasserstein_distance(a, b, weights_a, weights_b, order=2) == squared**0.5
    assert geomatch.wasserstein_distance([0, 4], [1, 3], weights_a=[3, 1]) == 1.5


@pytest.mark.parametrize("is_weighted", [False, True])
def test_on_a_line_the_cost_is_that_of_a_sort(is_weighted):
    a, b, *weights = weighted(60_000, 30_000, dim=1)
    weights = weights if is_weighted else []
    expected = stats.wasserstein_distance(a[:, 0], b[:, 0], *weights)
    assert certified(a, b, *weights, eps=1e-6).total_cost == pytest.approx(expected, rel=1e-9)


def test_a_line_in_the_plane_goes_through_every_level():
    a, b, *weights = weighted(20_000, 15_000, dim=1)
    expected = stats.wasserstein_distance(a[:, 0], b[:, 0], *weights)
    plan = certified(a * [0.6, 0.8], b * [0.6, 0.8], *weights)
    assert plan.lower_bound <= expected * (1 + 1e-9) <= plan.total_cost * (1 + 2e-9)


@pytest.mark.parametrize("spare", [1, 1.001, 1.2, 3, 1e15])
@pytest.mark.parametrize("sites", [10, 600])
def test_capacities_with_any_spare(spare, sites, monkeypatch):
    use_small_blocks(monkeypatch)
    a, b, _, shares = weighted(1800, sites)
    plan = against_pot(a, b, capacity=np.ceil(1800 / sites * spare))
    assert (plan.mass == 1).all()
    assert (plan.row_ind == np.arange(1800)).all()
    weights = np.random.default_rng(1).lognormal(size=1800)
    against_pot(a**2, b, weights, capacity=shares * (spare * weights.sum() / shares.sum()))


def test_capacities_that_add_up_only_to_within_rounding():
    a, b, *_ = weighted(1000, 3)
    against_pot(a, b, capacity=1000 / 3)


def test_duals_are_tight_at_weightless_points():
    a, b, weights_a, weights_b = weighted(200, 300)
    a[:2], b[:2], weights_a[:20], weights_b[:20] = [[3, 3], [0, -2]], [[-9, 0], [5, 0]], 0, 0
    plan = against_pot(a, b, weights_a, weights_b)
    slack = cdist(a, b) - plan.u[:, None] - plan.v
    assert max(slack.min(axis=0).max(), slack.min(axis=1).max()) < 1e-12


@pytest.mark.parametrize("limits", ["weights_b", "capacity"])
@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cityblock", "cosine", "haversine"])
def test_merged_and_weightless_points_get_duals_without_a_new_pricing(metric, limits, monkeypatch):
    monkeypatch.setattr("geomatch.solvers.transport.state.copy_rows", lambda width: 64)
    a, b, weights_a, weights_b = weighted(900, 800)
    a[:300], b[:200], weights_a[::7], weights_b[::5] = a[300:600], b[200], 0, 0
    a[-4], b[-5] = ([170, -80], [171, -81]) if metric == "haversine" else ([1e9, 0], [0, -1e9])
    assert weights_a[-4] == weights_b[-5] == 0
    gaps, judge = [], solver.STAGES[Stage.JUDGE]

    def noting(work, side):
        assert all(len(own.clouds) > 1 for own in work.state.sides)
        judge(work, side)
        gaps.append(work.state.schedule.gap)
        return True

    monkeypatch.setitem(solver.STAGES, Stage.JUDGE, noting)
    plan = certified(a, b, weights_a, metric=metric, **{limits: 2 * weights_b})
    assert plan.gap == pytest.approx(gaps[-1], abs=1e-9)


def test_the_barycentric_map():
    plan = geomatch.transport([0, 4, 9], [1, 3], weights_a=[3, 1, 0])
    np.testing.assert_allclose(plan.barycentric_map([1, 3]), [5 / 3, 3, np.nan])
    np.testing.assert_allclose(plan.barycentric_map([[3, 0], [0, 3]])[0], [2, 1])
    with pytest.raises(ValueError, match="for 2 points"):
        plan.barycentric_map([1, 2, 3])


def test_a_matrix_of_distances_between_unequal_sets():
    a = weighted(300)[0]
    sets = [a, np.vstack([a, a + 10])]
    with pytest.warns(UserWarning, match="300 and 600 .* split_mass=True"):
        assert geomatch.distance_matrix(sets)[0, 1] == 0
    matrix = geomatch.distance_matrix(sets, split_mass=True)
    assert matrix[0, 1] == matrix[1, 0] == against_pot(*sets).total_cost
    assert matrix[0, 1] == pytest.approx(7.07, abs=0.005)
