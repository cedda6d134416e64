"""All that the solver asks of the geometry: costs of given pairs, and c-transforms."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.ctransform.dense import DenseTransform, query_rows
from geomatch.ctransform.interface import CTransform, Effort, Floats, Indices, Minima
from geomatch.ctransform.tree import PriceTree, allocate_nodes
from geomatch.geometry import heavy_tails
from geomatch.geometry.costs import Space
from geomatch.geometry.kd_order import WIDEST, Cell, Side
from geomatch.geometry.kd_split import order_block
from geomatch.kernels.jit import kernel
from geomatch.kernels.metrics import RUN, Metric
from geomatch.kernels.paged import row
from geomatch.kernels.pair_costs import inlined_cost
from geomatch.kernels.simd import pointer
from geomatch.options import MAX_POINTS
from geomatch.runtime.sweeps import Cursor
from geomatch.runtime.tasks import WorkerPool, search_rows
from geomatch.solvers.transport.state import SPARE, A, B
from geomatch_storage.paging import PagedArray, Pager
from geomatch_storage.windows import Paged, Window


@kernel
def _fill_costs(
    metric: Metric, a: Floats, b: Floats, rows: Indices, columns: Indices, into: Floats
) -> None:
    for k in range(len(into)):
        x, y = pointer(a, rows[k] * metric.dim), pointer(b, columns[k] * metric.dim)
        into[k] = inlined_cost(metric, x, y) if rows[k] < len(a) else 0.0


@kernel
def _fill_paged_costs(
    metric: Metric, a: Paged, b: Paged, entries: NDArray[np.int64], into: Floats
) -> None:
    for k in range(len(into)):
        x, y = row(a, max(entries[k, A], 0), metric.dim), row(b, entries[k, B], metric.dim)
        into[k] = 0.0 if entries[k, A] == SPARE else inlined_cost(metric, x, y)


class Geometry(NamedTuple):
    """How costs are computed, and whether minima are found without a tree."""

    space: Space
    is_dense: bool

    def transform(self, pool: WorkerPool, points: PagedArray, prices: PagedArray) -> CTransform:
        """A c-transform that still needs its `update`."""
        metric = self.space.metric
        if self.is_dense:
            return DenseTransform.over(pool, metric, points, prices)
        return PriceTree(
            metric, points, prices, allocate_nodes(pool.pager, prices.rows, metric.dim)
        )

    def search_rows(self, points: int, targets: int) -> int:
        """Of so many points, how many to search for in one task."""
        metric = self.space.metric
        return query_rows(metric, targets) if self.is_dense else search_rows(points, metric.dim)

    def costs(self, a: Floats, b: Floats, rows: Indices, columns: Indices) -> Floats:
        """The costs of entries between points in memory. A row past those of `a` is spare."""
        _fill_costs(self.space.metric, a, b, rows, columns, costs := np.empty(len(rows)))
        return costs

    def paged_costs(
        self, window: Window, a: PagedArray, b: PagedArray, entries: NDArray[np.int64]
    ) -> Floats:
        """The same for entries of the plan."""
        costs = np.empty(len(entries))
        _fill_paged_costs(self.space.metric, window.paged(a), window.paged(b), entries, costs)
        return costs

    def ordered(self, points: Floats) -> NDArray[np.int32]:
        """Put points in the order that a c-transform needs, and return where each came from."""
        origins = np.arange(len(points), dtype=np.int32)
        if self.is_dense:
            return origins
        pool, whole = WorkerPool(pager := Pager(), 1), Cell(0, 0, len(points))
        side = Side(pager.wrap(points), pager.wrap(origins))
        core = heavy_tails.find_core(side, whole)
        spare, order = np.empty(points.size + len(points)), np.empty_like(origins)
        for cell in (core and heavy_tails.split(pool, side, core)) or [whole]:
            rows = slice(cell.start, cell.stop)
            order_block(points[rows], origins[rows], spare, order, WIDEST, cell.offset)
        return origins


class Targets:
    """A c-transform over points that lie in memory, for prices of any sign."""

    def __init__(self, geometry: Geometry, points: Floats) -> None:
        self._pool = WorkerPool(pager := Pager(), 1)
        padded = np.concatenate([points, np.zeros((-len(points) % RUN, points.shape[1]))])
        self.task_rows = geometry.search_rows(MAX_POINTS, len(points))
        self._prices, self.floor = np.zeros(len(points)), 0.0
        self._transform = geometry.transform(
            self._pool, pager.wrap(padded), pager.wrap(self._prices)
        )

    def set_prices(self, prices: Floats) -> None:
        self.floor = float(prices.min())
        np.subtract(prices, self.floor, out=self._prices)
        cursor = Cursor()
        while not self._transform.update(self._pool, cursor):
            pass

    def minima(self, points: Floats, hints: Indices, effort: Effort) -> Minima:
        """Its values are too low by `floor`."""
        return self._transform.minima(self._pool.window(), points, hints, effort, math.inf)

    def best(
        self, points: Floats, hints: Indices, effort: Effort
    ) -> tuple[Floats, Indices, Floats]:
        """For each point its least value, and by rank its best targets (or -1) and their costs."""
        window, count, found = self._pool.window(), len(points), self.minima(points, hints, effort)
        targets = found.targets[: effort.ranks]
        values = self._transform.values_at(window, points, targets)[:, :count]
        costs = values - self._prices.take(targets[:, :count])
        return found.best[:count] + self.floor, targets[:, :count], costs
