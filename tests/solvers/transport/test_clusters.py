"""The clusters of a basis, against what its parents and costs alone say."""

import numpy as np
import pytest

from geomatch.solvers.transport import clusters, simplex
from geomatch.solvers.transport.basis import Edges
from geomatch.solvers.transport.clusters import CHILD, LINKS, NEXT, NONE, SIBLING


def start(rows, columns, most_mass):
    """A tree for the north-west corner plan, and all edges. Small masses leave it in many parts."""
    rng = np.random.default_rng(rows)
    supplies = rng.integers(1, most_mass + 1, rows).cumsum()
    demands = np.append(np.sort(rng.choice(supplies[-1] - 1, columns - 1, False) + 1), supplies[-1])
    ends = np.union1d(supplies, demands)
    tails, heads = (np.searchsorted(sums, ends).astype(np.int32) for sums in (supplies, demands))
    costs = np.linalg.norm(rng.random((rows, 1, 2)) - rng.random((columns, 2)), axis=2)
    entries = Edges(tails, heads + np.int32(rows), costs[tails, heads])
    tree = simplex.tree_of(rows, entries, np.diff(ends, prepend=0), np.zeros(columns))
    tails, heads = np.indices(costs.shape, np.int32).reshape(2, -1)
    return tree, Edges(tails, heads + np.int32(rows), costs.ravel())


def check_links(basis, own):
    links, seen = own.links.reshape(-1, LINKS)[1:], 0
    for node, child in enumerate(links[:, CHILD].tolist()):
        while child != NONE:
            assert basis.parent[child] == node
            child, seen = links[child, SIBLING], seen + 1
    assert seen == len(basis.parent) - 1


def check_clusters(basis, own):
    above = own.of_node[basis.parent]
    tops = np.flatnonzero(own.of_node != above)
    used = own.of_node[tops]
    assert sorted([*used, *own.unused[1 : own.unused[0] + 1]]) == list(range(1, len(own.tops)))
    np.testing.assert_array_equal(own.tops[used], tops)
    np.testing.assert_array_equal(own.sizes[used], np.bincount(own.of_node)[used])
    assert ((own.sizes[used] > own.small) | (above[tops] == 0)).all()
    step, entered, count = own.tour[NEXT], [0], 0
    while entered:
        if step % 2:
            assert entered.pop() == step // 2
        else:
            assert above[own.tops[step // 2]] == entered[-1]
            entered, count = [*entered, step // 2], count + 1
        step = own.tour[2 * step + NEXT]
    assert count == len(used)


def check_basis(basis):
    nodes = np.flatnonzero(basis.parent != len(basis.parent) - 1)
    rises = basis.potential[nodes] - basis.potential[basis.parent[nodes]]
    np.testing.assert_allclose(np.where(nodes < basis.rows, rises, -rises), basis.cost[nodes])
    assert (basis.flow[basis.rows : -1] > 0).all()  # it is strongly feasible
    assert basis.flow.min() == 0


@pytest.mark.parametrize("size", [0.0, clusters.MIN_SIZE, 2.0])
@pytest.mark.parametrize(
    ("rows", "columns", "most_mass"), [(300, 300, 10**6), (300, 290, 2), (600, 4, 3), (4, 600, 999)]
)
def test_clusters_follow_the_pivots(rows, columns, most_mass, size, monkeypatch):
    monkeypatch.setattr(clusters, "MIN_SIZE", size)
    tree, edges = start(rows, columns, most_mass)
    basis = tree.basis
    for most in (0, 1, 7, 50, 200, 10**6):
        simplex.optimise(tree, edges, (1e-9, 1e-9), most, lambda: None)
        check_links(basis, tree.clusters)
        check_clusters(basis, tree.clusters)
        check_basis(basis)
    simplex.optimise(tree, edges, (0.0, 0.0), simplex.UNLIMITED, lambda: None)
    assert (edges.costs + basis.potential[edges.heads] - basis.potential[edges.tails]).min() > -1e-9
