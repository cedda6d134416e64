"""Stages that set coincident points apart: a point of each side in the same place.

By the triangle inequality some optimal matching pairs all of them at no cost. Where they abound
they are moved to the end of both sides, the rest is solved alone, and `postsolve` extends the
certificate. The auction would otherwise need their prices to be almost exact.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.geometry.kd_order import Cell
from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.metrics import SQEUCLIDEAN
from geomatch.kernels.paged import row
from geomatch.kernels.simd import Memory
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.tasks import Span, Spans, copy_rows
from geomatch.solvers.multiscale import levels
from geomatch.solvers.multiscale.state import Side, State
from geomatch_storage.windows import Paged, Window

SAMPLES = 56  # points of `a` that are looked for in `b`
MIN_SHARE = 0.3  # of them; fewer coincident points do not repay two more sorts
MERGE_ROWS = 1 << 22  # in one slice


class _Side(NamedTuple):
    points: Paged
    labels: Paged
    coincident_labels: Paged
    size: int


@inline
def _compare(x: Memory, y: Memory, dim: int) -> int:
    for axis in range(dim):
        if x[axis] != y[axis]:
            return -1 if x[axis] < y[axis] else 1
    return 0


@kernel
def _find(
    samples: NDArray[np.float64], points: NDArray[np.float64], found: NDArray[np.bool_]
) -> None:
    for start in range(0, len(points), 64):  # a run of the kd order is a small box
        low, high, stop = np.inf, -np.inf, min(start + 64, len(points))
        for index in range(start, stop):
            low, high = min(points[index, 0], low), max(points[index, 0], high)
        for k in range(len(samples)):
            if low <= samples[k, 0] <= high and not found[k]:
                for index in range(start, stop):
                    found[k] |= _compare(samples[k], points[index], points.shape[1]) == 0


@inline
def _copy(source: Memory, into: Memory, dim: int) -> None:
    for axis in range(dim):
        into[axis] = source[axis]


@inline
def _keep(side: _Side, index: int, found: int, dim: int) -> None:
    _copy(row(side.points, index, dim), row(side.points, index - found, dim), dim)
    _copy(row(side.labels, index, 1), row(side.labels, index - found, 1), 1)


@kernel
def _merge(
    a: _Side, b: _Side, coincident: Paged, dim: int, at: tuple[int, int, int]
) -> tuple[int, int, int]:
    """Walk both sorted sides. `at` is the rows read of each, and the coincident points found."""
    i, j, found = at
    for _ in range(MERGE_ROWS):
        if i == a.size or j == b.size:
            if i == a.size and j == b.size:
                break
            order = 1 if i == a.size else -1
        else:
            order = _compare(row(a.points, i, dim), row(b.points, j, dim), dim)
        if order < 0:
            _keep(a, i, found, dim)
        elif order > 0:
            _keep(b, j, found, dim)
        else:
            _copy(row(a.points, i, dim), row(coincident, found, dim), dim)
            _copy(row(a.labels, i, 1), row(a.coincident_labels, found, 1), 1)
            _copy(row(b.labels, j, 1), row(b.coincident_labels, found, 1), 1)
            found += 1
        i, j = i + (order <= 0), j + (order >= 0)
    return i, j, found


def applies(state: State) -> bool:
    """Whether the costs obey the triangle inequality."""
    return state.metric.kind != SQEUCLIDEAN and not state.is_truncated


def sample(state: State) -> bool:
    """Look for some points of `a` in `b`."""
    samples = state.a.points.take(np.arange(SAMPLES) * state.count(state.a) // SAMPLES)

    def task(window: Window, span: Span) -> int:
        found = np.zeros(SAMPLES, bool)
        _find(samples, window.rows(state.b.points, *span), found)
        return int.from_bytes(np.packbits(found).tobytes())

    def collect(parts: list[int]) -> None:
        for bits in parts:
            state.presolve.samples_found |= bits

    return state.sweep(task, Spans(state.count(state.b), 2 * copy_rows(state.metric.dim)), collect)


def is_worthwhile(state: State) -> bool:
    """Whether enough of the samples were found."""
    return state.presolve.samples_found.bit_count() >= MIN_SHARE * SAMPLES


def sort(state: State) -> bool:
    """Sort both sides as words are sorted."""
    if not state.unordered:
        levels.mark_unordered(state)
    return levels.order(state, axis=0)


def _open_side(window: Window, side: Side) -> _Side:
    arrays = (window.paged(x, True) for x in (side.points, side.labels, side.coincident_labels))
    return _Side(next(arrays), next(arrays), next(arrays), side.given.rows)


def split(state: State) -> bool:
    """Take the coincident points out of both sorted sides."""
    presolve, dim, count = state.presolve, state.metric.dim, state.a.given.rows
    if presolve.points is ABSENT:
        presolve.points = state.allocator.zeros(count, np.float64, dim)
        for side in (state.a, state.b):
            side.coincident_labels = state.allocator.zeros(count, np.int32)
    with state.pool.window(alone=True) as window:
        a, b = _open_side(window, state.a), _open_side(window, state.b)
        at, into = (
            (presolve.read_a, presolve.read_b, presolve.count),
            window.paged(presolve.points, True),
        )
        presolve.read_a, presolve.read_b, presolve.count = _merge(a, b, into, dim, at)
    return (presolve.read_a, presolve.read_b) == (a.size, b.size)


def append(state: State) -> bool:
    """Put them at the end of both sides, where kd order gives them the same order."""
    presolve, sides = state.presolve, (state.a, state.b)

    def task(window: Window, span: Span) -> None:
        for side in sides:
            start = state.count(side) + span[0]
            side.points.write(start, window.rows(presolve.points, *span))
            side.labels.write(start, window.rows(side.coincident_labels, *span))

    if is_done := state.sweep(task, Spans(presolve.count, copy_rows(state.metric.dim))):
        presolve.points = state.a.coincident_labels = state.b.coincident_labels = ABSENT
        # Both sides must come out in the same order, since that pairs them.
        state.unordered = [Cell(k, state.count(x), x.given.rows) for k, x in enumerate(sides)]
        levels.mark_unordered(state)
    return is_done
