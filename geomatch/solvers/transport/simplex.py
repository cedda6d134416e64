"""The primal network simplex method on given edges, from a plan that is already feasible."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel, subroutine
from geomatch.kernels.simd import Memory, pointer
from geomatch.solvers.transport.basis import (
    UNLIMITED,
    Basis,
    Edges,
    Floats,
    Indices,
    Masses,
    new_edges,
    span_plan,
    widened,
)
from geomatch.solvers.transport.clusters import (
    Clusters,
    clusters_of,
    graft,
    may_be_above,
    potential_of,
    settle,
)
from geomatch.solvers.transport.shortlist import MAX_WIDTH, shortlist

MAX_WORK = 1 << 25  # edges and nodes visited in one call of the kernel: about a tenth of a second
NOISE = 2.0**-46  # of the largest potential: a smaller reduced cost may be rounding error
SEARCH = 0.05  # times the root of the number of edges, are compared for each pivot
LOOKS = 4  # times the number of edges, are compared before the shortlist is made anew
FIRST_WIDTH = 2  # of a shortlist
MAX_EDGES_A_PIVOT = 2000  # if a shortlist yields fewer pivots, its tolerance is done with


class Tree(NamedTuple):
    """A basis that can pivot. `paths` has room for both sides of a cycle.

    `marks` tells which side of which pivot last reached each node. Its last number counts them.
    """

    basis: Basis
    clusters: Clusters
    paths: Indices
    marks: NDArray[np.int64]


@inline
def _climb(tree: Tree, source: int, sink: int) -> tuple[int, int]:
    """List the paths from two nodes up to where they meet, and return their lengths.

    They take their steps together, so that each waits for memory while the other does. A row's
    empty edge on the source's side lets nothing pass, so the paths end there if it is on the cycle.
    """
    parent, marks = pointer(tree.basis.parent, 0), pointer(tree.marks, 0)
    down, up = pointer(tree.paths, 0), pointer(tree.paths, tree.paths.shape[1])
    tree.marks[-1] += 2
    steps, mark, is_open = 0, tree.marks[-1], True
    while True:
        down[steps], up[steps] = source, sink
        if marks[source] == mark + 1:
            return steps, _place_of(source, up)
        marks[source] = mark
        if marks[sink] == mark:
            return _place_of(sink, down), steps
        marks[sink] = mark + 1
        if not pointer(tree.basis.flow, 0)[source] and source < tree.basis.rows and is_open:
            if not may_be_above(tree.basis, tree.clusters, source, sink, mark):
                down[steps + 1] = parent[source]
                return steps + 1, 0
            is_open = False
        source, sink, steps = widened(parent[source]), widened(parent[sink]), steps + 1


@inline
def _place_of(node: int, path: Memory) -> int:
    place = 0
    while path[place] != node:
        place += 1
    return place


@inline
def _bottleneck(flows: Memory, path: Memory, first: int, length: int, bias: int) -> tuple[int, int]:
    """The least flow on every other edge, and its first place, or with a bias of 1 its last."""
    least, place = UNLIMITED, -1
    for at in range(first, length, 2):
        if flows[path[at]] - bias < least:
            least, place = flows[path[at]], at
    return least, place


@inline
def _send(flows: Memory, path: Memory, length: int, amount: int) -> None:
    for at in range(length):
        flows[path[at]] -= amount
        amount = -amount


@inline
def _reverse(tree: Tree, path: Memory, leaving: int, outer: int, flow: int, cost: float) -> int:
    """Hang a path's first node from `outer` by a new edge, in place of the edge at `leaving`."""
    basis, inner = tree.basis, widened(path[0])
    parents, flows, costs = pointer(basis.parent, 0), pointer(basis.flow, 0), pointer(basis.cost, 0)
    for at in range(leaving, 0, -1):
        node, child = path[at], path[at - 1]
        parents[node], flows[node], costs[node] = child, flows[child], costs[child]
    parents[inner], flows[inner], costs[inner] = outer, flow, cost
    return graft(basis, tree.clusters, path, leaving, cost if inner < basis.rows else -cost)


@subroutine
def _pivot(tree: Tree, source: int, sink: int, cost: float, held: int) -> int:
    """Send all that can go from `source` to `sink` by an edge outside the tree, and back by it.

    The edge already carries `held`, which falls if the source is its column. Of the edges that
    empty, the last one round the cycle from its apex leaves. Returns a measure of the work.
    """
    flows, is_forward = pointer(tree.basis.flow, 0), source < sink
    down, up = pointer(tree.paths, 0), pointer(tree.paths, tree.paths.shape[1])
    down_length, up_length = _climb(tree, source, sink)
    first = 0 if is_forward else 1  # rows and columns alternate, and so do gains and losses
    down_least, down_leaving = _bottleneck(flows, down, first, down_length, 0)
    up_least, up_leaving = _bottleneck(flows, up, first, up_length, 1)
    amount = min(down_least, up_least, UNLIMITED if is_forward else held)
    sent = amount if is_forward else -amount
    if amount:
        _send(flows, down, down_length, sent)
        _send(flows, up, up_length, sent)
    work = down_length + up_length + tree.clusters.small
    if is_forward or amount < held:
        is_up = up_least <= down_least
        path, leaving, outer = (up, up_leaving, source) if is_up else (down, down_leaving, sink)
        work += _reverse(tree, path, leaving, outer, held + sent, cost)
    return work


