"""Make one set of prices from those that the blocks of the last few rounds have found.

A block knows its prices only up to a constant, and best in its middle. The constants are fitted by
least squares to where blocks of different rounds overlap, which puts right at once the long-range
errors that blocks alone would take many rounds over. Each price is then a mean of its blocks',
weighted by how deep in each it lies: a partition of unity.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from geomatch.runtime.tasks import Span
from geomatch.solvers.transport.basis import Floats
from geomatch.solvers.transport.state import Ballot, Table, Work
from geomatch.solvers.transport.stitching import Links, shifts_for

WEIGHT, BLOCK, PRICE = range(3)  # the fields of a vote
ROUNDS = 3  # whose votes are kept
DECAY = 0.5  # of a vote's weight for each round since, as the plan has improved


def open_ballot(work: Work, blocks: int, is_alone: bool) -> None:
    """Make room for a round's votes, and drop those that are too old."""
    state = work.state
    new = Ballot(
        work.zeros(state.prices.rows, np.float64, PRICE + 1), work.zeros(blocks, np.float64)
    )
    state.ballots = [new] if is_alone else [new, *state.ballots[: ROUNDS - 1]]


def _read(
    ballots: list[Ballot], span: Span
) -> tuple[list[Floats], list[NDArray[np.int64]], list[Floats]]:
    """For each round, the votes' weights, their blocks' numbers among all, and their prices."""
    votes, first = [ballot.votes.read(*span) for ballot in ballots], 0
    weights, blocks, share = [], [], 1.0
    for ballot, own in zip(ballots, votes, strict=True):
        weights.append(own[:, WEIGHT] * share)
        blocks.append(own[:, BLOCK].astype(np.int64) + first)
        first, share = first + ballot.anchors.rows, share * DECAY
    return weights, blocks, [own[:, PRICE] for own in votes]


def _total(weights: list[Floats]) -> Floats:
    return np.asarray(np.maximum(sum(weights), np.finfo(float).tiny))


def compare_votes(work: Work, _: int) -> bool:
    """List the overlaps between blocks."""
    state, count = work.state, work.state.prices.rows
    if work.is_starting:
        state.links = Table(
            work.zeros(count * ROUNDS * (ROUNDS - 1) // 2, np.float64, len(Links._fields))
        )

    def links_in(span: Span) -> list[Floats]:
        weights, blocks, prices = _read(state.ballots, span)
        total, found = _total(weights), []
        for one, other in itertools.combinations(range(len(weights)), 2):
            pairs, shared = blocks[one] << 32 | blocks[other], weights[one] * weights[other] / total
            firsts = np.flatnonzero(np.diff(pairs, prepend=-1))  # neighbours mostly share blocks
            keys, link = np.unique(pairs[firsts], return_inverse=True)
            link = link.repeat(np.diff(firsts, append=len(pairs)))
            sums = (np.bincount(link, x) for x in (shared, shared * (prices[other] - prices[one])))
            found.append(np.column_stack([keys >> 32, keys & 0xFFFFFFFF, *sums]))
        return found

    for links in itertools.chain(*work.each_next_span(links_in, count, PRICE + 1)):
        state.links.append(links)
    return work.is_past(count)


def fit_shifts(work: Work, _: int) -> bool:
    """Find the constant to add to each block's prices."""
    state = work.state
    anchors = np.concatenate([ballot.anchors.read() for ballot in state.ballots])
    first, second, weights, excesses = state.links.rows.read(0, state.links.count).T.copy()
    links = Links(first.astype(np.int32), second.astype(np.int32), weights, excesses)
    state.links, state.spare_arrays = Table(), [work.keep(shifts_for(links, anchors > 0))]
    return True


def blend_prices(work: Work, _: int) -> bool:
    """Set each price to the mean of its votes, shifted. One with no votes stays."""
    state = work.state
    if work.is_starting:
        state.draft.rows = work.zeros(state.prices.rows, np.float64)

    def blended(span: Span) -> Floats:
        weights, blocks, prices = _read(state.ballots, span)
        old, total = state.prices.read(*span), _total(weights)
        votes = zip(weights, blocks, prices, strict=True)
        return np.asarray(old + sum(w / total * (p + shifts.take(k) - old) for w, k, p in votes))

    shifts = state.spare_arrays[0].read()
    for part in work.each_next_span(blended, state.prices.rows, PRICE + 1):
        state.draft.append(part)
    if not work.is_past(state.prices.rows):
        return False
    state.prices = state.draft.rows
    return True
