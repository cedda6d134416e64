"""A transport problem that lies in memory, what is asked of it, and who may work on it."""

from collections.abc import Callable
from typing import NamedTuple

from geomatch.kernels.jit import kernel
from geomatch.runtime.tasks import R, Span, Spans, WorkerPool
from geomatch.solvers.transport.basis import Edges, Floats, Masses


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
    proved, and a pass that gains little is the last. If it `is_brief`, the first edges are chosen
    by distance alone, which takes less time than a search at the given prices.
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
    is_brief: bool = False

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
