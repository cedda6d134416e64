"""Inputs that break other matchers."""

import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import geomatch
from geomatch.solvers.multiscale import schedule, tail
from geomatch.solvers.multiscale.state import Stage
from tests.support import (
    METRICS,
    NORMS,
    against_scipy,
    assert_same_bits,
    certified,
    lattice,
    name_of,
    uniform,
)
from tools.benchmarks.families import make


def shuffled(points, seed=1):
    return np.random.default_rng(seed).permutation(points)


def on_spots(n, spots, seed):
    return uniform(spots)[0][np.random.default_rng(seed).integers(spots, size=n)]


@pytest.mark.parametrize("options", METRICS, ids=name_of)
@pytest.mark.parametrize("points", [uniform(3001)[0], on_spots(3001, 40, 0), uniform(50)[0]])
def test_equal_multisets_cost_nothing(points, options):
    result = certified(points, shuffled(points), **options)
    assert (result.total_cost, result.lower_bound, result.gap) == (0, 0, 0)


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean"])
@pytest.mark.parametrize("points", [uniform(100_000)[0], lattice(100) / 100])
def test_one_point_moved_a_little(points, metric):
    moved = points.copy()
    moved[777, 0] += 1e-9
    result = certified(points, shuffled(moved), metric=metric)
    assert result.total_cost == (moved[777, 0] - points[777, 0]) ** (1 + (metric == "sqeuclidean"))


def test_one_point_moved_far():
    a = uniform(20_000)[0]
    b = a.copy()
    b[5] += 0.5
    assert certified(a, b).total_cost == pytest.approx(0.5**0.5, rel=0.01)


def repeats(n):
    colours = np.random.default_rng(3).integers(256, size=(2, n, 3), dtype=np.uint8)
    return {
        "a on one spot": (np.full((n, 2), 0.3), uniform(n)[1]),
        "b on one spot": (uniform(n)[0], np.full((n, 2), 0.3)),
        "the same spots": (on_spots(n, 50, 1), on_spots(n, 50, 2)),
        "other spots": (on_spots(n, 50, 1), on_spots(n, 50, 2) + 0.01),
        "colours": (colours[0] // 16 * 16, colours[1] // 8 * 8),
    }


@pytest.mark.parametrize("kind", repeats(1))
def test_repeated_points(kind):
    against_scipy(*repeats(700)[kind])
    certified(*repeats(100_000 if kind == "the same spots" else 20_000)[kind])


@pytest.mark.parametrize("options", NORMS[:3], ids=name_of)
@pytest.mark.parametrize(
    "points",
    [
        (lattice(27), lattice(27) + 0.5),
        (lattice(27), lattice(27) + np.array([3, 0])),
        [side * [1, 2] for side in uniform(700, dim=1)],
        uniform(700, dim=1),
        [side * [1, 0, 1] + 4 for side in uniform(700, dim=3)],
    ],
    ids=["lattice", "moved lattice", "line", "one axis", "constant column"],
)
def test_ties_are_broken_the_same_way_every_time(points, options):
    assert_same_bits(against_scipy(*points, **options), geomatch.match(*points, **options))


@pytest.mark.parametrize("n", [60, 2000])
@pytest.mark.parametrize("scale", [1e-300, 1e-150, 1e-16, 1e-10, 1e150, 1e300])
def test_the_cost_scales_with_the_points(n, scale):
    a, b = uniform(n)
    plain = certified(a, b).total_cost
    assert certified(a * scale, b * scale).total_cost == pytest.approx(
        plain * scale, rel=0.011, abs=0
    )


@pytest.mark.parametrize(("scale", "message"), [(1e-170, "too small"), (1e170, "too large")])
def test_squared_costs_beyond_float64_are_refused(scale, message):
    a, b = uniform(50)
    with pytest.raises(ValueError, match=message):
        geomatch.match(a * scale, b * scale, metric="sqeuclidean")


def test_a_subnormal_cost_is_refused_alone_and_harmless_among_others():
    with pytest.raises(ValueError, match="too small"):
        geomatch.match([[0, 0]], [[5e-324, 5e-324]])
    assert certified([0, 5], [1e-200, 7], metric="sqeuclidean").total_cost == 4


def test_map_coordinates():
    against_scipy(*(5e6 + side * 0.03 for side in uniform(900)), 1e-6)


@pytest.mark.parametrize("n", [50, 901, 902])
@pytest.mark.parametrize("far", [1e16, -1e16])
def test_a_far_pair_does_not_swamp_the_rest(n, far):
    a, b = uniform(n)
    a[3], b[9] = (far, 0), (far + 2, 0)
    assert against_scipy(a, b).col_ind[3] == 9


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("far", [1e3, -1e12, 1e100])
def test_one_far_point(side, far):
    points = uniform(1001)
    points[side][4] = far
    against_scipy(*points, 1e-6)


def test_heavy_tails():
    against_scipy(*np.random.default_rng(0).standard_cauchy((2, 1200, 2)))


def test_a_scan_moved_sideways():
    scan = uniform(20_000, dim=3)[0]
    assert certified(scan, scan + np.array([0.1, 0, 0])).mean_cost == pytest.approx(0.1, rel=0.01)


@pytest.mark.parametrize(
    "points",
    [
        uniform(100),
        uniform(5000, 5003),
        repeats(5000)["colours"],
        repeats(5000)["the same spots"],
        (lattice(50), lattice(50) + 0.5),
    ],
)
def test_the_order_of_rows_changes_no_bit_of_the_cost(points):
    first, second = geomatch.match(*points), geomatch.match(*map(shuffled, points))
    assert (first.total_cost, first.lower_bound) == (second.total_cost, second.lower_bound)


def read_only(points):
    points = points.astype(float)
    points.flags.writeable = False
    return points


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.astype(np.float32),
        lambda x: x.astype(np.uint8),
        lambda x: x.astype(">f8"),
        lambda x: x,
        lambda x: x.tolist(),
        pd.DataFrame,
        lambda x: pd.DataFrame(x).astype("Int64"),
        lambda x: np.asfortranarray(x, float),
        lambda x: np.repeat(x.astype(float), 2, axis=0)[::2],
        read_only,
    ],
)
def test_every_form_of_array_gives_the_same_and_is_left_alone(form):
    a, b = np.random.default_rng(0).integers(256, size=(2, 500, 3))
    given, other = form(a), b.astype(float)
    assert_same_bits(certified(given, other), geomatch.match(a.astype(float), other))
    assert (np.asarray(given) == a).all()
    assert (other == b).all()


