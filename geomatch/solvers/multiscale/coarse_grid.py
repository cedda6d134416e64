"""Stages that correct all prices at once, as the coarse grid of a multigrid method does.

Bids change prices locally, so long-range errors decay slowly: the bids a row would grow as the root
of n. A correction solves for such errors on about a thousand cells. The model is linear, so it
fails at a narrow neck between clusters, and where edges are as steep as the metric allows. The
Hungarian search serves there. It is only a guess, and no guess can make a result untrue.
"""

import math

import numpy as np

from geomatch.ctransform.nodes import CENTRE, layout
from geomatch.kernels.metrics import RUN
from geomatch.runtime.tasks import Span, Spans, copy_rows
from geomatch.solvers.multiscale import dummies, laplacian
from geomatch.solvers.multiscale.laplacian import BLOCK, NEIGHBOURS, TERMS, Cells, Laplacian
from geomatch.solvers.multiscale.phases import auction_of
from geomatch.solvers.multiscale.state import CoarseGrid, State
from geomatch_storage.windows import Window

MIN_ROWS = 1 << 14  # on a smaller level a chain of bids soon crosses all of it
MIN_BIDDERS = 16  # fewer unassigned ones say too little about the prices
# Of the radius. Below it prices move in jumps that the model misses, and a correction would break
# more constraints than a phase can mend.
MIN_INCREMENT = 0.001
MAX_CELLS = 1024  # the equations then take a few milliseconds
MAX_CORRECTIONS = 8  # in one phase
GAIN = 2.5  # the model holds nearby prices still, so it overrates the flow about this much
RIDGE = 3.0  # a third of an even grid's slowest mode; it keeps a narrow neck from a steep slope


def is_due(state: State) -> bool:
    """Whether the model applies, and the bidders have answered the last correction."""
    count, done = state.count(state.a), state.coarse_grid.done if state.coarse_grid else 0
    schedule = state.schedule
    is_modelled = state.metric.dim < TERMS
    is_smooth = schedule.increment >= MIN_INCREMENT * schedule.radius
    if not (is_modelled and is_smooth) or state.tail.searches:
        return False
    auction = auction_of(state)
    has_bidders = (
        dummies.count_waiting(state) >= MIN_BIDDERS and auction.bids >= state.next_correction
    )
    return count >= MIN_ROWS and done < MAX_CORRECTIONS and has_bidders


def _grid(state: State) -> CoarseGrid:
    state.coarse_grid = state.coarse_grid or CoarseGrid()
    return state.coarse_grid


def _cells(state: State, window: Window) -> Cells:
    """Nodes of the targets' tree, of 256 targets or more: several edges across."""
    (starts, sizes), dim = layout(state.count(state.b)), state.metric.dim
    depth = min(max(int(np.argmax(sizes <= MAX_CELLS)), 2), len(sizes) - 1)
    nodes = state.nodes.read(starts[depth], starts[depth] + sizes[depth])
    frames = nodes[:, CENTRE : CENTRE + 2 * dim].copy()
    halves = frames[:, dim:]
    np.divide(1.0, halves, out=halves, where=halves > 2.0**-500)
    points, partners = map(window.paged, (state.b.points, state.a.partners))
    bits = RUN.bit_length() - 1 + 2 * depth
    return Cells(frames, bits, dim, points, partners, state.count(state.a))


def _matrix(grid: CoarseGrid, window: Window, write: bool) -> Laplacian:
    return Laplacian(*(window.rows(x, 0, x.rows, write) for x in (grid.neighbours, grid.entries)))


def assemble(state: State) -> bool:
    """Build the Laplacian from a sample of the bidders."""
    grid, spans = _grid(state), Spans(state.count(state.a), 4 * copy_rows(1))
    with state.pool.window(alone=True) as window:
        cells, market = _cells(state, window), auction_of(state).graph.open(window)
        if state.is_starting:
            grid.neighbours = state.allocator.zeros(len(cells.frames) * NEIGHBOURS, np.int32)
            grid.entries = state.allocator.zeros(grid.neighbours.rows, np.float64, BLOCK)
        # At least 64 rows a cell. An odd stride does not always pick the same corner of one.
        stride, span = min(1 << cells.bits >> 6, 16) + 1, spans[state.cursor.position]
        laplacian.assemble(market, cells, span, stride, _matrix(grid, window, write=True))
    state.cursor.position += 1
    return state.cursor.is_past(spans)


def solve(state: State) -> bool:
    """Find the next correction, from the unassigned bidders and the objects that are left."""
    grid, auction = _grid(state), auction_of(state)
    with state.pool.window(alone=True) as window:
        cells, market = _cells(state, window), auction.graph.open(window)
        sources, leaks = np.zeros((len(cells.frames), TERMS)), np.zeros(len(cells.frames))
        for block in auction.waiting_blocks():
            laplacian.add_sources(market, cells, auction.unassigned_in(block), sources)
        laplacian.add_sinks(market, cells, sources, leaks)
        ridge = RIDGE / math.sqrt(1 << cells.bits) / len(sources)
        field = laplacian.solve(_matrix(grid, window, False), sources, ridge, GAIN * leaks)
    grid.correction, grid.done = state.allocator.copy_of(GAIN * field), grid.done + 1
    state.next_correction = auction_of(state).bids + cells.size
    return True


def correct(state: State) -> bool:
    """Add the correction to the prices."""
    field, graph = _grid(state).correction.read().copy(), auction_of(state).graph
    # Over the whole level, a price is seldom wrong by more than an increment a row
    # across. A cell that the model takes to be cut off from the rest would be given far more.
    reach, middle = math.sqrt(graph.edges.rows) * graph.increment, float(np.median(field[:, 0]))
    low = max(float(field[:, 0].min()), middle - reach)
    high = min(float(field[:, 0].max()), middle + reach)
    low -= (high - low) / 5  # a cell's slope takes some of its targets below its centre
    field[:, 0] -= low

    def task(window: Window, span: Span) -> None:
        laplacian.correct(graph.open(window, True), _cells(state, window), field, high - low, span)

    is_done = state.sweep(task, Spans(graph.owners.rows, copy_rows(1)))
    if is_done and state.has_dummies:  # the model holds the floor at 0
        auction_of(state).raise_floor(min(max(-low, 0.0), high - low))
    return is_done
