"""The V-cycle as a method for the driver.

until few points are free: take the short paths in leaves; or, if the colours lie apart, bundle
match the rest by FindPath, Augment and Repair on compressed graphs
for each depth, upwards: add the edges from below, and cancel the cycles in leaves
find a lower bound, and go on cancelling at depth 0 until it is met

Most of the bound does not depend on the matching, so other threads find it meanwhile.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from geomatch.kernels.sums import nearest_float
from geomatch.runtime.progress import Progress
from geomatch.runtime.snapshots import Snapshot, load_state, save_state
from geomatch.runtime.solver import Context, Solution
from geomatch.solvers.pathlets.parameters import top_level_offset
from geomatch.solvers.pathlets.vcycle import ascent, descent
from geomatch.solvers.pathlets.vcycle.state import BLOCK_ROWS, Certificate, Depth, State, Work
from geomatch_storage import Id

_SOLVER, _REVISION = "pathlets", 3


class _Kind(NamedTuple):
    step: str  # of the driver
    go_on: Callable[[Work, int], bool]
    doing: str
    fraction: float  # of the run that is done by then, roughly
    is_frugal: bool = False  # whether it leaves most of the tasks' budget to the tiles


# Checkpoints hold these names.
_STAGES = {
    "measure_input": _Kind("find_paths", descent.measure_input, "ordering", 0.0),
    "embed": _Kind("find_paths", descent.embed, "ordering", 0.01),
    "order": _Kind("find_paths", descent.order, "ordering", 0.02),
    "partition_points": _Kind("find_paths", descent.partition_points, "short paths", 0.05),
    "hand_over": _Kind("find_paths", descent.hand_over, "short paths", 0.08),
    "find_short_paths": _Kind("find_paths", descent.match_in_leaves, "short paths", 0.08),
    "bundle": _Kind("find_paths", descent.bundle, "bundling", 0.15),
    "find_long_paths": _Kind("find_paths", descent.find_long_paths, "long paths", 0.2),
    "take_edges": _Kind("augment", ascent.take_edges, "repairing", 0.35),
    "split_bundles": _Kind("augment", ascent.split_bundles, "repairing", 0.35),
    "measure_cost": _Kind("repair", ascent.measure_cost, "repairing", 0.45),
    "partition_edges": _Kind("repair", ascent.partition_edges, "repairing", 0.35),
    "repair_leaves": _Kind("repair", ascent.repair_leaves, "repairing", 0.35, is_frugal=True),
    "find_bound": _Kind("repair", ascent.find_bound, "lower bound", 0.6, is_frugal=True),
    "export": _Kind("conclude", ascent.export, "finishing", 0.95),
}


class VCycle:
    """A `bound` supplies the certificate, and says when to stop. With none, it finds its own."""

    def __init__(self, context: Context, bound: Solution | None, snapshot: Id | None) -> None:
        self.state = State([Depth(context.a.rows)], BLOCK_ROWS)
        if snapshot is not None:
            assert context.store is not None
            self.state = load_state(
                context.store.get(snapshot, Snapshot), State, context.pager, _REVISION
            )
        if bound and not self.state.certificate:
            self.state.certificate = Certificate(bound.u, bound.v, bound.lower_bound)
        self._work = Work(context, self.state)

    @property
    def solved(self) -> bool:
        return not self.state.stages or self.state.stages[0].name == "export"

    def repair(self) -> bool:
        return self._go_on("repair")

    def find_paths(self) -> bool:
        return self._go_on("find_paths")

    def augment(self) -> bool:
        return self._go_on("augment")

    def conclude(self) -> bool:
        return self._go_on("conclude")

    def _go_on(self, step: str) -> bool:
        """Do a slice of the next stage. The step is complete if that belongs to another."""
        state = self.state
        if not state.stages or _STAGES[state.stages[0].name].step != step:
            return True
        name, depth = state.stages[0]
        self._work.share_budget(_STAGES[name].is_frugal)
        if _STAGES[name].go_on(self._work, depth):
            del state.stages[0]
            state.cursor = 0
        self._work.arrays.collect(state)
        return False

    def snapshot(self) -> Id:
        store, top, bound = self._work.context.store, self._work.top, self._work.bound
        assert store is not None
        if top is not None:
            self.state.top = top.snapshot()
        if bound is not None:
            self.state.bound.multiscale = bound.method.snapshot()
        return save_state(store, _SOLVER, _REVISION, self.state)

    def progress(self) -> Progress:
        state, rounds, top = self.state, self.state.rounds, self._work.top
        name, depth = state.stages[0] if state.stages else ("export", 0)
        doing, fraction, gap = _STAGES[name].doing, _STAGES[name].fraction, None
        if top is not None:
            fraction += 0.15 * top.progress().fraction
        if self._work.bound is not None and name == "find_bound":
            fraction += 0.25 * self._work.bound.method.progress().fraction
        if rounds.count and state.certificate:
            fraction, bound = max(fraction, 0.95 - 0.2 / rounds.count), self._work.lower_bound
            gap = 0.0 if rounds.cost == 0 else rounds.cost / bound - 1 if bound > 0 else math.inf
        return Progress(f"{doing} ({state.depths[depth].count:,} pairs)", fraction, gap)

    def solution(self) -> Solution:
        certificate = self.state.certificate
        assert certificate is not None
        return Solution(
            partner=self.state.answer.partner,
            distances=self.state.answer.distances,
            u=certificate.u,
            v=certificate.v,
            lower_bound=certificate.lower_bound,
            total_cost=nearest_float(self.state.total),
            resolution=top_level_offset(self._work.dim),
        )
