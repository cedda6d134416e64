"""The dense c-transform against the full matrix of costs."""

import numpy as np
import pytest

from geomatch.ctransform.dense import DenseTransform
from geomatch.ctransform.dense_factors import as_queries, as_targets
from geomatch.ctransform.dense_product import least_distances
from geomatch.ctransform.interface import FORBIDDEN, Effort
from geomatch.geometry.costs import Space, largest_magnitude
from geomatch.kernels.pair_costs import row_costs
from geomatch.runtime.tasks import WorkerPool
from geomatch_storage.paging import Pager
from tests.support import NORMS, cost_matrix, name_of, uniform

METRICS = [*NORMS, {"metric": "sqeuclidean"}, {"metric": "cosine"}]


def transform_of(a, b, metric="euclidean", p=None, spread=0.2):
    """The transform over `b` with random prices, the embedded `a`, and all costs between them."""
    space = Space.of(metric, p, a.shape[1], largest_magnitude(np.vstack([a, b])))
    x, y, pager = space.embed(a), space.embed(b), Pager()
    costs = np.array([row_costs(space.metric, point[None], y) for point in x])
    prices = np.random.default_rng(0).random(len(b)) * spread * np.median(costs)
    pool = WorkerPool(pager, 1)
    return DenseTransform.over(pool, space.metric, pager.wrap(y), pager.wrap(prices)), x, costs


def assert_exact(transform, x, costs, width=32, ceiling=np.inf):
    found = transform.shortlist(x, np.arange(len(x)), width, ceiling)
    values = np.where(costs <= transform.limit, costs + transform.prices.read(), np.inf)
    values[values > ceiling] = np.inf
    best = np.argsort(values, kind="stable")[:, :width]
    listed = np.take_along_axis(values, best, 1)
    assert (found.targets == np.where(listed < np.inf, best, -1)).all()
    assert (
        found.costs == np.where(listed < np.inf, np.take_along_axis(costs, best, 1), np.inf)
    ).all()
    assert (found.rest == np.minimum(listed[:, -1], ceiling)).all()


@pytest.mark.parametrize("options", METRICS, ids=name_of)
@pytest.mark.parametrize("dim", [3, 23, 1001])
def test_a_pairs_cost_is_scipys(options, dim):
    a, b = uniform(9, dim=dim)
    space = Space.of(options["metric"], options.get("p"), dim, 1.0)
    costs = space.to_user(row_costs(space.metric, space.embed(a), space.embed(b)))
    np.testing.assert_allclose(costs, cost_matrix(a, b, **options).diagonal(), rtol=1e-12)


@pytest.mark.parametrize("options", METRICS, ids=name_of)
def test_a_shortlist_has_the_least_values(options):
    transform, x, costs = transform_of(*uniform(50, 1301, dim=37), **options)
    assert_exact(transform, x, costs)
    assert_exact(transform, x, costs, 5, ceiling=np.quantile(costs, 0.05))
    assert_exact(transform._replace(limit=np.quantile(costs, 0.015)), x, costs)


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean"])
@pytest.mark.parametrize("offset", [0, 30, 1e3, 1e9, 1e60])
def test_costs_that_the_product_cannot_tell_apart_are_ranked_exactly(metric, offset):
    a, b = uniform(60, 1500, dim=40)
    a[:30, 0], b[:500, 0] = a[:30, 0] + offset, b[:500, 0] + offset
    assert_exact(*transform_of(a, b, metric, spread=0))
    assert_exact(*transform_of(a.round(), b.round(), metric, spread=0))


def bounds_between(a, b):
    centre = np.zeros(a.shape[1])
    return least_distances(as_queries(a, centre), as_targets(b, centre))


@pytest.mark.parametrize(("n", "m", "dim"), [(1, 1, 1), (13, 70, 128), (6, 32, 301), (7, 9, 65536)])
@pytest.mark.parametrize("exponent", [190, -200])
def test_the_products_bounds_are_just_below_scipys_distances(n, m, dim, exponent):
    a, b = (points - 0.3 for points in uniform(n, m, dim=dim))
    bounds = np.ldexp(bounds_between(np.ldexp(a, exponent), np.ldexp(b, exponent)), -exponent)
    shortfall, lengths = cost_matrix(a, b) - bounds, np.linalg.norm(np.vstack([a, b]), axis=1)
    assert (shortfall > 0).all() and (shortfall < 4e-4 * lengths.max()).all()


@pytest.mark.parametrize("dim", [2, 3, 128, 129, 1000])
def test_no_sum_overflows_between_parallel_points(dim):
    shapes = [np.ones(dim), np.eye(dim)[-1], np.eye(dim)[:2].sum(0), np.arange(dim) % 128 < 3]
    a = np.vstack([sign * np.array(shapes, float) for sign in (1, -1, 0)])
    assert (bounds_between(a, a) <= cost_matrix(a, a)).all()
    np.testing.assert_allclose(bounds_between(a, a), cost_matrix(a, a), rtol=1e-3)


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean"])
def test_no_pair_within_the_limit_is_lost_to_rounding(metric):
    a, b = uniform(60, 1500, dim=12)
    a[:, 0], b[:500, 0] = a[:, 0] + 50, b[:500, 0] + 50
    transform, x, costs = transform_of(a, b, metric, spread=0)
    assert_exact(transform._replace(limit=np.quantile(costs, 0.01)), x, costs)


def test_jitter_spreads_equal_points_over_equal_targets_and_keeps_the_bound():
    transform, x, costs = transform_of(np.zeros((100, 20)), np.ones((800, 20)), spread=1e-3)
    found = transform.shortlist(x, np.arange(100), 32, jitter=0.1 * costs.max())
    assert len(np.unique(found.targets)) > 700
    values = costs + transform.prices.read()
    np.put_along_axis(values, found.targets, np.inf, 1)
    assert (found.rest <= values.min(axis=1)).all()


def test_it_serves_as_any_c_transform():
    transform, x, costs = transform_of(*uniform(21, 300, dim=200))
    values, hints = costs + transform.prices.read(), np.arange(21, dtype=np.int32)
    found = transform.minima(None, x, hints, Effort(0.0, 0.0, True), np.inf)
    assert (found.best[:21] == values.min(axis=1)).all()
    assert (found.floors < found.best).all() and (found.floors > found.best * (1 - 1e-12)).all()
    assert (found.hint_values[:21] == values.diagonal()).all()
    assert (np.argsort(values)[:, : len(found.targets)] == found.targets[:, :21].T).all()
    found.targets[1, 4], found.values[1, 4] = -1, FORBIDDEN
    assert (transform.values_at(None, x, found.targets) == found.values)[:, :21].all()
