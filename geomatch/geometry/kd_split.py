"""Left-balanced kd order: every aligned run of 2^k rows is a cell of a tree.

Ties on the splitting axis go by the following axes and then by label, so the order depends on
the points alone: not on the order they came in, nor on which of the two kernels split a cell.
"""

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel, shared, subroutine
from geomatch.kernels.paged import row
from geomatch.kernels.simd import Memory, pointer, scratch
from geomatch_storage.windows import Paged

_STACK = 128


@shared
def split_of(offset: int, start: int, stop: int) -> int:
    """Where two rows or more are split: with `offset`, at a multiple of the highest power of 2."""
    size, last = 1, offset + stop - 1
    while 2 * size <= (offset + start) ^ last:
        size *= 2
    return (last & -size) - offset


@inline
def _move_forward(
    keys: Memory, order: Memory, low: int, high: int, pivot: float, equal: bool
) -> int:
    """Bring the keys below the pivot, or those equal to it, to the front, without branching."""
    front = low
    for at in range(low, high):
        key, index = keys[at], order[at]
        keys[at], order[at] = keys[front], order[front]
        keys[front], order[front] = key, index
        front += key == pivot if equal else key < pivot
    return front


@subroutine
def _select(keys: Memory, order: Memory, low: int, high: int, split: int) -> tuple[int, int]:
    """Put the smaller keys before `split`. Returns the run of equal keys that it cuts, if any."""
    state = high
    while low < split < high:
        # Scattered samples, since sorted or patterned rows would defeat fixed ones.
        state = (state * 1103515245 + 12345) & 0x7FFFFFFF
        size = high - low
        first, second = keys[low + (state * size >> 31)], keys[split]
        third = keys[low + ((state * 69069 & 0x7FFFFFFF) * size >> 31)]
        pivot = max(min(first, second), min(max(first, second), third))
        below = _move_forward(keys, order, low, high, pivot, False)
        if split <= below:
            high = below
        elif below > low:
            low = below
        else:
            low = _move_forward(keys, order, below, high, pivot, True)
            if split < low:
                return below, low
    return split, split


@inline
def _select_few(keys: Memory, order: Memory, low: int, high: int, split: int) -> bool:
    """For a few keys, count each one's rank. False if a tie at the split needs more keys."""
    held = scratch(np.int32, 16)
    for at in range(low, high):
        held[at - low] = order[at]
    ranks, left = scratch(np.int64, 16), 0
    for at in range(low, high):
        rank = 0
        for other in range(low, high):
            rank += keys[other] < keys[at]
        ranks[at - low] = rank
        left += rank < split - low
    if left != split - low:
        return False
    front, back = low, split
    for k in range(high - low):
        goes_left = ranks[k] < split - low
        order[front if goes_left else back] = held[k]
        front += goes_left
        back += not goes_left
    return True


@kernel
def order_block(
    points: NDArray[np.float64],
    labels: NDArray[np.int32],
    spare: NDArray[np.float64],
    order_array: NDArray[np.int32],
    fixed_axis: int,
    offset: int,
) -> None:
    """Order a block that is in memory. `spare` has room for a copy of it, axis by axis.

    Cells are split on `fixed_axis`, or on their widest if that is negative. Runs are aligned as if
    `offset` rows came before the block.
    """
    count, dim = points.shape
    source, columns, order = pointer(points, 0), pointer(spare, 0), pointer(order_array, 0)
    keys = pointer(spare, count * dim)
    for at in range(count):
        order[at] = at
        for axis in range(dim):
            columns[axis * count + at] = source[at * dim + axis]
    stack, size = scratch(np.int64, _STACK), 2
    stack[0], stack[1] = 0, count
    while size:
        size -= 2
        start, stop = stack[size], stack[size + 1]
        if stop - start < 2:
            continue
        widest, width = fixed_axis, -1.0
        for axis in range(dim if fixed_axis < 0 else 0):
            column = pointer(columns, axis * count)
            low = high = column[order[start]]
            for at in range(start + 1, stop):
                value = column[order[at]]
                low, high = value if value < low else low, value if value > high else high
            if high - low > width:
                widest, width = axis, high - low
        split, first, last = split_of(offset, start, stop), start, stop
        for tie in range(dim + 1):
            if tie < dim:
                column = pointer(columns, (widest + tie - dim * (widest + tie >= dim)) * count)
                for at in range(first, last):
                    keys[at] = column[order[at]]
            else:
                for at in range(first, last):
                    keys[at] = labels[order[at]]
            if last - first <= 16 and _select_few(keys, order, first, last, split):
                break
            first, last = _select(keys, order, first, last, split)
            if first == last:
                break
        stack[size], stack[size + 1], stack[size + 2], stack[size + 3] = split, stop, start, split
        size += 4
    for at in range(count):
        keys[at] = labels[order[at]]
        for axis in range(dim):
            source[at * dim + axis] = columns[axis * count + order[at]]
    for at in range(count):
        labels[at] = keys[at]


@kernel
def widen_box(points: NDArray[np.float64], box: NDArray[np.float64]) -> None:
    """Make a box hold these points too."""
    for axis in range(points.shape[1]):
        low, high = box[0, axis], box[1, axis]
        for at in range(len(points)):
            value = points[at, axis]
            low, high = value if value < low else low, value if value > high else high
        box[0, axis], box[1, axis] = low, high


@inline
def _precedes(point: Memory, label: int, pivot: Memory, axis: int, dim: int) -> bool:
    for _ in range(dim):
        if point[axis] != pivot[axis]:
            return bool(point[axis] < pivot[axis])
        axis = axis + 1 if axis + 1 < dim else 0
    return bool(label < pivot[dim])


@inline
def swap_rows(points: Paged, labels: Paged, dim: int, first: int, second: int) -> None:
    """Have two points change places, with their labels."""
    point, other = row(points, first, dim), row(points, second, dim)
    for k in range(dim):
        point[k], other[k] = other[k], point[k]
    label, other_label = row(labels, first, 1), row(labels, second, 1)
    label[0], other_label[0] = other_label[0], label[0]


@kernel
def partition(
    points: Paged,
    labels: Paged,
    pivot: NDArray[np.float64],
    axis: int,
    front: int,
    span: tuple[int, int],
) -> int:
    """Move the span's rows that precede the pivot (a point, then its label) to `front` and on.

    Returns the new front.
    """
    dim, edge = len(pivot) - 1, pointer(pivot, 0)
    for at in range(span[0], span[1]):
        goes_first = _precedes(row(points, at, dim), row(labels, at, 1)[0], edge, axis, dim)
        swap_rows(points, labels, dim, at, front)
        front += goes_first
    return front
