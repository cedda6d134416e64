"""Edges from each of a few bidders to each of a few objects, costed when a search needs them."""

from typing import NamedTuple

import numpy as np

from geomatch.ctransform.interface import Floats
from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.metrics import LANES, PACKET, Metric, costs_between
from geomatch.kernels.simd import (
    Memory,
    any_lane,
    count_up,
    load,
    min_lane,
    minimum,
    pointer,
    scratch,
    splat,
    store,
    where,
)
from geomatch.solvers.multiscale.auction.graph import Rows
from geomatch.solvers.multiscale.auction.radix_heap import FAR, whole_lengths

RUN_BITS = 6  # the landmarks are indexed by runs of 2 to this power of bidders
SENTINELS = 16


class DenseEdges(NamedTuple):
    """The tails are the `landmarks`, and then the search's sources from the last to the first.

    The landmarks rise, and end with `SENTINELS` that no bidder reaches. `starts` has the first of
    each run. `tail_points` and `head_packets` end with the price, as if it were one more axis. The
    heads are a multiple of `LANES`. `distances` and `tails` have the best dense edge into each.
    """

    landmarks: Rows
    starts: Rows
    tail_points: Floats
    heads: Rows
    head_packets: Floats
    distances: Rows
    tails: Rows
    limit: float
    step: float  # the cost of one unit of length


@inline
def place_of(dense: DenseEdges, bidder: int) -> int:
    """Which landmark a bidder is, or `FAR` or more if it is none."""
    first = pointer(dense.starts, 0)[bidder >> RUN_BITS]
    while pointer(dense.landmarks, first)[SENTINELS - 1] < bidder:
        first += SENTINELS
    is_same = load(dense.landmarks, first, SENTINELS) == bidder
    return int(first + min_lane(where(is_same, count_up(np.int32, SENTINELS), FAR)))


@subroutine
def follow(
    metric: Metric, dense: DenseEdges, place: int, tail: tuple[int, int, float], into: Memory
) -> int:
    """Write each head that a tail brings nearer, and its distance. Returns their number.

    `tail` is its node, its distance, and its bidder's present value in units of length.
    """
    node, reach, present = tail
    packet, found = scratch(np.float64, PACKET), scratch(np.int32, LANES)
    point, count = pointer(dense.tail_points, place * (metric.dim + 1)), 0
    for axis in range(metric.dim):
        store(packet, axis * LANES, splat(point[axis], LANES))
    for at in range(0, len(dense.heads), LANES):
        others = pointer(dense.head_packets, at * (metric.dim + 1))
        costs = costs_between(metric, packet, others)
        values = costs + load(others, metric.dim * LANES, LANES) + point[metric.dim]
        lengths = where(costs > dense.limit, FAR, values * (1 / dense.step) - present)
        ways = whole_lengths(lengths) + reach
        known = load(dense.distances, at, LANES)
        if any_lane(ways < known):
            store(dense.distances, at, minimum(ways, known))
            store(dense.tails, at, where(ways < known, node, load(dense.tails, at, LANES)))
            store(found, 0, where(ways < known, ways, FAR))
            for k in range(LANES):
                into[2 * count], into[2 * count + 1] = pointer(dense.heads, at)[k], found[k]
                count += found[k] < FAR
    return count
