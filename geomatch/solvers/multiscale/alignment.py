"""The stage that pairs points on a line when rows may stay out: an alignment of two sequences.

Some optimal matching keeps the order, so it is a path through the table of rows and targets, as
for an edit distance. Dynamic programming finds the best path in a band around a known one. That is
first the path for every second point, and then its own until it gains nothing. An improving
exchange moves a path by one place, so the last is optimal.
"""

from typing import NamedTuple

import numpy as np

from geomatch.geometry.truncation import Truncation
from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.paged import row
from geomatch.runtime.tasks import Spans, copy_rows
from geomatch.solvers.multiscale.line import Line, cost_of, open_line
from geomatch.solvers.multiscale.state import Alignment, State
from geomatch_storage.windows import Paged, Window

WIDTH = 6  # places on each side of the known path; halving the stride moves it by about four
_PAIR, _SKIP_ROW, _SKIP_TARGET = range(3)


class _Band(NamedTuple):
    """Of every `stride`-th point. Node (i, j) has dealt with i `rows` and j `targets`.

    A path has the last j at each i. The `known` one is `scale` times as coarse. `costs` has the
    least for each j at the latest i, and `moves` the last step to each node, in order.
    """

    stride: int
    rows: int
    targets: int
    scale: int
    known: Paged
    path: Paged
    costs: Paged
    moves: Paged


@inline
def _ends(band: _Band, i: int) -> tuple[int, int]:
    """The first and last j in the band."""
    low, high = 0, band.targets
    if i >= WIDTH:
        low = band.scale * row(band.known, (i - WIDTH) // band.scale, 1)[0] - WIDTH
    if i + WIDTH < band.rows:
        high = band.scale * row(band.known, (i + WIDTH) // band.scale, 1)[0] + WIDTH
    return max(low, 0), min(high, band.targets)


@kernel
def _fill(line: Line, cut: Truncation, band: _Band, span: tuple[int, int], place: int) -> int:
    """Deal with some more rows. `place` is the next in `moves`, and is returned."""
    for i in range(span[0], span[1]):
        (first, last), (low, high) = _ends(band, i), _ends(band, i + 1)
        index, left = i * band.stride, np.inf
        diagonal = row(band.costs, low - 1, 1)[0] if low > first else np.inf
        for j in range(low, high + 1):
            above = row(band.costs, j, 1)[0] if j <= last else diagonal
            target = max(j - 1, 0) * band.stride
            best, move, paired = above + cut.unmatched_cost, _SKIP_ROW, cost_of(line, index, target)
            # Points are skipped in their order on the line, so close ones meet in the band.
            is_later = row(line.targets, target, 1)[0] > row(line.rows, index, 1)[0]
            if j > last or left < best or (left == best and is_later):
                best, move = left, _SKIP_TARGET
            if j <= last + 1 and paired <= cut.limit and diagonal + paired < best:
                best, move = diagonal + paired, _PAIR
            row(band.costs, j, 1)[0], row(band.moves, place, 1)[0] = best, move
            left, diagonal, place = best, above, place + 1
    return place


@kernel
def _trace(line: Line, band: _Band, span: tuple[int, int], place: int) -> int:
    """Follow the moves back through some rows. `place` is the end of theirs, and is returned."""
    for i in range(span[1] - 1, span[0] - 1, -1):
        low, high = _ends(band, i + 1)
        place -= high + 1 - low
        j = row(band.path, i + 1, 1)[0]
        while row(band.moves, place + j - low, 1)[0] == _SKIP_TARGET:
            j -= 1
        is_paired = row(band.moves, place + j - low, 1)[0] == _PAIR
        row(band.path, i, 1)[0] = j - is_paired
        row(line.partners, i, 1)[0] = j - 1 if is_paired else -1
    return place


def _sizes(state: State, stride: int) -> tuple[int, int]:
    return -(-state.count(state.a) // stride), -(-state.count(state.b) // stride)


def _begin_pass(state: State, work: Alignment) -> None:
    (rows, targets), zeros = _sizes(state, work.stride), state.allocator.zeros
    work.known, work.path, work.place = work.path, zeros(rows + 1, np.int32), 0
    work.costs = zeros(targets + 1, np.float64)
    work.moves = zeros((2 * WIDTH + 3) * (rows + targets + 2), np.uint8)
    work.path.write(rows, np.array([targets]))


def _open(state: State, work: Alignment, window: Window) -> _Band:
    arrays = (window.paged(x, write=True) for x in (work.path, work.costs, work.moves))
    scale = 1 if work.known.rows == work.path.rows else 2
    return _Band(work.stride, *_sizes(state, work.stride), scale, window.paged(work.known), *arrays)


def align(state: State) -> bool:
    """Do a slice of a pass: forward through the band, and then back."""
    if state.alignment is None:  # with so few rows, the band is the whole table
        stride = 1 << (state.count(state.a) // WIDTH).bit_length()
        state.alignment = Alignment(stride, path=state.allocator.zeros(1, np.int32))
    work, cursor = state.alignment, state.cursor
    if state.is_starting:
        _begin_pass(state, work)
    spans = Spans(work.path.rows - 1, 4 * copy_rows(1))
    with state.pool.window(alone=True) as window:
        line, band = open_line(state, window), _open(state, work, window)
        if cursor.position < len(spans):
            work.place = _fill(line, state.truncation, band, spans[cursor.position], work.place)
        else:
            work.place = _trace(line, band, spans[len(spans) - 1 - cursor.position], work.place)
    cursor.position = (cursor.position + 1) % (2 * len(spans))
    if cursor.position:
        return False
    before, work.cost = work.cost, float(work.costs.read(work.costs.rows - 1)[0])
    if work.cost < before:
        return False
    work.stride, work.cost = work.stride // 2, np.inf
    state.alignment = work if work.stride else None
    return not work.stride
