"""References for transport plans: POT's exact solver on the full matrix of costs."""

import numpy as np
import ot
import pytest

import geomatch
from geomatch.solvers.transport import sizes
from tests.support import cost_matrix

ARRAYS = ("row_ind", "col_ind", "mass", "distances", "u", "v", "weights_a")


def weighted(n, m=None, dim=2, seed=0):
    rng, m = np.random.default_rng(seed), m or n
    return rng.random((n, dim)), rng.random((m, dim)), rng.random(n), rng.random(m)


def shares(weights, count):
    weights = np.ones(count) if weights is None else np.asarray(weights, float)
    return weights / weights.max() / (weights / weights.max()).sum()


def certified(a, b, weights_a=None, weights_b=None, eps=0.01, **options):
    plan = geomatch.transport(a, b, weights_a, weights_b, eps, **options)
    geomatch.verify(a, b, plan)
    assert plan.total_cost <= (1 + eps) * plan.lower_bound
    assert len(plan.mass) <= 1.2 * (len(a) + len(b))
    assert (plan.mass > 0).all()
    assert (np.diff(plan.row_ind * len(b) + plan.col_ind) > 0).all()
    return plan


def against_pot(a, b, weights_a=None, weights_b=None, eps=0.01, **options):
    """Solve, and check every claim against the full matrix of costs."""
    plan = certified(a, b, weights_a, weights_b, eps, **options)
    costs = cost_matrix(a, b, options.get("metric", "euclidean"), options.get("p"))
    assert (plan.u[:, None] + plan.v <= costs + 1e-9 * costs.max()).all()
    moved = plan.to_sparse()
    assert plan.total_cost == pytest.approx((moved * costs).sum(), rel=1e-9)
    if "capacity" in options:
        supply = np.ones(len(a)) if weights_a is None else np.asarray(weights_a, float)
        demand = np.minimum(np.broadcast_to(options["capacity"], len(b)), supply.sum())
        np.testing.assert_allclose(moved.sum(axis=1), supply, rtol=1e-12)
        assert (moved.sum(axis=0) <= demand * (1 + 1e-12)).all()
        assert (plan.v <= 0).all()
        supply = np.append(supply, max(demand.sum() - supply.sum(), 0))
        costs = np.vstack([costs, np.zeros(len(b))])
    else:
        supply, demand = shares(weights_a, len(a)), shares(weights_b, len(b))
        np.testing.assert_allclose(moved.sum(axis=1), supply, rtol=1e-13, atol=4e-18)
        np.testing.assert_allclose(moved.sum(axis=0), demand, rtol=1e-13, atol=4e-18)
    total, scale = supply.sum(), costs.max() or 1.0
    optimum = (
        ot.emd2(supply / total, demand / total, costs / scale, numItermax=10**8) * total * scale
    )
    assert plan.lower_bound <= optimum * (1 + 1e-7)
    assert optimum * (1 - 1e-7) <= plan.total_cost <= (1 + eps) * optimum * (1 + 1e-7)
    return plan


def use_small_blocks(monkeypatch):
    """Reach blocks, their votes and their growth at sizes that POT solves in a moment."""
    monkeypatch.setattr(sizes, "PATCHED_SIZE", 800)
    monkeypatch.setattr(sizes, "OPENING_PATCHES", (16, 32, 32))
    monkeypatch.setattr(sizes, "MIDDLE_PATCHES", (32, 64, 64))
    monkeypatch.setattr(sizes, "LARGE_PATCHES", (128, 128))
    monkeypatch.setattr(sizes, "BLOCK_SIZE", 400)


def assert_same_bits(first, second):
    for name in ARRAYS:
        assert getattr(first, name).tobytes() == getattr(second, name).tobytes(), name
    assert (first.total_cost, first.lower_bound) == (second.total_cost, second.lower_bound)
