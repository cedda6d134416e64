"""The stages on the way up: each depth takes the edges of the one below, and is repaired in leaves.

Each does a slice of its work, and returns whether it is complete.
"""

import numpy as np

from geomatch.geometry.kd_order import Side
from geomatch.kernels.sums import exact_sum, nearest_float
from geomatch.runtime.snapshots import ABSENT, arrays_in
from geomatch.runtime.tasks import Span, Spans
from geomatch.solvers.pathlets.grid import Floats, Ints
from geomatch.solvers.pathlets.leaves.sweeps import (
    LEAF_PAIRS,
    cancel_cycles,
    edge_lengths,
    midpoints,
)
from geomatch.solvers.pathlets.vcycle.blocks import Partition, Source, block_spans
from geomatch.solvers.pathlets.vcycle.bound import Course
from geomatch.solvers.pathlets.vcycle.descent import BUNDLE, labelled
from geomatch.solvers.pathlets.vcycle.state import (
    Answer,
    Attempt,
    Blocks,
    Certificate,
    Depth,
    Rounds,
    Stage,
    State,
    Work,
)

_SWEEPS = 2  # of a block, before the blocks are drawn again
_SMALL_DEPTH = 1 / 8  # of the input: a depth this small gets two such rounds, and others one
_MIN_GROWTH = 1.5  # a depth is not repaired if the one above, which will be, is hardly larger
_MAX_LEAF_PAIRS = 1024  # a sweep then takes seven times as long as at first
_MAX_ROUNDS_AHEAD = 6, 16  # at the present rate: before something else is tried, and at the last
_MAX_USUAL_GAP = 0.04  # at a stall. More is too much for larger leaves to remove
_MIN_GAIN = 2.0**-16  # of the cost, in a round
_LONGEST_SHARE = 8  # each further sweep of a block of long edges takes the longest one in so many
_ANSWER_BYTES = 16  # of a partner and a distance
_ANSWER_SHARE = 0.75  # of the tiles; the edges only pass through the rest
_MARGIN = 2.0**-40  # more than the difference between two ways to compute a length


def take_edges(work: Work, depth: int) -> bool:
    """Add the edges that match the points which leaves left free."""
    here, below = work.state.depths[depth : depth + 2]

    def copy(span: Span) -> None:
        here.edges.write(here.matched + span[0], below.edges.read(*span))

    spans = work.spans(below.count)
    work.next_tasks(copy, spans)
    return work.state.cursor == len(spans) and _plan_repair(work, depth)


def _members(side: Side, bundles: Ints) -> Floats:
    rows = (BUNDLE * bundles[:, None] + np.arange(BUNDLE)).ravel()
    return np.column_stack([side.points.take(rows), side.labels.take(rows)])


