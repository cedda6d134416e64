"""Stages that put the answer in the user's order and units, and add it up exactly."""

from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.sums import exact_sum, float_below, nearest_float
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.solver import Solution
from geomatch.runtime.tasks import Span, Spans, copy_rows
from geomatch.solvers.multiscale.state import Columns, Side, State
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Window


class _Sums(NamedTuple):
    cost: int
    bound: int


def _allocate(state: State) -> Columns:
    first, second = (side.given.rows for side in state.given_sides)
    pairs = first if state.output.has_pairs else 0
    floats = (state.allocator.zeros(rows, np.float64) for rows in (pairs, first, second))
    return Columns(state.allocator.zeros(pairs, np.int64), *floats)


def _write_duals(state: State, side: Side, into: PagedArray, span: Span) -> int:
    if not len(prices := side.prices.read(*span)):
        return 0
    into.write(span[0], duals := state.space.dual_to_user(-prices))
    return exact_sum(duals)


def _write_pairs(state: State, span: Span) -> int:
    (first, second), options = state.given_sides, state.context.options
    if not state.output.has_pairs or not len(partners := first.partners.read(*span)):
        return 0
    points = first.points.read(span[0], span[0] + len(partners))
    has_one: Any = slice(None) if partners.min() >= 0 else np.flatnonzero(partners >= 0)
    distances, labels = np.zeros(len(partners)), np.full(len(partners), -1)
    distances[has_one] = state.space.costs(points[has_one], second.points.take(partners[has_one]))
    if options.max_distance is not None and options.metric != "sqeuclidean":
        # NumPy's powers and angles may round a pair at the limit the other way.
        np.minimum(distances, options.max_distance, out=distances)
    labels[has_one] = second.labels.take(partners[has_one])
    state.output.ordered.distances.write(span[0], distances)
    state.output.ordered.partner.write(span[0], labels)
    return exact_sum(distances)


def convert(state: State) -> bool:
    """Find the pairs' costs and the duals in the user's units."""
    output, (first, second) = state.output, state.given_sides
    if state.is_starting:
        state.edges = state.nodes = ABSENT
        output.ordered = _allocate(state)

    def task(_: Window, span: Span) -> _Sums:
        bound = _write_duals(state, first, output.ordered.u, span)
        return _Sums(
            _write_pairs(state, span), bound + _write_duals(state, second, output.ordered.v, span)
        )

    def collect(parts: list[_Sums]) -> None:
        output.cost += sum(part.cost for part in parts)
        output.bound += sum(part.bound for part in parts)

    return state.sweep(task, Spans(state.b.given.rows, copy_rows(state.metric.dim)), collect)


def reorder(state: State) -> bool:
    """Fill as many of the user's rows as fit in memory, with one pass over the kd order."""
    output, (first, second) = state.output, state.given_sides
    if output.final.u is ABSENT:
        for side in (first, second):
            side.levels, side.partners, side.prices = [], ABSENT, ABSENT
        output.final = _allocate(state)
        return False
    sources, finals = (attrs.astuple(x, recurse=False) for x in (output.ordered, output.final))
    labels = first.labels, first.labels, first.labels, second.labels
    budget, start, count = state.pool.pager.budget, state.cursor.position, state.b.given.rows
    at_once = min(state.pool.workers, len(labels))  # each with 8 bytes a row, and room to read
    stop = count if budget is None else min(count, start + budget // (12 * at_once))

    def fill(column: int) -> None:
        with state.pool.window() as window:
            rows = window.rows(finals[column], start, stop, write=True)
            for span in Spans(labels[column].rows if len(rows) else 0, 4 * copy_rows(1)):
                places: NDArray[Any] = labels[column].read(*span)
                values = sources[column].read(*span)
                if len(rows) < labels[column].rows:
                    here = np.flatnonzero((places >= start) & (places < stop))
                    places, values = places[here] - start, values[here]
                rows[places.astype(np.intp)] = values

    state.pool.each(fill, range(len(labels)))
    state.cursor.position = stop
    if stop == count:
        output.ordered, first.labels, second.labels = Columns(), ABSENT, ABSENT
    return stop == count


def solution_of(state: State) -> Solution:
    """The answer of a finished state."""
    output = state.output
    return Solution(
        **attrs.asdict(output.final, recurse=False),
        total_cost=nearest_float(output.cost),
        lower_bound=float_below(output.bound),
    )
