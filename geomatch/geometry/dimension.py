"""Decide from the points alone whether a tree would prune enough to beat a pass over all pairs."""

import math

import numpy as np
from numpy.typing import NDArray

from geomatch.geometry.costs import Space
from geomatch.geometry.hashes import point_hashes
from geomatch.kernels.metrics import EUCLIDEAN, SQEUCLIDEAN
from geomatch.kernels.pair_costs import row_costs
from geomatch.options import MAX_TREE_DIMENSIONS, MIN_DENSE_DIMENSIONS
from geomatch.runtime.tasks import Spans, copy_rows
from geomatch_storage.paging import PagedArray

MAX_SMALL_PAIRS = 1 << 16  # the solvers for few dimensions take so few pairs in one step
SAMPLE = 256  # distinct points
NEAR, FAR = 2, 16  # the ranks of the two neighbours whose distances are compared
# A tree wins from 2^(BASE + GROWTH * dimension) * coordinates^WIDTH_POWER points on. This is fitted
# to 8,000 uniform points of 3 to 9 dimensions, in 9 and 48 coordinates.
BASE, GROWTH, WIDTH_POWER = 3.5, 1.4, 0.7
NO_PRODUCT = 2.0  # off the base, for metrics whose dense pass has no matrix product


def _sample(points: PagedArray, dim: int) -> NDArray[np.float64]:
    """The distinct points with the least hashes."""
    hashes, rows = np.empty(0, np.uint64), np.empty(0, np.int64)
    for span in Spans(points.rows, 4 * copy_rows(dim)):
        found = point_hashes(points.read(*span))
        new = np.flatnonzero(found <= (hashes[-1] if len(hashes) == SAMPLE else found.max()))
        hashes, first = np.unique(np.concatenate([hashes, found[new]]), return_index=True)
        hashes, rows = hashes[:SAMPLE], np.concatenate([rows, new + span[0]])[first[:SAMPLE]]
    return points.take(rows)


def intrinsic_dimension(space: Space, points: PagedArray) -> float:
    """The power of the radius at which the count of a point's neighbours grows, in a sample."""
    sample = space.embed(_sample(points, space.metric.dim))
    if len(sample) <= FAR:
        return 0.0
    metric = space.metric._replace(kind=EUCLIDEAN)
    distances = np.sort([row_costs(metric, point[None], sample) for point in sample])
    tiny = metric.noise
    ratio = float(np.median((distances[:, FAR] + tiny) / (distances[:, NEAR] + tiny)))
    return math.log(FAR / NEAR) / math.log(ratio) if ratio > 1 else math.inf


def prefers_dense(space: Space, a: PagedArray, b: PagedArray) -> bool:
    """Whether to pass over all pairs of these points, which are in the user's units."""
    metric = space.metric
    if not MIN_DENSE_DIMENSIONS <= metric.dim <= MAX_TREE_DIMENSIONS:
        return metric.dim > MAX_TREE_DIMENSIONS
    if a.rows * b.rows <= MAX_SMALL_PAIRS:
        return False
    targets = a if a.rows > b.rows else b
    base = BASE - NO_PRODUCT * (metric.kind not in (EUCLIDEAN, SQEUCLIDEAN))
    base += WIDTH_POWER * math.log2(metric.dim)
    dimension = min(intrinsic_dimension(space, targets), metric.dim)
    return math.log2(max(targets.rows, 1)) < base + GROWTH * dimension
