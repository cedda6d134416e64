"""The Hungarian search, against SciPy's shortest paths."""

import numpy as np
import pytest
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra
from scipy.spatial.distance import cdist

from geomatch.geometry.costs import Space
from geomatch.runtime.snapshots import Allocator
from geomatch.runtime.sweeps import Cursor
from geomatch.runtime.tasks import WorkerPool
from geomatch.solvers.multiscale.auction import augmenting, dense_edges, hungarian_search, regions
from geomatch.solvers.multiscale.auction.graph import DEGREE, RELEASE_SLACK, Auction, Graph
from geomatch.solvers.multiscale.auction.radix_heap import FAR
from geomatch.solvers.multiscale.auction.shortest_paths import STEPS
from geomatch_storage.paging import Pager

COUNT = 700
SOURCES, FREE = np.array([100, 450, 500], "i4"), [5, 300, 301]
LANDMARKS, HEADS = np.arange(40, 680, 4, "i4"), np.arange(3, COUNT, 11, "i4")


class Ring:
    """Bidders own the objects of their numbers, and have edges of whole lengths to those nearby."""

    def __init__(self, scale, limit, sources=SOURCES, free=FREE):
        self.sources = sources
        rng, self.pager = np.random.default_rng(0), Pager()
        offsets = [[0, *rng.permutation(np.r_[-12:0, 1:13])[: DEGREE - 1]] for _ in range(COUNT)]
        self.owners = np.arange(COUNT)
        self.owners[sources], self.owners[free] = free, -1
        own = np.arange(COUNT)
        own[free] = sources
        heads = (own[:, None] + offsets) % COUNT
        costs = rng.integers(0, scale, heads.shape) * (np.arange(DEGREE) > 0)
        edges = np.hstack([heads.astype("i4"), costs.astype("f4").view("i4")])
        self.graph = Graph.of(Allocator(self.pager), self.pager.wrap(edges), 0, float(STEPS))
        self.graph.owners.data[:COUNT] = self.owners + 1
        self.costs = np.full((COUNT, COUNT), np.inf)
        self.costs[np.arange(COUNT)[:, None], heads] = costs

        rows = np.r_[LANDMARKS, sources[::-1]]
        starts, ends = (rng.integers(0, scale, (COUNT, 2)).astype(float) for _ in "ab")
        far = cdist(starts[rows], ends[HEADS], "cityblock")
        far[far > limit] = np.inf
        self.costs[np.ix_(rows, HEADS)] = np.minimum(self.costs[np.ix_(rows, HEADS)], far + 1)
        priced = np.c_[ends[HEADS], np.ones(len(HEADS))]
        self.dense = dense_edges.DenseEdges(
            np.r_[LANDMARKS, [2**31 - 1] * dense_edges.SENTINELS].astype("i4"),
            np.searchsorted(LANDMARKS, range(0, COUNT, 1 << dense_edges.RUN_BITS)).astype("i4"),
            np.c_[starts[rows], np.zeros(len(rows))],
            HEADS,
            priced.reshape(-1, 8, 3).transpose(0, 2, 1).ravel(),
            np.full_like(HEADS, FAR),
            np.zeros_like(HEADS),
            float(limit),
            1.0,
        )

    def distances(self):
        """From a node that stands for all the sources."""
        lengths = np.full((COUNT + 1, COUNT + 1), np.inf)
        lengths[:COUNT, :COUNT] = np.where(
            self.owners[:, None] < 0, np.inf, self.costs[self.owners]
        )
        lengths[COUNT, :COUNT] = self.costs[self.sources].min(axis=0)
        return dijkstra(csgraph_from_dense(lengths, np.inf), indices=COUNT)[:COUNT]

    def search(self, allowance=0.0):
        pool, metric = WorkerPool(self.pager, 1), Space.of("cityblock", None, 2, 1.0).metric
        waiting = self.pager.wrap(np.resize(self.sources, COUNT))
        self.auction = Auction(self.graph, waiting, self.pager.wrap(np.array([len(self.sources)])))
        search = hungarian_search.Search.of(
            Allocator(self.pager), self.graph, self.sources.copy(), self.dense
        )
        self.visits, cursor = 1, Cursor()
        while not hungarian_search.find_paths(pool, metric, self.graph, search):
            self.visits += 1
        served = hungarian_search.augment_paths(pool, self.auction, search, allowance)
        while not hungarian_search.raise_prices(pool, self.graph, search, cursor):
            pass
        return served

    def rises(self):
        first, published = self.graph.rises.read().reshape(2, -1)[:, :COUNT]
        assert first.tolist() == published.tolist()
        return first


