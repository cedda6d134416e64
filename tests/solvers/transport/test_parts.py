"""The steps of a block, each against something slow and plain."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

from geomatch.geometry.costs import Space
from geomatch.solvers.transport import column_generation, export, patches, simplex, sinkhorn
from geomatch.solvers.transport.basis import Edges, new_edges
from geomatch.solvers.transport.costing import Geometry
from geomatch.solvers.transport.cuts import cut
from geomatch.solvers.transport.dense_simplex import NOISE
from geomatch.solvers.transport.indexing import distinct
from geomatch.solvers.transport.pricer import Pricer
from geomatch.solvers.transport.shortlist import MAX_WIDTH, shortlist
from geomatch.solvers.transport.stitching import Votes, stitched
from geomatch.solvers.transport.subproblem import Demand, Host, Problem

HERE, ROOT = Host(None, False), Path(__file__).parents[3]


def block(count, has_spare=False, metric="euclidean", dim=2):
    """Random entries, which are full of cycles, and the matrix of costs."""
    rng = np.random.default_rng(count)
    a, b = rng.random((2, count, dim))
    costs = np.vstack([cdist(a, b, metric), np.zeros((int(has_spare), count))])
    tails, heads = (rng.permutation(np.arange(3 * count) % n).astype(np.int32) for n in costs.shape)
    entries = Edges(tails, heads + np.int32(len(costs)), costs[tails, heads])
    masses = rng.integers(1, 4, len(tails))
    whole = np.bincount(heads, masses).astype(np.int64)
    return Problem(a, b, has_spare, entries, masses, np.zeros(count), whole), costs


def marginals(entries, masses, rows):
    return np.bincount(entries.tails, masses), np.bincount(entries.heads - rows, masses)


def bound(costs, prices, supply, demand):
    return (costs + prices).min(axis=1) @ supply - prices @ demand


def geometry(metric="euclidean", dim=2):
    return Geometry(Space.of(metric, None, dim, 1.0), False)


@pytest.mark.parametrize("has_spare", [False, True])
@pytest.mark.parametrize(
    ("count", "metric", "dim"),
    [
        *((count, "euclidean", 2) for count in (1, 16, 17, 300, 600)),
        *((41, metric, dim) for metric in ("euclidean", "sqeuclidean") for dim in (3, 5)),
        (41, "cityblock", 2),
    ],
)
def test_one_patch_is_solved_to_the_optimum(count, metric, dim, has_spare):
    """Its prices are float32, and prove that as nearly as they can be rounded."""
    problem, costs = block(count, has_spare, metric, dim)
    demand = Demand(0.0, 1.0, 0.0, 0, (3 * count,), None)
    found = patches.improve(geometry(metric, dim).space.metric, problem, demand, 0, HERE)
    given = marginals(problem.entries, problem.masses, len(costs))
    assert all(map(np.array_equal, marginals(found.entries, found.masses, len(costs)), given))
    optimum = ot.emd2(*given, costs)
    assert found.entries.costs @ found.masses == pytest.approx(optimum)
    noise = NOISE * costs.max()
    assert optimum - bound(costs, found.prices, *given) <= noise * problem.masses.sum()
    assert not has_spare or found.prices.min() == pytest.approx(0, abs=noise)


@pytest.mark.parametrize(("size", "shift"), [(2.0**-300, 0), (2.0**300, 0), (2.0**-30, 1)])
def test_a_patch_is_solved_whatever_its_size_and_place(size, shift):
    problem, costs = block(100)
    moved = problem._replace(
        a=problem.a * size + shift,
        b=problem.b * size + shift,
        entries=problem.entries._replace(costs=problem.entries.costs * size),
        prices=problem.prices + shift,
    )
    demand = Demand(0.0, 1.0, 0.0, 0, (300,), None)
    tails, heads, _ = (found := patches.improve(geometry().space.metric, moved, demand, 0, HERE))[0]
    optimum = ot.emd2(*marginals(problem.entries, problem.masses, 100), costs)
    assert costs[tails, heads - 100] @ found.masses == pytest.approx(optimum)


@pytest.mark.parametrize("has_spare", [False, True])
@pytest.mark.parametrize(("count", "kept"), [(1, 6), (2, 6), (17, 6), (700, 6), (700, 2)])
def test_the_sparse_simplex_reaches_the_optimum(count, kept, has_spare, monkeypatch):
    """Small whole masses make many pivots degenerate."""
    monkeypatch.setattr(column_generation, "KEPT_EDGES", kept)
    problem, costs = block(count, has_spare)
    found = column_generation.solve(geometry(), problem, Demand(0.0, 1.0, 0.0, 200, (), None), HERE)
    given = marginals(problem.entries, problem.masses, len(costs))
    assert all(map(np.array_equal, marginals(found.entries, found.masses, len(costs)), given))
    optimum = ot.emd2(*given, costs)
    assert found.entries.costs @ found.masses == pytest.approx(optimum)
    assert bound(costs, found.prices, *given) == pytest.approx(optimum)


@pytest.mark.parametrize("width", [0, 3, MAX_WIDTH])
def test_a_shortlist_has_every_edge_that_gains_and_none_of_the_tree(width):
    problem, costs = block(200)
    found = column_generation.solve(geometry(), problem, Demand(0.0, 1.0, 0.0, 200, (), None), HERE)
    tree = simplex.tree_of(200, found.entries, found.masses, found.prices)
    simplex.optimise(tree, found.entries, (1.0, 1.0), 0, HERE.check)
    tails, heads = np.indices(costs.shape, np.int32).reshape(2, -1)
    edges, parents = Edges(tails, heads + np.int32(200), costs.ravel()), tree.basis.parent
    potentials = tree.basis.potential
    edges.costs[[5, 30_000]] = (potentials[edges.tails] - potentials[edges.heads])[
        [5, 30_000]
    ] - 0.1
    gains = potentials[edges.tails] - potentials[edges.heads] - edges.costs > 0.05
    listed = shortlist(tree.basis, edges, 0.05, width, new_edges(costs.size))
    assert set(np.flatnonzero(gains)) <= set(200 * listed.tails + listed.heads - 200)
    assert (parents[listed.tails] != listed.heads).all()
    assert (parents[listed.heads] != listed.tails).all()
    assert gains.sum() < len(listed.costs) < costs.size / (10 if width == 0 else 1)


def test_rows_get_edges_to_the_columns_around_their_heaviest():
    problem, costs = block(200, has_spare=True)
    problem = problem._replace(masses=np.random.default_rng(0).permutation(600) + 1)
    edges = Pricer(geometry(), problem, HERE).to_neighbours()
    np.testing.assert_allclose(edges.costs, costs[edges.tails, edges.heads - 201])
    for row in range(200):
        own = np.where(problem.entries.tails == row, problem.masses, 0).argmax()
        apart = cdist(problem.b[[problem.entries.heads[own] - 201]], problem.b)[0]
        assert set(edges.heads[edges.tails == row] - 201) == set(apart.argsort()[:8])


@pytest.mark.parametrize(
    ("gain", "ratio", "passes", "expected"),
    [(0, 1, 32, True), (0, 1, 64, False), (0.1, 1, 32, False), (0, 0.8, 32, False)],
)
def test_a_solve_stalls_if_neither_cost_nor_slack_falls(gain, ratio, passes, expected):
    history = [(100 - gain * number, ratio**number) for number in range(6)]
    demand = Demand(0.01, 1.0, 0.0, passes, (), None)
    assert column_generation._is_stalled(history, demand, 1.0) == expected


@pytest.mark.parametrize("spread", [1, 64, 65, 10**6])
def test_distinct_rows_are_numbered_as_numpy_does(spread):
    rows = np.random.default_rng(spread).integers(-1, spread, 3000)
    assert all(map(np.array_equal, distinct(rows), np.unique(rows, return_inverse=True)))


def solved_block(noise, has_spare=False):
    """An optimal plan with noisy prices, and the function from prices to their bound's loss."""
    problem, costs = block(300, has_spare)
    supply, demand = marginals(problem.entries, problem.masses, len(costs))
    if has_spare:
        supply[-1], demand = supply[-1] + len(demand), demand + 1
    flows, log = ot.emd(supply, demand, costs, log=True)
    tails, heads = (ends.astype(np.int32) for ends in flows.nonzero())
    problem = problem._replace(
        entries=Edges(tails, heads + np.int32(len(costs)), costs[tails, heads]),
        masses=flows[tails, heads].astype(np.int64),
        prices=np.abs(np.random.default_rng(0).normal(log["v"].max() - log["v"], noise)),
        column_masses=demand.astype(np.int64),
    )
    return (
        problem,
        lambda prices: (log["cost"] - bound(costs, prices, supply, demand)) / supply.sum(),
    )


