"""One LMDB file of sound structure: opening it, growing it, and running transactions on it."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, NamedTuple, TypeVar

import lmdb

from geomatch_storage.backends.mapped_pages import MappedPages
from geomatch_storage.errors import DamagedError, StoreError, StoreFullError

T = TypeVar("T")
Lender = Callable[[Any], AbstractContextManager[Any]]
_EXTENDED_FROM = 24 << 20  # a smaller file cannot make much of itself resident
_AHEAD = 10 << 20  # more than a transaction writes
_ZEROS = bytes(64 << 10)
# The map starts small, because a huge one fails under an address-space limit.
_FIRST_MAP_BYTES = 64 << 20
# LMDB reports a write that the disk cut short as EIO.
_NO_ROOM = tuple(map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)))


class Tables(NamedTuple):
    records: Any  # ID -> bytes
    held: Any  # owner, NUL, ID -> nothing
    shared: Any  # ID -> number of owners, where that is more than one
    refs: Any  # name -> value


class LmdbFile:
    """An environment without LMDB's own locks: the caller keeps writers apart from all others."""

    def __init__(self, path: str, *, writable: bool, durable: bool, create: bool = False) -> None:
        self.path = path
        self.writable = writable
        self._pages = MappedPages(path)
        self.touched = self._pages.touched
        with self._translating_errors():
            self._env = lmdb.open(
                path,
                subdir=False,
                lock=False,
                lib_version=0,  # the two bundled versions cannot read each other's files
                readonly=not writable,
                sync=durable,
                readahead=True,  # else a tile that is not cached is read 4 KB at a time
                max_dbs=len(Tables._fields),
                max_spare_txns=0,
                map_size=_FIRST_MAP_BYTES,
                mode=0o666,
            )
            try:
                opened = (self._env.open_db(n.encode(), create=create) for n in Tables._fields)
                self.tables = Tables(*opened)
            except BaseException:
                self._env.close()
                raise

    def transact(self, work: Callable[[Any], T], *, write: bool, lend: Lender = nullcontext) -> T:
        """Run `work` in a transaction, again on a larger map if need be.

        A write runs in the context that `lend` makes of a transaction that reads the state before
        it. LMDB overwrites no page of that state.
        """
        with self._translating_errors():
            while True:
                try:
                    with self._env.begin() as before:
                        if not write:
                            return work(before)
                        with lend(before), self._env.begin(write=True) as transaction:
                            self._extend_ahead()
                            return work(transaction)
                except (lmdb.MapFullError, lmdb.MapResizedError):
                    size = max(self._env.info()["map_size"], os.path.getsize(self.path))
                    self._pages.moved()
                    self._env.set_mapsize((size + size // 2) >> 20 << 20)

    def _extend_ahead(self) -> None:
        """Grow a large file with small writes, before LMDB's large ones reach there.

        Linux caches a file in pieces as large as the writes that made it, up to 2 MB, and maps a
        whole piece for each page that is read. LMDB may read hundreds of pages in one call.
        """
        end = (self._env.info()["last_pgno"] + 1) * self._env.stat()["psize"]
        if end < _EXTENDED_FROM or (size := os.path.getsize(self.path)) >= end + _AHEAD:
            return
        # A full disk is for LMDB's own write to report.
        with suppress(OSError), open(self.path, "ab", buffering=0) as file:
            for _ in range(size, end + _AHEAD, len(_ZEROS)):
                file.write(_ZEROS)

    def read_beside(self, work: Callable[[Any], T], lent: Any) -> T:
        """Run `work` in the transaction that a write has lent."""
        with self._translating_errors():
            return work(lent)

    def keys_from(self, transaction: Any, table: str, start: bytes) -> Iterator[bytes]:
        cursor = transaction.cursor(getattr(self.tables, table))
        return cursor.iternext(values=False) if cursor.set_range(start) else iter(())

    def used_bytes(self, transaction: Any) -> int:
        return sum(
            (stat["branch_pages"] + stat["leaf_pages"] + stat["overflow_pages"]) * stat["psize"]
            for stat in map(transaction.stat, self.tables)
        )

    def sync(self) -> None:
        with self._translating_errors():
            self._env.sync(True)

    def close(self) -> None:
        self._env.close()

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except lmdb.Error as error:
            reason = str(error).removeprefix(f"{self.path}: ")
            if reason.endswith(_NO_ROOM):
                raise StoreFullError(
                    f"cannot write to {self.path}: the disk is full or failing ({reason}). "
                    "Earlier checkpoints are safe"
                ) from error
            if "MDB_" in reason:
                raise DamagedError(f"{self.path} is damaged ({reason})") from error
            raise StoreError(f"cannot use {self.path}: {reason}") from error
