"""Round points to 16 bits and pack them, as factors of a matrix product that bounds distances.

The product gives the distance between two rounded points almost exactly. By the triangle
inequality, the true one differs from it by at most the two distances that the points were moved.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.ctransform.interface import Floats
from geomatch.kernels.jit import inline, kernel, read_only, shared
from geomatch.kernels.metrics import LANES
from geomatch.kernels.simd import (
    absolute,
    convert,
    load,
    maximum,
    min_lane,
    pointer,
    reinterpret,
    splat,
    store,
    sum_lanes,
)

Words = NDArray[np.int32]  # each holds two coordinates

PANEL = 32  # targets that are stored together, word by word
GROUP = 6  # queries at once: their sums then fill twelve registers
DEPTH = 64  # words in one partial sum. So much of a panel stays in the fastest cache
_MAX_COORDINATE = 2**15 - 1
_MAX_LENGTH = 2**15.5 - DEPTH  # of a part of a point before rounding, so that no sum reaches 2^31
_MIN_SCALE = 2.0**-400  # so that nothing underflows
_ROUNDER = 1.5 * 2.0**52  # added to a number, it leaves the nearest integer in the lowest bits


class Factor(NamedTuple):
    """Centred points, each as integers times its scale, and how far that moved it at most.

    `squares` has the rounded points' squared lengths, less their `error_share`.
    """

    points: Words
    squares: Floats
    scales: Floats
    errors: Floats

    @classmethod
    def empty(cls, count: int, dim: int, together: int = PANEL) -> "Factor":
        words = np.empty((count + -count % together, words_of(dim)), np.int32)
        return cls(words, *np.empty((3, count)))

    def rows(self, start: int, stop: int) -> "Factor":
        """Of some targets, from the start of a panel on."""
        some = slice(start, stop + -stop % PANEL)
        return Factor(self.points[some], self.squares[some], self.scales[some], self.errors[some])


@shared
def error_share(dim: int) -> float:
    """The squared distance of two rounded points errs by less than this times |x|^2 + |y|^2.

    The partial sums are exact, and are added in float32. If none passes through more than k
    roundings, twice their total errs by at most k u / (1 - k u) times that, with u = 2^-24 (Higham,
    Accuracy and Stability of Numerical Algorithms, 2002, section 3.1). All the float64 steps, here
    and in a true cost, add less than u.
    """
    return 1.01 * (dim // (2 * DEPTH) + 2) * 2.0**-24


@inline
def _finest_scale(offsets: Floats) -> float:
    longest, largest = 0.0, splat(0.0, LANES)
    for start in range(0, len(offsets), 2 * DEPTH):
        sums = splat(0.0, LANES)
        for at in range(start, min(start + 2 * DEPTH, len(offsets)), LANES):
            some = load(offsets, at, LANES)
            sums, largest = sums + some * some, maximum(absolute(some), largest)
        longest = max(longest, sum_lanes(sums))
    return max(
        math.sqrt(longest) / _MAX_LENGTH, -min_lane(0.0 - largest) / _MAX_COORDINATE, _MIN_SCALE
    )


@kernel
def _round(
    points: Floats, centre: Floats, together: int, offsets: Floats, line: Words, into: Factor
) -> None:
    """So many points are stored `together`. `offsets` and `line` are zeros, to work in."""
    dim, width = len(centre), into.points.shape[1]
    own, origin, rounded = pointer(offsets, 0), pointer(centre, 0), pointer(line, 0)
    for index in range(len(points)):
        point = pointer(points, index * dim)
        for axis in range(dim):
            own[axis] = point[axis] - origin[axis]
        scale = _finest_scale(offsets)
        squares = misses = splat(0.0, LANES)
        for at in range(0, len(offsets), LANES):
            exact = load(own, at, LANES) * (1 / scale)
            shifted = exact + _ROUNDER
            whole = shifted - _ROUNDER
            squares, misses = squares + whole * whole, misses + (exact - whole) * (exact - whole)
            integers = convert(reinterpret(shifted, np.int64), np.int16)
            store(rounded, at // 2, reinterpret(integers, np.int32))
        out = pointer(into.points, (index - index % together) * width + index % together)
        for word in range(width):
            out[word * together] = rounded[word]
        into.squares[index] = sum_lanes(squares) * (1 - error_share(dim)) * scale * scale
        # The margin is for float64's rounding of `exact`, whose length is under 2^20.
        into.errors[index] = (math.sqrt(sum_lanes(misses)) + 2**-28) * scale
        into.scales[index] = scale


def words_of(dim: int) -> int:
    """In a rounded point."""
    return (dim + 1) // 2


def _fill(points: Floats, centre: Floats, together: int, into: Factor) -> Factor:
    offsets = np.zeros(len(centre) + -len(centre) % LANES)
    line = np.zeros(len(offsets) // 2, np.int32)
    into.points[len(points) - len(points) % together :] = 0
    _round(read_only(points), centre, together, offsets, line, into)
    return into


def as_queries(points: Floats, centre: Floats) -> Factor:
    """The left factor, in whole groups. The rows of each group hold its transpose."""
    return _fill(points, centre, GROUP, Factor.empty(len(points), len(centre), GROUP))


def as_targets(points: Floats, centre: Floats, into: Factor | None = None) -> Factor:
    """The right factor, in whole panels. The rows of each panel hold its transpose."""
    return _fill(points, centre, PANEL, into or Factor.empty(len(points), len(centre)))
