"""From a location to an open store of a known format."""

import os
import re
from collections.abc import Callable

from geomatch_storage.backends import Backend
from geomatch_storage.backends.memory import MemoryBackend
from geomatch_storage.errors import DamagedError, LocationError
from geomatch_storage.refs import FORMAT_REF
from geomatch_storage.store import Store

FORMAT_VERSION = 1
ENTRY_POINT_GROUP = "geomatch.backends"
_named_memories: dict[str, MemoryBackend] = {}


def open_store(
    location: str | os.PathLike[str] | Backend | Store,
    *,
    create: bool = True,
    readonly: bool = False,
) -> Store:
    """Open a store, making it first if `create` is set and the location is new or empty.

    `location` is a folder, ``s3://bucket/prefix``, ``memory://`` (with a name after it, to open
    the same one again), or a URL whose scheme is an entry point in the group
    ``geomatch.backends``. A back end or a store may be passed too, and is left open afterwards.
    """
    if isinstance(location, Store):
        return location.borrow(readonly=readonly)
    create = create and not readonly
    if isinstance(location, str | os.PathLike):
        backend = _open_backend(os.fsdecode(location), create, readonly)
        return checked_store(backend, create=create, readonly=readonly, on_close=backend.close)
    if isinstance(location, Backend):
        return checked_store(location, create=create, readonly=readonly, on_close=lambda: None)
    raise LocationError(f"a store is a folder, a URL or a store object, not {type(location)}")


def checked_store(
    backend: Backend,
    *,
    create: bool,
    readonly: bool,
    on_close: Callable[[], None],
    temporary: bool = False,
) -> Store:
    try:
        _check_format(backend, create)
    except BaseException:
        on_close()
        raise
    return Store(backend, readonly=readonly, on_close=on_close, temporary=temporary)


def _open_backend(location: str, create: bool, readonly: bool) -> Backend:
    if not location:
        raise LocationError("the store's location is empty")
    url = re.match(r"([A-Za-z][A-Za-z0-9+.-]*)://(.*)", location, re.DOTALL)
    if url is None:
        from geomatch_storage.backends.lmdb import LmdbBackend

        return LmdbBackend(os.path.expanduser(location), create=create, readonly=readonly)
    scheme = url[1].lower()
    if scheme == "memory":
        return _named_memories.setdefault(url[2], MemoryBackend()) if url[2] else MemoryBackend()
    if scheme == "s3":
        from geomatch_storage.backends.s3 import S3Backend

        return S3Backend(location, create=create, readonly=readonly)

    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINT_GROUP, name=scheme):
        backend: Backend = entry.load()(location, create=create, readonly=readonly)
        return backend
    raise LocationError(f"no back end is installed for {scheme}:// stores")


def _check_format(backend: Backend, create: bool) -> None:
    where = backend.location or "the location"
    value = backend.read_ref(FORMAT_REF)
    if value is None:
        names = backend.ref_names()
        if names and FORMAT_REF not in names:
            raise DamagedError(f"{where} is damaged: its format version is missing")
        if not names and not create:
            raise LocationError(f"{where} is not a geomatch store: it is empty")
        if not names:  # losing this swap to another process is fine
            backend.swap_ref(FORMAT_REF, None, b"geomatch-store %d\n" % FORMAT_VERSION)
        value = backend.read_ref(FORMAT_REF)
    stated = re.match(rb"geomatch-store ([1-9][0-9]{0,8})\n", value or b"")
    if stated is None:
        raise DamagedError(f"{where} is damaged: its format version is unreadable")
    if int(stated[1]) > FORMAT_VERSION:
        raise LocationError(
            f"{where} has format version {int(stated[1])}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade geomatch"
        )
