"""Stages that take a c-transform: for the duals, the gap, and the next phase's candidate edges."""

import math
from typing import NamedTuple

import numpy as np

from geomatch.ctransform.interface import FORBIDDEN, CTransform, Effort, Floats, Indices, Minima
from geomatch.ctransform.tree import PriceTree, allocate_nodes
from geomatch.kernels.jit import kernel
from geomatch.kernels.metrics import Metric
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.tasks import Span, Spans, copy_rows, search_rows
from geomatch.solvers.multiscale import candidates
from geomatch.solvers.multiscale.auction.graph import EDGE_ROW
from geomatch.solvers.multiscale.state import GROUP, Side, State, Totals
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Window


@kernel
def _add_up(
    metric: Metric, partners: Indices, found: Minima, ceiling: float, duals: Floats
) -> tuple[float, float, float, float]:
    """The fields of `Totals`."""
    cost, slack, rounding, min_price = 0.0, 0.0, 0.0, np.inf
    for k in range(len(partners)):
        present = found.hint_values[k] if partners[k] >= 0 else ceiling
        cost += found.hint_costs[k] if partners[k] >= 0 else ceiling
        slack += present - duals[k]
        rounding += min(present * (2 * metric.rounding) + metric.noise, present)
        if partners[k] >= 0:
            min_price = min(min_price, -duals[k])
    return cost, slack, rounding, min_price


