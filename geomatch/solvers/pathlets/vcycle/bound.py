"""The lower bound of a V-cycle: the default method, run until its duals certify a given cost.

Its finest level is most of its work, and most of that goes into a matching that is not wanted
here. So that level first tries block coordinate ascent on the duals alone. Each block finds its
candidate edges, bids for its own targets, raises its duals and drops the edges, which are therefore
never stored. The coarser levels have settled how prices vary from block to block.
"""

import attrs
import numpy as np

from geomatch.ctransform.interface import FORBIDDEN, Effort
from geomatch.runtime.snapshots import ABSENT, Allocator
from geomatch.runtime.solver import Context
from geomatch.runtime.steps import advance
from geomatch.runtime.sweeps import Cursor, sweep
from geomatch.runtime.tasks import Span, Spans, search_rows
from geomatch.solvers.multiscale.auction.bids import bid, release
from geomatch.solvers.multiscale.auction.graph import EDGE_ROW, Graph
from geomatch.solvers.multiscale.phases import raise_duals
from geomatch.solvers.multiscale.pricing import Pricing
from geomatch.solvers.multiscale.solver import LOOP, SPARE, Multiscale
from geomatch.solvers.multiscale.state import Stage, State
from geomatch.solvers.pathlets.parameters import bound_eps
from geomatch_storage import Id
from geomatch_storage.windows import Window

BLOCK_ROWS = 1 << 16  # their edges take 8 MB. Twice as many rows raise the bound by only 0.1%
_INCREMENT = 0.02  # of the mean cost. One sweep then ends about 1.2% under the optimum
_BIDS = 12  # a row; by then most chains have ended, or left the block
_MIN_FINE_ROWS = 1 << 16  # on a smaller level, Python takes as long as the kernels
_MAX_SWEEPS = 2  # a third gains too little, and whole phases take over


@attrs.define
class Course:
    """What a checkpoint holds of a bound that is under way."""

    multiscale: Id | None = None
    sweeps: int = 0
    swept_at: int = -1  # the count of pricings at the last sweep
    cursor: Cursor = attrs.Factory(Cursor)


def _ascend(state: State, block: Span) -> None:
    """Give a block of rows the duals that its bids lead to. No pair changes."""
    a, b, unit, scratch = state.a, state.b, state.schedule.mean, Allocator(state.pool.pager)
    # Of these arrays, only the rows that are used take memory.
    graph = Graph.of(scratch, scratch.zeros(a.partners.rows, np.int32, EDGE_ROW), 0, _INCREMENT)
    price = Pricing(
        metric=state.metric,
        transform=state.tree_of(b),
        effort=Effort(_INCREMENT * unit / 2, FORBIDDEN, keeps=True),
        ceiling=state.ceiling(a),
        certifies=True,
        points=a.points,
        partners=a.partners,
        prices=a.prices,
        owners=b.partners,
        edges=graph.edges,
        unit=unit,
        seed=state.pricings,
    )
    for span in Spans(block[1], search_rows(a.partners.rows, state.metric.dim), block[0]):
        with state.pool.window() as window:
            price(window, span)
    with state.pool.window() as window:
        market = graph.open(window, write=True)
        queue, deferred = np.empty((2, block[1] - block[0]), np.int32)
        count = release(market, block, queue)
        bid(market, block, queue[:count], _BIDS * len(queue), deferred, queue[:0])
        raise_duals(market, block[0], window.rows(a.prices, *block, write=True), unit)
    scratch.collect(None)


class Bound:
    """It ends once a given cost is certified, or at the default method's own goal."""

    def __init__(self, context: Context, course: Course) -> None:
        self.method = Multiscale(context, bound_eps(context.options.eps), course.multiscale)
        self._course, self._eps = course, context.options.eps
        self.method.state.output.has_pairs = False

    @property
    def is_prepared(self) -> bool:
        """Whether it can do no more without knowing the cost."""
        is_done = self.method.state.stage is Stage.DONE
        return is_done or (self._is_pricing and not self._is_sweep_due)

    @property
    def is_coarse(self) -> bool:
        """Whether it has yet to reach a level whose time goes into kernels."""
        state = self.method.state
        return not state.pricings or state.count(state.a) < _MIN_FINE_ROWS

    def prepare(self) -> bool:
        """Do a slice of the work that no cost bears on, and return whether none of it is left."""
        state = self.method.state
        if self._course.swept_at == state.pricings:
            state.b.previous_prices = ABSENT  # a phase may overshoot and go back, but not a sweep
        if self._is_sweep_due:
            self._sweep()
        elif not self.is_prepared:
            advance(self.method, LOOP[state.stage].step)
        return self.is_prepared

    def go_on(self, cost: float) -> bool:
        """Do a slice for a cost in working units, and return whether all is done."""
        state = self.method.state
        if not self.is_prepared:
            self.prepare()
        elif self._is_pricing:
            if self._may_keep_edges and self._course.swept_at == state.pricings:
                state.schedule.expected_gap = state.schedule.goal  # so that it keeps none
            advance(self.method, LOOP[state.stage].step)
            # A pricing that is followed by NORMALISE has had its prices set back to zero.
            if state.is_starting and state.stage is not Stage.NORMALISE:
                totals = state.totals
                if totals.cost - totals.slack - totals.rounding >= cost / (1 + SPARE * self._eps):
                    state.stage = Stage.CONVERT
        return state.stage is Stage.DONE

    @property
    def _is_pricing(self) -> bool:
        """Whether the present stage gives a bound for the whole input."""
        state = self.method.state
        return state.stage is Stage.PRICE and not (state.level or state.presolve.count)

    @property
    def _may_keep_edges(self) -> bool:
        state = self.method.state
        return self._is_pricing and state.is_starting and state.schedule.expects_phase

    @property
    def _is_sweep_due(self) -> bool:
        state, course = self.method.state, self._course
        has_room = course.sweeps < _MAX_SWEEPS and course.swept_at != state.pricings
        return self._may_keep_edges and has_room and state.schedule.mean > 0

    def _sweep(self) -> None:
        state, course = self.method.state, self._course

        def ascend(_: Window, block: Span) -> None:
            _ascend(state, block)

        blocks = Spans(state.a.partners.rows, BLOCK_ROWS)
        sweep(state.pool, ascend, blocks, course.cursor, slices=4)  # its tasks are long
        if course.cursor.is_past(blocks):
            course.sweeps, course.swept_at = course.sweeps + 1, state.pricings
            course.cursor, state.stage = Cursor(), Stage.REBUILD_REVERSE_TREE
