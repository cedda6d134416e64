"""Run one task over many spans of rows, a slice of time at a call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import attrs

from geomatch.runtime.tasks import Arrays, Span, WorkerPool
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Window

R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)


class SpanTask(Protocol[R_co]):
    """The work on one span of rows: a function, or a named tuple that can be called."""

    def __call__(self, window: Window, span: Span, /) -> R_co: ...


@attrs.define
class Cursor:
    """How many of a stage's spans are done. It is part of a checkpoint."""

    position: int = 0

    def is_past(self, spans: Sequence[Span]) -> bool:
        return self.position >= len(spans)


class _Named(NamedTuple):
    """Stands for a paged array in a task that is on its way to a worker."""

    name: str


def _replaced(value: Any, kind: type, replace: Callable[[Any], Any]) -> Any:
    """A tree of named tuples, with its leaves of one kind replaced."""
    if isinstance(value, kind):
        return replace(value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*(_replaced(field, kind, replace) for field in value))
    return value


def _run(window: Window, _: Arrays, task: SpanTask[R], span: Span) -> R:
    return task(window, span)


def _run_sent(window: Window, arrays: Arrays, task: Any, span: Span) -> Any:
    return _replaced(task, _Named, lambda named: arrays[named.name])(window, span)


def sweep(
    pool: WorkerPool,
    task: SpanTask[R],
    spans: Sequence[Span],
    cursor: Cursor,
    writes: Sequence[PagedArray] | None = None,
    slices: int = 1,
) -> list[R]:
    """Run `task(window, span)` on the next spans. Returns their results, in order.

    A task may go to the cluster if it lists the arrays that it `writes`, and writes only the rows
    of its span. It must then be a named tuple of arrays, numbers and other such tuples.
    """
    left = spans[cursor.position :]
    if not len(left):
        return []
    results: list[R]
    if writes is None or pool.cluster is None:
        results = pool.sweep(_run, {}, task, left, slices=slices)
    else:
        names: dict[PagedArray, str] = {}

        def name(array: PagedArray) -> Any:
            return _Named(names.setdefault(array, str(len(names)))) if array.rows else None

        sent = _replaced(task, PagedArray, name)
        arrays = {name: array for array, name in names.items()}
        results = pool.sweep(_run_sent, arrays, sent, left, [names[x] for x in writes if x.rows])
    cursor.position += len(results)
    return results
