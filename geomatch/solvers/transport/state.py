"""All that a checkpoint of the transport solver holds, and what its stages are given."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import DTypeLike, NDArray

from geomatch.ctransform.interface import CTransform
from geomatch.geometry.costs import Space
from geomatch.geometry.heavy_tails import Core
from geomatch.geometry.kd_order import Cell
from geomatch.kernels.metrics import RUN
from geomatch.kernels.products import UNIT
from geomatch.runtime.memory import release_heap
from geomatch.runtime.snapshots import ABSENT, Allocator
from geomatch.runtime.solver import Context
from geomatch.runtime.sweeps import Cursor
from geomatch.runtime.tasks import R, Span, copy_rows
from geomatch_storage.paging import PagedArray

REVISION = 6
A, B = range(2)  # the sides, and the places of their indices in an entry
MASS = 2  # the place of an entry's mass
SPARE = -1  # as an entry's row: capacity that its column does not use
MAX_FROM_HEAP = 32 << 20  # bytes: glibc maps any larger array afresh
SPANS_AT_ONCE = 8  # whatever the threads, so that the bits do not depend on them


class Cloud(NamedTuple):
    """One side at one level, in kd order. `points` is padded to a multiple of `RUN` rows.

    A point stands for those of the next finer level from its entry in `firsts` on.
    """

    points: PagedArray
    masses: PagedArray
    firsts: PagedArray

    @property
    def size(self) -> int:
        return self.masses.rows


@attrs.define
class Weights:
    """What is known of one side's weights. `total` is exact, as from `exact_sum`."""

    total: int = 0
    least: float = math.inf  # of those above zero
    largest: float = 0.0
    are_whole: bool = True
    rounded_total: int = 0


@attrs.define
class Side:
    """`clouds` goes from the user's points to the level in hand. `labels` are the user's rows.

    If coincident or weightless points were taken out, the finest level to solve is the second.
    """

    weights: Weights = attrs.Factory(Weights)
    labels: PagedArray = ABSENT
    clouds: list[Cloud] = attrs.Factory(list)
    finest: int = 0

    @property
    def cloud(self) -> Cloud:
        return self.clouds[-1]

    @property
    def levels_left(self) -> int:
        return max(len(self.clouds) - 1 - self.finest, 0)


@attrs.define
class Table:
    """Rows that are appended one after another. Room that is never used takes no memory."""

    rows: PagedArray = ABSENT
    count: int = 0

    def append(self, rows: np.ndarray) -> None:
        self.rows.write(self.count, rows)
        self.count += len(rows)


class Ballot(NamedTuple):
    """Each column's weightiest vote in a round. `anchors` marks the blocks with spare."""

    votes: PagedArray
    anchors: PagedArray


class Range(NamedTuple):
    low: float
    high: float


class Verdict(enum.Enum):
    """What a pricing calls for."""

    IMPROVE, TIGHTEN, REFINE, SOLVED = "improve", "tighten", "refine", "solved"


class Treatment(enum.Enum):
    """What a round does with each block. Checkpoints hold the values."""

    OPENING = "opening"  # sweeps of small patches
    PATCHES = "patches"  # sweeps of larger ones
    SINKHORN = "bids"  # the prices alone are refined
    PATCHES_AND_SINKHORN = "patches and bids"
    SIMPLEX = "simplex"  # it is solved as one problem
    DOUBLING = "doubling"  # the same in a few passes, as blocks double up to the whole plan


@attrs.define
class Schedule:
    """How the level in hand is going. Costs are in working units, for a unit of mass."""

    verdict: Verdict = Verdict.REFINE
    goal: float = 0.0
    gap: float | None = None
    gaps: list[float] = attrs.Factory(list)  # since the blocks last grew
    rounds: int = 0
    block_size: int = 0
    planned_size: int = 0  # of blocks for the simplex method
    treatment: Treatment = Treatment.SIMPLEX  # of the blocks in the last round
    simplex_rounds: int = 0
    doubling_rounds: int = 0
    is_damped: bool = False  # the last round refined earlier prices, since later ones were worse
    is_tightened: bool = False  # since the last round
    whole_rounds: int = 0
    is_exhausted: bool = False  # the last round found no edge to enter anywhere
    idle_rounds: int = 0  # such rounds in a row that gained little
    cost: float = math.inf
    gain: float = math.inf  # what the last round that was priced took off that
    first_gap: float = 0.0  # of the plan as it was carried down
    resets_prices: bool = False
    best_bound: int = 0  # of this level so far, and the prices that proved it
    best_prices: PagedArray = ABSENT
    has_gone_back: bool = False
    level_costs: list[float] = attrs.Factory(list)


