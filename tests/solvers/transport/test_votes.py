"""The overlaps between two rounds' blocks, and the mean of their votes."""

import numpy as np
import pytest

from geomatch.solvers.transport import votes
from geomatch.solvers.transport.state import Ballot
from geomatch_storage.paging import Pager

COLUMNS = 60


def ballot(rng, blocks):
    owners = rng.integers(blocks, size=COLUMNS // 3).repeat(3)
    table = np.column_stack([rng.random(COLUMNS), owners, rng.normal(size=COLUMNS)])
    return Ballot(Pager().wrap(table), Pager().wrap(np.zeros(blocks)))


@pytest.fixture
def ballots():
    rng = np.random.default_rng(0)
    return [ballot(rng, 3), ballot(rng, 2)]


def test_each_pair_of_blocks_has_one_link_with_their_overlap_and_difference(ballots):
    (new, owners, prices), (old, others, earlier) = (own.votes.read().T for own in ballots)
    shared = new * old * votes.DECAY / (new + old * votes.DECAY)
    expected = []
    for one, other in np.unique(np.column_stack([owners, others]), axis=0):
        both = shared * (owners == one) * (others == other)
        expected.append([one, 3 + other, both.sum(), both @ (earlier - prices)])
    rounds, totals = votes._read(ballots, (0, COLUMNS))
    np.testing.assert_allclose(votes._links(*rounds, totals), expected)


def test_a_price_becomes_the_weighted_mean_of_its_shifted_votes(ballots):
    (new, owners, prices), (old, others, earlier) = (own.votes.read().T for own in ballots)
    shifts, before, changes = np.arange(5.0), np.linspace(1, 2, COLUMNS), np.zeros(COLUMNS)
    rounds, totals = votes._read(ballots, (0, COLUMNS))
    for own in rounds:
        votes._add_changes(own, totals, shifts, before, changes)
    mean = np.average([prices + owners, earlier + 3 + others], 0, [new, old * votes.DECAY])
    np.testing.assert_allclose(before + changes, mean)
