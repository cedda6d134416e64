"""Between the targets of a level, and the objects and edge values of the auction on it."""

from collections.abc import Iterator

import numpy as np

from geomatch.ctransform.interface import Floats, Indices
from geomatch.kernels.jit import kernel
from geomatch.kernels.metrics import LANES
from geomatch.kernels.paged import row
from geomatch.kernels.simd import any_lane, load
from geomatch.runtime.tasks import Span, Spans, copy_rows
from geomatch.solvers.multiscale.auction.graph import MAX_COST, Market, is_on_offer, is_spare
from geomatch.solvers.multiscale.phases import auction_of
from geomatch.solvers.multiscale.state import State
from geomatch_storage.windows import Window

SAMPLE = 256  # unassigned bidders or objects; where there are more, some lie close to each other
_RUN = 16  # objects in a cache line, and so in one tile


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


@kernel
def _list_unowned(market: Market, span: Span, are_spare: bool, into: Indices) -> int:
    count = 0
    for first in range(span[0], span[1], _RUN):
        if first + _RUN <= span[1]:  # most runs are passed over at once
            is_left = load(row(market.owners, first, 1), 0, _RUN) == 0
            if market.has_dummies:
                is_left = is_left & (load(row(market.prices, first, 1), 0, _RUN) < np.inf)
            if not any_lane(is_left):
                continue
        for item in range(first, min(first + _RUN, span[1])):
            if not row(market.owners, item, 1)[0] and item != market.stay_out:
                into[count] = item
                count += is_spare(market, item) if are_spare else is_on_offer(market, item)
    return count


def unowned(state: State, are_spare: bool = False) -> Iterator[Indices]:
    """The objects that no bidder owns, span by span: those that dummies own, or the others."""
    graph, pool = auction_of(state).graph, state.pool
    spans = Spans(graph.owners.rows, 4 * copy_rows(1))

    def work(span: Span) -> Indices:
        found = np.empty(span[1] - span[0], np.int32)
        with pool.window() as window:
            return found[: _list_unowned(graph.open(window), span, are_spare, found)].copy()

    for batch in Spans(len(spans), pool.workers):
        yield from pool.each(work, spans[slice(*batch)])


def sample_unassigned(state: State) -> Indices:
    """Some objects that have no owner: not even a dummy, unless dummies own all that are left."""
    found = np.concatenate([evenly(part) for part in unowned(state)])
    if state.has_dummies and not len(found):
        found = np.concatenate([evenly(part) for part in unowned(state, are_spare=True)])
    return evenly(found)


def edge_values(state: State, window: Window, rows: Indices, objects: Indices) -> Floats:
    """The cost plus price of each object for whole packets of bidders, as the auction counts it."""
    bidders, others = state.a, state.b
    targets = np.repeat(targets_of(state, objects)[:, None], len(rows), axis=1)
    tree = state.tree_of(others)
    values = tree.values_at(window, bidders.points.take(rows), targets) + bidders.prices.take(rows)
    rises = auction_of(state).graph.rises.take(objects)[:, None]
    with np.errstate(over="ignore"):
        return np.asarray(np.minimum(values / state.unit + rises, MAX_COST))
