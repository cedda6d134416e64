"""The slow, sure auction, for when the sparse one stalls: every bid searches the whole tree.

Prices only rise, so the tree's bounds stay true while they do. A pass leaves every bidder within
three increments of its best, and Bertsekas's argument shows that it ends.
"""

from typing import NamedTuple

import numpy as np

from geomatch.ctransform.interface import Effort
from geomatch.ctransform.nodes import Tree
from geomatch.ctransform.search import (
    INDEX_MASK,
    KEPT_LANES,
    Query,
    cost_and_price,
    salt_from,
    search,
)
from geomatch.kernels.jit import kernel
from geomatch.kernels.metrics import LANES, PACKET, Metric
from geomatch.kernels.paged import row
from geomatch.kernels.simd import lane, load, reinterpret, scratch, splat, store
from geomatch.solvers.multiscale.auction.bids import MAX_RAISE
from geomatch.solvers.multiscale.state import State
from geomatch_storage.windows import Paged

SEARCHES = 2048  # in one slice


class _Bidders(NamedTuple):
    points: Paged
    partners: Paged
    owners: Paged
    size: int
    only_out: bool
    ceiling: float
    increment: float


@kernel
def _bid(
    metric: Metric, tree: Tree, effort: Effort, side: _Bidders, cursor: int, displaced: int
) -> tuple[int, int]:
    """A displaced bidder still lists its old partner, as the place to search from."""
    packet, keys = scratch(np.float64, PACKET), scratch(np.float64, KEPT_LANES)
    for _ in range(SEARCHES):
        if displaced < 0 and cursor == side.size:
            break
        bidder, cursor = (displaced, cursor) if displaced >= 0 else (cursor, cursor + 1)
        partner = row(side.partners, bidder, 1)[0]
        is_assigned, displaced = partner >= 0 and displaced < 0, -1
        if side.only_out and is_assigned:
            continue
        point, hint = row(side.points, bidder, metric.dim), int(max(partner, 0))
        salt = salt_from(bidder)
        for axis in range(metric.dim):
            store(packet, axis * LANES, splat(point[axis], LANES))
        cost, price = cost_and_price(metric, tree, packet, splat(hint, LANES))
        present = lane(cost + price, 0)
        known = splat(min(present, side.ceiling), LANES)
        query = Query(packet, known, hint, salt, keys)
        best = lane(search(metric, tree, effort, query, -np.inf).best, 0)
        if is_assigned:
            if present - best <= 2 * side.increment:
                continue
            row(side.owners, partner, 1)[0] = -1
        if best >= side.ceiling:
            row(side.partners, bidder, 1)[0] = -1
            continue
        target = lane((reinterpret(load(keys, 0, LANES), np.int64) ^ salt) & INDEX_MASK, 0)
        lead = min(keys[LANES] - keys[0], effort.margin, side.ceiling - best)
        row(tree.prices, target, 1)[0] += lead + side.increment
        owner = row(side.owners, target, 1)
        displaced, owner[0] = owner[0], bidder
        row(side.partners, bidder, 1)[0] = target
    return cursor, displaced


def bid_on_all(state: State) -> bool:
    """Make a pass over the bidders. Their bids change the pairs and prices in place."""
    schedule, cursor = state.schedule, state.cursor
    bidders, objects = (state.b, state.a) if schedule.reverse else (state.a, state.b)
    with state.pool.window(alone=True) as window:
        tree = state.tree_of(objects).open(window)
        tree = tree._replace(prices=window.paged(objects.prices, write=True))
        side = _Bidders(
            window.paged(bidders.points),
            window.paged(bidders.partners, write=True),
            window.paged(objects.partners, write=True),
            bidders.partners.rows,
            schedule.reverse,
            state.ceiling(bidders),
            schedule.increment,
        )
        effort = Effort(schedule.increment / 2, MAX_RAISE * schedule.increment, True)
        position = cursor.position, state.displaced
        cursor.position, state.displaced = _bid(state.metric, tree, effort, side, *position)
    return cursor.position == side.size and state.displaced < 0
