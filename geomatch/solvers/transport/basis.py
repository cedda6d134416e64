"""The basis of the network simplex method: a spanning tree of rows and columns.

Rows are numbered before columns, and the root comes last. Every edge goes from a row to a column,
or from a row to the root, which nothing leaves and so nothing enters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.simd import Memory, pointer

Floats = NDArray[np.float64]
Indices = NDArray[np.int32]
Masses = NDArray[np.int64]

UNLIMITED = (1 << 63) - 1
# To 64 bits, so that a step is compiled for one type of node number only.
widened: Callable[[Any], int] = np.int64  # type: ignore[assignment]


class Edges(NamedTuple):
    """The nodes at both ends of some edges, and their costs."""

    tails: Indices
    heads: Indices
    costs: Floats

    def at(self, places: slice | NDArray[np.intp]) -> "Edges":
        return Edges(self.tails[places], self.heads[places], self.costs[places])


def new_edges(count: int) -> Edges:
    return Edges(np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count))


def joined(parts: list[Edges]) -> Edges:
    return Edges(*map(np.concatenate, zip(*parts, strict=True)))


class Basis(NamedTuple):
    """`flow` and `cost` are those of the edge to a node's parent. The root is its own parent.

    A row's potential is its dual, and a column's is its price. On each edge between a row and a
    column, the row's potential is the cost plus the column's.
    """

    rows: int
    parent: Indices
    flow: Masses
    cost: Floats
    potential: Floats


@inline
def _list_edges(edges: Edges, firsts: Memory, nexts: Memory, nodes: int) -> None:
    """Chain the ends of edges at each node. Edge k has the ends 2k and 2k + 1."""
    for node in range(nodes):
        firsts[node] = -1
    for edge in range(len(edges.tails)):
        tail, head = edges.tails[edge], edges.heads[edge]
        nexts[2 * edge], firsts[tail] = firsts[tail], 2 * edge
        nexts[2 * edge + 1], firsts[head] = firsts[head], 2 * edge + 1


@kernel
def span_plan(basis: Basis, edges: Edges, masses: Masses, prices: Floats, room: Indices) -> None:
    """Make a basis of a plan's entries, and zero the masses of those that it takes.

    Those that are left would close cycles. Each connected part hangs from the root by a row, at
    the height where its prices have the same mean as the given ones. So only edges towards the
    root are empty, which is Cunningham's strongly feasible basis (1976). `room` then begins with
    the nodes, each before its parent.
    """
    root, size = len(basis.parent) - 1, 0
    parent, potential = pointer(basis.parent, 0), pointer(basis.potential, 0)
    order, firsts, nexts = pointer(room, 0), pointer(room, root), pointer(room, 2 * root)
    _list_edges(edges, firsts, nexts, root)
    for node in range(root):
        parent[node] = -1
    parent[root], potential[root] = root, 0.0
    for top in range(basis.rows):
        if parent[top] >= 0:
            continue
        parent[top], basis.flow[top], potential[top] = root, 0, 0.0
        node, offset, first, count = top, 0.0, size, 0
        while node != root:
            end = firsts[node]
            if end < 0:
                order[size], size, node = node, size + 1, parent[node]
                continue
            firsts[node], edge = nexts[end], end >> 1
            child = edges.tails[edge] if end & 1 else edges.heads[edge]
            if parent[child] >= 0:
                continue
            cost = edges.costs[edge]
            parent[child], basis.flow[child], basis.cost[child] = node, masses[edge], cost
            potential[child] = potential[node] + (cost if end & 1 else -cost)
            if child >= basis.rows:
                offset += prices[child - basis.rows] - potential[child]
                count += 1
            masses[edge], node = 0, child
        for k in range(first, size):
            potential[order[k]] += offset / count
