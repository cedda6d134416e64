"""The sweep that serves the bidders that wait after their blocks have bid.

It goes region by region, in an order fixed by the data alone, so that a run under a memory cap
stays in the tiles that it has loaded.
"""

from typing import NamedTuple

import numpy as np

from geomatch.runtime.sweeps import Cursor
from geomatch.runtime.tasks import Span, Spans, WorkerPool
from geomatch.solvers.multiscale.auction.bids import Turnout, bid, publish
from geomatch.solvers.multiscale.auction.graph import MAX_BLOCK_BITS, Auction, Rows
from geomatch_storage.windows import Window

REGION_BITS = 19  # a region's edges take 64 MB. A level of up to twice that is one region
VISIT_BIDS = 1 << 22  # a fraction of a second, and long against loading a region
MIN_BIDS = 1 << 14  # of a visit: the stages between two visits take as long on any small level
ROUND_BIDS = 1 << 16  # long against the cost of waking a thread
TURNS = 16  # bids for each bidder in a round, which may have to load all of a region
EXCURSION = 1000  # bids for a bidder that leaves a region: most come back, and waiting is slow
MIN_SHARED = 256  # bidders: fewer soon reach the border, and do not repay a second thread
STRAGGLERS = 12  # bidders, with which a region is left: more will come by


class _Outcome(NamedTuple):
    queued: Rows
    deferred: Rows
    objects: Rows  # that were bid for


def region_bits(count: int) -> int:
    """A level is cut into regions of 2 to this power of bidders."""
    return REGION_BITS + (count <= 2 << REGION_BITS)


def _middle(queue: Rows) -> int:
    """The border of the largest cell that leaves a third of the bidders or more on each side."""
    third = (len(queue) + 2) // 3
    low, high = np.partition(queue, (third - 1, -third))[[third - 1, -third]].tolist()
    bits = (low ^ high).bit_length() - 1
    return int(high >> bits << bits)


class _Visit:
    """Some bids in one region: rounds in two halves of it at once, with a short burst after each.

    Each half has a window for the whole visit. The first serves whatever runs alone, too.
    """

    def __init__(self, pool: WorkerPool, auction: Auction, windows: list[Window]) -> None:
        self.pool, self.auction = pool, auction
        self.markets = [auction.graph.open(window, write=True) for window in windows]
        self.everywhere = 0, auction.graph.owners.rows
        self.is_upwards = False

    def _bid(self, half: int, span: Span, queue: Rows, max_bids: int) -> _Outcome:
        queue = np.sort(queue) if self.is_upwards else -np.sort(-queue)
        deferred, log = np.empty_like(queue), np.empty(max_bids + len(queue) + 1, np.int32)
        made = Turnout(*bid(self.markets[half], span, queue, max_bids, deferred, log))
        return _Outcome(queue[: made.queued], deferred[: made.deferred], log[: made.bids])

    def _round(self, queue: Rows, max_bids: int) -> Rows:
        """Returns the bidders that are unassigned afterwards."""
        self.is_upwards = not self.is_upwards  # so it starts in the tiles that were used last
        count, halves = self.auction.waiting.rows, []
        if len(queue) >= MIN_SHARED and count >= 1 << MAX_BLOCK_BITS:
            middle = _middle(queue)
            parts = (
                (0, (0, middle), queue[queue < middle]),
                (1, (middle, count), queue[queue >= middle]),
            )
            halves = self.pool.each(lambda part: self._bid(*part, max_bids // 2), parts)
            # The burst carries the bidders at a border away from it.
            queue, max_bids = np.concatenate([half.deferred for half in halves]), max_bids // TURNS
        outcomes = [*halves, self._bid(0, self.everywhere, queue, max_bids)]
        for outcome in outcomes:
            self.auction.bids += len(outcome.objects)
            publish(self.markets[0], outcome.objects)
        return np.concatenate([outcome.queued for outcome in outcomes])

    def run(self, region: Span, queue: Rows, stop_at: int) -> Rows:
        """Returns the bidders that are unassigned afterwards."""
        auction, elsewhere, bids_each = self.auction, [], 0.0
        is_whole, leave_at = region == (0, auction.waiting.rows), min(len(queue) / 8, STRAGGLERS)
        while len(queue) and auction.bids < stop_at:
            bidders, before = len(queue), auction.bids
            # The log of a round's bids must fit in a thread's scratch memory.
            max_bids = min(max(ROUND_BIDS, TURNS * bidders), 8 * ROUND_BIDS, stop_at - before)
            queue = self._round(queue, max_bids if is_whole else min(max_bids, EXCURSION * bidders))
            bids_each += (auction.bids - before) / bidders
            if not is_whole and bids_each >= EXCURSION / 2:
                inside, bids_each = (queue >= region[0]) & (queue < region[1]), 0.0
                elsewhere.append(queue[~inside])
                if len(queue := queue[inside]) < leave_at:
                    break
        return np.concatenate([queue, *elsewhere])


def _fetch_edges(pool: WorkerPool, auction: Auction, region: Span, bidders: int) -> None:
    """Under a cap, that is quicker than to ask for each tile, if most will be wanted."""
    pager, edges = pool.pager, auction.graph.edges
    tiles = len(edges.tile_range(*region))
    if pager.budget and 4 * bidders >= tiles and tiles * edges.tile_bytes < 0.75 * pager.budget:
        parts = Spans(region[1], 16 * edges.tile_rows, region[0])
        pool.each(lambda part: pager.fetch(edges, *part), parts)


def bid_in_regions(pool: WorkerPool, auction: Auction, cursor: Cursor, bids_each: float) -> bool:
    """Visit the next region in which bidders wait, for some bids for each of its rows."""
    count, bits = auction.waiting.rows, auction.block_bits
    size = 1 << region_bits(count)
    ahead = [x for x in auction.waiting_blocks() if (x << bits) // size >= cursor.position]
    if not ahead:
        return True
    cursor.position = (ahead[0] << bits) // size + 1
    region = Spans(count, size)[cursor.position - 1]
    blocks = [block for block in ahead if block << bits < region[1]]
    queue = np.concatenate([auction.unassigned_in(block) for block in blocks])
    max_bids = int(bids_each * count) if count <= size else VISIT_BIDS
    # A few bidders soon wander far, and may then be near enough to an object to take it greedily.
    max_bids = min(max_bids, (region[1] - region[0]) // 2 + TURNS * EXCURSION * len(queue)) + 1
    max_bids = max(max_bids, MIN_BIDS)
    auction.waiting_counts.write(blocks[0], np.zeros(blocks[-1] + 1 - blocks[0]))
    _fetch_edges(pool, auction, region, len(queue))
    with Window(pool.pager, 2) as first, Window(pool.pager, 2) as second:
        queue = _Visit(pool, auction, [first, second]).run(region, queue, auction.bids + max_bids)
    auction.enlist(pool, queue)
    return bool(region[1] == count)
