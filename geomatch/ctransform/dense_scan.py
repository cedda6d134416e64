"""Kernels that keep each point's best few targets while blocks of a matrix product stream by.

The product only bounds the costs. What is kept is decided by exact costs, so it does not depend
on how the product was summed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.ctransform.dense_product import PER_PRODUCT, UNDERFLOW, Singles, error_share
from geomatch.ctransform.interface import Floats, Indices
from geomatch.kernels.jit import inline, kernel, subroutine
from geomatch.kernels.metrics import EUCLIDEAN, LANES, Metric
from geomatch.kernels.paged import row
from geomatch.kernels.pair_costs import allowed_cost
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    any_lane,
    convert,
    count_up,
    lane,
    load,
    maximum,
    pointer,
    splat,
    sqrt,
    store,
    where,
)
from geomatch_storage.windows import Paged

_SPARE = 4  # survivors beyond those wanted, at which a cutoff is low enough
_SCRAMBLER = np.int32(-1640531535)  # 2^32 over the golden ratio


class Search(NamedTuple):
    """Targets are ranked by a key: cost plus price, plus a pseudo-random share of `jitter`.

    Those beyond `limit`, or whose cost plus price is above `ceiling`, are passed over.
    """

    metric: Metric
    limit: float
    ceiling: float
    jitter: float


class Queries(NamedTuple):
    """Points, their `squares` as in a `Factor`, and the seeds of their jitter."""

    points: Floats
    squares: Floats
    seeds: Indices


class Ranking(NamedTuple):
    """Each point's best targets so far, by key and then by index. Unused places have key inf."""

    targets: Indices
    costs: Floats
    keys: Floats


class Survivors(NamedTuple):
    """The targets of each point that may be among its best, and whose costs can wait.

    They are in order, with bounds on their keys in `lows` and `highs`. No key above a point's
    cutoff is among its best. Where too many survive, the point `is_full`, and the costs of later
    targets are computed at once.
    """

    targets: Indices
    lows: Floats
    highs: Floats
    counts: Indices
    cutoffs: Floats
    is_full: NDArray[np.bool_]


class _Candidate(NamedTuple):
    cost: float
    key: float


@inline
def _jitters(search: Search, seed: int, first: int) -> Lanes:
    """From 0 to `jitter`, for some consecutive targets."""
    bits = ((count_up(np.int32, LANES) + first) * _SCRAMBLER ^ seed) * _SCRAMBLER
    bits = (bits ^ bits >> 15) * _SCRAMBLER
    return convert(bits >> 1, np.float64) * (search.jitter * 2.0**-31)


@inline
def _rank(ranking: Ranking, index: int, target: int, cost: float, key: float) -> None:
    place = width = ranking.keys.shape[1]
    keys, costs = pointer(ranking.keys, index * width), pointer(ranking.costs, index * width)
    targets = pointer(ranking.targets, index * width)
    while place and (
        key < keys[place - 1] or (key == keys[place - 1] and target < targets[place - 1])
    ):
        place -= 1
        if place + 1 < width:
            keys[place + 1], costs[place + 1] = keys[place], costs[place]
            targets[place + 1] = targets[place]
    if place < width:
        keys[place], costs[place], targets[place] = key, cost, target


@subroutine
def _evaluate(
    search: Search, queries: Queries, index: int, point: Memory, target: int, price: float
) -> _Candidate:
    own = pointer(queries.points, index * search.metric.dim)
    cost = allowed_cost(search.metric, own, point, search.limit)
    key = cost + price + lane(_jitters(search, queries.seeds[index], target), 0)
    return _Candidate(cost, key if cost + price <= search.ceiling else np.inf)


@inline
def _count_at_most(values: Memory, count: int, bound: float) -> int:
    """`values` is padded with inf to a multiple of `LANES`."""
    found, total = splat(0, LANES), 0
    for at in range(0, count, LANES):
        found += where(load(values, at, LANES) <= bound, 1, 0)
    for k in range(LANES):
        total += lane(found, k)
    return total


@subroutine
def _thin_out(survivors: Survivors, index: int, width: int) -> None:
    """Lower the cutoff to about the upper bound of rank `width`, and drop what is surely above."""
    first, count = index * survivors.lows.shape[1], survivors.counts[index]
    lows, highs = pointer(survivors.lows, first), pointer(survivors.highs, first)
    targets, cutoff, too_low = pointer(survivors.targets, first), survivors.cutoffs[index], -np.inf
    store(highs, count, splat(np.inf, LANES))
    for at in range(count):
        if (too_low < highs[at]) & (highs[at] < cutoff):
            rank = _count_at_most(highs, count, highs[at])
            too_low, cutoff = (highs[at], cutoff) if rank < width else (too_low, highs[at])
            if width <= rank <= width + _SPARE:
                break
    kept = 0
    for at in range(count):
        low = lows[kept] = lows[at]
        highs[kept], targets[kept] = highs[at], targets[at]
        kept += low <= cutoff
    survivors.counts[index], survivors.cutoffs[index] = kept, cutoff