@pytest.mark.parametrize(
    ("noise", "has_spare", "is_damped", "left"),
    [(0.003, False, False, 0.05), (0.003, True, False, 0.05), (0.01, False, True, 0.5)],
)
def test_sinkhorn_mends_noisy_prices(noise, has_spare, is_damped, left):
    problem, loss = solved_block(noise, has_spare)
    before = loss(problem.prices)
    refined = sinkhorn.refined_prices(geometry(), problem, before, is_damped, HERE)
    assert loss(refined) < left * before
    assert not has_spare or refined.min() == pytest.approx(0, abs=1e-12)


def test_mass_in_other_blocks_holds_a_price_in_place():
    problem, loss = solved_block(0.003)
    is_shared = np.arange(len(problem.b)) % 10 == 0
    problem = problem._replace(column_masses=problem.column_masses * (1 + 1000 * is_shared))
    refined = sinkhorn.refined_prices(geometry(), problem, loss(problem.prices), False, HERE)
    changes = np.abs(refined - problem.prices)
    assert changes[is_shared].mean() < changes[~is_shared].mean() / 10


def test_stitching_undoes_each_piece_s_constant():
    rng = np.random.default_rng(0)
    prices, offsets = rng.normal(size=110), np.append(0, rng.normal(size=9))
    pieces = np.repeat(np.arange(10, dtype=np.int32), 20)
    columns = 10 * pieces + np.arange(200, dtype=np.int32) % 20
    voted = prices[columns] + offsets[pieces]
    votes = Votes(pieces, columns, rng.uniform(0.1, 1, 200), voted, offsets == 0)
    np.testing.assert_allclose(stitched(votes, 110), prices, atol=0.01)


