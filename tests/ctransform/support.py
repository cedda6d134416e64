"""Trees over given targets and prices."""

import itertools
import math

import numpy as np

from geomatch.ctransform.tree import PriceTree, allocate_nodes
from geomatch.runtime.sweeps import Cursor
from geomatch.runtime.tasks import WorkerPool
from geomatch_storage.paging import Pager

GROUP_CASES = [
    *itertools.product(("euclidean", "sqeuclidean", "cityblock"), (2, 3)),
    ("haversine", 2),
]


def price_tree(space, points, prices, limit=math.inf):
    """With its pool. `points` are embedded, padded and in kd order."""
    pager = Pager()
    nodes = allocate_nodes(pager, len(prices), space.metric.dim)
    tree = PriceTree(space.metric, pager.wrap(points), pager.wrap(prices), nodes, limit)
    pool, cursor = WorkerPool(pager, 1), Cursor()
    while not tree.update(pool, cursor):
        pass
    return tree, pool


def minima_of(tree_and_pool, points, hints, effort, ceiling=math.inf):
    """Without their padding."""
    tree, pool = tree_and_pool
    found = tree.minima(pool.window(), points, hints.astype(np.int32), effort, ceiling)
    return type(found)(*(field[..., : len(points)] for field in found))
