"""Stages that build the levels: both sides in kd order, and the centroids of their cells."""

import math
from collections.abc import Sequence

import numpy as np

from geomatch.geometry import heavy_tails, kd_order
from geomatch.geometry.costs import largest_magnitude
from geomatch.kernels.metrics import HAVERSINE, RUN
from geomatch.kernels.pair_costs import row_costs
from geomatch.runtime.tasks import Span, Spans, copy_rows
from geomatch.solvers.multiscale.state import GROUP, Side, Stage, State
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Window

MAX_COARSEST = 128  # rows: an exact solve of so few is quicker than more levels


def allocate_points(state: State, count: int) -> PagedArray:
    """Room for points. Searches cost a whole leaf at once, also where the last is short."""
    return state.allocator.zeros(count + -count % RUN, np.float64, state.metric.dim)


def measure(state: State) -> bool:
    """Find the largest coordinate, which sets the working units."""

    def task(window: Window, span: Span) -> float:
        return max(largest_magnitude(window.rows(x.given, *span)) for x in (state.a, state.b))

    def collect(largest: list[float]) -> None:
        state.max_coordinate = max([state.max_coordinate, *largest])
        state.choose_space()

    return state.sweep(task, Spans(state.b.given.rows, copy_rows(state.metric.dim)), collect)


def embed(state: State) -> bool:
    """Copy both sides into working units."""
    if state.is_starting:
        for side in (state.a, state.b):
            side.levels = [allocate_points(state, side.given.rows)]
            side.labels = state.allocator.zeros(side.given.rows, np.int32)
        mark_unordered(state)

    def task(window: Window, span: Span) -> None:
        for side in (state.a, state.b):
            if len(given := window.rows(side.given, *span)):
                side.points.write(span[0], state.space.embed(given))
                side.labels.write(span[0], np.arange(span[0], span[0] + len(given)))

    return state.sweep(task, Spans(state.b.given.rows, copy_rows(state.metric.dim)))


def start_from(state: State, sides: Sequence[kd_order.Side], max_coordinate: float) -> None:
    """Take over what `measure`, `embed` and `order` would have made, and go on after them."""
    state.max_coordinate, state.stage = max_coordinate, Stage.SOLVE_SMALL
    state.choose_space()
    for side, ordered in zip(state.given_sides, sides, strict=True):
        points, side.labels = map(state.allocator.adopt, ordered)
        side.levels = [points]


def _sides(state: State) -> list[kd_order.Side]:
    return [kd_order.Side(side.points, side.labels) for side in (state.a, state.b)]


def _whole_cells(state: State) -> list[kd_order.Cell]:
    counts = (1, state.count(state.b)), (0, state.count(state.a))
    return [kd_order.Cell(side, 0, count) for side, count in counts if count]


def mark_unordered(state: State) -> None:
    """Have the next ordering take both sides, but for any coincident points at their ends."""
    state.unordered += _whole_cells(state)


def order(state: State, axis: int = kd_order.WIDEST) -> bool:
    """Put both sides in kd order, so that every aligned run of 4^k rows is a cell."""
    kd_order.order_some(state.pool, _sides(state), state.unordered, axis)
    return not state.unordered


def find_cores(state: State) -> bool:
    """Look for heavy tails. On a line, they do no harm."""
    sides, cells = _sides(state), _whole_cells(state) if state.metric.dim > 1 else []
    state.cores = [
        core for cell in cells if (core := heavy_tails.find_core(sides[cell.side], cell))
    ]
    return True


def split_tails(state: State) -> bool:
    """Set them apart, to be ordered anew."""
    pool, sides = state.pool, _sides(state)
    parts = pool.each(
        lambda core: heavy_tails.split(pool, sides[core.cell.side], core), state.cores
    )
    if None in parts:
        return False
    state.cores, state.unordered = [], [cell for cells in parts for cell in cells or ()]
    return True


def _write_centroids(window: Window, side: Side, span: Span, on_sphere: bool) -> None:
    cells = window.rows(side.levels[-2], GROUP * span[0], GROUP * span[1])
    halves = cells[0::4] + cells[1::4], cells[2::4] + cells[3::4]
    centroids = np.add(*halves, out=window.rows(side.points, *span, write=True))
    centroids /= GROUP
    if on_sphere:
        radii = np.sqrt(np.square(centroids).sum(axis=1, keepdims=True))
        centroids[:] = np.where(radii > 0.1, centroids / np.maximum(radii, 0.1), cells[0::4])


def _ignore_outliers(state: State, window: Window, side: Side, span: Span) -> None:
    """Let its most central point stand for a cell that is wider than the distance limit.

    A far point will be left out, so it must not draw the coarse plan and its prices towards itself.
    """
    cells = window.rows(side.levels[-2], GROUP * span[0], GROUP * span[1])
    centroids = window.rows(side.points, *span, write=True)
    costs = row_costs(state.metric, cells, centroids.repeat(GROUP, axis=0)).reshape(-1, GROUP)
    firsts = np.arange(0, len(cells), GROUP)
    central, outer = (cells.take(firsts + k, axis=0) for k in (costs.argmin(1), costs.argmax(1)))
    is_wide = row_costs(state.metric, central, outer) > state.truncation_at(state.level - 1).limit
    centroids[is_wide] = central[is_wide]


def is_coarsest(state: State) -> bool:
    """Whether the last level is small enough to start from."""
    return state.count(state.a) <= MAX_COARSEST


def add_level(state: State) -> None:
    """Make room for the next coarser level."""
    for side in (state.a, state.b):
        side.levels.append(allocate_points(state, state.count(side) // GROUP))


def coarsen(state: State) -> bool:
    """Fill the last level with the centroids of the one before."""
    has_wide_limit = state.truncation.limit < math.inf and not state.schedule.has_short_reach

    def task(window: Window, span: Span) -> None:
        for side in (state.a, state.b):
            if span[0] < (stop := min(span[1], state.count(side))):
                _write_centroids(window, side, (span[0], stop), state.metric.kind == HAVERSINE)
                if has_wide_limit:
                    _ignore_outliers(state, window, side, (span[0], stop))

    return state.sweep(task, Spans(state.count(state.b), copy_rows(state.metric.dim * GROUP)))
