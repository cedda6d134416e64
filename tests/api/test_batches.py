import itertools

import numpy as np
import pytest

import geomatch
from geomatch.runtime.driver import Driver
from tests.support import assert_same_bits, uniform

PAIRS = [uniform(n, dim=3, seed=n) for n in (900, 5, 400, 0, 1200, 60, 61, 62, 63, 64, 65)]


@pytest.mark.parametrize("settings", [{"workers": 1}, {"workers": 2}, {"memory": "100M"}])
def test_results_come_in_order(settings):
    results = geomatch.match_many(iter(PAIRS), 0.05, metric="cityblock", **settings)
    for pair, result in zip(PAIRS, results, strict=True):
        assert_same_bits(result, geomatch.match(*pair, 0.05, metric="cityblock"))


def test_pairs_are_read_only_a_little_ahead():
    taken = itertools.count()
    endless = (PAIRS[1] for _ in taken)
    assert len(list(itertools.islice(geomatch.match_many(endless, workers=2), 3))) == 3
    assert next(taken) < 20


def test_a_bad_pair_is_named_after_the_good_ones_before_it():
    results = geomatch.match_many([PAIRS[1], ([[np.nan]], [[1]])])
    assert next(results).certified
    with pytest.raises(ValueError, match=r"pair 1: a has a NaN"):
        next(results)


def test_a_store_keeps_finished_pairs_and_takes_repeats(tmp_path, monkeypatch):
    pairs = [PAIRS[0], PAIRS[0], *PAIRS]
    first = list(geomatch.match_many(pairs, store=tmp_path, workers=3))
    monkeypatch.setattr(Driver, "drive", None)
    for before, after in zip(first, geomatch.match_many(pairs, store=tmp_path), strict=True):
        assert_same_bits(before, after)


def test_the_distance_matrix():
    sets = [uniform(n, seed=n)[0] for n in (50, 50 + 1, 420)]
    expected = np.array([[geomatch.match(x, y, 0.1).mean_cost for y in sets] for x in sets])
    with pytest.warns(UserWarning, match="split_mass"):
        assert (geomatch.distance_matrix(sets, eps=0.1) == expected).all()
        assert (geomatch.distance_matrix(sets[:2], iter(sets), eps=0.1) == expected[:2]).all()
    assert geomatch.distance_matrix([]).shape == (0, 0)
