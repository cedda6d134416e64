"""The network simplex method on a full matrix of costs that lies in the cache.

Each node of the tree has a bit for every column below it. So a pivot changes only the nodes of its
cycle, and the prices in one pass of vectors. Costs and prices are float32, which is enough to
choose pivots by. Masses are exact.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.metrics import LANES
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    count_up,
    load,
    min_lane,
    minimum,
    pointer,
    reinterpret,
    scratch,
    splat,
    store,
    where,
)
from geomatch.solvers.transport.basis import UNLIMITED, Basis, Edges, Indices, Masses, widened

SEARCH = 4  # rows that are compared for each pivot
MAX_PIVOTS = 16  # for each node; rounding could else make them cycle
NOISE = 2.0**-21  # a smaller reduced cost may be rounding error, if costs and prices are up to 1
WORD = 32 * LANES  # columns whose bits fill a vector
_PLACE_MASK = (1 << 12) - 1  # the low bits of a reduced cost, which give way to its row or column
_SEARCH_LANES = SEARCH * LANES

Singles = NDArray[np.float32]


class DenseTree(NamedTuple):
    """A `Basis` of `size` nodes and the root. The arrays have room for `LANES` more.

    Each node has `stride` numbers in `below`, whose bits are as `_bit_of` says. Only columns and
    the root have potentials, in `prices`: a row's is its `cost` plus its parent's price. `cycle`
    has room for all the nodes on each side of its middle.
    """

    rows: int
    size: int
    stride: int
    parent: Indices
    flow: Masses
    cost: Singles
    prices: Singles
    below: Indices
    cycle: Indices


@inline
def _bit_of(column: int) -> tuple[int, int]:
    """A column's number in `below`, and its bit. Each shift brings the next vector's to the top."""
    return (column >> 8) * LANES + (column & 7), 1 << 31 - (column >> 3 & 31)


@inline
def start_tree(tree: DenseTree, basis: Basis, order: Memory) -> None:
    """Take over a basis whose nodes are in `order`, each before its parent."""
    below, stride, parent = pointer(tree.below, 0), tree.stride, pointer(tree.parent, 0)
    costs, prices = pointer(tree.cost, 0), pointer(tree.prices, 0)
    for at in range(0, (tree.size + 1) * stride, LANES):
        store(below, at, splat(np.int32(0), LANES))
    for column in range(tree.size - tree.rows):
        number, bit = _bit_of(column)
        below[(tree.rows + column) * stride + number] = bit
        prices[column] = pointer(basis.potential, tree.rows)[column]
    store(prices, tree.size - tree.rows, splat(np.float32(0), LANES))
    for k in range(tree.size):
        node = widened(order[k])
        above = widened(parent[node])
        costs[node] = pointer(basis.potential if above == tree.size else basis.cost, 0)[node]
        for at in range(0, stride, LANES):
            own = load(below, node * stride + at, LANES)
            store(below, above * stride + at, load(below, above * stride + at, LANES) | own)


@inline
def dual_of(tree: DenseTree, row: int) -> float:
    above = pointer(tree.parent, 0)[row] - tree.rows
    dual: float = pointer(tree.cost, 0)[row] + pointer(tree.prices, 0)[above]
    return dual


@inline
def _find_cycle(tree: DenseTree, row: int, column: int, held: int) -> tuple[int, int, int, int]:
    """List the nodes whose edges close a cycle with one outside the tree, which is at the middle.

    Mass is sent by that edge, or if it has some `held`, back by it. Returns the first and the last
    place from the middle, that of the last edge from the apex to empty, and how much that takes.
    """
    parent, flows = pointer(tree.parent, 0), pointer(tree.flow, 0)
    cycle, (number, bit) = pointer(tree.cycle, tree.size), _bit_of(column)
    # Flows rise and fall in turn, and one that rises is barred.
    first_bar = UNLIMITED if held else 0
    amount, leaving = held | first_bar ^ UNLIMITED, 0
    apex, low, bar = row, 0, first_bar
    while not pointer(tree.below, number)[apex * tree.stride] & bit:
        low, flow = low - 1, flows[apex] | bar
        cycle[low], apex, bar = apex, widened(parent[apex]), bar ^ UNLIMITED
        leaving, amount = low if flow < amount else leaving, min(flow, amount)
    node, high, bar = tree.rows + column, 0, first_bar
    while node != apex:
        high, flow = high + 1, flows[node] | bar
        cycle[high], node, bar = node, widened(parent[node]), bar ^ UNLIMITED
        leaving, amount = high if flow <= amount else leaving, min(flow, amount)
    return low, high, leaving, amount


@inline
def _send(tree: DenseTree, low: int, high: int, amount: int, moved: Memory) -> None:
    """Send mass round the cycle. The `moved` columns leave one side of it, and join the other."""
    flows, cycle = pointer(tree.flow, 0), pointer(tree.cycle, tree.size)
    change = -amount if low & 1 else amount
    for place in range(low, high + 1):
        node = widened(cycle[place])
        flows[node], change = flows[node] + change, -change
        bits = pointer(tree.below, node * tree.stride)
        for at in range(0, tree.stride, LANES):
            store(bits, at, load(bits, at, LANES) ^ load(moved, at, LANES))


@inline
def _reverse(tree: DenseTree, place: int, step: int) -> None:
    """From the leaving edge to the middle of the cycle, hang each node from the next."""
    parent, flows, costs = pointer(tree.parent, 0), pointer(tree.flow, 0), pointer(tree.cost, 0)
    cycle, below, stride = pointer(tree.cycle, tree.size), pointer(tree.below, 0), tree.stride
    node = widened(cycle[place])
    while place:
        place += step
        child = widened(cycle[place])
        parent[node], flows[node], costs[node] = child, flows[child], costs[child]
        for at in range(0, stride, LANES):
            store(below, node * stride + at, load(below, child * stride + at, LANES))
        node = child


@inline
def _shift_prices(tree: DenseTree, moved: Memory, change: float) -> None:
    columns = tree.size - tree.rows
    for word in range(0, tree.stride, LANES):
        bits, first = load(moved, word, LANES), word // LANES * WORD
        for at in range(first, min(first + WORD, columns), LANES):
            # Not a choice between two prices: that becomes a masked store, which is slow on AMD.
            store(tree.prices, at, load(tree.prices, at, LANES) + where(bits < 0, change, 0.0))
            bits += bits


@inline
def _pivot(tree: DenseTree, row: int, column: int, cost: np.float32, held: int) -> None:
    """Send all that can go round the cycle of an edge outside the tree, which carries `held`.

    The node after the root stands for that edge, and the bits after that node's for the subtree.
    """
    reduced = cost + pointer(tree.prices, 0)[column] - dual_of(tree, row)
    is_back = held > 0 and reduced >= 0
    low, high, leaving, amount = _find_cycle(tree, row, column, held if is_back else 0)
    cycle, entering, stride = pointer(tree.cycle, tree.size), tree.size + 1, tree.stride
    cycle[0] = entering
    pointer(tree.flow, 0)[entering], pointer(tree.cost, 0)[entering] = held, cost
    moved = pointer(tree.below, (entering + 1) * stride)
    for at in range(0, stride, LANES):
        store(tree.below, entering * stride + at, splat(np.int32(0), LANES))
        store(moved, at, load(tree.below, cycle[leaving] * stride + at, LANES))
    _send(tree, low, high, -amount if is_back else amount, moved)
    if leaving:
        step = 1 if leaving < 0 else -1
        _reverse(tree, leaving, step)
        pointer(tree.parent, 0)[cycle[-step]] = tree.rows + column if leaving < 0 else row
        _shift_prices(tree, moved, reduced * np.float32(step))


@subroutine
def cancel_cycles(tree: DenseTree, edges: Edges, masses: Masses) -> None:
    """Shift mass round the cycle of each entry outside the tree, in the way that costs no more."""
    for edge in range(len(edges.costs)):
        if masses[edge]:
            row, column = widened(edges.tails[edge]), edges.heads[edge] - tree.rows
            _pivot(tree, row, column, np.float32(edges.costs[edge]), masses[edge])


@inline
def _marked(values: Lanes, places: Lanes) -> Lanes:
    return reinterpret(reinterpret(values, np.int32) & ~_PLACE_MASK | places, np.float32)


@inline
def _place_of(marked: float) -> int:
    return widened(reinterpret(marked, np.int32) & _PLACE_MASK)


@inline
def _least_in_rows(tree: DenseTree, matrix: Singles, width: int, first: int) -> float:
    """The least reduced cost in the next few rows, marked with its row."""
    least = scratch(np.float32, _SEARCH_LANES)
    for k in range(SEARCH):
        store(least, k * LANES, splat(np.float32(np.inf), LANES))
    for at in range(0, width, LANES):
        prices = load(tree.prices, at, LANES)
        for k in range(SEARCH):
            values = load(matrix, min(first + k, tree.rows - 1) * width + at, LANES) + prices
            store(least, k * LANES, minimum(load(least, k * LANES, LANES), values))
    best = splat(np.float32(np.inf), LANES)
    for k in range(SEARCH):
        row = min(first + k, tree.rows - 1)
        best = minimum(_marked(load(least, k * LANES, LANES) - dual_of(tree, row), row), best)
    value: float = min_lane(best)
    return value


@inline
def _best_column(tree: DenseTree, costs: Memory, width: int, dual: float) -> int:
    best, places = splat(np.float32(np.inf), LANES), count_up(np.int32, LANES)
    for at in range(0, width, LANES):
        values = load(costs, at, LANES) + load(tree.prices, at, LANES) - dual
        best, places = minimum(best, _marked(values, places)), places + LANES
    return _place_of(min_lane(best))


@inline
def _optimise(tree: DenseTree, matrix: Singles, width: int, tolerance: float) -> None:
    first, clean, pivots, limit = widened(0), 0, 0, np.float32(-max(tolerance, NOISE))
    while clean < tree.rows and pivots < MAX_PIVOTS * tree.size:
        least = _least_in_rows(tree, matrix, width, first)
        first, clean = first + SEARCH if first + SEARCH < tree.rows else 0, clean + SEARCH
        if least < limit:
            row = _place_of(least)
            costs = pointer(matrix, row * width)
            column = _best_column(tree, costs, width, dual_of(tree, row))
            _pivot(tree, row, column, costs[column], widened(0))
            clean, pivots = 0, pivots + 1


@subroutine
def optimise_densely(tree: DenseTree, matrix: Singles, width: int, tolerance: float) -> None:
    """Pivot while an edge gains. Rows of the matrix are padded with costs too large to enter."""
    if tree.stride == LANES:  # a constant, so that there are no loops over the words
        _optimise(DenseTree(tree.rows, tree.size, LANES, *tree[3:]), matrix, width, tolerance)
    else:
        _optimise(tree, matrix, width, tolerance)
