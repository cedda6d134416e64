"""The coarse-grid correction of prices."""

import numpy as np
import pytest

import geomatch
from geomatch.runtime.snapshots import Allocator
from geomatch.runtime.tasks import Spans
from geomatch.solvers.multiscale import coarse_grid, conjugate_gradients, laplacian, solver, tail
from geomatch.solvers.multiscale.auction import regions
from geomatch.solvers.multiscale.auction.graph import DEGREE, Graph
from geomatch.solvers.multiscale.laplacian import BLOCK, NEIGHBOURS, TERMS
from geomatch.solvers.multiscale.state import Stage
from geomatch_storage.paging import Pager
from geomatch_storage.windows import Window
from tests.solvers.multiscale.support import phases_of_finest_level
from tests.support import METRICS, against_scipy, certified, name_of, uniform

INCREMENT = 0.05


def small_auction(dim, count=160, bits=4):
    rng, pager = np.random.default_rng(dim), Pager()
    objects = (np.arange(count)[:, None] + rng.integers(-12, 12, (count, DEGREE))) % count
    costs = np.take_along_axis(rng.random((count, count), "f4"), objects, axis=1) / 2
    arrays = {
        "edges": np.hstack([objects.astype("i4"), costs.view("i4")]),
        "rises": np.tile(rng.random(count + 1).astype("f4") / 10, 2),
        "owners": np.isin(np.arange(count + 1), range(90, 110), invert=True).astype("i4"),
        "points": rng.random((count, dim)),
        "partners": rng.permutation(count).astype("i4"),
    }
    arrays, window = {name: pager.wrap(values) for name, values in arrays.items()}, Window(pager)
    points, partners = window.paged(arrays["points"]), window.paged(arrays["partners"])
    frames = rng.random((count >> bits, 2 * dim))
    cells = laplacian.Cells(frames, bits, dim, points, partners, count)
    graph = Graph.of(Allocator(pager), arrays["edges"], 0, INCREMENT)
    return graph._replace(rises=arrays["rises"], owners=arrays["owners"]).open(window), cells


def plain_basis(cells):
    """A row for each object, with the value there of each term of each cell."""
    basis = np.zeros((cells.size, len(cells.frames), TERMS))
    for item, target in enumerate(cells.partners.data):
        centre, scale = cells.frames[target >> cells.bits].reshape(2, -1)
        terms = [1, *(cells.points.data[target] - centre) * scale]
        basis[item, target >> cells.bits, : len(terms)] = terms
    return basis.reshape(cells.size, -1)


def plain_matrix(auction, cells):
    basis, matrix = plain_basis(cells), 0
    for edges in auction.edges.data:
        values = edges[DEGREE:].view("f4") + auction.rises.data[edges[:DEGREE]]
        values, objects = np.array(sorted(set(zip(values, edges[:DEGREE], strict=True)))).T
        excess = values - values[0]
        scale = INCREMENT + excess[4] / 2
        weights = np.maximum(1 - excess / (4 * scale), 0) ** 3
        changes = basis[objects.astype(int)] - basis[int(objects[0])]
        matrix = matrix + changes.T * (weights / weights.sum() / scale) @ changes
    return matrix


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_field_solves_the_plain_equations(dim):
    auction, cells = small_auction(dim)
    count = len(cells.frames)
    assembled = laplacian.Laplacian(
        np.zeros(count * NEIGHBOURS, "i4"), np.zeros((count * NEIGHBOURS, BLOCK))
    )
    for span in Spans(cells.size, 70):
        laplacian.add_entries(laplacian.entries_of(auction, cells, span, 1), assembled)
    sources, edges = np.zeros((count, TERMS)), auction.edges.data[:20]
    laplacian.add_sources(auction, cells, np.arange(20, dtype="i4"), sources)
    laplacian.add_sinks(
        auction, cells, np.arange(90, 110, dtype="i4"), sources, leaks := np.zeros(count)
    )
    values = edges[:, DEGREE:].view("f4") + auction.rises.data[edges[:, :DEGREE]]
    wanted = edges[np.arange(20), values.argmin(axis=1)]
    basis, matrix = plain_basis(cells), plain_matrix(auction, cells)
    right_side = basis[wanted].sum(axis=0) - basis[90:110].sum(axis=0)
    np.testing.assert_allclose(sources.ravel(), right_side, atol=1e-12)

    ridge = 0.01 * matrix.diagonal().reshape(-1, TERMS).max(axis=1).repeat(TERMS)
    expected = np.linalg.solve(matrix + np.diag(ridge), right_side)
    field = conjugate_gradients.solve(assembled, sources, 0.01, leaks)
    assert np.abs(field.ravel() - expected).max() < 0.02 * np.abs(expected).max()

    before, highest = auction.rises.data[: cells.size].copy(), field.max() / 2
    laplacian.correct(auction, cells, field, (-highest, highest), (0, cells.size + 1))
    lifted = before + np.clip(basis @ field.ravel(), -highest, highest) + highest
    present, published = auction.rises.data.reshape(2, -1)[:, :-1]
    np.testing.assert_allclose(present, lifted, rtol=1e-6)
    np.testing.assert_array_equal(published, before)


