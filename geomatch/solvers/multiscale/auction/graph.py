"""The graph that an auction runs on, and what changes while it runs.

Each bidder has a row of `DEGREE` edges: their objects, and then their costs as float32. The first
edge is its assignment when the phase began. Objects are numbered so that neighbouring bidders want
neighbouring objects, however far away these lie. With n bidders, object i < n is the one that
bidder i began with, object n stands for staying out, and any others follow.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.paged import row, rows_at
from geomatch.kernels.simd import Lanes, Memory, gather, load, reinterpret
from geomatch.runtime.snapshots import ABSENT, Allocator
from geomatch.runtime.tasks import WorkerPool
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Paged, Window

Rows = NDArray[np.int32]

DEGREE = 16
EDGE_ROW = 2 * DEGREE  # two cache lines
MAX_COST = 1e30  # of an edge that is never worth taking
RELEASE_SLACK = 1.5  # increments, at which a bidder gives up its object; a bid itself leaves 1
KEY_ERROR = 2.0**-18  # relative, of an edge's value; a bid adds this much too, so that it counts
MAX_BLOCK_BITS = 14  # a block's edges stay in cache


class Market(NamedTuple):
    """An auction as kernels see it. `owners` has 1 + each object's bidder, or 0.

    `rises` has how far each price has risen, and a second copy from `published` on, which changes
    only while no one bids. A task reads the objects of other tasks from there, so that the result
    does not depend on timing.

    If there are dummy bidders, `prices` has each object's at the start of the phase, or infinity
    for a number that stands for no target. The rise of `stay_out` is the floor. `is_out` has a flag
    for each of the first `may_stay_out` bidders: all or none.
    """

    edges: Paged
    rises: Paged
    owners: Paged
    prices: Paged
    is_out: Paged
    published: int
    stay_out: int
    may_stay_out: int
    has_dummies: bool
    increment: float


class Graph(NamedTuple):
    """The arrays behind a `Market`. The bid increment is in the units of the edges."""

    edges: PagedArray
    rises: PagedArray
    owners: PagedArray
    increment: float
    prices: PagedArray = ABSENT
    is_out: PagedArray = ABSENT

    @classmethod
    def of(
        cls, allocator: Allocator, edges: PagedArray, others: int, increment: float, flags: int = 0
    ) -> Graph:
        """A graph with no bids yet, and room for `others` objects that no bidder began with.

        `flags` is the number of bidders if they may stay out.
        """
        objects, zeros = edges.rows + 1 + others, allocator.zeros
        rises, owners = zeros(2 * objects, np.float32), zeros(objects, np.int32)
        # An array that is not needed has one row, so that kernels see the same types.
        return cls(
            edges, rises, owners, increment, zeros(1, np.float32), zeros(flags or 1, np.uint8)
        )

    def open(self, window: Window, write: bool = False) -> Market:
        flags = self.is_out.rows * (self.is_out.rows == self.edges.rows)
        return Market(
            edges=window.paged(self.edges),
            rises=window.paged(self.rises, write),
            owners=window.paged(self.owners, write),
            prices=window.paged(self.prices),
            is_out=window.paged(self.is_out, write and flags > 0),
            published=self.owners.rows,
            stay_out=self.edges.rows,
            may_stay_out=flags,
            has_dummies=self.prices.rows > 1,
            increment=self.increment,
        )

    def open_edges(self, window: Window) -> Market:
        """For kernels that add edges, too."""
        return self.open(window, write=True)._replace(edges=window.paged(self.edges, write=True))


@attrs.define
class Auction:
    """A phase in progress.

    Each block of bidders lists its unassigned ones at the start of its own rows of `waiting`, and
    has their number in `waiting_counts`.
    """

    graph: Graph
    waiting: PagedArray
    waiting_counts: PagedArray = ABSENT
    bids: int = 0

    @property
    def block_bits(self) -> int:
        return block_bits(self.waiting.rows)

    def count_unassigned(self) -> int:
        return int(self.waiting_counts.read().sum())

    def floor(self) -> float:
        """The price of staying out, and of all that dummies own."""
        return float(self.graph.rises.read(self.waiting.rows, self.waiting.rows + 1)[0])

    def raise_floor(self, step: float) -> None:
        """By a little more, so that rounding never swallows the step."""
        price = np.array([self.floor() * (1 + KEY_ERROR) + step])
        for first in (0, self.graph.owners.rows):
            self.graph.rises.write(first + self.waiting.rows, price)

    def enlist(self, pool: WorkerPool, bidders: Rows) -> None:
        """Add bidders to the lists of the unassigned."""
        counts = self.waiting_counts.read().copy()
        with pool.window(alone=True) as window:
            _enlist(window.paged(self.waiting, write=True), counts, self.block_bits, bidders)
        self.waiting_counts.write(0, counts)

    def unassigned_in(self, block: int) -> Rows:
        start, count = block << self.block_bits, int(self.waiting_counts.read(block, block + 1)[0])
        return self.waiting.read(start, start + count)

    def unassigned(self) -> Rows:
        """All the bidders that wait, in order."""
        blocks = self.waiting_blocks() or [0]
        return np.sort(np.concatenate([self.unassigned_in(block) for block in blocks]))

    def strike_off(self, served: Rows) -> None:
        """Take bidders from the lists of the unassigned."""
        served = np.sort(served)
        for block in dict.fromkeys((served >> self.block_bits).tolist()):
            left = self.unassigned_in(block)
            left = left[served.take(served.searchsorted(left), mode="clip") != left]
            self.waiting.write(block << self.block_bits, left)
            self.waiting_counts.write(block, np.array([len(left)]))

    def waiting_blocks(self) -> list[int]:
        """The blocks that have unassigned bidders."""
        return [int(block) for block in np.flatnonzero(self.waiting_counts.read())]


def block_bits(count: int) -> int:
    """A level is cut into blocks of 2 to this power of bidders: four or more, unless it is tiny."""
    return min(MAX_BLOCK_BITS, max(11, (count - 1).bit_length() - 2))


@kernel
def _enlist(waiting: Paged, counts: NDArray[np.int64], bits: int, bidders: Rows) -> None:
    for bidder in bidders:
        block = bidder >> bits
        row(waiting, (block << bits) + counts[block], 1)[0] = bidder
        counts[block] += 1


@inline
def edge_costs(edges: Memory) -> Lanes:
    """The costs of a bidder's edges."""
    return reinterpret(load(edges, DEGREE, DEGREE), np.float32)


@inline
def edge_values(market: Market, edges: Memory) -> Lanes:
    """The cost plus price of each of a bidder's edges, while no one bids."""
    objects = load(edges, 0, DEGREE)
    return edge_costs(edges) + gather(rows_at(market.rises, objects, DEGREE), objects)


@inline
def above_floor(market: Market, item: int) -> float:
    """How much dearer an object is than those that dummies own."""
    price = row(market.prices, item, 1)[0] + row(market.rises, item, 1)[0]
    excess: float = price - row(market.rises, market.stay_out, 1)[0]
    return excess


@inline
def is_spare(market: Market, item: int) -> bool:
    """Whether a dummy owns an object."""
    if not market.has_dummies or row(market.owners, item, 1)[0]:
        return False
    return above_floor(market, item) <= float(np.float32(RELEASE_SLACK * market.increment))


@inline
def is_on_offer(market: Market, item: int) -> bool:
    """Whether an object is a target that a bidder or a dummy could own, and no dummy does."""
    if not market.has_dummies:
        return item < market.stay_out
    return above_floor(market, item) < np.inf and not is_spare(market, item)
