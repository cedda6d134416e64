"""Inputs that float32 cannot tell apart or cannot hold, against a look at every target."""

import itertools
import math

import numpy as np
import pytest

from geomatch.ctransform.dual_tree import GROUP
from geomatch.ctransform.interface import FORBIDDEN, Effort
from geomatch.geometry.costs import Space
from tests.ctransform.support import GROUP_CASES, minima_of, price_tree
from tests.support import in_kd_order, uniform

pytestmark = pytest.mark.parametrize(("metric", "dim"), GROUP_CASES)
COUNT = 4 * GROUP


class Problem:
    """A stretch of points among 5,003 targets, so that the last leaf is short."""

    def __init__(self, metric, dim, a=None, b=None):
        self.space, self.rng = Space.of(metric, None, dim, 100.0), np.random.default_rng(1)
        a, b = (a, b) if a is not None else (30 * side for side in uniform(5003, 5003, dim))
        self.a = in_kd_order(self.space.embed(a))[0][: len(a)][-COUNT:]
        self.b = in_kd_order(self.space.embed(b))[0]
        self.costs = np.array([self.space.lengths(x[None], self.b[: len(b)]) for x in self.a])
        self.nearest = np.argpartition(self.costs, range(3))[:, :3]
        self.spacing = np.median(self.costs[range(COUNT), self.nearest[:, 1]])

    def check(self, prices, keeps, limit=math.inf, ceiling=math.inf):
        """Returns the share that shortlists settle. With no scans allowed, others get no floor."""
        values = np.where(self.costs > limit, FORBIDDEN, self.costs + prices)
        hints = self.nearest[range(COUNT), self.rng.integers(3, size=COUNT)]
        effort = Effort(0.0, self.spacing / 100, keeps, most_scans=0)
        tree = price_tree(self.space, self.b, prices, limit)
        found = minima_of(tree, self.a, hints, effort, ceiling)
        least, is_settled = np.minimum(values.min(axis=1), ceiling), found.floors > 0
        assert (found.floors <= least).all()
        for got in found.floors, found.best:
            noise = 2 * self.space.metric.noise
            np.testing.assert_allclose(got[is_settled], least[is_settled], 1e-12, noise)
        return is_settled.mean()


@pytest.mark.parametrize("keeps", [False, True])
def test_ordinary_rows_need_no_search(metric, dim, keeps):
    problem = Problem(metric, dim)
    assert problem.check(problem.spacing * (1 + problem.rng.random(5003)), keeps) > 0.7


@pytest.mark.parametrize("keeps", [False, True])
@pytest.mark.parametrize("shift", [0.0, 4.0])
def test_values_that_differ_beyond_float32(metric, dim, keeps, shift):
    """Each point is half way between several targets of a lattice, whose prices barely differ."""
    side = round(4500 ** (1 / dim))
    b = np.array(list(itertools.product(range(side), repeat=dim))) * (0.9 / side)
    problem = Problem(metric, dim, b + (0.5 + shift) * 0.9 / side, b)
    prices = problem.spacing * (1 + 1e-8 * problem.rng.random(len(b)))
    assert problem.check(prices, keeps) > 0.3


@pytest.mark.parametrize("keeps", [False, True])
def test_pairs_at_the_very_limit(metric, dim, keeps):
    """Some are just allowed and some are just not, and nearer targets are too dear."""
    problem = Problem(metric, dim)
    shares = []
    for point, nudge in itertools.product(range(0, COUNT, 61), (1 + 1e-13, 1 - 1e-13)):
        target = problem.nearest[point, 2]
        prices = np.where(np.arange(5003) == target, 1.0, 50.0) * problem.spacing
        limit = problem.costs[point, target] * nudge
        shares.append(problem.check(prices, keeps, limit, 99 * problem.spacing))
    assert np.mean(shares) > 0.7


@pytest.mark.parametrize("keeps", [False, True])
@pytest.mark.parametrize("jump", [1e6, 1e12, 1e25, 1e45])
def test_prices_that_jump(metric, dim, keeps, jump):
    """A few cheap targets are in reach of some points only, which no hint need know."""
    problem = Problem(metric, dim)
    is_cheap = problem.rng.random(5003) < 0.02
    prices = problem.spacing * (1 + problem.rng.random(5003) + jump * ~is_cheap)
    for limit in math.inf, 3 * problem.spacing:
        problem.check(prices, keeps, limit, 3 * jump * problem.spacing)


@pytest.mark.parametrize("width", [1e-4, 1e-9, 1e-30])
def test_a_tight_cluster_among_spread_points(metric, dim, width):
    a, b = (30 * side for side in uniform(COUNT, 5003, dim))
    a[::3], b[::3] = a[::3] * width, b[::3] * width
    problem = Problem(metric, dim, a, b)
    problem.check(problem.rng.random(5003) * problem.costs.min(), keeps=False)
