"""Records on their way to the back end."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from geomatch_storage.backends import Backend
from geomatch_storage.forking import fork_safe_lock, reset_in_child
from geomatch_storage.read_log import ReadLog
from geomatch_storage.refs import LOOSE_OWNER

_BUFFER_BYTES = 8 << 20
# Where a write waits for no disk, small ones are faster: they stay in the processor's cache.
_TEMPORARY_BYTES = 2 << 20
_HEADROOM_BYTES = 4 << 20  # that other threads may add while one writes, before they wait for it
# The Python objects around one record, while it is buffered and while it is written.
_BYTES_PER_ENTRY = 900


class Pending(NamedTuple):
    data: bytes
    links: bytes
    tick: int  # when it was last put


class Claimant(Protocol):
    """An open run, or a worker attached to one. It may need whatever is put after `since`."""

    since: int
    read_log: ReadLog | None  # set while it wants to know what the store reads

    @property
    def owners(self) -> tuple[str, ...]: ...

    def keep(self, records: dict[bytes, Pending]) -> None: ...

    def confirm(self) -> None:
        """Raise RunBusyError if the run has been taken over."""


def _put_after(records: dict[bytes, Pending], tick: int) -> dict[bytes, Pending]:
    return {key: entry for key, entry in records.items() if entry.tick > tick}


class Buffer:
    """A put names no run, so a record is written for every claimant that might need it.

    One that all claimants have passed over in a commit is garbage, and is never written.
    """

    def __init__(self, backend: Backend, temporary: bool) -> None:
        self._backend = backend
        self._limit = _TEMPORARY_BYTES if temporary else _BUFFER_BYTES
        self._writing = fork_safe_lock()  # held while records are written, or claimants change
        self._lock = fork_safe_lock()  # held while `pending` changes, and taken second
        self._size = 0
        self._attachments: dict[str, Attachment] = {}
        # Readers take no lock: a record leaves only after it is written, or is garbage.
        self.pending: dict[bytes, Pending] = {}
        self.claimants: Sequence[Claimant] = ()
        self.tick = 0
        self.bytes_added = 0
        reset_in_child(self, Buffer._drop_claimants)

    def _drop_claimants(self) -> None:
        """Open runs stay with the parent of a fork, and so does what was put for them."""
        if self.claimants:
            self.claimants, self._attachments = (), {}
            self.drop_unclaimed()

    def add(self, key: bytes, data: bytes, links: bytes) -> None:
        with self._lock:
            if key not in self.pending:
                self._size += len(data) + len(links) + _BYTES_PER_ENTRY
                self.bytes_added += len(data)
            self.tick += 1
            self.pending[key] = Pending(data, links, self.tick)
            excess = self._size - self._limit
        if excess >= 0 and self._writing.acquire(blocking=excess >= _HEADROOM_BYTES):
            try:
                if self._size >= self._limit:  # else another thread has just written them
                    self.flush()
            finally:
                self._writing.release()

    def flush(self) -> None:
        """Write what has been put so far. Other threads may add more meanwhile."""
        with self._writing:
            with self._lock:
                batch, tick = dict(self.pending), self.tick
            if batch and not self.claimants:
                self._backend.put(LOOSE_OWNER, [(key, entry.data) for key, entry in batch.items()])
            for claimant in self.claimants:
                if records := _put_after(batch, claimant.since):
                    claimant.keep(records)
            self._drop_until(tick)

    def _drop_until(self, tick: int) -> None:
        with self._lock:
            self.pending = _put_after(self.pending, tick)
            self._size = sum(
                len(data) + len(links) + _BYTES_PER_ENTRY
                for data, links, _ in self.pending.values()
            )

    def join(self, claimant: Claimant) -> None:
        with self._writing, self._lock:
            if not self.claimants:
                self.flush()
            claimant.since = self.tick
            self.claimants = (*self.claimants, claimant)

    def leave(self, claimant: Claimant, *, keep: bool) -> None:
        """Remove a claimant, after writing what it may need if `keep` is set."""
        with self._writing, self._lock:
            try:
                if keep and (records := _put_after(self.pending, claimant.since)):
                    claimant.keep(records)
            finally:
                self.claimants = tuple(other for other in self.claimants if other is not claimant)
                self.drop_unclaimed()

    @contextmanager
    def attached(self, run_owner: str, inbox: str) -> Iterator[None]:
        """Claim records for a run's inbox. Threads share one claim, so each is written once."""
        with self._writing, self._lock:
            if inbox not in self._attachments:
                self.join(attachment := Attachment(self._backend, run_owner, inbox))
                self._attachments[inbox] = attachment
            attachment = self._attachments[inbox]
            attachment.users += 1
        try:
            yield
            with self._writing, self._lock:
                if records := _put_after(self.pending, attachment.since):
                    attachment.keep(records)
                attachment.since = self.tick
                self.drop_unclaimed()
        finally:
            with self._writing, self._lock:
                attachment.users -= 1
                if not attachment.users:
                    self._attachments.pop(inbox, None)
                    self.leave(attachment, keep=False)

    def drop_unclaimed(self) -> None:
        with self._writing, self._lock:
            self._drop_until(min((other.since for other in self.claimants), default=self.tick))


class Attachment:
    """The claimant for a worker: it writes to a run's inbox, which the run empties at a commit."""

    def __init__(self, backend: Backend, run_owner: str, inbox: str) -> None:
        self._backend = backend
        self._inbox = inbox
        self.owners = (run_owner, inbox)
        self.since = self.users = 0
        self.read_log: ReadLog | None = None

    def keep(self, records: dict[bytes, Pending]) -> None:
        self._backend.put(self._inbox, [(key, entry.data) for key, entry in records.items()])

    def confirm(self) -> None:
        """A worker holds no lease that it could lose."""
