"""Solve a transport problem that lies in memory, by network simplex with column generation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geomatch.ctransform.interface import Effort
from geomatch.kernels.jit import kernel
from geomatch.runtime.tasks import R, Span, Spans, WorkerPool
from geomatch.solvers.transport.basis import UNLIMITED, Edges, Floats, Indices, Masses, joined
from geomatch.solvers.transport.costing import Geometry, Targets
from geomatch.solvers.transport.simplex import noise_of, optimise, support, tree_of

ROW_RANKS, COLUMN_RANKS = 4, 3  # edges from each pricing: fewer need more passes, more are idle
NEIGHBOURS = 8  # of a row's column, to which it gets edges if the first prices are wild
HEAVY = 16  # entries: a row with more may lack more edges than its own search finds
WILD_SLACK = 1.0  # of the cost
PIVOT_SHARE = 0.5  # of the allowance: an edge that gains less does not enter
PIVOTS_A_NODE = 0.5  # between pricings: later ones would be undone by the edges that are lacking
MIN_PIVOTS = 1000  # the same, so that a small problem takes few passes
KEPT_EDGES = 6  # for each node, from one pricing to the next
HASTY_PASSES = 4  # after so many, both limits grow: long edges make each pass gain little
MAX_QUICK_DIMENSIONS = 3  # above it pricing takes the time, so each pass pivots to its end
STALL_SHARE = 0.005  # of the allowance: passes that gain less together have stalled
ROUGH_SHARE = 0.5  # of the allowance: on a coarse level, a block ends with a pass that gains less
SEARCH_SHARE = 0.125  # of the allowance: a target that gains less may be overlooked


class Problem(NamedTuple):
    """Points, and a plan and prices to start from. Its marginals are those of the plan.

    With `has_spare` there is one row after those of `a`, which reaches every column at no cost.
    `column_masses` include what the columns have in other blocks.
    """

    a: Floats
    b: Floats
    has_spare: bool
    entries: Edges
    masses: Masses
    prices: Floats
    column_masses: Masses


class Demand(NamedTuple):
    """When to stop: at a gap of `goal`, or after so many `passes` of pricing and pivoting.

    The gap is measured against the whole plan, which has `total` mass and `other_cost` elsewhere.
    If there are `patch_sizes`, a sweep of patches is made for each instead. With the plan's mean
    `slack`, the prices come from Sinkhorn's iteration instead, which may be damped. If it
    `trusts_prices`, the given ones are right at long range. If it `is_rough`, the gap need not be
    proved, and a pass that gains little is the last.
    """

    goal: float
    total: float
    other_cost: float
    passes: int
    patch_sizes: tuple[int, ...]
    slack: float | None
    is_damped: bool = False
    trusts_prices: bool = False
    is_rough: bool = False

    @property
    def is_for_simplex(self) -> bool:
        return not self.patch_sizes and self.slack is None

    def allowance(self, entries: Edges, masses: Masses) -> float:
        """The slack that a unit of mass may have, if a block has these entries."""
        return self.goal * (self.other_cost + total_of(entries.costs, masses)) / self.total


class Outcome(NamedTuple):
    """`is_exhausted` if no edge worth entering is left. `spare_price` is the spare row's dual."""

    entries: Edges
    masses: Masses
    prices: Floats
    spare_price: float | None
    is_exhausted: bool


class StoppedError(Exception):
    """The run is being stopped, so the work on this problem is dropped."""


@kernel
def total_of(values: Floats, masses: Masses) -> float:
    """Added in turn, which gives the same bits on every machine."""
    total = 0.0
    for k in range(len(values)):
        total += values[k] * masses[k]
    return total


