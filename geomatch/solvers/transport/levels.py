"""Put each side in kd order, and build ever coarser clouds over it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from geomatch.geometry import heavy_tails
from geomatch.geometry.costs import largest_magnitude
from geomatch.geometry.dimension import prefers_dense
from geomatch.geometry.hashes import point_hashes
from geomatch.geometry.kd_order import Cell, order_some
from geomatch.geometry.kd_order import Side as Labelled
from geomatch.kernels.metrics import HAVERSINE
from geomatch.runtime.snapshots import ABSENT
from geomatch.solvers.transport.indexing import permute
from geomatch.solvers.transport.masses import BOUNDLESS, column_of, note_weights, read_weights
from geomatch.solvers.transport.state import A, B, Cloud, Work

GROUP = 4  # points under one of the next level
MIN_DITHERED = 2  # levels above the finest; just above it, the noise does more harm than good
SHORT_EDGE_GAP = 0.5  # a level starts with so large a gap only if edges are no longer than cells
MAX_COARSEST = 256  # points a side: so few are solved as quickly with no start


def is_line(work: Work) -> bool:
    """Whether sorting solves the problem, so that it needs no coarse levels."""
    return work.space.metric.dim == 1 and not work.has_capacity


def measure(work: Work, side: int) -> bool:
    """Find the largest coordinate, and the weights' total."""
    given, state = work.given[side], work.state
    span = work.next_span(given.rows, given.data.shape[1])
    state.largest = max(state.largest, largest_magnitude(given.read(*span)))
    note_weights(state.sides[side].weights, read_weights(column_of(work, side), span))
    return span[1] == given.rows


def choose_search(work: Work, _: int) -> bool:
    work.state.is_dense = prefers_dense(work.space, *work.given)
    return True


def embed(work: Work, side: int) -> bool:
    """Copy the points in working units."""
    given, own = work.given[side], work.state.sides[side]
    if work.is_starting:
        own.labels = work.zeros(given.rows, np.int32)
        own.clouds = [Cloud(work.new_points(given.rows), work.zeros(given.rows, np.int64), ABSENT)]
    span = work.next_span(given.rows, given.data.shape[1])
    own.cloud.points.write(span[0], work.space.embed(given.read(*span)))
    own.labels.write(span[0], np.arange(*span))
    return span[1] == given.rows


def order_rows(work: Work, sides: list[Labelled], wanted: list[int], **how: Any) -> bool:
    """A slice of putting some of these tables in kd order. The keywords go to `order_some`."""
    state = work.state
    if work.is_starting:
        state.cells = [Cell(number, 0, sides[number].labels.rows) for number in wanted]
        state.cursor.position = 1
    if state.cells:
        order_some(work.pool, sides, state.cells, **how)
    return not state.cells


def _labelled(work: Work) -> list[Labelled]:
    return [Labelled(side.cloud.points, side.labels) for side in work.state.sides]


def order(work: Work, _: int) -> bool:
    return order_rows(work, _labelled(work), [A, B])


def order_tails(work: Work, _: int) -> bool:
    """Order a side with heavy tails anew, its core and each tail apart. A line must stay sorted."""
    state, pool, sides = work.state, work.pool, _labelled(work)
    if work.is_starting and work.space.metric.dim > 1:
        found = (
            heavy_tails.find_core(side, Cell(k, 0, side.labels.rows))
            for k, side in enumerate(sides)
        )
        state.cores, state.cursor.position = [core for core in found if core], 1
    elif state.cores:
        core = state.cores[-1]
        if cells := heavy_tails.split(pool, sides[core.cell.side], core):
            state.cores, state.cells = state.cores[:-1], state.cells + cells
    elif state.cells:
        order_some(pool, sides, state.cells)
    return not state.cores and not state.cells


def _added(masses: NDArray[np.int64], firsts: NDArray[Any]) -> NDArray[np.int64]:
    """The masses of runs."""
    is_boundless = np.add.reduceat(masses.astype(np.float64), firsts) >= BOUNDLESS
    return np.where(is_boundless, BOUNDLESS, np.add.reduceat(masses, firsts))


def next_distinct(work: Work, cloud: Cloud) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """In the next span, the start and the mass of each run of coincident points that has mass."""
    span = work.next_span(cloud.size, work.space.metric.dim)
    points, masses = cloud.points.read(*span), cloud.masses.read(*span)
    differs = points[1:, -1] != points[:-1, -1]
    for along in points.T[:-1] if not differs.all() else ():
        differs |= along[1:] != along[:-1]
    firsts = np.flatnonzero(np.append(True, differs))
    masses = masses if len(firsts) == len(masses) else _added(masses, firsts)
    return span[0] + firsts[masses > 0], masses[masses > 0]