@kernel
def _cancel_cycles(tree: Tree, edges: Edges, masses: Masses) -> None:
    """Shift mass round the cycle of each entry outside the tree, in the way that costs no more."""
    basis, clusters = tree.basis, tree.clusters
    for edge in range(len(masses)):
        if masses[edge]:
            tail, head = widened(edges.tails[edge]), widened(edges.heads[edge])
            value = edges.costs[edge] + potential_of(basis, clusters, head)
            if value >= potential_of(basis, clusters, tail):
                tail, head = head, tail
            _pivot(tree, tail, head, edges.costs[edge], masses[edge])


@kernel
def _pivot_some(
    tree: Tree, edges: Edges, tolerance: float, batch: int, start: int, most: int, looks: int
) -> tuple[int, int, int]:
    """Enter the best edge of each batch in turn (Grigoriadis's block search, 1986).

    Returns the edge to go on from, or -1 once no reduced cost is below minus the tolerance, and
    what is left of the `most` pivots and of the `looks` at edges. It stops only after a pivot.
    """
    tails, heads, costs = pointer(edges.tails, 0), pointer(edges.heads, 0), pointer(edges.costs, 0)
    basis, clusters, count, work, clean = tree.basis, tree.clusters, len(edges.costs), 0, 0
    while clean < count and (clean or (work < MAX_WORK and looks > 0)) and most:
        stop, least, best = min(start + batch, count), -tolerance, -1
        for edge in range(start, stop):
            value = costs[edge] + potential_of(basis, clusters, heads[edge])
            reduced = value - potential_of(basis, clusters, tails[edge])
            if reduced < least:
                least, best = reduced, edge
        work, clean, looks = work + stop - start, clean + stop - start, looks - (stop - start)
        if best >= 0:
            tail, head = widened(tails[best]), widened(heads[best])
            work, clean = work + _pivot(tree, tail, head, costs[best], widened(0)), 0
            most -= 1
        start = stop if stop < count else 0
    return start if clean < count else -1, most, looks


def support(basis: Basis) -> tuple[Edges, Masses]:
    """The edges that carry mass, and how much."""
    nodes = np.flatnonzero(basis.flow > 0).astype(np.int32)
    parents = basis.parent[nodes]
    ends = np.minimum(nodes, parents), np.maximum(nodes, parents)
    return Edges(*ends, basis.cost[nodes]), basis.flow[nodes]


def _tree_over(basis: Basis, room: Indices) -> Tree:
    nodes = len(basis.parent)
    paths, marks = np.empty((2, nodes + 1), np.int32), np.zeros(nodes + 1, np.int64)
    return Tree(basis, clusters_of(basis, room[: nodes - 1]), paths, marks)


def tree_of(rows: int, edges: Edges, masses: Masses, prices: Floats) -> Tree:
    """A basis that costs no more than a plan, which must reach every row and column."""
    nodes = rows + len(prices) + 1
    parent = np.empty(nodes, np.int32)
    flow, (cost, potential) = np.zeros(nodes, np.int64), np.zeros((2, nodes))
    basis = Basis(rows, parent, flow, cost, potential)
    left, room = masses.copy(), np.empty(2 * (nodes + len(masses)), np.int32)
    span_plan(basis, edges, left, prices, room)
    if left.any():
        _cancel_cycles(_tree_over(basis, room), edges, left)
        span_plan(basis, *support(basis), prices, room)
    return _tree_over(basis, room)


def noise_of(basis: Basis) -> float:
    """The least reduced cost that can be told from zero."""
    return NOISE * float(np.abs(basis.potential).max())


def optimise(
    tree: Tree, edges: Edges, tolerances: tuple[float, float], most: int, check: Callable[[], None]
) -> None:
    """Make at most so many pivots, with a tolerance that falls from the first to the last.

    To take the large gains first saves a good part of the pivots. `check` is called now and then.
    """
    count, left, width = len(edges.costs), most, FIRST_WIDTH
    tolerance, last = tolerances
    batch, room = max(16, int(SEARCH * math.sqrt(count))), new_edges(count)
    while left:
        last = max(last, noise_of(tree.basis))  # the potentials may have grown
        tolerance = max(tolerance, last)
        listed = shortlist(tree.basis, edges, tolerance, width, room)
        start, before, looks = 0, left, LOOKS * count
        while start >= 0 and left and looks > 0:
            check()
            start, left, looks = _pivot_some(tree, listed, tolerance, batch, start, left, looks)
        if left < before:
            settle(tree.basis, tree.clusters)
        is_lean = (before - left) * MAX_EDGES_A_PIVOT < count
        if left == before or (is_lean and (tolerance > last or most < UNLIMITED)):
            if tolerance == last or most - left > most // 2:
                break
            tolerance = max(tolerance / 4, last)
        # A list that runs out early is not worth the time that it takes to make.
        width = min(max(width + (2 * looks > LOOKS * count) - (looks <= 0), 0), MAX_WIDTH)
