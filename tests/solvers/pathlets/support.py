"""Small runs of the data structure, and slow, obvious versions of what it computes."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from geomatch.solvers.pathlets.cells import build_hierarchy, height_of
from geomatch.solvers.pathlets.conditioning import (
    condition,
    first_guess,
    places_of,
    without_coincident,
)
from geomatch.solvers.pathlets.matcher import Matcher
from geomatch.solvers.pathlets.parameters import practical_parameters, proof_parameters
from geomatch.solvers.pathlets.records import NONE, START, STOP, SUBCELL
from geomatch.solvers.pathlets.routes import Routes
from geomatch.solvers.pathlets.spanner import coarse_approximation
from geomatch_storage.cache import RecordCache
from geomatch_storage.records import decode_any

KINDS = ["cell", "compressed_graph", "mes_tree", "canonical_pathlet", "intersection_table"]


def finish(generator):
    while True:
        try:
            next(generator)
        except StopIteration as stop:
            return stop.value


def costs_between(a, b, p):
    return cdist(a, b, "chebyshev") if p == math.inf else cdist(a, b, "minkowski", p=p)


def optimum(a, b, p=2.0):
    costs = costs_between(a, b, p)
    return costs[linear_sum_assignment(costs)].sum()


def uniform(n, dim=2, seed=0):
    return np.random.default_rng(seed).random((2, n, dim))


def clumped(n, dim=2, seed=0):
    """Points at several scales, some of them repeated."""
    rng = np.random.default_rng(seed)
    centres = rng.random((4, dim))[rng.integers(4, size=(2, n))]
    points = centres + rng.normal(size=(2, n, dim)) * 10 ** rng.uniform(-3, -0.5, (2, n, 1))
    points[:, 1] = points[:, 0]
    return points


def make_matcher(a, b, resolution, *, eps=1.0, p=2.0, cache=None, **changes):
    instance = without_coincident(a, b)
    coarse = finish(coarse_approximation(*places_of(instance), p))
    proof = resolution == "proof"
    points = condition(instance, coarse, first_guess(coarse), eps, p, proof=proof)[0].points
    if proof:
        parameters = proof_parameters(eps, a.shape[1], p, height_of(points))
    else:
        parameters = practical_parameters(resolution, a.shape[1], p)
    parameters = parameters._replace(**changes)
    hierarchy = finish(build_hierarchy(points, parameters.small_cell))
    return Matcher(points, hierarchy, parameters, cache or RecordCache())


def rounds(matcher):
    """Run to the end. Yields each path while the structure is stable, before it is flipped."""
    while not matcher.finished:
        if not matcher.stable:
            fresh, partner = matcher.staleness.fresh.sum(), matcher.matching.partner.copy()
            matcher.repair_next()
            has_cancelled = (matcher.matching.partner != partner).any()
            assert has_cancelled or matcher.staleness.fresh.sum() > fresh, "Repair gets nowhere"
        elif path := matcher.find_path():
            yield path
            matcher.augment(path)


def run_to_end(matcher):
    for _ in rounds(matcher):
        pass
    return matcher


def lengths(matcher):
    points = matcher.matching.points
    return costs_between(points, points, matcher.parameters.p)


def residual_graph(matcher, theta):
    """The adjusted cost of every edge of the residual graph, and infinity for the others."""
    partner, length = matcher.matching.partner, lengths(matcher)
    n = len(partner) // 2
    graph = np.full((2 * n, 2 * n), np.inf)
    graph[:n, n:] = (1 + theta) * length[:n, n:]
    a = np.flatnonzero(partner[:n] != NONE)
    graph[a, partner[a]] = np.inf
    graph[partner[a], a] = (theta - 1) * length[a, partner[a]]
    return graph


def closure(graph):
    """The least weight of a walk of one edge or more between each two nodes."""
    for middle in range(len(graph)):
        graph = np.minimum(graph, graph[:, [middle]] + graph[[middle]])
    return graph


def walk_cost(graph, points):
    return graph[points[:-1], points[1:]].sum()


def stable_cells(matcher):
    """Yields the number, cell, graph and table of clusters of each cell that has a graph."""
    for number, link in enumerate(matcher.graphs):
        if link:
            graph = matcher.cache.get(link)
            cell = matcher.cache.get(graph.cell)
            table = np.frombuffer(cell.clusters, np.int64).reshape(-1, SUBCELL + len(cell.corner))
            yield number, cell, graph, table


def members(table, cluster):
    return np.arange(table[cluster, START], table[cluster, STOP])


def path_weights(cell, graph):
    """The weight of each entry's shortest path, and a bound on its rounding in float32."""
    weights, routes = np.frombuffer(graph.weights, np.float32).astype(float), Routes(cell, graph)
    paths = [routes.shortest_path(entry) for entry in range(len(weights))]
    totals = np.array([np.inf if arcs is None else weights[arcs].sum() for arcs in paths])
    errors = np.array([np.abs(weights[arcs or []]).sum() * 2.0**-23 for arcs in paths])
    return totals, errors


def records_by_kind(store):
    found, waiting = {}, [store.checkpoints(store.run_names()[0])[0].state]
    while waiting:
        if (key := waiting.pop()) not in found:
            found[key], _, links = decode_any(next(store.get_encoded([key])))
            waiting += links
    return {kind: [key for key in found if found[key] == kind] for kind in set(found.values())}
