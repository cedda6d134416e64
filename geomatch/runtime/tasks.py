"""Run the independent tasks of a stage, on threads or on a cluster.

No result depends on who runs a task or when: tasks write to disjoint places, and their results
are returned in order.
"""

from __future__ import annotations

import itertools
import math
import time
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Protocol, TypeVar

from geomatch_storage.paging import PagedArray, Pager
from geomatch_storage.windows import Window

T = TypeVar("T")
R = TypeVar("R")
Span = tuple[int, int]
Arrays = Mapping[str, PagedArray]
Task = Callable[[Window, Arrays, Any, Span], R]

SLICE_SECONDS = 0.25  # how long the driver goes without looking for a signal or drawing progress


class Spans(Sequence[Span]):
    """The rows from `start` to `stop`, cut into runs of `size`."""

    def __init__(self, stop: int, size: int, start: int = 0) -> None:
        self._starts, self._stop = range(start, stop, size), stop

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[Span]:
        for start in self._starts:
            yield start, min(start + self._starts.step, self._stop)

    def __getitem__(self, index: Any) -> Any:
        start = self._starts[index]
        if isinstance(start, range):
            return Spans(min(start.stop, self._stop), start.step, start.start)
        return start, min(start + self._starts.step, self._stop)


def search_rows(count: int, dim: int) -> int:
    """Rows in a task that searches a tree: enough tasks to share out, and none of them long."""
    most = 8192 if dim <= 3 else 1024 if dim <= 8 else 128
    return min(most, max(1024, 1 << (count // 16).bit_length()))


def copy_rows(dim: int) -> int:
    """Rows in a task that passes over points once: about half a megabyte of them."""
    return max(16, 1 << 16 - (dim - 1).bit_length())


class RemoteWorkers(Protocol):
    """Other processes that can run a pool's tasks."""

    bytes_written: int

    def is_worth(self, spans: Sequence[Span]) -> bool: ...

    def sweep(
        self,
        task: Task[R],
        arrays: Arrays,
        settings: Any,
        spans: Sequence[Span],
        writes: Sequence[str],
        is_stopping: Callable[[], bool],
    ) -> list[R]: ...


class WorkerPool:
    """The threads of one run. Setting `stopping` makes long tasks return early."""

    def __init__(self, pager: Pager, workers: int, cluster: RemoteWorkers | None = None) -> None:
        self.pager = pager
        self.workers = workers
        self.cluster = cluster
        self.stopping = self.is_small = False
        self._threads: ThreadPoolExecutor | None = None

    def window(self, alone: bool = False) -> Window:
        return Window(self.pager, 1 if alone else self.workers)

    @property
    def _usable(self) -> int:
        return 1 if self.is_small else self.workers

    def _submit(self, work: Callable[[], R]) -> Future[R]:
        self._threads = self._threads or ThreadPoolExecutor(self.workers - 1, "geomatch")
        return self._threads.submit(work)

    def beside(self, serial: Callable[[], bool], spare: Callable[[], bool], seconds: float) -> bool:
        """Do slices of `serial` work on one thread, while the other threads do `spare` work.

        Each function does a slice, and returns whether its work is complete. So does this, for
        `serial`. What is left of the spare work, which with one thread is all, is the caller's.
        """
        if self._usable == 1:
            return serial()
        deadline = time.monotonic() + seconds

        def repeat() -> bool:
            while not serial():
                if self.stopping or time.monotonic() > deadline:
                    return False
            return True

        helper = self._submit(repeat)  # afterwards, its thread joins in the last spare slice
        try:
            while not (spare() or helper.done()):
                pass
        finally:
            deadline = -math.inf
            wait([helper])
        return helper.result()

    def each(
        self, work: Callable[[T], R], items: Sequence[T], seconds: float = math.inf
    ) -> list[R]:
        """The results for the first items: all of them, or as many as were started in time."""
        if len(items) == 1:
            return [work(items[0])]
        results: dict[int, R] = {}
        tickets, count, deadline = itertools.count(), len(items), time.monotonic() + seconds

        def serve() -> None:
            nonlocal deadline
            try:
                while (index := next(tickets)) < count:
                    results[index] = work(items[index])
                    if time.monotonic() > deadline:
                        return
            except BaseException:
                deadline = -math.inf
                raise

        # A cancelled call stays queued while the threads are busy, and must not hold the results.
        link = weakref.proxy(serve)
        helpers = [self._submit(link) for _ in range(min(self._usable, count) - 1)]
        try:
            serve()
        finally:
            errors = [helper.exception() for helper in helpers if not helper.cancel()]
        for error in filter(None, errors):
            raise error
        return [results[index] for index in range(len(results))]

    def sweep(
        self,
        task: Task[R],
        arrays: Arrays,
        settings: Any,
        spans: Sequence[Span],
        writes: Sequence[str] | None = None,
        slices: int = 1,
    ) -> list[R]:
        """Run a task on the first spans, for one slice of time, or more if tasks are that long.

        A task may go to the cluster if it names the arrays that it `writes`, and writes only the
        rows of its span.
        """
        if self.cluster and writes is not None and self.cluster.is_worth(spans):
            return self.cluster.sweep(task, arrays, settings, spans, writes, lambda: self.stopping)

        def work(span: Span) -> R:
            with self.window() as window:
                return task(window, arrays, settings, span)

        return self.each(work, spans, slices * SLICE_SECONDS)

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown(wait=False)
