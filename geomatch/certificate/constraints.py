"""Check the certificate's constraint on every pair of points."""

import math
from typing import Any

from numpy.typing import NDArray

from geomatch.certificate.dense import check_densely
from geomatch.certificate.ordering import KeepOnly
from geomatch.certificate.tree import check_by_tree
from geomatch.geometry.costs import Space
from geomatch.geometry.dimension import prefers_dense
from geomatch.runtime.tasks import WorkerPool
from geomatch_storage.paging import PagedArray


def check_constraints(
    pool: WorkerPool,
    space: Space,
    points: tuple[PagedArray, PagedArray],
    duals: tuple[NDArray[Any], NDArray[Any]],
    limit: float = math.inf,
    keep_only: KeepOnly = lambda arrays: None,
) -> None:
    """Raise unless `u[i] + v[j] <= cost(a[i], b[j])` for every pair within the limit.

    The points and the duals are in the user's order and units, and the limit in working units.
    `keep_only` may free the points, so this check comes last.
    """
    if not (points[0].rows and points[1].rows):
        return
    if prefers_dense(space, *points):
        check_densely(pool, space, points, duals, limit)
    else:
        check_by_tree(pool, space, points, duals, limit, keep_only)
