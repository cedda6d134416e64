"""Stages that serve a phase's last bidders, whose chains of bids would be the longest."""

import math

import numpy as np

from geomatch.ctransform.interface import Indices
from geomatch.kernels.metrics import LANES
from geomatch.solvers.multiscale import dummies, objects
from geomatch.solvers.multiscale.auction import augmenting, hungarian_search
from geomatch.solvers.multiscale.auction.dense_edges import RUN_BITS, SENTINELS, DenseEdges
from geomatch.solvers.multiscale.auction.hungarian_search import Search
from geomatch.solvers.multiscale.auction.radix_heap import FAR
from geomatch.solvers.multiscale.auction.shortest_paths import STEPS
from geomatch.solvers.multiscale.phases import auction_of
from geomatch.solvers.multiscale.state import State

SEARCH_BIDS = 3  # a row: about the time that a search takes
STALL = 0.6  # of the bidders; if more are left after so many bids, a search does better
MAX_DUMMY_BIDS = 256  # each; if even so many displace no bidder for good, a search does better
MAX_SEARCHES = 12  # in one phase; by then its edges are out of date
MAX_SOURCES = 4096  # of one search: each has dense edges


def is_over(state: State) -> bool:
    """Whether a phase has had its searches. One that could only leave rows out goes on longer."""
    return state.tail.searches >= MAX_SEARCHES * (2 if state.is_truncated else 1)


def _assign_some(state: State, waiting: Indices, allowance: float) -> int:
    """Returns how many of these bidders took an object."""
    auction, free, left = auction_of(state), objects.sample_unassigned(state), waiting.copy()
    with state.pool.window(alone=True) as window:
        values = objects.edge_values(state, window, objects.in_packets(waiting), free)
        market = auction.graph.open_edges(window)
        count = augmenting.assign_greedily(market, left, free, values, allowance)
    auction.strike_off(np.setdiff1d(waiting, left[:count], assume_unique=True))
    return len(waiting) - count


def complete_greedily(state: State) -> bool:
    """Let waiting bidders take an unassigned object that is not far from their best.

    The fewer they are, the more slack each can add at little gap. After the last search, all who
    need an object take one. The next phase frees them, and has new edges for them.
    """
    auction = auction_of(state)
    count, rows = auction.count_unassigned(), auction.waiting.rows
    each = state.schedule.greedy_slack * rows / max(count, 1)
    if is_over(state) and state.ceiling(state.a) == math.inf:
        each = math.inf
    elif count > objects.SAMPLE and not state.tail.searches:
        return True  # bids still serve so many more quickly
    if not count:
        return True
    some = objects.evenly(auction.unassigned())
    served = _assign_some(state, some, each * auction.graph.increment)
    has_paid = 4 * served >= min(objects.SAMPLE, 2 * count)  # those left may now add more slack
    return served == count or (each < math.inf and not has_paid)


def check_for_stall(state: State) -> bool:
    """Whether bids have served too few since the last check, if the next is due."""
    auction, tail = auction_of(state), state.tail
    count = auction.count_unassigned()
    if state.dummies.bids_each > MAX_DUMMY_BIDS and not count:
        return True
    # Bidders that the dummies have displaced to excess will soon be back.
    if auction.bids < tail.next_check or (
        state.dummies.have_bid and count > dummies.count_unowned(state)
    ):
        return False
    before, tail.waiting = tail.waiting, dummies.count_waiting(state)
    tail.next_check = auction.bids + SEARCH_BIDS * auction.waiting.rows
    return tail.waiting > STALL * before


def _dense_edges(state: State, sources: Indices) -> DenseEdges:
    """From the landmarks and the sources, to the landmarks' objects and some unassigned ones."""
    bidders, others, chosen = state.a, state.b, state.tail.landmarks.read()
    rows, heads = np.append(chosen, sources[::-1]), chosen[bidders.partners.take(chosen) >= 0]
    heads = objects.in_packets(np.union1d(heads, objects.sample_unassigned(state)))
    targets, rises = objects.targets_of(state, heads), auction_of(state).graph.rises.take(heads)
    prices = others.prices.take(targets) + rises * np.float64(state.unit)
    points = np.column_stack([others.points.take(targets), prices])
    runs = np.arange(0, bidders.partners.rows, 1 << RUN_BITS)
    return DenseEdges(
        landmarks=np.append(chosen, np.full(SENTINELS, np.iinfo(np.int32).max, np.int32)),
        starts=np.searchsorted(chosen, runs).astype(np.int32),
        tail_points=np.column_stack([bidders.points.take(rows), bidders.prices.take(rows)]),
        heads=heads,
        head_packets=points.reshape(-1, LANES, points.shape[1]).transpose(0, 2, 1).ravel(),
        distances=np.full_like(heads, FAR),
        tails=np.zeros_like(heads),
        limit=state.level_truncation.limit,
        step=state.schedule.increment / STEPS,
    )


def _search_of(state: State) -> Search:
    if state.tail.search is None:
        auction = auction_of(state)
        sources = objects.evenly(auction.unassigned(), MAX_SOURCES)
        dense, more = (
            _dense_edges(state, sources),
            min(dummies.count_unassigned(state), MAX_SOURCES),
        )
        state.tail.search = Search.of(state.allocator, auction.graph, sources, dense, more)
        if more:
            hungarian_search.begin_at_floor(state.pool, auction.graph, state.tail.search)
    return state.tail.search


def search(state: State) -> bool:
    """Find shortest paths from the bidders that wait, real or not."""
    graph = auction_of(state).graph
    return hungarian_search.find_paths(state.pool, state.metric, graph, _search_of(state))


def augment_paths(state: State) -> bool:
    """Assign along those paths."""
    auction, waiting = auction_of(state), dummies.count_waiting(state)
    allowance = state.schedule.tail_slack * auction.waiting.rows
    served = hungarian_search.augment_paths(state.pool, auction, _search_of(state), allowance)
    state.tail.waiting = waiting - served
    return True


def raise_prices(state: State) -> bool:
    """End a search. Bids get a short turn at the new prices."""
    auction, tail = auction_of(state), state.tail
    found = _search_of(state)
    if is_done := hungarian_search.raise_prices(state.pool, auction.graph, found, state.cursor):
        tail.search, tail.searches = None, tail.searches + 1
        state.dummies.bids_each = 1
        tail.next_check = auction.bids + auction.waiting.rows
    return is_done
