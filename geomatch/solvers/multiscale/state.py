"""All that the default method knows between two slices of work.

`a` is the smaller side. A point's price is minus its dual, and a partner of -1 is none. Field names
are stored: see `runtime/snapshots.py` before renaming one.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import attrs

from geomatch.ctransform.tree import PriceTree
from geomatch.geometry.costs import Space
from geomatch.geometry.heavy_tails import Core
from geomatch.geometry.kd_order import Cell
from geomatch.geometry.truncation import Truncation
from geomatch.kernels.metrics import SQEUCLIDEAN, Metric
from geomatch.runtime.snapshots import ABSENT, Allocator
from geomatch.runtime.solver import Context
from geomatch.runtime.sweeps import Cursor, SpanTask, sweep
from geomatch.runtime.tasks import Span, WorkerPool
from geomatch.solvers.multiscale.auction.graph import Auction
from geomatch.solvers.multiscale.auction.hungarian_search import Search
from geomatch.solvers.multiscale.schedule import Schedule
from geomatch_storage.paging import PagedArray

R = TypeVar("R")

GROUP = 4  # points in a cell of the next level
COINCIDENT_SHARE = 0.2  # of eps, left for the duals of coincident points, if they are set apart


class Stage(enum.Enum):
    """The rows of the table in `solver.py`. Checkpoints hold the values, so these never change."""

    MEASURE = "measure"
    EMBED = "embed"
    ORDER = "order"
    SOLVE_SMALL = "solve small"
    PAIR_LINE = "pair line"
    ALIGN_LINE = "align line"
    PRICE_LINE = "price line"
    SAMPLE_COINCIDENT = "sample coincident"
    SORT = "sort"
    SPLIT_COINCIDENT = "split coincident"
    APPEND_COINCIDENT = "append coincident"
    ORDER_REST = "order rest"
    FIND_CORES = "find cores"
    SPLIT_TAILS = "split tails"
    ORDER_TAILS = "order tails"
    COUNT_NEIGHBOURS = "count neighbours"
    COARSEN = "coarsen"
    SOLVE_COARSEST = "solve coarsest"
    REFINE = "refine"
    UNASSIGN = "unassign"
    PAIR_CHILDREN = "pair children"
    PAIR_REST = "pair rest"
    BUILD_COARSE_TREE = "build coarse tree"
    INHERIT_PRICES = "inherit prices"
    NORMALISE = "normalise"
    BUILD_TREE = "build tree"
    PRICE = "price"
    BUILD_REVERSE_TREE = "build reverse tree"
    CHOOSE_EDGES = "choose edges"
    FIND_LONG_PAIRS = "find long pairs"
    COPY_LONG_PAIRS = "copy long pairs"
    BUILD_LONG_TREE = "build long tree"
    BUILD_LONG_REVERSE = "build long reverse tree"
    ADD_ROW_EDGES = "add row edges"
    ADD_TARGET_EDGES = "add target edges"
    BID_IN_BLOCKS = "bid in blocks"
    PUBLISH = "publish"
    BID_IN_REGIONS = "bid in regions"
    LIST_PRICES = "list prices"
    COUNT_PRICES = "count prices"
    COUNT_OWNED = "count owned"
    RAISE_FLOOR = "raise floor"
    OUTBID = "outbid"
    CALL_IN = "call in"
    COMPLETE_GREEDILY = "complete greedily"
    ASSEMBLE_LAPLACIAN = "assemble laplacian"
    SOLVE_LAPLACIAN = "solve laplacian"
    CORRECT_PRICES = "correct prices"
    FIND_STEP = "find step"
    TAKE_STEP = "take step"
    RELEASE = "release"
    CHOOSE_LANDMARKS = "choose landmarks"
    SEARCH = "search"
    AUGMENT_PATHS = "augment paths"
    RAISE_PRICES = "raise searched prices"
    BID_ON_ALL = "bid on all"
    CLOSE_AUCTION = "close auction"
    AUGMENT = "augment"
    REBUILD_REVERSE_TREE = "rebuild reverse tree"
    LOWER_PRICES = "lower prices"
    RECENTRE = "recentre"
    WIDEN = "widen"
    PRICE_COINCIDENT = "price coincident"
    CONVERT = "convert"
    REORDER = "reorder"
    DONE = "done"


@attrs.define
class Side:
    """One set of points. `levels` has them in kd order, and then each level of centroids.

    The last level is the one being solved. While a stage makes new partners or prices from the
    old, those are the `previous` ones.
    """

    levels: list[PagedArray] = attrs.Factory(list)
    labels: PagedArray = ABSENT  # each point's row in the input
    partners: PagedArray = ABSENT
    prices: PagedArray = ABSENT
    previous_partners: PagedArray = ABSENT
    previous_prices: PagedArray = ABSENT
    coincident_labels: PagedArray = ABSENT
    given: PagedArray = attrs.field(init=False, default=ABSENT)

    @property
    def points(self) -> PagedArray:
        return self.levels[-1]


@attrs.define
class Totals:
    """What a pricing adds up, in the order of the rows."""

    cost: float = 0.0  # with the rows that are left out
    slack: float = 0.0
    rounding: float = 0.0
    min_price: float = math.inf  # on a row with a partner

    def add(self, parts: Sequence[Totals]) -> None:
        for part in parts:
            self.cost, self.slack = self.cost + part.cost, self.slack + part.slack
            self.rounding += part.rounding
            self.min_price = min(self.min_price, part.min_price)


@attrs.define
class Presolve:
    """The search for coincident points. `count` of them stand at the end of both sides."""

    samples_found: int = 0  # a bit for each sample of `a` that is in `b`
    read_a: int = 0
    read_b: int = 0
    count: int = 0
    points: PagedArray = ABSENT


@attrs.define
class Alignment:
    """The passes that pair points on a line under a limit. `cost` is the last at this `stride`."""

    stride: int
    cost: float = math.inf
    place: int = 0
    known: PagedArray = ABSENT
    path: PagedArray = ABSENT
    costs: PagedArray = ABSENT
    moves: PagedArray = ABSENT


@attrs.define
class Ends:
    """Some points of one side, and a tree of them. They are the first `count` of `indices`."""

    indices: PagedArray = ABSENT
    count: int = 0
    points: PagedArray = ABSENT
    prices: PagedArray = ABSENT
    nodes: PagedArray = ABSENT


class LongPairs(NamedTuple):
    """The points that have a long pair, or none."""

    a: Ends
    b: Ends


@attrs.define
class CoarseGrid:
    """The coarse-grid corrections of one phase."""

    done: int = 0
    neighbours: PagedArray = ABSENT
    entries: PagedArray = ABSENT
    correction: PagedArray = ABSENT
    gain: float = 0.0  # the slope of the dual objective along the correction, at first
    losses: PagedArray = ABSENT  # of that slope, at each step of the line search
    step: float = 1.0
    waiting: int = 0  # the unassigned bidders before the last correction


@attrs.define
class Dummies:
    """The dummy bidders of one phase."""

    histogram: PagedArray = ABSENT  # of the prices above the floor
    bids_each: int = 1  # the objects that each bid for in its last turn
    have_bid: bool = False  # just before the last sweep


@attrs.define
class Tail:
    """The Hungarian searches of one phase."""

    searches: int = 0
    next_check: int = 0  # in bids
    waiting: int = 0  # the unassigned bidders at the last check
    landmarks: PagedArray = ABSENT
    priorities: PagedArray = ABSENT  # of the landmarks
    search: Search | None = None


@attrs.define
class Columns:
    """The arrays of a solution."""

    partner: PagedArray = ABSENT
    distances: PagedArray = ABSENT
    u: PagedArray = ABSENT
    v: PagedArray = ABSENT


@attrs.define
class Output:
    """The answer in kd order and in the user's, with exact sums."""

    ordered: Columns = attrs.Factory(Columns)
    final: Columns = attrs.Factory(Columns)
    cost: int = 0
    bound: int = 0
    has_pairs: bool = True  # False where only the duals are wanted


