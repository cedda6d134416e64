"""The c-transform by branch and bound on a kd tree, for points of few dimensions."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from geomatch.ctransform.construction import SPAN_DEPTHS, SPAN_ROWS, build_nodes
from geomatch.ctransform.interface import KEPT, Effort, Floats, Indices, Minima
from geomatch.ctransform.nodes import Tree, layout, node_width
from geomatch.ctransform.queries import find_minima, find_values
from geomatch.kernels.metrics import LANES, Metric
from geomatch.runtime.sweeps import Cursor, sweep
from geomatch.runtime.tasks import Span, Spans, WorkerPool
from geomatch_storage.paging import PagedArray, Pager
from geomatch_storage.windows import Window


def allocate_nodes(pager: Pager, count: int, dim: int) -> PagedArray:
    """Room for the nodes of a tree over `count` targets."""
    return pager.array(int(layout(count)[0][-1]), np.float64, node_width(dim))


class PriceTree(NamedTuple):
    """A `CTransform` over targets in kd order.

    `points` is padded to a multiple of `RUN` rows, and `prices` has one for each target. A pair
    that costs more than `limit` is forbidden. The nodes stay valid while prices only rise.
    """

    metric: Metric
    points: PagedArray
    prices: PagedArray
    nodes: PagedArray
    limit: float = math.inf

    def open(self, window: Window, write: bool = False) -> Tree:
        """The tree as kernels see it."""
        points, prices = window.paged(self.points), window.paged(self.prices)
        nodes, count = window.paged(self.nodes, write), self.prices.rows
        return Tree(points, prices, count, nodes, *layout(count), self.limit)

    def update(self, pool: WorkerPool, cursor: Cursor) -> bool:
        """Rebuild each cell's lower bound on its prices."""
        spans = Spans(self.prices.rows, SPAN_ROWS)
        sweep(pool, self._build_low_nodes, spans, cursor)
        if not cursor.is_past(spans):
            return False
        with pool.window(alone=True) as window:
            tree = self.open(window, write=True)
            build_nodes(self.metric, tree, range(SPAN_DEPTHS, len(tree.sizes)), (0, tree.size))
        return True

    def _build_low_nodes(self, window: Window, span: Span) -> None:
        tree = self.open(window, write=True)
        build_nodes(self.metric, tree, range(min(SPAN_DEPTHS, len(tree.sizes))), span)

    def minima(
        self, window: Window, points: Floats, hints: Indices, effort: Effort, ceiling: float
    ) -> Minima:
        width = len(points) + -len(points) % LANES
        ranks, (costs, values, best, floors) = (KEPT * effort.keeps, width), np.empty((4, width))
        found = Minima(costs, values, best, floors, np.empty(ranks, np.int32), np.empty(ranks))
        find_minima(self.metric, self.open(window), points, hints, effort, ceiling, found)
        return found

    def values_at(self, window: Window, points: Floats, targets: Indices) -> Floats:
        values = np.empty(targets.shape)
        find_values(self.metric, self.open(window), points, targets, values)
        return values
