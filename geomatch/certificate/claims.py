"""Recompute a result's claims one by one, and raise at the first that is false."""

import math
from typing import Any

import numpy as np

from geomatch.certificate import VerificationError
from geomatch.certificate.session import checking
from geomatch.options import Options, Resources
from geomatch.result import Result

_OPTIONS = ("eps", "metric", "p", "max_distance", "unmatched_cost")


def _check_shapes(result: Any, n_a: int, n_b: int) -> None:
    pairs = min(n_a, n_b)
    if result.unmatched_cost is not None:
        pairs = min(pairs, result.row_ind.size)
    lengths = {"row_ind": pairs, "col_ind": pairs, "u": n_a, "v": n_b}
    if result.distances is not None:
        lengths["distances"] = pairs
    for name, length in lengths.items():
        values = getattr(result, name)
        if values.shape != (length,):
            raise VerificationError(
                f"{name} has shape {values.shape}, but {n_a} and {n_b} points need ({length},)"
            )
        kinds = "iu" if name.endswith("_ind") else "iuf"
        if length and (values.dtype.kind not in kinds or values.dtype.itemsize > 8):
            raise VerificationError(f"{name} has the wrong type, {values.dtype}")


def _claims(given: Any, options: Options) -> Result:
    """Any object with a result's fields will do."""
    arrays = {
        name: np.asanyarray(getattr(given, name)) for name in ("row_ind", "col_ind", "u", "v")
    }
    distances = getattr(given, "distances", None)
    return Result(
        **arrays,
        **{name: getattr(options, name) for name in _OPTIONS},
        total_cost=float(given.total_cost),
        lower_bound=float(given.lower_bound),
        distances=None if distances is None else np.asanyarray(distances),
    )


def _upper_bounds(n_a: int, n_b: int, unmatched_cost: float | None) -> tuple[float, float]:
    """For u and for v: what it costs to leave a point of that side out."""
    if unmatched_cost is None:
        return 0.0 if n_a > n_b else math.inf, 0.0 if n_b > n_a else math.inf
    return (0.0, unmatched_cost) if n_a > n_b else (unmatched_cost, 0.0)


def check(a: Any, b: Any, given: Any, resources: Resources) -> None:
    """Raise VerificationError unless all that a result of `match` says is true."""
    options = Options(**{name: getattr(given, name) for name in _OPTIONS if hasattr(given, name)})
    result = _claims(given, options)
    with checking(a, b, options, resources) as (pool, space, a, b, keep_only):
        from geomatch.certificate.constraints import check_constraints
        from geomatch.certificate.pairs import check_indices, total_cost
        from geomatch.certificate.totals import check_totals, dual_sum
        from geomatch.geometry.truncation import Truncation

        _check_shapes(result, a.rows, b.rows)
        check_indices("row_ind", result.row_ind, a)
        check_indices("col_ind", result.col_ind, b)
        max_u, max_v = _upper_bounds(a.rows, b.rows, options.unmatched_cost)
        bound = dual_sum("u", result.u, max_u) + dual_sum("v", result.v, max_v)
        limit = Truncation.of(options, space).limit
        check_totals(given, result, total_cost(pool, space, a, b, result, limit), bound)
        check_constraints(pool, space, (a, b), (result.u, result.v), limit, keep_only)
