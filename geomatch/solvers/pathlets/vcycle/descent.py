"""The stages on the way down: FindPath in leaves, bundles, and FindPath on compressed graphs.

Each does a slice of its work, and returns whether it is complete.
"""

import attrs
import numpy as np

from geomatch.geometry.costs import largest_magnitude
from geomatch.geometry.kd_order import Cell, Side, order_some
from geomatch.kernels.metrics import RUN
from geomatch.runtime.snapshots import arrays_in
from geomatch.runtime.solver import Context
from geomatch.runtime.tasks import Span, Spans
from geomatch.solvers.multiscale.levels import start_from
from geomatch.solvers.pathlets.grid import Floats
from geomatch.solvers.pathlets.leaves.sweeps import find_short_paths
from geomatch.solvers.pathlets.method import Pathlets
from geomatch.solvers.pathlets.parameters import LEAF_REACH_IN_SIDES, top_level_offset, top_pairs
from geomatch.solvers.pathlets.reach import min_budget
from geomatch.solvers.pathlets.vcycle.blocks import Partition, Source, block_spans
from geomatch.solvers.pathlets.vcycle.state import Blocks, Depth, Stage, Work, Write
from geomatch_storage.paging import Pager

BUNDLE = 4  # points. A power of two, so that those in a row of the kd order are one kd cell
_SECOND_REACH = 0.25  # of the first descent's
_TOP_BUDGET = 2  # times the least, with which the top would take over twice as long
_MAX_FREE_SHARE = 0.6  # if leaves leave more, the colours lie apart, and bundles do no harm


def labelled(side: Side, start: int, stop: int) -> Floats:
    """Rows of coordinates and a label."""
    return np.column_stack([side.points.read(start, stop), side.labels.read(start, stop)])


def measure_input(work: Work, _: int) -> bool:
    """Find the largest coordinate, which sets the working units."""

    def largest(span: Span) -> float:
        return max(largest_magnitude(side.read(*span)) for side in (context.a, context.b))

    context, state, spans = work.context, work.state, work.spans(work.context.a.rows)
    state.largest = max(state.largest, *work.next_tasks(largest, spans))
    return state.cursor == len(spans)


def embed(work: Work, depth: int) -> bool:
    """Copy the input in working units."""
    here, context = work.state.depths[depth], work.context

    def copy(span: Span) -> None:
        rows, (a, b) = np.arange(*span), here.sides
        for given, side, labels in ((context.a, a, rows), (context.b, b, ~rows)):
            side.points.write(span[0], work.space.embed(given.read(*span)))
            side.labels.write(span[0], labels)

    if not work.state.cursor:
        here.sides = work.new_sides(here.count)
        # In kd order, nothing that follows depends on the order of the input's rows.
        work.then(Stage("order", depth), Stage("partition_points", depth))
    spans = work.spans(here.count)
    work.next_tasks(copy, spans)
    return work.state.cursor == len(spans)


def order(work: Work, depth: int) -> bool:
    """Put each side in kd order: one after the other, if they would evict each other's tiles."""
    state, here, budget = work.state, work.state.depths[depth], work.context.pager.budget
    cells = state.kd_cells or [Cell(side, 0, here.count) for side in range(2)]
    fit = budget is None or sum(array.data.nbytes for array in arrays_in(here.sides)) <= budget
    now = [cell for cell in cells if fit or cell.side == cells[-1].side]
    later = [cell for cell in cells if not fit and cell.side != cells[-1].side]
    order_some(work.context.pool, here.sides, now)
    state.kd_cells = later + now
    return not state.kd_cells


