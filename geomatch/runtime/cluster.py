"""Send a stage's tasks to a Dask cluster. They carry record IDs, and read and write the store.

A task's outcome depends on its records alone, so Dask may run it anywhere, or twice.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import islice
from typing import Any, NamedTuple

from geomatch.runtime.dask_client import DaskClient
from geomatch.runtime.tasks import Arrays, R, Span, Task
from geomatch.runtime.worker_store import SharedStore, with_store
from geomatch_storage import Id, Store
from geomatch_storage.paging import SMALL_TILE_ROWS, Pager
from geomatch_storage.windows import Window

MAX_ROWS = 1 << 17  # in one task: enough to repay sending it, and reading the tiles it shares
TASKS_PER_THREAD = 4  # in flight at once; the driver can checkpoint when all have returned
WORKER_BUDGET = 256 << 20  # of tiles, for each running task


class _Order(NamedTuple):
    store: SharedStore
    run: str
    roots: dict[str, Id]
    task: Task[Any]
    settings: Any
    writes: Sequence[str]


class _Written(NamedTuple):
    array: str
    tile: int
    record: Id | None


class _Outcome(NamedTuple):
    results: list[Any]  # one for each span
    written: list[_Written]


def work_on_tiles(order: _Order, spans: list[Span]) -> _Outcome:
    """On a worker: run a task on some spans, and store the tiles that it writes."""

    def work(store: Store) -> _Outcome:
        pager, outcome = Pager(store, WORKER_BUDGET), _Outcome([], [])
        with store.attach(order.run), ExitStack() as closing:
            closing.callback(pager.clear)
            arrays = {name: pager.open(root) for name, root in order.roots.items()}
            for span in spans:
                with Window(pager) as window:
                    outcome.results.append(order.task(window, arrays, order.settings, span))
            for name in order.writes:
                records = arrays[name].flush()
                for tile in arrays[name].tile_range(spans[0][0], spans[-1][1]):
                    outcome.written.append(_Written(name, tile, records[tile]))
            for array in arrays.values():
                array.free()
        return outcome

    return with_store(order.store, work)


def _bundles(spans: Sequence[Span], rows: int, tile_rows: int) -> Iterator[list[Span]]:
    """Runs of spans, cut only where no tile is shared."""
    bundle: list[Span] = []
    for span in spans:
        bundle.append(span)
        if span[1] - bundle[0][0] >= rows and span[1] % tile_rows == 0:
            yield bundle
            bundle = []
    if bundle:
        yield bundle


class Cluster:
    """A Dask cluster's workers, as one run uses them."""

    def __init__(self, client: Any, store: Store, run: str) -> None:
        self._client, self._store, self._run = DaskClient(client), store, run
        self._shared = SharedStore.of(store)
        self._was_used = False
        self.bytes_written = 0

    def close(self) -> None:
        if self._was_used:
            self._client.close_store(self._shared)

    def is_worth(self, spans: Sequence[Span]) -> bool:
        return spans[-1][1] - spans[0][0] > SMALL_TILE_ROWS

    def sweep(
        self,
        task: Task[R],
        arrays: Arrays,
        settings: Any,
        spans: Sequence[Span],
        writes: Sequence[str],
        is_stopping: Callable[[], bool],
    ) -> list[R]:
        self._was_used = True
        roots = {name: array.save() for name, array in arrays.items()}
        self._store.flush()
        order = _Order(self._shared, self._run, roots, task, settings, writes)
        threads = max(1, self._client.threads())
        rows = min(MAX_ROWS, (spans[-1][1] - spans[0][0]) // (2 * threads))
        tile_rows = max((arrays[name].tile_rows for name in writes), default=1)
        bundles = _bundles(spans, rows, tile_rows)
        futures = [
            self._client.submit(work_on_tiles, order, bundle)
            for bundle in islice(bundles, TASKS_PER_THREAD * threads)
        ]
        try:
            outcomes: list[_Outcome] = self._client.gather(futures, is_stopping)
        finally:
            self._client.cancel(futures)
        for name, tile, record in (entry for outcome in outcomes for entry in outcome.written):
            arrays[name].replace_tile(tile, record)
            self.bytes_written += arrays[name].tile_bytes
        return [result for outcome in outcomes for result in outcome.results]
