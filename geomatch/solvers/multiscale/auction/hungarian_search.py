"""A step of the Hungarian method for many bidders at once: search, augment, and change the prices.

Bids raise one price at a time. A bidder that is shut in a cluster would have to bid for all of it
many times over, and for all of the input if the object that is left lies far out and is too dear.
A search finds the whole rise at once, as far as the distance of as many ends as there are bidders.
"""

from __future__ import annotations

import attrs
import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.metrics import Metric
from geomatch.runtime.snapshots import Allocator
from geomatch.runtime.sweeps import Cursor, sweep
from geomatch.runtime.tasks import Span, Spans, WorkerPool, copy_rows
from geomatch.solvers.multiscale.auction import augmenting, shortest_paths
from geomatch.solvers.multiscale.auction.bids import MAX_RAISE
from geomatch.solvers.multiscale.auction.dense_edges import DenseEdges
from geomatch.solvers.multiscale.auction.graph import DEGREE, Auction, Graph, Rows
from geomatch.solvers.multiscale.auction.radix_heap import ENTRY, FAR
from geomatch.solvers.multiscale.auction.regions import region_bits
from geomatch.solvers.multiscale.auction.shortest_paths import STEPS, Labels
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Window

HEAP_ENTRIES = 1 << 18  # they fit a thread's scratch memory


@attrs.define
class Search:
    """A search in progress: the arrays of its `Labels`, and the fields of its `DenseEdges`."""

    marks: PagedArray
    tails: PagedArray
    sources: PagedArray
    pending: PagedArray
    ends: PagedArray
    dense_arrays: list[PagedArray]
    limit: float
    step: float
    has_begun: bool = False
    share: float = 1.0  # of the distances, by which the prices rise

    @classmethod
    def of(
        cls, allocator: Allocator, graph: Graph, sources: Rows, dense: DenseEdges, dummies: int = 0
    ) -> Search:
        """A search for as many ends as there are `sources` and `dummies`."""
        objects, copy_of = graph.owners.rows, allocator.copy_of
        pending = np.full(len(Spans(objects, 1 << _region_bits(graph))), FAR, np.int32)
        return cls(
            marks=allocator.zeros(objects, np.int32),
            tails=allocator.zeros(objects, np.int32),
            sources=copy_of(sources),
            pending=copy_of(pending),
            ends=copy_of(np.full(len(sources) + dummies, FAR << 32, np.int64)),
            dense_arrays=[copy_of(x) for x in dense if isinstance(x, np.ndarray)],
            limit=dense.limit,
            step=dense.step,
        )

    def open(self, window: Window, graph: Graph) -> tuple[Labels, DenseEdges]:
        small = self.sources, self.pending, self.ends, *self.dense_arrays
        sources, pending, ends, *dense = (window.rows(x, 0, x.rows, True) for x in small)
        marks, tails = window.paged(self.marks, True), window.paged(self.tails, True)
        labels = Labels(marks, tails, sources, pending, ends, _region_bits(graph))
        return labels, DenseEdges._make([*dense, self.limit, self.step])

    def ends_found(self) -> NDArray[np.int64]:
        """The nearest first."""
        ends = self.ends.read()
        return np.sort(ends[ends >> 32 < FAR])

    def farthest(self) -> int:
        """The distance at which prices stay as they are."""
        return int(ends[-1] >> 32) if len(ends := self.ends_found()) else FAR


def _region_bits(graph: Graph) -> int:
    """A level that is one region has room there for its spare objects."""
    bits = region_bits(graph.edges.rows)
    return bits + 2 * (graph.edges.rows <= 1 << bits)


def begin_at_floor(pool: WorkerPool, graph: Graph, search: Search) -> None:
    """Make the dummies one more source."""
    with pool.window(alone=True) as window:
        shortest_paths.begin_at_floor(graph.open(window), search.open(window, graph)[0])
    search.pending.write(0, np.zeros(search.pending.rows))


def find_paths(pool: WorkerPool, metric: Metric, graph: Graph, search: Search) -> bool:
    """Visit the region in which the nearest object waits. Returns whether none is left to visit.

    The visit goes well past the distance that waits elsewhere, so that a run under a memory cap
    seldom changes regions. Distances that this gets wrong are put right by a later visit.
    """
    with pool.window(alone=True) as window:
        labels, dense = search.open(window, graph)
        region = int(labels.pending.argmin())
        elsewhere = int(np.delete(labels.pending, region).min(initial=FAR))
        if len(labels.ends) > len(labels.sources):  # dummies reach more than the heap holds
            elsewhere = int(labels.pending[region])
        visit = region, 2 * elsewhere + 8 * STEPS, 0
        if not search.has_begun:
            is_alone = elsewhere == FAR and len(labels.pending) == 1
            visit = region, FAR if is_alone else 1, len(labels.sources)
        nearer = np.empty(2 * (DEGREE + len(dense.heads) + 1), np.int32)
        heap = np.empty((HEAP_ENTRIES + len(nearer), ENTRY), np.int32)
        shortest_paths.search(metric, graph.open(window), labels, dense, visit, heap, nearer)
        search.has_begun = True
        return bool(labels.pending.min() >= labels.ends[0] >> 32)


def augment_paths(pool: WorkerPool, auction: Auction, search: Search, allowance: float) -> int:
    """Take the paths that do not meet, and decide how far the prices follow. Returns their number.

    Prices that move far break constraints that have no edge. So they move only as far as keeps the
    paths' slack within the allowance, in increments, unless most bidders wait for them to.
    """
    ends = search.ends_found()
    with pool.window(alone=True) as window:
        labels, dense = search.open(window, auction.graph)
        reached = dense.heads[search.marks.take(dense.heads) >> 1 > FAR - search.farthest()]
        market, is_served = auction.graph.open_edges(window), np.zeros_like(labels.sources)
        count = augmenting.augment(market, labels, reached, ends.astype(np.int32), is_served)
        # Bids do little at prices that have hardly moved. Across regions, a cap would thrash.
        if search.farthest() < MAX_RAISE * STEPS and len(labels.pending) == 1:
            count += augmenting.augment_depth_first(market, labels, is_served)
        served = labels.sources[is_served > 0]
    auction.strike_off(served)
    if total := int((ends >> 32).sum()) / STEPS:
        search.share = max(1 - allowance / total, 1 - 2 * count / search.ends.rows, 0.0)
    return count


def raise_prices(pool: WorkerPool, graph: Graph, search: Search, cursor: Cursor) -> bool:
    """Raise each price by how much nearer its object is than the farthest end."""
    beyond, step = FAR - search.farthest(), search.share * graph.increment / STEPS

    def lift(window: Window, span: Span) -> None:
        rises = window.rows(graph.rises, *span, write=True)
        rises += np.maximum((np.abs(window.rows(search.marks, *span)) >> 1) - beyond, 0) * step
        graph.rises.write(graph.owners.rows + span[0], rises)

    spans = Spans(graph.owners.rows if step else 0, copy_rows(1))
    sweep(pool, lift, spans, cursor)
    return cursor.is_past(spans)
