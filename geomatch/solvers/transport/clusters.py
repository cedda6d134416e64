"""Potentials that a pivot shifts in a few steps, however large the subtree that it moves.

The tree is divided into connected clusters of some dozens of nodes, as in Frederickson, Data
structures for on-line updating of minimum spanning trees (1985). Each cluster has an offset that is
added to its nodes' potentials. A pivot splits the cluster that its leaving edge lies in, and shifts
the offsets below. A part that is too small joins the cluster above it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.simd import Memory, pointer
from geomatch.solvers.transport.basis import Basis, Floats, Indices, widened

MIN_SIZE = 0.2  # of a cluster, times the root of the nodes: it balances the splits and the shifts
# A node has its first child, its next sibling, and the place of the link to itself.
CHILD, SIBLING, BACK, LINKS = range(4)
NONE = -1  # it has links too, so that none needs a test before it is followed back
# A tour of the clusters enters cluster c at step 2c, and leaves it at 2c + 1.
NEXT, PREVIOUS = range(2)


class Clusters(NamedTuple):
    """Cluster 0 is the root alone. The others exceed `small`, unless they hang from the root.

    `links` are by node, after those of `NONE`. `tour` and `offsets` are by step, and the offset of
    an odd step means nothing. A cluster's top is its node nearest the root. `unused` is a stack of
    clusters, whose height comes first. `marks` are for `may_be_above`.
    """

    small: int
    of_node: Indices
    links: Indices
    tour: Indices
    tops: Indices
    sizes: Indices
    offsets: Floats
    unused: Indices
    marks: NDArray[np.int64]
    queues: Indices


@inline
def _attach(links: Memory, node: int, parent: int) -> None:
    first = links[LINKS * parent + CHILD]
    links[LINKS * node + SIBLING], links[LINKS * first + BACK] = first, LINKS * node + SIBLING
    links[LINKS * parent + CHILD], links[LINKS * node + BACK] = node, LINKS * parent + CHILD


@inline
def _detach(links: Memory, node: int) -> None:
    back, following = links[LINKS * node + BACK], links[LINKS * node + SIBLING]
    links[back], links[LINKS * following + BACK] = following, back


@inline
def _join(tour: Memory, step: int, following: int) -> None:
    tour[2 * step + NEXT], tour[2 * following + PREVIOUS] = following, step


@inline
def _insert(tour: Memory, cluster: int, parent: int) -> None:
    """Put a cluster's part of the tour into its parent's."""
    _join(tour, 2 * cluster + 1, widened(tour[4 * parent + NEXT]))
    _join(tour, 2 * parent, 2 * cluster)


@inline
def _remove(tour: Memory, cluster: int) -> None:
    _join(tour, widened(tour[4 * cluster + PREVIOUS]), widened(tour[4 * cluster + 2 + NEXT]))


@inline
def _move(clusters: Clusters, cluster: int, parent: int) -> None:
    _remove(pointer(clusters.tour, 0), cluster)
    _insert(pointer(clusters.tour, 0), cluster, parent)


@inline
def _begin_walk(links: Memory, queue: Memory, top: int) -> int:
    """Start to list the nodes under one. Returns the queue's length; the first needs no step."""
    queue[0], queue[1] = top, links[LINKS * top + CHILD]
    return 1 + widened(queue[1] != NONE)


@inline
def _step_within(clusters: Clusters, cluster: int, queue: Memory, at: int, length: int) -> int:
    """Queue a node's next sibling, and if the node is of this cluster, its first child.

    Both are written in any case, since a branch would often be mispredicted.
    """
    own = pointer(clusters.links, LINKS * (queue[at] + 1))
    descends = pointer(clusters.of_node, 0)[queue[at]] == cluster
    child, queue[length] = own[CHILD], own[SIBLING]
    length += widened(own[SIBLING] != NONE)
    queue[length] = child
    return length + widened(descends & (child != NONE))


