"""Solve a block by network simplex with column generation."""

import numpy as np

from geomatch.ctransform.interface import Effort
from geomatch.solvers.transport.basis import UNLIMITED, Edges, Floats, joined
from geomatch.solvers.transport.costing import Geometry
from geomatch.solvers.transport.pricer import Pricer
from geomatch.solvers.transport.simplex import noise_of, optimise, support, tree_of
from geomatch.solvers.transport.subproblem import Demand, Host, Outcome, Problem, total_of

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
NEAR_SCANS = 16  # leaves: where a whole ray of columns ties, a full search scans many more
UNPRICED_SLACK = 0.05  # of the cost: a guess, from which the pivots' tolerance falls
# In allowances, the slack from which tightening may meet the goal: of the basis, or of best prices.
BASIS_REACH, EARLIER_REACH = 4.0, 2.5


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


class _Solve:
    """A block's basis, and the plan and the prices that it stands for."""

    def __init__(self, geometry: Geometry, problem: Problem, demand: Demand, host: Host) -> None:
        self._demand, self._host, self._pricer = demand, host, Pricer(geometry, problem, host)
        self._rows, self._has_spare = len(problem.a) + problem.has_spare, problem.has_spare
        self._entries, self._masses, self._prices = problem.entries, problem.masses, problem.prices
        self._cost = total_of(problem.entries.costs, problem.masses)
        self._mass = float(problem.masses.sum(where=problem.entries.tails < len(problem.a)))
        self._tree = tree_of(self._rows, problem.entries, problem.masses, problem.prices)
        self._edges, self._best_bound, self._best_prices = problem.entries, -np.inf, problem.prices
        self._is_quick = self._searches_near = geometry.space.metric.dim <= MAX_QUICK_DIMENSIONS

    def _price_first(self, allowance: float) -> tuple[float, list[Edges]]:
        """The slack under the given prices, and the edges to start with."""
        if self._is_quick and self._demand.is_brief:
            return UNPRICED_SLACK * self._cost, [self._pricer.to_neighbours()]
        slack, found = self._search(None, allowance)
        self._best_bound = self._cost - slack
        if self._is_quick and slack > WILD_SLACK * self._cost:
            found.append(self._pricer.to_neighbours())
        return slack, found

    def _search(self, bars: Floats | None, allowance: float) -> tuple[float, list[Edges]]:
        effort = Effort(SEARCH_SHARE * allowance)
        effort = effort._replace(most_scans=NEAR_SCANS) if self._searches_near else effort
        return self._pricer.price(self._entries, self._masses, self._prices, bars, effort)

    def _price(self, allowance: float) -> tuple[float, list[Edges]]:
        """The slack under the basis, and edges that gain. Only a full search meets the goal."""
        basis = self._tree.basis
        bars = basis.potential[: self._rows] - max(PIVOT_SHARE * allowance, 2 * noise_of(basis))
        slack, found = self._search(bars, allowance)
        if self._searches_near and (slack <= allowance * self._mass or _are_none(found)):
            self._searches_near = False
            return self._search(bars, allowance)
        return slack, found

    def _tighten(self, slack: float, allowance: float) -> bool:
        """Whether that has met the goal. A finest plan is often good long before its basis is."""
        least, allowed = self._cost - self._best_bound, allowance * self._mass
        may_end = self._host.is_alone and self._demand.trusts_prices and self._is_quick
        if not may_end or min(slack / BASIS_REACH, least / EARLIER_REACH) >= allowed:
            return False
        # Where the basis is the worse, the errors of the two partly cancel in their mean.
        start = self._prices if slack < least else (self._prices + self._best_prices) / 2
        tolerance = SEARCH_SHARE * allowance / 2
        slack, prices = self._pricer.tighten(self._entries, self._masses, start, tolerance)
        if is_met := slack <= (1 - SEARCH_SHARE) * allowed:
            self._prices = prices
        elif slack < least:
            self._best_bound, self._best_prices = self._cost - slack, prices
        return is_met

    def _pivot(self, found: list[Edges], number: int, tolerances: tuple[float, float]) -> None:
        basis = self._tree.basis
        nodes = len(basis.parent) * max(number / HASTY_PASSES, 1)
        found.append(_nearest_to_entering(self._edges, basis.potential, int(KEPT_EDGES * nodes)))
        self._edges = joined(found)
        found.clear()  # their room is needed for the shortlist
        share = PIVOTS_A_NODE / (1 + self._demand.is_rough)  # a rough block should end soon
        most = int(share * nodes) + MIN_PIVOTS if self._is_quick else UNLIMITED
        optimise(self._tree, self._edges, tolerances, most, self._host.check)
        self._entries, self._masses = support(basis)
        self._prices = basis.potential[self._rows : -1]
        self._cost = total_of(self._entries.costs, self._masses)

    def run(self) -> Outcome:
        demand, is_exhausted = self._demand, False
        history: list[tuple[float, float]] = []  # the cost and the slack at each pricing
        for number in range(demand.passes):
            allowance = demand.allowance(self._entries, self._masses)
            allowed = allowance * self._mass
            slack, found = self._price(allowance) if number else self._price_first(allowance)
            is_exhausted = bool(number) and _are_none(found)
            if is_exhausted or (number and slack <= (1 - 2 * SEARCH_SHARE) * allowed):
                break
            if number and self._tighten(slack, allowance):
                return self._outcome(float(self._prices.min()), False)
            history.append((cost := self._cost, slack))
            if _is_stalled(history, demand, allowed):
                break
            self._pivot(found, number, (slack / self._mass, PIVOT_SHARE * allowance))
            if demand.is_rough and cost - self._cost < ROUGH_SHARE * allowed:
                break
        return self._outcome(float(self._tree.basis.potential[self._rows - 1]), is_exhausted)

    def _outcome(self, spare_price: float, is_exhausted: bool) -> Outcome:
        price = spare_price if self._has_spare else None
        return Outcome(self._entries, self._masses, self._prices, price, is_exhausted)


def _are_none(found: list[Edges]) -> bool:
    return not any(len(part.costs) for part in found)


def solve(geometry: Geometry, problem: Problem, demand: Demand, host: Host) -> Outcome:
    """Price and pivot in turn. The basis is kept throughout."""
    return _Solve(geometry, problem, demand, host).run()
