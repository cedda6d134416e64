"""Make one set of prices from those that the blocks of the last few rounds have found.

A block knows its prices only up to a constant, and best in its middle. The constants are fitted by
least squares to where blocks of different rounds overlap, which puts right at once the long-range
errors that blocks alone would take many rounds over. Each price is then a mean of its blocks',
weighted by how deep in each it lies: a partition of unity.
"""

import itertools
from typing import NamedTuple

import numpy as np

from geomatch.kernels.jit import kernel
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


class _Round(NamedTuple):
    """A ballot's votes on some columns, their worth now, and its first block's number among all."""

    votes: Floats
    share: float
    first: int


def _read(ballots: list[Ballot], span: Span) -> tuple[list[_Round], Floats]:
    """The rounds, and each column's total weight in them."""
    rounds, first, share = [], 0, 1.0
    for ballot in ballots:
        rounds.append(_Round(ballot.votes.read(*span), share, first))
        first, share = first + ballot.anchors.rows, share * DECAY
    totals = sum(own.votes[:, WEIGHT] * own.share for own in rounds)
    return rounds, np.maximum(totals, np.finfo(float).tiny)


@kernel
def _list_overlaps(one: _Round, other: _Round, totals: Floats, into: Links) -> int:
    """Make a link of each run of columns that lie in the same two blocks. Returns their number."""
    count, before, overlap, excess = 0, (-1, -1), 0.0, 0.0
    for k in range(len(totals)):
        own, others = one.votes[k], other.votes[k]
        blocks = one.first + int(own[BLOCK]), other.first + int(others[BLOCK])
        if blocks != before:
            into.first[count], into.second[count] = blocks
            count, before, overlap, excess = count + 1, blocks, 0.0, 0.0
        shared = own[WEIGHT] * one.share * (others[WEIGHT] * other.share) / totals[k]
        overlap, excess = overlap + shared, excess + shared * (others[PRICE] - own[PRICE])
        into.weights[count - 1], into.excesses[count - 1] = overlap, excess
    return count


def _links(one: _Round, other: _Round, totals: Floats) -> Floats:
    """A row for each pair of blocks that overlap."""
    runs = Links(*np.empty((2, len(totals)), np.int32), *np.empty((2, len(totals))))
    used = slice(_list_overlaps(one, other, totals, runs))
    pairs = runs.first[used].astype(np.int64) << 32 | runs.second[used]
    keys, link = np.unique(pairs, return_inverse=True)
    sums = (np.bincount(link, x[used]) for x in (runs.weights, runs.excesses))
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF, *sums])


def compare_votes(work: Work, _: int) -> bool:
    """List the overlaps between blocks."""
    state, count = work.state, work.state.prices.rows
    if work.is_starting:
        state.links = Table(
            work.zeros(count * ROUNDS * (ROUNDS - 1) // 2, np.float64, len(Links._fields))
        )

    def links_in(span: Span) -> list[Floats]:
        rounds, totals = _read(state.ballots, span)
        return [_links(*pair, totals) for pair in itertools.combinations(rounds, 2)]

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


@kernel
def _add_changes(own: _Round, totals: Floats, shifts: Floats, old: Floats, into: Floats) -> None:
    for k in range(len(into)):
        vote = own.votes[k]
        price = vote[PRICE] + shifts[own.first + int(vote[BLOCK])]
        into[k] += vote[WEIGHT] * own.share / totals[k] * (price - old[k])


def blend_prices(work: Work, _: int) -> bool:
    """Set each price to the mean of its votes, shifted. One with no votes stays."""
    state = work.state
    if work.is_starting:
        state.draft.rows = work.zeros(state.prices.rows, np.float64)

    def blended(span: Span) -> Floats:
        (rounds, totals), old = _read(state.ballots, span), state.prices.read(*span)
        changes = np.zeros(len(old))
        for own in rounds:
            _add_changes(own, totals, shifts, old, changes)
        return np.asarray(old + changes)

    shifts = state.spare_arrays[0].read()
    for part in work.each_next_span(blended, state.prices.rows, PRICE + 1):
        state.draft.append(part)
    if not work.is_past(state.prices.rows):
        return False
    state.prices = state.draft.rows
    return True
