"""Near copies with some points replaced: a few long pairs among many short ones."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from geomatch.runtime.snapshots import Allocator
from geomatch.solvers.multiscale import candidates, long_edges, objects, schedule, solver
from geomatch.solvers.multiscale.auction.graph import DEGREE, Graph
from geomatch.solvers.multiscale.state import Stage
from geomatch_storage.paging import Pager
from geomatch_storage.windows import Window
from tests.solvers.multiscale.support import near_copy, phases_of_finest_level
from tests.support import against_scipy, certified, limit_against_scipy


def after(stage, look, monkeypatch):
    """Call `look` whenever a stage of the finest level is done."""
    row = solver.LOOP[stage]

    def work(state):
        if (is_done := row.work(state)) and not state.level:
            look(state)
        return is_done

    monkeypatch.setitem(solver.LOOP, stage, row._replace(work=work))


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cityblock"])
@pytest.mark.parametrize("missing", [0, 3, 400])
def test_against_scipy(metric, missing, auction_only, stages_run):
    a, b = near_copy(2000, 40)
    against_scipy(a[: len(a) - missing], b, 1e-4, metric=metric)
    assert Stage.ADD_TARGET_EDGES in stages_run


def test_against_scipy_under_a_limit_that_only_some_long_pairs_meet(auction_only, stages_run):
    limit_against_scipy(*near_copy(2000, 40), 1e-4, max_distance=0.3)
    assert Stage.ADD_TARGET_EDGES in stages_run


def test_long_rows_get_their_best_edges_to_other_long_targets(monkeypatch):
    shares = []

    def look(state):
        rows, targets = (ends.indices.read(0, ends.count) for ends in state.long_pairs)
        points = state.a.points.take(rows), state.b.points.take(targets)
        best = np.argsort(cdist(*points) + state.b.prices.take(targets))[:, :5]
        wanted = objects.objects_of(state, targets)[best]
        edges = state.auction.graph.edges.take(rows)[:, :DEGREE]
        shares.append((wanted[:, :, None] == edges[:, None]).any(axis=2).mean())

    after(Stage.ADD_ROW_EDGES, look, monkeypatch)
    certified(*near_copy(10_000, 200))
    assert min(shares) > 0.98


def test_long_targets_get_the_edges_that_set_their_prices(monkeypatch):
    shares = []

    def look(state):
        ends, count = state.long_pairs.b, state.count(state.a)
        targets = ends.indices.read(0, ends.count)
        costs = cdist(state.b.points.take(targets), state.a.points.read(0, count))
        edges = state.auction.graph.edges.take(np.argmin(costs + state.a.prices.read(), axis=1))
        heads = objects.objects_of(state, targets)
        shares.append((edges[:, :DEGREE] == heads[:, None]).any(axis=1).mean())

    monkeypatch.setattr(long_edges, "FROM_ROW", 0)
    after(Stage.ADD_ROW_EDGES, look, monkeypatch)
    after(Stage.ADD_TARGET_EDGES, look, monkeypatch)
    certified(*near_copy(10_000, 200))
    lacked_before, lacked_after = 1 - np.reshape(shares, (-1, 2)).mean(axis=0)
    assert lacked_after < lacked_before / 2  # where many rows are tied, it gets only a few


def test_tight_edges_that_would_be_lost_take_the_place_of_links():
    tight, best = np.full((2, DEGREE), -1, np.int32), np.array([[1, 1], [2, 2]], np.int32)
    tight[0, :6], tight[1, :9] = (0, 2, 7, -1, 8, 7), np.arange(10, 19)
    links = np.full((len(candidates.LINKS), 2), 99, np.int32)
    candidates.keep_tight(tight, np.zeros(2, np.int32), best, links)
    assert links.T.tolist() == [[7, 8, 99, 99, 99, 99], [10, 11, 12, 13, 14, 99]]


def test_the_tight_targets_of_a_row_include_its_new_partner(monkeypatch):
    shares = []

    def look(state):
        if state.tight_targets.rows:
            tight, partners = state.tight_targets.read(), state.a.partners.read()
            shares.append(((tight == partners[:, None]).any(axis=1).mean(), (tight >= 0).mean()))

    monkeypatch.setattr(schedule, "USUAL_EXCESS", 0.01)
    after(Stage.AUGMENT, look, monkeypatch)
    a, b = near_copy(10_000, 200)
    certified(a[:-50], b)
    assert min(with_partner for with_partner, _ in shares) > 0.99
    assert shares[-1][1] < 0.5


@pytest.mark.parametrize("missing", [0, 3])
def test_recentred_prices_are_steep_only_along_the_long_pair(missing, monkeypatch):
    a, b = near_copy(5000, 0, dim=2, jitter=1e-3)
    a[0], b[0], slopes = (0.3, 0.5), (0.7, 0.5), []

    def look(state):
        points, prices = state.b.points.read(0, len(b)), state.b.prices.read()
        slopes.append(pdist(prices[:, None]) / pdist(points))

    monkeypatch.setattr(schedule, "SETBACK", 0.01)
    after(Stage.RECENTRE, look, monkeypatch)
    certified(a[: len(a) - missing], b, 1e-4)
    assert slopes[-1].max() < 1.01
    assert np.quantile(slopes[-1], 0.9) < 0.9


@pytest.mark.parametrize("seed", range(3))
def test_ten_replaced_points_need_few_phases(seed, stages_run):
    certified(*near_copy(30_000, 10, seed=seed))
    assert (Stage.RECENTRE, Stage.NORMALISE) in itertools.pairwise(stages_run)
    assert phases_of_finest_level(stages_run) <= 6


def test_a_squared_cost_is_never_recentred(stages_run):
    certified(*near_copy(10_000, 10), metric="sqeuclidean")
    assert Stage.ADD_ROW_EDGES in stages_run
    assert Stage.RECENTRE not in stages_run


def test_added_edges_have_their_true_values_beside_far_outliers(monkeypatch):
    errors = []

    def look(state):
        ends, graph = state.long_pairs.a, state.auction.graph
        rows = ends.indices.read(0, ends.count)
        edges = graph.edges.take(rows)
        targets = objects.targets_of(state, edges[:, :DEGREE].ravel())
        ways = (
            state.b.points.take(targets).reshape(-1, DEGREE, 2)
            - ends.points.read()[: len(rows), None]
        )
        values = (ways**2).sum(axis=2) + state.b.prices.take(targets).reshape(-1, DEGREE)
        values = (values + state.a.prices.take(rows)[:, None]) / state.unit
        errors.append((abs(edges[:, DEGREE:].view(np.float32) - values) / (1 + values)).max())

    a, b = near_copy(10_000, 200, dim=2)
    b[:2] = (-300, 0), (0, -300)
    after(Stage.ADD_TARGET_EDGES, look, monkeypatch)
    certified(a[:-100], b, metric="sqeuclidean")
    assert max(errors) < 0.01


def test_a_row_that_is_offered_more_edges_than_it_can_hold_keeps_its_first():
    pager, heads = Pager(), np.arange(20, 50, dtype=np.int32)
    edges = pager.wrap(np.tile(np.r_[np.arange(DEGREE), np.zeros(DEGREE)].astype("i4"), (60, 1)))
    market = Graph.of(Allocator(pager), edges, 0, 0.1).open_edges(Window(pager))
    long_edges._add_edges(market, np.zeros_like(heads), heads, np.ones(30))
    assert edges.read()[0, 0] == 0
    assert np.isin(heads[: DEGREE - 3], edges.read()[0, :DEGREE]).all()