def partition_points(work: Work, depth: int) -> bool:
    """Gather the points of both colours in blocks."""
    here = work.state.depths[depth]

    def read(span: Span) -> Floats:
        return np.vstack([labelled(side, span[0] // 2, span[1] // 2) for side in here.sides])

    source = Source(2 * here.count, work.dim + 1, read, lambda rows: rows[:, :-1])
    if not Partition(work, source).go_on():
        return False
    work.then(Stage("find_short_paths", depth))
    # An earlier release did not pad the points.
    if depth or work.state.certificate or here.sides[0].points.rows % RUN:
        here.sides = []
    else:
        work.then(Stage("hand_over", depth))
    return True


def hand_over(work: Work, depth: int) -> bool:
    """Leave the ordered input to the lower bound, with the labels of B no longer complemented."""
    state, here = work.state, work.state.depths[depth]

    def restore(span: Span) -> None:
        labels = here.sides[1].labels
        labels.write(span[0], ~labels.read(*span))

    spans = work.spans(here.count)
    work.next_tasks(restore, spans)
    if state.cursor < len(spans):
        return False
    work.arrays.disown(here.sides)
    start_from(work.open_bound().method.state, here.sides, state.largest)
    here.sides = []
    return True


def match_in_leaves(work: Work, depth: int) -> bool:
    """Take the short paths of every block. The points that stay free are the next depth."""
    # Like the top, the bound's coarsest levels are mostly Python, so they go beside kernels.
    if work.bound and work.bound.is_coarse:
        return work.beside_bound(lambda: _match_blocks(work, depth))
    return _match_blocks(work, depth)


def _match_blocks(work: Work, depth: int) -> bool:
    state, here, spans = work.state, work.state.depths[depth], block_spans(work.state)

    reach = LEAF_REACH_IN_SIDES[work.dim] * (_SECOND_REACH if state.first else 1)

    def find(span: Span) -> tuple[Floats, list[Floats]]:
        edges, free = find_short_paths(work.space.metric, state.blocks.rows.read(*span), reach)
        return edges, [free.compress((free[:, -1] < 0) == colour, axis=0) for colour in range(2)]

    if not state.cursor:
        here.edges, state.free_ends = work.new_edges(here.count), [0, 0]
        state.depths.append(Depth(0, work.new_sides(here.count)))
    below = state.depths[depth + 1]
    writes: list[Write] = []
    for edges, free in work.next_tasks(find, spans, gives_rows=True):
        writes.append(Write(here.edges, here.matched, [edges]))
        here.matched += len(edges)
        for colour, (side, rows) in enumerate(zip(below.sides, free, strict=True)):
            writes.append(Write(side.points, state.free_ends[colour], [rows[:, :-1]]))
            writes.append(Write(side.labels, state.free_ends[colour], [rows[:, -1]]))
            state.free_ends[colour] += len(rows)
    work.write(writes)
    if state.cursor < len(spans):
        return False
    state.blocks, below.count = Blocks(), here.count - here.matched
    work.then(Stage("take_edges", depth))
    _plan_depth(work, depth + 1, lie_apart=below.count > _MAX_FREE_SHARE * here.count)
    return True


def bundle(work: Work, depth: int) -> bool:
    """Make a point of the next depth from each run of the kd order. The last few are left out."""
    state, count = work.state, work.state.depths[depth].count // BUNDLE
    if not state.cursor:
        state.depths.append(Depth(count, work.new_sides(count)))
    here, below = state.depths[depth:]

    def average(span: Span) -> None:
        rows = np.arange(*span)
        for fine, coarse, labels in zip(here.sides, below.sides, (rows, ~rows), strict=True):
            points = fine.points.read(BUNDLE * span[0], BUNDLE * span[1])
            while len(points) > len(rows):  # by halves, which keeps equal points exact
                points = (points[::2] + points[1::2]) / 2
            coarse.points.write(span[0], points)
            coarse.labels.write(span[0], labels)

    spans = Spans(count, state.block_rows // BUNDLE)
    work.next_tasks(average, spans)
    if state.cursor < len(spans):
        return False
    work.then(Stage("split_bundles", depth))
    _plan_depth(work, depth + 1, lie_apart=False)
    return True


def _plan_depth(work: Work, depth: int, lie_apart: bool) -> None:
    """Choose how to solve a depth whose sides are filled."""
    state = work.state
    state.shift += 1
    if state.depths[depth].count <= top_pairs(state.depths[0].count, work.dim):
        work.then(Stage("find_long_paths", depth))
    elif lie_apart:
        work.then(Stage("order", depth), Stage("bundle", depth))
    else:
        work.then(Stage("partition_points", depth))


def find_long_paths(work: Work, depth: int) -> bool:
    """Match the last depth by the paper's whole data structure, as an instance of its own."""
    here = work.state.depths[depth]
    a, b = (labelled(side, 0, here.count) for side in here.sides)
    top = work.top = work.top or Pathlets(_top_context(work, a, b), None, work.state.top)
    if not work.beside_bound(
        lambda: top.find_paths() and top.augment() and top.repair() and top.solved
    ):
        return False
    here.sides, here.edges = [], work.new_edges(here.count)
    here.edges.write(0, np.hstack([a, b[top.partners()]]))
    work.state.top, work.top = top.snapshot() if work.context.store else None, None
    return True


def _top_context(work: Work, a: Floats, b: Floats) -> Context:
    """A run that is larger than its tiles' budget keeps few records in memory, too."""
    context, pager, resolution = work.context, Pager(), top_level_offset(work.dim)
    budget, edges = context.budget, work.state.depths[0].edges
    if budget and context.pager.budget and edges.data.nbytes > context.pager.budget:
        budget = min(budget, _TOP_BUDGET * min_budget(resolution, len(a), work.dim))
    return attrs.evolve(
        context,
        options=attrs.evolve(context.options, resolution=resolution),
        a=pager.wrap(np.array(a[:, :-1])),
        b=pager.wrap(np.array(b[:, :-1])),
        pager=pager,
        budget=budget,
    )