@inline
def _new_cluster(clusters: Clusters, top: int, offset: float) -> int:
    unused = pointer(clusters.unused, 0)
    new, unused[0] = widened(unused[unused[0]]), unused[0] - 1
    pointer(clusters.tops, 0)[new], pointer(clusters.sizes, 0)[new] = top, 0
    pointer(clusters.offsets, 0)[2 * new] = offset
    _join(pointer(clusters.tour, 0), 2 * new, 2 * new + 1)
    return new


@inline
def _transfer(basis: Basis, clusters: Clusters, queue: Memory, length: int, new: int) -> None:
    """Give a listed part of a cluster to another, with the clusters that hang from it."""
    of_node, offsets = pointer(clusters.of_node, 0), pointer(clusters.offsets, 0)
    old, count, sizes = of_node[queue[0]], 0, pointer(clusters.sizes, 0)
    change = offsets[2 * old] - offsets[2 * new]
    for at in range(length):
        node = queue[at]
        if of_node[node] == old:
            of_node[node], count = new, count + 1
            pointer(basis.potential, 0)[node] += change
        else:
            _move(clusters, widened(of_node[node]), new)
    sizes[old] -= count
    sizes[new] += count


@inline
def _split(basis: Basis, clusters: Clusters, node: int, old: int) -> None:
    """Make a detached node the top of a cluster. Only the smaller part is walked to its end."""
    tour, tops = pointer(clusters.tour, 0), pointer(clusters.tops, 0)
    lower, upper = pointer(clusters.queues, 0), pointer(clusters.queues, clusters.queues.shape[1])
    top, nodes = widened(tops[old]), pointer(clusters.links, LINKS)
    at, low, high = widened(1), _begin_walk(nodes, lower, node), _begin_walk(nodes, upper, top)
    while at < min(low, high):
        low = _step_within(clusters, old, lower, at, low)
        high, at = _step_within(clusters, old, upper, at, high), at + 1
    is_lower = at == low
    new = _new_cluster(clusters, node if is_lower else top, clusters.offsets[2 * old])
    _transfer(basis, clusters, lower if is_lower else upper, at, new)
    _insert(tour, new, old if is_lower else _cluster_above(basis, clusters, top))
    tops[old] = top if is_lower else node


@inline
def _cluster_above(basis: Basis, clusters: Clusters, node: int) -> int:
    return widened(pointer(clusters.of_node, 0)[pointer(basis.parent, 0)[node]])


@inline
def _merge_if_small(basis: Basis, clusters: Clusters, node: int) -> None:
    own = widened(pointer(clusters.of_node, 0)[node])
    if pointer(clusters.sizes, 0)[own] > clusters.small:
        return
    top, queue = widened(pointer(clusters.tops, 0)[own]), pointer(clusters.queues, 0)
    above = _cluster_above(basis, clusters, top)
    if above:
        at, length = widened(1), _begin_walk(pointer(clusters.links, LINKS), queue, top)
        while at < length:
            at, length = at + 1, _step_within(clusters, own, queue, at, length)
        _transfer(basis, clusters, queue, length, above)
        _remove(pointer(clusters.tour, 0), own)
        unused = pointer(clusters.unused, 0)
        unused[0] += 1
        unused[unused[0]] = own


@inline
def _shift(clusters: Clusters, top: int, change: float) -> int:
    """Add to the offsets of a cluster and of all below it. Returns their number."""
    tour, offsets = pointer(clusters.tour, 0), pointer(clusters.offsets, 0)
    early, late, count = 2 * top, 2 * top + 1, widened(1)
    while True:  # from both ends, so that each waits for memory while the other does
        offsets[early] += change
        offsets[late] += change
        early = widened(tour[2 * early + NEXT])
        if early == late:
            return count
        late, count = widened(tour[2 * late + PREVIOUS]), count + 1


@inline
def potential_of(basis: Basis, clusters: Clusters, node: int) -> float:
    offset = pointer(clusters.offsets, 0)[2 * pointer(clusters.of_node, 0)[node]]
    return float(pointer(basis.potential, 0)[node] + offset)


