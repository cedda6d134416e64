"""Solve each block of the plan on its own.

A block keeps the marginals of its entries, so the plan stays feasible and its cost never rises:
the domain decomposition of Bonafini and Schmitzer (2021).
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.products import exact_dot
from geomatch.runtime.memory import format_size, release_heap
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.sweeps import Cursor, sweep
from geomatch.runtime.tasks import Span, WorkerPool
from geomatch.solvers.transport import column_generation, patches, schedule, sinkhorn
from geomatch.solvers.transport.basis import Edges, Floats
from geomatch.solvers.transport.costing import Geometry
from geomatch.solvers.transport.cuts import positions
from geomatch.solvers.transport.indexing import Merge, distinct, put
from geomatch.solvers.transport.partition import depths, is_whole
from geomatch.solvers.transport.pricing import geometry_of, note_hints
from geomatch.solvers.transport.sizes import BLOCK_SHARE, block_bytes
from geomatch.solvers.transport.state import MASS, SPARE, A, B, Cloud, Work
from geomatch.solvers.transport.subproblem import (
    Demand,
    Host,
    Outcome,
    Problem,
    StoppedError,
    total_of,
)
from geomatch.solvers.transport.votes import open_ballot
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Window

MIN_DEPTH = 1e-3  # so that a column on a cut still has a price
SLICES = 4  # a block takes about one, and threads stand idle for half of the last


class Answer(NamedTuple):
    """A block's new entries, the exact change in cost, and its votes on some columns' prices."""

    entries: NDArray[np.int64]
    change: int
    columns: NDArray[np.int64]
    votes: Floats
    has_spare: bool
    is_exhausted: bool


class _Nodes(NamedTuple):
    """One side of a block: its points' places in the level, the points, and each entry's end."""

    places: NDArray[np.int64]
    points: Floats
    ends: NDArray[np.int32]


def _nodes(geometry: Geometry | None, cloud: Cloud, ends: NDArray[np.int64]) -> _Nodes:
    """With a geometry, they are in the best order for its search. The spare row comes last."""
    places, local = distinct(ends)
    has_spare = int(places[0] == SPARE)
    points = cloud.points.take(places[has_spare:])
    if not (geometry or has_spare):
        return _Nodes(places, points, local)
    order = geometry.ordered(points) if geometry else np.arange(len(points), dtype=np.int32)
    origins = np.append(order + has_spare, np.zeros(has_spare, np.int32))
    numbers = np.empty(len(places), np.int32)
    numbers[origins] = np.arange(len(places))
    return _Nodes(places[origins], points, numbers.take(local))


def _treat(geometry: Geometry, problem: Problem, demand: Demand, seed: int, host: Host) -> Outcome:
    """Do with a block what the round demands."""
    if demand.is_for_simplex:
        return column_generation.solve(geometry, problem, demand, host)
    found = patches.improve(geometry.space.metric, problem, demand, seed, host)
    if demand.slack is None:
        return found
    problem = problem._replace(entries=found.entries, masses=found.masses)
    prices = sinkhorn.refined_prices(geometry, problem, demand.slack, demand.is_damped, host)
    return found._replace(prices=prices, spare_price=0.0)


class _BlockTask(NamedTuple):
    """Solves the block with a given span of the entries. `boxes` is None if it is the only one."""

    geometry: Geometry
    a: Cloud
    b: Cloud
    plan: PagedArray
    ends: PagedArray
    boxes: PagedArray | None
    prices: PagedArray
    demand: Demand
    seed: int
    watched: WorkerPool | None

    def __call__(self, _: Window, span: Span) -> Answer | None:
        block = int(np.searchsorted(self.ends.read(), span[1]))
        try:
            return self._solve(block, self.plan.read(*span))
        except StoppedError:
            return None

    def _solve(self, block: int, entries: NDArray[np.int64]) -> Answer:
        if (entries[:, A] == SPARE).all():
            return Answer(entries, 0, entries[:0, B], np.empty((0, 3)), False, False)
        # The only block has all of the level's points, which are in order already.
        searched = self.geometry if self.demand.is_for_simplex and self.boxes is not None else None
        a, b = _nodes(searched, self.a, entries[:, A]), _nodes(searched, self.b, entries[:, B])
        rows, masses = len(a.places), entries[:, MASS].copy()
        prices = self.prices.take(b.places)
        costs = self.geometry.costs(a.points, b.points, a.ends, b.ends)
        edges = Edges(a.ends, b.ends + np.int32(rows), costs)
        has_spare, whole = rows > len(a.points), self.b.masses.take(b.places)
        problem = Problem(a.points, b.points, has_spare, edges, masses, prices, whole)
        others = max(self.demand.other_cost - total_of(costs, masses), 0.0)
        demand = self.demand._replace(other_cost=others)
        host = Host(self.watched, is_alone=self.boxes is None)
        found = _treat(self.geometry, problem, demand, self.seed, host)
        tails, heads = found.entries.tails, found.entries.heads - rows
        change = 0
        if found.entries is not edges:
            entries = np.column_stack([a.places.take(tails), b.places.take(heads), found.masses])
            change = exact_dot(self.geometry.costs(a.points, b.points, tails, heads), found.masses)
            change -= exact_dot(costs, masses)
        shift = found.spare_price
        if shift is None:
            shift = np.partition(found.prices - prices, len(prices) // 2)[len(prices) // 2]
        weights = self._say(block, a, b, tails, heads, found.masses)
        return Answer(
            entries,
            change,
            b.places,
            np.column_stack([weights, np.full(len(prices), block), found.prices - shift]),
            problem.has_spare,
            found.is_exhausted,
        )

    def _say(
        self,
        block: int,
        a: _Nodes,
        b: _Nodes,
        tails: NDArray[np.int32],
        heads: NDArray[np.int32],
        masses: NDArray[np.int64],
    ) -> Floats:
        """The weight of the vote on each column: its share deep inside, times the block's size."""
        if self.boxes is None:
            return np.ones(len(b.places))
        places = positions(a.points, b.points, tails, heads, self.seed)
        deep = (
            (depths(places, self.boxes.read(block, block + 1)) + MIN_DEPTH) * masses * len(masses)
        )
        return np.asarray(np.bincount(heads, deep) / self.b.masses.take(b.places))


