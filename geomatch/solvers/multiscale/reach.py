"""A stage that asks whether leaving a point out is so cheap that few targets are worth reaching.

No price is above that cost. A row's candidate edges then cover most of its choices, and prices have
no long-range errors to put right, so the finest level is best solved from zeros, in one phase. The
coarse levels only give it pairs to begin with, by which its objects are numbered.
"""

import numpy as np

from geomatch.ctransform.interface import Floats
from geomatch.kernels.pair_costs import row_costs
from geomatch.runtime.tasks import Spans
from geomatch.solvers.multiscale.state import State

CELL = 256  # rows, among which a point's neighbours are counted; as many cells are tried
MAX_NEIGHBOURS = 64  # in a crowd of more, bids from zero would take longer than the levels do


def count_neighbours(state: State) -> bool:
    """Tell the schedule if no sampled point is in a crowd."""
    ceiling = state.ceiling(state.a)

    def neighbours(cell: Floats) -> int:
        costs = row_costs(state.metric, cell[len(cell) // 3][None], cell)
        return int(np.count_nonzero(costs <= ceiling))

    sides = [(side.points, Spans(state.count(side), CELL)) for side in (state.a, state.b)]
    if state.is_truncated and all(
        neighbours(points.read(*cells[k])) <= MAX_NEIGHBOURS
        for points, cells in sides
        for k in range(0, len(cells), len(cells) // CELL + 1)
    ):
        state.schedule.max_price = ceiling
    return True