@inline
def may_be_above(basis: Basis, clusters: Clusters, node: int, other: int, mark: int) -> bool:
    """Whether a node's cluster is on the other's way to the root. `mark` and the next are new."""
    marks, tops = pointer(clusters.marks, 0), pointer(clusters.tops, 0)
    own = first = widened(pointer(clusters.of_node, 0)[node])
    second = widened(pointer(clusters.of_node, 0)[other])
    while marks[first] != mark + 1:
        marks[first] = mark
        if marks[second] == mark:
            return second == own
        marks[second] = mark + 1
        first = _cluster_above(basis, clusters, widened(tops[first]))
        second = _cluster_above(basis, clusters, widened(tops[second]))
    return False


@inline
def graft(basis: Basis, clusters: Clusters, stem: Memory, last: int, rise: float) -> int:
    """Follow a pivot that has turned a path round. Returns a measure of the work.

    `stem[0]` has a new parent, whose potential is to be lower by `rise`. Each later node up to
    `stem[last]` now hangs from the one before, and the next is the parent that this one has left.
    """
    of_node, tops = pointer(clusters.of_node, 0), pointer(clusters.tops, 0)
    nodes, inner, cut = pointer(clusters.links, LINKS), widened(stem[0]), widened(stem[last])
    above = widened(pointer(basis.parent, 0)[inner])
    change = potential_of(basis, clusters, above) + rise - potential_of(basis, clusters, inner)
    _detach(nodes, cut)
    if tops[of_node[cut]] != cut:
        _split(basis, clusters, cut, widened(of_node[cut]))
    for at in range(last + 1):
        node = widened(stem[at])
        if at < last:
            _detach(nodes, node)
        _attach(nodes, node, above)
        if of_node[node] != of_node[above]:
            tops[of_node[node]] = node
            _move(clusters, widened(of_node[node]), widened(of_node[above]))
        above = node
    work = _shift(clusters, widened(of_node[inner]), change)
    for at in range(last, last + 2):
        _merge_if_small(basis, clusters, widened(stem[at]))
    return work


@kernel
def settle(basis: Basis, clusters: Clusters) -> None:
    """Leave the whole potentials in the basis."""
    for node in range(len(basis.potential)):
        pointer(basis.potential, 0)[node] = potential_of(basis, clusters, node)
    clusters.offsets[:] = 0.0


@kernel
def _divide(basis: Basis, clusters: Clusters, order: Indices) -> None:
    """From the leaves up, close a cluster as soon as it is large enough."""
    of_node, counts, root = clusters.of_node, clusters.queues[0], len(order)
    counts[:] = 1
    _join(pointer(clusters.tour, 0), widened(0), widened(1))
    for node in order:
        parent = widened(basis.parent[node])
        _attach(pointer(clusters.links, LINKS), widened(node), parent)
        if counts[node] > clusters.small or parent == root:
            of_node[node] = _new_cluster(clusters, widened(node), 0.0)
            clusters.sizes[of_node[node]] = counts[node]
        else:
            counts[parent] += counts[node]
    for node in order[::-1]:
        above = _cluster_above(basis, clusters, widened(node))
        if of_node[node]:
            _insert(pointer(clusters.tour, 0), widened(of_node[node]), above)
        else:
            of_node[node] = above


def clusters_of(basis: Basis, order: Indices) -> Clusters:
    """Those of a basis, from its nodes in an order that has each before its parent."""
    root = len(order)
    small = int(MIN_SIZE * math.sqrt(root))
    most = int(np.count_nonzero(basis.parent == root)) + root // (small + 1) + 2
    unused = np.append(most - 1, np.arange(most - 1, 0, -1)).astype(np.int32)
    clusters = Clusters(
        small=small,
        of_node=np.zeros(root + 1, np.int32),
        links=np.full(LINKS * (root + 2), NONE, np.int32),
        tour=np.empty(4 * most, np.int32),
        tops=np.full(most, root, np.int32),
        sizes=np.zeros(most, np.int32),
        offsets=np.zeros(2 * most),
        unused=unused,
        marks=np.zeros(most, np.int64),
        queues=np.empty((2, root + 3), np.int32),
    )
    _divide(basis, clusters, order)
    return clusters
