"""The registry's entry for the paper's method, which borrows its lower bound from the default."""

from typing import TYPE_CHECKING

import attrs

from geomatch.jobs import multiscale
from geomatch.jobs.results import result_of
from geomatch.options import MIN_EPS, Options
from geomatch.runtime.samples import drive_plainly, sample_context, sample_points
from geomatch.runtime.solver import Context, Drive, Needs, Solution, Solver
from geomatch.solvers.pathlets import reach
from geomatch.solvers.pathlets.parameters import bound_eps
from geomatch_storage import Id
from geomatch_storage.records import decode_any

if TYPE_CHECKING:
    from geomatch.solvers.pathlets.method import Pathlets
    from geomatch.solvers.pathlets.vcycle.method import VCycle

_RECORD_SHARE = 0.95  # of a budget, with a graph in every cell: tiles are read only at the two ends
_SCRATCH_SHARE = 0.25  # of a budget, in a V-cycle
_MIN_VCYCLE_TILES = 16 << 20


def _lower_bound(context: Context, drive: Drive) -> Solution | None:
    """The default method's solution, within the share of eps that the paper's can spare.

    A V-cycle finds its own, unless an earlier release began its run with this one.
    """
    eps = min(context.options.eps, 1)
    if not reach.takes_vcycle(context.options, context.a.rows):
        return multiscale.solve_within(max(eps / 10, MIN_EPS), context, drive, share=0.05)
    if "multiscale" in context.begun:
        return multiscale.solve_within(bound_eps(eps), context, drive, share=0.5)
    return None


def _solve(context: Context, drive: Drive) -> Solution:
    bound = _lower_bound(context, drive)
    if bound and not context.a.rows:
        return bound
    return drive("pathlets", lambda saved: _build(context, bound, saved), kept=True).solution()


def _build(context: Context, bound: Solution | None, saved: Id | None) -> "Pathlets | VCycle":
    from geomatch.solvers.pathlets.method import Pathlets
    from geomatch.solvers.pathlets.snapshots import State
    from geomatch.solvers.pathlets.vcycle.method import VCycle

    (n, dim), store = context.a.data.shape, context.store
    vcycle = reach.takes_vcycle(context.options, n)
    if saved and store:  # a run goes on in the way that it began
        vcycle = decode_any(next(store.get_encoded([saved])))[0] != State.record_kind
    if budget := context.pager.budget:
        own = int(_RECORD_SHARE * budget)
        if vcycle:
            own = max(int(_SCRATCH_SHARE * budget), reach.min_vcycle_scratch(n, dim))
        context.pager.set_budget(budget - own)
        context = attrs.evolve(context, budget=own)
    return VCycle(context, bound, saved) if vcycle else Pathlets(context, bound, saved)


def _refuse(options: Options, n_a: int, n_b: int, dim: int) -> None:
    if options.unmatched_cost is not None:
        raise ValueError(
            "the method pathlets pairs every point, so it takes no max_distance or "
            'unmatched_cost: use method="multiscale"'
        )
    reach.refuse_unfit(options, n_a, n_b, dim)


def _in_memory(options: Options, n_a: int, n_b: int, dim: int) -> int:
    if reach.takes_vcycle(options, n_a):
        return multiscale.SOLVER.needs.in_memory(options, n_a, n_b, dim) + n_a * 16 * (dim + 3)
    return reach.bytes_without_spilling(options.resolution, max(n_a, n_b), dim)


def _min_budget(options: Options, rows: int, dim: int) -> int:
    if reach.takes_vcycle(options, rows):
        return reach.min_vcycle_scratch(rows, dim) + _MIN_VCYCLE_TILES
    return int(reach.min_budget(options.resolution, rows, dim) / _RECORD_SHARE) + (1 << 20)


def warm_up() -> None:
    """A small job that calls every kernel. Its blocks are small, so that there are several."""
    from geomatch.solvers.pathlets.vcycle.method import VCycle

    a, b = sample_points(640)
    context = sample_context(a, b, Options(method="pathlets", eps=0.05))
    method = VCycle(context, None, None)
    method.state.block_rows = 512
    drive_plainly("pathlets", lambda _: method)


SOLVER = Solver(
    needs=Needs(
        in_memory=_in_memory,
        min_budget=_min_budget,
        warm_ups=lambda options, dim: [*multiscale.SOLVER.needs.warm_ups(options, dim), warm_up],
    ),
    solve=_solve,
    solution_type=Solution,
    result=result_of,
    refuse=_refuse,
)
