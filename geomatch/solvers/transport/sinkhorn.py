"""Refine a block's prices by Sinkhorn's iteration on each row's entries and best few columns.

The regularisation is halved in stages, as in Schmitzer, Stabilized sparse scaling algorithms for
entropy regularized transport problems (2019), and steps are overrelaxed, as in Thibault and others,
Overrelaxed Sinkhorn-Knopp algorithm for regularized optimal transport (2021). The prices come near
their optimum whatever the local faults of the plan. The regularised plan is thrown away.
"""

import sys
from typing import NamedTuple

import numpy as np

from geomatch.ctransform.interface import Effort
from geomatch.kernels.elementary import exp2, log2
from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.metrics import LANES
from geomatch.kernels.simd import load, maximum, minimum, pointer, store
from geomatch.runtime.tasks import Span, Spans
from geomatch.solvers.transport.basis import Edges, Floats, Indices, joined
from geomatch.solvers.transport.costing import Geometry, Targets
from geomatch.solvers.transport.subproblem import Host, Problem, total_of

RANKS = 8  # candidate edges of a row, beside its entries
MARGIN = 30.0  # in mean slacks: an edge of larger reduced cost is no candidate
SEARCH_SHARE = 0.5  # of the mean slack: a candidate that gains less may be overlooked
MIN_SLACK = 0.25  # of the whole plan's mean: a block with less need not be so fine
# The regularisation, as the share of the mean slack that halves an edge's flow, and the iterations.
STAGES = (1.0, 12), (1 / 2, 16), (1 / 4, 36), (1 / 8, 40), (1 / 16, 36)
FRICTION = 1.5  # a stage overrelaxes by 2 less this over its iterations, as suits their reach
ELASTICITY = 0.1  # of a column's mass: enough to stand for the edges that are not candidates
MAX_BOOSTED = 1.4  # of a step's factor: to overrelax a larger one can diverge
MAX_STEP = 4.0  # of a column's factor, so that one which has lost its edges does not run away
MAX_HALVINGS = 20.0  # an edge with less flow sits out the stage
MAX_EXPONENT = 256.0  # of two in a scale, either way: no product of a few overflows


class _Market(NamedTuple):
    """Edges from rows to columns with their reduced costs, and the masses that both should carry.

    `outside` is each column's mass on other edges, and `floors` the least that its price may rise.
    """

    edges: Edges
    supplies: Floats
    demands: Floats
    outside: Floats
    floors: Floats


class _Side(NamedTuple):
    """Rows or columns, padded to whole vectors. An edge's flow is its kernel times both scales.

    A node should carry its mass, and `outside` times its scale is what other edges give it.
    """

    ends: Indices
    masses: Floats
    outside: Floats
    ceilings: Floats
    scales: Floats
    sums: Floats


@inline
def _rescale(side: _Side, other: _Side, kernels: Floats, boost: float, limit: float) -> None:
    """Set one side's scales so that each node carries its mass, and go `boost` of that further."""
    sums, scales = pointer(side.sums, 0), pointer(other.scales, 0)
    ends, other_ends = pointer(side.ends, 0), pointer(other.ends, 0)
    for edge in range(len(kernels)):
        sums[ends[edge]] += kernels[edge] * scales[other_ends[edge]]
    for at in range(0, len(side.scales), LANES):
        old = load(side.scales, at, LANES)
        factor = load(side.masses, at, LANES) / (load(sums, at, LANES) * old)
        factor = minimum(maximum(factor, 1 / limit), limit)
        near = minimum(maximum(factor, 1 / MAX_BOOSTED), MAX_BOOSTED)
        exponent = (near - 1.0) / (near + 1.0) * (2 * boost)  # about log(near ** boost)
        factor *= exponent * (exponent * 0.5 + 1.0) + 1.0
        store(side.scales, at, minimum(old * factor, load(side.ceilings, at, LANES)))
        store(sums, at, load(side.outside, at, LANES))


@kernel
def _iterate(rows: _Side, columns: _Side, kernels: Floats, count: int) -> None:
    """The first step and the last two are plain, which damps the ringing of the others."""
    for number in range(count):
        boost = 1 - FRICTION / count if 0 < number < count - 2 else 0.0
        _rescale(rows, columns, kernels, boost, np.inf)
        _rescale(columns, rows, kernels, boost, MAX_STEP)


@kernel
def _convert(values: Floats, to_logarithms: bool) -> None:
    """Take log2 or exp2 in place. NumPy's would give other bits on other machines."""
    for at in range(0, len(values), LANES):
        given = load(values, at, LANES)
        bounded = minimum(maximum(given, -MAX_EXPONENT), MAX_EXPONENT)
        store(values, at, log2(given) if to_logarithms else exp2(bounded))


def _padded(values: Floats) -> Floats:
    return np.append(values, np.ones(-len(values) % LANES))


def _exp2(values: Floats) -> Floats:
    _convert(padded := _padded(values), False)
    return padded[: len(values)]


