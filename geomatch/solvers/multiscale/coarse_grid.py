"""Stages that correct all prices at once, as the coarse grid of a multigrid method does.

Bids change prices locally, so long-range errors decay slowly: the bids a row would grow as the root
of n. A correction solves for such errors on about a thousand cells. The model is linear, so it
fails at a narrow neck between clusters, and where edges are as steep as the metric allows. The
line search guards against that, and the Hungarian search serves the bidders that are left. A
correction is only a guess, and no guess can make a result untrue.
"""

import math

import numpy as np

from geomatch.ctransform.nodes import CENTRE, layout
from geomatch.kernels.metrics import RUN_BITS
from geomatch.runtime.tasks import Span, Spans, copy_rows
from geomatch.solvers.multiscale import conjugate_gradients, dummies, laplacian, objects
from geomatch.solvers.multiscale.auction.graph import Graph, Rows
from geomatch.solvers.multiscale.laplacian import (
    BLOCK,
    NEIGHBOURS,
    TERMS,
    Cells,
    Entries,
    Field,
    Laplacian,
)
from geomatch.solvers.multiscale.phases import auction_of
from geomatch.solvers.multiscale.state import CoarseGrid, State
from geomatch_storage.windows import Window

MIN_ROWS = 1 << 14  # on a smaller level a chain of bids soon crosses all of it
FINE = 32  # costs of a short pair. If all rows' increments add up to less, too few rows are torn
MAX_CELLS = 1024  # the equations then take a few milliseconds
PROGRESS = 0.7  # of the bidders at the last correction; while more wait, another would do no better
GAIN = 2.5  # the model holds nearby prices still, so it overrates the flow about this much
RIDGE = 3.0  # a third of an even grid's slowest mode; it keeps a narrow neck from a steep slope


def is_due(state: State) -> bool:
    """Whether the model applies, and the bidders have answered the last correction well."""
    auction, grid, waiting = auction_of(state), state.coarse_grid, dummies.count_waiting(state)
    if state.metric.dim >= TERMS or auction.waiting.rows < MIN_ROWS:
        return False
    schedule = state.schedule
    is_fine = schedule.increment * auction.waiting.rows < FINE * min(schedule.mean, schedule.radius)
    if schedule.has_short_reach or is_fine:
        return False
    # The first correction may free more bidders than it serves.
    has_paid = grid is None or grid.done < 2 or waiting < PROGRESS * grid.waiting
    return has_paid and auction.bids >= state.next_correction


def grid_of(state: State) -> CoarseGrid:
    """That of the phase in progress."""
    state.coarse_grid = state.coarse_grid or CoarseGrid()
    return state.coarse_grid


def _frames(state: State) -> tuple[Field, int]:
    """Nodes of the targets' tree, of 256 targets or more: several edges across."""
    (starts, sizes), dim = layout(state.count(state.b)), state.metric.dim
    depth = min(max(int(np.argmax(sizes <= MAX_CELLS)), 2), len(sizes) - 1)
    nodes = state.nodes.read(starts[depth], starts[depth] + sizes[depth])
    frames = nodes[:, CENTRE : CENTRE + 2 * dim].copy()
    halves = frames[:, dim:]
    np.divide(1.0, halves, out=halves, where=halves > 2.0**-500)
    return frames, RUN_BITS + 2 * depth


def _cells(state: State, window: Window, frames: tuple[Field, int] | None = None) -> Cells:
    points, partners = map(window.paged, (state.b.points, state.a.partners))
    return Cells(
        *frames or _frames(state), state.metric.dim, points, partners, state.count(state.a)
    )


def _matrix(grid: CoarseGrid, window: Window, write: bool) -> Laplacian:
    return Laplacian(*(window.rows(x, 0, x.rows, write) for x in (grid.neighbours, grid.entries)))