def test_the_smallest_inputs():
    for a, b in (([], []), (np.empty((0, 3)), np.empty((0, 3))), ([], [[1, 2]]), ([[1, 2]], [])):
        empty = certified(a, b)
        assert (empty.row_ind.shape, empty.col_ind.dtype.kind) == ((0,), "i")
        assert (empty.total_cost, empty.mean_cost, empty.gap) == (0, 0, 0)
        assert (len(empty.u), len(empty.v)) == (len(a), len(b))
    assert certified([[0, 0]], [[3, 4]]).total_cost == 5
    assert certified([0, 10], [11, 1]).col_ind.tolist() == [1, 0]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, None, pd.NA])
@pytest.mark.parametrize("side", [0, 1])
def test_a_missing_value_is_named_by_side_and_row(bad, side):
    points = [x.tolist() for x in uniform(9)]
    points[side][7][1] = bad
    with pytest.raises(ValueError, match=f"^{'ab'[side]} has .* in row 7"):
        geomatch.match(*points)


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        (np.ones((4, 2)), np.ones((5, 3)), r"\(4, 2\).*\(5, 3\)"),
        (np.ones((4, 2, 2)), np.ones((4, 2)), r"\(4, 2, 2\).*\(4, 2\)"),
        (np.ones((4, 0)), np.ones((4, 0)), "at least one"),
        (3.0, [1.0], r"shape \(\)"),
        ([["1", "2"]], [[1, 2]], "a must hold real numbers, not text"),
        (pd.DataFrame({"x": [1], "name": ["one"]}), [[1, 2]], "type str"),
        ([[1, 2]], [[1j, 2]], "b must hold real numbers.*complex128"),
        ([[1, 2], [3]], [[1, 2]], "not all of one length"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 4), [[1, 2]], "masked cell in row 1"),
        (np.ones((2, 100_000)), np.ones((2, 100_000)), "at most 65,536 .* transpose"),
    ],
)
def test_bad_shapes_and_types(a, b, message):
    with pytest.raises(ValueError, match=message):
        geomatch.match(a, b)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"eps": eps}, "at least 1e-09") for eps in (0, -1, np.nan, np.inf, 1e-17, "0.1", None)),
        ({"metric": "canberra"}, "one of euclidean"),
        ({"metric": "minkowski", "p": 0.5}, "from 1 to infinity"),
        ({"p": 3}, "belongs to the metric minkowski"),
        ({"method": "greedy"}, "one of multiscale"),
        ({"resolution": 2}, "belongs to the method pathlets"),
        ({"workers": 0}, "positive integer"),
        ({"memory": "plenty"}, "size such as"),
        ({"metric": "haversine"}, "latitude beyond 90 .* row 0"),
        ({"executor": object()}, "must be a dask.distributed.Client"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        geomatch.match([[0, 120]], [[1, 1]], **options)


def peak_memory(count):
    a, b = uniform(count)
    tracemalloc.start()
    try:
        assert geomatch.match(a, b + np.array([0.5, 0])).certified
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_is_linear():
    small, large = peak_memory(62_500), peak_memory(250_000)
    assert large < 5 * small  # a matrix would take 16 times as much
    assert large < 500 * 250_000


def test_running_out_of_bids_or_patience_never_ends_a_run(monkeypatch):
    monkeypatch.setattr(tail, "MAX_SEARCHES", 0)
    monkeypatch.setattr(schedule, "PATIENCE", 3)
    against_scipy(*uniform(800), 1e-4)


def test_ctrl_c_stops_a_run_that_has_no_store():
    script = (
        "import numpy as np, geomatch, signal;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "a, b = np.random.default_rng(0).random((2, 400_000, 16));"
        "geomatch.match(a, b, progress=lambda now: print(now.stage, flush=True))"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            while "ordering" in process.stdout.readline():
                pass
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=120)  # left alone, it would run far longer
        finally:
            process.kill()
    assert errors.rstrip().endswith("KeyboardInterrupt")


def test_a_ctrl_c_that_python_drops_still_stops_a_run_that_has_no_store():
    script = (
        "import numpy as np, geomatch, signal\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "class Litter:\n"
        "    def __del__(self): signal.raise_signal(signal.SIGINT)\n"
        "litter = [Litter()]\n"
        "a, b = np.random.default_rng(0).random((2, 5000, 2))\n"
        "geomatch.match(a, b, progress=lambda now: litter.clear())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert "Exception ignored" in done.stderr
    assert done.stderr.rstrip().endswith("stopped by SIGINT")


def one_replaced(count):
    a, others = uniform(10_000, dim=3)
    b = a + np.random.default_rng(1).normal(size=a.shape) * 0.005 / len(a) ** (1 / 3)
    return a, np.vstack([others[:count], b[count:]]), "euclidean"


def outliers_and_spares():
    a, b = uniform(10_000, 10_003, dim=3)
    b[:5] += 30 * np.random.default_rng(1).normal(size=(5, 3))
    return a, b, "sqeuclidean"


def clusters_and_spares():
    a, b = make("clustered2", 30_000)
    return a[:-30], b, "euclidean"


FAR_TO_GO = {
    "one replaced": lambda: one_replaced(1),
    "ten replaced": lambda: one_replaced(10),
    "outliers and spares": outliers_and_spares,
    "clusters and spares": clusters_and_spares,
    "heavy tails": lambda: (*np.random.default_rng(3).standard_t(2, (2, 30_000, 2)), "euclidean"),
    "cauchy": lambda: (*np.random.default_rng(3).standard_cauchy((2, 20_000, 2)), "euclidean"),
}


@pytest.mark.parametrize("case", FAR_TO_GO)
def test_prices_with_far_to_go_do_not_stall_the_sparse_auction(case, stages_run):
    a, b, metric = FAR_TO_GO[case]()
    certified(a, b, metric=metric)
    assert Stage.RAISE_PRICES in stages_run
    assert Stage.BID_ON_ALL not in stages_run
