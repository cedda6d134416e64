"""Kernels that compare prices with the floor, which is what the dummy bidders pay."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.paged import row
from geomatch.kernels.simd import load, min_lane, pointer, reinterpret, where
from geomatch.solvers.multiscale.auction.graph import (
    DEGREE,
    EDGE_ROW,
    MAX_COST,
    Market,
    Rows,
    above_floor,
    edge_costs,
    edge_values,
)

OWNED, UNOWNED = range(2)  # the rows of a histogram
_SHIFT, _ONE = 20, 127 << 23  # a bin is an eighth of an octave of float32, from 1 up
BINS = (255 << 23) - _ONE >> _SHIFT
# The least price in each bin, in increments above the floor. The first is one below it.
BIN_EDGES = ((np.arange(BINS, dtype=np.int32) << _SHIFT) + _ONE).view(np.float32).astype(float) - 2


class Objects(NamedTuple):
    """The fields of a `Market` for a span of objects."""

    prices: NDArray[np.float32]
    rises: NDArray[np.float32]
    published: NDArray[np.float32]
    owners: Rows


@inline
def _bin_of(excess: np.float32, scale: np.float32) -> int:
    scaled = min(max(excess * scale + np.float32(2), np.float32(1)), np.float32(MAX_COST))
    return int(reinterpret(scaled, np.int32) - _ONE >> _SHIFT)


@inline
def _offer(market: Market, bidder: int) -> np.float32:
    """The floor at which a bidder that is out would rather come in."""
    edges = row(market.edges, bidder, EDGE_ROW)
    is_out = load(edges, 0, DEGREE) == market.stay_out
    best = min_lane(where(is_out, MAX_COST, edge_values(market, edges)))
    offer: np.float32 = best - min_lane(where(is_out, edge_costs(edges), MAX_COST))
    return offer


@kernel
def count_unowned(market: Market, objects: Rows, counts: NDArray[np.int64]) -> None:
    """Count some objects by their price."""
    scale = np.float32(1 / market.increment)
    for item in objects:
        counts[_bin_of(np.float32(above_floor(market, item)), scale)] += 1


@kernel
def count_owned(
    market: Market, objects: Objects, bidders: tuple[int, int], into: NDArray[np.int64]
) -> None:
    """Count objects that bidders own by their price, and bidders that are out by their offer."""
    floor, scale = row(market.rises, market.stay_out, 1)[0], np.float32(1 / market.increment)
    counts, prices, rises = pointer(into, 0), pointer(objects.prices, 0), pointer(objects.rises, 0)
    for k in range(len(objects.owners)):
        if pointer(objects.owners, 0)[k]:
            counts[_bin_of(prices[k] + rises[k] - floor, scale)] += 1
    for bidder in range(bidders[0], bidders[1]):
        if row(market.is_out, bidder, 1)[0]:
            counts[_bin_of(_offer(market, bidder) - floor, scale)] += 1


@kernel
def outbid(objects: Objects, floor: float, enough: float, displaced: Rows) -> int:
    """Raise to the floor what has no owner, or one who pays less than `enough`.

    Returns the number of those owners, who go to `displaced`.
    """
    prices, rises = pointer(objects.prices, 0), pointer(objects.rises, 0)
    owners, count = pointer(objects.owners, 0), 0
    for k in range(len(objects.owners)):
        if prices[k] + rises[k] < (enough if owners[k] else floor):
            displaced[count] = owners[k] - 1
            count += owners[k] > 0
            owners[k] = 0
            rises[k] = pointer(objects.published, 0)[k] = floor - prices[k]
    return count


@kernel
def call_in(market: Market, bidders: tuple[int, int], enough: float, displaced: Rows) -> int:
    """The same for the bidders that are out."""
    count = 0
    for bidder in range(bidders[0], bidders[1]):
        if row(market.is_out, bidder, 1)[0] and _offer(market, bidder) < enough:
            displaced[count], row(market.is_out, bidder, 1)[0] = bidder, 0
            count += 1
    return count