class Stage(enum.Enum):
    """The rows of the table in `solver.py`. Checkpoints hold the values, so these never change."""

    MEASURE = "measure"
    CHOOSE_SEARCH = "choose search"
    EMBED = "embed"
    ORDER = "order"
    ORDER_TAILS = "order tails"
    ROUND_WEIGHTS = "round weights"
    ORDER_MASSES = "order masses"
    BALANCE = "balance"
    COMPARE_SIDES = "compare sides"
    EQUATE_SIDES = "equate sides"
    COUNT_DISTINCT = "count distinct"
    MERGE_COINCIDENT = "merge coincident"
    ORDER_DISTINCT = "order distinct"
    WEIGH_DISTINCT = "weigh distinct"
    COUNT_GROUPS = "count groups"
    COARSEN = "coarsen"
    ORDER_GROUPS = "order groups"
    WEIGH_GROUPS = "weigh groups"
    DITHER = "dither"
    START_PLAN = "start plan"
    SPLIT_PLAN = "split plan"
    ADD_SPARE = "add spare"
    PRICE_ROWS = "price rows"
    CLEAR_PRICES = "clear prices"
    SHARE_SLACK = "share slack"
    HINT_COLUMNS = "hint columns"
    INTERPOLATE_PRICES = "interpolate prices"
    PRICE_LINE = "price line"
    ADD_UP_COSTS = "add up costs"
    BEGIN_LEVEL = "begin level"
    FIND_RANGE = "find range"
    WEIGH_DEBTS = "weigh debts"
    SETTLE_PRICES = "settle prices"
    FIND_DUALS = "find duals"
    JUDGE = "judge"
    PLAN_UNPRICED = "plan unpriced"
    CHOOSE_CUTS = "choose cuts"
    FIND_BLOCKS = "find blocks"
    GROUP_ENTRIES = "group entries"
    SOLVE_BLOCKS = "solve blocks"
    RESTORE_PRICES = "restore prices"
    COMPARE_VOTES = "compare votes"
    FIT_SHIFTS = "fit shifts"
    BLEND_PRICES = "blend prices"
    PLACE_DISTINCT = "place distinct"
    COPY_TO_COINCIDENT = "copy to coincident"
    COPY_ROW_PRICES = "copy row prices"
    PRICE_WEIGHTLESS = "price weightless"
    LIST_ENTRIES = "list entries"
    SORT_ENTRIES = "sort entries"
    MERGE_ENTRIES = "merge entries"
    CONVERT = "convert"
    PLACE_DUALS = "place duals"
    PLACE_WEIGHTS = "place weights"
    ADD_UP_DUALS = "add up duals"


class Step(NamedTuple):
    """A stage, and the side that it works on if it is of one."""

    stage: Stage
    side: int = A


@attrs.define
class Blocks:
    """A partition of the plan's entries. `ends` has each block's end, once they are grouped."""

    cuts: PagedArray = ABSENT
    boxes: PagedArray = ABSENT
    owners: PagedArray = ABSENT
    ends: PagedArray = ABSENT


@attrs.define
class Output:
    """The solution, in the user's order and units."""

    entries: list[PagedArray] = attrs.Factory(list)  # rows, columns, masses and distances
    count: int = 0
    duals: list[PagedArray] = attrs.Factory(list)
    weights: list[PagedArray] = attrs.Factory(list)
    cost: int = 0
    dual_sums: list[int] = attrs.Factory(lambda: [0, 0])
    weight_sums: list[int] = attrs.Factory(lambda: [0, 0])


