"""An exact solver for a few hundred points, by shortest augmenting paths over all their costs.

This is the Hungarian method as Jonker and Volgenant arrange it in "A shortest augmenting path
algorithm for dense and sparse linear assignment problems" (1987). Prices start at 0 and rise only
as far as they must, so those of unmatched targets stay 0.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.geometry.truncation import Truncation
from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.metrics import (
    LANES,
    PACKET,
    RUN,
    RUN_COSTS,
    Metric,
    costs_to_run,
    put_in_lane,
)
from geomatch.kernels.simd import (
    Memory,
    convert,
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

MAX_COSTS = 1 << 17  # the matrix stays in a core's own cache
MAX_EASY_COSTS = 5 << 17  # up to here it is tried, and given up unless most rows match at once
_EASY_STEPS = 2  # a row


class Assignment(NamedTuple):
    """`duals` is the rows' part of a certificate, and minus `prices` is the targets' part."""

    partners: NDArray[np.int32]
    target_partners: NDArray[np.int32]
    duals: NDArray[np.float64]
    prices: NDArray[np.float64]


class Optimum(NamedTuple):
    """`cost` counts the rows that are left out, and the bound is lower than it by `excess`."""

    assignment: Assignment
    cost: float
    excess: float


@kernel
def _fill_costs(
    metric: Metric, rows: Memory, targets: Memory, count: int, cut: Truncation, costs: Memory
) -> None:
    """A pair that is forbidden, or dearer than leaving its row out, costs as much as that."""
    packet, block = scratch(np.float64, PACKET), scratch(np.float64, RUN_COSTS)
    for first in range(0, count, LANES):
        for k in range(LANES):
            put_in_lane(packet, k, pointer(targets, (first + k) * metric.dim), metric.dim)
        beyond = convert(count_up(np.int64, LANES) + first, np.float64) > count - 0.5
        for start in range(0, len(costs), RUN):
            costs_to_run(metric, packet, pointer(rows, start * metric.dim), block)
            for k in range(min(RUN, len(costs) - start)):
                line = load(block, k * LANES, LANES)
                line = where(line > cut.limit, np.inf, line)
                line = where(beyond, np.inf, minimum(line, cut.unmatched_cost))
                store(costs, (start + k) * costs.shape[1] + first, line)


@inline
def _shortest_path(costs: Memory, answer: Assignment, source: int, work: Memory) -> int:
    """Match one more row, and return the steps taken. The first line of `work` is the prices."""
    width, owners = costs.shape[1], answer.target_partners
    prices, open_prices = pointer(work, 0), pointer(work, width)
    distances, sources = pointer(work, 2 * width), pointer(work, 3 * width)
    settled, ranks = pointer(work, 4 * width), pointer(work, 5 * width)
    for target in range(width):
        open_prices[target], distances[target] = prices[target], np.inf
    bidder, offset, steps = source, 0.0, 0
    while True:
        steps += 1
        line, nearest = pointer(costs, bidder * width), splat(np.inf, LANES)
        for at in range(0, width, LANES):
            through = load(line, at, LANES) + load(open_prices, at, LANES) + offset
            distance = load(distances, at, LANES)
            store(sources, at, where(through < distance, float(bidder), load(sources, at, LANES)))
            distance = minimum(through, distance)
            store(distances, at, distance)
            nearest = minimum(distance, nearest)
        reach, first = min_lane(nearest), splat(np.inf, LANES)
        for at in range(0, width, LANES):
            first = minimum(
                where(load(distances, at, LANES) == reach, load(ranks, at, LANES), np.inf), first
            )
        target = int(min_lane(first)) % width
        settled[target], open_prices[target], distances[target] = reach, np.inf, np.inf
        bidder = owners[target]
        if bidder < 0:
            break
        offset = reach - (costs[bidder, target] + prices[target])
    ranks[target] += width  # among equally near targets, one without a partner ends the search
    for other in range(len(owners)):
        if open_prices[other] == np.inf:
            prices[other] += max(reach - settled[other], 0.0)
    while target >= 0:
        bidder = int(sources[target])
        owners[target] = bidder
        answer.partners[bidder], target = target, answer.partners[bidder]
    return steps


@kernel
def _solve(
    metric: Metric,
    costs: Memory,
    work: Memory,
    answer: Assignment,
    unmatched_cost: float,
    max_costs: int,
) -> tuple[float, float]:
    """Returns the cost and its excess over the bound, or NaN on giving up."""
    width, cost, excess = costs.shape[1], 0.0, 0.0
    for target in range(width):
        work[5, target] = target
    steps, is_limited = 0, len(costs) * len(answer.prices) > max_costs
    for source in range(len(costs)):
        steps += _shortest_path(costs, answer, source, work)
        if is_limited and steps > _EASY_STEPS * source + 64:
            return np.nan, np.nan
    for target in range(len(answer.prices)):
        answer.prices[target] = work[0, target]
    for index in range(len(costs)):
        values = splat(np.inf, LANES)
        for at in range(0, width, LANES):
            values = minimum(load(costs, index * width + at, LANES) + load(work, at, LANES), values)
        best = min_lane(values)
        answer.duals[index] = max(best - best * metric.rounding - metric.noise, 0.0)
        own, price = costs[index, answer.partners[index]], work[0, answer.partners[index]]
        cost += own
        excess += (own + price) * (1 + metric.rounding) - answer.duals[index]
        if own >= unmatched_cost:
            answer.target_partners[answer.partners[index]], answer.partners[index] = -1, -1
    return cost, excess


def solve_exactly(
    metric: Metric,
    rows: NDArray[np.float64],
    targets: NDArray[np.float64],
    counts: tuple[int, int],
    truncation: Truncation,
) -> Optimum | None:
    """Find an optimal assignment, or None if it is above `MAX_COSTS` and turns out to be hard.

    Both arrays of points are padded to a multiple of `RUN`, and there are no fewer targets.
    """
    costs = np.empty((counts[0], counts[1] + -counts[1] % LANES))
    _fill_costs(metric, rows, targets, counts[1], truncation, costs)
    return solve_matrix(metric, costs, counts[1], truncation.unmatched_cost, MAX_COSTS)


def solve_matrix(
    metric: Metric,
    costs: NDArray[np.float64],
    targets: int,
    unmatched_cost: float,
    max_costs: int,
    prices: NDArray[np.float64] | None = None,
) -> Optimum | None:
    """As `solve_exactly`, from costs whose rows are padded with inf to a multiple of `LANES`.

    If every target will have a partner, good `prices` to start from shorten the paths.
    """
    partners, target_partners = (np.full(count, -1, np.int32) for count in (len(costs), targets))
    answer = Assignment(partners, target_partners, np.empty(len(costs)), np.empty(targets))
    work = np.zeros((6, costs.shape[1]))
    if prices is not None:
        work[0, :targets] = prices
    cost, excess = _solve(metric, costs, work, answer, unmatched_cost, max_costs)
    return None if math.isnan(cost) else Optimum(answer, cost, excess)
