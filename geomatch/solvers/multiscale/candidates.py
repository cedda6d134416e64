"""Column generation: a row's candidate edges are its partner, its best targets, and some links.

With only their best targets, rows with long edges or equal points would all pick the same few. And
a target that is dear now would have no edge into it when the prices around it have risen. So a link
goes to a neighbouring row, to its partner, and then to a neighbour of that. Where edges are scarce,
those that were tight when the last phase ended come before the links.
"""

from typing import NamedTuple

import numpy as np

from geomatch.ctransform.interface import FORBIDDEN, Floats, Indices, Minima
from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.metrics import LANES
from geomatch.kernels.paged import rows_at
from geomatch.kernels.simd import (
    Lanes,
    convert,
    count_up,
    gather,
    lane_bits,
    load,
    lowest_bit,
    maximum,
    minimum,
    pointer,
    reinterpret,
    scratch,
    store,
    where,
)
from geomatch.solvers.multiscale.auction.graph import DEGREE, EDGE_ROW, MAX_COST
from geomatch_storage.windows import Paged

_MASK = (1 << 31) - 1
_FIELDS = EDGE_ROW * LANES
_FAR_PLACES = 8  # for a run of rows: few tiles to touch, yet many ways out of a clump
_PLACE_BITS = 12  # a far place is a run of so few rows that it lies in one tile

# Neighbours differ first in a bit of their index, drawn from a range: -1 stays put, 30 means any.
LINKS = np.array(
    [
        # rows    targets
        [-1, -1, 0, 0],
        [-1, -1, 1, 1],
        [-1, -1, 2, 3],
        [0, 1, 0, 0],
        [2, 4, 0, 2],
        [2, 30, 0, 2],
    ]
)


class Pairs(NamedTuple):
    """The present matching, from both sides."""

    partners: Paged
    owners: Paged
    rows: int
    targets: int


class Links(NamedTuple):
    """Laid out as in `Minima`."""

    targets: Indices
    values: Floats


@inline
def _scramble(x: Lanes) -> Lanes:
    """31 bits that look random."""
    x = (x ^ x >> 15) * 0x2C1B3C6D & _MASK
    x = (x ^ x >> 12) * 0x297A2D39 & _MASK
    return x ^ x >> 15


@inline
def _neighbours(indices: Lanes, low: int, high: int, salt: int, shared: int) -> Lanes:
    """Runs of 2 to the power `shared` of indices share their far places."""
    chance = _scramble(indices * 0x9E3779B ^ salt & _MASK)
    bits, flips = ((chance & 0x7FF) * (high + 1 - low) >> 11) + low, chance >> 11
    near = indices ^ (1 << bits | flips & (1 << bits) - 1)
    if high < shared:
        return near
    place = (indices >> shared) * _FAR_PLACES + (chance & _FAR_PLACES - 1)
    chance = _scramble(place * 0x9E3779B ^ salt + 1 & _MASK)
    far_bits = ((chance & 0x7FF) * (high + 1 - shared) >> 11) + shared
    flips = chance >> 11 << _PLACE_BITS | flips & (1 << _PLACE_BITS) - 1
    far = indices >> shared << shared ^ (1 << far_bits | flips & (1 << far_bits) - 1)
    return where(bits < shared, near, far)


@kernel
def _follow_links(
    pairs: Pairs, links: Indices, first: int, seed: int, shared: int, into: Indices
) -> None:
    for link in range(len(into)):
        reach, salt = pointer(links, 4 * link), (seed * DEGREE + link) * 0x3779B1
        for place in range(0, into.shape[1], LANES):
            rows = minimum(count_up(np.int64, LANES) + first + place, pairs.rows - 1)
            if reach[0] >= 0:
                others = _neighbours(rows, reach[0], reach[1], salt, shared)
                rows = where(others < pairs.rows, others, rows)
            ends = convert(gather(rows_at(pairs.partners, rows, LANES), rows), np.int64)
            # A row with no partner takes the target at its own place in kd order.
            ends = where(ends < 0, rows * ((pairs.targets << 30) // pairs.rows) >> 30, ends)
            ends = _neighbours(ends, reach[2], reach[3], salt + 2, shared)
            ends = where((ends > -1) & (ends < pairs.targets), ends, -1)
            store(into, link * into.shape[1] + place, convert(ends, np.int32))


def choose_links(pairs: Pairs, first: int, width: int, seed: int) -> Indices:
    """The targets of the links of some rows, or -1. Each seed gives others."""
    bits, targets = (pairs.rows - 1).bit_length(), np.empty((len(LINKS), width), np.int32)
    links = np.minimum(LINKS, max(bits - 1, 0)).astype(np.int32)
    _follow_links(pairs, links, first, seed, min(max(_PLACE_BITS, bits - 5), 18), targets)
    return targets


@kernel
def keep_tight(tight: Indices, partners: Indices, best: Indices, links: Indices) -> None:
    """Give rows the `tight` targets that they would lose, in place of all links but the last."""
    for k in range(len(partners)):
        targets = load(tight, k * DEGREE, DEGREE)
        lost = lane_bits(targets > -1) & ~lane_bits(targets == partners[k])
        for rank in range(len(best)):
            lost &= ~lane_bits(targets == best[rank, k])
        link = 0
        while lost and link < len(links) - 1:
            links[link, k] = target = tight[k, lowest_bit(lost)]
            lost, link = lost & ~lane_bits(targets == target), link + 1


@kernel
def write_edges(
    pairs: Pairs,
    partners: Indices,
    found: Minima,
    links: Links,
    ceiling: float,
    unit: float,
    duals: Floats,
    edges: Indices,
) -> None:
    """Write some rows' edges, with costs in `unit`s above their duals, prices included.

    If `ceiling` is finite, the last edge is that for staying out.
    """
    fields, width, kept = scratch(np.int32, _FIELDS), len(duals), len(found.targets)
    for place in range(0, len(edges), LANES):
        own = gather(partners, minimum(count_up(np.int32, LANES) + place, len(edges) - 1))
        present = where(own < 0, ceiling, load(found.hint_values, place, LANES))
        for edge in range(DEGREE):
            if edge == 0:
                targets, values = own, present
            elif edge == DEGREE - 1 and ceiling < np.inf:
                targets, values = own | -1, present * 0.0 + ceiling
            else:
                at = (edge - 1 if edge <= kept else edge - 1 - kept) * width + place
                targets = load(found.targets if edge <= kept else links.targets, at, LANES)
                values = load(found.values if edge <= kept else links.values, at, LANES)
                # A link beyond the limit would only have its price fetched from far away.
                targets = where(values < FORBIDDEN / 2, targets, -1)
                targets, values = (
                    where(targets < 0, own, targets),
                    where(targets < 0, present, values),
                )
            real = maximum(targets, 0)
            owners = gather(rows_at(pairs.owners, real, LANES), real)
            objects = where((owners | targets) < 0, targets + (pairs.rows + 1), owners)
            costs = maximum((values - load(duals, place, LANES)) * (1 / unit), 0.0)
            store(fields, edge * LANES, objects)
            costs = convert(minimum(costs, MAX_COST), np.float32)
            store(fields, (DEGREE + edge) * LANES, reinterpret(costs, np.int32))
        for k in range(min(LANES, len(edges) - place)):
            line = gather(pointer(fields, k), count_up(np.int32, EDGE_ROW) * LANES)
            store(edges, (place + k) * EDGE_ROW, line)
