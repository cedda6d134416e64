"""ε-scaling: the gap that each level aims for, and the bid increment of each phase.

A phase leaves a gap in proportion to its increment, so the increment is divided until the gap is
met. Nothing here can make a result untrue.
"""

from __future__ import annotations

import math

import attrs

MAX_OF_MEAN = 0.35  # the largest increment, as a share of the mean cost
MAX_OF_RADIUS = 4.0  # the same, where edges are much longer than cells
MAX_OF_EXCESS = 0.5  # of the mean excess; a larger increment would wipe out the prices so far
MIN_OF_EXCESS = 0.1  # with a smaller one, prices have too far to go
DIVISOR = 8.0  # at most: fewer phases would each take more than proportionally more bids
AIM = 0.7  # of the goal, and at most of the last increment, so that a near miss is not repeated
COARSE_GOAL = 0.03  # a coarse level's finer detail is lost in the next level's anyway
OF_FIRST_GAP = 0.125  # a coarse level's goal, if that is less: the next level will add as little
MAX_RISES = 512  # increments, from a price of zero to the highest that there can be
# With long edges a level inherits the gap and adds to it, so coarse levels, whose phases are
# cheap, leave room for the fine ones to need none.
LONG_EDGE_GROWTH = 1.3  # of the gap, from one level to the next: seldom more
TOLERANCE = 0.12  # of the slack allowed to a row, given up to cut searches short
MAX_TOLERANCE = (
    0.35  # the same, where the inherited gap leaves room; searches gain little from more
)
GREEDY_SLACK = 0.06  # increments for each row, which the last bidders may share to end a phase
TAIL_SHARE = 0.2  # of what the increment leaves of the goal, which they may have too
SETBACK = 0.75  # of the gap; a phase that leaves more has moved the prices too far for its edges
USUAL_EXCESS = 0.7  # increments a row; a phase leaves less if it had the edges that it needed
RETRY = 4  # phases without halving the gap, after which recentring is tried again
PATIENCE = 48  # phases without halving the gap, after which bids consult the whole tree


def _goal_with_room(eps: float, level: int) -> float:
    """For a coarse level, so that the finer ones need no phase if they add little to its gap."""
    return max(eps / math.prod([LONG_EDGE_GROWTH] * min(level, 3)), 1e-4)