@pytest.mark.parametrize("heap", [1 << 18, 250])
@pytest.mark.parametrize("scale", [3, 50_000])
@pytest.mark.parametrize("reach", [-1, 0.05, 2])
def test_prices_rise_by_the_distance_short_of_the_farthest_end(reach, scale, heap, monkeypatch):
    monkeypatch.setattr(hungarian_search, "HEAP_ENTRIES", heap // (1 + 4 * (reach < 0)))
    ring = Ring(scale, reach * scale)
    expected = ring.distances()
    ring.search()
    assert ring.rises().tolist() == np.maximum(expected[FREE].max() - expected, 0).tolist()
    assert scale == 3 or (ring.visits > 1) == (heap < 1000)


def test_distances_that_fill_every_byte():
    ring = Ring(1 << 27, -1)
    expected = ring.distances()
    ring.search()
    assert (farthest := expected[FREE].max()) > 1 << 25
    assert ring.rises() == pytest.approx(np.maximum(farthest - expected, 0), abs=100)


@pytest.mark.parametrize("limit", [-1, 10**6])
def test_a_search_by_regions_is_nearly_exact(limit, monkeypatch):
    monkeypatch.setattr(regions, "REGION_BITS", 6)
    ring = Ring(50_000, limit)
    expected = ring.distances()
    ring.search()
    assert ring.visits > 10
    assert ring.rises() == pytest.approx(np.maximum(expected[FREE].max() - expected, 0), abs=40)


@pytest.mark.parametrize("limit", [-1, 10**6])
def test_every_assigned_bidder_ends_on_its_best_edge(limit):
    ring = Ring(50_000, limit)
    served = ring.search()
    owners = ring.graph.owners.read(0, COUNT) - 1
    objects = np.flatnonzero(owners >= 0)
    assert 0 < served == len(objects) - (COUNT - len(FREE))
    assert ring.auction.count_unassigned() == len(SOURCES) - served
    assert len(set(owners[objects])) == len(objects)
    values = (ring.costs + ring.rises())[owners[objects]]
    assert values[np.arange(len(objects)), objects].tolist() == values.min(axis=1).tolist()
    assert (ring.graph.edges.read()[owners[objects], :DEGREE] == objects[:, None]).any(1).all()


def test_prices_stay_where_the_paths_slack_is_allowed():
    ring = Ring(50_000, -1)
    assert ring.search(allowance=1e9) == 2
    assert not ring.rises().any()


@pytest.mark.parametrize("scale", [2, 4, 12])
def test_where_paths_tie_more_are_taken_than_the_tree_has(scale, monkeypatch):
    """The sources are close together, so the trees of the outer ones fill the ring."""

    def searched():
        ring = Ring(scale, -1, np.arange(100, 110, dtype="i4"), list(range(400, 410)))
        return ring, ring.search()

    ring, served = searched()
    owners = ring.graph.owners.read(0, COUNT) - 1
    objects = np.flatnonzero(owners >= 0)
    assert len(set(owners[objects])) == len(objects) == COUNT - 10 + served
    assert set(ring.auction.unassigned()) == set(range(COUNT)) - set(owners)
    values = (ring.costs + ring.rises())[owners[objects]]
    slacks = values[np.arange(len(objects)), objects] - values.min(axis=1)
    assert slacks.max() <= RELEASE_SLACK * STEPS
    monkeypatch.setattr(augmenting, "augment_depth_first", lambda *_: 0)
    assert served > searched()[1]
