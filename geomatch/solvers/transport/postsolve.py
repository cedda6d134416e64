"""Give duals to the points that were merged or set aside, and leave the others' as they are.

A point takes the dual of the one that it was merged into. A weightless point takes the largest that
is feasible, which adds nothing to the bound. So the gap stays what it was.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from geomatch.ctransform.interface import CTransform, Effort
from geomatch.runtime.sweeps import sweep
from geomatch.runtime.tasks import Span, Spans
from geomatch.solvers.transport import pricing
from geomatch.solvers.transport.indexing import permute
from geomatch.solvers.transport.ordering import next_distinct
from geomatch.solvers.transport.state import A, Cloud, Work
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Window

# In allowed gaps: a weightless column's price goes no lower, or it would cost a checker digits.
MAX_DISCOUNT = 2.0**34
ROUNDING = 2.0**-48  # of the rows' largest dual: more than the errors of turning duals into prices


def _values_of(work: Work, side: int) -> PagedArray:
    return work.state.duals if side == A else work.state.prices


def place_distinct(work: Work, side: int) -> bool:
    """Move each merged point's dual or price to the place of the first point that it stands for."""
    state, (given, merged) = work.state, work.state.sides[side].clouds
    if work.is_starting:
        state.spare_arrays = [work.zeros(given.size, np.float64)]
    arrays = merged.firsts, state.spare_arrays[0], _values_of(work, side)
    return permute(work.pool, state.cursor, *arrays, gathers=False)


def copy_to_coincident(work: Work, side: int) -> bool:
    state, start = work.state, work.state.cursor.position
    given, placed = state.sides[side].clouds[0], state.spare_arrays[0]
    firsts, stop = next_distinct(work, given)[0], state.cursor.position
    if len(firsts):
        values = placed.read(start, stop).take(firsts - start)
        placed.write(int(firsts[0]), values.repeat(np.diff(firsts, append=stop)))
    if stop < given.size:
        return False
    state.duals, state.prices = (placed, state.prices) if side == A else (state.duals, placed)
    return True


def copy_row_prices(work: Work, _: int) -> bool:
    """As `price_rows`, but the duals are kept."""
    state, duals = work.state, work.state.duals
    if work.is_starting:
        state.spare_arrays = [work.zeros(duals.rows, np.float64)]
    span = work.next_span(duals.rows)
    state.spare_arrays[0].write(span[0], state.span.high - duals.read(*span))
    return span[1] == duals.rows


class _Search(NamedTuple):
    """Writes the minima of a span's weightless points, or `ceiling` less them, at least `floor`."""

    transform: CTransform
    cloud: Cloud
    tolerance: float
    ceiling: float | None
    floor: float
    into: PagedArray

    def __call__(self, window: Window, span: Span) -> None:
        places = np.flatnonzero(self.cloud.masses.read(*span) == 0)
        if not len(places):
            return
        points, hints = self.cloud.points.read(*span)[places], np.full(len(places), -1, np.int32)
        minima = self.transform.minima(window, points, hints, Effort(self.tolerance), math.inf)
        found, values = minima.floors[: len(places)], self.into.read(*span).copy()
        if self.ceiling is not None:
            found = np.maximum(self.ceiling - found + ROUNDING * np.abs(found), self.floor)
        values[places] = found
        self.into.write(span[0], values)


def price_weightless(work: Work, side: int) -> bool:
    """The rows come first, since their search needs prices that are not negative."""
    state, cloud, into = work.state, work.clouds[side], _values_of(work, side)
    given = state.prices if side == A else state.spare_arrays[0]
    transform = pricing.transform_for(work, side, given)
    if transform is None:
        return False
    allowed, (low, high) = work.context.options.eps * work.mean_cost, state.span
    ceiling = None if side == A else high + ROUNDING * max(high, -low)
    floor = 0.0 if work.has_capacity else -MAX_DISCOUNT * allowed
    task = _Search(transform, cloud, pricing.search_tolerance(work), ceiling, floor, into)
    spans = Spans(cloud.size, pricing.geometry_of(work).search_rows(cloud.size, given.rows))
    sweep(work.pool, task, spans, state.cursor, writes=[into])
    return state.cursor.is_past(spans)
