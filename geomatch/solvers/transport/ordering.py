"""Put each side in kd order, and merge its coincident points."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from geomatch.geometry import heavy_tails
from geomatch.geometry.costs import largest_magnitude
from geomatch.geometry.dimension import prefers_dense
from geomatch.geometry.kd_order import Cell, order_some
from geomatch.geometry.kd_order import Side as Labelled
from geomatch.runtime.snapshots import ABSENT
from geomatch.solvers.transport.indexing import permute
from geomatch.solvers.transport.masses import BOUNDLESS, column_of, note_weights, read_weights
from geomatch.solvers.transport.state import A, B, Cloud, Work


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


def masses_of_runs(masses: NDArray[np.int64], firsts: NDArray[Any]) -> NDArray[np.int64]:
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
    masses = masses if len(firsts) == len(masses) else masses_of_runs(masses, firsts)
    return span[0] + firsts[masses > 0], masses[masses > 0]


def count_distinct(work: Work, side: int) -> bool:
    """Make room for a level without coincident or weightless points, if there are any such."""
    state, own = work.state, work.state.sides[side]
    state.tally += len(next_distinct(work, own.cloud)[0])
    if state.cursor.position < own.cloud.size:
        return False
    if (count := state.tally) < own.cloud.size:
        own.clouds.append(work.new_cloud(count))
        own.finest, state.spare_arrays = 1, [work.zeros(own.labels.rows, np.int64)]
    return True


def merge_runs(
    work: Work,
    cloud: Cloud,
    points: NDArray[np.float64],
    firsts: NDArray[Any],
    masses: NDArray[Any],
) -> None:
    """Add points to a new level. Their masses wait under their `firsts` until it is in order."""
    state = work.state
    if len(firsts):
        waiting = np.zeros(firsts[-1] + 1 - firsts[0], np.int64)
        waiting[firsts - firsts[0]] = masses
        state.spare_arrays[0].write(int(firsts[0]), waiting)
        cloud.points.write(state.tally, points)
        cloud.firsts.write(state.tally, firsts)
        state.tally += len(firsts)


def order_merged(work: Work, side: int) -> bool:
    cloud = work.state.sides[side].cloud
    return order_rows(work, [Labelled(cloud.points, cloud.firsts)], [0])


def weigh_merged(work: Work, side: int) -> bool:
    """Give the points of a new level the masses that wait for them."""
    state, (_, masses, firsts) = work.state, work.state.sides[side].cloud
    return permute(work.pool, state.cursor, firsts, state.spare_arrays[0], masses, gathers=True)


def merge_coincident(work: Work, side: int) -> bool:
    """Fill the level of distinct points."""
    state, own = work.state, work.state.sides[side]
    if not own.finest:
        return True
    (given, merged), start = own.clouds, state.cursor.position
    firsts, masses = next_distinct(work, given)
    points = given.points.read(start, state.cursor.position).take(firsts - start, axis=0)
    merge_runs(work, merged, points, firsts, masses)
    return state.cursor.position == given.size


def order_distinct(work: Work, side: int) -> bool:
    return not work.state.sides[side].finest or order_merged(work, side)


def weigh_distinct(work: Work, side: int) -> bool:
    return not work.state.sides[side].finest or weigh_merged(work, side)
