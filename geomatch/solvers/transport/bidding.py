"""Refine prices by the start of an auction, whose flow is then thrown away.

The auction is that of Bertsekas and Castañón, The auction algorithm for the transportation problem
(1989). Its first few bids a row mend the local faults of the prices, whatever the faults of the
plan. To finish it would take far longer, as the last scraps of mass wander across the block.
"""

import sys
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.ctransform.interface import Effort
from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.simd import pointer, scratch
from geomatch.runtime.tasks import Span, Spans
from geomatch.solvers.transport.basis import Edges, Floats, Indices, Masses
from geomatch.solvers.transport.costing import Geometry, Targets
from geomatch.solvers.transport.subproblem import Host, Problem, total_of

Singles = NDArray[np.float32]

RANKS = 8  # candidate edges of a row, beside its entries
INCREMENT = 0.4  # of the mean slack
MAX_RAISE = 16.0  # increments: beyond that a row's edges say little about its true second best
FAR = 1e6  # increments: larger reduced costs are all alike
SCRAP = 0.02  # of a row's mass: less is not worth a bid
MIN_SLACK = 0.25  # of the whole plan's mean: a block with less need not be so fine
SWEEPS, _TURNS = 10, 4  # over all rows, and turns in each: about fifteen bids a row
_GROUP = 1024  # rows that take their turns together, and so stay in the cache
MAX_VISITS = 4096  # after one bid: a heavy column may stay too full for a while
MAX_WORK = 400  # edges visited for each node; heavy ones have long lists


class _Market(NamedTuple):
    """Each row's edges from its place in `starts`, with reduced costs in increments.

    An edge with flow has an offer: the rise in price at which its row would go elsewhere. Such
    edges are chained from their column's entry in `holders`. `excesses` is by row, and `rooms` is
    by column.
    """

    starts: Indices
    rows: Indices
    columns: Indices
    costs: Singles
    flows: Singles
    offers: Singles
    nexts: Indices
    holders: Indices
    rises: Singles
    excesses: Singles
    scraps: Singles
    rooms: Singles


class _Candidates(NamedTuple):
    """By rank, each row's best columns or -1, and their reduced costs."""

    columns: Indices
    costs: Floats


@inline
def _choose(market: _Market, row: int) -> tuple[int, np.float32, np.float32]:
    """A row's best edge, its value, and the next best value."""
    columns, costs = pointer(market.columns, 0), pointer(market.costs, 0)
    rises, chosen = pointer(market.rises, 0), market.starts[row]
    best = second = np.float32(np.inf)
    for edge in range(market.starts[row], market.starts[row + 1]):
        value = costs[edge] + rises[columns[edge]]
        higher = value if value > best else best
        second = higher if higher < second else second
        chosen, best = edge if value < best else chosen, value if value < best else best
    return chosen, best, min(second, best + np.float32(MAX_RAISE))


@inline
def _hold(market: _Market, edge: int, mass: np.float32, value: np.float32) -> None:
    """Put mass on an edge, whose row has another edge of the given value."""
    flows, column = pointer(market.flows, 0), pointer(market.columns, 0)[edge]
    if not flows[edge]:
        holders = pointer(market.holders, 0)
        pointer(market.nexts, 0)[edge], holders[column] = holders[column], edge
    flows[edge] += mass
    pointer(market.offers, 0)[edge] = value - pointer(market.costs, 0)[edge] + np.float32(1)
    pointer(market.rooms, 0)[column] -= mass


@kernel
def _open(
    market: _Market,
    entries: Edges,
    masses: Masses,
    found: _Candidates,
    increment: float,
    marks: Indices,
) -> None:
    """List the rows' edges, and release the entries that are far from their row's best.

    The entries' costs are reduced, and their heads are columns. Each row's come in a run.
    """
    at, entry = 0, 0
    for row in range(found.columns.shape[1]):
        begun = entry
        while entry < len(entries.tails) and entries.tails[entry] == row:
            entry += 1
        for k in range(begun, entry + len(found.columns)):
            if k < entry:
                column, cost = entries.heads[k], entries.costs[k]
            else:
                column, cost = found.columns[k - entry, row], found.costs[k - entry, row]
            if column >= 0 and marks[column] < market.starts[row]:
                market.rows[at], market.columns[at] = row, column
                market.costs[at] = min(max(cost / increment, -FAR), FAR)
                marks[column], at = at, at + 1
        market.starts[row + 1] = at
        chosen, best, second = _choose(market, row)
        for k in range(begun, entry):
            edge, mass = marks[entries.heads[k]], np.float32(masses[k])
            market.rooms[entries.heads[k]] += mass
            market.scraps[row] += np.float32(SCRAP) * mass
            if market.costs[edge] > best + 1:
                market.excesses[row] += mass
            else:
                _hold(market, edge, mass, second if edge == chosen else best)


