"""The store as its users see it: records in, records out, and runs."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Self

from geomatch_storage import checksums
from geomatch_storage.backends import Backend
from geomatch_storage.buffer import Buffer
from geomatch_storage.errors import DamagedError, StoreError
from geomatch_storage.ids import Id
from geomatch_storage.ledger import entry_of
from geomatch_storage.reading import fault_of, read_checked
from geomatch_storage.records import R, Record, decode, encode_with_links, id_of
from geomatch_storage.refs import inbox_key, read_run_ref, run_key, run_of
from geomatch_storage.run import Checkpoint, Run

# The most resident memory that a store with one open run adds, for records of up to 1 MB: the
# buffer, a transaction's dirty pages, mapped pages and the run's ledger.
STORE_OVERHEAD = 40 << 20


class Store:
    """Immutable records named by their hashes. Get one from `open_store`. It is thread-safe."""

    def __init__(
        self,
        backend: Backend,
        *,
        readonly: bool,
        on_close: Callable[[], None],
        temporary: bool = False,
    ) -> None:
        self.backend = backend
        self.readonly = readonly
        self._buffer = Buffer(backend, temporary)
        self._on_close: Callable[[], None] | None = on_close

    @property
    def location(self) -> str | None:
        """What another process passes to `open_store`, or None if none can reach this store."""
        return self.backend.location

    @property
    def bytes_written(self) -> int:
        """The total size of the records that have been put."""
        return self._buffer.bytes_added

    def put(self, item: Record) -> Id:
        """Add a record. It is readable here at once, and elsewhere after `flush`."""
        self.require_writable()
        data, links = encode_with_links(item)
        key = id_of(data)
        checksums.remember(key, data)
        self._buffer.add(key, data, links)
        return key

    def get(self, key: Id, cls: type[R]) -> R:
        """Return a record, or raise DamagedError if it is missing or fails its hash."""
        return self.get_many([key], cls)[0]

    def get_many(self, ids: Iterable[Id], cls: type[R]) -> list[R]:
        """Return records in order, with as few calls to the back end as it allows."""
        return [decode(data, cls) for data in self.get_encoded(ids)]

    def get_encoded(self, ids: Iterable[Id]) -> Iterator[bytes]:
        """Yield the checked bytes of records of any kind."""
        self._require_open()
        claimants = self._buffer.claimants
        logs = [log for claimant in claimants if (log := claimant.read_log)]
        wanted = [(key, self._buffer.pending.get(key)) for key in ids]
        stored = read_checked(
            self.backend,
            [key for key, entry in wanted if entry is None],
            [owner for claimant in claimants for owner in claimant.owners],
        )
        try:
            for key, entry in wanted:
                if entry:
                    yield entry.data
                    continue
                data = next(stored)
                for log in logs:
                    log.add(entry_of(key, data))
                yield data
        except DamagedError:
            for claimant in claimants:
                claimant.confirm()  # whoever takes over a run frees what we wrote for it
            raise

    def flush(self) -> None:
        """Make the buffered records readable by other processes."""
        self._require_open()
        self._buffer.flush()

    def run_names(self) -> list[str]:
        self._require_open()
        return [name for ref in self.backend.ref_names() if (name := run_of(ref))]

    def open_run(self, name: str) -> Run:
        """Create or take up a run. Raises RunBusyError if a live process has it open.

        While it is open, nothing that is put from now on is freed before its next commit.
        """
        self.require_writable()
        return Run(self.backend, self._buffer, name)

    def checkpoints(self, name: str) -> list[Checkpoint]:
        """Return a run's checkpoints, newest first, without opening it.

        Only the root records are read. A damaged one is left out, unless all are damaged.
        """
        self._require_open()
        while True:
            value, ref = read_run_ref(self.backend, name)
            roots = self.backend.get(ref.checkpoints, [run_key(name)])
            intact = [
                decode(data, Checkpoint)
                for key, data in zip(ref.checkpoints, roots, strict=True)
                if data and not fault_of(key, data)
            ]
            if len(intact) == len(ref.checkpoints):
                return intact
            if self.backend.read_ref(run_key(name)) == value:  # else a live run has moved on
                if not intact:
                    raise DamagedError(f"every checkpoint of run {name} is damaged")
                return intact

    @contextmanager
    def attach(self, run_name: str) -> Iterator[None]:
        """Put records on behalf of a run that another process has open.

        They are flushed on leaving, and are safe until that run's next commit. Several threads may
        be attached at once.
        """
        self.require_writable()
        with self._buffer.attached(run_key(run_name), inbox_key(run_name)):
            yield

    def borrow(self, *, readonly: bool = False) -> Self:
        """Return a handle on this store that can be closed without closing it."""
        self._require_open()
        handle = copy.copy(self)
        handle.readonly = self.readonly or readonly
        handle._on_close = lambda: None
        return handle

    def require_writable(self) -> None:
        self._require_open()
        if self.readonly:
            raise StoreError("the store was opened read-only")

    def _require_open(self) -> None:
        if self._on_close is None:
            raise StoreError("the store is closed")

    def close(self) -> None:
        self._close(flush=True)

    def _close(self, *, flush: bool) -> None:
        on_close, self._on_close = self._on_close, None
        if on_close:
            try:
                if flush and not self._buffer.claimants:
                    self._buffer.flush()
            finally:
                on_close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._close(flush=error_type is None)

    def __repr__(self) -> str:
        return f"Store({self.location or type(self.backend).__name__})"
