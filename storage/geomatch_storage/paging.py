"""Arrays larger than memory, held as tiles in a store and cached under a budget.

An array keeps its natural layout in one range of addresses. A tile that is not in use is written
to the store and its pages go back to the system, so code indexes a paged array as it would any
other, once a `Window` has pinned the tiles that it needs.
"""

from __future__ import annotations

import functools
import itertools
import math
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from geomatch_storage import Id, Record, Store, record
from geomatch_storage.pages import HUGE_PAGE, Pages

TILE_BYTES = 256 << 10  # two threads load smaller ones no faster than one does
MIN_TILES = 64  # an array has so many, if need be small ones: a checkpoint shares more of them
MIN_RESIDENT = 256  # tiles that a budget should hold: a search uses many at once
SMALL_TILE_ROWS = 4096  # neither of those two makes a tile smaller than this
MIN_TILE_ROWS = 512  # a tile of 8-byte numbers is then a whole number of pages
BATCH_TILES = HUGE_PAGE // TILE_BYTES  # go in or out together: system calls disturb other threads
TILES_PER_LIST = 1024  # a checkpoint rewrites only the lists whose tiles changed
_NEARLY_OLDEST = 8 * BATCH_TILES  # idle tiles: threads and arrays take turns in adding theirs
_CACHE_LINE = 64
_TILE_LOCKS = 61  # a prime, as threads work a power of two apart
_MIN_ALIGNED = 128 << 10  # bytes; aligning a smaller array takes longer than it saves


@record("tile")
class Tile(Record):
    data: bytes


@record("tile_list")
class TileList(Record):
    tiles: tuple[Id | None, ...]  # None stands for zeros


@record("array")
class ArrayRoot(Record):
    dtype: str
    shape: tuple[int, ...]
    tile_rows: int
    lists: tuple[Id, ...]


