"""`match` in many dimensions, against SciPy."""

import tracemalloc
import zipfile

import numpy as np
import pytest
from distributed import Client, LocalCluster

import geomatch
from geomatch.geometry.costs import Space, space_for
from geomatch.geometry.dimension import prefers_dense
from geomatch.jobs import dense
from geomatch.options import Options
from geomatch.runtime.solver import Context
from geomatch.runtime.steps import DONE, FIRST_STEP, advance
from geomatch.runtime.tasks import WorkerPool
from geomatch.solvers.dense import small
from geomatch.solvers.dense.state import Stage
from geomatch_storage import temporary_store
from geomatch_storage.paging import Pager
from tests.solvers.dense.make_stopped_run import EPS, POINTS, archive_of
from tests.support import (
    NORMS,
    against_scipy,
    assert_same_bits,
    certified,
    cost_matrix,
    limit_against_scipy,
    name_of,
    uniform,
)

DIM = 130  # above the limit of a tree, so that every size takes the dense path


@pytest.fixture(params=["at once", "by auction"])
def either_way(request, monkeypatch):
    if request.param == "by auction":
        monkeypatch.setattr(small, "MAX_PAIRS", 0)


def normal(*counts, dim=DIM, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.standard_normal((count, dim)) for count in counts]


@pytest.mark.parametrize(
    "options", [*NORMS, {"metric": "sqeuclidean"}, {"metric": "cosine"}], ids=name_of
)
@pytest.mark.parametrize(("n", "m"), [(260, 260), (60, 90)])
def test_every_metric_is_within_eps_of_scipy(options, n, m):
    against_scipy(*normal(n, m), 1e-4, **options)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 2), (1, 70), (32, 32), (300, 297), (270, 900)])
@pytest.mark.parametrize("eps", [1e-9, 0.01, 50])
def test_any_sizes_and_eps(n, m, eps, either_way):
    against_scipy(*normal(n, m), eps)


