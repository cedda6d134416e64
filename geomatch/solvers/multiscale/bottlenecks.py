"""Add edges beside one that many shortest paths share.

An edge carries one bidder. Where many must cross from one cluster to the next, each search would
serve one of them. Across such a gap a cost is nearly the sum of a term for each end, so the best
rows on one side are joined to the best targets on the other, rank by rank, and bids do the rest.
"""

import numpy as np

from geomatch.ctransform.interface import Indices
from geomatch.runtime.tasks import copy_rows
from geomatch.solvers.multiscale import landmarks
from geomatch.solvers.multiscale.auction import augmenting
from geomatch.solvers.multiscale.objects import edge_values, in_packets, objects_of, targets_of
from geomatch.solvers.multiscale.phases import auction_of, raise_duals
from geomatch.solvers.multiscale.state import Side, State


def _around(state: State, side: Side, index: int) -> Indices:
    """A point's cell and its siblings."""
    count = state.count(side)
    size = min(4 << landmarks.cell_bits(count), copy_rows(state.metric.dim) // 2)
    first = index - index % size
    return np.arange(first, min(first + size, count), dtype=np.int32)


def widen(state: State, bidder: Indices, item: Indices, count: int) -> None:
    """Give `count` bidders an edge beside that from one bidder to one object."""
    rows = _around(state, state.a, int(bidder[0]))
    objects = objects_of(state, _around(state, state.b, int(targets_of(state, item)[0])))
    with state.pool.window(alone=True) as window:
        market, present = auction_of(state).graph.open_edges(window), np.zeros(len(rows))
        raise_duals(market, int(rows[0]), present, 1.0)
        ways_out = edge_values(state, window, in_packets(rows), item[:, None])[0, : len(rows)]
        heads = in_packets(objects)[None]
        ways_in = edge_values(state, window, bidder.repeat(heads.size), heads)[0, : len(objects)]
        count = min(count, len(rows), len(objects))
        rows = in_packets(rows[np.argsort(ways_out + present, kind="stable")[:count]])
        objects = in_packets(objects[np.argsort(ways_in, kind="stable")[:count]])
        # With the next better object too, a bidder can step in for another.
        heads = np.stack([objects, np.roll(objects, 1)])
        values = edge_values(state, window, rows, heads)
        augmenting.add_edges(market, np.tile(rows, 2), heads.ravel(), values.ravel())
