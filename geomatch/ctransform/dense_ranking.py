"""Select each point's best few targets, first by bounds on their keys and then by the keys."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.ctransform.interface import Floats, Indices
from geomatch.kernels.jit import inline, kernel, subroutine
from geomatch.kernels.metrics import LANES
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    count_up,
    lane,
    load,
    pointer,
    splat,
    store,
    sum_lanes,
    where,
)

_SPARE = 4  # survivors beyond those wanted, at which a cutoff is low enough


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


@inline
def insert(ranking: Ranking, index: int, target: int, cost: float, key: float) -> None:
    """Put a target in its place, if it has one."""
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


@inline
def _count_at_most(values: Memory, count: int, bound: float) -> int:
    """`values` is padded with inf to a multiple of `LANES`."""
    found = splat(0, LANES)
    for at in range(0, count, LANES):
        found += where(load(values, at, LANES) <= bound, 1, 0)
    return int(sum_lanes(found))


@subroutine
def thin_out_one(survivors: Survivors, index: int, width: int) -> None:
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
def put_off(survivors: Survivors, index: int, targets: Lanes, lows: Lanes, highs: Lanes) -> None:
    """Add those of some targets whose lower bounds are not above the cutoff."""
    start, cutoff = index * survivors.lows.shape[1], survivors.cutoffs[index]
    at = start + survivors.counts[index]
    for k in range(LANES):  # with no branch, since few would be predicted
        pointer(survivors.targets, 0)[at] = lane(targets, k)
        pointer(survivors.lows, 0)[at] = lane(lows, k)
        pointer(survivors.highs, 0)[at] = lane(highs, k)
        at += lane(lows, k) <= cutoff
    survivors.counts[index] = at - start


@kernel
def thin_out(survivors: Survivors, width: int) -> None:
    """Keep few more than `width` for each point, where the bounds allow."""
    for index in range(len(survivors.counts)):
        thin_out_one(survivors, index, width)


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
