"""The default back end: one LMDB file in a folder, with one copy of a record for all owners."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any

from geomatch_storage.backends import Guard
from geomatch_storage.backends.folder import open_folder
from geomatch_storage.backends.lmdb_file import LmdbFile
from geomatch_storage.batches import by_count, by_size
from geomatch_storage.errors import DamagedError, StoreError, StoreFullError, translating_os_errors
from geomatch_storage.ids import ID_BYTES

# A transaction's dirty pages stay in memory until it commits.
_WRITE_BYTES = 8 << 20
# IDs are random, so each record dirties a page of its own in two tables.
_DIRTY_BYTES_PER_RECORD = 8 << 10
_KEYS_PER_TRANSACTION = _WRITE_BYTES // _DIRTY_BYTES_PER_RECORD
_READ_BYTES = 1 << 20
# A file this much larger than its contents is compacted, as when a run finishes or is forgotten.
# The copying is then less than the writing that made the file grow.
_MAX_BLOAT = 2.5
_MIN_SAVING = 1 << 20


class LmdbBackend:
    """See `Backend` for the methods. A store that is not `durable` survives no system crash."""

    def __init__(
        self, path: str, *, create: bool = True, readonly: bool = False, durable: bool = True
    ) -> None:
        self._folder = open_folder(path, create=create and not readonly, durable=durable)
        self._durable = durable
        self._closed = self._has_released = False
        self._tokens: set[int] = set()  # of the runs that are open through this handle
        self.location: str | None = self._folder.path

    def get(self, ids: Sequence[bytes], near: Sequence[str] = ()) -> Iterator[bytes | None]:
        done = 0
        while done < len(ids):
            found = self._folder.transact(partial(_read, ids[done : done + _KEYS_PER_TRANSACTION]))
            done += len(found)
            yield from found

    def put(self, owner: str, records: Sequence[tuple[bytes, bytes]]) -> None:
        for batch in by_size(sorted(records), _WRITE_BYTES, _DIRTY_BYTES_PER_RECORD):
            self._folder.transact(partial(_hold, _prefix(owner), batch), write=True)

    def release(self, owner: str, ids: Iterable[bytes], guard: Guard) -> bool:
        batch = None
        for batch in by_count(ids, _KEYS_PER_TRANSACTION):
            if not self._folder.transact(
                partial(_release, _prefix(owner), batch, guard), write=True
            ):
                return False
        if batch:
            if guard.value:
                # LMDB reuses freed pages only after one more commit, which the next put would be.
                self.swap_ref(guard.name, guard.value, guard.value)
            self._has_released = True
            self._tidy()
        return True

    def _tidy(self) -> None:
        """Compact a bloated file, but not under an open run, which will soon fill it again."""
        if self._tokens or not (self._has_released and self._durable) or self._closed:
            return
        self._has_released = False
        used = self._folder.transact(lambda file, transaction: file.used_bytes(transaction))
        if self.stored_bytes() > _MAX_BLOAT * used + _MIN_SAVING:
            with suppress(StoreFullError):  # the free pages will be used again in any case
                self.compact()

    def held(self, owner: str) -> Iterator[bytes]:
        return (key[-ID_BYTES:] for key in self._keys("held", _prefix(owner)))

    def owners(self) -> list[str]:
        names: list[str] = []
        start = b""
        while keys := self._folder.transact(partial(_keys_from, "held", start, b"", 1)):
            name = keys[0].partition(b"\0")[0]
            names.append(name.decode(errors="replace"))
            if name + b"\1" <= start:
                raise _disordered(self._folder.data_path)
            start = name + b"\1"
        return names

    def _keys(self, table: str, prefix: bytes) -> Iterator[bytes]:
        start = prefix
        while keys := self._folder.transact(
            partial(_keys_from, table, start, prefix, _KEYS_PER_TRANSACTION)
        ):
            if keys[-1] < start:
                raise _disordered(self._folder.data_path)
            yield from keys
            start = keys[-1] + b"\0"

    def read_ref(self, name: str) -> bytes | None:
        return self._folder.transact(partial(_read_ref, name))

    def swap_ref(self, name: str, old: bytes | None, new: bytes | None) -> bool:
        def swap(file: LmdbFile, transaction: Any) -> bool:
            if _read_ref(name, file, transaction) != old:
                return False
            if new is None:
                transaction.delete(name.encode(), db=file.tables.refs)
            else:
                transaction.put(name.encode(), new, db=file.tables.refs)
            return True

        return self._folder.transact(swap, write=True)

    def ref_names(self) -> list[str]:
        return [key.decode(errors="replace") for key in self._keys("refs", b"")]

    @contextmanager
    def announce(self, token: int) -> Iterator[None]:
        with self._folder.announce(token):
            self._tokens.add(token)
            try:
                yield
            finally:
                self._tokens.discard(token)
        with suppress(StoreError):  # the run may be closing after an error that says more
            self._tidy()

    def is_alive(self, token: int) -> bool | None:
        return self._folder.is_alive(token)

    def faults(self) -> list[str]:
        return self._folder.faults()

    def compact(self) -> None:
        self._folder.rewrite(_copy_tables)

    def stored_bytes(self) -> int:
        with translating_os_errors(self._folder.path):
            return os.path.getsize(self._folder.data_path)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._folder.close()


def _prefix(owner: str) -> bytes:
    return owner.encode() + b"\0"


def _disordered(path: str) -> DamagedError:
    return DamagedError(f"{path} is damaged: its keys are out of order")


def _read_ref(name: str, file: LmdbFile, transaction: Any) -> bytes | None:
    value: bytes | None = transaction.get(name.encode(), db=file.tables.refs)
    return value


def _read(ids: Sequence[bytes], file: LmdbFile, transaction: Any) -> list[bytes | None]:
    """Read at least one record from the front of `ids`."""
    found, total = [], 0
    for key in ids:
        data = transaction.get(key, db=file.tables.records)
        found.append(data)
        size = len(data or b"")
        file.touched()
        total += size
        if total >= _READ_BYTES:
            break
    return found


def _keys_from(
    table: str, start: bytes, prefix: bytes, limit: int, file: LmdbFile, transaction: Any
) -> list[bytes]:
    keys = []
    for key in islice(file.keys_from(transaction, table, start), limit):
        if not key.startswith(prefix):
            break
        keys.append(key)
        file.touched()
    return keys


def _owner_count(key: bytes, file: LmdbFile, transaction: Any) -> int:
    return int.from_bytes(transaction.get(key, b"\1", db=file.tables.shared))


def _set_owner_count(key: bytes, count: int, file: LmdbFile, transaction: Any) -> None:
    if count > 1:
        transaction.put(key, count.to_bytes(4), db=file.tables.shared)
    else:
        transaction.delete(key, db=file.tables.shared)


def _hold(
    prefix: bytes, records: list[tuple[bytes, bytes]], file: LmdbFile, transaction: Any
) -> None:
    for key, data in records:
        stored = transaction.get(key, db=file.tables.records)
        if stored != data:
            transaction.put(key, data, db=file.tables.records)
        is_new_owner = transaction.put(prefix + key, b"", db=file.tables.held, overwrite=False)
        if is_new_owner and stored is not None:
            _set_owner_count(key, _owner_count(key, file, transaction) + 1, file, transaction)
        file.touched()


def _release(
    prefix: bytes, ids: list[bytes], guard: Guard, file: LmdbFile, transaction: Any
) -> bool:
    if _read_ref(guard.name, file, transaction) != guard.value:
        return False
    for key in ids:
        if transaction.delete(prefix + key, db=file.tables.held):
            count = _owner_count(key, file, transaction)
            if count > 1:
                _set_owner_count(key, count - 1, file, transaction)
            else:
                transaction.delete(key, db=file.tables.records)
        file.touched()
    return True


def _copy_tables(source: LmdbFile, target: LmdbFile) -> None:
    """Copy in batches. LMDB's own compacting copy would make the whole file resident."""

    def entries(transaction: Any, table: Any) -> Iterator[tuple[bytes, bytes]]:
        for key, value in transaction.cursor(table):
            source.touched()
            yield key, value

    def append(table: Any, batch: list[tuple[bytes, bytes]], transaction: Any) -> None:
        for key, value in batch:
            if not transaction.put(key, value, db=table, append=True):
                raise _disordered(source.path)
        target.touched()

    def copy(reading: Any) -> None:
        for old, new in zip(source.tables, target.tables, strict=True):
            for batch in by_size(entries(reading, old), _WRITE_BYTES // 4, 256):
                target.transact(partial(append, new, batch), write=True)

    source.transact(copy, write=False)
