"""Stages in which dummy bidders take the cheapest objects, so that every problem is square.

Where targets are to spare or rows may stay out, a target with no partner must end at the least
price: the floor. Bids only raise prices, so the floor has to rise with them. The dummies are all
alike, and bid as one, as in Bertsekas and Castañón, "The auction algorithm for the transportation
problem" (1989). They own what has no other owner and costs about the floor. Staying out is one more
such object, with room for all.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from geomatch.runtime.tasks import Span, Spans, copy_rows
from geomatch.solvers.multiscale import objects
from geomatch.solvers.multiscale.auction import floor
from geomatch.solvers.multiscale.auction.floor import BIN_EDGES, BINS, OWNED, UNOWNED, Objects
from geomatch.solvers.multiscale.auction.graph import MAX_COST, Graph, Rows
from geomatch.solvers.multiscale.phases import auction_of
from geomatch.solvers.multiscale.state import State
from geomatch_storage.windows import Window


def list_prices(state: State) -> bool:
    """Give the auction each object's price at the start of the phase."""
    auction, rows, targets = auction_of(state), state.count(state.a), state.b
    if not state.has_dummies:
        return True
    if state.is_starting:
        prices = state.allocator.zeros(auction.graph.owners.rows, np.float32)
        auction.graph = auction.graph._replace(prices=prices)

    def write(first: int, prices: NDArray[np.float64], exist: NDArray[np.bool_]) -> None:
        scaled = np.minimum(prices, MAX_COST * state.unit) / state.unit
        auction.graph.prices.write(first, np.where(exist, scaled, np.inf))

    def task(window: Window, span: Span) -> None:
        is_left = window.rows(targets.partners, *span) < 0
        write(rows + 1 + span[0], window.rows(targets.prices, *span), is_left)
        if len(partners := window.rows(state.a.partners, *span)):
            write(span[0], targets.prices.take(partners.clip(0)), partners >= 0)

    return state.sweep(task, Spans(state.count(targets), copy_rows(1)))


def _objects(graph: Graph, window: Window, span: Span, write: bool) -> Objects:
    rises, owners = (window.rows(x, *span, write) for x in (graph.rises, graph.owners))
    start, stop = (graph.owners.rows + end for end in span)
    published = window.rows(graph.rises, start, stop, True) if write else rises
    return Objects(window.rows(graph.prices, *span), rises, published, owners)


def count_prices(state: State) -> bool:
    """Begin a histogram of the prices above the floor, with the objects that no one owns."""
    if state.has_dummies:
        graph, histogram = auction_of(state).graph, np.zeros((2, BINS), np.int64)
        for part in objects.unowned(state):
            with state.pool.window(alone=True) as window:
                floor.count_unowned(graph.open(window), part, histogram[UNOWNED])
        state.dummies.histogram = state.allocator.copy_of(histogram)
    return True


def count_owned(state: State) -> bool:
    """Add the others, which matter only when the dummies are to bid."""
    graph, dummies = auction_of(state).graph, state.dummies

    def task(window: Window, span: Span) -> NDArray[np.int64]:
        histogram, market = np.zeros((2, BINS), np.int64), graph.open(window)
        bidders = span[0], min(span[1], market.may_stay_out)
        floor.count_owned(market, _objects(graph, window, span, False), bidders, histogram[OWNED])
        return histogram

    def collect(parts: list[NDArray[np.int64]]) -> None:
        dummies.histogram = state.allocator.copy_of(np.sum([dummies.histogram.read(), *parts], 0))

    return state.sweep(task, Spans(graph.owners.rows, copy_rows(1)), collect)


def count_unowned(state: State) -> int:
    """The objects that neither a bidder nor a dummy owns, by the last histogram."""
    return int(state.dummies.histogram.read()[UNOWNED].sum())


def count_unassigned(state: State) -> int:
    """The dummies that wait: none if they can afford the objects that are left."""
    if not state.has_dummies:
        return 0
    auction, unowned = auction_of(state), count_unowned(state)
    count = max(unowned - auction.count_unassigned(), 0)
    excess = math.fsum((state.dummies.histogram.read()[UNOWNED] * BIN_EDGES).tolist())
    allowance = state.schedule.dummies_slack * auction.waiting.rows
    return count if excess * count > allowance * unowned else 0


def count_waiting(state: State) -> int:
    """The unassigned bidders, real or not."""
    return auction_of(state).count_unassigned() + count_unassigned(state)


def raise_floor(state: State) -> bool:
    """Bid for the cheapest objects, but no higher than those that are left would cost."""
    auction, dummies = auction_of(state), state.dummies
    histogram, wanted = dummies.histogram.read(), count_unassigned(state)
    # If the bidders that they displaced all came straight back, prices have further to go.
    dummies.bids_each = (
        -(-dummies.bids_each // 2) if auction.count_unassigned() else 2 * dummies.bids_each
    )
    enough = np.searchsorted(histogram.sum(axis=0).cumsum(), wanted * dummies.bids_each)
    last = min(enough, np.flatnonzero(histogram[UNOWNED])[-1])
    auction.raise_floor((max(float(BIN_EDGES[last]), -0.5) + 1) * auction.graph.increment)
    auction.bids += auction.waiting.rows // 8  # about the time that their turn takes
    return True


def _displace(state: State, rows: int, work: Callable[[Window, Span, float, Rows], int]) -> bool:
    auction = auction_of(state)
    enough = auction.floor() - auction.graph.increment / 2

    def task(window: Window, span: Span) -> Rows:
        displaced = np.empty(span[1] - span[0], np.int32)
        return displaced[: work(window, span, enough, displaced)].copy()

    def collect(parts: list[Rows]) -> None:
        auction.enlist(state.pool, np.concatenate(parts))

    return not rows or state.sweep(task, Spans(rows, copy_rows(1)), collect)


def outbid(state: State) -> bool:
    """Take the objects that the floor has passed."""
    graph, price = auction_of(state).graph, auction_of(state).floor()

    def work(window: Window, span: Span, enough: float, displaced: Rows) -> int:
        return floor.outbid(_objects(graph, window, span, True), price, enough, displaced)

    return _displace(state, graph.owners.rows * state.has_dummies, work)


def call_in(state: State) -> bool:
    """Let the bidders that are out bid again, if the floor has made that too dear."""
    graph = auction_of(state).graph

    def work(window: Window, span: Span, enough: float, displaced: Rows) -> int:
        return floor.call_in(graph.open(window, write=True), span, enough, displaced)

    return _displace(state, graph.edges.rows * state.is_truncated, work)
