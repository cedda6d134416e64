"""Stages that solve points on a line outright. The usual pricing then certifies the answer.

The cost is convex, so some optimal matching keeps the order: row i takes target i + k, where k
never falls along the rows. With equal sizes k is 0. If rows may stay out, `alignment` pairs them.
"""

from typing import NamedTuple

import numpy as np

from geomatch.geometry.truncation import Truncation
from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.metrics import SQEUCLIDEAN
from geomatch.kernels.paged import row
from geomatch.runtime.tasks import Spans, copy_rows
from geomatch.solvers.multiscale.state import State
from geomatch.solvers.multiscale.warm_start import write_owners
from geomatch_storage.windows import Paged, Window


class Line(NamedTuple):
    """Both sides in sorted order, and the rows' partners."""

    rows: Paged
    targets: Paged
    partners: Paged
    size: int
    is_squared: bool


def open_line(state: State, window: Window) -> Line:
    """The line as kernels see it."""
    rows, targets = window.paged(state.a.points), window.paged(state.b.points)
    partners = window.paged(state.a.partners, write=True)
    return Line(rows, targets, partners, state.a.partners.rows, state.metric.kind == SQEUCLIDEAN)


def applies(state: State) -> bool:
    """Whether the points lie on a line."""
    return state.metric.dim == 1


@inline
def cost_of(line: Line, index: int, target: int) -> float:
    """The cost of a pair."""
    offset = row(line.rows, index, 1)[0] - row(line.targets, target, 1)[0]
    return float(offset * offset if line.is_squared else abs(offset))


@kernel
def _bisect(line: Line, spare: int, half: int) -> None:
    """Halve the range of each row's k. `partners` has the low ends, and a range is 2 * `half`.

    Rows with one range are a run. Given only the two values of k in its middle, they leave one
    target out. More targets never make that one needed, so it splits the run.
    """
    start = 0
    while start < line.size:
        low = row(line.partners, start, 1)[0]
        stop, split, excess, pull, upper = start, start, 0.0, 0, low + half
        while stop < line.size and row(line.partners, stop, 1)[0] == low:
            if upper <= spare:
                gain = cost_of(line, stop, stop + upper - 1) - cost_of(line, stop, stop + upper)
                excess += gain
                if gain == 0:  # among equal targets, a row leans to the side that it lies on
                    is_above = row(line.rows, stop, 1)[0] > row(line.targets, stop + upper, 1)[0]
                    pull += 1 if is_above else -1
            stop += 1
            if excess < 0 or (excess == 0 and pull <= 0):
                split, excess, pull = stop, 0.0, 0
        for index in range(split, stop):
            row(line.partners, index, 1)[0] = upper
        start = stop


def pair(state: State) -> bool:
    """Find each row's k, a bit of it in each slice."""
    if state.is_starting:
        state.a.partners = state.allocator.zeros(state.count(state.a), np.int32)
    spare = state.count(state.b) - state.count(state.a)
    if not (half := 1 << spare.bit_length() >> state.cursor.position + 1):
        return True
    with state.pool.window(alone=True) as window:
        _bisect(open_line(state, window), spare, half)
    state.cursor.position += 1
    return False


@kernel
def _raise_prices(
    line: Line, cut: Truncation, prices: Paged, start: int, stop: int, step: int
) -> float:
    """Price each row's target so that those before it do not want it. Returns the rows' cost.

    It is enough to look back to the last that has a partner.
    """
    total = 0.0
    for index in range(start, stop, step):
        target, other, own = row(line.partners, index, 1)[0], index - step, -1
        total += cost_of(line, index, target) if target >= 0 else cut.unmatched_cost
        while target >= 0 and own < 0 and 0 <= other < line.size:
            own, cost = row(line.partners, other, 1)[0], cost_of(line, other, target)
            enough = cut.unmatched_cost - cost
            if own >= 0:
                enough = row(prices, own, 1)[0] + (cost_of(line, other, own) - cost)
            if cost <= cut.limit:
                price = row(prices, target, 1)
                price[0] = max(price[0], enough)
            other -= step
    return total


def _assign(state: State, start: int, stop: int) -> None:
    """Enter some rows' pairs on both sides."""
    partners = state.a.partners.read(start, stop).copy()
    if not state.is_truncated:  # they hold k
        partners += np.arange(start, stop, dtype=np.int32)
        state.a.partners.write(start, partners)
    write_owners(state, partners, start, state.b.partners)


def price(state: State) -> bool:
    """Find the lowest prices that prove the pairs optimal: running sums, up and then down."""
    count = state.count(state.a)
    spans = Spans(count, 4 * copy_rows(1))
    sweep, place = divmod(state.cursor.position, len(spans))
    start, stop = spans[-1 - place if sweep == 2 else place]
    if sweep == 0:
        _assign(state, start, stop)
    else:
        with state.pool.window(alone=True) as window:
            line, prices = open_line(state, window), window.paged(state.b.prices, write=True)
            rows = (start, stop, 1) if sweep == 1 else (stop - 1, start - 1, -1)
            cost = _raise_prices(line, state.truncation, prices, *rows)
        state.schedule.mean += cost / count * (sweep == 1)
    state.schedule.expected_gap = state.schedule.goal  # so the pricing keeps no edges
    state.cursor.position += 1
    return state.cursor.position == 3 * len(spans)
