"""Partition more rows than fit in memory into compact blocks, each small enough for one task.

This is a sample sort (Frazer and McKellar, 1970) with a kd tree for its splitters. Three passes
sample the rows, count those of each block, and move them.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geomatch.kernels.jit import kernel
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.tasks import Span, Spans
from geomatch.solvers.pathlets.grid import Floats, Ints
from geomatch.solvers.pathlets.leaves.cuts import Indices, cut_share, scatter, turned, widest_axis
from geomatch.solvers.pathlets.vcycle.state import Blocks, State, Work, Write
from geomatch_storage.paging import PagedArray

_SAMPLES_A_BLOCK = 64  # its size is then within a quarter or so of the mean
# The columns of a node of splitters. A negative child is the complement of a block's number.
_AXIS, _KEY, _TIE, _CHILDREN = range(4)


class Source(NamedTuple):
    """Rows to be partitioned: `read` gives a span of them, and `places` says where they lie."""

    rows: int
    width: int
    read: Callable[[Span], Floats]
    places: Callable[[Floats], Floats]


def _splitters(sample: Floats, blocks: int, shift: int) -> Floats:
    """A kd tree that cuts the sample into blocks. Its last column is each row's tie-break."""
    tree, keys, numbers = np.zeros((blocks - 1, 5)), np.array(sample[:, :-1]), itertools.count()

    def split(rows: Indices, first: int, count: int) -> int:
        if count == 1:
            return ~first
        node, left = next(numbers), round(count * cut_share(shift, first, count))
        axis, middle = widest_axis(keys, rows), len(rows) * left // count
        rows = rows[np.lexsort((sample[rows, -1], keys[rows, axis]))]
        tree[node, :_CHILDREN] = axis, keys[rows[middle], axis], sample[rows[middle], -1]
        tree[node, _CHILDREN] = split(rows[:middle], first, left)
        tree[node, _CHILDREN + 1] = split(rows[middle:], first + left, count - left)
        return node

    split(np.arange(len(sample), dtype=np.int32), 0, blocks)
    return tree


@kernel
def _find_blocks(tree: Floats, keys: Floats, first_row: int, blocks: Ints) -> None:
    for row in range(len(keys)):
        node = 0
        while node >= 0:
            key, limit = keys[row, int(tree[node, _AXIS])], tree[node, _KEY]
            beyond = key > limit or (key == limit and scatter(first_row + row) >= tree[node, _TIE])
            node = int(tree[node, _CHILDREN + int(beyond)])
        blocks[row] = ~node


class Partition:
    """A stage that fills `state.blocks` from a source."""

    def __init__(self, work: Work, source: Source) -> None:
        self._work, self._source, self._spans = work, source, work.spans(source.rows)
        self._stride = work.state.block_rows // _SAMPLES_A_BLOCK
        if not work.state.cursor:
            work.state.blocks = Blocks(sizes=[0] * len(self._spans))
        self._blocks = work.state.blocks

    def go_on(self) -> bool:
        """Do a slice, and return whether the stage is complete."""
        state, blocks, count = self._work.state, self._blocks, len(self._spans)
        if count == 1:
            blocks.rows = self._keep(np.array(self._source.read(self._spans[0])))
            blocks.sizes = [self._source.rows]
            return True
        (self._sample, self._count, self._move)[state.cursor // count]()
        if state.cursor == count:
            blocks.splitters = self._keep(_splitters(blocks.sample.read(), count, state.shift))
            blocks.sample = ABSENT
        elif state.cursor == 2 * count:
            blocks.rows = self._work.arrays.zeros(self._source.rows, np.float64, self._source.width)
            blocks.ends = [0, *itertools.accumulate(blocks.sizes[:-1])]
        return state.cursor == 3 * count

    def _keep(self, values: Floats) -> PagedArray:
        return self._work.arrays.adopt(self._work.context.pager.wrap(values))

    def _keys(self, rows: Floats) -> Floats:
        return turned(self._source.places(rows), self._work.state.shift)

    def _sample(self) -> None:
        def sample(span: Span) -> tuple[int, Floats]:
            rows = np.array(self._source.read(span)[:: self._stride])
            ties = [scatter(row) for row in range(*span, self._stride)]
            return span[0] // self._stride, np.column_stack([self._keys(rows), ties])

        for start, rows in self._work.next_tasks(sample, self._spans):
            if not start:
                count = len(range(0, self._source.rows, self._stride))
                self._blocks.sample = self._work.arrays.zeros(count, np.float64, rows.shape[1])
            self._blocks.sample.write(start, rows)

    def _blocks_of(self, rows: Floats, span: Span) -> Ints:
        blocks = np.empty(len(rows), np.int32)
        _find_blocks(self._blocks.splitters.read(), self._keys(rows), span[0], blocks)
        return blocks

    def _count(self) -> None:
        def count(span: Span) -> Ints:
            blocks = self._blocks_of(self._source.read(span), span)
            return np.bincount(blocks, minlength=len(self._spans))

        counts = self._work.next_tasks(count, self._spans, len(self._spans))
        self._blocks.sizes = (np.sum(counts, axis=0) + self._blocks.sizes).tolist()

    def _move(self) -> None:
        def sort(span: Span) -> dict[int, Floats]:
            rows = self._source.read(span)
            blocks = self._blocks_of(rows, span)
            order = np.argsort(blocks.astype(np.uint16), kind="stable")  # NumPy's radix sort
            rows, ends = rows.take(order, axis=0), np.bincount(blocks).cumsum().tolist()
            runs = enumerate(itertools.pairwise([0, *ends]))
            return {block: rows[start:stop] for block, (start, stop) in runs if start < stop}

        ends, skip = self._blocks.ends, 2 * len(self._spans)
        writes: dict[int, Write] = {}
        for parts in self._work.next_tasks(sort, self._spans, skip, gives_rows=True):
            for block, part in parts.items():
                if block not in writes:
                    writes[block] = Write(self._blocks.rows, ends[block], [])
                writes[block].parts.append(part)
                ends[block] += len(part)
        self._work.write(list(writes.values()))


def block_spans(state: State) -> list[Span]:
    """The rows of each block. One that a poor sample made too large is cut up."""
    bounds = itertools.pairwise([0, *itertools.accumulate(state.blocks.sizes)])
    return [span for start, stop in bounds for span in Spans(stop, 2 * state.block_rows, start)]
