"""Landmarks: a few of the pairs that a phase began with, between all of which a search has edges.

The candidate edges were the best at the prices of that time. A search may need one that was far
from good then, such as the shortest way from one cluster to the next. Those join points that stand
out from their cells, and long pairs, by which a path can travel far at no cost.
"""

import math

import numpy as np

from geomatch.ctransform.interface import Floats, Indices
from geomatch.kernels.jit import kernel
from geomatch.kernels.simd import pointer
from geomatch.runtime.tasks import Span, Spans, copy_rows
from geomatch.solvers.multiscale.state import State
from geomatch_storage.windows import Window

PER_CELL = 8  # by farthest-first traversal; the longest pairs of all make as many again


def cell_bits(count: int) -> int:
    """With a few times the root of n landmarks, their edges take less time than the others."""
    return int(PER_CELL / 2 * math.sqrt(count)).bit_length()


@kernel
def _prioritise(pairs: Floats, gaps: Floats, priorities: Floats) -> None:
    """A pair's priority is its squared length, or infinite if the traversal picks it.

    A row of `pairs` has both ends. `gaps` and `priorities` begin as infinity and zero.
    """
    last, width = 0, pairs.shape[1]
    for k in range(len(pairs)):
        for axis in range(width // 2):
            offset = pairs[k, axis] - pairs[k, width // 2 + axis]
            priorities[k] += offset * offset
    for _ in range(PER_CELL):
        centre, widest, priorities[last] = pointer(pairs, last * width), -1.0, np.inf
        for k in range(len(pairs)):
            pair, gap = pointer(pairs, k * width), 0.0
            for axis in range(width):
                gap += (pair[axis] - centre[axis]) * (pair[axis] - centre[axis])
            gaps[k] = gap = min(gap, gaps[k])
            if gap > widest:
                widest, last = gap, k


def _highest(rows: Indices, priorities: Floats, count: int) -> tuple[Indices, Floats]:
    """Ties go to the first, so that the outcome does not depend on how the work is sliced."""
    if len(rows) > count:
        is_high = priorities >= np.partition(priorities, -count)[-count]
        rows, priorities = rows[is_high], priorities[is_high]
    order = np.sort(np.argsort(-priorities, kind="stable")[:count])
    return rows[order], priorities[order]


def choose(state: State) -> bool:
    """Choose the landmarks for the rest of a phase, in order."""
    bidders, objects, tail = state.a, state.b, state.tail
    size = 1 << cell_bits(state.count(bidders))
    cells, stride = Spans(state.count(bidders), size), -(-2 * size // copy_rows(state.metric.dim))
    if state.is_starting:
        tail.landmarks, tail.priorities = (state.allocator.zeros(0, x) for x in (np.int32, float))

    def task(window: Window, span: Span) -> tuple[Indices, Floats]:
        rows = np.arange(*span, stride, dtype=np.int32)
        points, partners = bidders.points.take(rows), bidders.partners.take(rows)
        others = np.where(partners[:, None] < 0, points, objects.points.take(partners.clip(0)))
        priorities = np.zeros(len(rows))
        _prioritise(np.hstack([points, others]), np.full(len(rows), np.inf), priorities)
        return _highest(rows, priorities, size // PER_CELL + PER_CELL)

    def collect(parts: list[tuple[Indices, Floats]]) -> None:
        known = tail.landmarks.read(), tail.priorities.read()
        rows, priorities = map(np.concatenate, zip(known, *parts, strict=True))
        rows, priorities = _highest(rows, priorities, 2 * PER_CELL * len(cells))
        tail.landmarks = state.allocator.copy_of(rows)
        tail.priorities = state.allocator.copy_of(priorities)

    return state.sweep(task, cells, collect)
