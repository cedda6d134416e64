"""The nodes of a tree over points in kd order, which bound the prices in them from below.

A node is a row of numbers: `plane`, `cheapest`, then the box's `centre` and `half` widths and a
`slope`, each with an entry for every axis. In the box, every price is at least `cheapest` and at
least `plane - slope . (x - centre)`. Leaves hold `RUN` points, and other nodes four children.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, shared
from geomatch.kernels.metrics import LANES, RUN
from geomatch_storage.windows import Paged

PLANE, CHEAPEST, CENTRE = range(3)
FANOUT = 4
NO_CHILD = FANOUT  # as the place of a child to skip


class Tree(NamedTuple):
    """`sizes[k]` nodes of depth k, counted from the leaves, start at row `starts[k]` of `nodes`."""

    points: Paged
    prices: Paged
    size: int
    nodes: Paged
    starts: NDArray[np.int64]
    sizes: NDArray[np.int64]
    limit: float


@functools.lru_cache(maxsize=64)
def layout(count: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The `starts` and `sizes` of a tree. `starts` ends with the number of rows in all."""
    sizes, starts = [-(-count // RUN)], [0]
    while sizes[-1] > 1:
        sizes.append(-(-sizes[-1] // FANOUT))
    for size in sizes:
        starts.append(starts[-1] + size + -size % LANES)
    return np.array(starts), np.array(sizes)


@inline
def child_at(rank: int, skipped: int) -> int:
    """The place among its siblings of the child with this rank among those that are not skipped.

    A branch for the skipped one would often be mispredicted, and stall the bounds of the others.
    """
    return rank + (rank >= skipped)


@shared
def node_width(dim: int) -> int:
    """The numbers in a node's row."""
    return CENTRE + 3 * dim
