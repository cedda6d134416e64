"""The answer and its proof."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from geomatch.options import cost_at


def gap_of(total_cost: float, lower_bound: float) -> float:
    """How far a cost is above a bound, as a fraction of the bound."""
    if total_cost == 0:
        return 0.0
    return total_cost / lower_bound - 1 if lower_bound > 0 else math.inf


class Bounded:
    """An answer with a proved bound on the optimum."""

    __slots__ = ()
    total_cost: float
    lower_bound: float
    eps: float

    @property
    def objective(self) -> float:
        """What is minimised."""
        return self.total_cost

    @property
    def gap(self) -> float:
        """The most by which the objective can exceed the optimum, as a fraction of it."""
        return gap_of(self.objective, self.lower_bound)

    @property
    def certified(self) -> bool:
        """Whether the gap is within the eps that was asked for."""
        return self.gap <= self.eps


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Result(Bounded):
    """Pairs `(a[row_ind[k]], b[col_ind[k]])`, and a certificate of how good they are.

    In exact arithmetic, `u[i] + v[j] <= cost(a[i], b[j])` for every i and j, and with unequal
    sizes the larger side's numbers are at most 0. So no pairing costs less than their sum, and
    `lower_bound` is that sum, rounded down. Where points may be left out, the inequalities hold for
    the allowed pairs, the smaller side's numbers are at most `unmatched_cost`, the other side's are
    at most 0, and the bound is on `objective`.

    Attributes
    ----------
    row_ind, col_ind : ndarray of int64
        The pairs, as `scipy.optimize.linear_sum_assignment` gives them. `row_ind` is sorted.
    distances : ndarray of float64
        The cost of each pair.
    total_cost, lower_bound : float
        The sum of those costs, and a proved bound on the optimum.
    u, v : ndarray of float64
        The certificate: a number for each point of `a`, and of `b`.
    eps, metric, p, method, resolution, max_distance, unmatched_cost
        The options.
    run : str or None
        The run's name in its store.

    Examples
    --------
    >>> import geomatch
    >>> result = geomatch.match([0, 10], [12, 1])
    >>> result.distances, result.mean_cost
    (array([1., 2.]), 1.5)
    >>> result.lower_bound <= result.total_cost <= (1 + result.eps) * result.lower_bound
    True
    """

    row_ind: NDArray[np.int64]
    col_ind: NDArray[np.int64]
    u: NDArray[np.float64]
    v: NDArray[np.float64]
    total_cost: float
    lower_bound: float
    eps: float = 0.01
    metric: str = "euclidean"
    p: float | None = None
    method: str = "multiscale"
    resolution: int | str | None = None
    distances: NDArray[np.float64] | None = None
    run: str | None = None
    max_distance: float | None = None
    unmatched_cost: float | None = None

    @property
    def objective(self) -> float:
        """What is minimised: the total cost, plus `unmatched_cost` for each missing pair."""
        missing, each = min(len(self.u), len(self.v)) - len(self.row_ind), self.unmatched_cost
        if each is None and self.max_distance is not None:
            each = cost_at(self.max_distance, self.metric)
        return self.total_cost + each * missing if each else self.total_cost

    @property
    def mean_cost(self) -> float:
        """The cost of an average pair.

        If all of both sets are paired, it is within 1 + gap of the earth mover's distance.
        """
        return self.total_cost / len(self.row_ind) if len(self.row_ind) else 0.0

    def plot(self, a: Any, b: Any, ax: Any = None) -> Any:
        """Draw both sets and their pairs with Matplotlib.

        Parameters
        ----------
        a, b : array_like
            The points that were matched.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, on new axes.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import geomatch
        >>> a, b = [[0, 0], [10, 0]], [[10, 2], [0, 1]]
        >>> ax = geomatch.match(a, b).plot(a, b)
        >>> ax.has_data()
        True
        """
        from geomatch.plotting import plot

        return plot(self, a, b, ax)

    def __repr__(self) -> str:
        return (
            f"Result(pairs={len(self.row_ind)}, n_a={len(self.u)}, n_b={len(self.v)}, "
            f"metric={self.metric!r}, total_cost={self.total_cost:.7g}, "
            f"lower_bound={self.lower_bound:.7g}, gap={self.gap:.3g}, certified={self.certified})"
        )
