"""Read both sides into paged arrays, in slices that a checkpoint can fall between."""

import hashlib
import math
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geomatch.options import Options
from geomatch.runtime.driver import Driver
from geomatch.runtime.progress import Progress
from geomatch.runtime.solver import Context
from geomatch.runtime.sources import ArraySource, PointSource, checked_chunk
from geomatch.runtime.tasks import Spans, copy_rows
from geomatch_storage import DamagedError, Id, Record, Run, RunBusyError, Store, StoreError, record
from geomatch_storage.paging import SMALL_TILE_ROWS, PagedArray

LOAD_PREFIX = "load-"  # a run has this provisional name until all its points are known
LOAD_KEY = "load"  # in a run's first summary: the provisional name
_SCRATCH_PREFIX = f"{LOAD_PREFIX}once-"  # of a load that no later process can recognise
_swept: set[str] = set()


@record("loading")
class Loading(Record):
    """The checkpoint of a load: the arrays so far, their rows, and how many are complete."""

    arrays: tuple[Id, ...]
    rows: tuple[int, ...]
    sides_done: int


def run_name(context: Context) -> str:
    """The same points and options give the same name, in whatever form they came."""
    stored, columns = context.options.stored(), sorted(context.columns.items())
    # Options that are always stored go by position, and all that came later by name.
    heading: list[object] = [context.a.data.shape, context.b.data.shape]
    heading.append(tuple(stored.pop(name) for name in Options().stored()))
    heading += [*stored.items(), *((name, array.rows) for name, array in columns)]
    digest = hashlib.sha256(repr(tuple(heading)).encode())
    for array in (context.a, context.b, *(array for _, array in columns)):
        for span in Spans(array.rows, copy_rows(math.prod(array.data.shape[1:]))):
            digest.update(array.read(*span).astype("<f8", copy=False).data)
    return digest.hexdigest()[:16]


def forget_load(store: Store, name: str) -> None:
    """Delete what a killed process left of a load, unless another is using it."""
    with suppress(RunBusyError):
        store.open_run(name).forget()


def _sweep_dead_loads(store: Store) -> None:
    """Once in a process, delete the loads that cannot go on, if the store knows who is alive."""
    if store.location is None or store.location in _swept:
        return
    _swept.add(store.location)
    knows_who_lives = store.backend.is_alive(secrets.randbits(62)) is not None
    for name in store.run_names() if knows_who_lives else ():
        if name.startswith(_SCRATCH_PREFIX):
            forget_load(store, name)


def _digest(*marks: object) -> str:
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:16]


