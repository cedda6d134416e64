"""A store's folder: its files, and the locks that let processes share them.

LMDB's own locks need a lock file that readers write to. Here a transaction locks the folder itself
(shared to read, exclusive to write), so a reader needs no write permission and leaves no trace, a
killed process leaves nothing stale, and the data file can be replaced between two transactions.
"""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, TypeVar

from geomatch_storage.backends.lmdb_file import LmdbFile
from geomatch_storage.backends.lmdb_salvage import SalvagedFile, find_faults
from geomatch_storage.errors import DamagedError, LocationError, translating_os_errors
from geomatch_storage.forking import fork_safe_lock, reset_in_child

T = TypeVar("T")
DATA_FILE = "data.mdb"
_DRAFT_FILE = "data.mdb.draft"
_HOLDERS_FILE = "holders.lock"
# Checking the structure of a file of this size takes milliseconds.
_ALWAYS_CHECKED_BYTES = 4 << 20
# What a folder may contain and still count as empty.
_IGNORED = {_DRAFT_FILE, _HOLDERS_FILE, "lost+found", ".DS_Store"}


class Folder:
    """This process's one handle on a folder. LMDB refuses to open a file twice."""

    def __init__(self, path: str, durable: bool) -> None:
        self.path = path
        self.data_path = os.path.join(path, DATA_FILE)
        self._durable = durable
        self._users = 0
        self._writing = fork_safe_lock()  # held with the folder's exclusive lock, and taken first
        self._mutex = fork_safe_lock()
        self._lent: Any = None  # what other threads read while one writes
        self._file: LmdbFile | SalvagedFile | None = None
        self._seen = (0, 0)  # the data file's inode and size at the last transaction
        self._holders: int | None = None
        self._announced: set[int] = set()
        reset_in_child(self, Folder._start_afresh)

    def _start_afresh(self) -> None:
        """A forked child has none of its parent's byte locks, and may not use its LMDB handle."""
        self._announced.clear()
        self._close_file()

    @contextmanager
    def _locked(self, *, exclusive: bool) -> Iterator[int]:
        turn = self._writing if exclusive else nullcontext()
        with turn, self._mutex, translating_os_errors(self.path):
            descriptor = os.open(self.path, os.O_RDONLY)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
                yield descriptor
            finally:
                fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing is not enough after a fork
                os.close(descriptor)

    def _current_file(self, write: bool) -> Any:
        status = os.stat(self.data_path)
        inode, size = self._seen
        if status.st_ino != inode or status.st_size < size:  # replaced, or cut short
            self._close_file()
        if self._file is None:
            unchanged = _left_sound.pop(self.path, None) == _signature(status)
            if faults := [] if unchanged else find_faults(self.data_path):
                self._file = SalvagedFile(self.data_path, faults)
        self._seen = status.st_ino, status.st_size
        if write and isinstance(self._file, SalvagedFile):
            raise DamagedError(
                f"{self.data_path} is damaged ({self._file.faults[0]}) and cannot be written to: "
                "`geomatch store copy` rescues the runs that are intact"
            )
        if self._file is None or write > self._file.writable:
            self._close_file()
            self._file = LmdbFile(self.data_path, writable=write, durable=self._durable)
        return self._file

    def faults(self) -> list[str]:
        with self._writing, self._locked(exclusive=False):
            file = self._current_file(write=False)
            faults = file.faults if isinstance(file, SalvagedFile) else []
            return [f"{self.data_path} is damaged: {fault}" for fault in faults]

    def _close_file(self) -> None:
        file, self._file = self._file, None
        if file:
            file.close()

    def transact(self, work: Callable[[LmdbFile, Any], T], *, write: bool = False) -> T:
        file: Any
        result: T
        if write:
            with self._locked(exclusive=True):
                file = self._current_file(write)
                result = file.transact(partial(work, file), write=True, lend=self._lending)
                return result
        with self._mutex:
            if self._lent is not None:
                file = self._file
                result = file.read_beside(partial(work, file), self._lent)
                return result
            with self._locked(exclusive=False):
                file = self._current_file(write)
                result = file.transact(partial(work, file), write=False)
                return result

    @contextmanager
    def _lending(self, before: Any) -> Iterator[None]:
        """Let this process's other threads read, under the writer's lock on the folder."""
        self._lent = before
        self._mutex.release()
        try:
            yield
        finally:
            self._mutex.acquire()
            self._lent = None

    def create_if_empty(self) -> None:
        with self._locked(exclusive=True) as descriptor:
            names = set(os.listdir(self.path))
            if DATA_FILE in names:
                return
            if names - _IGNORED:
                raise LocationError(
                    f"{self.path} is not a geomatch store, and holds other files: "
                    "name a new or empty folder"
                )
            with self._draft(descriptor):
                pass

    def rewrite(self, copy: Callable[[LmdbFile, LmdbFile], None]) -> None:
        """Replace the data file with one that `copy` fills from it."""
        with self._locked(exclusive=True) as descriptor, self._draft(descriptor) as draft:
            copy(self._current_file(write=True), draft)
            old = os.stat(self.data_path)
            os.chmod(draft.path, old.st_mode)
            with suppress(PermissionError):  # only root may give a file away
                os.chown(draft.path, old.st_uid, old.st_gid)
            self._close_file()

    @contextmanager
    def _draft(self, folder_descriptor: int) -> Iterator[LmdbFile]:
        """Yield a new file that becomes the data file in one step, or not at all."""
        path = os.path.join(self.path, _DRAFT_FILE)
        with suppress(FileNotFoundError):
            os.remove(path)
        try:
            draft = LmdbFile(path, writable=True, durable=False, create=True)
            try:
                yield draft
                if self._durable:
                    draft.sync()
            finally:
                draft.close()
            os.replace(path, self.data_path)
            if self._durable:
                os.fsync(folder_descriptor)
        finally:
            with suppress(FileNotFoundError):
                os.remove(path)

    @contextmanager
    def announce(self, token: int) -> Iterator[None]:
        """Lock byte number `token` of the holders file. The system unlocks it if we die."""
        with self._mutex, translating_os_errors(self.path):
            if self._holders is None:
                path = os.path.join(self.path, _HOLDERS_FILE)
                self._holders = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            fcntl.lockf(self._holders, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, token)
            self._announced.add(token)
        try:
            yield
        finally:
            with self._mutex:
                self._announced.discard(token)
                if self._holders is not None:
                    fcntl.lockf(self._holders, fcntl.LOCK_UN, 1, token)

    def is_alive(self, token: int) -> bool:
        with self._mutex, translating_os_errors(self.path):
            if token in self._announced:
                return True
            # Closing any descriptor of a file drops the process's locks on it, so reuse ours.
            if self._holders is not None:
                return _is_locked(self._holders, token)
            try:
                with open(os.path.join(self.path, _HOLDERS_FILE), "rb") as holders:
                    return _is_locked(holders.fileno(), token)
            except FileNotFoundError:
                return False

    def close(self) -> None:
        with _registry_lock, self._mutex:
            self._users -= 1
            if self._users == 0:
                del _registry[self.path]
                with suppress(OSError):
                    status = os.stat(self.data_path)
                    if isinstance(self._file, LmdbFile) and status.st_size > _ALWAYS_CHECKED_BYTES:
                        _left_sound[self.path] = _signature(status)
                self._close_file()
                if self._holders is not None:
                    os.close(self._holders)
                    self._holders = None


