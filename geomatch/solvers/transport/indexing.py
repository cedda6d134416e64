"""Number scattered rows of paged arrays, and write to them with few tiles in memory."""

import enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import kernel
from geomatch.kernels.paged import row
from geomatch.kernels.simd import count_bits, lowest_bit
from geomatch.runtime.sweeps import Cursor
from geomatch.runtime.tasks import Spans, WorkerPool, copy_rows
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Paged

PART_SHARE = 0.4  # of the budget, for the part of an array that one pass reaches into


class Merge(enum.IntEnum):
    """What becomes of a row's old values. In a contest, the larger first field wins."""

    CONTEST, ADD = range(2)


@kernel
def _rank(
    offsets: NDArray[np.int64], words: NDArray[np.int64], firsts: NDArray[Any], into: NDArray[Any]
) -> int:
    """Mark each offset in a bitmap, and count the marks before it.

    `offsets` then begins with the distinct ones in order. Returns their number.
    """
    for offset in offsets:
        words[offset >> 6] |= 1 << (offset & 63)
    count = 0
    for word in range(len(words)):
        firsts[word], count = count, count + count_bits(words[word])
    for k, offset in enumerate(offsets):
        into[k] = firsts[offset >> 6] + count_bits(words[offset >> 6] & ~(-1 << (offset & 63)))
    for word, bits in enumerate(words):
        for k in range(firsts[word], firsts[word] + count_bits(bits)):
            offsets[k], bits = 64 * word + lowest_bit(bits), bits & bits - 1
    return count


def distinct(rows: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """As `np.unique` with its inverse, but with no sort."""
    offsets, numbers = rows.copy(), np.empty(len(rows), np.int32)
    offsets -= (least := offsets.min())
    words = np.zeros((int(offsets.max()) >> 6) + 1, np.int64)
    count = _rank(offsets, words, np.empty(len(words), np.int32), numbers)
    return offsets[:count] + least, numbers


@kernel
def _put(into: Paged, indices: NDArray[np.int64], values: NDArray[Any], merge: int) -> None:
    width = values.shape[1]
    for k in range(len(indices)):
        target = row(into, indices[k], width)
        if merge == Merge.ADD:
            for field in range(width):
                target[field] += values[k, field]
        elif values[k, 0] > target[0]:
            for field in range(width):
                target[field] = values[k, field]


def put(
    pool: WorkerPool,
    into: PagedArray,
    indices: NDArray[Any],
    values: NDArray[Any],
    merge: Merge,
) -> None:
    """Merge values into some rows, which lie in few tiles."""
    if len(indices):
        rows = np.require(values, into.data.dtype, ["C", "W"]).reshape(len(indices), -1)
        with pool.window(alone=True) as window:
            places = np.require(indices, np.int64, ["C", "W"])
            _put(window.paged(into, write=True), places, rows, int(merge))


def permute(
    pool: WorkerPool,
    cursor: Cursor,
    labels: PagedArray,
    by_label: PagedArray,
    by_place: PagedArray,
    gathers: bool,
) -> bool:
    """Set `by_place[k]` to `by_label[labels[k]]` if it `gathers`, or else the other way round.

    Each call does one part of `by_label`, and returns whether that was the last.
    """
    budget, start = pool.pager.budget, cursor.position
    size = by_label.rows if budget is None else int(PART_SHARE * budget) // by_label.data.itemsize
    cursor.position = stop = min(start + size, by_label.rows)
    with pool.window(alone=True) as window:
        part = window.rows(by_label, start, stop, write=not gathers)
        for span in Spans(labels.rows, copy_rows(1)):
            wanted, values = labels.read(*span), by_place.read(*span)
            here = (
                slice(None)
                if size >= by_label.rows and not start
                else (wanted >= start) & (wanted < stop)
            )
            if gathers:
                values = values.copy()
                values[here] = part[wanted[here] - start]
                by_place.write(span[0], values)
            else:
                part[wanted[here] - start] = values[here]
    return stop == by_label.rows
