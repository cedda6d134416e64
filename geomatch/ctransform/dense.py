"""The c-transform by a pass over all targets, for points of many dimensions.

Under the Euclidean metrics a 16-bit matrix product rules out nearly every target, and the rest
have their costs computed in float64, in a fixed order. Under the others, all have.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.ctransform import dense_scan
from geomatch.ctransform.dense_factors import GROUP, PANEL, Factor, as_queries, as_targets, words_of
from geomatch.ctransform.dense_ranking import Ranking, Survivors, rank_survivors, thin_out
from geomatch.ctransform.dense_scan import Block, Queries, Search, Targets
from geomatch.ctransform.interface import FORBIDDEN, KEPT, Effort, Floats, Indices, Minima
from geomatch.kernels.metrics import EUCLIDEAN, LANES, SQEUCLIDEAN, Metric
from geomatch.kernels.pair_costs import row_costs
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.sweeps import Cursor
from geomatch.runtime.tasks import Span, Spans, WorkerPool, copy_rows
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Window

MAX_QUERIES = 384  # in one product: enough to repay fetching the targets
MAX_BLOCK = 224  # targets in one product. It stays in cache, and its rows do not share cache sets
MAX_COORDINATES = 1 << 20  # of either factor of one product
CACHED_BYTES = 256 << 10  # of float64 targets that all queries use in turn
MAX_TASK_TERMS = 1 << 34  # pairs times coordinates: about half a second with a product
SURVIVORS = 4  # for each target that is kept; fewer, and they are thinned out too often
_CENTRE_SAMPLE = 7


def has_product(metric: Metric) -> bool:
    """Whether a matrix product bounds this metric's costs."""
    return metric.kind in (EUCLIDEAN, SQEUCLIDEAN)


