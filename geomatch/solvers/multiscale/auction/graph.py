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
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Paged, Window

Rows = NDArray[np.int32]

DEGREE = 16
EDGE_ROW = 2 * DEGREE  # two cache lines
MAX_COST = 1e30  # of an edge that is never worth taking
MAX_BLOCK_BITS = 14  # a block's edges stay in cache


class Market(NamedTuple):
    """An auction as kernels see it. `owners` has 1 + each object's bidder, or 0.

    `rises` has how far each price has risen, and a second copy from `published` on, which changes
    only while no one bids. A task reads the objects of other tasks from there, so that the result
    does not depend on timing.
    """

    edges: Paged
    rises: Paged
    owners: Paged
    published: int
    stay_out: int
    increment: float


class Graph(NamedTuple):
    """The arrays behind a `Market`. The bid increment is in the units of the edges."""

    edges: PagedArray
    rises: PagedArray
    owners: PagedArray
    increment: float

    @classmethod
    def of(cls, allocator: Allocator, edges: PagedArray, others: int, increment: float) -> Graph:
        """A graph with no bids yet, and room for `others` objects that no bidder began with."""
        objects = edges.rows + 1 + others
        rises, owners = allocator.zeros(2 * objects, np.float32), allocator.zeros(objects, np.int32)
        return cls(edges, rises, owners, increment)

    def open(self, window: Window, write: bool = False) -> Market:
        rises, owners = window.paged(self.rises, write), window.paged(self.owners, write)
        edges, objects = window.paged(self.edges), self.owners.rows
        return Market(edges, rises, owners, objects, self.edges.rows, self.increment)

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

    def unassigned_in(self, block: int) -> Rows:
        start, count = block << self.block_bits, int(self.waiting_counts.read(block, block + 1)[0])
        return self.waiting.read(start, start + count)

    def unassigned(self) -> Rows:
        """All the bidders that wait, in order. There must be some."""
        return np.sort(np.concatenate([self.unassigned_in(x) for x in self.waiting_blocks()]))

    def strike_off(self, served: Rows) -> None:
        """Take bidders from the lists of the unassigned."""
        for block in np.unique(served >> self.block_bits).tolist():
            left = np.setdiff1d(self.unassigned_in(block), served, assume_unique=True)
            self.waiting.write(block << self.block_bits, left)
            self.waiting_counts.write(block, np.array([len(left)]))

    def waiting_blocks(self) -> list[int]:
        """The blocks that have unassigned bidders."""
        return [int(block) for block in np.flatnonzero(self.waiting_counts.read())]


def block_bits(count: int) -> int:
    """A level is cut into blocks of 2 to this power of bidders: four or more, unless it is tiny."""
    return min(MAX_BLOCK_BITS, max(11, (count - 1).bit_length() - 2))


@kernel
def enlist(waiting: Paged, counts: NDArray[np.int64], bits: int, bidders: Rows) -> None:
    """Add bidders to their blocks' lists of the unassigned."""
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
