"""Stages that open an auction on the candidate edges, and take over its pairs and duals."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import kernel
from geomatch.kernels.paged import row, rows_at
from geomatch.kernels.simd import convert, gather, load, min_lane, store, where
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.tasks import Span, Spans, copy_rows
from geomatch.solvers.multiscale.auction import blocks, regions
from geomatch.solvers.multiscale.auction.graph import (
    DEGREE,
    EDGE_ROW,
    Auction,
    Graph,
    Market,
    Rows,
    block_bits,
    edge_values,
)
from geomatch.solvers.multiscale.state import Dummies, State, Tail
from geomatch_storage.windows import Paged, Window

FIRST_BIDS = 0.5  # a row, for the bidders at the blocks' borders, before any prices are corrected
ANSWER_BIDS = 2.0  # a row, for the bidders to answer a change of all prices
TIGHT = 3.0  # increments above its best, within which an edge holds a bidder's prices in place


def auction_of(state: State) -> Auction:
    """The auction in progress."""
    assert state.auction is not None
    return state.auction


def open_auction(state: State) -> Auction:
    """The auction in progress, or else a new one on the candidate edges."""
    if state.auction is not None:
        return state.auction
    count, allocator = state.edges.rows, state.allocator
    others, increment = state.count(state.b) * state.has_dummies, state.schedule.increment
    flags = count * state.is_truncated
    graph = Graph.of(allocator, state.edges, others, increment / state.unit, flags)
    counts = allocator.zeros(len(Spans(count, 1 << block_bits(count))), np.int64)
    state.auction, state.edges = Auction(graph, allocator.zeros(count, np.int32), counts), ABSENT
    state.next_correction, state.tail.waiting, state.tight_targets = 0, count, ABSENT
    return state.auction


def bid_in_blocks(state: State) -> bool:
    """Begin the bidding."""
    return blocks.bid_in_blocks(state.pool, open_auction(state), state.cursor)


def publish(state: State) -> bool:
    """Show each block the prices of the others."""
    return blocks.publish_blocks(state.pool, auction_of(state), state.cursor)


def bid_in_regions(state: State) -> bool:
    """Sweep the regions once, for the bidders that wait."""
    bids_each = ANSWER_BIDS if state.coarse_grid or state.tail.searches else FIRST_BIDS
    return regions.bid_in_regions(state.pool, auction_of(state), state.cursor, bids_each)


@kernel
def raise_duals(market: Market, first: int, prices: NDArray[np.float64], unit: float) -> None:
    """Take from some bidders' prices, in `unit`s, how far their best edges are above the floor."""
    floor = row(market.rises, market.stay_out, 1)[0]
    for k in range(len(prices)):
        best = min_lane(edge_values(market, row(market.edges, first + k, EDGE_ROW)))
        prices[k] -= (best - floor) * unit


@kernel
def _list_tight(market: Market, first: int, partners: Paged, into: Rows) -> None:
    """The targets of some bidders' edges that are nearly their best."""
    for k in range(len(into)):
        edges = row(market.edges, first + k, EDGE_ROW)
        objects, values = load(edges, 0, DEGREE), edge_values(market, edges)
        is_tight = values < min_lane(values) + np.float32(TIGHT * market.increment)
        rows = where(is_tight & (objects < market.stay_out), objects, first + k)
        began_with = gather(rows_at(partners, rows, DEGREE), rows)
        targets = where(objects < market.stay_out, began_with, objects - (market.stay_out + 1))
        store(into, k * DEGREE, convert(where(is_tight, targets, -1), np.int32))


def close_auction(state: State) -> bool:
    """Give the rows the duals that their edges allow, and make room for the new pairs.

    Where edges are scarce, note the tight ones, or the next phase would lose what this one learnt.
    """
    auction, bidders = auction_of(state), state.a
    if bidders.previous_partners is ABSENT:
        bidders.previous_partners, state.coarse_grid = bidders.partners, None
        state.tail, state.dummies = Tail(), Dummies()
        bidders.partners = state.allocator.zeros(bidders.partners.rows, np.int32)
        if state.schedule.lacks_edges:
            state.tight_targets = state.allocator.zeros(bidders.partners.rows, np.int32, DEGREE)

    def task(window: Window, span: Span) -> None:
        window.rows(bidders.partners, *span, write=True)[:] = -1
        prices = window.rows(bidders.prices, *span, write=True)
        market = auction.graph.open(window)
        raise_duals(market, span[0], prices, state.unit)
        if state.tight_targets is not ABSENT:
            tight = window.rows(state.tight_targets, *span, write=True)
            _list_tight(market, span[0], window.paged(bidders.previous_partners), tight)

    if is_done := state.sweep(task, Spans(bidders.partners.rows, copy_rows(1))):
        auction.graph = auction.graph._replace(edges=ABSENT)
    return is_done


class _Sides(NamedTuple):
    size: int
    previous_partners: Paged
    partners: Paged
    target_partners: Paged


@kernel
def _apply(sides: _Sides, first: int, owners: Rows) -> None:
    for k in range(len(owners)):
        item, owner = first + k, owners[k] - 1
        is_first = item < sides.size
        target = row(sides.previous_partners, item, 1)[0] if is_first else item - sides.size - 1
        if target >= 0 and (is_first or owner >= 0):
            row(sides.target_partners, target, 1)[0] = owner
            if owner >= 0:
                row(sides.partners, owner, 1)[0] = target


def augment(state: State) -> bool:
    """Take over the auction's pairs."""
    graph, bidders, objects = auction_of(state).graph, state.a, state.b

    def task(window: Window, span: Span) -> None:
        changed = (window.paged(x, True) for x in (bidders.partners, objects.partners))
        sides = _Sides(bidders.partners.rows, window.paged(bidders.previous_partners), *changed)
        _apply(sides, span[0], window.rows(graph.owners, *span))

    if is_done := state.sweep(task, Spans(graph.owners.rows, copy_rows(1))):
        state.auction, bidders.previous_partners = None, ABSENT
    return is_done
