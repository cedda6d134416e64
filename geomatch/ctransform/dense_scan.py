"""Kernels that keep each point's best few targets while blocks of a matrix product stream by.

The product only bounds the costs. What is kept is decided by exact costs, so it does not depend
on how the product was summed.
"""

from typing import NamedTuple

import numpy as np

from geomatch.ctransform.dense_factors import PANEL, Factor, error_share
from geomatch.ctransform.dense_product import Singles, multiply
from geomatch.ctransform.dense_ranking import Ranking, Survivors, insert, put_off, thin_out_one
from geomatch.ctransform.interface import Floats, Indices
from geomatch.kernels.jit import inline, kernel, subroutine
from geomatch.kernels.metrics import EUCLIDEAN, LANES, Metric
from geomatch.kernels.paged import row
from geomatch.kernels.pair_costs import allowed_cost
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    absolute,
    convert,
    gather,
    lane,
    lane_bits,
    load,
    lowest_bit,
    maximum,
    minimum,
    pointer,
    splat,
    sqrt,
    store,
    where,
)
from geomatch_storage.windows import Paged

_LOOSENING = 2.0**-13  # about the share of its length by which rounding moves a point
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
    """Points, the same as a factor of the product, and the seeds of their jitter."""

    points: Floats
    factor: Factor
    seeds: Indices


class Targets(NamedTuple):
    """All the points, and the prices and the factor of some, from number `first` on."""

    points: Paged
    first: int
    prices: Floats
    factor: Factor


class Block(NamedTuple):
    """Room for a block of targets. Padding has a price of NaN, which passes no comparison.

    `places` are those that one query must look at, and `terms` the targets' `_loosened` squares.
    """

    products: Singles
    places: Indices
    prices: Floats
    squares: Floats
    scales: Floats
    errors: Floats
    terms: Floats


class _Candidate(NamedTuple):
    cost: float
    key: float


@inline
def _jitters(search: Search, seed: int, targets: Lanes) -> Lanes:
    """From 0 to `jitter`."""
    bits = (targets * _SCRAMBLER ^ seed) * _SCRAMBLER
    bits = (bits ^ bits >> 15) * _SCRAMBLER
    return convert(bits >> 1, np.float64) * (search.jitter * 2.0**-31)


@subroutine
def _evaluate(
    search: Search, queries: Queries, index: int, point: Memory, target: int, price: float
) -> _Candidate:
    own = pointer(queries.points, index * search.metric.dim)
    cost = allowed_cost(search.metric, own, point, search.limit)
    jitters = _jitters(search, queries.seeds[index], splat(np.int32(target), LANES))
    key = cost + price + lane(jitters, 0)
    return _Candidate(cost, key if cost + price <= search.ceiling else np.inf)


@inline
def _loosened(square: float, error: float) -> float:
    """A point's term in (d - e - f)^2 >= (1 - t) d^2 - 2 (e^2 + f^2) / t, which needs no root."""
    return (1 - _LOOSENING) * square - 2 / _LOOSENING * error * error


@inline
def _fill(block: Block, targets: Targets, start: int, size: int, multiplies: bool) -> None:
    for at in range(size):
        block.prices[at] = targets.prices[start + at]
    block.prices[size:] = np.nan
    for at in range(size if multiplies else 0):
        square, error = targets.factor.squares[start + at], targets.factor.errors[start + at]
        block.squares[at], block.errors[at] = square, error
        block.scales[at] = targets.factor.scales[start + at]
        block.terms[at] = _loosened(square, error)


