"""Stages that give the ends of long pairs more candidate edges, as a phase begins.

The row of such a pair is nearly indifferent to all the targets around it, so these take up its best
edges, and its real alternatives are left out. A phase that lacks them ends with prices that break
them, and so does the next.
"""

import numpy as np

from geomatch.ctransform.interface import FORBIDDEN, Effort, Floats, Indices
from geomatch.kernels.jit import kernel
from geomatch.runtime.tasks import Span, Spans, search_rows
from geomatch.solvers.multiscale import long_pairs, objects, phases
from geomatch.solvers.multiscale.auction.augmenting import add_edge
from geomatch.solvers.multiscale.auction.graph import DEGREE, Market
from geomatch.solvers.multiscale.state import Ends, State
from geomatch_storage.windows import Window

FROM_ROW, TO_TARGET = 7, 3  # at most; more would crowd out the links
_FAR_LINKS = 3 << DEGREE - 2  # a bit for each: they are the only ways out of a clump

Edges = tuple[Indices, Indices, Floats]  # bidders, objects, and values above the bidders' duals


@kernel
def _add_edges(market: Market, bidders: Indices, heads: Indices, values: Floats) -> None:
    """Each takes the place of its bidder's worst edge, other than those just added."""
    kept = _FAR_LINKS
    for k in range(len(bidders)):
        if k and bidders[k] != bidders[k - 1]:
            kept = _FAR_LINKS
        kept = add_edge(market, bidders[k], heads[k], values[k], kept)


def _spans(state: State, ends: Ends) -> Spans:
    return Spans(ends.count, search_rows(ends.count, state.metric.dim))


def add_from_rows(state: State) -> bool:
    """Give each of their rows its best edges to their targets."""
    (rows, targets), graph = long_pairs.pairs_of(state), phases.open_auction(state).graph
    tree = long_pairs.tree_of(state, targets)._replace(limit=state.level_truncation.limit)
    tolerance, ceiling = state.schedule.tolerance, state.ceiling(state.a)

    def task(window: Window, span: Span) -> None:
        bidders, points = window.rows(rows.indices, *span), window.rows(rows.points, *span)
        hints = np.full_like(bidders, -1)
        # Kept values have only a few digits of the hint's, so a first search finds a good one.
        for margin in 0.0, FORBIDDEN:
            found = tree.minima(window, points, hints, Effort(tolerance, margin, True), ceiling)
            hints = found.targets[0, : len(bidders)]
        places, ranks = np.nonzero(found.targets[:FROM_ROW, : len(bidders)].T >= 0)
        heads = objects.objects_of(state, targets.indices.take(found.targets[ranks, places]))
        values = found.values[ranks, places] + window.rows(rows.prices, *span)[places]
        _add_edges(graph.open_edges(window), bidders[places], heads, values / state.unit)

    return state.sweep(task, _spans(state, rows))


def add_to_targets(state: State) -> bool:
    """Give each of their targets its tight edges, from any row. Those are what set its price."""
    targets, tree = long_pairs.pairs_of(state).b, long_pairs.reverse_tree(state)
    graph, margin = phases.auction_of(state).graph, phases.TIGHT * state.schedule.increment
    effort = Effort(state.schedule.tolerance, margin, keeps=True)

    def task(window: Window, span: Span) -> Edges:
        owners = state.b.partners.take(window.rows(targets.indices, *span))
        points, prices = (
            window.rows(x, *span)[owners >= 0] for x in (targets.points, targets.prices)
        )
        owners = owners[owners >= 0]
        found = tree.minima(window, points, owners, effort, np.inf)
        bidders = found.targets[:TO_TARGET, : len(owners)].T
        values = found.values[:TO_TARGET, : len(owners)].T + prices[:, None]
        is_tight = (bidders >= 0) & (values < margin)
        heads = owners[np.nonzero(is_tight)[0]]
        return bidders[is_tight], heads, values[is_tight] / state.unit

    def collect(parts: list[Edges]) -> None:
        for edges in parts:
            with state.pool.window(alone=True) as window:
                _add_edges(graph.open_edges(window), *edges)

    return state.sweep(task, _spans(state, targets), collect)
