"""Fit constants to pieces whose prices are known only up to one, by least squares on overlaps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.simd import pointer
from geomatch.solvers.transport.basis import Floats, Indices

TRUST = 1e-6  # in a piece's own constant, beside its overlaps
FIXED = 1e3  # the same for a piece with spare capacity, whose price is known to be zero
RESIDUAL = 1e-6  # of the first one's square, at which the fit is good enough
MAX_ITERATIONS = 2000


class Links(NamedTuple):
    """Pairs of pieces, their overlap, and that times the second's prices less the first's."""

    first: Indices
    second: Indices
    weights: Floats
    excesses: Floats


@inline
def _dot(x: Floats, y: Floats, divisors: Floats) -> float:
    total = 0.0
    for k in range(len(x)):
        total += x[k] * y[k] / divisors[k]
    return total


@kernel
def _fit(links: Links, diagonal: Floats, residual: Floats, room: Floats, shifts: Floats) -> None:
    """Solve the normal equations by conjugate gradients, with Jacobi's preconditioner."""
    way, image = pointer(room, 0), pointer(room, len(shifts))
    norm = first = _dot(residual, residual, diagonal)
    turn = 0.0
    for _ in range(MAX_ITERATIONS):
        if not norm > RESIDUAL * first:
            return
        for k in range(len(shifts)):
            way[k] = residual[k] / diagonal[k] + turn * way[k]
            image[k] = diagonal[k] * way[k]
        for k in range(len(links.first)):
            image[links.first[k]] -= links.weights[k] * way[links.second[k]]
            image[links.second[k]] -= links.weights[k] * way[links.first[k]]
        curvature = 0.0
        for k in range(len(shifts)):
            curvature += way[k] * image[k]
        for k in range(len(shifts)):
            shifts[k] += norm / curvature * way[k]
            residual[k] -= norm / curvature * image[k]
        before, norm = norm, _dot(residual, residual, diagonal)
        turn = norm / before


def shifts_for(links: Links, anchors: NDArray[np.bool_]) -> Floats:
    """The constant to add to each piece's prices. That of an anchor stays near zero."""
    # Scaled to about 1, so that no square overflows.
    scale, count = float(np.abs(links.excesses).max(initial=0)) or 1.0, len(anchors)
    overlap = np.bincount(links.first, links.weights, count)
    overlap += np.bincount(links.second, links.weights, count)
    diagonal = np.where(overlap > 0, overlap * (1 + np.where(anchors, FIXED, TRUST)), 1.0)
    pulls = [np.bincount(ends, links.excesses / scale, count).astype(float) for ends in links[:2]]
    shifts = np.zeros(count)
    _fit(links, diagonal, pulls[0] - pulls[1], np.zeros(2 * count), shifts)
    return shifts * scale
