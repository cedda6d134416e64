"""All that a V-cycle knows between two slices of work, and what it works with."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import attrs
import numpy as np

from geomatch.geometry.costs import Space
from geomatch.geometry.kd_order import Cell, Side
from geomatch.kernels.metrics import RUN
from geomatch.runtime.snapshots import ABSENT, Allocator
from geomatch.runtime.solver import Context
from geomatch.runtime.tasks import Span, Spans
from geomatch.solvers.pathlets.grid import Floats
from geomatch.solvers.pathlets.leaves.sweeps import LEAF_PAIRS
from geomatch.solvers.pathlets.method import Pathlets
from geomatch.solvers.pathlets.reach import task_bytes
from geomatch.solvers.pathlets.vcycle.bound import Bound, Course
from geomatch_storage import Id
from geomatch_storage.paging import PagedArray

R = TypeVar("R")

BLOCK_ROWS = 1 << 15  # of one task. It follows no cap on memory, since the result depends on it
SLICE_SECONDS = 1.0  # long against a task, for which the others wait at its end
_SHORT_SLICE = 0.1  # of that, beside the bound: its threads wait for the slice once it is prepared
_TASKS_A_WORKER = 16  # in one slice at most


class Stage(NamedTuple):
    name: str
    depth: int


class Write(NamedTuple):
    """Rows that go to an array, one part after another, from row `start` on."""

    array: PagedArray
    start: int
    parts: list[Floats]

    def run(self) -> None:
        self.array.write(self.start, np.concatenate(self.parts))


@attrs.define
class Depth:
    """An instance: at depth 0 the input, and below it the points that stayed free, or bundles.

    A point's label is its row of the input, or its bundle's number. For B it is complemented.
    """

    count: int  # of pairs
    sides: list[Side] = attrs.Factory(list)
    edges: PagedArray = ABSENT
    matched: int = 0  # rows of `edges` that this depth's own leaves filled


@attrs.define
class Blocks:
    """A partition of rows, and what is needed while it is made."""

    rows: PagedArray = ABSENT
    sizes: list[int] = attrs.Factory(list)
    sample: PagedArray = ABSENT
    splitters: PagedArray = ABSENT
    ends: list[int] = attrs.Factory(list)  # how far each block is filled


@attrs.define
class Rounds:
    """The course of Repair at depth 0."""

    count: int = 0
    cost: float = math.inf  # in working units
    leaf_pairs: int = LEAF_PAIRS
    by_length: bool = False  # whether this round's blocks hold edges of like length


@attrs.define
class Attempt:
    """A matching that is kept while another is tried."""

    edges: PagedArray
    cost: float


@attrs.define
class Certificate:
    """In the user's order and units."""

    u: PagedArray
    v: PagedArray
    lower_bound: float


@attrs.define
class Answer:
    """The pairs in the user's order and units. A pass fills the rows from `start` to `stop`."""

    partner: PagedArray = ABSENT
    distances: PagedArray = ABSENT
    start: int = 0
    stop: int = 0


@attrs.define
class State:
    """A checkpoint."""

    depths: list[Depth]
    block_rows: int
    stages: list[Stage] = attrs.Factory(lambda: [Stage("measure_input", 0), Stage("embed", 0)])
    cursor: int = 0  # tasks of the first stage that are done
    largest: float = 0.0  # magnitude of a coordinate
    shift: int = 0  # how many cuts have been drawn, so that the next is a new one
    total: int = 0  # an exact sum of lengths
    kd_cells: list[Cell] = attrs.Factory(list)  # that are not yet in order
    free_ends: list[int] = attrs.Factory(list)  # how far each side of the next depth is filled
    blocks: Blocks = attrs.Factory(Blocks)
    top: Id | None = None  # the cells, compressed graphs and pathlets of the last depth
    rounds: Rounds = attrs.Factory(Rounds)
    first: Attempt | None = None  # set once a second descent has begun
    bound: Course = attrs.Factory(Course)
    certificate: Certificate | None = None
    answer: Answer = attrs.Factory(Answer)


class Work:
    """What a stage is given. `context.budget` is for the tasks' arrays, or the top's records."""

    def __init__(self, context: Context, state: State) -> None:
        self.context, self.state = context, state
        self.dim: int = context.a.data.shape[1]
        self.arrays = Allocator(context.pager)
        self.arrays.collect(state)
        self._tile_budget, self._slice_seconds = context.pager.budget, SLICE_SECONDS
        self.top: Pathlets | None = None  # while it runs
        self.bound: Bound | None = None  # the same

    @property
    def space(self) -> Space:
        options = self.context.options
        return Space.of(options.metric, options.p, self.dim, self.state.largest)

    @property
    def lower_bound(self) -> float:
        """In working units."""
        assert self.state.certificate is not None
        return self.space.to_working(np.array([self.state.certificate.lower_bound])).item()

    def open_bound(self) -> Bound:
        """The lower bound that is under way, or a new one."""
        self.bound = self.bound or Bound(self.context, self.state.bound)
        return self.bound

    def beside_bound(self, serial: Callable[[], bool]) -> bool:
        """Do slices of a stage on one thread, while the others prepare the lower bound."""
        if self.state.certificate or (self.bound and self.bound.is_prepared):
            return serial()
        self._slice_seconds = _SHORT_SLICE * SLICE_SECONDS
        try:
            return self.context.pool.beside(
                serial, lambda: self.open_bound().prepare(), SLICE_SECONDS
            )
        finally:
            self._slice_seconds = SLICE_SECONDS

    def share_budget(self, is_frugal: bool) -> None:
        """In a stage that holds no more than a task for each thread, tiles get the other room."""
        pool, budget = self.context.pool, self.context.budget or 0
        if self._tile_budget is not None:
            spare = max(budget - pool.workers * task_bytes(self.dim), 0)
            pool.pager.set_budget(self._tile_budget + is_frugal * spare)

    def then(self, *stages: Stage) -> None:
        """Put these right after the present stage."""
        self.state.stages[1:1] = stages

    def spans(self, rows: int) -> Spans:
        return Spans(rows, self.state.block_rows)

    def new_sides(self, rows: int) -> list[Side]:
        """The points are padded as the lower bound wants them."""
        zeros, padded = self.arrays.zeros, rows + -rows % RUN
        return [Side(zeros(padded, np.float64, self.dim), zeros(rows, np.int32)) for _ in "ab"]

    def new_edges(self, rows: int) -> PagedArray:
        return self.arrays.zeros(rows, np.float64, 2 * self.dim + 2)

    def write(self, writes: Sequence[Write]) -> None:
        """Do writes to disjoint rows on all threads, since most of their time goes into paging."""
        self.context.pool.each(Write.run, writes)

    def next_tasks(
        self,
        task: Callable[[Span], R],
        spans: Sequence[Span],
        skip: int = 0,
        gives_rows: bool = False,
    ) -> list[R]:
        """Do a slice of the spans at the cursor, of which `skip` counts earlier passes' tasks.

        The results are in order, and the cursor has moved past them. If the task `gives_rows`,
        these are held until the slice ends.
        """
        pool, budget, start = self.context.pool, self.context.budget, self.state.cursor - skip
        at_once = _TASKS_A_WORKER * pool.workers
        fitting = at_once if budget is None else max(budget // task_bytes(self.dim), 1)
        if gives_rows or fitting < pool.workers:
            at_once = min(at_once, fitting)
        results = pool.each(task, spans[start : start + at_once], self._slice_seconds)
        self.state.cursor += len(results)
        return results