@functools.lru_cache
def _tile_rows(rows: int, row_bytes: int, budget: int | None) -> int:
    max_bytes = TILE_BYTES if budget is None else min(TILE_BYTES, budget // MIN_RESIDENT)
    small = min(SMALL_TILE_ROWS, TILE_BYTES // 2 // row_bytes)
    wanted = max(min(max_bytes // row_bytes, rows // MIN_TILES), small, MIN_TILE_ROWS)
    return 1 << wanted.bit_length() - 1


def _batches(tiles: range, size: int = BATCH_TILES) -> Iterator[range]:
    for first in range(tiles.start - tiles.start % size, tiles.stop, size):
        yield range(max(first, tiles.start), min(first + size, tiles.stop))


def _runs(tiles: list[int]) -> Iterator[range]:
    """Ascending tiles, as ranges."""
    for _, run in itertools.groupby(enumerate(tiles), lambda pair: pair[1] - pair[0]):
        members = [tile for _, tile in run]
        yield range(members[0], members[-1] + 1)


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    size = math.prod(shape) * dtype.itemsize
    if size < _MIN_ALIGNED:
        return np.zeros(shape, dtype)
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


class Pager:
    """The cache that a set of arrays share. With no budget it never evicts."""

    def __init__(self, store: Store | None = None, budget: int | None = None) -> None:
        if budget is not None and store is None:
            raise ValueError("a budget needs a store to spill to")
        self.store = store
        self.budget = budget
        self.resident_bytes = 0
        self.tiles_loaded = 0
        self._lock = threading.Lock()
        self._idle: OrderedDict[tuple[PagedArray, int], None] = OrderedDict()

    def array(self, rows: int, dtype: DTypeLike, width: int | None = None) -> PagedArray:
        """A new array of zeros."""
        return PagedArray(self, (rows,) if width is None else (rows, width), np.dtype(dtype))

    def wrap(self, values: NDArray[Any]) -> PagedArray:
        """An array with these values. It shares their memory unless there is a budget."""
        if self.budget is None:
            return PagedArray(self, values.shape, values.dtype, data=values)
        array = PagedArray(self, values.shape, values.dtype)
        array.write(0, values)
        return array

    def open(self, root_id: Id) -> PagedArray:
        """The array that `save` stored under this ID."""
        assert self.store is not None
        root = self.store.get(root_id, ArrayRoot)
        tiles = [tile for part in self.store.get_many(root.lists, TileList) for tile in part.tiles]
        return self.from_tiles(root.shape, np.dtype(root.dtype), root.tile_rows, tiles)

    def from_tiles(
        self, shape: tuple[int, ...], dtype: np.dtype[Any], tile_rows: int, tiles: list[Id | None]
    ) -> PagedArray:
        """An array made of tiles that are in the store."""
        array = PagedArray(self, shape, dtype, tile_rows)
        array.tiles[: len(tiles)] = tiles
        if self.budget is None:
            for batch in _batches(range(len(tiles))):
                array.fill(batch)
        return array

    def pin(self, array: PagedArray, tiles: range, write: bool) -> None:
        """Make some tiles resident until a matching `unpin`."""
        with self._lock:
            for tile in tiles:
                array.pins[tile] += 1
                self._idle.pop((array, tile), None)
            if not array.resident.count(0, tiles.start, tiles.stop):
                if write:
                    array.dirty[tiles.start : tiles.stop] = b"\1" * len(tiles)
                return
        try:
            for batch in _batches(tiles):
                if len(batch) < BATCH_TILES and array.is_next_in_scan(batch.start):
                    first = batch.start - batch.start % BATCH_TILES
                    self.fetch(
                        array, first * array.tile_rows, (first + BATCH_TILES) * array.tile_rows
                    )
                self._load(array, batch, write)
        except BaseException:
            self.unpin(array, tiles)
            raise

    def _load(self, array: PagedArray, batch: range, write: bool) -> None:
        # Counted before it is made, so that no other thread takes the same room.
        reserved, loaded = array.resident.count(0, batch.start, batch.stop), 0
        try:
            if reserved:
                self._count(reserved * array.tile_bytes)
                self._make_room()
            with array.tile_lock(batch.start):
                for run in _runs([tile for tile in batch if not array.resident[tile]]):
                    array.load_tiles(run)
                    loaded += len(run)
                if write:
                    array.dirty[batch.start : batch.stop] = b"\1" * len(batch)
        finally:
            if loaded != reserved:
                self._count((loaded - reserved) * array.tile_bytes)

    def unpin(self, array: PagedArray, tiles: Iterable[int]) -> None:
        with self._lock:
            for tile in tiles:
                array.pins[tile] -= 1
                if not array.pins[tile] and array.resident[tile]:
                    self._idle[array, tile] = None

    def fetch(self, array: PagedArray, start: int, stop: int) -> None:
        """Load rows that will soon be asked for one by one."""
        for batch in _batches(array.tile_range(start, stop)):
            self.pin(array, batch, write=False)
            self.unpin(array, batch)

    def discard(self, array: PagedArray, tiles: list[int]) -> None:
        """Drop unpinned tiles from memory without saving them."""
        for tile in tiles:
            array.dirty[tile] = False
        self._release(array, tiles)

    def unsaved(self) -> list[tuple[PagedArray, int]]:
        """The tiles that have changed and may be evicted. With no budget there are none."""
        with self._lock:
            return [(array, tile) for array, tile in self._idle if array.dirty[tile]]

    def set_budget(self, budget: int) -> None:
        """Change the budget, and evict down to it."""
        self.budget = budget
        self._make_room()

    def clear(self) -> None:
        """Drop every tile that may be evicted, without saving it. The arrays are then spent."""
        for array, tile in list(self._idle):
            self.discard(array, [tile])

    def _count(self, size: int) -> None:
        with self._lock:
            self.resident_bytes += size

    def _make_room(self) -> None:
        assert self.budget is not None
        while True:
            with self._lock:
                if self.resident_bytes <= self.budget or not self._idle:
                    return
                array, tiles = self._take_oldest()
            self._evict(array, tiles)

    def _take_oldest(self) -> tuple[PagedArray, list[int]]:
        """The tile that has been idle longest, and those of its batch that are nearly as old."""
        oldest = list(itertools.islice(self._idle, _NEARLY_OLDEST))
        array, batch = oldest[0][0], oldest[0][1] // BATCH_TILES
        tiles = sorted(t for other, t in oldest if other is array and t // BATCH_TILES == batch)
        for tile in tiles:
            del self._idle[array, tile]
        return array, tiles

    def _evict(self, array: PagedArray, tiles: list[int]) -> None:
        """A tile that is pinned meanwhile stays, and is dirty again if it is written to."""
        with array.tile_lock(tiles[0]):
            for tile in tiles:
                with self._lock:
                    if is_due := array.dirty[tile] and not array.pins[tile]:
                        array.dirty[tile] = False
                if is_due:
                    array.save_tile(tile)
            self._release(array, tiles)

    def _release(self, array: PagedArray, tiles: list[int]) -> None:
        with self._lock:
            idle = [t for t in tiles if array.resident[t] and not (array.pins[t] or array.dirty[t])]
            for tile in idle:
                array.resident[tile] = False
                self._idle.pop((array, tile), None)
            self.resident_bytes -= len(idle) * array.tile_bytes
        for run in _runs(idle):
            array.release_tiles(run)


class PagedArray:
    """Rows of numbers. `data` may be touched only where a window has pinned it."""

    def __init__(
        self,
        pager: Pager,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        tile_rows: int | None = None,
        data: NDArray[Any] | None = None,
    ) -> None:
        self.pager = pager
        self.rows = shape[0]
        row_bytes = math.prod(shape[1:]) * dtype.itemsize
        self.tile_rows = tile_rows or _tile_rows(self.rows, row_bytes, pager.budget)
        self.tile_bytes = self.tile_rows * row_bytes
        count = -(-self.rows // self.tile_rows)
        self.tiles: list[Id | None] = [None] * count
        self.dirty = bytearray(count) if data is None else bytearray(b"\1" * count)
        self.data: NDArray[Any]
        if pager.budget is None:
            self.data = _aligned_zeros(shape, dtype) if data is None else data
            return
        self.pins = [0] * count
        self.resident = bytearray(count)
        self._locks = [threading.Lock() for _ in range(min(count, _TILE_LOCKS))]
        self._pages = Pages(count * self.tile_bytes)
        self.data = np.frombuffer(self._pages.memory, dtype, math.prod(shape)).reshape(shape)

    def tile_range(self, start: int, stop: int) -> range:
        return (
            range(start // self.tile_rows, -(-stop // self.tile_rows)) if stop > start else range(0)
        )

    @property
    def is_roomy(self) -> bool:
        """Whether the budget holds so many tiles that they may come in batches."""
        return (self.pager.budget or 0) >= MIN_RESIDENT * self.tile_bytes

    def is_next_in_scan(self, tile: int) -> bool:
        """Whether all of the batch before this tile's is in memory, and none of its own."""
        first = tile - tile % BATCH_TILES
        if self.resident.count(0, first, first + BATCH_TILES) < BATCH_TILES or not self.is_roomy:
            return False
        return all(
            self.resident[t] or self.pins[t] for t in range(max(first - BATCH_TILES, 0), first)
        )

    def mark_dirty(self, start: int, stop: int) -> None:
        if self.pager.store is not None and (tiles := self.tile_range(start, stop)):
            self.dirty[tiles.start : tiles.stop] = b"\1" * len(tiles)

    def read(self, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        """Rows from `start` to `stop`, not to be written to."""
        stop = self.rows if stop is None else min(stop, self.rows)
        if self.pager.budget is None:
            return self.data[start:stop]
        values, passing = np.empty_like(self.data[start:stop]), self._passing(start, stop)
        for run in _runs(passing):
            for batch in _batches(run):
                into = values[batch.start * self.tile_rows - start :]
                self._copy_from_store(batch, into, has_zeros=False)
        for low, high in self._pinned(start, stop, passing, write=False):
            values[low - start : high - start] = self.data[low:high]
        return values

    def write(self, start: int, values: NDArray[Any]) -> None:
        stop = start + len(values)
        if stop > self.rows:
            raise IndexError(f"rows {start} to {stop} do not fit in an array of {self.rows}")
        if self.pager.budget is None:
            self.data[start:stop] = values
            self.mark_dirty(start, stop)
            return
        passed = []
        for tile in self._passing(start, stop):
            with self.tile_lock(tile):
                if not self.resident[tile]:  # another thread may have read ahead
                    self._put(tile, values[tile * self.tile_rows - start :][: self.tile_rows])
                    passed.append(tile)
        for low, high in self._pinned(start, stop, passed, write=True):
            self.data[low:high] = values[low - start : high - start]

    def _passing(self, start: int, stop: int) -> list[int]:
        """The whole tiles among some rows that are copied straight from the store, or to it.

        A pass over an array that is larger than the budget would evict each before its next use.
        """
        if self.data.nbytes <= (self.pager.budget or 0):
            return []
        whole = range(-(-start // self.tile_rows), stop // self.tile_rows)
        return [tile for tile in whole if not self.resident[tile]]

    def _pinned(
        self, start: int, stop: int, but: list[int], write: bool
    ) -> Iterator[tuple[int, int]]:
        """Rows outside the tiles in `but`, in parts. Each is resident until the next is wanted."""
        tiles, size = self.tile_range(start, stop), BATCH_TILES if self.is_roomy else 1
        runs = _runs(sorted(set(tiles).difference(but))) if but else [tiles]
        for batch in (batch for run in runs for batch in _batches(run, size)):
            self.pager.pin(self, batch, write)
            try:
                yield (
                    max(start, batch.start * self.tile_rows),
                    min(stop, batch.stop * self.tile_rows),
                )
            finally:
                self.pager.unpin(self, batch)

    def take(self, indices: NDArray[np.integer[Any]]) -> NDArray[Any]:
        """The rows at these indices. Each tile is loaded at most once."""
        if self.pager.budget is None:
            return self.data.take(indices, axis=0)
        near = (
            self.tile_range(int(indices.min()), int(indices.max()) + 1)
            if len(indices)
            else range(0)
        )
        if len(near) <= min(len(indices), BATCH_TILES if self.is_roomy else 1):
            self.pager.pin(self, near, write=False)
            try:
                return self.data.take(indices, axis=0)
            finally:
                self.pager.unpin(self, near)
        values = np.empty((len(indices), *self.data.shape[1:]), self.data.dtype)
        order = np.argsort(indices, kind="stable")
        tiles, starts = np.unique(indices[order] // self.tile_rows, return_index=True)
        for tile, places in zip(tiles.tolist(), np.split(order, starts[1:]), strict=False):
            self.pager.pin(self, range(tile, tile + 1), write=False)
            values[places] = self.data[indices[places]]
            self.pager.unpin(self, [tile])
        return values

    def resized(self, rows: int) -> PagedArray:
        """This array, cut or extended with zeros. The original must not be used again."""
        shape = (rows, *self.data.shape[1:])
        if self.pager.budget is not None:
            whole = min(rows, self.rows) // self.tile_rows
            rest = self.read(whole * self.tile_rows, rows)
            tiles = self.flush()[:whole]
            array = self.pager.from_tiles(shape, self.data.dtype, self.tile_rows, tiles)
            array.write(whole * self.tile_rows, rest)
        else:
            array = PagedArray(self.pager, shape, self.data.dtype, self.tile_rows)
            array.write(0, self.data[:rows])
        self.free()
        return array

    def flush(self) -> list[Id | None]:
        """Store the tiles that changed, and return the ID of each tile."""
        with self._without_eviction():
            tile = self.dirty.find(1)
            while tile >= 0:
                self.flush_tile(tile)
                tile = self.dirty.find(1, tile + 1)
        return self.tiles

    def flush_tile(self, tile: int) -> None:
        """Store a tile that changed. No window may be open on it."""
        self.dirty[tile] = False
        self.save_tile(tile)

    def save(self) -> Id:
        """Store the array. No window may be open on it."""
        store, tiles = self.pager.store, self.flush()
        assert store is not None
        lists = tuple(
            store.put(TileList(tiles=tuple(tiles[start : start + TILES_PER_LIST])))
            for start in range(0, len(tiles), TILES_PER_LIST)
        )
        shape, dtype = self.data.shape, self.data.dtype.str
        return store.put(ArrayRoot(dtype=dtype, shape=shape, tile_rows=self.tile_rows, lists=lists))

    def free(self) -> None:
        """Give up the array's share of the budget. It must not be used again."""
        if self.pager.budget is not None:
            with self._without_eviction():
                resident = np.flatnonzero(np.frombuffer(self.resident, np.uint8))
                self.pager.discard(self, resident.tolist())
        del self.data

    def replace_tile(self, tile: int, tile_id: Id | None) -> None:
        """Take a tile's content from the store. No window may be open on it."""
        self.tiles[tile], self.dirty[tile] = tile_id, False
        if self.pager.budget is not None:
            self.pager.discard(self, [tile])
        elif tile_id is not None:
            self.fill(range(tile, tile + 1))

    def tile_lock(self, tile: int) -> threading.Lock:
        """The tiles of a batch share one."""
        return self._locks[tile // BATCH_TILES % len(self._locks)]

    @contextmanager
    def _without_eviction(self) -> Iterator[None]:
        """A thread that works on other arrays may be storing a tile of this one, to make room."""
        with ExitStack() as stack:
            for lock in () if self.pager.budget is None else self._locks:
                stack.enter_context(lock)
            yield

    def load_tiles(self, tiles: range) -> None:
        self._pages.populate(tiles.start * self.tile_bytes, tiles.stop * self.tile_bytes)
        self.fill(tiles)
        self.resident[tiles.start : tiles.stop] = b"\1" * len(tiles)

    def save_tile(self, tile: int) -> None:
        """Store a tile whose mark as dirty has just been taken off. A failure puts that back."""
        try:
            self._put(tile, self.data[tile * self.tile_rows : (tile + 1) * self.tile_rows])
        except BaseException:
            self.dirty[tile] = True
            raise

    def _put(self, tile: int, values: NDArray[Any]) -> None:
        assert self.pager.store is not None
        shape = (len(values), *self.data.shape[1:])
        data = np.broadcast_to(values.astype(self.data.dtype, copy=False), shape).tobytes()
        self.tiles[tile] = self.pager.store.put(Tile(data=data))

    def release_tiles(self, tiles: range) -> None:
        self._pages.release(tiles.start * self.tile_bytes, tiles.stop * self.tile_bytes)

    def fill(self, tiles: range) -> None:
        """Copy tiles from the store to memory that holds zeros."""
        self._copy_from_store(tiles, self.data[tiles.start * self.tile_rows :], has_zeros=True)

    def _copy_from_store(self, tiles: range, into: NDArray[Any], has_zeros: bool) -> None:
        """Copy tiles to the first rows of `into`."""
        ids, views = [], []
        for place, tile in enumerate(tiles):
            view = into[place * self.tile_rows : (place + 1) * self.tile_rows]
            if (key := self.tiles[tile]) is not None:
                ids.append(key)
                views.append(view)
            elif not has_zeros:
                view[...] = 0
        if ids:
            assert self.pager.store is not None
            for view, stored in zip(views, self.pager.store.get_many(ids, Tile), strict=True):
                view[...] = np.frombuffer(stored.data, view.dtype).reshape(view.shape)
            self.pager.tiles_loaded += len(ids)
