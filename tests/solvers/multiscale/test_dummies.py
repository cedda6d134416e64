"""Dummy bidders, which take the targets that are to have no partner."""

import numpy as np
import pytest

import geomatch
from geomatch.solvers.multiscale import objects, solver, tail
from geomatch.solvers.multiscale.auction.graph import DEGREE
from geomatch.solvers.multiscale.state import Stage
from tests.solvers.multiscale.support import phases_of_finest_level
from tests.support import against_scipy, certified, uniform

LIMITS = [{}, {"max_distance": 0.12}, {"max_distance": 0.03, "unmatched_cost": 3.0}]


def watch(monkeypatch, stage, look):
    row = solver.LOOP[stage]

    def work(state):
        if state.is_starting:
            look(state)
        return row.work(state)

    monkeypatch.setitem(solver.LOOP, stage, row._replace(work=work))


@pytest.mark.parametrize("limit", LIMITS, ids=str)
@pytest.mark.parametrize("dummy_bids", [0, tail.MAX_DUMMY_BIDS], ids=["searches", "bids"])
def test_each_bidder_owns_one_object_or_is_out_or_waits(limit, dummy_bids, monkeypatch):
    floors = []

    def check(state):
        auction, rows = state.auction, state.count(state.a)
        graph = auction.graph
        owners, prices = graph.owners.read() - 1, graph.prices.read()
        owned, out = np.flatnonzero(owners >= 0), np.flatnonzero(graph.is_out.read())
        assert sorted([*owners[owned], *out, *auction.unassigned()]) == list(range(rows))
        assert (graph.edges.read()[owners[owned], :DEGREE] == owned[:, None]).any(axis=1).all()
        rises, published = graph.rises.read().reshape(2, -1)
        assert rises.tolist() == published.tolist()
        assert (prices + rises).min() >= auction.floor() - graph.increment
        excess = prices + rises - auction.floor()
        is_left = (owners < 0) & (np.arange(len(owners)) != rows) & (prices < np.inf)
        spare, dear = (np.concatenate([*objects.unowned(state, x)]) for x in (True, False))
        assert sorted([*spare, *dear]) == np.flatnonzero(is_left).tolist()
        assert (excess[spare] < excess[dear].min(initial=np.inf)).all()
        floors.append(auction.floor())

    watch(monkeypatch, Stage.COUNT_PRICES, check)
    monkeypatch.setattr(tail, "MAX_DUMMY_BIDS", dummy_bids)
    a, b = uniform(3000, 3100)
    geomatch.verify(a, b, geomatch.match(a, b, 0.001, **limit))
    assert max(floors) > 0


@pytest.mark.parametrize("spare", [1, 30, 900])
def test_searches_from_the_floor_against_scipy(spare, monkeypatch):
    dummies = []

    def count(state):
        dummies.append(state.tail.search.ends.rows - state.tail.search.sources.rows)

    watch(monkeypatch, Stage.AUGMENT_PATHS, count)
    monkeypatch.setattr(tail, "MAX_DUMMY_BIDS", 0)
    against_scipy(*uniform(1500, 1500 + spare), eps=1e-4)
    assert max(dummies) > 0


@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
def test_spare_targets_with_long_pairs_take_few_phases(metric, stages_run):
    """If the floor stayed at 0, each phase would push rows off their targets onto spare ones."""
    a = np.random.default_rng(0).normal(size=(40_000, 2))
    certified(a[400:], 1.02 * a + 0.05, metric=metric)
    assert Stage.OUTBID in stages_run
    assert phases_of_finest_level(stages_run) <= 4
