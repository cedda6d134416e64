"""How the later bids are shared out."""

import collections

import numpy as np
import pytest

from geomatch.solvers.multiscale.auction import regions
from tests.support import certified, uniform


@pytest.mark.parametrize("crowded", [0, 3000])
def test_the_parts_cover_the_level_and_each_has_its_own_bidders(crowded):
    rng, count = np.random.default_rng(0), 700_001
    queue = np.union1d(rng.integers(count, size=900), 5000 + np.arange(crowded)).astype(np.int32)
    parts = regions._split(regions._Part((0, count), queue), regions.MAX_DEPTH)
    starts, stops = zip(*(part.span for part in parts), strict=True)
    assert (0, *stops) == (*starts, count)
    assert 2 < len(parts) <= 16 and (crowded or len(parts) == 16)
    for (start, stop), bidders in parts:
        assert bidders.tolist() == queue[(start <= queue) & (queue < stop)].tolist()


def test_while_hundreds_wait_most_bids_are_made_in_many_parts_at_once(monkeypatch):
    bids, make_pass = collections.Counter(), regions._Visit._pass

    def counting(visit, parts, max_bids):
        outcomes = make_pass(visit, parts, max_bids)
        if visit.auction.waiting.rows == 300_000 and sum(len(x.queue) for x in parts) > 200:
            bids[len(parts) >= 8] += sum(len(outcome.objects) for outcome in outcomes)
        return outcomes

    monkeypatch.setattr(regions._Visit, "_pass", counting)
    certified(*uniform(300_000))
    assert bids[True] > 4 * bids[False] > 0
