"""A hash of each point, which orders a set at random whatever order it came in."""

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import kernel, read_only
from geomatch.kernels.simd import pointer, reinterpret

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXER = np.uint64(0xBF58476D1CE4E5B9)


@kernel
def _fill_hashes(points: NDArray[np.float64], into: NDArray[np.uint64]) -> None:
    dim = points.shape[1]
    for index in range(len(into)):
        point, total, salt = pointer(points, index * dim), np.uint64(0), np.uint64(0)
        for axis in range(dim):
            salt += _GOLDEN
            bits = reinterpret(point[axis] + 0.0, np.uint64) + salt  # the sum makes -0.0 into 0.0
            bits = (bits ^ bits >> np.uint64(32)) * _MIXER
            total += bits ^ bits >> np.uint64(29)
        into[index] = (total ^ total >> np.uint64(31)) * _MIXER


def point_hashes(points: NDArray[np.float64]) -> NDArray[np.uint64]:
    """Equal points have equal hashes."""
    hashes = np.empty(len(points), np.uint64)
    _fill_hashes(read_only(points), hashes)
    return hashes