def hard_inputs():
    a, b, spots = normal(300, 300, 9)
    far, lone, picks = np.zeros((300, DIM)), np.ones((300, 1)), np.arange(300) ** 2 % 9
    far[0, 0], lone[0] = 1e16, 1e7
    return {
        "one spot against a cloud": (np.ones_like(a), b),
        "a cloud against one spot": (a, np.ones_like(b)),
        "a few spots": (spots[picks], spots[picks[::-1] // 2]),
        "bits": (a > 1, b > 1),
        "shifted and scaled": (a, 3 * b + 100),
        "tight clusters": (spots[picks] + 1e-6 * a, spots[picks] + 1e-6 * b),
        "sizes from 1e-6 to 1": (a * np.logspace(-6, 0, 300)[:, None], b),
        "on a line": (a[:, :1] * spots[0], b[:, :1] * spots[0]),
        "one far pair": (a + far, b + far),
        "one far point": (a * lone, b),
        "tiny": (a * 1e-150, b * 1e-150),
        "huge": (a * 1e150, b * 1e150),
        "far from the origin": (a * 1e-3 + 5e6, b * 1e-3 + 5e6),
    }


@pytest.mark.parametrize("name", hard_inputs())
@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean"])
def test_hard_inputs(name, metric, either_way):
    a, b = hard_inputs()[name]
    against_scipy(a * 1.0, b * 1.0, 1e-3, metric=metric)


@pytest.mark.parametrize("spare", [0, 40])
def test_a_shuffled_copy_costs_nothing_and_one_move_costs_that_move(spare, either_way):
    a, others = normal(400, spare)
    a[:50] = a[50]
    b = np.random.default_rng(1).permutation(np.vstack([a, others]))
    assert certified(a, b).total_cost == 0
    a[77, 3] += 1e-9
    assert certified(a, b).total_cost == pytest.approx(1e-9, rel=1e-6)


def test_the_result_is_the_same_in_any_order_on_any_threads_and_under_a_cap():
    a, b = normal(1100, 1200)
    result = geomatch.match(a, b, workers=1)
    assert_same_bits(result, geomatch.match(a, b, workers=3))
    assert_same_bits(result, geomatch.match(a, b, memory="200M"))
    assert geomatch.match(a[::-1], np.roll(b, 7, axis=0)).total_cost == result.total_cost


@pytest.mark.parametrize("limits", [{}, {"max_distance": 14.5, "unmatched_cost": 20}])
def test_a_run_that_spills_goes_on_from_every_slice_to_the_same_bits(limits):
    (a, b), options = normal(520, 540), Options(eps=1e-3, **limits)
    expected = geomatch.match(a, b, 1e-3, **limits)
    with temporary_store() as store, store.open_run("slices"):
        pager, step, saved, seen = Pager(store, 1 << 20), FIRST_STEP, None, set()
        context = Context(
            options=options, a=pager.wrap(a), b=pager.wrap(b), pager=pager, store=store
        )
        while step != DONE:
            auction = dense.auction_for(
                context, space_for(options, context.a, context.b), 1e-3, saved
            )
            step = advance(auction, step)
            seen.add((auction._state.stage, auction._state.is_reverse))
            saved = auction.snapshot()
        solution = auction.solution()
        assert {(Stage.WARM_START, False), (Stage.AUCTION, True)} <= seen
        assert (solution.u.read() == expected.u).all() and (solution.v.read() == expected.v).all()
        assert (solution.partner.read()[expected.row_ind] == expected.col_ind).all()


def test_a_run_from_the_float32_product_goes_on_to_the_same_bits(tmp_path):
    with zipfile.ZipFile(archive_of(2)) as archive:
        archive.extractall(tmp_path)
    result = geomatch.resume(tmp_path)
    geomatch.verify(*POINTS, result)
    assert_same_bits(result, geomatch.match(*POINTS, EPS))


@pytest.mark.parametrize("scale", [1e-300, 1e-65, 1e-50, 1, 1e59, 1e62, 1e300])
def test_a_small_problem_has_scipys_cost_at_any_scale(scale, monkeypatch):
    monkeypatch.setattr(dense, "auction_for", None)
    a, b = normal(70, 70)
    b[:9] = a[:9]
    optimum = against_scipy(a, b, 1e-8).total_cost
    assert certified(a * scale, b * scale, 1e-8).total_cost == pytest.approx(
        optimum * scale, 1e-8, 0
    )


@pytest.mark.parametrize("spare", [0, 30])
def test_a_small_problem_takes_more_tries_where_the_bounds_are_coarse(spare, monkeypatch):
    monkeypatch.setattr(dense, "auction_for", None)
    a, b = normal(60, 60 + spare, seed=5)
    a[:25, 0], b[:28, 0] = a[:25, 0] + 300, b[:28, 0] + 300
    against_scipy(a, b, 1e-9, metric="sqeuclidean")


@pytest.mark.parametrize("share", [0.002, 0.01, 0.03, 0.2])
def test_a_small_problem_that_takes_several_tries_keeps_to_the_unmatched_cost(share, monkeypatch):
    monkeypatch.setattr(dense, "auction_for", None)
    for seed in range(10):
        a, b = normal(40, 40, seed=seed)
        a[:15, 0], b[:15, 0] = a[:15, 0] + 200, b[:15, 0] + 200
        limit_against_scipy(a, b, 1e-9, max_distance=np.quantile(cost_matrix(a, b), share))


def test_a_small_problem_keeps_the_digits_of_a_pair_whose_square_underflows(monkeypatch):
    monkeypatch.setattr(dense, "auction_for", None)
    a, b = normal(20, 20)
    a[0] = b[0] = 0
    b[0, :2] = 3e-250, 4e-250
    assert certified(a, b).distances[0] == pytest.approx(5e-250, 1e-15, 0)


def test_a_small_problem_is_solved_at_once_with_the_same_bits_in_any_order(monkeypatch):
    monkeypatch.setattr(dense, "auction_for", None)
    a, b = np.random.default_rng(0).choice([-1, 1], (2, 90, 4096)) * (
        2 - uniform(90, dim=4096)[0] / 99
    )
    result = against_scipy(a, b, 1e-5, metric="sqeuclidean")
    space, sides = Space.of("euclidean", None, 4096, 2 - 1e-9), [Pager().wrap(x) for x in (a, b)]
    pools, turned = (
        [WorkerPool(Pager(), k) for k in (1, 3)],
        [Pager().wrap(x[::-1]) for x in (a, b)],
    )
    (bounds, (rows, columns)), (again, _) = (
        small._lower_bounds(pool, space.metric, small._points_of(pool, space, given))
        for pool, given in zip(pools, (sides, turned), strict=True)
    )
    assert (bounds == again).all()
    assert (space.to_user(bounds) <= cost_matrix(a[rows], b[columns])).all()
    assert geomatch.match(a[::-1], b, 1e-5, metric="sqeuclidean").total_cost == result.total_cost


def test_a_cluster_prices_and_checks_to_the_same_bits(tmp_path, monkeypatch):
    a, b = normal(4200, 4200, dim=24)
    settings = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        tasks, submit = set(), client.submit

        def recording(function, order, *rest, **options):
            tasks.add(type(order.settings).__module__)
            return submit(function, order, *rest, **options)

        monkeypatch.setattr(client, "submit", recording)
        result = geomatch.match(a, b, store=tmp_path, executor=client)
        geomatch.verify(a, b, result, store=tmp_path, executor=client)
    assert tasks == {"geomatch.solvers.dense.market", "geomatch.certificate.dense"}
    assert_same_bits(result, geomatch.match(a, b))


def test_no_matrix_of_all_pairs_is_held():
    a, b = normal(6000, 6000, dim=24)
    certified(a[:400], b[:400])
    tracemalloc.start()
    try:
        geomatch.verify(a, b, geomatch.match(a, b, 0.1, workers=1), workers=1)
        assert tracemalloc.get_traced_memory()[1] < 6000 * 6000
    finally:
        tracemalloc.stop()


def test_the_spread_of_the_points_decides_between_tree_and_dense():
    def is_dense(points):
        sides = Pager().wrap(points), Pager().wrap(points)
        return prefers_dense(Space.of("euclidean", None, points.shape[1], 100.0), *sides)

    cloud, basis = normal(20_000, 3, dim=40)
    assert is_dense(cloud)
    assert not is_dense(cloud[:, :3] @ basis)
    assert not is_dense(cloud[:, :5])
    assert not is_dense(cloud[np.arange(20_000) % 10])
    assert is_dense(np.tile(cloud[:9, :3], 50))


def test_the_widest_points_are_taken_and_a_batch_of_images_pairs_images():
    against_scipy(*uniform(6, dim=65_536), 1e-6, metric="sqeuclidean")
    images = np.random.default_rng(0).integers(0, 256, (128, 3072), np.uint8)
    assert (certified(images, images[::-1] // 2).col_ind == np.arange(128)[::-1]).all()


@pytest.mark.parametrize(("rows", "advises"), [(2, True), (20, False)])
def test_only_a_few_very_long_rows_get_the_advice_to_transpose(rows, advises):
    wide = np.zeros((rows, 70_000), np.uint8)
    with pytest.raises(ValueError, match="at most 65,536 coordinates") as caught:
        geomatch.match(wide, wide)
    assert ("transpose" in str(caught.value)) == advises


@pytest.mark.parametrize("dim", [3, DIM])
def test_cosine_ignores_length_and_names_a_zero_vector(dim):
    a, b = normal(200, 230, dim=dim)
    result = against_scipy(a, b, 1e-3, metric="cosine")
    lengths = np.logspace(-300, 300, 200)[:, None]
    scaled = certified(a * lengths, b, 1e-3, metric="cosine")
    assert scaled.total_cost == pytest.approx(result.total_cost, rel=1e-3)
    assert certified(a, 3.3 * a[::-1], metric="cosine").total_cost < 1e-25
    b[17] = 0
    with pytest.raises(ValueError, match=r"b has a zero vector.* in row 17"):
        geomatch.match(a, b, metric="cosine")


def test_refusing_mahalanobis_says_how_to_whiten():
    with pytest.raises(ValueError, match=r"whiten.*cholesky"):
        geomatch.match([[0.0]], [[1.0]], metric="mahalanobis")