class Host(NamedTuple):
    """The run's pool if there is need to watch for an interrupt, and whether all of it is free."""

    pool: WorkerPool | None
    is_alone: bool

    def check(self) -> None:
        if self.pool and self.pool.stopping:
            raise StoppedError

    @property
    def threads(self) -> int:
        return self.pool.workers if self.pool and self.is_alone else 1

    def each(self, work: Callable[[Span], R], spans: Spans) -> list[R]:
        return self.pool.each(work, spans) if self.pool and self.is_alone else [*map(work, spans)]


class _Search:
    """Finds edges from the points of one side to their best few on the other."""

    def __init__(self, targets: Targets, points: Floats, ranks: int, host: Host) -> None:
        self._targets, self._points, self._ranks, self._host = targets, points, ranks, host

    def __call__(
        self, prices: Floats, hints: Indices, tolerance: float, bars: Floats | None
    ) -> tuple[Floats, Edges]:
        """Each point's least value, and its edges: with `bars`, those of a value under its bar."""
        best, effort = (
            np.empty(len(self._points)),
            Effort(tolerance, np.inf if bars is None else 0.0, True, self._ranks),
        )

        def search(span: Span) -> Edges:
            self._host.check()
            here = slice(*span)
            best[here], found, costs = self._targets.best(
                self._points[here], hints[here], effort, self._ranks
            )
            is_kept = found >= 0
            if bars is not None:
                is_kept &= costs + prices.take(found) < bars[here]
            own = np.broadcast_to(np.arange(*span, dtype=np.int32), found.shape)
            return Edges(own[is_kept], found[is_kept], costs[is_kept])

        self._targets.set_prices(prices)
        return best, joined(self._host.each(search, Spans(len(best), self._targets.task_rows)))


class _Pricer:
    """Finds each row's best columns, and each column's best rows, which a heavy row needs."""

    def __init__(self, geometry: Geometry, problem: Problem, host: Host) -> None:
        self._points, self._rows = len(problem.a), len(problem.a) + problem.has_spare
        self._geometry, self._problem, self._host = geometry, problem, host
        self._columns = Targets(geometry, problem.b)
        self._from_rows = _Search(self._columns, problem.a, ROW_RANKS, host)
        self._from_columns = _Search(Targets(geometry, problem.a), problem.b, COLUMN_RANKS, host)

    def price(
        self, entries: Edges, masses: Masses, prices: Floats, bars: Floats | None, tolerance: float
    ) -> tuple[float, list[Edges]]:
        """The plan's slack under some prices, and edges to add.

        With `bars`, an edge is added only if its cost plus price is under its row's.
        """
        rows, columns = self._rows, entries.heads - np.int32(self._rows)
        hints = np.empty(rows, np.int32)
        hints[entries.tails] = columns
        best, onward = self._from_rows(prices, hints, tolerance, bars)
        found = [Edges(onward.tails, onward.heads + np.int32(rows), onward.costs)]
        if bars is None or np.bincount(entries.tails).take(onward.tails).max(initial=0) > HEAVY:
            hints = np.empty(len(prices), np.int32)
            hints[columns] = np.where(entries.tails < self._points, entries.tails, -1)
            duals = best if bars is None else bars[: self._points]
            _, back = self._from_columns(
                -duals, hints, tolerance, None if bars is None else -prices
            )
            found.append(Edges(back.heads, back.tails + np.int32(rows), back.costs))
        if rows > self._points:
            free = np.flatnonzero(prices < (np.inf if bars is None else bars[-1])).astype(np.int32)
            found.append(Edges(np.full_like(free, rows - 1), free + rows, np.zeros(len(free))))
        slacks = (
            entries.costs + prices.take(columns) - np.append(best, prices.min()).take(entries.tails)
        )
        return total_of(slacks, masses), found

    def to_neighbours(self) -> Edges:
        """From each row to the columns around its heaviest, as in Schmitzer's shielding.

        Under wild prices, all the best edges go to a few far columns, and are soon replaced.
        """
        a, b, _, entries, masses = self._problem[:5]
        heaviest, order = np.empty(self._rows, np.int32), np.argsort(masses, kind="stable")
        heaviest[entries.tails[order]] = entries.heads[order] - self._rows
        heaviest = heaviest[: len(a)]
        search = _Search(self._columns, b.take(heaviest, axis=0), NEIGHBOURS, self._host)
        rows, columns, _ = search(np.zeros(len(b)), heaviest, 0.0, None)[1]
        return Edges(
            rows, columns + np.int32(self._rows), self._geometry.costs(a, b, rows, columns)
        )