def split_bundles(work: Work, depth: int) -> bool:
    """Pair the members of each two matched bundles in order, so that one path carries several."""
    here, below = work.state.depths[depth : depth + 2]

    def split(span: Span) -> None:
        labels, (a, b) = below.edges.read(*span)[:, [work.dim, -1]].astype(np.int64), here.sides
        edges = np.hstack([_members(a, labels[:, 0]), _members(b, ~labels[:, 1])])
        here.edges.write(BUNDLE * span[0], edges)

    if not work.state.cursor:
        here.edges = work.new_edges(here.count)
        rest = [labelled(side, BUNDLE * below.count, here.count) for side in here.sides]
        here.edges.write(BUNDLE * below.count, np.hstack(rest))
    spans = Spans(below.count, work.state.block_rows // BUNDLE)
    work.next_tasks(split, spans)
    return work.state.cursor == len(spans) and _plan_repair(work, depth)


def _plan_repair(work: Work, depth: int) -> bool:
    """End a stage that has given every point of a depth an edge. Returns True."""
    depths = work.state.depths
    depths[depth].sides, depths[depth + 1].edges = [], ABSENT
    if depth == 0:
        work.then(Stage("measure_cost", depth))
    elif depths[depth - 1].count >= _MIN_GROWTH * depths[depth].count:
        is_small = depths[depth].count < _SMALL_DEPTH * depths[0].count
        work.then(*_round(depth) * (2 if is_small else 1))
    return True


def _round(depth: int) -> list[Stage]:
    return [Stage("partition_edges", depth), Stage("repair_leaves", depth)]


def partition_edges(work: Work, depth: int) -> bool:
    """Gather the edges in blocks by midpoint, or by length."""
    state, here = work.state, work.state.depths[depth]

    def lengths(edges: Floats) -> Floats:
        return edge_lengths(work.space.metric, edges)[:, None]

    places = lengths if state.rounds.by_length else midpoints
    source = Source(here.count, 2 * work.dim + 2, lambda span: here.edges.read(*span), places)
    if not Partition(work, source).go_on():
        return False
    here.edges, state.blocks = state.blocks.rows, Blocks(sizes=state.blocks.sizes)
    return True


def repair_leaves(work: Work, depth: int) -> bool:
    """Sweep each block, and add up the lengths."""
    # It seldom pages or waits for the GIL, so it fills the time in which the bound does.
    return work.beside_bound(lambda: _repair_blocks(work, depth))


def _repair_blocks(work: Work, depth: int) -> bool:
    state, here, metric = work.state, work.state.depths[depth], work.space.metric
    size, spans = state.rounds.leaf_pairs, block_spans(state)
    sweeps = _SWEEPS if size == LEAF_PAIRS else 1  # so that no task takes long

    def repair(span: Span) -> int:
        edges = np.array(here.edges.read(*span))
        for sweep in range(sweeps):
            cancel_cycles(metric, edges, size, state.shift + sweep)
        if state.rounds.by_length:
            edges = longest = edges[np.argsort(-edge_lengths(metric, edges), kind="stable")]
            while len(longest) > size:
                longest = longest[: max(len(longest) // _LONGEST_SHARE, size)]
                cancel_cycles(metric, longest, size, state.shift)
        here.edges.write(span[0], edges)
        return exact_sum(edge_lengths(metric, edges))

    earlier = state.total if state.cursor else 0
    state.total = earlier + sum(work.next_tasks(repair, spans))
    if state.cursor < len(spans):
        return False
    state.shift += sweeps
    return depth > 0 or _plan_round(work)


def measure_cost(work: Work, depth: int) -> bool:
    """Add up the lengths of the first whole matching."""
    state, here = work.state, work.state.depths[depth]

    def add_up(span: Span) -> int:
        return exact_sum(edge_lengths(work.space.metric, here.edges.read(*span)))

    spans, earlier = work.spans(here.count), state.total if state.cursor else 0
    state.total = earlier + sum(work.next_tasks(add_up, spans))
    return state.cursor == len(spans) and _plan_round(work)


def find_bound(work: Work, depth: int) -> bool:
    """Find duals that certify the present cost, or else the best that eps calls for."""
    state, bound = work.state, work.open_bound()
    if not bound.go_on(nearest_float(state.total)):
        return False
    found = bound.method.solution()
    state.certificate = Certificate(found.u, found.v, found.lower_bound)
    for array in arrays_in(bound.method.state):
        work.arrays.adopt(array)
    state.bound, work.bound = Course(), None
    return _plan_round(work)


def _plan_round(work: Work) -> bool:
    """Stop at the bound. On a stall, try the long edges, then larger leaves. Returns True.

    The bound is found after the first round, which gains the most and so spares it the most.
    """
    state, rounds, cost = work.state, work.state.rounds, nearest_float(work.state.total)
    if not state.certificate and (rounds.count or not cost):
        work.then(Stage("find_bound", 0))
        return True
    gain, rounds.cost, rounds.count = rounds.cost - cost, cost, rounds.count + 1
    if not state.certificate:
        work.then(*_round(0))
        return True
    excess = cost * (1 + _MARGIN) - (1 + work.context.options.eps) * work.lower_bound
    is_largest = rounds.leaf_pairs >= _MAX_LEAF_PAIRS
    stalled = gain * _MAX_ROUNDS_AHEAD[is_largest] < excess or gain < _MIN_GAIN * cost
    if excess <= 0 or (stalled and rounds.by_length and is_largest):
        if state.first:
            state.first.edges = ABSENT
        work.then(Stage("export", 0))
        return True
    if stalled and rounds.by_length:
        if not state.first and cost > (1 + _MAX_USUAL_GAP) * work.lower_bound:
            _descend_again(work)
            return True
        _keep_the_cheaper(state)
        rounds.leaf_pairs *= 2
    rounds.by_length = stalled and not rounds.by_length
    work.then(*_round(0))
    return True


def _descend_again(work: Work) -> None:
    """Start again with a shorter reach, as where leaves broke many ties, each in its own way."""
    state, whole = work.state, work.state.depths[0]
    state.first, state.top = Attempt(whole.edges, state.rounds.cost), None
    state.depths, state.rounds = [Depth(whole.count)], Rounds()
    work.then(Stage("embed", 0))


def _keep_the_cheaper(state: State) -> None:
    if state.first and state.first.edges is not ABSENT:
        if state.first.cost < state.rounds.cost:
            state.depths[0].edges, state.rounds.cost = state.first.edges, state.first.cost
        state.first.edges = ABSENT


def export(work: Work, depth: int) -> bool:
    """Fill as many of the user's rows as fit in most of the tiles with each pass over the edges."""
    state, here, budget = work.state, work.state.depths[depth], work.context.pager.budget
    if state.answer.partner is ABSENT:
        arrays = (work.arrays.zeros(here.count, kind) for kind in (np.int64, np.float64))
        state.total, state.answer = 0, Answer(next(arrays), next(arrays), 0, here.count)
    answer, spans = state.answer, work.spans(here.count)
    if budget is not None:  # at every slice, since a resumed run may have less memory
        answer.stop = min(answer.stop, answer.start + int(_ANSWER_SHARE * budget) // _ANSWER_BYTES)
    with work.context.pool.window(alone=True) as window:
        partner = window.rows(answer.partner, answer.start, answer.stop, write=True)
        distances = window.rows(answer.distances, answer.start, answer.stop, write=True)

        def place(span: Span) -> None:
            edges = here.edges.read(*span)
            rows = edges[:, work.dim].astype(np.intp) - answer.start
            inside = np.flatnonzero((rows >= 0) & (rows < len(partner)))
            (a, b), rows = np.hsplit(edges.take(inside, axis=0), 2), rows[inside]
            partner[rows] = ~b[:, -1].astype(np.int64)
            distances[rows] = work.space.costs(a[:, :-1], b[:, :-1])

        work.next_tasks(place, spans)
        if state.cursor < len(spans):
            return False
        state.total += exact_sum(distances)
    state.cursor, answer.start, answer.stop = 0, answer.stop, here.count
    if answer.start < here.count:
        return False
    here.edges = ABSENT
    return True
