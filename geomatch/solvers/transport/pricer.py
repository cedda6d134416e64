"""The c-transforms within a block: its slack under some prices, and the edges that it lacks."""

import numpy as np

from geomatch.ctransform.interface import Effort
from geomatch.runtime.tasks import Span, Spans
from geomatch.solvers.transport.basis import Edges, Floats, Indices, Masses, joined
from geomatch.solvers.transport.costing import Geometry, Targets
from geomatch.solvers.transport.subproblem import Host, Problem, total_of

ROW_RANKS, COLUMN_RANKS = 4, 3  # edges from each pricing: fewer need more passes, more are idle
NEIGHBOURS = 8  # of a row's column, to which it gets edges if the first prices are of no use
HEAVY = 16  # entries: a row with more may lack more edges than its own search finds


class _Search:
    """Finds edges from the points of one side to their best few on the other."""

    def __init__(self, targets: Targets, points: Floats, ranks: int, host: Host) -> None:
        self._targets, self._points, self._ranks, self._host = targets, points, ranks, host

    def __call__(
        self, prices: Floats, hints: Indices, effort: Effort, bars: Floats | None
    ) -> tuple[Floats, Edges]:
        """Each point's least value, and its edges: with `bars`, those of a value under its bar."""
        best, margin = np.empty(len(self._points)), np.inf if bars is None else 0.0
        effort = effort._replace(margin=margin, keeps=True, ranks=self._ranks)

        def search(span: Span) -> Edges:
            self._host.check()
            here = slice(*span)
            best[here], found, costs = self._targets.best(self._points[here], hints[here], effort)
            is_kept = found >= 0
            if bars is not None:
                is_kept &= costs + prices.take(found) < bars[here]
            own = np.broadcast_to(np.arange(*span, dtype=np.int32), found.shape)
            return Edges(own[is_kept], found[is_kept], costs[is_kept])

        self._targets.set_prices(prices)
        return best, joined(self._host.each(search, Spans(len(best), self._targets.task_rows)))

    def least(self, prices: Floats, hints: Indices, tolerance: float) -> Floats:
        """Each point's least value alone."""

        def search(span: Span) -> Floats:
            self._host.check()
            here = slice(*span)
            found = self._targets.minima(self._points[here], hints[here], Effort(tolerance))
            return found.best[: span[1] - span[0]] + self._targets.floor

        self._targets.set_prices(prices)
        return np.concatenate(self._host.each(search, Spans(len(hints), self._targets.task_rows)))


class Pricer:
    """Finds each row's best columns, and each column's best rows, which a heavy row needs."""

    def __init__(self, geometry: Geometry, problem: Problem, host: Host) -> None:
        self._points, self._rows = len(problem.a), len(problem.a) + problem.has_spare
        self._geometry, self._problem, self._host = geometry, problem, host
        self._columns = Targets(geometry, problem.b)
        self._from_rows = _Search(self._columns, problem.a, ROW_RANKS, host)
        self._from_columns = _Search(Targets(geometry, problem.a), problem.b, COLUMN_RANKS, host)

    def _row_hints(self, entries: Edges) -> Indices:
        hints = np.empty(self._rows, np.int32)
        hints[entries.tails] = entries.heads - self._rows
        return hints[: self._points]

    def _column_hints(self, entries: Edges) -> Indices:
        hints = np.empty(len(self._problem.b), np.int32)
        hints[entries.heads - self._rows] = np.where(
            entries.tails < self._points, entries.tails, -1
        )
        return hints

    def _slacks(self, entries: Edges, duals: Floats, prices: Floats) -> Floats:
        """The spare row's dual is the least price."""
        values = entries.costs + prices.take(entries.heads - self._rows)
        return values - np.append(duals, prices.min()).take(entries.tails)

    def price(
        self, entries: Edges, masses: Masses, prices: Floats, bars: Floats | None, effort: Effort
    ) -> tuple[float, list[Edges]]:
        """The plan's slack under some prices, and edges to add.

        With `bars`, an edge is added only if its cost plus price is under its row's.
        """
        rows = self._rows
        best, onward = self._from_rows(prices, self._row_hints(entries), effort, bars)
        found = [Edges(onward.tails, onward.heads + np.int32(rows), onward.costs)]
        if bars is None or np.bincount(entries.tails).take(onward.tails).max(initial=0) > HEAVY:
            duals = best if bars is None else bars[: self._points]
            _, back = self._from_columns(
                -duals, self._column_hints(entries), effort, None if bars is None else -prices
            )
            found.append(Edges(back.heads, back.tails + np.int32(rows), back.costs))
        if rows > self._points:
            free = np.flatnonzero(prices < (np.inf if bars is None else bars[-1])).astype(np.int32)
            found.append(Edges(np.full_like(free, rows - 1), free + rows, np.zeros(len(free))))
        return total_of(self._slacks(entries, best, prices), masses), found

    def tighten(
        self, entries: Edges, masses: Masses, prices: Floats, tolerance: float
    ) -> tuple[float, Floats]:
        """As `pricing.share_slack` and the transform back. Returns the slack and the prices."""
        hints, (tails, heads, _) = self._row_hints(entries), entries
        duals = self._from_rows.least(prices, hints, tolerance)
        both = np.bincount(tails, masses).take(tails) + np.bincount(heads, masses).take(heads)
        rises = np.bincount(tails, self._slacks(entries, duals, prices) * masses / both)
        duals += rises[: self._points]
        floor = prices.min() if self._problem.has_spare else -np.inf
        prices = -self._from_columns.least(-duals, self._column_hints(entries), tolerance)
        prices = np.maximum(prices, floor)
        duals = self._from_rows.least(prices, hints, tolerance)
        return total_of(self._slacks(entries, duals, prices), masses), prices

    def to_neighbours(self) -> Edges:
        """From each row to the columns around its heaviest, as in Schmitzer's shielding.

        Under wild prices, all the best edges go to a few far columns, and are soon replaced.
        """
        a, b, _, entries, masses = self._problem[:5]
        heaviest, order = np.empty(self._rows, np.int32), np.argsort(masses, kind="stable")
        heaviest[entries.tails[order]] = entries.heads[order] - self._rows
        heaviest = heaviest[: len(a)]
        search = _Search(self._columns, b.take(heaviest, axis=0), NEIGHBOURS, self._host)
        rows, columns, _ = search(np.zeros(len(b)), heaviest, Effort(0.0), None)[1]
        return Edges(
            rows, columns + np.int32(self._rows), self._geometry.costs(a, b, rows, columns)
        )
