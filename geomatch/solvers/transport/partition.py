"""Cut the plan's entries into blocks by their midpoints, along other planes in each round."""

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import kernel
from geomatch.kernels.paged import row
from geomatch.kernels.simd import pointer
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.tasks import Span
from geomatch.solvers.transport.basis import Floats
from geomatch.solvers.transport.cuts import fractions, normal_for, place_entry
from geomatch.solvers.transport.state import MASS, SPARE, A, B, Blocks, Treatment, Work
from geomatch_storage.paging import Pager
from geomatch_storage.windows import Paged, Window

SAMPLES = 256  # entries a block, from which the cuts are chosen
MIN_COUNT = 4  # of blocks: with two, the cuts of all rounds would cross in the middle
AXIS, VALUE, BELOW, ABOVE = range(4)  # a cut's fields; a child under 0 is the block ~child
LOW, HIGH, REACH = range(3)  # a box's rows


@kernel
def _place_entries(
    a: Paged, b: Paged, entries: NDArray[np.int64], normal: Floats, into: Floats
) -> None:
    dim = len(normal)
    for k in range(len(entries)):
        head = row(b, entries[k, B], dim)
        tail = head if entries[k, A] == SPARE else row(a, entries[k, A], dim)
        place_entry(dim, tail, head, pointer(normal, 0), pointer(into, k * dim))


def _positions_of(work: Work, entries: NDArray[np.int64]) -> Floats:
    """As `cuts.positions`, for entries of the plan."""
    normal = normal_for(work.state.schedule.rounds, work.space.metric.dim)
    places = np.empty((len(entries), len(normal)))
    with work.pool.window() as window:
        a, b = (window.paged(cloud.points) for cloud in work.clouds)
        _place_entries(a, b, entries, normal, places)
    return places


@kernel
def _find_depths(places: Floats, box: Floats, into: Floats) -> None:
    for axis in range(places.shape[1]):
        low, high, reach = box[LOW, axis], box[HIGH, axis], box[REACH, axis]
        for k in range(len(places)):
            share = min(places[k, axis] - low, high - places[k, axis]) / reach
            into[k] *= min(max(share, 0.0), 1.0)


def depths(places: Floats, box: Floats) -> Floats:
    """How far inside its block each position lies: from 0 on a cut, to 1 in the middle."""
    _find_depths(places, np.array(box).reshape(3, -1), product := np.ones(len(places)))
    return product


