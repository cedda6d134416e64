"""Stages that take as much of a coarse-grid correction as raises the dual objective.

The linear model knows only edges that are nearly tight. Across a neck, or along a slope as steep as
the metric allows, a correction makes others far better than their bidders' objects. The
objective rises until as many bidders would move as are waiting to. Those few then bid again, which
takes them all across at once, and the model learns their edges.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.paged import row
from geomatch.kernels.simd import load, min_lane, where
from geomatch.runtime.tasks import Span, Spans, copy_rows
from geomatch.solvers.multiscale import coarse_grid
from geomatch.solvers.multiscale.auction.graph import (
    DEGREE,
    EDGE_ROW,
    MAX_COST,
    Graph,
    Market,
    Rows,
    edge_values,
    is_spare,
)
from geomatch.solvers.multiscale.phases import auction_of
from geomatch.solvers.multiscale.state import State
from geomatch_storage.windows import Window

MAX_SLACK = 8.0  # increments; a bidder with less stays, and passing bids will move it if need be
MIN_GAIN = 0.05  # increments a row: a gentler correction leaves too little slack to look for
STEPS = np.cumprod([1.0] + [0.75] * 20 + [0.0])[
    ::-1
]  # the shares of a correction that may be taken


class Moves(NamedTuple):
    """Objects whose owners have a far better edge, and its head, or -1 if that is at the floor.

    The correction has made that edge better by `gains`, and it had `shortfalls` to make up.
    """

    objects: Rows
    heads: Rows
    gains: NDArray[np.float64]
    shortfalls: NDArray[np.float64]


@inline
def _correction(market: Market, item: int) -> float:
    rise = row(market.rises, item, 1)[0] - row(market.rises, item + market.published, 1)[0]
    return float(rise)


@kernel
def _list_moves(market: Market, span: tuple[int, int], allowed: float, moves: Moves) -> int:
    """The published prices are those before the correction. Returns the number of moves."""
    count = 0
    for item in range(span[0], span[1]):
        owner = row(market.owners, item, 1)[0]
        if owner:
            edges = row(market.edges, owner - 1, EDGE_ROW)
            heads, values = load(edges, 0, DEGREE), edge_values(market, edges)
            best = min_lane(values)
            excess = min_lane(where(heads == item, values, MAX_COST)) - best - allowed
            if excess > 0:
                head = min_lane(where(values == best, heads, market.published))
                gain = _correction(market, item) - _correction(market, head)
                is_floor = head == market.stay_out or is_spare(market, head)
                moves.objects[count], moves.heads[count] = item, -1 if is_floor else head
                moves.gains[count], moves.shortfalls[count] = gain, gain - excess
                count += 1
    return count


def _moves_in(graph: Graph, window: Window, span: Span) -> Moves:
    size = span[1] - span[0]
    moves = Moves(*np.empty((2, size), np.int32), *np.empty((2, size)))
    count = _list_moves(graph.open(window), span, MAX_SLACK * graph.increment, moves)
    return Moves._make(field[:count].copy() for field in moves)


def _spans(state: State) -> Spans:
    return Spans(auction_of(state).graph.owners.rows, copy_rows(4))


def is_due(state: State) -> bool:
    """Whether the correction is steep enough to call for a line search."""
    graph = auction_of(state).graph
    return coarse_grid.grid_of(state).gain > MIN_GAIN * graph.increment * graph.edges.rows


def find_step(state: State) -> bool:
    """Add up what the moves take from the slope of the dual objective, at each step."""
    graph, grid = auction_of(state).graph, coarse_grid.grid_of(state)
    if state.is_starting:
        grid.losses = state.allocator.zeros(len(STEPS), np.float64)

    def task(window: Window, span: Span) -> Moves:
        moves = _moves_in(graph, window, span)
        return Moves._make(field[moves.gains > graph.increment] for field in moves)

    def collect(parts: list[Moves]) -> None:
        for objects, heads, gains, shortfalls in parts:
            losses = np.bincount(np.searchsorted(STEPS[:-1], shortfalls / gains), gains, len(STEPS))
            grid.losses.write(0, grid.losses.read() + losses)
            coarse_grid.add_edges(state, objects, heads, 1 / gains)

    if is_done := state.sweep(task, _spans(state), collect):
        rising = int(np.searchsorted(grid.losses.read().cumsum(), grid.gain))
        grid.step = float(STEPS[max(rising - 1, 0)])
    return is_done


def take_step(state: State) -> bool:
    """Keep that share of the correction, and publish the prices."""
    graph, step = auction_of(state).graph, coarse_grid.grid_of(state).step

    def task(window: Window, span: Span) -> None:
        rises, first = window.rows(graph.rises, *span, write=True), graph.owners.rows + span[0]
        if step < 1:
            before = graph.rises.read(first, first + len(rises))
            rises[:] = before + (rises - before) * np.float32(step)
        graph.rises.write(first, rises)

    return state.sweep(task, Spans(graph.owners.rows, copy_rows(1)))


def release(state: State) -> bool:
    """Have the bidders that would move bid again."""
    auction = auction_of(state)

    def task(window: Window, span: Span) -> Rows:
        places = _moves_in(auction.graph, window, span).objects - span[0]
        owners = window.rows(auction.graph.owners, *span, write=True)
        bidders: Rows = owners[places] - 1
        owners[places] = 0
        return bidders

    def collect(parts: list[Rows]) -> None:
        auction.enlist(state.pool, np.concatenate(parts))

    return state.sweep(task, _spans(state), collect)
