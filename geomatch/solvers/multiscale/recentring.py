"""The stage that flattens the targets' prices between long pairs, when a phase has overshot.

Under a norm, a long pair needs the steepest slope of prices along its own line. Bids and searches
only raise prices, so they leave that slope all around its row, and no short pair there can be
tight. The least and the greatest prices that the long pairs allow are both that steep, in different
directions. Their mean is so only on the lines themselves.
"""

import numpy as np

from geomatch.ctransform.interface import Effort, Floats
from geomatch.ctransform.tree import PriceTree
from geomatch.kernels.metrics import SQEUCLIDEAN
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.tasks import Span, Spans, search_rows
from geomatch.solvers.multiscale import long_pairs
from geomatch.solvers.multiscale.state import Side, State
from geomatch_storage.windows import Window


def applies(state: State) -> bool:
    """Whether most pairs are short, under a norm, and it has not failed of late."""
    is_norm = state.metric.kind != SQEUCLIDEAN
    return is_norm and state.schedule.has_short_edges and state.schedule.may_recentre


def recentre(state: State) -> bool:
    """Move each target's price half way to the mean of its two bounds, in place of backtracking."""
    b, effort = state.b, Effort(state.schedule.tolerance)
    rows, targets = (long_pairs.tree_of(state, ends) for ends in long_pairs.pairs_of(state))

    def least(window: Window, tree: PriceTree, points: Floats, side: Side) -> Floats:
        hints = np.full(len(points), -1, np.int32)
        return tree.minima(window, points, hints, effort, state.ceiling(side)).best[: len(points)]

    def task(window: Window, span: Span) -> float:
        points, prices = window.rows(b.points, *span), window.rows(b.prices, *span, write=True)
        above, below = least(window, targets, points, state.a), -least(window, rows, points, b)
        prices[:] = (prices + (above + below) / 2) / 2
        return float(prices.min())

    def collect(lowest: list[float]) -> None:
        if not state.has_dummies:  # else the price of having no partner must stay 0
            state.base_price = min([state.base_price, *lowest])

    spans = Spans(b.prices.rows, search_rows(b.prices.rows, state.metric.dim))
    if is_done := state.sweep(task, spans, collect):
        b.previous_prices = ABSENT
    return is_done
