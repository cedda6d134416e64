"""The stage that gives the targets new prices when a few long pairs keep the phases from gaining.

Under a norm, a long pair needs the steepest slope of prices along its own line. Bids and searches
only raise prices, so they leave that slope all around its row, and no short pair there can be
tight. The least and the greatest prices that the long pairs allow are both that steep, in different
directions. Their mean is so only on the lines themselves.
"""

import numpy as np

from geomatch.ctransform.interface import Effort, Floats, Indices
from geomatch.ctransform.tree import PriceTree, allocate_nodes
from geomatch.kernels.metrics import RUN, SQEUCLIDEAN
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.sweeps import Cursor
from geomatch.runtime.tasks import Span, Spans, WorkerPool, search_rows
from geomatch.solvers.multiscale.state import Side, State, Tail
from geomatch_storage.paging import Pager
from geomatch_storage.windows import Window

MAX_PAIRS = 256  # so that each c-transform takes no longer than a pricing


def is_due(state: State) -> bool:
    """Whether phases have stalled on short pairs, under a norm."""
    is_norm = state.metric.kind != SQEUCLIDEAN
    return is_norm and state.schedule.is_stabilised and state.schedule.needs_new_prices


def _long_pairs(state: State) -> tuple[Indices, Indices]:
    """The rows and the targets of the longest landmarks."""
    rows = state.tail.landmarks.read()
    rows = rows[state.a.partners.take(rows) >= 0]
    targets = state.a.partners.take(rows)
    costs = state.space.lengths(state.a.points.take(rows), state.b.points.take(targets))
    count = min(max(np.count_nonzero(costs > state.schedule.radius), 1), MAX_PAIRS)
    longest = np.sort(np.argsort(-costs, kind="stable")[:count])
    return rows[longest], targets[longest]


def _tree(state: State, side: Side, chosen: Indices) -> PriceTree:
    pager = Pager()
    points = side.points.take(np.resize(chosen, len(chosen) + -len(chosen) % RUN))
    nodes = allocate_nodes(pager, len(chosen), state.metric.dim)
    tree = PriceTree(state.metric, pager.wrap(points), pager.wrap(side.prices.take(chosen)), nodes)
    pool, cursor = WorkerPool(pager, 1), Cursor()
    while not tree.update(pool, cursor):
        pass
    return tree


def recentre(state: State) -> bool:
    """Price each target at the mean of its two bounds. The landmarks must have been chosen."""
    b, (rows, targets) = state.b, _long_pairs(state)
    if not len(rows):
        state.tail = Tail()
        return True
    if state.is_starting:
        b.previous_prices, b.prices = b.prices, state.allocator.zeros(b.prices.rows, np.float64)
        state.base_price = np.inf
    before = Side(b.levels, prices=b.previous_prices)
    below, above = _tree(state, state.a, rows), _tree(state, before, targets)

    def least(tree: PriceTree, points: Floats) -> Floats:
        with Window(Pager()) as window:
            hints = np.zeros(len(points), np.int32)
            return tree.minima(window, points, hints, Effort(0.0), np.inf).best[: len(points)]

    def task(window: Window, span: Span) -> float:
        points = window.rows(b.points, *span)
        prices = window.rows(b.prices, *span, write=True)
        prices[:] = (least(above, points) - least(below, points)) / 2
        return float(prices.min())

    def collect(lowest: list[float]) -> None:
        state.base_price = min([state.base_price, *lowest])

    spans = Spans(b.prices.rows, search_rows(b.prices.rows, state.metric.dim))
    if is_done := state.sweep(task, spans, collect):
        b.previous_prices, state.tail = ABSENT, Tail()
        state.schedule.begin_afresh()
    return is_done
