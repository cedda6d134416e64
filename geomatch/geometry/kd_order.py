"""Split cells until each fits in a small block, then order the blocks in memory.

Rows only ever change places within their cell, so a split may be dropped midway and begun again.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.geometry.kd_split import order_block, partition, split_of, widen_box
from geomatch.runtime.tasks import Spans, WorkerPool
from geomatch_storage.paging import PagedArray, Pager

WIDEST = -1  # as an axis: whichever is the widest in each cell
BLOCK_BYTES = 1 << 19  # a block and its working copy stay in a core's own cache
TASK_BYTES = 1 << 24  # a cell up to this size is one task, of a fraction of a second
SAMPLES = 16, 32  # places, and rows at each: few tiles to load, and a rank within a few percent
OVERSHOOT = 0.04  # of a rank, towards the middle, so that the split falls in the smaller part


class Side(NamedTuple):
    """Points, and the labels that move with them."""

    points: PagedArray
    labels: PagedArray


class Cell(NamedTuple):
    """Some rows of a side that are not yet in order.

    Their order does not depend on where they start, unless the cell `is_aligned`: it is then split
    between the side's aligned runs.
    """

    side: int
    start: int
    stop: int
    is_aligned: bool = False

    @property
    def offset(self) -> int:
        """The rows before it that count towards the runs."""
        return self.start if self.is_aligned else 0


def _widest_axis(pool: WorkerPool, points: PagedArray, start: int, stop: int, rows: int) -> int:
    box = np.repeat([[np.inf], [-np.inf]], points.data.shape[1], axis=1)
    for span in Spans(stop, rows, start):
        if pool.stopping:
            break
        with pool.window() as window:
            widen_box(window.rows(points, *span), box)
    return int(np.argmax(box[1] - box[0]))


def _pivot(side: Side, start: int, stop: int, split: int, axis: int) -> NDArray[np.float64]:
    """A row of about the rank of `split`, but not the first, so that a pass always gains."""
    places = np.linspace(start, stop, SAMPLES[0], endpoint=False).astype(np.int64)
    rows = np.unique(np.minimum(places[:, None] + np.arange(SAMPLES[1]), stop - 1))
    sample = np.column_stack([side.points.take(rows), side.labels.take(rows)])
    keys = [*np.roll(sample[:, :-1], -axis, axis=1).T, sample[:, -1]]
    share = (split - start) / (stop - start)
    rank = max(1, int((share + min(max(0.5 - share, -OVERSHOOT), OVERSHOOT)) * len(rows)))
    pivot: NDArray[np.float64] = sample[np.lexsort(keys[::-1])[rank]]
    return pivot


def _split(pool: WorkerPool, side: Side, cell: Cell, block: int, axis: int) -> list[Cell]:
    """Quickselect, a pass at a time. Returns the halves, right first, or the cell if stopped."""
    start, stop = cell.start, cell.stop
    split = start + split_of(cell.offset, 0, stop - start)
    if axis == WIDEST:
        axis = _widest_axis(pool, side.points, start, stop, block)
    while start < split < stop:
        pivot, front = _pivot(side, start, stop, split, axis), start
        for span in Spans(stop, 8 * block, start):
            if pool.stopping:
                return [cell]
            with pool.window() as window:
                points, labels = (window.paged(array, write=True) for array in side)
                front = partition(points, labels, pivot, axis, front, span)
        start, stop = (front, stop) if front <= split else (start, front)
    return [cell._replace(start=split), cell._replace(stop=split)]


def order_some(
    pool: WorkerPool,
    sides: Sequence[Side],
    cells: list[Cell],
    axis: int = WIDEST,
    finish: Callable[[NDArray[np.float64]], None] | None = None,
    block_bytes: int | None = None,
) -> None:
    """Work on the last of the cells that are not in order, and update the list of them.

    Always to split the first axis is to sort the points as words are sorted. A caller that needs
    no labels may have a quicker way to `finish` each block.
    """
    dim = sides[0].points.data.shape[1]
    block = max((block_bytes or BLOCK_BYTES) // (8 * dim), 4096)
    share = sum(side.points.rows for side in sides) // pool.workers
    task_rows = max(block, min(TASK_BYTES // (8 * dim), share))

    def work(cell: Cell) -> list[Cell]:
        side = sides[cell.side]
        if cell.stop - cell.start > task_rows:
            return _split(pool, side, cell, block, axis)
        rows = min(block, cell.stop - cell.start)
        spare, order, left = np.empty(rows * (dim + 1)), np.empty(rows, np.int32), [cell]
        while left and not pool.stopping:
            cell = left.pop()
            if cell.stop - cell.start > block:
                left += _split(pool, side, cell, block, axis)
                continue
            with pool.window() as window:
                points, labels = (
                    window.rows(array, cell.start, cell.stop, write=True) for array in side
                )
                if finish:
                    finish(points)
                else:
                    order_block(points, labels, spare, order, axis, cell.offset)
        return left

    # Cells of one size take one time, so that no thread waits long for another.
    last = cells[-1].stop - cells[-1].start
    cells.sort(key=lambda cell: not last / 2 < cell.stop - cell.start < 2 * last, reverse=True)
    results = pool.each(work, cells[-pool.workers :])
    cells[-pool.workers :] = [cell for left in results for cell in left]


def load_splitting() -> None:
    """Have the kernels ready that only large cells use."""
    pager = Pager()
    side = Side(pager.wrap(np.array([[1.0], [0.0]])), pager.wrap(np.arange(2, dtype=np.int32)))
    _split(WorkerPool(pager, 1), side, Cell(0, 0, 2), 2, WIDEST)
