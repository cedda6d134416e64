"""Pin the tiles of paged arrays for one task, ahead of time or as compiled code asks for them."""

from __future__ import annotations

import ctypes
import itertools
from types import TracebackType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch_storage.paging import PagedArray, Pager

RECENT_TILES = 32  # compiled code may rely on this many of the tiles that it last asked for
_PADDING = 16  # numbers: two cache lines
_NO_STAMPS = np.zeros(1, np.int64)


class Paged(NamedTuple):
    """A whole array as compiled code sees it.

    If `fault` is 0, all of `data` is resident. Otherwise, before using row r, the code checks
    `stamps[r >> shift]`. If that is 0 it calls the C function `fault(key, r >> shift)`, and must
    raise if it is 0 still. Then it advances `clock[0]` and stores that as the stamp.
    """

    data: NDArray[Any]
    stamps: NDArray[np.int64]
    clock: NDArray[np.int64]
    fault: int
    shift: int
    key: int


class NotFetchedError(Exception):
    """What compiled code raises when `fault` has failed. The window raises the cause instead."""


class _OnDemand(NamedTuple):
    window: Window
    array: PagedArray
    stamps: NDArray[np.int64]
    write: bool


_on_demand: dict[int, _OnDemand] = {}
_keys = itertools.count()


def _fault(key: int, tile: int) -> None:
    entry = _on_demand[key]
    try:
        entry.window.admit(entry, tile)
    except BaseException as error:  # it cannot cross compiled code, so the window raises it
        entry.window.error = error


_FAULT = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(_fault)
_FAULT_ADDRESS = ctypes.cast(_FAULT, ctypes.c_void_p).value or 0


def _unshared_zeros(count: int) -> NDArray[np.int64]:
    """On cache lines of their own: a kernel writes to them for every row that it uses."""
    return np.zeros(count + 2 * _PADDING, np.int64)[_PADDING:-_PADDING]


class Window:
    """One thread's pins. They last until it closes, and take one in `sharers` of the budget."""

    def __init__(self, pager: Pager, sharers: int = 1) -> None:
        self._pager = pager
        self._quota = (pager.budget or 0) // sharers
        self._pinned_bytes = 0
        self._fixed: list[tuple[PagedArray, range]] = []
        self._keys: list[int] = []
        self._clock = _NO_STAMPS
        if pager.budget is not None:
            self._clock = _unshared_zeros(1)
            self._clock[0] = 1
        self.error: BaseException | None = None

    def rows(self, array: PagedArray, start: int, stop: int, write: bool = False) -> NDArray[Any]:
        """A view of some rows."""
        stop = min(stop, array.rows)
        if self._pager.budget is not None:
            tiles = array.tile_range(start, stop)
            self._pager.pin(array, tiles, write)
            self._fixed.append((array, tiles))
            self._pinned_bytes += len(tiles) * array.tile_bytes
        elif write:
            array.mark_dirty(start, stop)
        return array.data[start:stop]

    def paged(self, array: PagedArray, write: bool = False) -> Paged:
        """The whole array, for compiled code that asks for each row before it uses it."""
        if self._pager.budget is None:
            if write:
                array.mark_dirty(0, array.rows)
            return Paged(array.data, _NO_STAMPS, _NO_STAMPS, 0, 0, 0)
        key, stamps = next(_keys), _unshared_zeros(len(array.tiles))
        _on_demand[key] = _OnDemand(self, array, stamps, write)
        self._keys.append(key)
        shift = array.tile_rows.bit_length() - 1
        return Paged(array.data, stamps, self._clock, _FAULT_ADDRESS, shift, key)

    def admit(self, entry: _OnDemand, tile: int) -> None:
        if self._pinned_bytes + entry.array.tile_bytes > self._quota:
            self._unpin_oldest()
        self._pager.pin(entry.array, range(tile, tile + 1), entry.write)
        self._pinned_bytes += entry.array.tile_bytes
        entry.stamps[tile] = self._clock[0]

    def _unpin_oldest(self) -> None:
        """Let go of the oldest eighth at once, so that finding them is rare."""
        held: list[tuple[int, int, int]] = []
        for key in self._keys:
            stamps = _on_demand[key].stamps
            tiles = np.flatnonzero(stamps)
            held += zip(stamps[tiles].tolist(), itertools.repeat(key), tiles.tolist())
        held.sort()
        for _, key, tile in held[: max(0, min(len(held) // 8 + 1, len(held) - RECENT_TILES))]:
            entry = _on_demand[key]
            entry.stamps[tile] = 0
            self._pager.unpin(entry.array, [tile])
            self._pinned_bytes -= entry.array.tile_bytes

    def __enter__(self) -> Window:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        for array, tiles in self._fixed:
            self._pager.unpin(array, tiles)
        for key in self._keys:
            entry = _on_demand.pop(key)
            self._pager.unpin(entry.array, np.flatnonzero(entry.stamps).tolist())
        if self.error is not None:
            raise self.error from None
        if kind is NotFetchedError:  # only a signal can stop `fault` before it records an error
            raise KeyboardInterrupt from None
