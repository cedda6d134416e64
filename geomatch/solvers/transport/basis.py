"""The basis of the network simplex method: a spanning tree of rows and columns, and its exchanges.

The tree is kept as in Ahuja, Magnanti and Orlin, Network Flows (1993), chapter 11: each node has
its parent, and a ring of `following` nodes in preorder makes each subtree one run. Rows are
numbered before columns, and the root comes last. Every edge goes from a row to a column, or from a
row to the root, which nothing leaves and so nothing enters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel, subroutine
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


def joined(parts: list[Edges]) -> Edges:
    return Edges(*map(np.concatenate, zip(*parts, strict=True)))


class Basis(NamedTuple):
    """`flow` and `cost` are those of the edge to a node's parent, and `last` ends its subtree.

    A row's potential is its dual, and a column's is its price. On each edge between a row and a
    column, the row's potential is the cost plus the column's.
    """

    rows: int
    parent: Indices
    size: Indices
    last: Indices
    following: Indices
    preceding: Indices
    flow: Masses
    cost: Floats
    potential: Floats


class Exchange(NamedTuple):
    """The top of the subtree that moved (or -1), the edge that left, and the cycle's length."""

    inner: int
    moved_end: int
    kept_end: int
    length: int


@inline
def _link(basis: Basis, first: int, second: int) -> None:
    pointer(basis.following, 0)[first] = second
    pointer(basis.preceding, 0)[second] = first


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
    root are empty, which is Cunningham's strongly feasible basis (1976).
    """
    root = len(basis.parent) - 1
    parent, potential = pointer(basis.parent, 0), pointer(basis.potential, 0)
    firsts, nexts = pointer(room, 0), pointer(room, root)
    _list_edges(edges, firsts, nexts, root)
    for node in range(root + 1):
        parent[node], basis.size[node] = -1, 1
    latest = root
    for top in range(basis.rows):
        if parent[top] >= 0:
            continue
        parent[top], basis.flow[top], potential[top] = root, 0, 0.0
        _link(basis, latest, top)
        node, latest, offset, columns = top, top, 0.0, 0
        while node != root:
            end = firsts[node]
            if end < 0:
                basis.last[node] = latest
                basis.size[parent[node]] += basis.size[node]
                node = parent[node]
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
                columns += 1
            masses[edge] = 0
            _link(basis, latest, child)
            node = latest = child
        node = top
        for _ in range(basis.size[top]):
            potential[node] += offset / columns
            node = basis.following[node]
    _link(basis, latest, root)
    basis.last[root], potential[root] = latest, 0.0


@inline
def _reroot(basis: Basis, new_top: int, old_top: int, flow: int, cost: float) -> int:
    """Cut a subtree out of the ring, and turn it so that another of its nodes is on top.

    `flow` and `cost` are for the new top's edge. Returns the node that the subtree now ends with.
    """
    parent, size, last = pointer(basis.parent, 0), pointer(basis.size, 0), pointer(basis.last, 0)
    following, preceding = pointer(basis.following, 0), pointer(basis.preceding, 0)
    flows, costs = pointer(basis.flow, 0), pointer(basis.cost, 0)
    node, above, whole, below = new_top, parent[new_top], size[old_top], 0
    end = old_end = last[node]
    before, after = preceding[node], following[end]
    while True:
        flows[node], flow = flow, flows[node]
        costs[node], cost = cost, costs[node]
        size[node], below = whole - below, size[node]
        if node == old_top:
            break
        child, node = node, above
        above, parent[node] = parent[node], child
        # What the node keeps is the run before its former child, and any run after it.
        next_before = preceding[node]
        _link(basis, end, node)
        end, before = before, next_before
        if last[node] != old_end:
            old_end = last[node]
            next_after = following[old_end]
            _link(basis, end, after)
            end, after = old_end, next_after
    _link(basis, before, after)
    while above >= 0 and last[above] == old_end:
        last[above], above = before, parent[above]
    while node != new_top:
        last[node], node = end, parent[node]
    last[new_top] = end
    return int(end)


@subroutine
def exchange(basis: Basis, source: int, sink: int, cost: float, held: int) -> Exchange:
    """Send all that can go from `source` to `sink` by an edge outside the tree, and back by it.

    The edge already carries `held`, which falls if the source is its column. Of the edges that
    empty, the last one round the cycle from its apex leaves. The potentials are not changed.
    """
    parent, size, flow = pointer(basis.parent, 0), pointer(basis.size, 0), pointer(basis.flow, 0)
    rows, down, up = basis.rows, source, sink
    down_least, down_leaving, up_least, up_leaving = UNLIMITED, -1, UNLIMITED, -1
    while down != up:
        if size[down] < size[up]:
            if down < rows and flow[down] < down_least:
                down_least, down_leaving = flow[down], down
            down = parent[down]
        else:
            if up >= rows and flow[up] <= up_least:
                up_least, up_leaving = flow[up], up
            up = parent[up]
    apex, is_forward = down, source < rows
    amount = min(down_least, up_least, UNLIMITED if is_forward else held)
    if up_least <= down_least:
        leaving, inner, outer, sent = up_leaving, sink, source, -amount
    else:
        leaving, inner, outer, sent = down_leaving, source, sink, amount
    stays_out = not is_forward and amount == held
    moved = 0 if stays_out else size[leaving]
    node, lost, work = inner, 0, 0
    while node != apex:
        flow[node] += -sent if node < rows else sent
        size[node] -= lost
        lost = moved if node == leaving else lost
        node, work = parent[node], work + 1
    node = outer
    while node != apex:
        flow[node] += sent if node < rows else -sent
        size[node] += moved
        node, work = parent[node], work + 1
    if stays_out:
        return Exchange(-1, -1, -1, work)
    done = Exchange(inner, leaving, widened(parent[leaving]), work)
    end = _reroot(basis, inner, leaving, held + amount if is_forward else held - amount, cost)
    parent[inner] = outer
    _link(basis, end, basis.following[outer])
    _link(basis, outer, inner)
    last, node = pointer(basis.last, 0), outer
    while node >= 0 and last[node] == outer:
        last[node], node = end, parent[node]
    return done