@inline
def _put_off(survivors: Survivors, index: int, first: int, lows: Lanes, highs: Lanes) -> None:
    """Add those of some consecutive targets whose lower bounds are not above the cutoff."""
    start, cutoff = index * survivors.lows.shape[1], survivors.cutoffs[index]
    at = start + survivors.counts[index]
    for k in range(LANES):  # with no branch, since few would be predicted
        pointer(survivors.targets, 0)[at] = first + k
        pointer(survivors.lows, 0)[at] = lane(lows, k)
        pointer(survivors.highs, 0)[at] = lane(highs, k)
        at += lane(lows, k) <= cutoff
    survivors.counts[index] = at - start


@kernel
def scan_block(
    search: Search,
    queries: Queries,
    points: Paged,
    first: int,
    terms: Floats,
    products: Singles,
    survivors: Survivors,
    ranking: Ranking,
) -> None:
    """Take in the targets from `first` on. `terms` has their prices, and then their squares.

    `products` has a row for each query. Padding has a price of NaN, which passes no comparison.
    """
    count, width, dim = terms.shape[1], ranking.keys.shape[1], search.metric.dim
    prices, squares = pointer(terms, 0), pointer(terms, count)
    has_root, spread = search.metric.kind == EUCLIDEAN, 2.1 * error_share(dim)
    room = survivors.lows.shape[1] - width - 2 * LANES
    for index in range(len(queries.seeds)):
        line, own = pointer(products, index * count), queries.squares[index]
        cutoff = min(survivors.cutoffs[index], search.ceiling)
        for at in range(0, count, LANES):
            both, price = load(squares, at, LANES) + own, load(prices, at, LANES)
            square = convert(load(line, at, LANES), np.float64) * PER_PRODUCT + both
            costs = sqrt(maximum(square, 0.0)) if has_root else square
            is_open = (costs + price <= cutoff) & (costs <= search.limit)
            if not any_lane(is_open):
                continue
            jitters = _jitters(search, queries.seeds[index], first + at)
            lows = where(is_open, costs + price + jitters, np.nan)
            if survivors.is_full[index]:
                for k in range(LANES):
                    if lane(lows, k) <= survivors.cutoffs[index]:
                        target = first + at + k
                        point = row(points, target, dim)
                        found = _evaluate(search, queries, index, point, target, lane(price, k))
                        if found.key < np.inf:
                            _rank(ranking, index, target, found.cost, found.key)
                last = ranking.keys[index, width - 1]
                survivors.cutoffs[index] = min(survivors.cutoffs[index], last)
            else:
                most = square + both * spread + 5 * UNDERFLOW
                most = sqrt(most) if has_root else most
                is_allowed = (most + price <= search.ceiling) & (most <= search.limit)
                highs = where(is_allowed, most + price + jitters, np.inf)
                _put_off(survivors, index, first + at, lows, highs)
                if survivors.counts[index] >= room:
                    _thin_out(survivors, index, width)
                    survivors.is_full[index] = 4 * survivors.counts[index] > 3 * room
            cutoff = min(survivors.cutoffs[index], search.ceiling)


@kernel
def cost_survivors(
    search: Search,
    queries: Queries,
    points: Paged,
    prices: Paged,
    blocks: tuple[int, int, int],
    survivors: Survivors,
    done: Indices,
) -> None:
    """Put the keys of the survivors in `lows`, and their costs in `highs`, block by block.

    `blocks` is a range of first targets, and `done` counts each point's survivors before it.
    """
    for first in range(blocks[0], blocks[1], blocks[2]):
        for index in range(len(done)):
            at = done[index]
            while at < survivors.counts[index] and survivors.targets[index, at] < first + blocks[2]:
                target = survivors.targets[index, at]
                price, point = row(prices, target, 1)[0], row(points, target, search.metric.dim)
                found = _evaluate(search, queries, index, point, target, price)
                survivors.lows[index, at], survivors.highs[index, at] = found.key, found.cost
                at += 1
            done[index] = at


@kernel
def thin_out(survivors: Survivors, width: int) -> None:
    """Keep few more than `width` for each point, where the bounds allow."""
    for index in range(len(survivors.counts)):
        _thin_out(survivors, index, width)


@kernel
def rank_survivors(survivors: Survivors, ranking: Ranking) -> None:
    """Merge the costed survivors into the ranking, by counting those that precede each."""
    width, places = ranking.keys.shape[1], count_up(np.int64, LANES)
    for index in range(len(survivors.counts)):
        first, count = index * survivors.lows.shape[1], survivors.counts[index]
        keys, costs = pointer(survivors.lows, first), pointer(survivors.highs, first)
        targets = pointer(survivors.targets, first)
        # Those ranked already are later targets, so among equal keys the first place comes first.
        for k in range(width if survivors.is_full[index] else 0):
            keys[count], costs[count] = ranking.keys[index, k], ranking.costs[index, k]
            targets[count], count = ranking.targets[index, k], count + 1
        for at in range(0, count, LANES):
            own, ranks = load(keys, at, LANES), splat(0, LANES)
            for other in range(count):
                is_tied = (own == keys[other]) & (places > other - at)
                ranks += where((own > keys[other]) | is_tied, 1, 0)
            for k in range(min(LANES, count - at)):
                rank = lane(ranks, k)
                if rank < width and keys[at + k] < np.inf:
                    ranking.keys[index, rank], ranking.costs[index, rank] = (
                        keys[at + k],
                        costs[at + k],
                    )
                    ranking.targets[index, rank] = targets[at + k]
