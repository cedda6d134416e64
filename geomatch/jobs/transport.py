"""The transport solver's entry in the registry."""

from fractions import Fraction

import attrs

from geomatch.jobs import multiscale
from geomatch.jobs.plans import PlanSolution, empty_plan, plan_from_pairs, plan_of, stated_cost
from geomatch.jobs.weights import check_weights, is_assignment
from geomatch.options import MIN_DENSE_DIMENSIONS, TRANSPORT, Options
from geomatch.runtime.samples import drive_plainly, sample_context, sample_points
from geomatch.runtime.solver import Context, Drive, Needs, Solver, WarmUp
from geomatch.solvers.transport.sizes import BLOCK_SHARE, planned_bytes


def _solve(context: Context, drive: Drive) -> PlanSolution:
    from geomatch.kernels.products import UNIT, rounded_down
    from geomatch.kernels.sums import as_fraction
    from geomatch.solvers.transport.schedule import FINAL_SHARE, MAX_EXACT
    from geomatch.solvers.transport.solver import NAME, Transport

    if not context.a.rows:
        return empty_plan(context)
    if 2 * context.a.rows > MAX_EXACT and is_assignment(context):
        # Some optimal plan is then a matching (Birkhoff), which an auction finds sooner.
        eps = FINAL_SHARE * context.options.eps
        plain = attrs.evolve(context, options=attrs.evolve(context.options, method="multiscale"))
        return plan_from_pairs(context, multiscale.solve_within(eps, plain, drive))
    output = drive(NAME, lambda snapshot: Transport(context, snapshot)).output
    has_capacity = "capacity" in context.columns
    # Weights that are floats add up to 1 only nearly, and the bound needs equal totals.
    bound = sum(
        duals * UNIT / (1 if has_capacity else as_fraction(weights))
        for duals, weights in zip(output.dual_sums, output.weight_sums, strict=True)
    )
    names = ("row_ind", "col_ind", "mass", "distances", "u", "v", "weights_a", "weights_b")
    return PlanSolution(
        **dict(zip(names, (*output.entries, *output.duals, *output.weights), strict=True)),
        count=output.count,
        has_capacity=has_capacity,
        total_cost=stated_cost(output.cost * UNIT),
        lower_bound=rounded_down(Fraction(bound)),
    )


def warm_up() -> None:
    """Small jobs that between them call every kernel."""
    from geomatch.certificate.marginals import load_sums
    from geomatch.geometry import heavy_tails
    from geomatch.geometry.kd_order import load_splitting
    from geomatch.solvers.transport.partition import load_grouping

    a, b = sample_points(5000)
    options = Options(method=TRANSPORT, eps=0.004)
    _solve(sample_context(a, b[:4500], options, weights_a=a[::-1, 0] + 1), drive_plainly)
    load_splitting()
    heavy_tails.load_splitting()
    load_grouping()
    load_sums()


def warm_up_dense() -> None:
    """The same for points of many dimensions."""
    a, b = sample_points(64, 160)
    _solve(sample_context(a, b, Options(method=TRANSPORT)), drive_plainly)


def _warm_ups(options: Options, dim: int) -> list[WarmUp]:
    own = [warm_up, warm_up_dense] if dim >= MIN_DENSE_DIMENSIONS else [warm_up]
    return [*own, *multiscale.SOLVER.needs.warm_ups(options, dim)]


def _peak(options: Options, n_a: int, n_b: int, dim: int) -> int:
    return (n_a + n_b) * (20 * dim + 160) + planned_bytes(max(n_a, n_b), dim)


SOLVER = Solver(
    needs=Needs(
        in_memory=_peak,
        min_budget=lambda options, rows, dim: int(planned_bytes(rows, dim) / BLOCK_SHARE) + 1,
        warm_ups=_warm_ups,
    ),
    solve=_solve,
    solution_type=PlanSolution,
    result=plan_of,
    check=check_weights,
)
