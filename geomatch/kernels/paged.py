"""The compiled side of paged arrays."""

from typing import Any

from llvmlite import ir
from numba.core import types

from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.simd import Lanes, Memory, any_lane, lane, pointer, primitive
from geomatch_storage.windows import NotFetchedError, Paged


@primitive
def _fetch(_: Any, address: Any, key: Any, tile: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2)
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.none(types.int64, types.int64, types.int64), emit


@subroutine
def _bring_in(stamps: Memory, fault: int, key: int, tile: int) -> None:
    _fetch(fault, key, tile)
    if stamps[tile] == 0:
        raise NotFetchedError


@inline
def _touch(stamps: Memory, clock: Memory, fault: int, key: int, tile: int) -> None:
    """Make a tile resident. It stays so until `RECENT_TILES` other tiles have been asked for.

    It takes no `Paged`, so that it is compiled once for arrays of every type.
    """
    if stamps[tile] == 0:
        _bring_in(stamps, fault, key, tile)
    clock[0] += 1
    stamps[tile] = clock[0]


@inline
def _touch_lanes(
    stamps: Memory, clock: Memory, fault: int, key: int, tiles: Lanes, lanes: int
) -> None:
    first = lane(tiles, 0)
    _touch(stamps, clock, fault, key, first)
    if any_lane((tiles ^ first) > 0):  # most often, all are in one tile
        for k in range(1, lanes):
            _touch(stamps, clock, fault, key, lane(tiles, k))


@inline
def row(array: Paged, index: int, width: int) -> Memory:
    """A resident row, and those after it in its tile."""
    if array.fault:
        stamps, clock = pointer(array.stamps, 0), pointer(array.clock, 0)
        _touch(stamps, clock, array.fault, array.key, index >> array.shift)
    return pointer(array.data, index * width)


@inline
def rows_at(array: Paged, indices: Lanes, lanes: int) -> Memory:
    """The array, with the row that each lane names resident."""
    if array.fault:
        stamps, clock = pointer(array.stamps, 0), pointer(array.clock, 0)
        _touch_lanes(stamps, clock, array.fault, array.key, indices >> array.shift, lanes)
    return pointer(array.data, 0)
