"""Local coordinates, in which float32 is precise enough to bound the values near some points."""

import math
from typing import NamedTuple

from geomatch.ctransform.bounds import SHORTEST
from geomatch.ctransform.nodes import CENTRE, Tree, node_width
from geomatch.kernels.jit import inline
from geomatch.kernels.metrics import RUN, SQEUCLIDEAN, Metric
from geomatch.kernels.paged import row
from geomatch.kernels.simd import Memory

TINY, LARGE = 2.0**-40, 2.0**50  # between these, float32 holds the square of a length
MAX_DIMENSIONS = 3  # in more, a packet's box meets too many leaves
ORIGINS = MAX_DIMENSIONS * RUN


class Frame(NamedTuple):
    """A coordinate is measured from the origin and multiplied by `scale`. A value is measured from
    `base` and multiplied by `rate`, the inverse of `unit`.

    `origins` has the origin once for each point of a leaf. No allowed pair is over `longest` units.
    """

    origins: Memory
    scale: float
    base: float
    rate: float
    unit: float
    longest: float


@inline
def frame_at(metric: Metric, tree: Tree, point: Memory, target: int, origins: Memory) -> Frame:
    """From a point, whose unit reaches across a target's leaf, and from that target's price."""
    dim, size = metric.dim, SHORTEST
    leaf = row(tree.nodes, target // RUN, node_width(dim))
    for axis in range(dim):
        size += abs(leaf[CENTRE + axis] - point[axis]) + leaf[CENTRE + dim + axis]
        for k in range(RUN):
            origins[k * dim + axis] = point[axis]
    unit = size * size if metric.kind == SQEUCLIDEAN else size
    longest = (tree.limit * (1 + 4 * metric.rounding) + 2 * metric.noise) / unit
    base = row(tree.prices, target, 1)[0]
    return Frame(origins, 1 / size, base, 1 / unit, unit, longest if longest < LARGE else math.inf)
