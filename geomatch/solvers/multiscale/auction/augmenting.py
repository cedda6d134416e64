"""Kernels that assign waiting bidders without bids: along shortest paths, or greedily."""

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel, subroutine
from geomatch.kernels.paged import row, rows_at
from geomatch.kernels.simd import (
    count_up,
    gather,
    load,
    maximum,
    min_lane,
    pointer,
    reinterpret,
    where,
)
from geomatch.solvers.multiscale.auction.graph import (
    DEGREE,
    EDGE_ROW,
    MAX_COST,
    RELEASE_SLACK,
    Market,
    Rows,
    edge_values,
    is_spare,
)
from geomatch.solvers.multiscale.auction.radix_heap import FAR, whole_lengths
from geomatch.solvers.multiscale.auction.shortest_paths import (
    STEPS,
    Labels,
    bidder_at,
    present_value,
)


@subroutine
def add_edge(market: Market, bidder: int, item: int, value: float, kept: int) -> int:
    """Give a bidder an edge that it lacks, in place of the worst that it can spare, if any.

    `kept` has a bit for each edge that is to stay. Returns it with that of this edge, new or not.
    """
    edges = row(market.edges, bidder, EDGE_ROW)
    heads, numbers = load(edges, 0, DEGREE), count_up(np.int32, DEGREE)
    edge = min_lane(where(heads == item, numbers, DEGREE))
    if edge == DEGREE:
        keys = 0 - reinterpret(edge_values(market, edges), np.int32) & -DEGREE
        is_own = gather(rows_at(market.owners, heads, DEGREE), heads) == bidder + 1
        # Edges that were missing repeat the first, so one of each that is needed is enough.
        is_needed = (
            ((1 | kept) >> numbers & 1 == 1)
            | (numbers == min_lane(where(is_own, numbers, DEGREE)))
            | (numbers == DEGREE - 1) & (heads == market.stay_out)
        )
        key = min_lane(where(is_needed, DEGREE, keys) | numbers)
        if key >= DEGREE:
            return kept
        edge = key & DEGREE - 1
        cost = np.float32(min(max(value, 0.0), MAX_COST) - row(market.rises, item, 1)[0])
        edges[edge], pointer(edges, DEGREE)[edge] = item, reinterpret(cost, np.int32)
    return int(kept | 1 << edge)


@inline
def _distance(labels: Labels, node: int) -> int:
    return 0 if node < 0 else FAR - (abs(row(labels.marks, node, 1)[0]) >> 1)


@subroutine
def _add_tree_edge(market: Market, labels: Labels, item: int) -> int:
    """Add the last edge of the path to an object, if it is a dense one. Returns its tail."""
    node = row(labels.tails, item, 1)[0]
    if ~node >= len(labels.sources):  # dummies and bidders that are out have no dense edges
        return int(node)
    bidder = bidder_at(market, labels, node)
    edges = row(market.edges, bidder, EDGE_ROW)
    present = present_value(node, load(edges, 0, DEGREE), edge_values(market, edges))
    length = (_distance(labels, item) - _distance(labels, node)) * (market.increment / STEPS)
    add_edge(market, bidder, item, float(present) + length, 0)
    return int(node)


@inline
def _claim(market: Market, labels: Labels, node: int, is_served: Rows) -> bool:
    """Whether a path may begin at a node. There are dummies enough for all."""
    if ~node < len(is_served):
        was_served, is_served[~node] = is_served[~node], 1
        return not was_served
    bidder = bidder_at(market, labels, node)
    if bidder < 0:
        return True
    is_out = row(market.is_out, bidder, 1)
    was_out: int = is_out[0]
    is_out[0] = 0
    return was_out != 0


