"""The network simplex method on a full matrix of costs that lies in the cache.

A whole row is priced in the time of a few scattered edges, and the basis is so small that a pivot
can visit each node whose potential changes.
"""

import numpy as np

from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.metrics import LANES
from geomatch.kernels.simd import Memory, any_lane, load, min_lane, minimum, pointer, splat
from geomatch.solvers.transport.basis import (
    Basis,
    Edges,
    Floats,
    Masses,
    exchange,
    widened,
)
from geomatch.solvers.transport.simplex import NOISE

WIDTH = 2 * LANES  # columns that are priced at once; rows are padded to it with infinite costs
SEARCH = 3  # rows that are compared for each pivot
MAX_PIVOTS = 16  # for each node; ties could else cycle, as the basis is not strongly feasible


@subroutine
def _pivot(basis: Basis, source: int, sink: int, cost: float, held: int) -> None:
    inner = exchange(basis, source, sink, cost, held).inner
    if inner < 0:
        return
    potential, following = pointer(basis.potential, 0), pointer(basis.following, 0)
    wanted = potential[basis.parent[inner]] + (cost if inner < basis.rows else -cost)
    node, count, change = inner, widened(basis.size[inner]), wanted - potential[inner]
    if 2 * count > len(basis.parent):
        node, count, change = following[basis.last[inner]], len(basis.parent) - count, -change
    for _ in range(count):
        potential[node] += change
        node = following[node]


@inline
def _least_value(costs: Memory, prices: Memory, width: int) -> float:
    values = splat(np.inf, WIDTH)
    for at in range(0, width, WIDTH):
        values = minimum(load(costs, at, WIDTH) + load(prices, at, WIDTH), values)
    return float(min_lane(values))


@inline
def _column_with(value: float, costs: Memory, prices: Memory) -> int:
    at = 0
    while not any_lane(load(costs, at, WIDTH) + load(prices, at, WIDTH) <= value):
        at += WIDTH
    while costs[at] + prices[at] > value:
        at += 1
    return at


@subroutine
def optimise_densely(
    basis: Basis, edges: Edges, masses: Masses, matrix: Floats, width: int, tolerance: float
) -> None:
    """Cancel the cycles of entries that `span_plan` has left, and pivot while an edge gains."""
    rows, potential = basis.rows, pointer(basis.potential, 0)
    for edge in range(len(edges.costs)):
        if masses[edge]:
            tail, head = widened(edges.tails[edge]), widened(edges.heads[edge])
            if edges.costs[edge] + potential[head] >= potential[tail]:
                tail, head = head, tail
            _pivot(basis, tail, head, edges.costs[edge], masses[edge])
    for node in range(len(basis.parent)):
        tolerance = max(tolerance, NOISE * abs(potential[node]))
    prices, row, clean, pivots = pointer(potential, rows), 0, 0, 0
    while clean < rows and pivots < MAX_PIVOTS * len(basis.parent):
        least, best, value = -tolerance, -1, 0.0
        for _ in range(SEARCH):
            own = _least_value(pointer(matrix, row * width), prices, width)
            if own - potential[row] < least:
                least, best, value = own - potential[row], row, own
            row = row + 1 if row + 1 < rows else 0
        clean += SEARCH
        if best >= 0:
            costs = pointer(matrix, best * width)
            column = _column_with(value, costs, prices)
            _pivot(basis, best, rows + column, costs[column], widened(0))
            clean, pivots = 0, pivots + 1
