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


def objects_of(state: State, targets: Indices) -> Indices:
    """The object that stands for each target."""
    owners = state.b.partners.take(targets)
    return np.where(owners < 0, targets + np.int32(state.a.partners.rows + 1), owners)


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
    """The cost plus price of edges from whole packets of bidders, as the auction counts them.

    `objects` has a column for each bidder, or one for them all.
    """
    bidders, others, flat = state.a, state.b, objects.ravel()
    targets = np.empty((len(objects), len(rows)), np.int32)
    targets[:] = targets_of(state, flat).reshape(objects.shape)
    tree = state.tree_of(others)
    values = tree.values_at(window, bidders.points.take(rows), targets) + bidders.prices.take(rows)
    rises = auction_of(state).graph.rises.take(flat).reshape(objects.shape)
    with np.errstate(over="ignore"):
        return np.asarray(np.minimum(values / state.unit + rises, MAX_COST))
