"""Recompute a transport plan's claims one by one, and raise at the first that is false."""

import math
from fractions import Fraction
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from geomatch.certificate import VerificationError
from geomatch.certificate.session import Session, checking
from geomatch.options import Options, Resources
from geomatch.plan import Plan
from geomatch.result import gap_of
from geomatch.runtime.tasks import Spans, copy_rows

_ENTRIES = ("row_ind", "col_ind", "mass", "distances")


def _claims(given: Any) -> Plan:
    """Any object with a plan's fields will do."""
    fields = {name: getattr(given, name, None) for name in attrs.fields_dict(Plan)}
    if (fields["weights_b"] is None) == (fields["capacity"] is None):
        raise VerificationError("a plan must have either weights_b or capacity")
    for name in (*_ENTRIES, "u", "v", "weights_a", _limits_of(given)):
        fields[name] = np.asanyarray(getattr(given, name))
    known: dict[str, Any] = {name: value for name, value in fields.items() if value is not None}
    return Plan(weights_b=known.pop("weights_b", None), **known)


def _limits_of(plan: Any) -> str:
    return "weights_b" if getattr(plan, "capacity", None) is None else "capacity"


def _check_shapes(plan: Plan, n_a: int, n_b: int) -> None:
    lengths = dict.fromkeys(_ENTRIES, plan.mass.size)
    for name, length in (
        lengths | {"u": n_a, "weights_a": n_a, "v": n_b, _limits_of(plan): n_b}
    ).items():
        values = getattr(plan, name)
        if values.shape != (length,):
            raise VerificationError(f"{name} has shape {values.shape}, but needs ({length},)")
        kinds = "iu" if name.endswith("_ind") else "iuf"
        if length and (values.dtype.kind not in kinds or values.dtype.itemsize > 8):
            raise VerificationError(f"{name} has the wrong type, {values.dtype}")


def _bound_from(name: str, weights: NDArray[Any], duals: NDArray[Any], is_scaled: bool) -> Fraction:
    """One side's share of the lower bound.

    Scaled weights are divided by their exact total. Otherwise a constant added to one side's duals
    and taken from the other's would turn a rounding error into any bound at all.
    """
    from geomatch.certificate.pairs import read_claim
    from geomatch.certificate.totals import check_stated
    from geomatch.kernels.products import UNIT, exact_dot, nearest
    from geomatch.kernels.sums import as_fraction, exact_sum

    products = total = 0
    for span in Spans(len(weights), copy_rows(1)):
        chunk = read_claim(weights, span, np.float64)
        products += exact_dot(chunk, read_claim(duals, span, np.float64))
        total += exact_sum(chunk)
    if not (is_scaled and len(weights)):
        return products * UNIT
    check_stated(f"total of {name}", 1.0, nearest(as_fraction(total)), 1.0)
    return products * UNIT / as_fraction(total)


def _check_totals(given: Any, plan: Plan, cost: Fraction, bound: Fraction) -> None:
    from geomatch.certificate.totals import check_stated
    from geomatch.kernels.products import nearest

    total, least = nearest(cost), nearest(bound)
    check_stated("total cost", plan.total_cost, total, total)
    scale = abs(least) if plan.lower_bound > least else max(abs(least), total)
    check_stated("lower bound", plan.lower_bound, least, scale)
    check_stated("gap", getattr(given, "gap", plan.gap), plan.gap, 1 + abs(plan.gap))
    if getattr(given, "certified", plan.certified) and cost > max(
        (1 + Fraction(plan.eps)) * bound, Fraction(0)
    ):
        raise VerificationError(
            f"the plan is not certified: its gap is {gap_of(total, least):.6g}, "
            f"above eps={plan.eps:g}"
        )


def _check(session: Session, given: Any, plan: Plan) -> None:
    from geomatch.certificate.constraints import check_constraints
    from geomatch.certificate.marginals import check_amounts, check_entries, check_marginal
    from geomatch.certificate.pairs import total_cost
    from geomatch.certificate.totals import dual_sum
    from geomatch.kernels.products import UNIT

    pool, space, a, b, keep_only = session
    _check_shapes(plan, a.rows, b.rows)
    check_entries(plan, a.rows, b.rows)
    is_scaled, bound = plan.capacity is None, Fraction(0)
    dual_sum("u", plan.u)
    dual_sum("v", plan.v, math.inf if is_scaled else 0.0)
    for ends, name, points, duals in (
        ("row_ind", "weights_a", a, plan.u),
        ("col_ind", _limits_of(plan), b, plan.v),
    ):
        check_amounts(name, getattr(plan, name))
        check_marginal(plan, ends, name, points)
        bound += _bound_from(name, getattr(plan, name), duals, is_scaled)
    _check_totals(given, plan, total_cost(pool, space, a, b, plan, masses=plan.mass) * UNIT, bound)
    check_constraints(pool, space, (a, b), (plan.u, plan.v), keep_only=keep_only)


def check_plan(a: Any, b: Any, given: Any, resources: Resources) -> None:
    """Raise a `VerificationError` unless all that a plan says of these points is true."""
    plan = _claims(given)
    with checking(a, b, Options(eps=plan.eps, metric=plan.metric, p=plan.p), resources) as session:
        _check(session, given, plan)