@inline
def _evict(market: _Market, column: int) -> int:
    """Raise a column's price until it has no more than its capacity. Returns the edges visited."""
    flows, offers = pointer(market.flows, 0), pointer(market.offers, 0)
    nexts, holders = pointer(market.nexts, 0), pointer(market.holders, 0)
    excess, visited = -market.rooms[column], 0
    while excess >= 0 and holders[column] >= 0 and visited < MAX_VISITS:
        edge = lowest = holders[column]
        before = -1
        while nexts[edge] >= 0:
            if offers[nexts[edge]] < offers[lowest]:
                before, lowest = edge, nexts[edge]
            edge, visited = nexts[edge], visited + 1
        market.rises[column] = max(market.rises[column], offers[lowest])
        taken = min(excess, flows[lowest])
        flows[lowest], excess = flows[lowest] - taken, excess - taken
        pointer(market.excesses, 0)[pointer(market.rows, 0)[lowest]] += taken
        if flows[lowest]:
            break
        if before < 0:
            holders[column] = nexts[lowest]
        else:
            nexts[before] = nexts[lowest]
    market.rooms[column] = -excess
    return visited


@inline
def _take_turns(market: _Market, first: int, stop: int) -> int:
    """Let each of some rows send its excess to its best column. Returns the edges visited."""
    excesses, scraps = pointer(market.excesses, 0), pointer(market.scraps, 0)
    queue, count, visited = scratch(np.int32, _GROUP), 0, 0
    for row in range(first, stop):
        queue[count] = row
        count += excesses[row] > scraps[row]
    for k in range(count):
        row = queue[k]
        edge, _, second = _choose(market, row)
        mass, excesses[row] = excesses[row], 0
        _hold(market, edge, mass, second)
        visited += market.starts[row + 1] - market.starts[row]
        visited += _evict(market, market.columns[edge])
    return visited


@kernel
def _bid(market: _Market, work: int) -> None:
    rows = len(market.excesses)
    for _ in range(SWEEPS):
        for first in range(0, rows, _GROUP):
            for _ in range(_TURNS):
                work -= _take_turns(market, first, min(first + _GROUP, rows))
                if work < 0:
                    return


def _new_market(rows: int, columns: int, edges: int) -> _Market:
    tails, heads, nexts = np.empty((3, edges), np.int32)
    costs, flows, offers = np.zeros((3, edges), np.float32)
    (excesses, scraps), (rises, rooms) = (np.zeros((2, n), np.float32) for n in (rows, columns))
    starts, holders = np.zeros(rows + 1, np.int32), np.full(columns, -1, np.int32)
    return _Market(
        starts, tails, heads, costs, flows, offers, nexts, holders, rises, excesses, scraps, rooms
    )


def _order_by_row(tails: Indices, rows: int) -> tuple[int, NDArray[np.int64]]:
    """How many entries are not spare, and the stable order of all. Whole keys sort far faster."""
    keys = np.sort(tails.astype(np.int64) << 32 | np.arange(len(tails)))
    return int(np.searchsorted(keys, rows << 32)), keys & 0xFFFFFFFF


def _candidates(
    geometry: Geometry, problem: Problem, hints: Indices, slack: float, host: Host
) -> tuple[Floats, _Candidates]:
    """Each row's least cost plus price, and its best columns."""
    rows, targets = len(problem.a), Targets(geometry, problem.b)
    increment = INCREMENT * slack
    best, effort = np.empty(rows), Effort(increment / 2, MAX_RAISE * increment, keeps=True)
    found = _Candidates(np.empty((RANKS, rows), np.int32), np.empty((RANKS, rows)))
    targets.set_prices(problem.prices)

    def search(span: Span) -> None:
        host.check()
        here = slice(*span)
        best[here], columns, costs = targets.best(problem.a[here], hints[here], effort, RANKS)
        found.columns[:, here] = columns
        found.costs[:, here] = costs + problem.prices.take(columns) - best[here]

    host.each(search, Spans(rows, targets.task_rows))
    return best, found


def refined_prices(geometry: Geometry, problem: Problem, slack: float, host: Host) -> Floats:
    """`slack` is the mean over the whole plan. Spare capacity is room that any row may take."""
    rows, prices = len(problem.a), problem.prices
    count, order = _order_by_row(problem.entries.tails, rows)
    tails, heads, costs = problem.entries.at(order)
    heads, masses = heads - np.int32(rows + problem.has_spare), problem.masses.take(order)
    hints = np.empty(rows + 1, np.int32)
    hints[tails] = heads
    best, found = _candidates(geometry, problem, hints, slack, host)
    slacks = (costs + prices.take(heads))[:count] - best.take(tails[:count])
    own_slack = total_of(slacks, masses[:count]) / masses[:count].sum()
    increment = max(INCREMENT * max(own_slack, MIN_SLACK * slack), sys.float_info.min)
    market = _new_market(rows, len(prices), count + RANKS * rows)
    entries, marks = Edges(tails[:count], heads[:count], slacks), np.full(len(prices), -1, np.int32)
    _open(market, entries, masses, found, increment, marks)
    market.rooms[:] += np.bincount(heads[count:], masses[count:], len(prices))
    _bid(market, MAX_WORK * (rows + len(prices)))
    return prices + increment * market.rises.astype(np.float64)