@kernel
def _list_active(edges: Edges, rises: Floats, scale: float, duals: Floats, into: Edges) -> int:
    """Keep the edges that have flow, with minus their halvings for costs. Returns their number."""
    tails, heads, costs = pointer(edges.tails, 0), pointer(edges.heads, 0), pointer(edges.costs, 0)
    least, rise, count = pointer(duals, 0), pointer(rises, 0), 0
    for edge in range(len(edges.costs)):
        value, known = costs[edge] + rise[heads[edge]], least[tails[edge]]
        least[tails[edge]] = value if value < known else known
    for edge in range(len(edges.costs)):
        halvings = (costs[edge] + rise[heads[edge]] - least[tails[edge]]) / scale
        pointer(into.tails, 0)[count], pointer(into.heads, 0)[count] = tails[edge], heads[edge]
        pointer(into.costs, 0)[count] = -halvings
        count += halvings < MAX_HALVINGS
    return count


def _candidates(
    geometry: Geometry, problem: Problem, entries: Edges, slack: float, host: Host
) -> tuple[Floats, Edges]:
    """The entries' reduced costs, and the edges to work on with theirs. Heads are columns."""
    rows, prices, targets = len(problem.a), problem.prices, Targets(geometry, problem.b)
    effort = Effort(SEARCH_SHARE * slack, MARGIN * slack, keeps=True)
    hints, best, found = np.empty(rows, np.int32), np.empty(rows), np.empty((RANKS, rows), np.int32)
    hints[entries.tails] = entries.heads
    targets.set_prices(prices)

    def search(span: Span) -> Edges:
        host.check()
        here = slice(*span)
        best[here], columns, costs = targets.best(problem.a[here], hints[here], effort, RANKS)
        reduced = costs + prices.take(columns) - best[here]
        is_kept = (columns >= 0) & (reduced < effort.margin)
        found[:, here], kept = np.where(is_kept, columns, -1), np.flatnonzero(is_kept)
        own = np.tile(np.arange(*span, dtype=np.int32), len(columns))
        return Edges(own.take(kept), columns.take(kept), reduced.take(kept))

    parts = host.each(search, Spans(rows, targets.task_rows))
    slacks = entries.costs + prices.take(entries.heads) - best.take(entries.tails)
    is_new = (found.take(entries.tails, axis=1) != entries.heads).all(axis=0)
    return slacks, joined([*parts, entries._replace(costs=slacks).at(np.flatnonzero(is_new))])


def _side(ends: Indices, masses: Floats, outside: Floats, ceilings: Floats) -> _Side:
    masses, outside, ceilings = map(_padded, (masses, outside, ceilings))
    return _Side(ends, masses, outside, ceilings, np.ones(len(masses)), outside.copy())


def _after_stage(market: _Market, rises: Floats, scale: float, count: int) -> Floats:
    """The prices' rises after so many iterations, in which `scale` halves an edge's flow."""
    edges, supplies, demands, outside, floors = market
    room, unbounded = Edges(*map(np.empty_like, edges)), np.full(len(supplies), np.inf)
    active = room.at(slice(_list_active(edges, rises, scale, unbounded.copy(), room)))
    kernels = _exp2(active.costs)
    kernels *= np.minimum(supplies.take(active.tails), demands.take(active.heads))
    rows = _side(active.tails, supplies, np.zeros(len(supplies)), unbounded)
    with np.errstate(over="ignore"):
        outside, ceilings = outside * _exp2(-rises / scale), _exp2((rises - floors) / scale)
    columns = _side(active.heads, demands, outside, ceilings)
    _iterate(rows, columns, kernels, count)
    _convert(columns.scales, True)
    return rises - scale * columns.scales[: len(rises)]


def refined_prices(
    geometry: Geometry, problem: Problem, slack: float, is_damped: bool, host: Host
) -> Floats:
    """Better prices for a block's columns. `slack` is the mean over the whole plan.

    A column's mass in other blocks answers to its price as if those rows' duals were fixed, so
    blocks still agree at their cuts. If it `is_damped`, every column is given some such mass, so
    prices change only locally. With spare capacity, a column need not fill at a price of zero.
    """
    rows, prices = len(problem.a), problem.prices
    heads = problem.entries.heads - np.int32(rows + problem.has_spare)
    real = np.flatnonzero(problem.entries.tails < rows)
    entries, masses = problem.entries._replace(heads=heads).at(real), problem.masses.take(real)
    slacks, edges = _candidates(geometry, problem, entries, slack, host)
    slack = max(total_of(slacks, masses) / masses.sum(), MIN_SLACK * slack)
    demands = problem.column_masses.astype(np.float64) * (1 + ELASTICITY * is_damped)
    outside = np.maximum(demands - np.bincount(heads, problem.masses), 0.0)
    floors = -prices if problem.has_spare else np.full(len(prices), -np.inf)
    supplies = np.bincount(entries.tails, masses).astype(np.float64)
    market, rises = _Market(edges, supplies, demands, outside, floors), np.zeros(len(prices))
    for share, count in STAGES:
        host.check()
        rises = _after_stage(market, rises, max(share * slack, sys.float_info.min), count)
    return prices + rises
