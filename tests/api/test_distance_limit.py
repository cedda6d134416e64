"""`max_distance` and `unmatched_cost`, against SciPy on the truncated matrix."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

import geomatch
from tests.support import (
    METRICS,
    assert_same_bits,
    cost_matrix,
    lattice,
    limit_against_scipy,
    name_of,
    uniform,
)

ALL_METRICS = [*METRICS, {"metric": "cosine"}]
WIDE = 130  # coordinates, which only the dense method takes


def distance_with(neighbours, a, b, options):
    """The distance within which a point of `a` has so many of `b`, on average."""
    costs = cost_matrix(a, b, **options)
    cost = np.quantile(costs, neighbours / len(b)) if neighbours < len(b) else 3 * costs.max()
    return (cost**0.5 if options["metric"] == "sqeuclidean" else cost), cost


@pytest.mark.parametrize("neighbours", [0.1, 2.3, 30.1, np.inf])
@pytest.mark.parametrize(
    ("dim", "options"),
    [(d, x) for d in (2, WIDE) for x in ALL_METRICS if d == 2 or x["metric"] != "haversine"],
    ids=lambda value: name_of(value) if isinstance(value, dict) else None,
)
def test_every_metric_from_below_the_spacing_to_beyond_the_input(options, neighbours, dim):
    n, m = (900, 900) if dim == 2 else (70, 70) if "p" in options else (260, 260)
    a, b = (40 * x - 9 for x in uniform(n, m, dim))
    distance, cost = distance_with(neighbours, a, b, options)
    limit_against_scipy(a, b, max_distance=distance, **options)
    limit_against_scipy(a, b[: m // 2], max_distance=distance, unmatched_cost=30 * cost, **options)


@pytest.mark.parametrize("dim", [1, 3, WIDE])
@pytest.mark.parametrize(
    ("n", "m"), [(0, 4), (1, 1), (40, 45), (700, 703), (600, 1500), (800, 500)]
)
def test_either_keyword_alone_and_any_sizes(dim, n, m):
    a, b = uniform(n, m, dim)
    distance = distance_with(1.7, a, b, {"metric": "euclidean"})[0] if n else 1.0
    for limits in (
        {"max_distance": distance},
        {"unmatched_cost": distance},
        {"max_distance": distance, "unmatched_cost": 0.9 * distance},
        {"max_distance": distance, "unmatched_cost": 1e3 * distance},
        {"max_distance": distance, "unmatched_cost": 1e200},
        {"unmatched_cost": 1e200},
        {"max_distance": 0},
        {"max_distance": 0, "unmatched_cost": 1},
    ):
        limit_against_scipy(a, b, 1e-4, **limits)


@pytest.mark.parametrize("dim", [2, WIDE])
def test_a_large_unmatched_cost_finds_as_many_detections_as_there_can_be(dim):
    rng = np.random.default_rng(0)
    truth, padding = rng.random((2000, 2)), ((0, 0), (0, dim - 2))
    found = np.vstack([truth[200:] + rng.normal(0, 0.004, (1800, 2)), rng.random((200, 2))])
    result = geomatch.match(
        *(np.pad(x, padding) for x in (truth, found)), 1e-3, max_distance=0.012, unmatched_cost=1e3
    )
    most = maximum_bipartite_matching(csr_array(cost_matrix(truth, found) <= 0.012))
    assert len(result.row_ind) == (most >= 0).sum()


@pytest.mark.parametrize("dim", [2, WIDE])
@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean"])
def test_a_lattice_pair_at_exactly_the_limit_is_allowed(dim, metric):
    a = np.pad(lattice(26) * 20, ((0, 0), (0, dim - 2)))
    b = a + np.pad([3, 4], (0, dim - 2))
    for distance, pairs in ((5, len(a)), (np.nextafter(5, 0), 0)):
        result = limit_against_scipy(a, b, max_distance=distance, unmatched_cost=99, metric=metric)
        assert len(result.row_ind) == pairs


@pytest.mark.parametrize("dim", [2, WIDE])
def test_points_that_coincide_may_have_to_part(dim):
    """Pairing the equal points would leave the two ends of each chain too far apart."""
    a = np.pad(lattice(25), ((0, 0), (0, dim - 2)))
    result = limit_against_scipy(a, a + np.eye(dim)[0], max_distance=1.2, unmatched_cost=1e3)
    assert len(result.row_ind) == len(a)


@pytest.mark.parametrize("dim", [2, WIDE])
def test_the_bits_are_the_same_on_any_threads_under_a_cap_and_from_a_store(dim, tmp_path):
    a, b = uniform(*((6000, 5900) if dim == 2 else (600, 590)), dim)
    limits = {"max_distance": 0.02 if dim == 2 else 4.1, "unmatched_cost": 5}
    result = geomatch.match(a, b, workers=1, **limits)
    assert 0 < len(result.row_ind) < len(b)
    assert_same_bits(result, geomatch.match(a, b, memory="200M", store=tmp_path, **limits))
    again = geomatch.resume(tmp_path)
    assert_same_bits(result, again)
    assert again.objective == result.objective
