"""Limits so short that the finest level is solved from prices of zero, and wider ones."""

import itertools

import numpy as np
import pytest

import geomatch
from geomatch.solvers.multiscale import levels
from geomatch.solvers.multiscale.state import Stage
from tests.solvers.multiscale.support import phases_of_finest_level
from tests.support import METRICS, limit_against_scipy, name_of, uniform

N = 40_000
SPACING = N**-0.5


@pytest.mark.parametrize("spacings", [1, 2.5])
def test_one_phase_is_enough(spacings, stages_run):
    a, b = uniform(N)
    geomatch.verify(a, b, geomatch.match(a, b, max_distance=spacings * SPACING))
    assert phases_of_finest_level(stages_run) == 1
    assert not {Stage.INHERIT_PRICES, Stage.CORRECT_PRICES} & set(stages_run)


@pytest.mark.parametrize(
    ("crowded_side", "spacings", "unmatched_spacings"),
    [(0, 2, 2), (1, 2, 2), (None, 10, 10), (None, 2, 100)],
)
def test_a_crowd_or_a_long_reach_inherits_prices(
    crowded_side, spacings, unmatched_spacings, stages_run
):
    points = uniform(N)
    if crowded_side is not None:
        points[crowded_side][: N // 50] *= SPACING
    limits = {"max_distance": spacings * SPACING, "unmatched_cost": unmatched_spacings * SPACING}
    geomatch.verify(*points, geomatch.match(*points, **limits))
    assert Stage.INHERIT_PRICES in stages_run


@pytest.mark.parametrize("eps", [0.5, 1e-7])
@pytest.mark.parametrize("options", METRICS, ids=name_of)
def test_against_scipy(options, eps, stages_run, auction_only):
    a, b = uniform(1500, 1540)
    distance = 0.05 * (111 if options["metric"] == "haversine" else 1)  # kilometres in a degree
    limit_against_scipy(a, b, eps, max_distance=distance, **options)
    assert phases_of_finest_level(stages_run)
    assert Stage.INHERIT_PRICES not in stages_run


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean"])
def test_points_beyond_a_wide_limit_move_no_coarse_point(metric, monkeypatch, auction_only):
    widths, is_coarsest = [], levels.is_coarsest

    def noting(state):
        sides = state.a, state.b
        widths.append([np.ptp(x.points.read(0, state.count(x)), axis=0).max() for x in sides])
        return is_coarsest(state)

    monkeypatch.setattr(levels, "is_coarsest", noting)
    a, b = uniform(1600)
    b[:3] = [[90, 0], [0, -70], [-80, 60]]
    limit_against_scipy(a, b, 0.01, max_distance=5, metric=metric)
    ratios = [width_b / width_a for width_a, width_b in widths[:3]]
    assert ratios[0] > 100
    assert 0.8 < min(ratios[1:]) <= max(ratios[1:]) < 1.2


def test_ties_on_a_lattice(stages_run, auction_only):
    a = np.array(list(itertools.product(range(36), repeat=2)), float)
    limit_against_scipy(a, a + np.array([1.5, 0]), 1e-4, max_distance=3)
    assert Stage.INHERIT_PRICES not in stages_run