def count_distinct(work: Work, side: int) -> bool:
    """Make room for a level without coincident or weightless points, if there are any such."""
    state, own = work.state, work.state.sides[side]
    state.tally += len(next_distinct(work, own.cloud)[0])
    if state.cursor.position < own.cloud.size:
        return False
    if (count := state.tally) < own.cloud.size:
        arrays = work.zeros(count, np.int64), work.zeros(count, np.int32)
        own.clouds.append(Cloud(work.new_points(count), *arrays))
        own.finest, state.spare_arrays = 1, [work.zeros(own.labels.rows, np.int64)]
    return True


def merge_coincident(work: Work, side: int) -> bool:
    """Fill that level. Its masses wait under their first points' places until it is in order."""
    state, own = work.state, work.state.sides[side]
    if not own.finest:
        return True
    (given, merged), start = own.clouds, state.cursor.position
    firsts, masses = next_distinct(work, given)
    waiting = np.zeros(state.cursor.position - start, np.int64)
    waiting[firsts - start] = masses
    state.spare_arrays[0].write(start, waiting)
    merged.points.write(
        state.tally, given.points.read(start, state.cursor.position).take(firsts - start, axis=0)
    )
    merged.firsts.write(state.tally, firsts)
    state.tally += len(firsts)
    return state.cursor.position == given.size


def order_distinct(work: Work, side: int) -> bool:
    own = work.state.sides[side]
    return not own.finest or order_rows(work, [Labelled(own.cloud.points, own.cloud.firsts)], [0])


def weigh_distinct(work: Work, side: int) -> bool:
    state, own = work.state, work.state.sides[side]
    if not own.finest:
        return True
    waiting, (_, masses, firsts) = state.spare_arrays[0], own.cloud
    return permute(work.pool, state.cursor, firsts, waiting, masses, gathers=True)


def dither(work: Work, side: int) -> bool:
    """Where edges are short, move each point of a new coarse level to one of its group, by lot.

    If both sides have much the same density, their centres nearly coincide. Under a norm, the best
    plan between those leaves most mass in place and sends the rest along a few narrow routes. The
    finer levels want broad ones, and could widen them only by a block's width in each round.
    """
    own, before = work.state.sides[side], work.state.schedule
    if own.levels_left < MIN_DITHERED or before.first_gap < SHORT_EDGE_GAP:
        return True
    fine, coarse = own.clouds[-2:]
    start, stop = work.next_span(fine.size, work.space.metric.dim)
    masses = np.append(fine.masses.read(start, stop), np.zeros((start - stop) % GROUP))
    sums, numbers = masses.reshape(-1, GROUP).cumsum(axis=1), np.arange(start, stop, GROUP)
    hashes = point_hashes(coarse.points.read(start // GROUP, start // GROUP + len(numbers)))
    lots = (hashes >> np.uint64(48 - 16 * side) & np.uint64(0xFFFF)) / 2.0**16
    chosen = (sums[:, :-1] <= lots[:, None] * sums[:, -1:]).sum(axis=1)
    coarse.points.write(start // GROUP, fine.points.read(start, stop)[numbers - start + chosen])
    return stop == fine.size


def _group_sums(values: NDArray[np.float64]) -> NDArray[np.float64]:
    sums = values[::GROUP].copy()
    for place in range(1, GROUP):
        sums[: len(values[place::GROUP])] += values[place::GROUP]
    return sums


def coarsen(work: Work, side: int) -> bool:
    """Add levels of centres of mass until one is small, and then one point that stands for all."""
    state, clouds = work.state, work.state.sides[side].clouds
    if work.is_starting:
        is_top = clouds[-1].size <= MAX_COARSEST or is_line(work)
        count = 1 if is_top else -(-clouds[-1].size // GROUP)
        arrays = work.zeros(count, np.int64), work.zeros(count, np.int32)
        clouds.append(Cloud(work.new_points(count), *arrays))
        if is_top:
            return True
    fine, coarse = clouds[-2:]
    span = work.next_span(fine.size, work.space.metric.dim)
    masses, firsts = fine.masses.read(*span), np.arange(0, span[1] - span[0], GROUP)
    weights = masses.astype(np.float64)[:, None]
    points = fine.points.read(*span)
    centres = _group_sums(points * weights) / _group_sums(weights)
    if work.space.metric.kind == HAVERSINE:
        lengths = np.sqrt(np.square(centres).sum(axis=1, keepdims=True))
        # A centre near the Earth's own points nowhere, so one of its group stands in.
        centres = np.where(lengths > 0.25, centres / np.maximum(lengths, 0.25), points[firsts])
    for array, values in zip(
        coarse, (centres, _added(masses, firsts), span[0] + firsts), strict=True
    ):
        array.write(span[0] // GROUP, values)
    if span[1] == fine.size:
        state.cursor.position = 0
    return False