@inline
def _screen(
    search: Search, factor: Factor, index: int, cutoff: float, block: Block, count: int
) -> int:
    """List the places in the block that a looser, faster bound leaves open, and count them."""
    line, places, found = pointer(block.products, index * count), pointer(block.places, 0), 0
    own = _loosened(factor.squares[index], factor.errors[index])
    weight = -2 * (1 - _LOOSENING) * factor.scales[index]
    cutoff += abs(cutoff) * 2.0**-50  # a cost plus a price may be rounded down to it
    for start in range(0, count, PANEL):
        bits = 0
        for k in range(0, PANEL, LANES):
            at = start + k
            product = convert(load(line, at, LANES), np.float64) * load(block.scales, at, LANES)
            room = minimum(search.limit, cutoff - load(block.prices, at, LANES))
            room = room * absolute(room) if search.metric.kind == EUCLIDEAN else room
            bits |= lane_bits(product * weight + load(block.terms, at, LANES) + own <= room) << k
        while bits:
            places[found], found, bits = start + lowest_bit(bits), found + 1, bits & bits - 1
    store(places, found, splat(np.int32(count), LANES))  # padding
    return found


@inline
def _scan_block(
    search: Search,
    queries: Queries,
    points: Paged,
    first: int,
    count: int,
    block: Block,
    survivors: Survivors,
    ranking: Ranking,
) -> None:
    width, dim, factor = ranking.keys.shape[1], search.metric.dim, queries.factor
    has_root, spread = search.metric.kind == EUCLIDEAN, 2.1 * error_share(dim)
    room = survivors.lows.shape[1] - width - 2 * LANES
    for index in range(len(queries.seeds)):
        line, cutoff = pointer(block.products, index * count), survivors.cutoffs[index]
        found = _screen(search, factor, index, min(cutoff, search.ceiling), block, count)
        for at in range(0, found, LANES):
            places = load(block.places, at, LANES)
            both = gather(block.squares, places) + factor.squares[index]
            weights = gather(block.scales, places) * (-2 * factor.scales[index])
            square = convert(gather(line, places), np.float64) * weights + both
            error = gather(block.errors, places) + factor.errors[index]
            least = maximum(sqrt(square) - error, 0.0)  # and 0 for the root of a negative number
            least = least if has_root else least * least
            price = gather(block.prices, places)
            is_open = (least + price <= search.ceiling) & (least <= search.limit)
            targets = places + first
            jitters = _jitters(search, queries.seeds[index], targets)
            lows = where(is_open, least + price + jitters, np.nan)
            if survivors.is_full[index]:
                for k in range(LANES):
                    if lane(lows, k) <= survivors.cutoffs[index]:
                        target = lane(targets, k)
                        point = row(points, target, dim)
                        exact = _evaluate(search, queries, index, point, target, lane(price, k))
                        if exact.key < np.inf:
                            insert(ranking, index, target, exact.cost, exact.key)
                last = ranking.keys[index, width - 1]
                survivors.cutoffs[index] = min(survivors.cutoffs[index], last)
            else:
                most = sqrt(square + both * spread) + error
                most = most if has_root else most * most
                is_allowed = (most + price <= search.ceiling) & (most <= search.limit)
                highs = where(is_allowed, most + price + jitters, np.inf)
                put_off(survivors, index, targets, lows, highs)
                if survivors.counts[index] >= room:
                    thin_out_one(survivors, index, width)
                    survivors.is_full[index] = 4 * survivors.counts[index] > 3 * room


@kernel
def scan(
    search: Search,
    queries: Queries,
    targets: Targets,
    block_rows: int,
    block: Block,
    survivors: Survivors,
    ranking: Ranking,
) -> None:
    """Take in some targets, a block at a time. With no rounded queries, all costs are computed."""
    multiplies = len(queries.factor.points) > 0
    for start in range(0, len(targets.prices), block_rows):
        size = min(block_rows, len(targets.prices) - start)
        count = size + -size % PANEL
        _fill(block, targets, start, size, multiplies)
        if multiplies:
            panels = targets.factor.points[start : start + count]
            multiply(queries.factor.points, panels, block.products)
        first = targets.first + start
        _scan_block(search, queries, targets.points, first, count, block, survivors, ranking)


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
