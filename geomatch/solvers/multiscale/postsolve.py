"""Stages that bring the coincident points back, once the rest is solved.

Let f(x) be the least cost plus price from x to the rest of `b`, capped at the largest dual of the
rest of `a`. It changes no faster than the cost, so u = f(x) and v = -f(x) break no constraint.
"""

import numpy as np

from geomatch.ctransform.interface import Effort
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.tasks import Span, Spans, copy_rows, search_rows
from geomatch.solvers.multiscale.state import COINCIDENT_SHARE, State
from geomatch_storage.windows import Window


def max_dual(state: State) -> float:
    """The largest dual of a row at the last pricing."""
    return max(-state.totals.min_price, 0.0)


def rounding(state: State) -> float:
    """The most that rounding will take from the bound when these points get their duals."""
    return (
        0.0 if state.level else 5 * state.metric.rounding * state.presolve.count * max_dual(state)
    )


def widen(state: State) -> bool:
    """Make room for the coincident points' partners and prices."""
    sides = state.a, state.b
    if state.a.partners.rows < state.a.given.rows:
        state.edges = ABSENT
        for side in sides:
            side.previous_partners, side.previous_prices = side.partners, side.prices
            side.partners = state.allocator.zeros(side.given.rows, np.int32)
            side.prices = state.allocator.zeros(side.given.rows, np.float64)

    def task(window: Window, span: Span) -> None:
        for side in sides:
            window.rows(side.partners, *span, write=True)[:] = -1
            if span[0] < side.previous_partners.rows:
                side.partners.write(span[0], window.rows(side.previous_partners, *span))
                side.prices.write(span[0], window.rows(side.previous_prices, *span))

    return state.sweep(task, Spans(state.b.given.rows, copy_rows(1)))


def price(state: State) -> bool:
    """Pair the coincident points, and give them their duals."""
    a, b, metric, cap = state.a, state.b, state.metric, max_dual(state)
    count, offset = state.presolve.count, b.given.rows - a.given.rows
    tolerance = COINCIDENT_SHARE * min(state.eps, 1) * state.totals.cost / (8 * count)
    # The search looks a little past the cap, so that a dual at the cap is sure to be so.
    ceiling = (cap + 2 * metric.noise) * (1 + 4 * metric.rounding)
    tree = state.tree_of(b)._replace(prices=b.previous_prices)

    def task(window: Window, span: Span) -> None:
        rows = np.arange(*span)
        if cap > 0:
            points, hints = window.rows(a.points, *span), np.full(len(rows), -1, np.int32)
            duals = tree.minima(window, points, hints, Effort(tolerance), ceiling).floors[
                : len(rows)
            ]
            above = (2 * metric.noise + duals) * (1 + 3 * metric.rounding) + 2 * tolerance
            b.prices.write(span[0] + offset, np.minimum(above, cap))
            a.prices.write(span[0], -np.minimum(duals, cap))
        b.partners.write(span[0] + offset, rows)
        a.partners.write(span[0], rows + offset)

    spans = Spans(a.given.rows, search_rows(count, metric.dim), a.given.rows - count)
    if is_done := state.sweep(task, spans):
        a.previous_partners = a.previous_prices = b.previous_partners = b.previous_prices = ABSENT
    return is_done