@attrs.define
class State:
    """`plan` has an entry (row, column, mass) for each edge in use, and `cost` is their sum.

    That and `bound` are exact, as from `exact_dot`. `cursor`, `tally` and `draft` belong to the
    stage that is under way, and `spare_arrays` go from one stage to the next.
    """

    steps: list[Step] = attrs.Factory(list)
    cursor: Cursor = attrs.Factory(Cursor)
    tally: int = 0
    draft: Table = attrs.Factory(Table)
    spare_arrays: list[PagedArray] = attrs.Factory(list)
    # What a search under way has built. A checkpoint frees the spilled tiles of any other array.
    search_arrays: list[PagedArray] = attrs.Factory(list)
    cells: list[Cell] = attrs.Factory(list)
    cores: list[Core] = attrs.Factory(list)

    sides: list[Side] = attrs.Factory(lambda: [Side(), Side()])
    largest: float = 0.0
    is_dense: bool = False
    are_alike: bool = True
    total: int = 0

    plan: Table = attrs.Factory(Table)
    cost: int = 0
    bound: int = 0
    debt: int = 0
    duals: PagedArray = ABSENT
    hints: PagedArray = ABSENT
    column_hints: PagedArray = ABSENT
    prices: PagedArray = ABSENT
    ballots: list[Ballot] = attrs.Factory(list)  # the latest first
    links: Table = attrs.Factory(Table)
    span: Range = Range(0.0, 0.0)  # noqa: RUF009 (it is immutable)
    schedule: Schedule = attrs.Factory(Schedule)
    blocks: Blocks = attrs.Factory(Blocks)
    output: Output = attrs.Factory(Output)


class Work:
    """A state, with the problem and the means to work on it."""

    def __init__(self, context: Context, state: State) -> None:
        self.context, self.state, self.pool = context, state, context.pool
        self.allocator = Allocator(context.pager)
        self.has_capacity = "capacity" in context.columns
        self.given = context.a, context.b
        self.transform: CTransform | None = None
        self.updating: Cursor | None = None

    @property
    def space(self) -> Space:
        options, dim = self.context.options, self.context.a.data.shape[1]
        return Space.of(options.metric, options.p, dim, self.state.largest)

    @property
    def clouds(self) -> tuple[Cloud, Cloud]:
        return self.state.sides[A].cloud, self.state.sides[B].cloud

    @property
    def mean_cost(self) -> float:
        """The cost of a unit of mass under the plan, in working units."""
        return float(self.state.cost * UNIT / self.state.total)

    @property
    def is_starting(self) -> bool:
        """Whether this is the first slice of its stage."""
        return not self.state.cursor.position

    def next_span(self, count: int, width: int = 1) -> Span:
        """The rows for this slice of a stage that goes through `count` rows of some width."""
        cursor = self.state.cursor
        start, cursor.position = cursor.position, min(cursor.position + copy_rows(width), count)
        return start, cursor.position

    def next_spans(self, count: int, width: int = 1) -> list[Span]:
        """The same for a slice that several threads share."""
        spans = [self.next_span(count, width) for _ in range(SPANS_AT_ONCE)]
        return [span for span in spans if span[0] < span[1]]

    def each_next_span(self, task: Callable[[Span], R], count: int, width: int = 1) -> list[R]:
        """Do a task on each of those, on all threads. It only reads the state."""
        return self.pool.each(task, self.next_spans(count, width))

    def is_past(self, count: int) -> bool:
        return self.state.cursor.position == count

    def without_spare(self, entries: NDArray[np.int64]) -> NDArray[np.int64]:
        return entries[entries[:, A] != SPARE] if self.has_capacity else entries

    def zeros(self, rows: int, dtype: DTypeLike, width: int | None = None) -> PagedArray:
        size = rows * (width or 1) * np.dtype(dtype).itemsize
        if self.pool.pager.budget is not None and size > MAX_FROM_HEAP:
            release_heap()  # its room cannot be reused for this array, and would add to the peak
        return self.allocator.zeros(rows, dtype, width)

    def keep(self, values: np.ndarray) -> PagedArray:
        """A small array, in a form that the state can hold."""
        return self.allocator.copy_of(values)

    def new_points(self, count: int) -> PagedArray:
        return self.zeros(count + -count % RUN, np.float64, self.space.metric.dim)

    def new_cloud(self, count: int) -> Cloud:
        masses, firsts = self.zeros(count, np.int64), self.zeros(count, np.int32)
        return Cloud(self.new_points(count), masses, firsts)

    def new_plan(self, most: int) -> Table:
        return Table(self.zeros(most, np.int64, MASS + 1))
