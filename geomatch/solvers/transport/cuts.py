"""Where entries lie, and cuts of them into patches. Each seed gives cuts along other planes."""

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.simd import Memory, pointer, scratch
from geomatch.solvers.transport.basis import Floats, Indices

GOLDEN = 0.6180339887498949
_SAMPLES = 16  # positions that choose a cut: so few that cuts fall elsewhere each time
_TRIM = 2  # of them at each end, so that a few far points do not choose the axis
_MAX_DEPTH = 256  # a cut takes off at least an eighth


def fractions(seed: int, count: int) -> Floats:
    """Numbers from 0 to 1 that are spread evenly, also from one seed to the next."""
    places = np.arange(1, count + 1)
    return np.asarray(np.modf((seed + 1) * GOLDEN * places + np.sqrt(places + 1.0))[0])


def normal_for(seed: int, dim: int) -> Floats:
    """Of the plane in which positions are mirrored."""
    normal = fractions(seed, dim) - 0.5
    return np.asarray(normal / np.sqrt(sum(np.square(normal).tolist())))


@inline
def place_entry(dim: int, tail: Memory, head: Memory, normal: Memory, into: Memory) -> None:
    along = 0.0
    for axis in range(dim):
        along += (tail[axis] + head[axis]) * normal[axis]
    for axis in range(dim):
        into[axis] = tail[axis] + head[axis] - 2 * along * normal[axis]


@inline
def _mirror_in(
    dim: int, a: Floats, b: Floats, ends: tuple[Indices, Indices], normal: Floats, into: Floats
) -> None:
    rows, columns = ends
    for k in range(len(rows)):
        head = pointer(b, columns[k] * dim)
        tail = pointer(a, rows[k] * dim) if rows[k] < len(a) else head
        place_entry(dim, tail, head, pointer(normal, 0), pointer(into, k * dim))


@kernel
def _mirror(
    a: Floats, b: Floats, ends: tuple[Indices, Indices], normal: Floats, into: Floats
) -> None:
    if len(normal) == 2:  # a constant, so that the loops over the axes are unrolled
        _mirror_in(2, a, b, ends, normal, into)
    elif len(normal) == 3:
        _mirror_in(3, a, b, ends, normal, into)
    else:
        _mirror_in(len(normal), a, b, ends, normal, into)


def positions(a: Floats, b: Floats, rows: Indices, columns: Indices, seed: int) -> Floats:
    """Twice the entries' midpoints, mirrored in a plane that the seed chooses.

    An entry whose row is past those of `a` is spare capacity, and lies at its column.
    """
    places = np.empty((len(rows), b.shape[1]))
    _mirror(a, b, (rows, columns), normal_for(seed, b.shape[1]), places)
    return places


@inline
def _choose_cut(places: Floats, items: Memory, count: int, rank: int) -> tuple[int, float]:
    """The widest axis of a sample of the items, and the sample's value of some rank on it."""
    sample, widest, width, value = scratch(np.float64, _SAMPLES), 0, -1.0, 0.0
    for axis in range(places.shape[1]):
        for k in range(_SAMPLES):
            new, at = places[items[k * count // _SAMPLES], axis], k
            while at and sample[at - 1] > new:
                sample[at], at = sample[at - 1], at - 1
            sample[at] = new
        spread = sample[_SAMPLES - 1 - _TRIM] - sample[_TRIM]
        if spread > width:
            widest, width, value = axis, spread, sample[rank]
    return widest, value


@kernel
def _cut(places: Floats, size: int, order: Indices, ends: Indices) -> int:
    dim, items, stops = places.shape[1], pointer(order, 0), scratch(np.int64, _MAX_DEPTH)
    start, count, depth, stops[0] = 0, 0, 1, len(order)
    while depth:
        stop = stops[depth - 1]
        if stop - start <= size:
            ends[count], start, count, depth = stop, stop, count + 1, depth - 1
            continue
        rank = _SAMPLES // 2 - stop % 2
        axis, value = _choose_cut(places, pointer(items, start), stop - start, rank)
        middle, keys = start, pointer(places, axis)
        for at in range(start, stop):
            item = items[at]
            items[at], items[middle] = items[middle], item
            middle += keys[item * dim] < value
        if 8 * min(middle - start, stop - middle) < stop - start:  # many lie on the plane
            middle = (start + stop) // 2
        stops[depth], depth = middle, depth + 1
    return count


def cut(places: Floats, size: int) -> tuple[Indices, NDArray[np.int32]]:
    """Group positions into kd cells of at most `size`: their order, and where each cell ends."""
    order, ends = np.arange(len(places), dtype=np.int32), np.empty(len(places), np.int32)
    return order, ends[: _cut(places, size, order, ends)].copy()
