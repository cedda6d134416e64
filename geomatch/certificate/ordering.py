"""Copy the points into an order in which runs of them are compact. No order can hide a fault.

A side that is larger than its share of memory is first dealt into buckets, by a kd tree on a
sample. Each bucket is then put in kd order while it is resident, so a row is written only twice.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.geometry.costs import Floats, Space
from geomatch.geometry.kd_order import Cell, Side, order_some
from geomatch.kernels.jit import kernel
from geomatch.kernels.metrics import RUN
from geomatch.kernels.paged import row
from geomatch.runtime.tasks import Span, Spans, WorkerPool, copy_rows
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Paged, Window

# Frees the input and all stored tiles but those of these arrays, so that their room is used again.
KeepOnly = Callable[[Sequence[PagedArray]], None]

_BUCKET_SHARE = 1 / 32  # of the budget, so that many can be ordered at once
_TILES_A_BUCKET = 8  # of the budget: two for each side, and as many again for the input
_SAMPLES = 256  # for each bucket
_PADDING_SHARE = 1 / 16  # of a bucket of mean size, at most


class _Splitters(NamedTuple):
    """A complete binary tree, whose node k has children 2k and 2k + 1. Its leaves are buckets."""

    axes: NDArray[np.int64]
    keys: Floats


class _Dealt(NamedTuple):
    side: Side
    buckets: list[Span]
    checksum: int


def _checksum(points: Floats, labels: NDArray[Any]) -> int:
    """The same for any order of the rows, so that the ordering need not be trusted."""
    mixed = labels.astype(np.uint64)
    for column in points.view(np.uint64).T:
        mixed = (mixed ^ column) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return int(mixed.sum())


def _bucket_count(given: PagedArray) -> int:
    budget, size = given.pager.budget, given.data.nbytes
    if budget is None or 4 * size <= budget:
        return 1
    wanted, most = (
        2 * size / (_BUCKET_SHARE * budget),
        budget / (_TILES_A_BUCKET * given.tile_bytes),
    )
    return 1 << int(max(min(wanted, most), 1)).bit_length() - 1


def _splitters(space: Space, given: PagedArray, count: int) -> _Splitters:
    tree = _Splitters(np.zeros(count, np.int64), np.zeros(count))
    if count == 1:
        return tree
    size = count * max(2, min(_SAMPLES, copy_rows(space.metric.dim) // count))
    cells = space.embed(given.take(np.arange(size) * given.rows // size))[None]
    while len(cells) < count:
        axes = np.ptp(cells, axis=1).argmax(axis=1)
        keys = np.take_along_axis(cells, axes[:, None, None], axis=2)
        cells = np.take_along_axis(cells, keys.argsort(axis=1), axis=1)
        nodes = slice(len(cells), 2 * len(cells))
        tree.axes[nodes], tree.keys[nodes] = axes, np.median(keys[..., 0], axis=1)
        cells = cells.reshape(2 * len(cells), -1, space.metric.dim)
    return tree


@kernel
def _find_buckets(tree: _Splitters, points: Floats, nodes: NDArray[np.int64]) -> None:
    """`nodes` starts at the root. A level at a time, no point waits for the one before."""
    width = 1
    while width < len(tree.axes):
        for k in range(len(points)):
            nodes[k] = 2 * nodes[k] + (points[k, tree.axes[nodes[k]]] >= tree.keys[nodes[k]])
        width *= 2


def _buckets_of(tree: _Splitters, points: Floats) -> NDArray[np.int64]:
    nodes = np.ones(len(points), np.int64)
    _find_buckets(tree, points, nodes)
    return nodes - len(tree.axes)


@kernel
def _append(
    values: Floats,
    first: int,
    buckets: NDArray[np.int64],
    ends: NDArray[np.int64],
    points: Paged,
    labels: Paged,
) -> None:
    dim = values.shape[1]
    for k in range(len(values)):
        place = ends[buckets[k]]
        ends[buckets[k]] = place + 1
        point = row(points, place, dim)
        for axis in range(dim):
            point[axis] = values[k, axis]
        row(labels, place, 1)[0] = first + k


def _deal(space: Space, given: PagedArray) -> _Dealt:
    """Room is left after each bucket, so that no small box lies in two."""
    pager, dim, count = given.pager, space.metric.dim, _bucket_count(given)
    tree, spans = _splitters(space, given, count), Spans(given.rows, copy_rows(dim))
    sizes, unit = np.zeros(count, np.int64), RUN
    for span in spans if count > 1 else ():  # the size of the last bucket is not needed
        sizes += np.bincount(_buckets_of(tree, space.embed(given.read(*span))), minlength=count)
    while 4 * unit <= _PADDING_SHARE * given.rows / count:
        unit *= 4
    starts = np.append(0, np.cumsum(sizes + -sizes % unit)[:-1])
    rows = int(starts[-1] + given.rows - sizes[:-1].sum())
    side = Side(pager.array(rows + -rows % RUN, np.float64, dim), pager.array(rows, np.int32))
    ends, checksum = starts.copy(), 0
    for span in spans:
        values = space.embed(given.read(*span))
        checksum += _checksum(values, np.arange(*span))
        with Window(pager, 2) as window:
            points, labels = (window.paged(array, write=True) for array in side)
            _append(values, span[0], _buckets_of(tree, values), ends, points, labels)
    buckets = zip(starts.tolist(), ends.tolist(), strict=True)
    return _Dealt(side, [(start, stop) for start, stop in buckets if start < stop], checksum)


def _check_and_pad(pool: WorkerPool, dealt: _Dealt) -> None:
    """Raise unless all points are there. Repeat the last of each bucket in the room after it."""
    side, rows = dealt.side, copy_rows(dealt.side.points.data.shape[1])

    def checksum(span: Span) -> int:
        return _checksum(side.points.read(*span), side.labels.read(*span))

    spans = [span for start, stop in dealt.buckets for span in Spans(stop, rows, start)]
    if (sum(pool.each(checksum, spans)) - dealt.checksum) % (1 << 64):
        raise RuntimeError("points were lost while they were put in order")
    following = [*(start for start, _ in dealt.buckets[1:]), side.labels.rows]
    for (_, end), stop in zip(dealt.buckets, following, strict=True):
        for array, (low, high) in itertools.product(side, Spans(stop, rows, end)):
            array.write(low, array.read(end - 1, end).repeat(high - low, axis=0))


def in_compact_order(
    pool: WorkerPool, space: Space, points: Sequence[PagedArray], keep_only: KeepOnly
) -> list[Side]:
    """Both sides in working units, with each point's row as its label. Some are repeated."""
    dealt = pool.each(lambda given: _deal(space, given), points)
    sides = [each.side for each in dealt]
    cells = [Cell(k, *bucket) for k, each in enumerate(dealt) for bucket in each.buckets]
    if is_spilled := len(cells) > len(sides):
        keep_only([array for side in sides for array in side])
    while cells:
        order_some(pool, sides, cells)
    if is_spilled:
        keep_only([array for side in sides for array in side])
    for each in dealt:
        _check_and_pad(pool, each)
    return sides
