"""Between the targets of a level, and the objects and edge values of the auction on it."""

import numpy as np

from geomatch.ctransform.interface import Floats, Indices
from geomatch.kernels.metrics import LANES
from geomatch.runtime.tasks import Spans, copy_rows
from geomatch.solvers.multiscale.auction.graph import MAX_COST, RELEASE_SLACK
from geomatch.solvers.multiscale.phases import auction_of
from geomatch.solvers.multiscale.state import State
from geomatch_storage.windows import Window

SAMPLE = 256  # unassigned bidders or objects; where there are more, some lie close to each other


def evenly(values: Indices, most: int = SAMPLE) -> Indices:
    """A sample at equal steps."""
    return values[:: -(-len(values) // most) or 1].copy()


def in_packets(values: Indices) -> Indices:
    """With the last repeated, up to a multiple of `LANES`."""
    return values.take(np.arange(len(values) + -len(values) % LANES), mode="clip")


def targets_of(state: State, objects: Indices) -> Indices:
    """The target that each object stands for."""
    partners = state.a.partners
    first = partners.take(np.minimum(objects, partners.rows - 1))
    return np.where(objects < partners.rows, first, objects - np.int32(partners.rows + 1))


def sample_unassigned(state: State) -> Indices:
    """Some objects that have no owner: not even a dummy, unless dummies own all that are left."""
    auction, dear, spare = auction_of(state), [], []
    graph, rows = auction.graph, auction.waiting.rows
    for span in Spans(graph.owners.rows if state.has_dummies else rows, 4 * copy_rows(1)):
        is_left = graph.owners.read(*span) == 0
        if state.has_dummies:
            excess = graph.prices.read(*span) + graph.rises.read(*span) - auction.floor()
            is_spare = is_left & (excess <= RELEASE_SLACK * graph.increment)
            spare.append(evenly(span[0] + np.flatnonzero(is_spare).astype(np.int32)))
            is_left &= ~is_spare & (excess < np.inf)
        dear.append(evenly(span[0] + np.flatnonzero(is_left).astype(np.int32)))
    found = np.concatenate(dear if any(map(len, dear)) or not spare else spare)
    return evenly(found[found != rows])


def edge_values(state: State, window: Window, rows: Indices, objects: Indices) -> Floats:
    """The cost plus price of each object for whole packets of bidders, as the auction counts it."""
    bidders, others = state.a, state.b
    targets = np.repeat(targets_of(state, objects)[:, None], len(rows), axis=1)
    tree = state.tree_of(others)
    values = tree.values_at(window, bidders.points.take(rows), targets) + bidders.prices.take(rows)
    rises = auction_of(state).graph.rises.take(objects)[:, None]
    with np.errstate(over="ignore"):
        return np.asarray(np.minimum(values / state.unit + rises, MAX_COST))
