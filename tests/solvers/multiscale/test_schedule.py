"""When a level is priced, how hard, and with what increment."""

import itertools

import numpy as np
import pytest

from geomatch.geometry.truncation import Truncation
from geomatch.runtime.snapshots import ABSENT
from geomatch.solvers.multiscale import phases, pricing, schedule, solver, tail
from geomatch.solvers.multiscale.state import Stage, State, Totals
from tests.support import against_scipy, certified, uniform


def far_apart(count):
    a, b = uniform(count)
    return a, b + np.array([1.0, 0.0])


@pytest.fixture
def searches(monkeypatch):
    """How hard each pricing of the finest level's rows searched."""
    efforts, run = [], pricing._run

    def watched(state, task):
        if not state.level and task.certifies and state.is_starting:
            efforts.append(task.effort)
        return run(state, task)

    monkeypatch.setattr(pricing, "_run", watched)
    return efforts


def test_a_level_that_inherits_a_small_gap_is_priced_once_and_keeps_no_edges(searches):
    against_scipy(*far_apart(1600))
    assert [effort.keeps for effort in searches] == [False]


def test_a_search_that_was_too_loose_is_repeated_before_any_phase(searches, monkeypatch):
    monkeypatch.setattr(schedule, "AIM", 1000)
    monkeypatch.setattr(schedule, "MAX_TOLERANCE", 1000)
    before_phases, open_auction = [], phases.open_auction

    def noting(state):
        before_phases.extend([] if state.level else [len(searches)])
        return open_auction(state)

    monkeypatch.setattr(phases, "open_auction", noting)
    against_scipy(*far_apart(2400))
    assert min(before_phases, default=2) == 2
    assert [effort.keeps for effort in searches[:2]] == [False, True]
    assert searches[1].tolerance < searches[0].tolerance


def test_with_long_edges_coarse_levels_leave_room_for_fine_ones():
    coarser = schedule.Schedule(long_edges=True)
    goals = [coarser.next_level(0.01, level).goal for level in range(4)]
    assert goals[0] == 0.01
    assert (np.diff(goals) < 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_gap_that_refining_adds_little_to_is_closed_on_a_coarse_level(searches, seed):
    rng = np.random.default_rng(seed)
    a, b = np.sin(rng.random((2, 20_000, 1)) * [4, 7, 3]) + rng.normal(0, 0.003, (2, 20_000, 3))
    certified(a, b + 0.2, max_distance=0.3)
    assert len(searches) == 1


def test_the_increment_follows_the_gap_down_and_up():
    plan, increments = schedule.Schedule(goal=0.01), []
    for excess in 0.5, 0.1, 0.011, 0.9:
        plan.plan(1.0, excess, False)
        increments.append(plan.increment)
    first, second, near_miss, after_a_setback = increments
    assert second == pytest.approx(first / schedule.DIVISOR)
    assert second / 2 < near_miss < second
    assert after_a_setback > near_miss


def test_setbacks_spare_the_increment():
    plan = schedule.Schedule(goal=0.01, mean=1.0, radius=0.1)
    for excess in 0.05, 0.05, 0.05:
        plan.plan(1.0, excess, False)
    assert plan.increment >= 0.0035


def test_after_a_phase_that_overshoots_the_prices_go_half_way_back(stages_run, monkeypatch):
    """One phase's duals are taken twice as far, which proves less than where it began."""
    bounds, close, price = [], solver.LOOP[Stage.CLOSE_AUCTION], solver.LOOP[Stage.PRICE]

    def overshoot(state):
        if not state.level and len(bounds) == 2 and state.is_starting:
            state.unit *= 2
        return close.work(state)

    def note(state):
        if (is_done := price.work(state)) and not state.level:
            bounds.append(state.totals.cost - state.totals.slack)
        return is_done

    monkeypatch.setitem(solver.LOOP, Stage.CLOSE_AUCTION, close._replace(work=overshoot))
    monkeypatch.setitem(solver.LOOP, Stage.PRICE, price._replace(work=note))
    certified(*uniform(5000), 0.001, metric="sqeuclidean")
    assert (Stage.PRICE, Stage.NORMALISE) in itertools.pairwise(stages_run)
    assert bounds[3] > max(bounds[1], bounds[2])


@pytest.mark.parametrize(
    ("radius", "excess", "lacks_edges"), [(0.5, 0.1, False), (0.5, 0.2, True), (2.0, 0.1, True)]
)
def test_edges_are_lacking_among_short_pairs_or_after_a_phase_that_leaves_too_much(
    radius, excess, lacks_edges
):
    plan = schedule.Schedule(goal=0.01, mean=1.0, radius=radius)
    plan.plan(1.0, 0.5, False)
    assert plan.increment == 0.25
    plan.plan(1.0, excess, False)
    assert plan.may_lack_edges == lacks_edges
    assert plan.lacks_edges == (excess > 0.1)  # only then is memory spent on the tight edges


@pytest.mark.parametrize(("excess", "goes_on"), [(0.05, True), (0.2, False)])
def test_recentring_stops_once_it_has_widened_the_gap(excess, goes_on):
    plan = schedule.Schedule(excess_to_beat=0.09)
    plan.judge_recentring(excess)
    plan.judge_recentring(0.3)  # a later pricing says nothing of it
    assert plan.may_recentre == goes_on


@pytest.mark.parametrize(("progress", "retries"), [(0.9, True), (0.4, False)])
def test_recentring_is_tried_again_if_the_phases_stall_without_it(progress, retries):
    plan = schedule.Schedule(goal=0.001, may_recentre=False)
    for phase in range(schedule.RETRY):
        assert not plan.may_recentre
        plan.plan(1.0, 0.2 * progress**phase, False)
    assert plan.may_recentre == retries


def test_a_phase_of_a_small_level_seldom_needs_a_second_visit(stages_run):
    against_scipy(*uniform(2048, dim=3), 1e-4)
    assert stages_run.count(Stage.BID_IN_REGIONS) <= 1.3 * stages_run.count(Stage.AUGMENT)


@pytest.mark.parametrize(
    ("slack", "level", "keeps_edges"), [(0.018, 0, False), (0.022, 0, True), (0.018, 1, True)]
)
def test_a_pricing_that_may_well_be_the_last_keeps_no_edges(slack, level, keeps_edges):
    state = State(schedule=schedule.Schedule(goal=0.01, mean=1.0), totals=Totals(1.0, slack))
    state.a.levels, state.truncation = [ABSENT] * (level + 1), Truncation()
    assert solver._after_lowering(state) is Stage.NORMALISE
    assert state.schedule.expects_phase == keeps_edges
    assert state.schedule.tolerance == pytest.approx(schedule.TOLERANCE * 0.01)


def test_when_most_of_the_last_bidders_are_served_greedily_the_rest_try_again(monkeypatch):
    tries, assign, row = [], tail._assign_some, solver.LOOP[Stage.COMPLETE_GREEDILY]

    def noting(state, waiting, allowance):
        tries.append([len(waiting), assign(state, waiting, allowance)])
        return tries[-1][1]

    def work(state):
        before, is_done = len(tries), row.work(state)
        if len(tries) > before:
            tries[-1].append(is_done)
        return is_done

    monkeypatch.setattr(tail, "_assign_some", noting)
    monkeypatch.setitem(solver.LOOP, Stage.COMPLETE_GREEDILY, row._replace(work=work))
    certified(*uniform(200_000))
    few = {(2 * served >= count, done) for count, served, done in tries if served < count < 128}
    assert few == {(True, False), (False, True)}
