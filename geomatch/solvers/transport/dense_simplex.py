"""The network simplex method on a full matrix of costs that lies in the cache.

The basis is kept as an Euler tour (Tarjan, Dynamic trees as search trees via Euler tours, applied
to the network simplex algorithm, 1997), but in plain arrays of times. A pivot is then a few passes
of vector comparisons over all edges, which for a small tree is faster than to follow its links.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.metrics import LANES
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    any_lane,
    count_up,
    load,
    min_lane,
    minimum,
    pointer,
    splat,
    store,
    where,
)
from geomatch.solvers.transport.basis import (
    UNLIMITED,
    Basis,
    Edges,
    Floats,
    Indices,
    Masses,
    widened,
)
from geomatch.solvers.transport.simplex import NOISE

WIDTH = 2 * LANES  # columns that are priced at once; rows are padded to it with infinite costs
TIMES = 4 * LANES  # times that are compared at once
SEARCH = 3  # rows that are compared for each pivot
MAX_PIVOTS = 16  # for each node; ties could else cycle, as the basis is not strongly feasible

Times = NDArray[np.int16]  # enough for a tree of 8,000 edges


class Tour(NamedTuple):
    """A spanning tree of `size` edges, and a closed walk that takes each once in each direction.

    The walk leaves an edge's row by it at its time in `forth`, and its column at that in `back`.
    So the nodes on its column's side are those with a time in `visits` from the first round to
    the second. `signs` marks a pivot's cycle. The arrays have room for `TIMES` more.
    """

    size: int
    forth: Times
    back: Times
    signs: Times
    tails: Indices
    heads: Indices
    flows: Masses
    visits: Times
    potentials: Floats


@inline
def start_tour(tour: Tour, basis: Basis) -> None:
    """Take over the walk round a basis. Each node's edge to its parent takes the node's number."""
    forth, back, visits = pointer(tour.forth, 0), pointer(tour.back, 0), pointer(tour.visits, 0)
    for times in (forth, back, visits):
        store(times, tour.size, splat(np.int16(0), TIMES))
    for node in range(tour.size):
        parent, is_row = basis.parent[node], node < basis.rows
        down, up = basis.down[node], basis.up[node]
        visits[node] = down + 1
        forth[node], back[node] = up if is_row else down, down if is_row else up
        pointer(tour.tails, 0)[node] = node if is_row else parent
        pointer(tour.heads, 0)[node] = parent if is_row else node


@inline
def _find_cycle(tour: Tour, source: int, sink: int) -> int:
    """Sign the edges by how their flow changes if `source` sends to `sink`. Returns the most."""
    least, start, end = splat(UNLIMITED, TIMES), tour.visits[source], tour.visits[sink]
    for at in range(0, tour.size, TIMES):
        forth, back = load(tour.forth, at, TIMES), load(tour.back, at, TIMES)
        holds_sink = (forth < end) ^ (back < end) ^ (back < forth)
        holds_source = (forth < start) ^ (back < start) ^ (back < forth)
        signs = where(holds_source, np.int16(1), 0) - where(holds_sink, np.int16(1), 0)
        store(tour.signs, at, signs)
        least = where(signs < 0, minimum(load(tour.flows, at, TIMES), least), least)
    return widened(min_lane(least))


@inline
def _send(tour: Tour, amount: int) -> int:
    """Change the flows round the cycle. Returns an edge that this has emptied, if there is one."""
    emptied, edges = splat(np.int16(tour.size), TIMES), count_up(np.int16, TIMES)
    for at in range(0, tour.size, TIMES):
        signs, flows = load(tour.signs, at, TIMES), load(tour.flows, at, TIMES)
        flows = where(signs < 0, flows - amount, where(signs > 0, flows + amount, flows))
        store(tour.flows, at, flows)
        emptied, edges = where((signs < 0) & (flows == 0), edges, emptied), edges + TIMES
    return widened(min_lane(emptied))


@inline
def _since(times: Lanes, start: int, length: int) -> Lanes:
    """Times on the same closed walk, if it begins at `start`."""
    return where(times < start, times + (length - start), times - start)


@inline
def _since_one(time: int, start: int, length: int) -> int:
    return time - start + length * (time < start)


@inline
def _spliced(times: Lanes, source: int, sink: int, middle: int, length: int) -> Lanes:
    """New times, once the walks before and after `middle` start at the sink and at the source."""
    before = where(times < sink, np.int16(middle - sink), 1 - sink)
    after = where(times < source, np.int16(length - source), middle + 1 - source)
    return times + where(times < middle, before, after)


@subroutine
def _pivot(tour: Tour, source: int, sink: int, cost: float, held: int) -> None:
    """Send all that can go from `source` to `sink` by an edge outside the tree, and back by it.

    The edge already carries `held`, which falls if the source is its column.
    """
    amount, is_forward = _find_cycle(tour, source, sink), source < sink
    if not is_forward and held <= amount:
        _send(tour, held)
        return
    edge, length = _send(tour, amount), 2 * tour.size
    start = tour.forth[edge] + 1  # from here, the walk goes round the sink's side first
    middle = _since_one(tour.back[edge] + 1, start, length)
    first = _since_one(tour.visits[source], start, length)
    second = _since_one(tour.visits[sink], start, length)
    change = tour.potentials[source] - tour.potentials[sink] + (-cost if is_forward else cost)
    for at in range(0, tour.size + 1, TIMES):
        for arcs in (tour.forth, tour.back):
            times = _since(load(arcs, at, TIMES), start, length)
            store(arcs, at, _spliced(times, first, second, middle, length))
        times = _since(load(tour.visits, at, TIMES), start, length)
        store(tour.visits, at, _spliced(times, first, second, middle, length))
        potentials = load(tour.potentials, at, TIMES)
        store(tour.potentials, at, where(times < middle, potentials + change, potentials))
    tour.forth[edge], tour.back[edge] = (0, middle) if is_forward else (middle, 0)
    tour.tails[edge], tour.heads[edge] = min(source, sink), max(source, sink)
    tour.flows[edge] = held + amount if is_forward else held - amount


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
    values = load(costs, at, WIDTH) + load(prices, at, WIDTH)
    return at + widened(min_lane(where(values <= value, count_up(np.int16, WIDTH), WIDTH)))


@subroutine
def optimise_densely(
    tour: Tour,
    rows: int,
    edges: Edges,
    masses: Masses,
    matrix: Floats,
    width: int,
    tolerance: float,
) -> None:
    """Cancel the cycles of entries that `span_plan` has left, and pivot while an edge gains."""
    potential = pointer(tour.potentials, 0)
    for edge in range(len(edges.costs)):
        if masses[edge]:
            tail, head = widened(edges.tails[edge]), widened(edges.heads[edge])
            if edges.costs[edge] + potential[head] >= potential[tail]:
                tail, head = head, tail
            _pivot(tour, tail, head, edges.costs[edge], masses[edge])
    for node in range(tour.size):
        tolerance = max(tolerance, NOISE * abs(potential[node]))
    prices, row, clean, pivots = pointer(potential, rows), 0, 0, 0
    while clean < rows and pivots < MAX_PIVOTS * tour.size:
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
            _pivot(tour, best, rows + column, costs[column], widened(0))
            clean, pivots = 0, pivots + 1
