"""The cost plus price from a packet of points to those points of a leaf that may matter.

Most points are ruled out by their squared distance, before any root or power is taken.
"""

from geomatch.ctransform.interface import FORBIDDEN
from geomatch.ctransform.nodes import Tree
from geomatch.kernels.jit import inline
from geomatch.kernels.metrics import (
    CHEBYSHEV,
    CITYBLOCK,
    EUCLIDEAN,
    HAVERSINE,
    LANES,
    MINKOWSKI,
    RUN,
    SQEUCLIDEAN,
    Metric,
    arc_lengths,
    minkowski_costs,
    sums_to_run,
)
from geomatch.kernels.paged import row
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    absolute,
    any_lane,
    load,
    lowest_bit,
    minimum,
    sqrt,
    store,
    where,
)


@inline
def _screen(
    is_square: bool,
    prices: Memory,
    count: int,
    limit: Lanes,
    stretch: float,
    sums: Memory,
    places: Memory,
) -> int:
    """Move to the front the sums that may give a value up to `limit`. Returns their number."""
    hits, limit = 0, limit * stretch
    for k in range(RUN):
        room = limit - prices[min(k, count - 1)] * stretch
        total = load(sums, k * LANES, LANES)
        hits |= int(any_lane(total <= (room * absolute(room) if is_square else room))) << k
    passed, hits = 0, hits & (1 << count) - 1
    while hits:
        places[passed] = k = lowest_bit(hits)
        store(sums, passed * LANES, load(sums, k * LANES, LANES))
        passed, hits = passed + 1, hits & hits - 1
    return passed


@inline
def scan_leaf(
    metric: Metric,
    tree: Tree,
    leaf: int,
    packet: Memory,
    cutoff: tuple[Lanes, float],
    values: Memory,
    places: Memory,
    best: Lanes,
) -> tuple[int, Lanes]:
    """List the values of some points and their places in the leaf. Returns their number and best.

    `cutoff` is a limit, above which lie all the values left out, and the metric's `least_ratio`.
    """
    run, prices = row(tree.points, leaf * RUN, metric.dim), row(tree.prices, leaf * RUN, 1)
    kind, count = metric.kind, min(RUN, tree.size - leaf * RUN)
    limit = cutoff[0] + (absolute(cutoff[0]) * metric.rounding + metric.noise)
    sums_to_run(metric, packet, run, values)
    if kind in (SQEUCLIDEAN, CITYBLOCK, CHEBYSHEV):
        count = _screen(False, prices, count, limit, 1.0, values, places)
    else:
        count = _screen(True, prices, count, limit, 1 / cutoff[1], values, places)
    if count and kind == MINKOWSKI:
        minkowski_costs(metric, packet, run, places, count, values)
    elif kind == HAVERSINE:
        arc_lengths(metric, packet, run, places, count, values)
    for k in range(count):
        value = load(values, k * LANES, LANES)
        value = sqrt(value) if kind == EUCLIDEAN else value
        value = where(value > tree.limit, FORBIDDEN, value + prices[places[k]])
        store(values, k * LANES, value)
        best = minimum(value, best)
    return count, best
