"""The sweep that serves the bidders that wait after their blocks have bid.

It goes region by region, in an order fixed by the data alone, so that a run under a memory cap
stays in the tiles that it has loaded.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geomatch.runtime.sweeps import Cursor
from geomatch.runtime.tasks import R, Span, Spans, T, WorkerPool
from geomatch.solvers.multiscale.auction.bids import Turnout, bid, publish
from geomatch.solvers.multiscale.auction.graph import MAX_BLOCK_BITS, Auction, Market, Rows
from geomatch_storage.windows import Window

REGION_BITS = 19  # a region's edges take 64 MB. A level of up to twice that is one region
VISIT_BIDS = 1 << 22  # a fraction of a second, and long against loading a region
MIN_BIDS = 1 << 14  # of a visit: the stages between two visits take as long on any small level
TASK_BIDS = 1 << 15  # long against the cost of waking a thread
MAX_DEPTH = 4  # halvings of a level into parts. The log of their bids must fit in scratch memory
LATER = 2  # the tasks for the bidders at the borders are this many times shorter
TURNS = 16  # bids for each bidder in a round, which may have to load all of a region
EXCURSION = 1000  # bids for a bidder that leaves a region: most come back, and waiting is slow
MIN_SHARED = 16  # bidders: fewer soon reach the border, and do not repay a second thread
STRAGGLERS = 12  # bidders, with which a region is left: more will come by


class _Outcome(NamedTuple):
    queued: Rows
    deferred: Rows
    objects: Rows  # that were bid for


def region_bits(count: int) -> int:
    """A level is cut into regions of 2 to this power of bidders."""
    return REGION_BITS + (count <= 2 << REGION_BITS)


class _Part(NamedTuple):
    """Some objects, and the bidders among them that wait, in order."""

    span: Span
    queue: Rows


def _split(part: _Part, depth: int) -> list[_Part]:
    """Halve it so many times, at the largest cell that leaves a third of the bidders each side."""
    (start, stop), queue = part
    if not depth or len(queue) < MIN_SHARED or stop - start < 2 << MAX_BLOCK_BITS:
        return [part]
    third = (len(queue) + 2) // 3
    low, high = int(queue[third - 1]), int(queue[-third])
    bits = (low ^ high).bit_length() - 1
    middle = high >> bits << bits
    at = queue.searchsorted(np.int32(middle))
    halves = _Part((start, middle), queue[:at]), _Part((middle, stop), queue[at:])
    return [piece for half in halves for piece in _split(half, depth - 1)]


class _Visit:
    """Some bids in one region, in rounds.

    In a round, up to sixteen parts bid at once, each for its own objects. A bidder that wants
    another's is deferred to a pass with fewer and larger parts, and at last to one with no borders.
    """

    def __init__(self, pool: WorkerPool, auction: Auction, windows: list[Window]) -> None:
        self.pool, self.auction = pool, auction
        self.markets = [auction.graph.open(window, write=True) for window in windows]
        self.is_upwards, self.depth = False, MAX_DEPTH

    def _each(self, work: Callable[[Market, T], R], items: list[T]) -> list[R]:
        """Under a cap there are just two windows, which keep their tiles for the whole visit."""
        if self.pool.pager.budget is None or len(items) == 1:
            return self.pool.each(lambda item: work(self.markets[0], item), items)
        half, step = (len(items) + 1) // 2, 1 if self.is_upwards else -1
        shares = [(self.markets[0], items[:half]), (self.markets[1], items[half:])]
        first, second = self.pool.each(
            lambda share: [work(share[0], item) for item in share[1][::step]][::step], shares
        )
        return first + second

    def _bid(self, market: Market, part: _Part, max_bids: int) -> _Outcome:
        queue = part.queue if self.is_upwards else part.queue[::-1].copy()
        deferred, log = np.empty_like(queue), np.empty(max_bids + len(queue) + 1, np.int32)
        made = Turnout(*bid(market, part.span, queue, max_bids, deferred, log))
        return _Outcome(queue[: made.queued], deferred[: made.deferred], log[: made.bids])

    def _pass(self, parts: list[_Part], max_bids: int) -> list[_Outcome]:
        if len(parts) == 1:
            parts = [_Part((0, self.auction.graph.owners.rows), parts[0].queue)]
        return self._each(lambda market, part: self._bid(market, part, max_bids), parts)

    def _round(self, queue: Rows, max_bids: int) -> Rows:
        """Returns the bidders that are unassigned afterwards."""
        self.is_upwards = not self.is_upwards  # so it starts in the tiles that were used last
        level, depth = (0, self.auction.waiting.rows), self.depth
        parts = _split(_Part(level, np.sort(queue)), depth)
        each = min(max_bids, max(TASK_BIDS * max(len(parts), 2), TURNS * len(queue))) // len(parts)
        outcomes = self._pass(parts, each)
        if LATER * sum(len(x.objects) for x in outcomes) < each * len(parts):
            self.depth //= 2  # the bidders reach the borders too soon
        done = list(outcomes)
        while len(queue := np.concatenate([outcome.deferred for outcome in outcomes])):
            depth = max(depth - 2, 0)
            outcomes = self._pass(_split(_Part(level, np.sort(queue)), depth), each // LATER)
            done += outcomes
        self.auction.bids += sum(len(outcome.objects) for outcome in done)
        self._each(lambda market, outcome: publish(market, outcome.objects), done)
        return np.concatenate([outcome.queued for outcome in done])

    def run(self, region: Span, queue: Rows, stop_at: int) -> Rows:
        """Returns the bidders that are unassigned afterwards."""
        auction, elsewhere, bids_each = self.auction, [], 0.0
        is_whole, leave_at = region == (0, auction.waiting.rows), min(len(queue) / 8, STRAGGLERS)
        while len(queue) and auction.bids < stop_at:
            bidders, before = len(queue), auction.bids
            max_bids = min(TASK_BIDS << MAX_DEPTH, stop_at - before)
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
