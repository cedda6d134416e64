"""A transport plan and its proof."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from geomatch.result import Bounded


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Plan(Bounded):
    """`mass[k]` goes from `a[row_ind[k]]` to `b[col_ind[k]]`, at `distances[k]` for each unit.

    In exact arithmetic, `u[i] + v[j] <= cost(a[i], b[j])` for every i and j. So no plan costs less
    than `weights_a @ u + weights_b @ v`, and `lower_bound` is that sum, rounded down. With
    capacities, `capacity` stands in place of `weights_b`, and `v <= 0`.

    Attributes
    ----------
    row_ind, col_ind : ndarray of int64
        The ends of each entry, sorted by row and then by column.
    mass, distances : ndarray of float64
        The mass of each entry, which is above 0, and its cost for a unit.
    total_cost, lower_bound : float
        The sum of `mass * distances`, and a proved bound on the optimum.
    u, v : ndarray of float64
        The certificate: a number for each point of `a`, and of `b`.
    weights_a, weights_b, capacity : ndarray of float64
        The weights as they were scaled and rounded. One of the last two is None.
    eps, metric, p
        The options.
    run : str or None
        The run's name in its store.

    Examples
    --------
    >>> import geomatch
    >>> plan = geomatch.transport([0, 4], [1, 3], weights_a=[3, 1])
    >>> plan.to_sparse().toarray()
    array([[0.5 , 0.25],
           [0.  , 0.25]])
    >>> plan.total_cost, plan.certified
    (1.5, True)
    """

    row_ind: NDArray[np.int64]
    col_ind: NDArray[np.int64]
    mass: NDArray[np.float64]
    distances: NDArray[np.float64]
    u: NDArray[np.float64]
    v: NDArray[np.float64]
    weights_a: NDArray[np.float64]
    weights_b: NDArray[np.float64] | None
    capacity: NDArray[np.float64] | None = None
    total_cost: float
    lower_bound: float
    eps: float = 0.01
    metric: str = "euclidean"
    p: float | None = None
    run: str | None = None

    @property
    def total_mass(self) -> float:
        """1, or with capacities the sum of the weights."""
        return 1.0 if self.capacity is None else float(self.weights_a.sum())

    @property
    def mean_cost(self) -> float:
        """The cost of a unit of mass."""
        return self.total_cost / self.total_mass if len(self.mass) else 0.0

    def to_sparse(self) -> Any:
        """The masses as an n x m `scipy.sparse.csr_array`."""
        from scipy.sparse import csr_array

        return csr_array((self.mass, (self.row_ind, self.col_ind)), (len(self.u), len(self.v)))

    def barycentric_map(self, b: Any) -> NDArray[np.float64]:
        """For each point of `a`, the mean of where its mass goes, or NaN if it has none.

        `b` may hold any numbers with a row for each point of `b`, such as colours.
        """
        targets = np.asarray(b, np.float64)
        if targets.ndim not in (1, 2) or len(targets) != len(self.v):
            raise ValueError(
                f"the plan is for {len(self.v):,} points, but b has shape {targets.shape}"
            )
        sent = np.bincount(self.row_ind, self.mass, len(self.u))
        shares, means = self.mass / sent[self.row_ind], np.empty((len(sent), *targets.shape[1:]))
        for mean, values in zip(np.atleast_2d(means.T), np.atleast_2d(targets.T), strict=True):
            mean[:] = np.bincount(self.row_ind, shares * values[self.col_ind], len(sent))
        means[sent == 0] = np.nan
        return means

    def plot(self, a: Any, b: Any, ax: Any = None) -> Any:
        """Draw both sets and the mass that moves with Matplotlib, and return the axes."""
        from geomatch.plotting import plot

        return plot(self, a, b, ax)

    def __repr__(self) -> str:
        return (
            f"Plan(entries={len(self.mass)}, n_a={len(self.u)}, n_b={len(self.v)}, "
            f"metric={self.metric!r}, total_cost={self.total_cost:.7g}, "
            f"lower_bound={self.lower_bound:.7g}, gap={self.gap:.3g}, certified={self.certified})"
        )
