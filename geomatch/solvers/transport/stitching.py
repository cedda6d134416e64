"""Fit constants to pieces whose prices are known only up to one, by least squares on overlaps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.simd import pointer
from geomatch.solvers.transport.basis import Floats, Indices

TRUST = 1e-6  # in a piece's own constant, beside its overlaps
FIXED = 1e3  # the same for a piece with spare capacity, whose price is known to be zero
MAX_COMPARED = 4  # earlier votes on a column, with each; a heavy column has very many
RESIDUAL = 1e-6  # of the first one's square, at which the fit is good enough
MAX_ITERATIONS = 2000


class Links(NamedTuple):
    """Pairs of pieces, their overlap, and that times the second's prices less the first's."""

    first: Indices
    second: Indices
    weights: Floats
    excesses: Floats


class Votes(NamedTuple):
    """Each piece's prices for its columns, in a run. `anchors` marks those with spare capacity."""

    pieces: Indices
    columns: Indices
    weights: Floats
    prices: Floats
    anchors: NDArray[np.bool_]


@kernel
def _link(votes: Votes, totals: Floats, latest: Indices, room: Indices, into: Links) -> int:
    """Compare each vote with the last few on its column. Returns the number of links."""
    earlier, link_to = pointer(room, 0), pointer(room, len(votes.pieces))
    pieces, weights, prices = (
        pointer(votes.pieces, 0),
        pointer(votes.weights, 0),
        pointer(votes.prices, 0),
    )
    count = first = 0
    for vote, column in enumerate(votes.columns):
        if vote and pieces[vote] != pieces[vote - 1]:
            first = count
        other, share = latest[column], weights[vote] / totals[column]
        earlier[vote], latest[column] = other, vote
        for _ in range(MAX_COMPARED):
            if other < 0:
                break
            link = link_to[pieces[other]]
            if link < first:
                link = link_to[pieces[other]] = count
                into.first[link], into.second[link], count = pieces[other], pieces[vote], count + 1
            pointer(into.weights, 0)[link] += share * weights[other]
            pointer(into.excesses, 0)[link] += (
                share * weights[other] * (prices[vote] - prices[other])
            )
            other = earlier[other]
    return count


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


def shifts_for(links: Links, anchors: NDArray[np.bool_], trust: float = TRUST) -> Floats:
    """The constant to add to each piece's prices. That of an anchor stays near zero."""
    # Scaled to about 1, so that no square overflows.
    scale, count = float(np.abs(links.excesses).max(initial=0)) or 1.0, len(anchors)
    overlap = sum(np.bincount(ends, links.weights, count) for ends in (links.first, links.second))
    diagonal = np.where(overlap > 0, overlap * (1 + np.where(anchors, FIXED, trust)), 1.0)
    pulls = [np.bincount(ends, links.excesses / scale, count).astype(float) for ends in links[:2]]
    shifts = np.zeros(count)
    _fit(links, diagonal, pulls[0] - pulls[1], np.zeros(2 * count), shifts)
    return shifts * scale


def stitched(votes: Votes, columns: int, trust: float = TRUST) -> Floats:
    """Each column's mean vote, once the pieces' constants are fitted."""
    totals, most = np.bincount(votes.columns, votes.weights), MAX_COMPARED * len(votes.pieces)
    (first, second), (weights, excesses) = np.empty((2, most), np.int32), np.zeros((2, most))
    room = np.full(len(votes.pieces) + len(votes.anchors), -1, np.int32)
    links = Links(first, second, weights, excesses)
    count = _link(votes, totals.astype(np.float64), np.full(columns, -1, np.int32), room, links)
    links = Links(first[:count], second[:count], weights[:count], excesses[:count])
    shifts = shifts_for(links, votes.anchors, trust)
    prices = votes.weights * (votes.prices + shifts.take(votes.pieces))
    return np.bincount(votes.columns, prices) / totals