def _cut_sample(sample: Floats, count: int, seed: int) -> tuple[Floats, Floats]:
    """A kd tree with `count` leaves, equal but for ties: its cuts, and its leaves' boxes."""
    cuts: list[list[float]] = []
    boxes: list[Floats] = []
    shares = 0.35 + 0.3 * fractions(seed, count)

    def grow(points: Floats, leaves: int, box: Floats) -> int:
        ranked = np.sort(points, axis=0)
        trim = len(points) // 8  # so that a few far points do not choose the axis
        widths = ranked[-1 - trim] - ranked[trim]
        axis = int(widths.argmax())
        if leaves == 1 or not widths[axis]:
            box[REACH] = np.maximum(widths * (2 / 3), np.finfo(float).tiny)
            boxes.append(box.ravel())
            return -len(boxes)
        number, column = len(cuts), ranked[:, axis]
        lower = round(shares[number] * leaves)
        value = column[lower * len(points) // leaves]
        value = value if value < column[-1] else column[column < value][-1]
        cuts.append([axis, value])
        is_below, below, above = points[:, axis] <= value, box.copy(), box.copy()
        below[HIGH, axis] = above[LOW, axis] = value
        cuts[number] += [
            grow(points[is_below], lower, below),
            grow(points[~is_below], leaves - lower, above),
        ]
        return number

    grow(sample, count, np.repeat([[-np.inf], [np.inf], [1.0]], sample.shape[1], axis=1))
    return np.array(cuts or [[0, np.inf, -1, -1]], np.float64), np.array(boxes)


@kernel
def _find_blocks(cuts: Floats, places: Floats, into: NDArray[np.int32]) -> None:
    for k in range(len(places)):
        node, place = 0, pointer(places, k * places.shape[1])
        while node >= 0:
            cut = pointer(cuts, node * cuts.shape[1])
            node = int(cut[ABOVE]) if place[int(cut[AXIS])] > cut[VALUE] else int(cut[BELOW])
        into[k] = ~node


@kernel
def _scatter(
    entries: NDArray[np.int64], owners: NDArray[np.int32], ends: NDArray[np.int64], into: Paged
) -> None:
    for k in range(len(owners)):
        target = row(into, ends[owners[k]], MASS + 1)
        ends[owners[k]] += 1
        for field in range(MASS + 1):
            target[field] = entries[k, field]


def load_grouping() -> None:
    """Call the kernels that only a plan of several blocks needs."""
    owners, places = np.zeros(1, np.int32), np.zeros((1, 1))
    cuts, boxes = _cut_sample(places, 1, 0)
    _find_blocks(cuts, places, owners)
    depths(places, boxes)
    window, entries = Window(pager := Pager()), np.zeros((1, MASS + 1), np.int64)
    _scatter(entries, owners, np.zeros(1, np.int64), window.paged(pager.wrap(entries)))
    points = window.paged(pager.wrap(places))
    _place_entries(points, points, entries, np.ones(1), np.empty((1, 1)))


def is_whole(work: Work) -> bool:
    """Whether this round has one block."""
    return work.state.schedule.block_size >= work.state.plan.count


def choose_cuts(work: Work, _: int) -> bool:
    """Draw a sample of the entries, and cut it."""
    state, plan = work.state, work.state.plan
    if is_whole(work):
        state.blocks = Blocks(ends=work.keep(np.array([plan.count])))
        return True
    stride, dim = state.schedule.block_size // SAMPLES | 1, work.space.metric.dim
    if work.is_starting:
        state.draft.rows = work.zeros(plan.count // stride + 1, np.float64, dim)
    start, stop = work.next_span(plan.count, MASS + 1)
    entries = plan.rows.read(start, stop)[-start % stride :: stride]
    state.draft.append(_positions_of(work, entries.copy()))
    if stop < plan.count:
        return False
    # Equal blocks, and an even number of them, keep threads from waiting for each other.
    least = 2 if state.schedule.treatment is Treatment.DOUBLING else MIN_COUNT
    count = max(2 * -(-plan.count // (2 * state.schedule.block_size)), least)
    cuts, boxes = _cut_sample(
        state.draft.rows.read(0, state.draft.count), count, state.schedule.rounds
    )
    arrays = work.keep(cuts), work.keep(boxes)
    state.blocks = Blocks(
        *arrays, work.zeros(plan.count, np.int32), work.zeros(len(boxes), np.int64)
    )
    return True


def find_blocks(work: Work, _: int) -> bool:
    """Note each entry's block, and count the entries of each."""
    state, blocks = work.state, work.state.blocks
    if blocks.owners is ABSENT:
        return True

    def find(span: Span) -> NDArray[np.int32]:
        places = _positions_of(work, state.plan.rows.read(*span))
        owners = np.empty(len(places), np.int32)
        _find_blocks(cuts, places, owners)
        return owners

    start, cuts = state.cursor.position, blocks.cuts.read()
    owners = np.concatenate(work.each_next_span(find, state.plan.count, MASS + 1))
    blocks.owners.write(start, owners)
    counts = blocks.ends.read() + np.bincount(owners, minlength=blocks.ends.rows)
    is_last = work.is_past(state.plan.count)
    blocks.ends.write(0, np.cumsum(counts) - counts if is_last else counts)
    return is_last


def group_entries(work: Work, _: int) -> bool:
    """Bring each block's entries together: a counting sort."""
    state, blocks, plan = work.state, work.state.blocks, work.state.plan
    if blocks.owners is ABSENT:
        return True
    if work.is_starting:
        state.draft = work.new_plan(plan.count)

    def scatter(part: tuple[Span, NDArray[np.int32], NDArray[np.int64]]) -> None:
        span, owners, starts = part
        with work.pool.window() as window:
            into = window.paged(state.draft.rows, write=True)
            _scatter(plan.rows.read(*span), owners, starts, into)

    ends, parts = blocks.ends.read().copy(), []
    for span in work.next_spans(plan.count, MASS + 1):
        parts.append((span, owners := blocks.owners.read(*span), ends))
        ends = ends + np.bincount(owners, minlength=len(ends))
    work.pool.each(scatter, parts)
    blocks.ends.write(0, ends)
    if not work.is_past(plan.count):
        return False
    plan.rows, blocks.owners, blocks.cuts = state.draft.rows, ABSENT, ABSENT
    return True
