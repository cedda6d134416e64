"""Bidding, as in Bertsekas, "A distributed algorithm for the assignment problem" (1979).

An unassigned bidder takes its best object, and raises the price until its second best would do as
well, and then by the increment. The bidder that it displaces bids next, so a chain of bids is an
augmenting path.
"""

from typing import NamedTuple

import numpy as np

from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.paged import row, rows_at
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    count_up,
    gather,
    lane,
    load,
    min_lane,
    pointer,
    prefetch,
    reinterpret,
    scratch,
    store,
    where,
)
from geomatch.solvers.multiscale.auction.graph import (
    DEGREE,
    EDGE_ROW,
    KEY_ERROR,
    RELEASE_SLACK,
    Market,
    Rows,
    edge_costs,
)

MAX_RAISE = 64.0  # increments; beyond that a bidder's edges say little about its true second best
MAX_KEY = 0x7F000000
_BATCH = 16  # bidders that choose before any of them bids: about one trip to memory
_BATCH_KEYS = _BATCH * DEGREE
_GROUP = 3 * _BATCH  # enough to fetch ahead, and the smallest cap holds a tile for each
_FEW = 8  # bidders, with which there is too little to fetch ahead; rows fetched around each


class Turnout(NamedTuple):
    """The bidders that are still queued, those that were deferred, and the bids made."""

    queued: int
    deferred: int
    bids: int


@kernel
def release(market: Market, span: tuple[int, int], queue: Rows) -> int:
    """Assign each bidder its first edge, or queue it if that is far from its best, or is out."""
    count = 0
    for bidder in range(span[0], span[1]):
        edges = row(market.edges, bidder, EDGE_ROW)
        costs, is_out = edge_costs(edges), edges[0] == market.stay_out
        slack = lane(costs, 0) - min_lane(costs)
        bids = is_out or slack > RELEASE_SLACK * market.increment
        row(market.owners, bidder, 1)[0] = 0 if bids else bidder + 1
        queue[count] = bidder
        count += bids
    return count


@inline
def _ask_for(market: Market, bidder: int) -> None:
    prefetch(market.edges.data, bidder * EDGE_ROW)
    prefetch(market.edges.data, bidder * EDGE_ROW + DEGREE)
    prefetch(market.rises.data, bidder)
    prefetch(market.owners.data, bidder)


@inline
def edge_keys(market: Market, span: tuple[int, int], edges: Memory) -> Lanes:
    """The cost plus price of each edge that may matter, with the edge's number in its last bits."""
    objects, costs = load(edges, 0, DEGREE), edge_costs(edges)
    is_inside = (objects < span[1]) & (objects > span[0] - 1)
    places = where(is_inside, objects, objects + market.published)
    # An edge whose cost alone rules it out need not have its price fetched from far away.
    first = lane(places, 0)
    enough = lane(costs, 0) + row(market.rises, first & 0xFFFFFFFF, 1)[0]
    places = where(costs > enough + np.float32(MAX_RAISE * market.increment), first, places)
    values = costs + gather(rows_at(market.rises, places, DEGREE), places)
    # Floats that are not negative compare as integers.
    return reinterpret(values, np.int32) & -DEGREE | count_up(np.int32, DEGREE)


@inline
def _choose(market: Market, keys: Lanes, bidder: int) -> tuple[int, np.float32]:
    """A bidder's best object, and its lead over the next best."""
    edges = row(market.edges, bidder, EDGE_ROW)
    key = min_lane(keys)
    wanted, best = edges[key & DEGREE - 1], reinterpret(key, np.float32)
    second = reinterpret(
        min_lane(where(load(edges, 0, DEGREE) == wanted, MAX_KEY, keys)), np.float32
    )
    lead = min(second - best, np.float32(MAX_RAISE * market.increment))
    return wanted, lead + best * np.float32(KEY_ERROR)


@inline
def _take_turns(
    market: Market, span: tuple[int, int], queue: Rows, max_bids: int, deferred: Rows, log: Rows
) -> Turnout:
    waiting, count, put_off, bids = pointer(queue, 0), len(queue), 0, 0
    wanted, offers = scratch(np.int32, _BATCH), scratch(np.float32, _BATCH)
    increment, keys = np.float32(market.increment), scratch(np.int32, _BATCH_KEYS)
    while count and bids < max_bids:
        kept = 0
        for first in range(0, count, _BATCH):
            size = min(_BATCH, count - first)
            # Choosing changes nothing, so the processor can wait for all of a batch at once.
            for k in range(size):
                if first + k + _BATCH < count:
                    _ask_for(market, waiting[first + k + _BATCH])
                edges = row(market.edges, waiting[first + k], EDGE_ROW)
                store(keys, k * DEGREE, edge_keys(market, span, edges))
            for k in range(size):
                item, lead = _choose(market, load(keys, k * DEGREE, DEGREE), waiting[first + k])
                prefetch(market.owners.data, item)
                is_inside = span[0] <= item < span[1]
                wanted[k] = item
                offers[k] = row(market.rises, item, 1)[0] + lead + increment if is_inside else -1
            for k in range(size):
                bidder, item = waiting[first + k], wanted[k]
                if item == market.stay_out:
                    row(market.is_out, bidder, 1)[0] = 1
                    continue
                if offers[k] < 0:
                    pointer(deferred, 0)[put_off] = bidder
                    put_off += 1
                    continue
                rise, owner = row(market.rises, item, 1), row(market.owners, item, 1)
                if offers[k] >= rise[0] + increment:  # else one of its batch has outbid it
                    bidder, owner[0], rise[0] = owner[0] - 1, bidder + 1, offers[k]
                if kept < _BATCH:
                    _ask_for(market, bidder)
                if count < _FEW:
                    for line in range(2 * _FEW):
                        prefetch(market.edges.data, (bidder & -_FEW) * EDGE_ROW + line * DEGREE)
                waiting[kept] = bidder
                kept += bidder >= 0
                if len(log):
                    pointer(log, 0)[bids] = item
                bids += 1
        count = kept
    return Turnout(count, put_off, bids)


@kernel
def bid(
    market: Market,
    span: tuple[int, int],
    queue: Rows,
    max_bids: int,
    deferred: Rows,
    log: Rows,
) -> tuple[int, int, int]:
    """Let the queued bidders, and those that they displace, bid for the objects of a span.

    One that prefers an object outside goes to `deferred`. Each may go a bid beyond `max_bids`.
    Returns the fields of a `Turnout`.

    Unless `log` is empty, it receives the objects bid for, and each group of the queue makes its
    share of the bids before the next begins. If the queue is in order, a run under a cap then
    loads a tile once, and not at every turn.
    """
    kept, put_off, bids, size = 0, 0, 0, _GROUP if len(log) else max(len(queue), 1)
    for first in range(0, len(queue), size):
        group = queue[first : first + size]
        share = max((max_bids - bids) * len(group) // (len(queue) - first), 1)
        made = _take_turns(market, span, group, share, deferred[put_off:], log[bids:])
        for k in range(made.queued):
            queue[kept + k] = group[k]
        kept, put_off, bids = kept + made.queued, put_off + made.deferred, bids + made.bids
    return kept, put_off, bids


@kernel
def publish(market: Market, objects: Rows) -> None:
    """Show other tasks the present prices of some objects."""
    for item in objects:
        row(market.rises, item + market.published, 1)[0] = row(market.rises, item, 1)[0]