@attrs.define(kw_only=True)
class State:
    """Call `attach` before use. Each stage sets aside what no later one needs."""

    stage: Stage = Stage.MEASURE
    cursor: Cursor = attrs.Factory(Cursor)
    a: Side = attrs.Factory(Side)
    b: Side = attrs.Factory(Side)
    max_coordinate: float = 0.0
    unordered: list[Cell] = attrs.Factory(list)
    cores: list[Core] = attrs.Factory(list)  # whose tails are yet to be set apart
    presolve: Presolve = attrs.Factory(Presolve)
    alignment: Alignment | None = None
    coarse_points: PagedArray = ABSENT  # of `a`, during a warm start
    schedule: Schedule = attrs.Factory(Schedule)

    pricings: int = 0
    nodes: PagedArray = ABSENT
    base_price: float = 0.0  # by which all of b's may be lowered
    unassigned_price: float = 0.0  # the total for b, which is part of the gap
    totals: Totals = attrs.Factory(Totals)
    gap: float | None = None
    edges: PagedArray = ABSENT
    unit: float = 1.0  # of the edges' costs
    tight_targets: PagedArray = ABSENT  # of each row's edges when the last phase ended, or -1
    long_pairs: LongPairs | None = None

    auction: Auction | None = None
    dummies: Dummies = attrs.Factory(Dummies)
    coarse_grid: CoarseGrid | None = None
    next_correction: int = 0  # in bids
    tail: Tail = attrs.Factory(Tail)
    displaced: int = -1  # the bidder that an interrupted chain of the full auction goes on with

    output: Output = attrs.Factory(Output)

    context: Context = attrs.field(init=False)
    pool: WorkerPool = attrs.field(init=False)
    allocator: Allocator = attrs.field(init=False)
    eps: float = attrs.field(init=False)
    space: Space = attrs.field(init=False)
    metric: Metric = attrs.field(init=False)
    truncation: Truncation = attrs.field(init=False)

    def attach(self, context: Context, eps: float) -> None:
        self.context, self.pool, self.eps = context, context.pool, eps
        self.allocator = Allocator(context.pager)
        first, second = self.given_sides
        first.given, second.given = context.a, context.b
        self.choose_space()

    def choose_space(self) -> None:
        options, dim = self.context.options, self.context.a.data.shape[1]
        self.space = Space.of(options.metric, options.p, dim, self.max_coordinate)
        self.metric, self.truncation = self.space.metric, Truncation.of(options, self.space)

    @property
    def given_sides(self) -> tuple[Side, Side]:
        """The user's first and second set."""
        return (self.b, self.a) if self.context.a.rows > self.context.b.rows else (self.a, self.b)

    @property
    def level(self) -> int:
        return len(self.a.levels) - 1

    def count(self, side: Side) -> int:
        """A coarser level leaves out the last few points, so that its cells weigh the same."""
        return int((side.given.rows - self.presolve.count) // GROUP ** max(len(side.levels) - 1, 0))

    @property
    def goal(self) -> float:
        """The gap to reach on the finest level."""
        return self.eps * (1 - COINCIDENT_SHARE) if self.presolve.count else self.eps

    @property
    def is_truncated(self) -> bool:
        """Whether points of `a` may be left out."""
        return self.truncation.unmatched_cost < math.inf

    @property
    def has_dummies(self) -> bool:
        """Whether some targets of this level may end with no partner."""
        return self.is_truncated or self.count(self.a) < self.count(self.b)

    def ceiling(self, side: Side) -> float:
        """What it costs a point to stay unassigned: no dual of its side is higher."""
        if side is self.a:
            return self.truncation.unmatched_cost
        return 0.0 if self.is_truncated or self.a.given.rows < self.b.given.rows else math.inf

    def truncation_at(self, level: int) -> Truncation:
        """The limit grows with the cells, whose points can be in reach when centroids are not."""
        growth = (4.0 if self.metric.kind == SQEUCLIDEAN else 2.0) ** level
        return self.truncation._replace(limit=self.truncation.limit * growth)

    @property
    def level_truncation(self) -> Truncation:
        return self.truncation_at(self.level)

    def tree_of(self, side: Side) -> PriceTree:
        limit = self.level_truncation.limit
        return PriceTree(self.metric, side.points, side.prices, self.nodes, limit)

    @property
    def is_starting(self) -> bool:
        """Whether the present stage has done none of its spans."""
        return not self.cursor.position

    def sweep(
        self,
        task: SpanTask[R],
        spans: Sequence[Span],
        collect: Callable[[list[R]], object] = len,
        writes: Sequence[PagedArray] | None = None,
    ) -> bool:
        """Do a slice of a stage that is one task a span, and return whether the stage is done."""
        collect(sweep(self.pool, task, spans, self.cursor, writes))
        return self.cursor.is_past(spans)
