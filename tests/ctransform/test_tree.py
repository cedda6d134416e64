"""The tree search against a look at every target."""

import math

import numpy as np
import pytest

from geomatch.ctransform.interface import FORBIDDEN, KEPT, Effort
from geomatch.geometry.costs import Space
from tests.ctransform.support import minima_of, price_tree
from tests.support import METRICS, in_kd_order, name_of, uniform

CASES = [options | {"dim": 2} for options in METRICS]
CASES += [{"metric": "euclidean", "dim": dim} for dim in (1, 3, 7)]
CASES += [
    {"metric": "minkowski", "p": p, "dim": dim}
    for p in (1.0001, 2.5, 40, 1e6, 1e18)
    for dim in (2, 5)
]
COUNT = 61


class Priced:
    """Prices that nearly cancel the costs leave the planes with the most to do."""

    def __init__(self, case, shift, share_allowed=None):
        space = Space.of(case["metric"], case.get("p"), case["dim"], 100.0)
        a, b = uniform(COUNT, 17_008, case["dim"])
        self.a, b = (in_kd_order(space.embed(side))[0] for side in (30 * a, 30 * b + shift))
        costs = np.array([space.lengths(point[None], b) for point in self.a])
        self.scale, self.metric = costs[0].mean(), space.metric
        noise = 0.01 * self.scale * np.random.default_rng(0).random(len(b))
        prices = costs[0].max() - costs[0] + noise
        limit = np.quantile(costs, share_allowed) if share_allowed else math.inf
        self.values = np.where(costs > limit, FORBIDDEN, costs + prices)
        self.tree, self.pool = price_tree(space, b, prices, limit)

    def minima(self, effort, hint=0, ceiling=math.inf):
        return minima_of((self.tree, self.pool), self.a, np.full(COUNT, hint), effort, ceiling)


@pytest.mark.parametrize("case", CASES, ids=name_of)
@pytest.mark.parametrize("shift", [0, 30])
def test_the_search_brackets_the_true_minimum(case, shift):
    priced = Priced(case, shift)
    least = priced.values.min(axis=1)
    for tolerance, hint in (0.0, 0), (0.0, -1), (0.02 * priced.scale, 9):
        floors = priced.minima(Effort(tolerance), hint).floors
        assert (floors <= least).all()
        assert (floors >= least * (1 - 1e-12) - tolerance - 2 * priced.metric.noise).all()


@pytest.mark.parametrize("case", CASES, ids=name_of)
@pytest.mark.parametrize("shift", [0, 30])
def test_the_targets_kept_are_the_best_few(case, shift):
    priced = Priced(case, shift)
    found = priced.minima(Effort(0.0, math.inf, True))
    assert all(len(set(targets)) == KEPT for targets in found.targets.T)
    values = np.take_along_axis(priced.values, found.targets.T, 1)
    # A key gives up 31 bits to its index.
    error = 2.0**-19 * priced.values.max()
    np.testing.assert_allclose(values, np.sort(priced.values)[:, :KEPT], rtol=0, atol=error)
    np.testing.assert_allclose(values, found.values.T, rtol=0, atol=error)


@pytest.mark.parametrize("case", CASES[:10], ids=name_of)
@pytest.mark.parametrize("share_allowed", [1e-4, 0.3])
def test_pairs_beyond_the_limit_are_passed_over(case, share_allowed):
    priced = Priced(case, 0, share_allowed)
    ceiling = 100 * priced.scale
    found = priced.minima(Effort(0.0, math.inf, True), ceiling=ceiling)
    least = np.minimum(priced.values.min(axis=1), ceiling)
    assert (found.floors <= least).all()
    np.testing.assert_allclose(found.floors, least, rtol=1e-9)
    allowed = (priced.values < FORBIDDEN).sum(axis=1)
    assert ((found.targets >= 0).sum(axis=0) == np.minimum(allowed, KEPT)).all()


@pytest.mark.parametrize("case", CASES[:10], ids=name_of)
def test_a_search_that_is_cut_short_finds_real_values_and_proves_nothing(case):
    priced = Priced(case, 30)
    found = priced.minima(Effort(0.0, 0.0, True, most_scans=2), hint=9000)
    assert (found.floors == 0).all()
    np.testing.assert_allclose(found.best, priced.values[np.arange(COUNT), found.targets[0]], 1e-5)
    assert (found.best > priced.values.min(axis=1)).any()


@pytest.mark.parametrize("case", CASES[:10], ids=name_of)
def test_the_values_of_given_targets(case):
    priced = Priced(case, 0, 0.5)
    targets = np.random.default_rng(0).integers(-1, 99, (3, 64), np.int32)
    values = priced.tree.values_at(priced.pool.window(), priced.a, targets)[:, :COUNT]
    targets = targets[:, :COUNT]
    expected = np.where(targets < 0, FORBIDDEN, priced.values[np.arange(COUNT), targets])
    np.testing.assert_allclose(values, expected, rtol=1e-12)
