"""How much of a coarse-grid correction is taken, and who bids again after it."""

import numpy as np
import pytest

from geomatch.solvers.multiscale import coarse_grid, conjugate_gradients, line_search, solver
from geomatch.solvers.multiscale.auction.graph import DEGREE
from geomatch.solvers.multiscale.state import Stage
from tests.support import certified, thin_curve, uniform


def slacks(graph):
    """Of each bidder that has an object, in increments."""
    owners, rises = graph.owners.read(), graph.rises.read()
    objects = np.flatnonzero(owners)
    edges = graph.edges.read()[owners[objects] - 1]
    heads = edges[:, :DEGREE]
    values = edges[:, DEGREE:].view("f4") + rises[heads]
    own = np.where(heads == objects[:, None], values, np.inf).min(axis=1)
    return (own - values.min(axis=1)) / graph.increment


def after(stage, look, monkeypatch):
    row = solver.LOOP[stage]

    def work(state):
        if is_done := row.work(state):
            look(state)
        return is_done

    monkeypatch.setitem(solver.LOOP, stage, row._replace(work=work))


@pytest.mark.parametrize("options", [{}, {"unmatched_cost": 10}], ids=["no limit", "limit"])
def test_on_a_thin_curve_steps_are_cut_and_no_bidder_keeps_a_poor_object(options, monkeypatch):
    steps, before, afterwards = [], [], []

    def look_before(state):
        steps.append(state.coarse_grid.step)
        before.append(slacks(state.auction.graph).max())
        np.testing.assert_array_equal(*state.auction.graph.rises.read().reshape(2, -1))

    def look_afterwards(state):
        auction = state.auction
        afterwards.append(slacks(auction.graph).max())
        count = np.count_nonzero(auction.graph.owners.read()) + auction.count_unassigned()
        assert count + auction.graph.is_out.read().sum() == auction.waiting.rows

    after(Stage.TAKE_STEP, look_before, monkeypatch)
    after(Stage.RELEASE, look_afterwards, monkeypatch)
    for count in 50_000, 60_000, 70_000:  # how steep the corrections of one get is by chance
        certified(*thin_curve(count), **options)
    assert min(steps) < 1
    assert max(afterwards) < 1.01 * line_search.MAX_SLACK < max(before) / 10


def test_a_correction_that_is_far_too_steep_is_cut_back(monkeypatch):
    steps, solve = [], conjugate_gradients.solve
    monkeypatch.setattr(conjugate_gradients, "solve", lambda *given: 10 * solve(*given))
    after(Stage.FIND_STEP, lambda state: steps.append(state.coarse_grid.step), monkeypatch)
    certified(*uniform(20_000))
    assert 0.03 < steps[0] < 0.4


def test_the_model_learns_the_edges_that_cut_a_step_short(monkeypatch):
    steps = []

    def note(state):
        if state.coarse_grid.done > 1:  # a phase's first correction has learnt nothing yet
            steps.append(state.coarse_grid.step)

    after(Stage.FIND_STEP, note, monkeypatch)

    def mean_step():
        steps.clear()
        for count in range(40_000, 100_000, 10_000):  # one input alone is too much by chance
            certified(*thin_curve(count))
        return np.mean(steps)

    learning = mean_step()
    monkeypatch.setattr(coarse_grid, "add_edges", lambda *_: None)
    assert mean_step() < 0.75 * learning