def assemble(state: State) -> bool:
    """Build the Laplacian from a sample of the bidders."""
    grid, frames, graph = grid_of(state), _frames(state), auction_of(state).graph
    if state.is_starting:
        grid.neighbours = state.allocator.zeros(len(frames[0]) * NEIGHBOURS, np.int32)
        grid.entries = state.allocator.zeros(grid.neighbours.rows, np.float64, BLOCK)
    # At least 64 rows a cell. An odd stride does not always pick the same corner of one.
    stride = min(1 << frames[1] >> 6, 16) + 1

    def task(window: Window, span: Span) -> Entries:
        return laplacian.entries_of(graph.open(window), _cells(state, window, frames), span, stride)

    def collect(parts: list[Entries]) -> None:
        with state.pool.window(alone=True) as window:
            matrix = _matrix(grid, window, write=True)
            for part in parts:
                laplacian.add_entries(part, matrix)

    spans = Spans(state.count(state.a), 64 << frames[1])
    # A few at a time, since their entries wait in the threads' scratch memory.
    state.sweep(task, spans[: state.cursor.position + 2 * state.pool.workers], collect)
    return state.cursor.is_past(spans)


def solve(state: State) -> bool:
    """Find the next correction, from the unassigned bidders and the objects that are left."""
    grid, auction = grid_of(state), auction_of(state)
    sinks = list(objects.unowned(state))
    with state.pool.window(alone=True) as window:
        cells, market = _cells(state, window), auction.graph.open(window)
        sources, leaks = np.zeros((len(cells.frames), TERMS)), np.zeros(len(cells.frames))
        for block in auction.waiting_blocks():
            laplacian.add_sources(market, cells, auction.unassigned_in(block), sources)
        for part in sinks:
            laplacian.add_sinks(market, cells, part, sources, leaks)
        ridge = RIDGE / math.sqrt(1 << cells.bits) / len(sources)
        field = conjugate_gradients.solve(
            _matrix(grid, window, False), sources, ridge, GAIN * leaks
        )
    field *= GAIN
    low, high = _limits(field, auction.graph)
    field[:, 0] = field[:, 0].clip(low, high)
    grid.correction, grid.done = state.allocator.copy_of(field), grid.done + 1
    grid.gain, grid.step = math.fsum((field * sources).ravel().tolist()), 1.0
    grid.waiting, state.next_correction = dummies.count_waiting(state), auction.bids + cells.size
    return True


def _limits(field: Field, graph: Graph) -> tuple[float, float]:
    """Over the whole level, a price is seldom wrong by more than an increment a row across.

    A cell that the model takes to be cut off from the rest would be given far more.
    """
    reach, middle = math.sqrt(graph.edges.rows) * graph.increment, float(np.median(field[:, 0]))
    low = max(float(field[:, 0].min()), middle - reach)
    high = min(float(field[:, 0].max()), middle + reach)
    return low - (high - low) / 5, high  # a cell's slope takes some of its targets below its centre


def correct(state: State) -> bool:
    """Add the correction to the prices, which are not yet published."""
    field, graph = grid_of(state).correction.read(), auction_of(state).graph
    (low, high), frames = _limits(field, graph), _frames(state)

    def task(window: Window, span: Span) -> None:
        cells = _cells(state, window, frames)
        laplacian.correct(graph.open(window, True), cells, field, (low, high), span)

    is_done = state.sweep(task, Spans(graph.owners.rows, copy_rows(1)))
    if is_done and state.has_dummies:  # the model holds the floor at 0
        floor = auction_of(state).floor() + min(max(low, 0.0), high) - low
        graph.rises.write(graph.edges.rows, np.array([floor]))
    return is_done


def add_edges(state: State, tails: Rows, heads: Rows, conductances: Field) -> None:
    """Have the next corrections allow for more edges between objects. A head of -1 is the floor."""
    with state.pool.window(alone=True) as window:
        matrix = _matrix(grid_of(state), window, write=True)
        laplacian.add_edges(_cells(state, window), tails, heads, GAIN * conductances, matrix)
