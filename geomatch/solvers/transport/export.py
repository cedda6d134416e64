"""Bring the plan and its duals to the user's order and units."""

import numpy as np

from geomatch.geometry.kd_order import Side as Labelled
from geomatch.kernels.products import exact_dot
from geomatch.kernels.sums import exact_sum
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.tasks import Span
from geomatch.solvers.transport.basis import Floats
from geomatch.solvers.transport.indexing import permute
from geomatch.solvers.transport.masses import column_of, read_weights, to_user
from geomatch.solvers.transport.ordering import order_rows
from geomatch.solvers.transport.state import MASS, A, B, Table, Work

DISTANCE = MASS + 1  # in the table that is sorted
WIDTH = DISTANCE + 1
SORTED_BYTES = 1 << 22  # of entries, are sorted at once if there is no cap: faster than to split


def list_entries(work: Work, _: int) -> bool:
    """Make a table of floats with the user's rows and columns, the masses and the distances."""
    state, plan = work.state, work.state.plan
    if work.is_starting:
        state.draft.rows = work.zeros(plan.count, np.float64, WIDTH)
        state.ballots, state.hints = [], ABSENT

    def listed(span: Span) -> np.ndarray:
        entries = work.without_spare(plan.rows.read(*span))
        labels = [side.labels.take(entries[:, k]) for k, side in enumerate(state.sides)]
        ends = (cloud.points.take(entries[:, k]) for k, cloud in enumerate(work.clouds))
        return np.column_stack([*labels, to_user(work, entries[:, MASS]), work.space.costs(*ends)])

    for rows in work.each_next_span(listed, plan.count, max(work.space.metric.dim, WIDTH)):
        state.draft.append(rows)
    if not work.is_past(plan.count):
        return False
    state.plan, state.spare_arrays = state.draft, [work.zeros(state.draft.count, np.int32)]
    return True


def _sort_block(table: Floats) -> None:
    """By row and column, and equal edges by mass, so that they are added up in one order."""
    keys = table[:, A].astype(np.int64) << 32 | table[:, B].astype(np.int64)
    order = np.argsort(keys)
    repeats = np.flatnonzero(np.diff(keys.take(order)) == 0)
    places = np.union1d(repeats, repeats + 1)
    tied = order[places]
    order[places] = tied[np.lexsort((table[tied, MASS], keys[tied]))]
    table[:] = table.take(order, axis=0)


def sort_entries(work: Work, _: int) -> bool:
    table = Labelled(work.state.plan.rows, work.state.spare_arrays[0])
    size = SORTED_BYTES if work.pool.pager.budget is None else None
    return order_rows(work, [table], [0], axis=A, finish=_sort_block, block_bytes=size)


def _next_entries(work: Work) -> np.ndarray:
    """The next sorted entries. Two blocks may both have used an edge, so those are added up."""
    plan, cursor = work.state.plan, work.state.cursor
    start, stop = work.next_span(plan.count, WIDTH)
    table = plan.rows.read(start, stop)
    is_new = (table[1:, A] != table[:-1, A]) | (table[1:, B] != table[:-1, B])
    firsts = np.flatnonzero(np.append(True, is_new))
    if stop < plan.count and len(firsts) > 1:  # the last edge may go on in the next rows
        table, cursor.position, firsts = table[: firsts[-1]], start + int(firsts[-1]), firsts[:-1]
    merged = table.take(firsts, axis=0)
    merged[:, MASS] = np.add.reduceat(table[:, MASS], firsts)
    return np.asarray(merged)


def merge_entries(work: Work, _: int) -> bool:
    """Fill the solution's arrays of entries, of which the first `count` rows are used."""
    state, output = work.state, work.state.output
    if work.is_starting:
        kinds = np.int64, np.int64, np.float64, np.float64
        output.entries = [work.zeros(state.plan.count, kind) for kind in kinds]
    entries = _next_entries(work)
    for array, values in zip(output.entries, entries.T, strict=True):
        array.write(output.count, values)
    output.count += len(entries)
    output.cost += exact_dot(entries[:, MASS], entries[:, DISTANCE])
    if state.cursor.position < state.plan.count:
        return False
    state.plan = Table()
    return True


def convert(work: Work, side: int) -> bool:
    """Change a side's duals and masses to the user's units, still in kd order."""
    state, masses = work.state, work.clouds[side].masses
    if work.is_starting:
        state.spare_arrays = [work.zeros(masses.rows, np.float64) for _ in range(2)]
        state.output.duals.append(work.zeros(masses.rows, np.float64))
        state.output.weights.append(work.zeros(masses.rows, np.float64))
    span = work.next_span(masses.rows)
    duals = state.duals.read(*span) if side == A else -state.prices.read(*span)
    state.spare_arrays[0].write(span[0], work.space.dual_to_user(duals))
    state.spare_arrays[1].write(span[0], to_user(work, masses.read(*span)))
    return span[1] == masses.rows


def place_duals(work: Work, side: int) -> bool:
    state = work.state
    arrays = state.sides[side].labels, state.output.duals[side], state.spare_arrays[0]
    return permute(work.pool, state.cursor, *arrays, gathers=False)


def place_weights(work: Work, side: int) -> bool:
    state = work.state
    arrays = state.sides[side].labels, state.output.weights[side], state.spare_arrays[1]
    return permute(work.pool, state.cursor, *arrays, gathers=False)


def add_up_duals(work: Work, side: int) -> bool:
    """Weigh a side's duals. Capacities are stated as they were given, not as they were rounded."""
    output = work.state.output
    weights = output.weights[side]
    span = work.next_span(weights.rows)
    if work.has_capacity and side == B:
        weights.write(span[0], read_weights(column_of(work, side), span))
    output.dual_sums[side] += exact_dot(weights.read(*span), output.duals[side].read(*span))
    output.weight_sums[side] += exact_sum(weights.read(*span))
    return span[1] == weights.rows