def _signature(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_ctime_ns


def _is_locked(descriptor: int, offset: int) -> bool:
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, offset)
    except (BlockingIOError, PermissionError):
        return True
    fcntl.lockf(descriptor, fcntl.LOCK_UN, 1, offset)
    return False


# Files as this process closed them. Opening one again for each of many runs need not check it.
_left_sound: dict[str, tuple[int, ...]] = {}
_registry: dict[str, Folder] = {}
_registry_lock = fork_safe_lock()


def open_folder(location: str, *, create: bool, durable: bool) -> Folder:
    path = os.path.realpath(location)
    if os.path.exists(path) and not os.path.isdir(path):
        raise LocationError(f"{location} is a file, but a store is a folder")
    exists = os.path.exists(os.path.join(path, DATA_FILE))
    if not exists and not create:
        reason = f"it has no {DATA_FILE}" if os.path.isdir(path) else "there is no such folder"
        raise LocationError(f"{location} is not a geomatch store: {reason}")
    with _registry_lock:
        folder = _registry[path] = _registry.get(path) or Folder(path, durable)
        folder._users += 1
    try:
        if not exists:
            with translating_os_errors(path):
                os.makedirs(path, exist_ok=True)
            folder.create_if_empty()
    except BaseException:
        folder.close()
        raise
    return folder
