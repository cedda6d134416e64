"""Slow, obvious references, and inputs that several test files use."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import geomatch
from geomatch.geometry import kd_order
from geomatch.runtime.tasks import WorkerPool
from geomatch_storage.paging import Pager
from tests.certificate.support import scipy_pairs

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the reference data is not beside the checkout"
)

NORMS = [
    {"metric": "euclidean"},
    {"metric": "cityblock"},
    {"metric": "chebyshev"},
    {"metric": "minkowski", "p": 3},
    {"metric": "minkowski", "p": 1.5},
]
METRICS = [*NORMS, {"metric": "sqeuclidean"}, {"metric": "haversine"}]


def name_of(options):
    return "-".join(map(str, options.values()))


def cost_matrix(a, b, metric="euclidean", p=None):
    if metric != "haversine":
        return cdist(a, b, metric, **({"p": p} if p else {}))
    (lon_a, lat_a), (lon_b, lat_b) = np.radians(a).T[:, :, None], np.radians(b).T[:, None, :]
    half = np.sin((lat_a - lat_b) / 2) ** 2
    half = half + np.cos(lat_a) * np.cos(lat_b) * np.sin((lon_a - lon_b) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(np.minimum(half, 1)))


def certified(a, b, eps=0.01, **options):
    result = geomatch.match(a, b, eps, **options)
    geomatch.verify(a, b, result)
    assert result.certified
    assert result.total_cost <= (1 + eps) * result.lower_bound
    return result


def against_scipy(a, b, eps=0.01, **options):
    """Match, and check every claim against the full matrix of costs."""
    result = certified(a, b, eps, **options)
    costs = cost_matrix(a, b, options.get("metric", "euclidean"), options.get("p"))
    rows, columns = linear_sum_assignment(costs)
    optimum = costs[rows, columns].sum()
    assert len(set(result.row_ind)) == len(set(result.col_ind)) == len(result.col_ind) == len(rows)
    assert (np.diff(result.row_ind) > 0).all()
    np.testing.assert_allclose(result.distances, costs[result.row_ind, result.col_ind], rtol=1e-9)
    assert result.total_cost == pytest.approx(result.distances.sum(), rel=1e-12)
    assert result.lower_bound <= optimum * (1 + 1e-12)
    assert result.total_cost <= (1 + eps) * optimum
    assert (result.u[:, None] + result.v <= costs * (1 + 1e-9)).all()
    if len(a) != len(b):
        assert (max(result.u, result.v, key=len) <= 0).all()
    return result


def limit_against_scipy(a, b, eps=0.01, max_distance=None, unmatched_cost=None, **options):
    """Match under a limit, and check every claim against the truncated matrix."""
    limits = {"max_distance": max_distance, "unmatched_cost": unmatched_cost}
    result = geomatch.match(a, b, eps, **limits, **options)
    geomatch.verify(a, b, result)
    costs, limit = cost_matrix(a, b, **options), np.inf if max_distance is None else max_distance
    limit **= 2 if options.get("metric") == "sqeuclidean" else 1
    each, allowed = limit if unmatched_cost is None else unmatched_cost, costs <= limit
    best = scipy_pairs(np.where(allowed, costs, np.inf), each)
    pairs, most = (result.row_ind, result.col_ind), min(costs.shape)
    optimum, objective = (costs[x].sum() + each * (most - len(x[0])) for x in (best, pairs))
    assert result.certified and allowed[pairs].all()
    assert len(set(pairs[0])) == len(set(pairs[1])) == len(result.distances)
    assert result.objective == pytest.approx(objective, rel=1e-9)
    assert result.lower_bound <= optimum * (1 + 1e-9) and objective <= (1 + eps) * optimum
    # SciPy's cosine has an absolute error.
    assert (result.u[:, None] + result.v <= costs * (1 + 1e-9) + 1e-15)[allowed].all()
    return result


def assert_same_bits(first, second):
    for name in ("row_ind", "col_ind", "u", "v", "distances"):
        assert getattr(first, name).tobytes() == getattr(second, name).tobytes(), name
    assert (first.total_cost, first.lower_bound) == (second.total_cost, second.lower_bound)


def uniform(n, m=None, dim=2, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((n, dim)), rng.random((n if m is None else m, dim))


def student(n, dim):
    """Two sets whose coordinates have no finite variance."""
    return tuple(np.random.default_rng(dim).standard_t(2, (2, n, dim)))


def thin_curve(n):
    rng = np.random.default_rng(0)
    along = rng.random((2, n, 1)) * [9, 7] + [1, 2]
    return tuple(np.sin(along) + rng.normal(scale=0.001, size=(2, n, 2)))


def in_kd_order(points, workers=1, start=0, is_aligned=False):
    pager = Pager()
    side = kd_order.Side(pager.wrap(points.copy()), pager.wrap(np.arange(len(points), dtype="i4")))
    cells = [kd_order.Cell(0, start, len(points), is_aligned)]
    while cells:
        kd_order.order_some(WorkerPool(pager, workers), [side], cells)
    return side.points.read(), side.labels.read()


def lattice(side):
    return np.stack(np.meshgrid(np.arange(side), np.arange(side)), -1).reshape(-1, 2).astype(float)
