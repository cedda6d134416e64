"""The one place where stored bytes are checked against their IDs."""

from collections.abc import Iterator, Sequence

from geomatch_storage import checksums
from geomatch_storage.backends import Backend
from geomatch_storage.errors import DamagedError
from geomatch_storage.ids import Id
from geomatch_storage.records import id_of

MISSING = "is missing"


def fault_of(key: bytes, data: bytes | None) -> str | None:
    """Say what is wrong with the bytes that a back end returned for an ID, if anything."""
    if data is None:
        return MISSING
    if not checksums.recognises(key, data):
        if id_of(data) != key:
            return "does not match its hash"
        checksums.remember(key, data)
    return None


def read_checked(backend: Backend, ids: Sequence[bytes], near: Sequence[str]) -> Iterator[bytes]:
    for key, data in zip(ids, backend.get(ids, near) if ids else (), strict=True):
        fault = fault_of(key, data)
        if fault or data is None:
            raise DamagedError(f"the store is damaged: record {Id(key).short} {fault}")
        yield data