def test_trust_keeps_errors_in_the_overlaps_from_adding_up():
    pieces = np.repeat(np.arange(400, dtype=np.int32), 2)
    columns = pieces + np.arange(800, dtype=np.int32) % 2
    votes = Votes(pieces, columns, np.ones(800), np.tile([-1.0, 1.0], 400), np.zeros(400, bool))
    assert np.ptp(stitched(votes, 401, patches.PRICE_TRUST)) < np.ptp(stitched(votes, 401)) / 10


def test_entries_on_one_edge_are_sorted_by_mass():
    rng = np.random.default_rng(0)
    table = np.column_stack([rng.integers(30, size=(2000, 2)) << 26, rng.random((2000, 2))])
    expected = sorted(table.tolist())
    export._sort_block(table)
    assert table.tolist() == expected


@pytest.mark.parametrize("spots", [1, 3, 1000])
def test_cuts_keep_every_entry_and_the_size_however_many_coincide(spots):
    places = np.random.default_rng(0).integers(spots, size=(5000, 2)).astype(float)
    order, ends = cut(places, 64)
    assert sorted(order) == list(range(5000))
    assert ends[-1] == 5000
    assert 8 <= np.diff(ends, prepend=0).min() <= np.diff(ends, prepend=0).max() <= 64


def test_the_warm_up_reaches_every_kernel():
    script = """
import geomatch, pytest
from geomatch.jobs.warm_up import exercise
from geomatch.kernels.compilation import requests
from tests.solvers.transport.support import use_small_blocks, weighted
exercise("transport")
count, (a, b, *weights) = len(requests), weighted(5000)
use_small_blocks(pytest.MonkeyPatch())
geomatch.transport(a, b, *weights)
geomatch.transport(a, b[:600], capacity=9)
assert len(requests) == count, requests[count:]
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("has_spare", [False, True])
def test_tightening_mends_wild_prices_and_reports_their_slack(has_spare):
    problem, costs = block(300, has_spare)
    best = column_generation.solve(geometry(), problem, Demand(0.0, 1.0, 0.0, 200, (), None), HERE)
    given, wild = marginals(best.entries, best.masses, len(costs)), best.prices.copy()
    wild[np.argsort(wild)[-3:]] = wild.min()
    pricer = Pricer(geometry(), problem, HERE)
    slack, prices = pricer.tighten(best.entries, best.masses, wild, 0.0)
    cost = best.entries.costs @ best.masses
    assert slack == pytest.approx(cost - bound(costs, prices, *given))
    assert slack < 0.7 * (cost - bound(costs, wild, *given))


@pytest.mark.parametrize("has_spare", [False, True])
def test_a_whole_solve_may_end_on_tightened_prices(has_spare, monkeypatch):
    monkeypatch.setattr(column_generation, "MIN_PIVOTS", 0)
    monkeypatch.setattr(column_generation, "PIVOTS_A_NODE", 0.02)
    problem, costs = block(702, has_spare)
    demand = Demand(0.02, float(problem.masses.sum()), 0.0, 999, (), None, trusts_prices=True)
    tighten, tried = Pricer.tighten, []
    monkeypatch.setattr(
        Pricer, "tighten", lambda *given: tried.append(tighten(*given)) or tried[-1]
    )
    early = column_generation.solve(geometry(), problem, demand, Host(None, True))
    cost = early.entries.costs @ early.masses
    assert early.prices is tried[-1][1]
    given = marginals(problem.entries, problem.masses, len(costs))
    assert bound(costs, early.prices, *given) >= 0.98 * cost
    assert early.spare_price == (early.prices.min() if has_spare else None)


@pytest.mark.parametrize("is_brief", [False, True])
def test_a_full_search_finds_the_edges_that_near_ones_miss(is_brief, monkeypatch):
    monkeypatch.setattr(column_generation, "NEAR_SCANS", 1)
    problem, costs = block(700)
    demand = Demand(0.0, 1.0, 0.0, 999, (), None, is_brief=is_brief)
    found = column_generation.solve(geometry(), problem, demand, HERE)
    given = marginals(problem.entries, problem.masses, len(costs))
    assert bound(costs, found.prices, *given) == pytest.approx(ot.emd2(*given, costs))
