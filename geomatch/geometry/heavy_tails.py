"""Set the far points of a heavy-tailed set apart from its core, by the direction they lie in.

Splits at the median leave a few far points in most large cells. A centroid then stands for none of
its points, and a search has to open all those cells. So the core is ordered on its own, and so is
each tail: the points beyond one face of a cube around the core.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.geometry.kd_order import Cell, Side
from geomatch.geometry.kd_split import swap_rows
from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.paged import row
from geomatch.kernels.simd import Memory
from geomatch.runtime.tasks import Span, Spans, WorkerPool, copy_rows
from geomatch_storage.paging import Pager
from geomatch_storage.windows import Paged

SAMPLES = 512
CORE = 3.0  # its radius over the median distance from the centre
HEAVY = 3.0  # times that radius, beyond which heavy tails have more than one of the samples


class Core(NamedTuple):
    """A cube, and the cell that it is to be taken from."""

    cell: Cell
    centre: list[float]
    radius: float


def find_core(side: Side, cell: Cell) -> Core | None:
    """The core of a cell that is in kd order, if its tails are heavy."""
    if cell.stop - cell.start < 8 * SAMPLES:
        return None
    stride = (cell.stop - cell.start) // SAMPLES | 1  # odd, so as not to keep to one corner
    sample = side.points.take(np.arange(cell.start, cell.stop, stride))
    centre = np.median(sample, axis=0)
    distances = np.abs(sample - centre).max(axis=1)
    radius = CORE * float(np.median(distances))
    is_heavy = radius > 0 and np.count_nonzero(distances > HEAVY * radius) > 1
    return Core(cell, centre.tolist(), radius) if is_heavy else None


@inline
def _part_of(point: Memory, centre: NDArray[np.float64], radius: float) -> int:
    """0 for the core, or 1 + the face that a point lies farthest beyond."""
    part = 0
    for axis in range(len(centre)):
        offset = point[axis] - centre[axis]
        if abs(offset) > radius:
            part, radius = 1 + 2 * axis + (offset > 0), abs(offset)
    return part


@kernel
def _gather(
    points: Paged,
    labels: Paged,
    centre: NDArray[np.float64],
    radius: float,
    part: int,
    front: int,
    span: Span,
) -> int:
    """Move the span's rows of one part to `front` and on. Returns the new front."""
    for at in range(span[0], span[1]):
        if _part_of(row(points, at, len(centre)), centre, radius) == part:
            swap_rows(points, labels, len(centre), at, front)
            front += 1
    return front


def split(pool: WorkerPool, side: Side, core: Core) -> list[Cell] | None:
    """Returns the core's cell and those of the tails, or None if the pool is stopping."""
    cell, centre, cells = core.cell, np.array(core.centre), []
    front = cell.start
    for part in range(1 + 2 * len(centre)):
        start = front
        for span in Spans(cell.stop, 8 * copy_rows(len(centre)), start):
            if pool.stopping:
                return None
            with pool.window() as window:
                points, labels = (window.paged(array, write=True) for array in side)
                front = _gather(points, labels, centre, core.radius, part, front, span)
        if front > start:
            cells.append(cell._replace(start=start, stop=front, is_aligned=True))
    return cells


def load_splitting() -> None:
    """Have the kernel ready."""
    pager = Pager()
    side = Side(pager.wrap(np.zeros((1, 2))), pager.wrap(np.zeros(1, np.int32)))
    split(WorkerPool(pager, 1), side, Core(Cell(0, 0, 1), [0.0, 0.0], 1.0))