def _nearest_to_entering(edges: Edges, potentials: Floats, most: int) -> Edges:
    """About `most` of the edges: those of least reduced cost."""
    if len(edges.costs) <= most:
        return edges
    reduced = edges.costs + potentials.take(edges.heads) - potentials.take(edges.tails)
    return edges.at(np.flatnonzero(reduced <= np.partition(reduced, most)[most]))


def _is_stalled(history: list[tuple[float, float]], demand: Demand, allowed: float) -> bool:
    """Whether an eighth of the passes have neither halved the slack nor cut the cost by much.

    The plan is then as good as it need be, and tightening mends its prices sooner than pivots do.
    """
    patience = max(demand.passes // 8, HASTY_PASSES)
    if len(history) <= patience:
        return False
    costs, slacks = zip(*history, strict=True)
    is_level = costs[-1 - patience] - costs[-1] < STALL_SHARE * allowed
    return bool(is_level and min(slacks[-patience:]) > min(slacks[:-patience]) / 2)


def solve(geometry: Geometry, problem: Problem, demand: Demand, host: Host) -> Outcome:
    """Price and pivot in turn. The basis is kept throughout."""
    rows, pricer = len(problem.a) + problem.has_spare, _Pricer(geometry, problem, host)
    entries, masses, prices = problem.entries, problem.masses, problem.prices
    edges, mass = entries, float(masses.sum(where=entries.tails < len(problem.a)))
    tree, is_exhausted = tree_of(rows, entries, masses, prices), False
    basis, is_quick = tree.basis, geometry.space.metric.dim <= MAX_QUICK_DIMENSIONS
    history: list[tuple[float, float]] = []  # the cost and the slack at each pricing
    reached = 0.0  # the search need be no finer than the last pivots were
    for number in range(demand.passes):
        allowance = demand.allowance(entries, masses)
        least_gain = max(PIVOT_SHARE * allowance, 2 * noise_of(basis))
        bars = basis.potential[:rows] - least_gain if number else None
        tolerance = SEARCH_SHARE * max(allowance, reached / PIVOT_SHARE)
        slack, found = pricer.price(entries, masses, prices, bars, tolerance)
        is_exhausted = number > 0 and not reached and not any(len(part.costs) for part in found)
        if is_exhausted or (number and slack <= (allowance - 2 * tolerance) * mass):
            break
        history.append((cost := total_of(entries.costs, masses), slack))
        if _is_stalled(history, demand, allowance * mass):
            break
        nodes = len(basis.parent) * max(number / HASTY_PASSES, 1)
        if is_quick and not number and slack > WILD_SLACK * cost:
            found.append(pricer.to_neighbours())
        found.append(_nearest_to_entering(edges, basis.potential, int(KEPT_EDGES * nodes)))
        edges, found = joined(found), []  # their room is needed for the shortlist
        share = PIVOTS_A_NODE / (1 + demand.is_rough)  # a rough block should end soon
        most = int(share * nodes) + MIN_PIVOTS if is_quick else UNLIMITED
        reached = optimise(tree, edges, (slack / mass, PIVOT_SHARE * allowance), most, host.check)
        (entries, masses), prices = support(basis), basis.potential[rows:-1]
        if (
            demand.is_rough
            and cost - total_of(entries.costs, masses) < ROUGH_SHARE * allowance * mass
        ):
            break
    spare_price = float(basis.potential[rows - 1]) if problem.has_spare else None
    return Outcome(entries, masses, prices, spare_price, is_exhausted)
