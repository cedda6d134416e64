"""Small problems that between them call every kernel of the default method."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from geomatch.geometry import heavy_tails, kd_order
from geomatch.options import Options
from geomatch.runtime.samples import sample_context, sample_points
from geomatch.runtime.steps import DONE, FIRST_STEP, advance
from geomatch.solvers.multiscale import coarse_grid
from geomatch.solvers.multiscale.schedule import PATIENCE
from geomatch.solvers.multiscale.solver import Multiscale
from geomatch.solvers.multiscale.state import Stage, State
from geomatch.solvers.multiscale.tail import MAX_DUMMY_BIDS


def _solve(
    a: NDArray[np.float64],
    b: NDArray[np.float64],
    steer: Callable[[State], object] = id,
    options: Options | None = None,
) -> None:
    """`steer` sees the state before each slice, and may send it down a rare path."""
    method, step = Multiscale(sample_context(a, b, options or Options()), 0.02, None), FIRST_STEP
    while step != DONE:
        steer(method.state)
        step = advance(method, step)


def _search_at_once(state: State) -> None:
    state.tail.next_check = state.tail.waiting = 0


def _force_line_search(state: State) -> None:
    if state.stage is Stage.CORRECT_PRICES:
        coarse_grid.grid_of(state).gain = math.inf


def _search_for_dummies(state: State) -> None:
    if state.stage is Stage.CALL_IN:
        state.dummies.bids_each = 2 * MAX_DUMMY_BIDS


def _lack_edges(state: State) -> None:
    state.schedule.lacks_edges = True


def _stall(state: State) -> None:
    if not state.level:
        state.schedule.best_gap, state.schedule.stalled = 0.0, PATIENCE


def warm_up() -> None:
    """Compile or load the kernels."""
    a, b = sample_points(coarse_grid.MIN_ROWS)
    _solve(a, b, _force_line_search)
    a, b = a[:1200], b[:1200]
    _solve(a, b, _search_at_once)
    _solve(a, b, _search_for_dummies, Options(unmatched_cost=0.2))
    _solve(a, b, _lack_edges)
    _solve(a, b, _stall)
    _solve(a, np.vstack([a[:-9], b[:9]]))
    _solve(a[1:, :1].copy(), b[:, :1].copy())
    _solve(a[1:, :1].copy(), b[:, :1].copy(), options=Options(unmatched_cost=0.001))
    kd_order.load_splitting()
    heavy_tails.load_splitting()
