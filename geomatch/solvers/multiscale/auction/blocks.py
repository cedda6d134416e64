"""The start of an auction: each block of bidders bids for its own objects, and the rest wait."""

from typing import NamedTuple

import numpy as np

from geomatch.runtime.sweeps import Cursor, sweep
from geomatch.runtime.tasks import Span, Spans, WorkerPool, copy_rows
from geomatch.solvers.multiscale.auction.bids import Turnout, bid, release
from geomatch.solvers.multiscale.auction.graph import Auction, Graph
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Window

BLOCK_BIDS = 4  # a bidder, at most: more would only flood the block


class _BlockBids(NamedTuple):
    graph: Graph
    waiting: PagedArray

    def __call__(self, window: Window, span: Span) -> int:
        """Returns the bids made. The unassigned bidders go to `waiting`, followed by -1."""
        waiting = window.rows(self.waiting, *span, write=True)
        market, queue = self.graph.open(window, write=True), np.empty_like(waiting)
        count, max_bids = release(market, span, queue), BLOCK_BIDS * len(queue)
        made = Turnout(*bid(market, span, queue[:count], max_bids, waiting, queue[:0]))
        waiting[made.deferred : made.deferred + made.queued] = queue[: made.queued]
        waiting[made.deferred + made.queued :] = -1
        return made.bids


def bid_in_blocks(pool: WorkerPool, auction: Auction, cursor: Cursor) -> bool:
    """Free the bidders that are far from their best, and let each block bid alone."""
    graph, spans = auction.graph, Spans(auction.waiting.rows, 1 << auction.block_bits)
    writes = [graph.rises, graph.owners, auction.waiting]
    if graph.is_out.rows == graph.edges.rows:
        writes.append(graph.is_out)
    auction.bids += sum(sweep(pool, _BlockBids(graph, auction.waiting), spans, cursor, writes))
    return cursor.is_past(spans)


def publish_blocks(pool: WorkerPool, auction: Auction, cursor: Cursor) -> bool:
    """Show each block the others' prices, and count the bidders that wait."""
    graph, bits = auction.graph, auction.block_bits

    def publish(window: Window, span: Span) -> None:
        graph.rises.write(graph.owners.rows + span[0], window.rows(graph.rises, *span))
        waits = window.rows(auction.waiting, *span) >= 0
        counts = [np.count_nonzero(waits[slice(*block)]) for block in Spans(len(waits), 1 << bits)]
        auction.waiting_counts.write(span[0] >> bits, np.array(counts))

    spans = Spans(auction.waiting.rows, 4 * copy_rows(1))
    sweep(pool, publish, spans, cursor)
    return cursor.is_past(spans)
