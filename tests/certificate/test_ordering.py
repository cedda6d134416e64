"""The checker's order for points that are larger than its memory."""

import numpy as np
import pytest

import geomatch
from geomatch import Result, VerificationError
from geomatch.certificate import ordering
from geomatch.geometry.costs import Space
from geomatch.runtime.tasks import WorkerPool
from geomatch_storage import open_store
from geomatch_storage.paging import Pager

RNG = np.random.default_rng(0)
INPUTS = {
    "uniform": RNG.random((90_001, 2)),
    "sorted": np.sort(RNG.random((90_001, 2)), axis=0),
    "mostly one spot": RNG.random((90_001, 2)) * (RNG.random((90_001, 1)) < 0.2),
}


def ordered(points, kept):
    space = Space.of("euclidean", None, 2, 1.0)
    with open_store("memory://") as store:
        pager = Pager(store, 4 << 20)
        sides = [pager.wrap(points), pager.wrap(points[:5])]
        side, _ = ordering.in_compact_order(WorkerPool(pager, 1), space, sides, kept.append)
        labels = side.labels.read()
        assert (side.points.read(0, len(labels)) == space.embed(points[labels])).all()
    return labels


@pytest.mark.parametrize("name", INPUTS)
def test_buckets_hold_every_point_with_few_repeats_in_compact_runs(name):
    points, kept = INPUTS[name], []
    labels = ordered(points, kept)
    assert len(kept) == 2
    assert (np.unique(labels) == np.arange(len(points))).all()
    assert len(points) < len(labels) < 1.07 * len(points)
    runs = points[labels[: len(labels) // 256 * 256]].reshape(-1, 256, 2)
    assert np.ptp(runs, axis=1).prod(axis=1).sum() < 1.1


def test_a_point_that_the_ordering_changes_is_noticed(monkeypatch):
    def faulty(pool, sides, cells):
        sides[0].points.write(cells[0].start, np.zeros((1, 2)))
        cells.clear()

    monkeypatch.setattr(ordering, "order_some", faulty)
    with pytest.raises(RuntimeError, match="points were lost"):
        ordered(INPUTS["uniform"], [])


def test_a_capped_check_names_the_broken_constraint_and_leaves_its_store_empty(tmp_path):
    a, partners, zeros = RNG.random((400_000, 2)), RNG.permutation(400_000), np.zeros(400_000)
    b, u, v = a[np.argsort(partners)], zeros.copy(), zeros.copy()
    result = Result(
        row_ind=np.arange(len(a)), col_ind=partners, distances=zeros, u=u, v=v,
        total_cost=0.0, lower_bound=0.0, eps=0.01, metric="euclidean",
    )  # fmt: skip
    geomatch.verify(a, b, result, memory="72M")
    u[123_456], u[7] = 1e-9, -1e-9
    with pytest.raises(VerificationError, match=rf"u\[123456\] \+ v\[{partners[123_456]}\]"):
        geomatch.verify(a, b, result, memory="72M", store=tmp_path)
    with open_store(tmp_path) as store:
        assert store.run_names() == store.backend.owners() == []