@contextmanager
def _room_for(work: Work, entries: int, count: int) -> Iterator[None]:
    """Under a memory cap, take room for blocks of some size from the tiles, and if need be use
    fewer threads."""
    pool, pager = work.pool, work.pool.pager
    budget, workers = pager.budget, pool.workers
    if budget is None:
        yield
        return
    each, room = block_bytes(entries, work.space.metric.dim), int(BLOCK_SHARE * budget)
    if each > room:
        raise ValueError(
            f"these points need a block of {entries:,} entries to be solved at once: raise the "
            f"memory cap by {format_size(int(1.1 * each / BLOCK_SHARE) - budget + (16 << 20))}, or "
            "allow a larger eps. A run with a store goes on from its last checkpoint"
        )
    at_once = min(workers, count, room // each)
    pool.workers = workers if count == 1 else at_once
    pager.set_budget(budget - at_once * each)
    try:
        yield
    finally:
        release_heap()  # else the blocks' room stays taken, as later stages fill it with tiles
        pool.workers, pager.budget = workers, budget


class _Collector:
    """Takes the blocks' answers into the state in their order, whichever thread has one first."""

    def __init__(self, work: Work, task: _BlockTask, spans: list[Span]) -> None:
        self._work, self._task, self._lock = work, task, threading.Lock()
        self._waiting: dict[Span, Answer | None] = {}
        self._spans, self._cursor = spans, work.state.cursor

    def __call__(self, window: Window, span: Span) -> None:
        self.offer(span, self._task(window, span))

    def offer(self, span: Span, answer: Answer | None) -> None:
        with self._lock:
            self._waiting[span] = answer
            for following in self._spans[self._cursor.position :]:
                if (answer := self._waiting.pop(following, None)) is None:
                    break
                self._take(answer)
                self._cursor.position += 1

    def _take(self, answer: Answer) -> None:
        work, state = self._work, self._work.state
        state.draft.append(answer.entries)
        note_hints(work, answer.entries)
        put(work.pool, state.ballots[0].votes, answer.columns, answer.votes, Merge.CONTEST)
        state.ballots[0].anchors.write(self._cursor.position, np.array([answer.has_spare]))
        state.tally += answer.change
        state.schedule.is_exhausted = answer.is_exhausted and is_whole(work)


def solve_blocks(work: Work, _: int) -> bool:
    """Solve the next blocks, and take their entries and votes in order."""
    state, blocks, cluster = work.state, work.state.blocks, work.pool.cluster
    if state.draft.rows is ABSENT:
        # A block's new entries are a forest on the ends of its old ones.
        state.draft = work.new_plan(2 * state.plan.count)
        open_ballot(work, blocks.ends.rows, schedule.votes_alone(work))
    spans = list(itertools.pairwise([0, *blocks.ends.read().tolist()]))
    largest = max(stop - start for start, stop in spans)
    stays_here = not (cluster and len(spans) > 1 and cluster.is_worth(spans))
    task = _BlockTask(
        geometry_of(work),
        *work.clouds,
        state.plan.rows,
        blocks.ends,
        None if blocks.boxes is ABSENT else blocks.boxes,
        state.prices,
        schedule.demand(work),
        state.schedule.rounds,
        work.pool if stays_here else None,
    )
    collector, left = _Collector(work, task, spans), spans[state.cursor.position :]
    if stays_here and work.pool.pager.budget is None:
        sweep(work.pool, collector, left, Cursor(), slices=SLICES)
    else:  # under a cap, the tiles get their room back first
        with _room_for(work, largest, len(spans)):
            answers = sweep(work.pool, task, left, Cursor(), None if stays_here else ())
        for span, answer in zip(left, answers, strict=False):
            collector.offer(span, answer)
    if not state.cursor.is_past(spans):
        return False
    state.plan, state.cost = state.draft, state.cost + state.tally
    return True
