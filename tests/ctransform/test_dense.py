"""The dense c-transform against the full matrix of costs."""

import numpy as np
import pytest

from geomatch.ctransform.dense import DenseTransform
from geomatch.ctransform.dense_product import (
    PANEL,
    PER_PRODUCT,
    as_queries,
    as_targets,
    error_share,
    multiply,
)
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
def test_costs_that_float32_cannot_tell_apart_are_ranked_exactly(metric, offset):
    a, b = uniform(60, 1500, dim=40)
    a[:30, 0], b[:500, 0] = a[:30, 0] + offset, b[:500, 0] + offset
    assert_exact(*transform_of(a, b, metric, spread=0))
    assert_exact(*transform_of(a.round(), b.round(), metric, spread=0))


@pytest.mark.parametrize(("n", "m", "dim"), [(1, 1, 1), (13, 70, 128), (6, 32, 301)])
def test_the_product_is_within_its_error_of_numpys(n, m, dim):
    a, b = (np.ldexp(points - 0.3, 190) for points in uniform(n, m, dim=dim))
    queries, targets = as_queries(a, np.zeros(dim)), as_targets(b, np.zeros(dim))
    products = np.full((len(queries.points), len(targets.points)), np.nan, np.float32)
    multiply(queries.points, targets.points, products)
    both = queries.squares[:, None] + targets.squares
    shortfall = (
        cost_matrix(a, b, "sqeuclidean") - both - PER_PRODUCT * products[:n, :m].astype(float)
    )
    assert (shortfall >= 0).all() and (shortfall <= 2.1 * error_share(dim) * both).all()


def test_the_lists_are_the_same_if_the_product_errs_as_much_as_it_may(monkeypatch):
    def worst(queries, panels, into):
        x, y = queries.astype(float), np.hstack(panels.reshape(-1, 300, PANEL)).astype(float)
        error = (128 + 1) * 2.0**-24 * (np.abs(x) @ np.abs(y))
        signs = np.random.default_rng(0).choice([-1, 1], error.shape)
        into[: error.size] = (x @ y + error * signs).ravel()

    a, b = uniform(40, 900, dim=300)
    a, b[:300] = a + 5, b[:300] + 5  # away from the centre, so that the products are large
    monkeypatch.setattr("geomatch.ctransform.dense.multiply", worst)
    assert_exact(*transform_of(a, b, "sqeuclidean", spread=0))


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
