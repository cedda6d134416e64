"""Points on a line are solved by sorting, with no auction."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geomatch
from geomatch.solvers.multiscale.state import Stage
from tests.support import against_scipy, certified, limit_against_scipy

METRICS = ["euclidean", "sqeuclidean"]


@pytest.mark.parametrize("metric", METRICS)
def test_equal_sizes_cost_what_sorted_order_does(metric, stages_run):
    a, b = np.random.default_rng(0).normal(size=(2, 200_000))
    offsets = np.abs(np.sort(a) - np.sort(b))
    expected = (offsets ** (2 if metric == "sqeuclidean" else 1)).sum()
    assert certified(a, b, metric=metric).total_cost == pytest.approx(expected, rel=1e-12)
    assert Stage.BID_IN_BLOCKS not in stages_run


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("spare", [1, 3, 64, 700])
@pytest.mark.parametrize("digits", [1, 12])
def test_unequal_sizes_are_solved_exactly(metric, spare, digits, stages_run):
    rng = np.random.default_rng(spare)
    a, b = rng.standard_t(2, (900, 1)), 0.3 + rng.normal(size=(900 + spare, 1))
    against_scipy(a.round(digits), b.round(digits), 1e-6, metric=metric)
    assert Stage.PAIR_LINE in stages_run
    assert Stage.BID_IN_BLOCKS not in stages_run


@given(*[st.lists(st.integers(0, 30), min_size=1, max_size=25)] * 2, st.sampled_from(METRICS))
@settings(max_examples=200)
def test_ties_and_repeats(auction_only, stages_run, a, b, metric):
    stages_run.clear()
    against_scipy(np.c_[a] * 1.0, np.c_[b] + 0.25, 1e-6, metric=metric)
    assert Stage.BID_IN_BLOCKS not in stages_run


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("limit", [0.0005, 0.02, 0.4])
@pytest.mark.parametrize("factor", [1, 1000])
@pytest.mark.parametrize(("spare", "digits"), [(0, 12), (40, 2), (900, 12)])
def test_a_limit_is_solved_exactly(metric, limit, factor, spare, digits, stages_run):
    rng = np.random.default_rng(spare)
    a, b = rng.standard_t(2, (900, 1)).round(digits), 0.3 + rng.normal(size=(900 + spare, 1))
    each = factor * limit ** (2 if metric == "sqeuclidean" else 1)
    limits = {"max_distance": limit, "unmatched_cost": each}
    limit_against_scipy(a, b.round(digits) + 1e-4, 1e-6, metric=metric, **limits)
    assert Stage.ALIGN_LINE in stages_run
    assert Stage.BID_IN_BLOCKS not in stages_run


@given(
    *[st.lists(st.integers(0, 60), min_size=1, max_size=90)] * 2,
    st.sampled_from(METRICS),
    st.integers(1, 20),
    st.sampled_from([0.5, 3.0, 1e4]),
)
@settings(max_examples=200)
def test_ties_and_repeats_under_a_limit(auction_only, stages_run, a, b, metric, limit, each):
    stages_run.clear()
    limits = {"max_distance": limit, "unmatched_cost": each}
    limit_against_scipy(np.c_[a] * 1.0, np.c_[b] + 0.25, 1e-6, metric=metric, **limits)
    assert Stage.BID_IN_BLOCKS not in stages_run


def test_a_long_line_under_a_limit_takes_no_auction(stages_run):
    a, b = np.random.default_rng(0).normal(size=(2, 300_000, 1))
    result = geomatch.match(a, b + 0.1, 1e-6, max_distance=0.02, metric="sqeuclidean")
    geomatch.verify(a, b + 0.1, result)
    assert result.certified and 0 < len(result.row_ind) < len(a)
    assert Stage.BID_IN_BLOCKS not in stages_run
