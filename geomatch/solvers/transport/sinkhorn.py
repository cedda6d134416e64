"""Refine a block's prices by Sinkhorn's iteration on each row's entries and best few columns.

The regularisation is halved in stages, as in Schmitzer, Stabilized sparse scaling algorithms for
entropy regularized transport problems (2019), and steps are overrelaxed, as in Thibault and others,
Overrelaxed Sinkhorn-Knopp algorithm for regularized optimal transport (2021). The prices come near
their optimum whatever the local faults of the plan. The regularised plan is thrown away.
"""

import sys
from typing import NamedTuple

import numpy as np

from geomatch.ctransform.interface import KEPT, Effort, Minima
from geomatch.kernels.elementary import exp2, log2
from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.metrics import LANES
from geomatch.kernels.simd import load, maximum, minimum, pointer, store
from geomatch.runtime.tasks import Span, Spans
from geomatch.solvers.transport.basis import Edges, Floats, Indices, joined, new_edges
from geomatch.solvers.transport.costing import Geometry, Targets
from geomatch.solvers.transport.subproblem import Host, Problem, total_of

MARGIN = 15.0  # in mean slacks: an edge of larger reduced cost is no candidate
SEARCH_SHARE = 2.0  # of the mean slack: a candidate that gains less may be overlooked
MIN_SLACK = 0.25  # of the whole plan's mean: a block with less need not be so fine
# The regularisation, as the share of the mean slack that halves an edge's flow, and the iterations.
# More would let the prices drift to where edges that are not candidates matter.
STAGES = (1.0, 8), (1 / 2, 10), (1 / 4, 12), (1 / 8, 16), (1 / 16, 12)
FRICTION = 1.5  # a stage overrelaxes by 2 less this over its iterations, as suits their reach
ELASTICITY = 0.1  # of a column's mass: enough to stand for the edges that are not candidates
MAX_BOOSTED = 1.4  # of a step's factor: to overrelax a larger one can diverge
MAX_STEP = 4.0  # of a column's factor, so that one which has lost its edges does not run away
MAX_HALVINGS = 8.0  # an edge with less flow sits out the stage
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
def _list_active(market: _Market, rises: Floats, scale: float, duals: Floats, into: Edges) -> int:
    """Keep the edges that have flow, with their kernels for costs. Returns their number."""
    edges = market.edges
    tails, heads, costs = pointer(edges.tails, 0), pointer(edges.heads, 0), pointer(edges.costs, 0)
    least, rise, count = pointer(duals, 0), pointer(rises, 0), 0
    for edge in range(len(edges.costs)):
        value, known = costs[edge] + rise[heads[edge]], least[tails[edge]]
        least[tails[edge]] = value if value < known else known
    rows, columns, kernels = pointer(into.tails, 0), pointer(into.heads, 0), pointer(into.costs, 0)
    for edge in range(len(edges.costs)):
        reduced = costs[edge] + rise[heads[edge]] - least[tails[edge]]
        rows[count], columns[count], kernels[count] = tails[edge], heads[edge], reduced
        count += reduced < MAX_HALVINGS * scale
    for at in range(0, count, LANES):
        store(kernels, at, exp2(load(kernels, at, LANES) / -scale))
    supplies, demands = pointer(market.supplies, 0), pointer(market.demands, 0)
    for edge in range(count):
        supply, demand = supplies[rows[edge]], demands[columns[edge]]
        kernels[edge] *= supply if supply < demand else demand
    return count


@kernel
def _list_found(found: Minima, span: Span, margin: float, into: Edges) -> int:
    """Make edges of a span's targets within a margin of their best. Returns their number."""
    count = 0
    for rank in range(len(found.targets)):
        for k in range(span[1] - span[0]):
            column, reduced = found.targets[rank, k], found.values[rank, k] - found.best[k]
            into.tails[count], into.heads[count], into.costs[count] = span[0] + k, column, reduced
            is_kept = (column >= 0) & (reduced < margin)
            found.targets[rank, k] = column if is_kept else -1
            count += is_kept
    return count


def _candidates(
    geometry: Geometry, problem: Problem, entries: Edges, slack: float, host: Host
) -> tuple[Floats, Edges]:
    """The entries' reduced costs, and the edges to work on with theirs. Heads are columns."""
    rows, prices, targets = len(problem.a), problem.prices, Targets(geometry, problem.b)
    effort = Effort(SEARCH_SHARE * slack, MARGIN * slack, keeps=True)
    hints, best, listed = np.empty(rows, np.int32), np.empty(rows), np.empty((KEPT, rows), np.int32)
    hints[entries.tails] = entries.heads
    targets.set_prices(prices)

    def search(span: Span) -> Edges:
        host.check()
        here, count = slice(*span), span[1] - span[0]
        found = targets.minima(problem.a[here], hints[here], effort)
        edges = new_edges(found.targets.size)
        edges = edges.at(slice(_list_found(found, span, effort.margin, edges)))
        best[here], listed[:, here] = found.best[:count] + targets.floor, found.targets[:, :count]
        return edges

    parts = host.each(search, Spans(rows, targets.task_rows))
    slacks = entries.costs + prices.take(entries.heads) - best.take(entries.tails)
    is_new = (listed.take(entries.tails, axis=1) != entries.heads).all(axis=0)
    return slacks, joined([*parts, entries._replace(costs=slacks).at(np.flatnonzero(is_new))])


def _side(ends: Indices, masses: Floats, outside: Floats, ceilings: Floats) -> _Side:
    masses, outside, ceilings = map(_padded, (masses, outside, ceilings))
    return _Side(ends, masses, outside, ceilings, np.ones(len(masses)), outside.copy())


def _after_stage(market: _Market, rises: Floats, scale: float, count: int) -> Floats:
    """The prices' rises after so many iterations, in which `scale` halves an edge's flow."""
    edges, supplies, demands, outside, floors = market
    room, unbounded = new_edges(len(edges.costs) + LANES), np.full(len(supplies), np.inf)
    active = room.at(slice(_list_active(market, rises, scale, unbounded.copy(), room)))
    rows = _side(active.tails, supplies, np.zeros(len(supplies)), unbounded)
    with np.errstate(over="ignore"):
        outside, ceilings = outside * _exp2(-rises / scale), _exp2((rises - floors) / scale)
    columns = _side(active.heads, demands, outside, ceilings)
    _iterate(rows, columns, active.costs, count)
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
