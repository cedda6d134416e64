"""Keep a solver's typed state in the store, and bring it back.

A state is an attrs class. Its fields hold numbers, text, enums, paged arrays, named tuples, lists,
None and other such classes. A field is stored under its ID, which is its name unless it has been
renamed: see `stored_as`. A field that a stored state lacks gets its default.
"""

from __future__ import annotations

import enum
import functools
import typing
from collections.abc import Iterator
from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.typing import DTypeLike, NDArray

from geomatch_storage import Id, Record, Store, StoreError, record
from geomatch_storage.paging import PagedArray, Pager

S = TypeVar("S")

ABSENT = Pager().array(0, np.uint8)  # the value of an array field that is not in use
_MAX_STORED_INTEGER = 1 << 62  # larger ones, such as exact sums, are stored as text


@record("solver_state")
class Snapshot(Record):
    """A solver's state. `revision` rises when a field of it changes its meaning."""

    solver: str
    revision: int
    fields: dict[str, Any]


def stored_as(field_id: str) -> dict[str, str]:
    """The metadata of a renamed field, which keeps its old name as its ID."""
    return {"id": field_id}


class StoredField(typing.NamedTuple):
    """A field of a state, and the ID that it is stored under."""

    name: str
    id: str
    annotation: Any


@functools.cache
def stored_fields(cls: type) -> list[StoredField]:
    """The fields of a state's class, but for those with `init=False`, which are not stored."""
    hints = typing.get_type_hints(cls)
    return [
        StoredField(field.name, field.metadata.get("id", field.name), hints[field.name])
        for field in attrs.fields(cls)
        if field.init
    ]


def _encoded(value: Any) -> Any:
    if isinstance(value, PagedArray):
        return None if value is ABSENT else value.save()
    if attrs.has(kind := type(value)):
        return {field.id: _encoded(getattr(value, field.name)) for field in stored_fields(kind)}
    if isinstance(value, list | tuple):
        return tuple(map(_encoded, value))
    if isinstance(value, enum.Enum):
        return value.value
    return hex(value) if type(value) is int and abs(value) > _MAX_STORED_INTEGER else value


def _decoded(value: Any, annotation: Any, pager: Pager) -> Any:
    if annotation is PagedArray:
        return ABSENT if value is None else pager.open(value)
    if value is None:
        return None
    if arguments := typing.get_args(annotation):
        if typing.get_origin(annotation) is list:
            return [_decoded(item, arguments[0], pager) for item in value]
        return _decoded(value, arguments[0], pager)  # a union with None
    if attrs.has(annotation):
        present = (field for field in stored_fields(annotation) if field.id in value)
        return annotation(**{x.name: _decoded(value[x.id], x.annotation, pager) for x in present})
    if issubclass(annotation, tuple):
        kinds = typing.get_type_hints(annotation).values()
        return annotation(*(_decoded(*item, pager) for item in zip(value, kinds, strict=False)))
    return int(value, 16) if annotation is int and isinstance(value, str) else annotation(value)


def save_state(store: Store, solver: str, revision: int, state: Any) -> Id:
    """Store a state and its arrays. No window may be open on them."""
    return store.put(Snapshot(solver, revision, _encoded(state)))


def load_state(snapshot: Snapshot, cls: type[S], pager: Pager, revision: int) -> S:
    """The state that `save_state` stored, at this revision or an earlier one."""
    if snapshot.revision > revision:
        raise StoreError("this run was stored by a later release of geomatch: upgrade to go on")
    return typing.cast(S, _decoded(snapshot.fields, cls, pager))


def arrays_in(value: Any) -> Iterator[PagedArray]:
    """The paged arrays of a state, or of any part of one."""
    if isinstance(value, PagedArray):
        yield value
    elif attrs.has(kind := type(value)):
        yield from arrays_in([getattr(value, field.name) for field in stored_fields(kind)])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from arrays_in(item)


class Allocator:
    """Makes a state's arrays, and gives the budget of those that it has dropped back."""

    def __init__(self, pager: Pager) -> None:
        self.pager = pager
        self._live: set[PagedArray] = set()

    def zeros(self, rows: int, dtype: DTypeLike, width: int | None = None) -> PagedArray:
        return self.adopt(self.pager.array(rows, np.dtype(dtype), width))

    def copy_of(self, values: NDArray[Any]) -> PagedArray:
        return self.adopt(self.pager.wrap(values))

    def adopt(self, array: PagedArray) -> PagedArray:
        if self.pager.budget is not None:  # else an array goes with its last reference
            self._live.add(array)
        return array

    def disown(self, value: Any) -> None:
        """Leave the arrays in a part of the state to another allocator."""
        self._live.difference_update(arrays_in(value))

    def collect(self, state: Any) -> None:
        """Free the arrays that the state no longer holds. Call it between slices."""
        if self.pager.budget is not None:
            held = set(arrays_in(state))
            for array in self._live - held - {ABSENT}:
                array.free()
            self._live = held