class Loader:
    """Reads the two sides, and then any `columns`, which have one number for each point.

    `run` holds the tiles in the store until the real run has taken them over.
    """

    def __init__(
        self,
        driver: Driver,
        sources: tuple[PointSource, PointSource],
        metric: str,
        columns: Mapping[str, PointSource] | None = None,
    ) -> None:
        self._driver, self._workspace = driver, driver.workspace
        named = {"a": sources[0], "b": sources[1], **(columns or {})}
        self._names, self._sources, self._metric = list(named), list(named.values()), metric
        self._arrays: list[PagedArray] = []
        self._rows, self._sides_done = [0] * len(named), 0
        self.run: Run | None = None
        marks = (
            [source.fingerprint for source in self._sources] if self._workspace.lasting else [None]
        )
        self._resumable = None not in marks
        self._name = LOAD_PREFIX + _digest(marks, metric) if self._resumable else None

    def _name_for_once(self) -> str:
        """Arrays are named after their content, so that the same call clears up after a kill."""
        arrays = [source for source in self._sources if isinstance(source, ArraySource)]
        if self._workspace.lasting and len(arrays) == len(self._sources):
            marks = [array.digest() for array in arrays]
            return _SCRATCH_PREFIX + _digest(marks, self._workspace.options.stored())
        return _SCRATCH_PREFIX + secrets.token_hex(8)

    def load(self) -> tuple[PagedArray, PagedArray]:
        self._workspace.fit(*(source.count or 0 for source in self._sources[:2]))
        store = self._workspace.store
        if store:
            _sweep_dead_loads(store)
        if self._workspace.pager.budget is not None:
            self.open_run()
        # A kill before its first checkpoint leaves a load that has only a name.
        if store and self._resumable and (self.run or self._name in store.run_names()):
            self._take_up()
        try:
            while self._sides_done < len(self._sources):
                for _ in self._read_side(self._sides_done):
                    self._driver.pause(self._progress, self._save)
                self._sides_done += 1
        except ValueError:
            self.forget()  # the input is at fault, so this load can never go on
            raise
        return self._arrays[0], self._arrays[1]

    @property
    def columns(self) -> dict[str, PagedArray]:
        """The columns, once they are loaded."""
        return dict(zip(self._names[2:], self._arrays[2:], strict=True))

    def keep_only(self, arrays: Sequence[PagedArray]) -> None:
        """In a job that keeps no work: free the input, and all stored tiles but these arrays'."""
        while self._arrays:
            self._arrays.pop().free()
        if self.run and (store := self._workspace.store):
            kept = Loading(tuple(array.save() for array in arrays), tuple(self._rows), 0)
            self.run.commit(store.put(kept), self._summary(), finished=True)

    def forget(self) -> None:
        if self.run:
            self.run.forget()
            self.run = None

    def _forget_if_possible(self) -> None:
        with suppress(StoreError):  # another error is on its way, and says more
            self.forget()

    def open_run(self) -> Run:
        assert self._workspace.store is not None
        if self.run is None:
            self.run = self._workspace.closing.enter_context(
                self._workspace.store.open_run(self._name or self._name_for_once())
            )
            if not (self._resumable or self._workspace.has_temporary_store):
                self._workspace.closing.callback(self._forget_if_possible)
            self._driver.run = self.run
            self._driver.advice = " while reading the input; to go on, run it again as before"
        return self.run

    def _take_up(self) -> None:
        assert self._workspace.store is not None
        self._driver.announce(Progress("reading", 0.0))
        try:
            checkpoint = self.open_run().latest()
        except DamagedError:
            return  # the input is at hand, so it is read from the start
        if checkpoint:
            saved = self._workspace.store.get(checkpoint.state, Loading)
            self._rows, self._sides_done = list(saved.rows), saved.sides_done
            self._make_room()
            self._arrays = [self._workspace.pager.open(root) for root in saved.arrays]

    def _read_side(self, side: int) -> Iterator[None]:
        source, pager = self._sources[side], self._workspace.pager
        if isinstance(source, ArraySource) and source.is_ready and pager.budget is None:
            self._arrays[side:] = [pager.wrap(self._checked(side, source.values, 0))]
            self._rows[side] = source.count
            return
        if side == len(self._arrays):
            width = (source.dim,) if side < 2 else ()
            self._arrays.append(pager.array(source.count or 0, np.float64, *width))
        for chunk in source.chunks(self._rows[side]):
            start = self._rows[side]
            values = self._checked(side, chunk, start)
            self._rows[side] += len(values)
            if self._rows[side] > self._arrays[side].rows:
                self._make_room()
                self._arrays[side] = self._arrays[side].resized(
                    2 * self._rows[side] + SMALL_TILE_ROWS
                )
            self._arrays[side].write(start, values)
            yield
        self._make_room()
        if self._rows[side] != self._arrays[side].rows:
            self._arrays[side] = self._arrays[side].resized(self._rows[side])

    def _checked(self, side: int, chunk: NDArray[Any], start: int) -> NDArray[np.float64]:
        if side < 2:
            return checked_chunk(chunk, self._names[side], start, self._metric)
        return checked_chunk(chunk, self._names[side], start, None).reshape(len(chunk))

    def _make_room(self) -> None:
        """A file that does not state its length may turn out to be too long for memory."""
        n_a, n_b, *_ = (
            max(s.count or 0, rows) for s, rows in zip(self._sources, self._rows, strict=True)
        )
        if self._workspace.fit(n_a, n_b, held=sum(array.data.nbytes for array in self._arrays)):
            self.open_run()
            self._arrays = [self._workspace.pager.wrap(array.data) for array in self._arrays]

    def _progress(self) -> Progress:
        return Progress(f"reading ({sum(self._rows[:2]):,} points)", 0.0)

    def _summary(self) -> dict[str, Any]:
        return {"stage": self._progress().stage, "fraction": 0.0, "gap": None}

    def _save(self) -> None:
        store = self._workspace.store
        if store and (self._resumable or self.run):
            run = self.open_run()
            roots = tuple(array.save() for array in self._arrays)
            state = store.put(Loading(roots, tuple(self._rows), self._sides_done))
            run.commit(state, self._summary())
