"""Searches by groups of neighbouring packets, against a look at every target."""

import itertools
import math

import numpy as np
import pytest

from geomatch.ctransform import dual_tree
from geomatch.ctransform.interface import FORBIDDEN, KEPT, Effort
from geomatch.geometry.costs import Space
from tests.ctransform.support import GROUP_CASES, minima_of, price_tree
from tests.support import in_kd_order, uniform

COUNT = 12 * dual_tree.GROUP + 13
pytestmark = [
    pytest.mark.parametrize(("metric", "dim"), GROUP_CASES),
    pytest.mark.parametrize("shift", [0, 20]),
]


class Neighbours:
    """Points as dense as their targets, with prices that pay for the shift between the two.

    Most hints are nearly the best. Some are wild, and some missing.
    """

    def __init__(self, metric, dim, shift, share_allowed=None):
        space, rng = Space.of(metric, None, dim, 100.0), np.random.default_rng(0)
        a, b = (30 * side for side in uniform(6000, 6000, dim))
        a[:30] = a[0]
        self.a = in_kd_order(space.embed(a))[0][1024 : 1024 + COUNT]
        b, order = in_kd_order(space.embed(b + shift))
        costs = np.array([space.lengths(point[None], b) for point in self.a])
        far = space.lengths(space.embed(np.full((1, dim), -15.0)), b) * bool(shift)
        far *= 2 * shift / 45 if metric == "sqeuclidean" else 1
        self.noise = np.sort(costs)[:, 1].mean() / (50 if shift else 2)
        prices = far.max() - far + self.noise * rng.random(len(order))
        limit = np.quantile(costs, share_allowed) if share_allowed else math.inf
        self.values, self.metric = np.where(costs > limit, FORBIDDEN, costs + prices), space.metric
        hints = np.argsort(self.values)[np.arange(COUNT), rng.integers(3, size=COUNT)]
        hints[::97], hints[::89], hints[200:216] = 0, -1, -1
        self.hints, self.tree = hints, price_tree(space, b, prices, limit)

    def minima(self, effort, ceiling=math.inf):
        return minima_of(self.tree, self.a[:COUNT], self.hints, effort, ceiling)


def test_the_search_brackets_the_true_minimum(metric, dim, shift):
    near = Neighbours(metric, dim, shift)
    least = near.values.min(axis=1)
    for tolerance, keeps in itertools.product((0.0, near.noise), (False, True)):
        found = near.minima(Effort(tolerance, 0.0, keeps))
        assert (found.floors <= least).all()
        assert (found.floors >= least * (1 - 1e-12) - tolerance - 2 * near.metric.noise).all()


@pytest.mark.parametrize(("margin", "ranks"), [(0.5, KEPT), (math.inf, KEPT), (math.inf, 3)])
def test_the_best_few_within_the_margin_are_kept(metric, dim, shift, margin, ranks):
    near = Neighbours(metric, dim, shift)
    found, best = near.minima(Effort(0.0, margin * near.noise, True, ranks)), np.sort(near.values)
    assert all(len(set(kept[kept >= 0])) == (kept >= 0).sum() for kept in found.targets.T)
    values = np.where(
        found.targets.T < 0, np.inf, np.take_along_axis(near.values, found.targets.T, 1)
    )
    is_sought = (best[:, :KEPT] < best[:, :1] + margin * near.noise) & (np.arange(KEPT) < ranks)
    error = 2.0**-19 * best[:, -1].max()  # a key gives up 31 bits to its index
    np.testing.assert_allclose(values[is_sought], best[:, :KEPT][is_sought], rtol=0, atol=error)


@pytest.mark.parametrize("share_allowed", [3e-4, 0.02])
def test_pairs_beyond_the_limit_are_passed_over(metric, dim, shift, share_allowed):
    near = Neighbours(metric, dim, shift, share_allowed)
    ceiling = 100 * near.values[near.values < FORBIDDEN].max()
    found = near.minima(Effort(0.0, math.inf, True), ceiling)
    least = np.minimum(near.values.min(axis=1), ceiling)
    assert (found.floors <= least).all()
    np.testing.assert_allclose(found.floors, least, rtol=1e-9)
    allowed = (near.values < FORBIDDEN).sum(axis=1)
    assert ((found.targets >= 0).sum(axis=0) == np.minimum(allowed, KEPT)).all()