@kernel
def augment(market: Market, labels: Labels, heads: Rows, ends: Rows, is_served: Rows) -> int:
    """Assign along the path to each end, unless it meets an earlier one, and note its source.

    First the dense edges by which `heads` were reached become candidate edges, for later bids.
    The marks of the objects that have been walked over change their sign. Returns the paths taken.
    """
    for item in heads:
        _add_tree_edge(market, labels, item)
    count = 0
    for end in ends:
        node = end
        while node >= 0 and row(labels.marks, node, 1)[0] > 0:
            row(labels.marks, node, 1)[0] *= -1
            node = row(labels.tails, node, 1)[0]
        if node < 0 and _claim(market, labels, node, is_served):
            item, count, last = end, count + 1, bidder_at(market, labels, end)
            if last >= 0:
                row(market.is_out, last, 1)[0] = 1
            while item >= 0:
                node = _add_tree_edge(market, labels, item)
                _close(labels, item)
                row(market.owners, item, 1)[0], item = bidder_at(market, labels, node) + 1, node
    return count


@inline
def _close(labels: Labels, item: int) -> None:
    """Keep depth-first searches out of an object, like one whose distance is not final."""
    mark = row(labels.marks, item, 1)
    mark[0] = -(abs(mark[0]) | 1)


@inline
def _tightest(market: Market, labels: Labels, node: int, bidder: int) -> int:
    """The open object to which a node's edge is nearest to a shortest path, if near. Else -1."""
    edges = row(market.edges, bidder, EDGE_ROW)
    heads, values = load(edges, 0, DEGREE), edge_values(market, edges)
    lengths = (values - present_value(node, heads, values)) * np.float32(STEPS / market.increment)
    marks = gather(rows_at(labels.marks, heads, DEGREE), heads)
    marks = maximum(marks, 0 - marks)
    detours = whole_lengths(lengths) + _distance(labels, node) - (FAR - (marks >> 1))
    is_open = (marks & 1 == 0) & (marks > 0) & ((heads ^ market.stay_out) > 0)
    keys = maximum(detours, 0) * DEGREE | count_up(np.int32, DEGREE)
    key = min_lane(where(is_open & (detours <= int(RELEASE_SLACK * STEPS)), keys, FAR))
    return int(edges[key & DEGREE - 1]) if key < FAR else -1


@kernel
def augment_depth_first(market: Market, labels: Labels, is_served: Rows) -> int:
    """After `augment`, serve other sources along nearly shortest paths. Returns their number.

    Where many paths tie, those of the tree mostly begin at one source. This finds a maximal set, as
    in Gabow and Tarjan, "Faster scaling algorithms for network problems" (1989).
    """
    count, dummies_wait = 0, len(labels.ends) > len(labels.sources)
    for source in range(len(is_served)):
        node = ~source
        while not is_served[source]:
            bidder = bidder_at(market, labels, node)
            item = _tightest(market, labels, node, bidder) if bidder >= 0 else -1
            if item >= 0:
                _close(labels, item)
                row(labels.tails, item, 1)[0], node = node, item
            elif node < 0:
                break
            elif bidder >= 0 or (dummies_wait and is_spare(market, node)):
                node = row(labels.tails, node, 1)[0]
            else:
                is_served[source], count = 1, count + 1
                while node >= 0:
                    item, node = node, row(labels.tails, node, 1)[0]
                    row(market.owners, item, 1)[0] = bidder_at(market, labels, node) + 1
    return count


@kernel
def assign_greedily(
    market: Market, bidders: Rows, objects: Rows, values: NDArray[np.float64], allowance: float
) -> int:
    """Give each bidder an edge to its best of these objects that is free, by their `values`.

    It takes that object if this is within the allowance of its best edge. Returns the count of the
    other bidders, which move to the front.
    """
    left = 0
    for k in range(len(bidders)):
        edges, best, least = row(market.edges, bidders[k], EDGE_ROW), -1, np.inf
        for other in range(len(objects)):
            if values[other, k] < least and not row(market.owners, objects[other], 1)[0]:
                best, least = objects[other], values[other, k]
        if best >= 0:
            add_edge(market, bidders[k], best, least, 0)
        if (
            best >= 0
            and least <= min(min_lane(edge_values(market, edges)), MAX_COST / 2) + allowance
        ):
            row(market.owners, best, 1)[0] = bidders[k] + 1
        else:
            bidders[left], left = bidders[k], left + 1
    return left
