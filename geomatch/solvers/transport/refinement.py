"""Carry a plan down to the next finer level of a side."""

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import kernel
from geomatch.kernels.paged import row
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.tasks import copy_rows
from geomatch.solvers.transport.state import MASS, SPARE, A, B, Work
from geomatch_storage.windows import Paged


@kernel
def _split_entries(
    entries: NDArray[np.int64],
    side: int,
    firsts: Paged,
    masses: Paged,
    used: Paged,
    into: NDArray[np.int64],
) -> tuple[int, int]:
    """Give each entry the next unused mass under its coarse point: the north-west corner rule.

    Returns how many entries are used up, and how many were made. The next may be partly used.
    """
    made = 0
    for done in range(len(entries)):
        entry = entries[done]
        while entry[MASS] and (entry[A] != SPARE or side == A):
            if made == len(into):
                return done, made
            point, amount = SPARE, entry[MASS]
            if entry[A] != SPARE:
                first = row(firsts, entry[side], 1)
                point = first[0]
                taken = row(used, point, 1)
                left = row(masses, point, 1)[0] - taken[0]
                amount = min(amount, left)
                taken[0] += amount
                first[0] += amount == left
            into[made, side], into[made, 1 - side], into[made, MASS] = (
                point,
                entry[1 - side],
                amount,
            )
            entry[MASS] -= amount
            made += amount > 0
    return len(entries), made


def start_plan(work: Work, _: int) -> bool:
    """The plan between two points, each of which stands for the whole of its side."""
    for side in work.state.sides:
        side.clouds.append(work.new_cloud(1))
    work.state.plan = work.new_plan(1)
    work.state.plan.append(np.array([[0, 0, work.state.total]]))
    return True


def split_plan(work: Work, side: int) -> bool:
    """Leave a side's coarse level. Spare capacity is dropped when the columns change."""
    state, plan = work.state, work.state.plan
    fine, coarse = state.sides[side].clouds[-2:]
    if state.draft.rows is ABSENT:
        state.draft = work.new_plan(plan.count + 2 * fine.size)
        state.spare_arrays = [work.zeros(fine.size, np.int64)]
    start, rows = state.cursor.position, copy_rows(MASS + 1)
    into = np.empty((2 * rows, MASS + 1), np.int64)
    with work.pool.window(alone=True) as window:
        entries = window.rows(plan.rows, start, min(start + rows, plan.count), write=True)
        firsts, used = (window.paged(x, write=True) for x in (coarse.firsts, state.spare_arrays[0]))
        done, made = _split_entries(entries, side, firsts, window.paged(fine.masses), used, into)
    state.draft.append(into[:made])
    state.cursor.position += done
    if state.cursor.position < plan.count:
        return False
    state.plan = state.draft
    state.sides[side].clouds.pop()
    return True


def add_spare(work: Work, _: int) -> bool:
    """After the columns were split, make an entry of what each has left."""
    if not work.has_capacity:
        return True
    masses = work.clouds[B].masses
    span = work.next_span(masses.rows, MASS + 1)
    left = masses.read(*span) - work.state.spare_arrays[0].read(*span)
    columns = np.flatnonzero(left)
    rows = np.full(len(columns), SPARE)
    work.state.plan.append(np.column_stack([rows, span[0] + columns, left[columns]]))
    return span[1] == masses.rows
