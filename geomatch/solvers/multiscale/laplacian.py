"""A linear model of how bidders change their objects when prices change smoothly.

The targets are cut into cells, and a field is an affine function on each: `TERMS` numbers a cell.
A bidder that is nearly torn between two objects adds an entry to a Laplacian. The field that drives
the unassigned bidders to the unassigned objects then solves a Poisson equation. It is 0 at the
objects that dummies own.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.paged import row
from geomatch.kernels.simd import (
    Memory,
    load,
    min_lane,
    pointer,
    reinterpret,
    scratch,
    store,
    where,
)
from geomatch.solvers.multiscale.auction.bids import MAX_KEY, edge_keys
from geomatch.solvers.multiscale.auction.graph import (
    DEGREE,
    EDGE_ROW,
    Market,
    Rows,
    above_floor,
    is_on_offer,
    is_spare,
)
from geomatch_storage.windows import Paged

TERMS = 4  # a height, and a slope along each of three axes
BLOCK = TERMS * TERMS
NEIGHBOURS = 24  # of a cell, with itself. An entry for any other leads to a fixed price instead
_TYPICAL_EDGE = 4  # by rank: half of its excess sets the scale on which a row is torn
_REACH = 4.0  # of that scale, at which an edge counts for nothing

Field = NDArray[np.float64]


class Cells(NamedTuple):
    """Runs of `2**bits` targets. A frame is a box's centre, then its inverse half widths."""

    frames: NDArray[np.float64]
    bits: int
    dim: int
    points: Paged
    partners: Paged
    size: int


class Laplacian(NamedTuple):
    """A symmetric matrix. For each cell: 1 + each neighbour or 0, and a block for each."""

    neighbours: NDArray[np.int32]
    blocks: NDArray[np.float64]


class Entries(NamedTuple):
    """A part of a Laplacian, without the places that it does not use."""

    diagonal: NDArray[np.float64]
    places: NDArray[np.int64]
    neighbours: NDArray[np.int32]
    blocks: NDArray[np.float64]


@inline
def _locate(cells: Cells, item: int, terms: Memory) -> int:
    """Returns the cell of an object's target, and gives the factor of each of its terms there."""
    target = row(cells.partners, item, 1)[0] if item < cells.size else item - cells.size - 1
    target = max(target, 0)  # staying out has no place, and its terms are not used
    cell, point = target >> cells.bits, row(cells.points, target, cells.dim)
    frame = pointer(cells.frames, cell * 2 * cells.dim)
    terms[0] = 1.0
    for axis in range(TERMS - 1):
        terms[1 + axis] = (
            (point[axis] - frame[axis]) * frame[cells.dim + axis] if axis < cells.dim else 0.0
        )
    return int(cell)


@inline
def _place_of(matrix: Laplacian, cell: int, other: int) -> int:
    """Where `other` is, or would go, among a cell's neighbours. -1 if they are full."""
    for place in range(cell * NEIGHBOURS + (cell != other), (cell + 1) * NEIGHBOURS):
        if pointer(matrix.neighbours, 0)[place] in (0, other + 1):
            return place
    return -1


@inline
def _link(matrix: Laplacian, cell: int, other: int) -> tuple[int, int]:
    """The place of each among the other's neighbours, or -1 for both if either has no room."""
    forth, back = _place_of(matrix, cell, other), _place_of(matrix, other, cell)
    if min(forth, back) < 0:
        return -1, -1
    neighbours = pointer(matrix.neighbours, 0)
    neighbours[forth], neighbours[back] = other + 1, cell + 1
    return forth, back


@inline
def _add_product(matrix: Laplacian, place: int, weight: float, left: Memory, right: Memory) -> None:
    for term in range(TERMS):
        at = place * BLOCK + term * TERMS
        product = load(left, 0, TERMS) * (weight * right[term])
        store(matrix.blocks, at, load(matrix.blocks, at, TERMS) + product)


@inline
def _rank_edges(market: Market, edges: Memory, objects: Memory, excesses: Memory) -> int:
    """List a row's distinct objects from the best on. Returns their number."""
    keys = edge_keys(market, (0, market.published), edges)
    best = reinterpret(min_lane(keys), np.float32)
    for rank in range(DEGREE):
        key = min_lane(keys)
        if key == MAX_KEY:
            return rank
        item = edges[key & DEGREE - 1]
        objects[rank], excesses[rank] = item, reinterpret(key, np.float32) - best
        keys = where(load(edges, 0, DEGREE) == item, MAX_KEY, keys)
    return DEGREE


@inline
def _nearness(excess: float, scale: float) -> float:
    share = max(1 - excess / (_REACH * scale), 0.0)
    return share * share * share


@inline
def _connect(
    matrix: Laplacian, weight: float, cell: int, here: Memory, other: int, there: Memory
) -> None:
    """Add an edge between two places, each given as a cell and its terms. Spoils `there`."""
    if other == cell:
        store(there, 0, load(there, 0, TERMS) - load(here, 0, TERMS))
    else:
        _add_product(matrix, cell * NEIGHBOURS, weight, here, here)
        forth, back = _link(matrix, cell, other)
        if forth >= 0:
            _add_product(matrix, forth, -weight, here, there)
            _add_product(matrix, back, -weight, there, here)
    _add_product(matrix, other * NEIGHBOURS, weight, there, there)