@attrs.define(kw_only=True)
class Schedule:
    """The plan for one level. Costs are per row, in working units."""

    goal: float = 0.0
    mean: float = 0.0  # the lowest mean cost on this level so far
    radius: float = 0.0  # how much the costs between two cells differ
    long_edges: bool = False
    expected_gap: float = math.inf  # at the next pricing
    increment: float = 0.0  # of the last phase; 0 before the first
    reverse: bool = False  # whether the targets bid, in the full auction
    is_full: bool = False  # whether bids consult the whole tree
    best_gap: float = math.inf
    stalled: int = 0
    lacks_edges: bool = False  # whether a phase has left more gap than its increment accounts for
    bound: float = 0.0  # that the last phase began with
    is_backtracking: bool = False  # whether the prices are to go half way back to where it began
    may_recentre: bool = True
    excess_to_beat: float = math.inf  # before a recentring that has yet to be priced
    reset_at: float = math.inf  # the mean cost when the prices were last set to zero
    max_price: float = math.inf  # finite only if the reach is short: see reach.py

    def next_level(self, eps: float, level: int) -> Schedule:
        """The plan for the next finer level, but for its mean and radius."""
        goal = max(eps, COARSE_GOAL) if level else eps
        if self.long_edges and level:
            goal = _goal_with_room(eps, level)
        return Schedule(goal=min(goal, 1.0), max_price=self.max_price)

    @property
    def has_short_reach(self) -> bool:
        return self.max_price < math.inf

    def start(self, inherited_gap: float | None) -> None:
        """Call this once `mean` and `radius` are known."""
        self.long_edges = self.mean > MAX_OF_RADIUS * self.radius
        if self.long_edges and inherited_gap is not None:
            self.expected_gap = LONG_EDGE_GROWTH * inherited_gap

    def lower_goal(self, first_gap: float, eps: float, level: int) -> None:
        """A gap that refining adds little to is inherited, and is cheaper to close now."""
        if level and not self.increment and not self.has_short_reach:
            lowest = _goal_with_room(eps, level)
            self.goal = min(self.goal, max(OF_FIRST_GAP * first_gap, lowest))

    def has_overshot(self, cost: float, excess: float) -> bool:
        """Whether a phase's prices prove little more of its cost than those that it began with.

        The bound is concave in the prices, so it is then higher half way between them.
        """
        return excess > SETBACK * (cost - self.bound)

    def judge_recentring(self, excess: float) -> None:
        """It gives up half of what the short pairs' prices prove. If that widened the gap, pause.

        It may yet have cleared the way for the next phase, so `plan` does not give it up for good.
        """
        self.may_recentre &= excess <= self.excess_to_beat
        self.excess_to_beat = math.inf

    def restart(self, cost: float) -> None:
        """Begin again from prices of zero."""
        self.reset_at = self.mean = self.radius = cost
        self.best_gap, self.stalled, self.increment = math.inf, 0, 0.0

    @property
    def has_short_edges(self) -> bool:
        """Whether pairs are short against the spacing, so that prices are free to swing."""
        return self.radius > self.mean

    @property
    def may_lack_edges(self) -> bool:
        """Whether a phase has lacked edges, or is likely to."""
        return self.lacks_edges or (self.has_short_edges and not self.has_short_reach)

    @property
    def expects_phase(self) -> bool:
        return self.expected_gap > self.goal

    @property
    def tolerance(self) -> float:
        if self.is_full:
            return TOLERANCE * min(self.goal * self.mean, self.increment)
        room = AIM * max(1 - self.expected_gap / self.goal, 0.0)
        return min(TOLERANCE + room, MAX_TOLERANCE) * self.goal * self.mean

    @property
    def is_stalled(self) -> bool:
        """Whether a coarse level has had its share of `PATIENCE`."""
        return self.is_full or 4 * self.stalled > PATIENCE

    @property
    def tail_slack(self) -> float:
        """The increments for each row that the goal has to spare for a phase's last bidders."""
        return TAIL_SHARE * max(self.goal * self.mean / self.increment - 1, 0.0)

    @property
    def greedy_slack(self) -> float:
        """The same, with a little that any phase can afford."""
        return GREEDY_SLACK + self.tail_slack

    @property
    def dummies_slack(self) -> float:
        """Less for the dummies: the error that they leave reaches far, and later phases pay."""
        return GREEDY_SLACK / 5 + self.tail_slack

    @property
    def _max_increment(self) -> float:
        return min(MAX_OF_MEAN * self.mean, max(MAX_OF_RADIUS * self.radius, self.goal * self.mean))

    def plan(self, cost: float, excess: float, has_unassigned_price: bool) -> None:
        """Plan the next phase, for a cost that is above the bound by `excess`."""
        if not self.mean:
            self.mean = self.radius = cost
        self.mean, self.bound = min(self.mean, cost), cost - excess
        self.lacks_edges |= 0 < USUAL_EXCESS * self.increment < excess
        if excess / cost < self.best_gap / 2:
            self.best_gap, self.stalled = excess / cost, 0
        self.stalled += 1
        self.may_recentre |= not self.stalled % RETRY
        if self.is_full or self.stalled > PATIENCE:
            self._plan_full(min(excess, cost), has_unassigned_price)
            return
        # A phase that has cut the mean cost has not had the full use of its increment.
        last = min(self.increment, self._max_increment)
        largest = min(self._max_increment, MAX_OF_EXCESS * excess)
        if last:
            enough = AIM * last * min(self.goal * self.mean / excess, 1.0)
            smallest = max(last / DIVISOR, MIN_OF_EXCESS * excess)
            if self.may_lack_edges:  # a smaller increment would not close that gap
                smallest = max(2 * MIN_OF_EXCESS * excess, smallest)
                smallest = max(min(AIM * last, self.goal * self.mean), smallest)
            largest = min(max(enough, smallest), self._max_increment, 2 * excess)
        elif self.has_short_reach:  # a phase from zeros leaves a gap of under half its increment
            largest = min(max(2 * self.goal * self.bound, self.max_price / MAX_RISES), largest)
        self.increment = largest

    def _plan_full(self, excess: float, has_unassigned_price: bool) -> None:
        """Each round, forward and then reverse, leaves a gap of a few increments a point."""
        if not self.is_full:
            self.increment, self.is_full, self.reverse = 2 * excess, True, True
        self.reverse = has_unassigned_price and not self.reverse
        if not self.reverse:
            self.increment /= 4
