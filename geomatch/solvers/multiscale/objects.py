"""Between the targets of a level, and the objects and edge values of the auction on it."""

import numpy as np

from geomatch.ctransform.interface import Floats, Indices
from geomatch.kernels.metrics import LANES
from geomatch.runtime.tasks import Spans, copy_rows
from geomatch.solvers.multiscale.auction.graph import MAX_COST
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
    partners = state.bidders.partners
    first = partners.take(np.minimum(objects, partners.rows - 1))
    return np.where(objects < partners.rows, first, objects - np.int32(partners.rows + 1))


def objects_of(state: State, targets: Indices) -> Indices:
    """The object that stands for each target."""
    owners = state.objects.partners.take(targets)
    return np.where(owners < 0, targets + np.int32(state.bidders.partners.rows + 1), owners)


def sample_unassigned(state: State) -> Indices:
    """Some objects that have no owner."""
    graph, found = auction_of(state).graph, []
    count = graph.edges.rows
    for span in Spans(count, 4 * copy_rows(1)):
        is_left = (graph.owners.read(*span) == 0) & (state.bidders.partners.read(*span) >= 0)
        found.append(evenly(span[0] + np.flatnonzero(is_left).astype(np.int32)))
    for start, stop in Spans(graph.owners.rows - count - 1, 4 * copy_rows(1)):
        is_free = graph.owners.read(count + 1 + start, count + 1 + stop) == 0
        is_free &= state.objects.partners.read(start, stop) < 0
        found.append(evenly(count + 1 + start + np.flatnonzero(is_free).astype(np.int32)))
    return evenly(np.concatenate(found))


def edge_values(state: State, window: Window, rows: Indices, objects: Indices) -> Floats:
    """The cost plus price of edges from whole packets of bidders, as the auction counts them.

    `objects` has a column for each bidder, or one for them all.
    """
    bidders, others, flat = state.bidders, state.objects, objects.ravel()
    targets = np.empty((len(objects), len(rows)), np.int32)
    targets[:] = targets_of(state, flat).reshape(objects.shape)
    tree = state.tree_over(others.points, others.prices)
    values = tree.values_at(window, bidders.points.take(rows), targets) + bidders.prices.take(rows)
    rises = auction_of(state).graph.rises.take(flat).reshape(objects.shape)
    with np.errstate(over="ignore"):
        return np.asarray(np.minimum(values / state.unit + rises, MAX_COST))
