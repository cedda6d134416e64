"""The core and the tails of a heavy-tailed set are ordered apart."""

import numpy as np
import pytest

import geomatch
from geomatch.geometry import heavy_tails
from geomatch.geometry.kd_order import Cell, Side
from geomatch.runtime.tasks import WorkerPool
from geomatch.solvers.multiscale import solver
from geomatch.solvers.multiscale.state import Stage
from geomatch_storage.paging import Pager
from tests.support import against_scipy, certified, in_kd_order, student, uniform


def ordered_side(points):
    pager = Pager()
    return Side(*map(pager.wrap, in_kd_order(points))), Cell(0, 0, len(points))


@pytest.mark.parametrize("dim", [2, 3, 6])
def test_each_tail_has_the_points_farthest_beyond_one_face(dim):
    points = student(6000, dim)[0] + 100
    side, cell = ordered_side(points)
    core = heavy_tails.find_core(side, cell)
    cells = heavy_tails.split(WorkerPool(side.points.pager, 1), side, core)
    offsets = np.stack([core.centre - points, points - core.centre], axis=2).reshape(6000, -1)
    parts = np.where(offsets.max(axis=1) > core.radius, 1 + offsets.argmax(axis=1), 0)
    assert 0.8 < np.mean(parts == 0) < 0.95
    assert [sorted(side.labels.read(cell.start, cell.stop)) for cell in cells] == [
        np.flatnonzero(parts == part).tolist() for part in range(2 * dim + 1)
    ]
    np.testing.assert_array_equal(side.points.read(), points[side.labels.read()])


@pytest.mark.parametrize(
    "points",
    [
        np.random.default_rng(0).normal(size=(6000, 3)) * [1, 0.1, 0.1],
        np.vstack([uniform(6000)[0], [[1e6, 0]]]),
        np.vstack([np.zeros((4000, 2)), student(2000, 2)[0]]),
    ],
    ids=["gaussian", "one outlier", "mostly one point"],
)
def test_other_sets_stay_whole(points):
    assert heavy_tails.find_core(*ordered_side(points)) is None


@pytest.mark.parametrize("surplus", [0, 100])
def test_against_scipy(surplus, stages_run, monkeypatch):
    monkeypatch.setattr(heavy_tails, "SAMPLES", 250)
    a, b = student(2100 + surplus, 3)
    against_scipy(a[surplus:], b)
    assert Stage.ORDER_TAILS in stages_run


def test_the_order_of_the_input_does_not_matter(stages_run):
    a, b = student(5000, 2)
    forward, backward = geomatch.match(a, b), geomatch.match(a[::-1], b)
    np.testing.assert_array_equal(forward.col_ind, backward.col_ind[::-1])
    assert Stage.ORDER_TAILS in stages_run


def test_few_cells_reach_from_the_core_far_into_a_tail(monkeypatch):
    counts, row = [], solver.LOOP[Stage.COARSEN]

    def count(state):
        if state.level == 1 and state.is_starting:
            radii = np.abs(state.b.levels[0].read()).max(axis=1).reshape(-1, 64)
            counts.append(np.count_nonzero(radii.max(axis=1) > 8 * radii.min(axis=1).clip(1)))
        return row.work(state)

    monkeypatch.setitem(solver.LOOP, Stage.COARSEN, row._replace(work=count))
    certified(*student(1 << 15, 3), 1.0)
    monkeypatch.setattr(heavy_tails, "find_core", lambda *_: None)
    certified(*student(1 << 15, 3), 1.0)
    assert counts[0] < counts[1] / 4