def query_rows(metric: Metric, targets: int) -> int:
    """The points in a task that passes over so many targets."""
    terms = MAX_TASK_TERMS if has_product(metric) else MAX_TASK_TERMS // 32
    fitting = min(MAX_COORDINATES, terms // max(targets, 1)) // metric.dim
    return min(MAX_QUERIES, max(16, fitting))


def centre_of(take: Callable[[Indices], Floats], count: int) -> Floats:
    """Any centre is valid. A median keeps the error small where most of the points are."""
    sample = take((np.arange(_CENTRE_SAMPLE) * count // _CENTRE_SAMPLE).astype(np.int32))
    return np.array(np.sort(sample, axis=0)[_CENTRE_SAMPLE // 2])


class Rounded(NamedTuple):
    """The targets' factor of the product. It has no rows if there is none."""

    centre: PagedArray
    points: PagedArray
    squares: PagedArray
    scales: PagedArray = ABSENT  # in old checkpoints
    errors: PagedArray = ABSENT

    @classmethod
    def of(cls, pool: WorkerPool, metric: Metric, points: PagedArray, count: int) -> Rounded:
        """From the first `count` points."""
        pager, count = pool.pager, count * has_product(metric)
        centre = centre_of(points.take, count)
        rounded = pager.array(count + -count % PANEL, np.int32, words_of(metric.dim))
        arrays = rounded, *(pager.array(count, float) for _ in range(3))

        def fill(span: Span) -> None:
            parts: Sequence[NDArray[Any]] = as_targets(points.read(*span), centre)
            for array, part in zip(arrays, parts, strict=True):
                array.write(span[0], part)

        pool.each(fill, Spans(count, 2 * copy_rows(metric.dim)))  # whole panels
        return cls(pager.wrap(centre), *arrays)

    def rows(self, window: Window, first: int, stop: int) -> Factor:
        """Of the targets from the start of a panel on."""
        panels = window.rows(self.points, first, stop + -stop % PANEL)
        return Factor(panels, *(window.rows(array, first, stop) for array in self[2:]))


class Shortlist(NamedTuple):
    """Each point's best targets, with -1 at an infinite cost for none.

    No other target's cost plus price is below `rest`, which is at most the ceiling.
    """

    targets: Indices
    costs: Floats
    rest: Floats


def _no_survivors(ranking: Ranking, is_full: bool) -> Survivors:
    count, width = ranking.keys.shape
    room = count, SURVIVORS * max(width, 8) + width + 2 * LANES
    bounds, counts = (np.empty(room), np.empty(room)), np.zeros(count, np.int32)
    return Survivors(
        np.empty(room, np.int32), *bounds, counts, np.full(count, np.inf), np.full(count, is_full)
    )


class DenseTransform(NamedTuple):
    """A `CTransform` over targets in any order. Pairs that cost more than `limit` are forbidden."""

    metric: Metric
    points: PagedArray
    prices: PagedArray
    rounded: Rounded
    limit: float = math.inf

    @classmethod
    def over(
        cls, pool: WorkerPool, metric: Metric, points: PagedArray, prices: PagedArray
    ) -> DenseTransform:
        """There is a target for each price. It stays valid however the prices change."""
        return cls(metric, points, prices, Rounded.of(pool, metric, points, prices.rows))

    def free(self) -> None:
        """Give up the arrays that `over` made."""
        for array in self.rounded:
            array.free()

    def update(self, pool: WorkerPool, cursor: Cursor) -> bool:
        return True

    def shortlist(
        self,
        points: Floats,
        seeds: Indices,
        width: int,
        ceiling: float = math.inf,
        jitter: float = 0.0,
    ) -> Shortlist:
        """The `width` targets with the least cost plus price, for each point.

        Each value is first raised by a share of `jitter` that depends on the target and on the
        point's seed, so that points which see many targets as equally good pick different ones.
        """
        search, shape = Search(self.metric, self.limit, ceiling, jitter), (len(points), width)
        ranking = Ranking(np.full(shape, -1, np.int32), *np.full((2, *shape), np.inf))
        seeds = (seeds.astype(np.uint32) * np.uint32(0x85EBCA6B)).view(np.int32)
        for span in Spans(len(points), query_rows(self.metric, 1)):
            rows = slice(*span)
            part = Ranking(ranking.targets[rows], ranking.costs[rows], ranking.keys[rows])
            self._rank(search, np.require(points[rows], float, ["C", "W"]), seeds[rows], part)
        # The jitter is taken off with a margin for the rounding of the keys.
        rest = np.minimum(ranking.keys[:, -1] - jitter * (1 + 2.0**-40), ceiling)
        return Shortlist(ranking.targets, ranking.costs, rest)

    def _rank(self, search: Search, points: Floats, seeds: Indices, ranking: Ranking) -> None:
        count, pager, block = len(points), self.points.pager, self._block_rows
        multiplies = has_product(self.metric)
        if multiplies:
            factor = as_queries(points, self.rounded.centre.read())
        else:  # every cost is then bounded by 0
            factor = Factor(np.zeros((0, 0), np.int32), *np.zeros((3, count)))
        queries, survivors = Queries(points, factor, seeds), _no_survivors(ranking, not multiplies)
        room, total = block + -block % PANEL + LANES, self.prices.rows
        products = np.zeros((count + GROUP) * room, np.float32)
        work = Block(products, np.empty(room, np.int32), *np.zeros((5, room)))
        # Tiles of wide points are large, so under a cap each block has a window of its own.
        spans = Spans(total, total if pager.budget is None else block)
        for first, stop in spans:
            with Window(pager) as window:
                some = self.rounded.rows(window, first, stop) if multiplies else factor
                prices = window.rows(self.prices, first, stop)
                targets = Targets(window.paged(self.points), first, prices, some)
                dense_scan.scan(search, queries, targets, block, work, survivors, ranking)
        thin_out(survivors, ranking.keys.shape[1])
        done = np.zeros(count, np.int32)
        for span in spans:
            with Window(pager) as window:
                paged = window.paged(self.points), window.paged(self.prices)
                blocks = *span, block
                dense_scan.cost_survivors(search, queries, *paged, blocks, survivors, done)
        rank_survivors(survivors, ranking)

    @property
    def _block_rows(self) -> int:
        if not has_product(self.metric):
            return min(max(16, CACHED_BYTES // 8 // self.metric.dim), MAX_BLOCK)
        return min(max(1, MAX_COORDINATES // self.metric.dim // PANEL) * PANEL, MAX_BLOCK)

    def minima(
        self, window: Window, points: Floats, hints: Indices, effort: Effort, ceiling: float
    ) -> Minima:
        count, ranks = len(points), KEPT * effort.keeps
        seeds, hints = np.arange(count, dtype=np.int32), np.maximum(hints[:count], 0)
        found = self.shortlist(points, seeds, KEPT if ranks else 1, ceiling, effort.tolerance)
        prices = self.prices.take(np.maximum(found.targets, 0).ravel()).reshape(found.costs.shape)
        values = np.minimum(found.costs + prices, FORBIDDEN)
        hint_costs = self._costs_at(points, hints)
        hint_values = hint_costs + self.prices.take(hints)
        best = np.minimum(np.minimum(values.min(axis=1), hint_values), ceiling)
        least = np.minimum(best, found.rest)
        floors = np.maximum(least - least * self.metric.rounding - self.metric.noise, 0.0)
        fields = hint_costs, hint_values, best, floors, found.targets.T[:ranks], values.T[:ranks]
        padded = np.minimum(np.arange(count + -count % LANES), count - 1)
        return Minima(*(np.ascontiguousarray(field[..., padded]) for field in fields))

    def _costs_at(self, points: Floats, targets: Indices) -> Floats:
        costs = row_costs(self.metric, points, self.points.take(targets), self.limit)
        return np.minimum(costs, FORBIDDEN)

    def values_at(self, window: Window, points: Floats, targets: Indices) -> Floats:
        values = np.full(targets.shape, FORBIDDEN)
        for rank, line in enumerate(targets[:, : len(points)]):
            rows = np.flatnonzero(line >= 0)
            costs = self._costs_at(points[rows], line[rows])
            values[rank, rows] = costs + self.prices.take(line[rows])
        return values