def test_corrections_halve_the_bids(monkeypatch):
    bids, row, points = [], solver.LOOP[Stage.AUGMENT], uniform(130_000)

    def count(state):
        bids.append(state.auction.bids * state.is_starting)
        return row.work(state)

    monkeypatch.setitem(solver.LOOP, Stage.AUGMENT, row._replace(work=count))
    monkeypatch.setattr(tail, "STALL", 2)  # searches would save the same bids
    certified(*points)
    corrected, bids[:] = sum(bids), []
    monkeypatch.setattr(coarse_grid, "MIN_ROWS", np.inf)
    certified(*points)
    assert 0 < corrected < sum(bids) / 2


@pytest.fixture
def all_levels_are_large(monkeypatch):
    monkeypatch.setattr(coarse_grid, "MIN_ROWS", 0)
    monkeypatch.setattr(regions, "MIN_BIDS", 0)


@pytest.mark.parametrize("options", METRICS, ids=name_of)
@pytest.mark.parametrize("surplus", [0, 1, 200])
def test_against_scipy(options, surplus, all_levels_are_large, stages_run):
    a, b = uniform(2100, 2100 + surplus)
    against_scipy(50 * a, 50 * b, **options)
    assert Stage.CORRECT_PRICES in stages_run


def test_a_wild_correction_cannot_make_a_result_untrue(
    all_levels_are_large, stages_run, monkeypatch
):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(
        conjugate_gradients, "solve", lambda _, right_side, *__: rng.random(right_side.shape) / 20
    )
    against_scipy(*uniform(2100))
    assert Stage.CORRECT_PRICES in stages_run


def test_each_digit_of_a_small_eps_takes_about_one_phase(stages_run):
    """Corrections at a fine increment must not keep the gap from falling."""
    assert geomatch.match(*uniform(100_000), 1e-8).certified
    assert phases_of_finest_level(stages_run) <= 11


def test_no_correction_disturbs_the_last_phases_of_a_small_eps(monkeypatch):
    increments, solve = [], solver.LOOP[Stage.SOLVE_LAPLACIAN]

    def noting(state):
        increments.append(state.schedule.increment / state.schedule.mean * state.count(state.a))
        return solve.work(state)

    monkeypatch.setitem(solver.LOOP, Stage.SOLVE_LAPLACIAN, solve._replace(work=noting))
    certified(*uniform(70_000), 1e-8)
    assert 5 < min(increments) < 1000


def test_a_limit_that_leaves_no_row_out_keeps_the_corrections(stages_run):
    a, b = uniform(40_000)
    options = {"max_distance": 0.04, "unmatched_cost": 40}
    result = geomatch.match(a, b, **options)
    geomatch.verify(a, b, result)
    assert len(result.row_ind) == len(a)
    assert Stage.CORRECT_PRICES in stages_run


def test_many_targets_just_above_the_floor_lower_the_field_by_no_more_than_that():
    auction, cells = small_auction(2)
    pager, count = Pager(), len(cells.frames)
    auction.rises.data[:] = 0
    prices = pager.wrap(np.r_[np.full(cells.size, 0.25), 0].astype("f4"))
    auction = auction._replace(prices=Window(pager).paged(prices), has_dummies=True)
    auction.owners.data[:] = 0
    sinks, leaks = np.zeros((count, TERMS)), np.zeros(count)
    laplacian.add_sinks(auction, cells, np.arange(cells.size, dtype="i4"), sinks, leaks)
    cut_off = laplacian.Laplacian(
        np.zeros(count * NEIGHBOURS, "i4"), np.zeros((count * NEIGHBOURS, BLOCK))
    )
    assert conjugate_gradients.solve(cut_off, sinks, 0.01, leaks)[:, 0] == pytest.approx(
        -0.25, rel=1e-3
    )