class Pricing(NamedTuple):
    """A task that gives rows their duals, and if `effort` keeps targets, their candidate edges."""

    metric: Metric
    transform: CTransform
    effort: Effort
    ceiling: float
    certifies: bool  # the duals hold in exact arithmetic; no target's price is then negative
    points: PagedArray
    partners: PagedArray
    prices: PagedArray
    owners: PagedArray = ABSENT  # the partners of the targets
    edges: PagedArray = ABSENT
    tight_targets: PagedArray | None = None
    unit: float = 1.0
    seed: int = 0
    parent_size: int = 1  # of partners in a target, when the targets are a level coarser
    parents: int = 1 << 30

    def __call__(self, window: Window, span: Span) -> Totals:
        points, partners = window.rows(self.points, *span), window.rows(self.partners, *span)
        hints = np.minimum(partners // self.parent_size, self.parents - 1)
        found = self.transform.minima(window, points, hints, self.effort, self.ceiling)
        duals = found.floors if self.certifies else found.best
        np.negative(duals[: len(points)], out=window.rows(self.prices, *span, write=True))
        if self.effort.keeps:
            edges = window.rows(self.edges, *span, write=True)
            both = window.paged(self.partners), window.paged(self.owners)
            pairs = candidates.Pairs(*both, self.partners.rows, self.owners.rows)
            targets = candidates.choose_links(pairs, span[0], len(duals), self.seed)
            if self.tight_targets is not None:
                tight = window.rows(self.tight_targets, *span)
                candidates.keep_tight(tight, partners, found.targets, targets)
            links = candidates.Links(targets, self.transform.values_at(window, points, targets))
            candidates.write_edges(
                pairs, partners, found, links, self.ceiling, self.unit, duals, edges
            )
        return Totals(*_add_up(self.metric, partners, found, self.ceiling, duals))


def _coarse_tree(state: State) -> PriceTree:
    points, prices = state.coarse_points, state.a.previous_prices
    limit = state.truncation_at(state.level + 1).limit
    return PriceTree(state.metric, points, prices, state.nodes, limit)


def _build(state: State, tree: PriceTree) -> bool:
    if state.is_starting:
        nodes = allocate_nodes(state.pool.pager, tree.prices.rows, state.metric.dim)
        state.nodes = state.allocator.adopt(nodes)
    return tree._replace(nodes=state.nodes).update(state.pool, state.cursor)


def build_tree(state: State) -> bool:
    """Bound the targets' prices in each cell."""
    return _build(state, state.tree_of(state.b))


def build_reverse_tree(state: State) -> bool:
    """The same for the rows, which the targets then search."""
    return _build(state, state.tree_of(state.a))


def build_coarse_tree(state: State) -> bool:
    """The same for the rows of the level above."""
    return _build(state, _coarse_tree(state))


def normalise(state: State) -> bool:
    """Lower the targets' prices as far as the base, backtrack, and add up the unassigned."""
    b, has_spare = state.b, state.ceiling(state.b) < math.inf
    if state.is_starting:
        state.unassigned_price = 0.0

    def task(window: Window, span: Span) -> float:
        prices = window.rows(b.prices, *span, write=True)
        np.maximum(np.subtract(prices, state.base_price, out=prices), 0.0, out=prices)
        if state.schedule.is_backtracking and b.previous_prices is not ABSENT:
            prices += window.rows(b.previous_prices, *span)
            prices /= 2
        return (
            math.fsum(prices[(window.rows(b.partners, *span) < 0) & (prices > 0)])
            if has_spare
            else 0
        )

    def collect(parts: list[float]) -> None:
        for part in parts:
            state.unassigned_price += part

    if is_done := state.sweep(task, Spans(b.prices.rows, copy_rows(1)), collect):
        state.base_price = 0.0
        if state.schedule.is_backtracking:
            state.schedule.is_backtracking, b.previous_prices = False, ABSENT
    return is_done


def _pricing(state: State, side: Side, tree: PriceTree, keeps: bool) -> Pricing:
    schedule, other = state.schedule, state.b if side is state.a else state.a
    if state.is_starting:
        state.unit, state.totals, state.edges = schedule.mean or 1.0, Totals(), ABSENT
    return Pricing(
        metric=state.metric,
        transform=tree,
        effort=Effort(schedule.tolerance, FORBIDDEN, keeps),
        ceiling=state.ceiling(side),
        certifies=side is state.a,
        points=side.points,
        partners=side.partners,
        prices=side.prices,
        owners=other.partners,
        tight_targets=state.tight_targets if keeps and state.tight_targets.rows else None,
        unit=state.unit,
        seed=state.pricings,
    )


def _run(state: State, task: Pricing) -> bool:
    count = task.partners.rows
    if task.effort.keeps and state.is_starting:
        state.edges = state.allocator.zeros(count, np.int32, EDGE_ROW)
    spans, task = (
        Spans(count, search_rows(count, state.metric.dim)),
        task._replace(edges=state.edges),
    )
    return state.sweep(task, spans, state.totals.add, [task.prices, task.edges])


def price(state: State) -> bool:
    """Find the rows' duals and the gap, and their candidate edges if a phase may follow."""
    schedule, tree = state.schedule, state.tree_of(state.b)
    keeps = schedule.mean > 0 and schedule.expects_phase and not schedule.is_full
    return _run(state, _pricing(state, state.a, tree, keeps))


def choose_edges(state: State) -> bool:
    """Find the rows' candidate edges, for a phase that the last pricing did not prepare."""
    return _run(state, _pricing(state, state.a, state.tree_of(state.b), keeps=True))


def _note_base_price(state: State) -> None:
    """Where every row needs a partner, only differences between prices matter."""
    state.base_price = 0.0 if state.is_truncated else state.totals.min_price


def lower_prices(state: State) -> bool:
    """Give each target the highest price at which some row would still take it.

    Bids raise prices in whole increments, and on the candidate edges alone, so they leave some far
    too high, and others below what rows with no edge to them would pay.
    """
    b = state.b
    if state.is_starting and not state.schedule.is_full:
        b.previous_prices, b.prices = b.prices, state.allocator.zeros(b.prices.rows, np.float64)
    if is_done := _run(state, _pricing(state, b, state.tree_of(state.a), keeps=False)):
        _note_base_price(state)
    return is_done


def inherit_prices(state: State) -> bool:
    """The same, from the rows of the level above."""
    tree = _coarse_tree(state)
    task = _pricing(state, state.b, tree, keeps=False)
    if is_done := _run(state, task._replace(parent_size=GROUP, parents=tree.prices.rows)):
        _note_base_price(state)
        state.coarse_points = state.a.previous_prices = ABSENT
    return is_done