@kernel
def add_edges(cells: Cells, tails: Rows, heads: Rows, weights: Field, matrix: Laplacian) -> None:
    """Add edges between objects. A head of -1 is at the floor."""
    here, there = scratch(np.float64, TERMS), scratch(np.float64, TERMS)
    for k in range(len(tails)):
        cell = _locate(cells, tails[k], here)
        if heads[k] < 0:
            _add_product(matrix, cell * NEIGHBOURS, weights[k], here, here)
        else:
            _connect(matrix, weights[k], cell, here, _locate(cells, heads[k], there), there)


@kernel
def _assemble(
    market: Market, cells: Cells, span: tuple[int, int], stride: int, matrix: Laplacian
) -> None:
    objects, excesses = scratch(np.int32, DEGREE), scratch(np.float64, DEGREE)
    weights = scratch(np.float64, DEGREE)
    here, there = scratch(np.float64, TERMS), scratch(np.float64, TERMS)
    for bidder in range(span[0], span[1], stride):
        count = _rank_edges(market, row(market.edges, bidder, EDGE_ROW), objects, excesses)
        scale, total = market.increment + excesses[min(_TYPICAL_EDGE, count - 1)] / 2, 0.0
        for edge in range(count):
            weights[edge] = _nearness(excesses[edge], scale)
            total += weights[edge]
        cell, is_fixed = _locate(cells, objects[0], here), is_spare(market, objects[0])
        if market.has_dummies and not is_fixed:  # its object may go to a dummy instead
            weight = _nearness(max(above_floor(market, objects[0]), 0.0), scale) * stride / scale
            _add_product(matrix, cell * NEIGHBOURS, weight / 2, here, here)
        for edge in range(1, count):
            if weights[edge] == 0:
                break
            weight, other = (
                weights[edge] * stride / (total * scale),
                _locate(cells, objects[edge], there),
            )
            if is_spare(market, objects[edge]):
                _add_product(matrix, cell * NEIGHBOURS, weight * (not is_fixed), here, here)
            elif is_fixed:
                _add_product(matrix, other * NEIGHBOURS, weight, there, there)
            else:
                _connect(matrix, weight, cell, here, other, there)


def entries_of(market: Market, cells: Cells, span: tuple[int, int], stride: int) -> Entries:
    """Those of some bidders in a span. Each stands for `stride` of them."""
    room = len(cells.frames) * NEIGHBOURS
    neighbours, blocks = matrix = Laplacian(np.zeros(room, np.int32), np.zeros((room, BLOCK)))
    _assemble(market, cells, span, stride, matrix)
    places = np.flatnonzero(neighbours)
    return Entries(blocks[::NEIGHBOURS].copy(), places, neighbours[places], blocks[places])


@inline
def _add_block(matrix: Laplacian, place: int, blocks: Field, index: int) -> None:
    at = place * BLOCK
    store(matrix.blocks, at, load(matrix.blocks, at, BLOCK) + load(blocks, index * BLOCK, BLOCK))


@kernel
def add_entries(entries: Entries, matrix: Laplacian) -> None:
    for cell in range(len(entries.diagonal)):
        _add_block(matrix, cell * NEIGHBOURS, entries.diagonal, cell)
    for k in range(len(entries.places)):
        place, _ = _link(matrix, entries.places[k] // NEIGHBOURS, entries.neighbours[k] - 1)
        if place >= 0:
            _add_block(matrix, place, entries.blocks, k)


@inline
def _add_source(cells: Cells, item: int, strength: float, right_side: Field) -> int:
    terms = scratch(np.float64, TERMS)
    at = _locate(cells, item, terms) * TERMS
    store(right_side, at, load(right_side, at, TERMS) + load(terms, 0, TERMS) * strength)
    return at // TERMS


@kernel
def add_sources(market: Market, cells: Cells, bidders: Rows, right_side: Field) -> None:
    """Add a unit source at each bidder's best object."""
    for bidder in bidders:
        edges = row(market.edges, bidder, EDGE_ROW)
        item = edges[min_lane(edge_keys(market, (0, market.published), edges)) & DEGREE - 1]
        if not is_spare(market, item):
            _add_source(cells, item, 1.0, right_side)


@kernel
def add_sinks(market: Market, cells: Cells, objects: Rows, right_side: Field, leaks: Field) -> None:
    """Add a unit sink at each of some objects, which have no owner.

    One whose price falls to the floor goes to a dummy, so it also adds to its cell's `leaks`.
    """
    for item in objects:
        cell = _add_source(cells, item, -1.0, right_side)
        if market.has_dummies:
            leaks[cell] += 1 / above_floor(market, item)


@kernel
def correct(
    market: Market, cells: Cells, field: Field, limits: tuple[float, float], span: tuple[int, int]
) -> None:
    """Raise the price of each object by the field there, less the first of its `limits`."""
    terms = scratch(np.float64, TERMS)
    low, high = limits
    for item in range(span[0], span[1]):
        height = 0.0
        if is_on_offer(market, item):
            own = pointer(field, _locate(cells, item, terms) * TERMS)
            for term in range(TERMS):
                height += own[term] * terms[term]
        if item != market.stay_out:
            row(market.rises, item, 1)[0] += min(max(height, low), high) - low
