"""Load the points that a claim is about, within the resources that the check was given.

Kernels are imported only once the memory is planned.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from geomatch.options import MIN_DENSE_DIMENSIONS, Options, Resources
from geomatch.runtime.driver import driving
from geomatch.runtime.loading import Loader
from geomatch.runtime.samples import sample_context, sample_points
from geomatch.runtime.solver import Needs, WarmUp
from geomatch.runtime.sources import as_sources
from geomatch.runtime.tasks import WorkerPool
from geomatch_storage.paging import PagedArray

if TYPE_CHECKING:
    from geomatch.certificate.ordering import KeepOnly
    from geomatch.geometry.costs import Space


class Session(NamedTuple):
    """The points are in the user's order and units."""

    pool: WorkerPool
    space: Space
    a: PagedArray
    b: PagedArray
    keep_only: KeepOnly


def _check_sample(dim: int) -> None:
    from geomatch.certificate.constraints import check_constraints
    from geomatch.geometry.costs import Space
    from geomatch.kernels.pair_costs import row_costs
    from geomatch.kernels.sums import exact_sum

    a, b = sample_points(300, dim)
    context, space = sample_context(a, b, Options()), Space.of("euclidean", None, dim, 1.0)
    check_constraints(context.pool, space, (context.a, context.b), (np.zeros(300), np.zeros(300)))
    exact_sum(row_costs(space.metric, a, b))


def warm_up() -> None:
    """Call every kernel of the check by tree."""
    from geomatch.geometry.kd_order import load_splitting

    _check_sample(2)
    load_splitting()


def warm_up_dense() -> None:
    """Call every kernel of the check over all pairs."""
    _check_sample(32)


def warm_ups(options: Options, dim: int) -> list[WarmUp]:
    return [warm_up, warm_up_dense] if dim >= MIN_DENSE_DIMENSIONS else [warm_up]


@contextmanager
def checking(a: Any, b: Any, options: Options, resources: Resources) -> Iterator[Session]:
    """Both sides, loaded. A store holds only scratch data."""
    sources, needs = as_sources(a, b, options.metric), Needs(warm_ups=warm_ups)
    with driving(resources, options, (0, sources[0].dim), keeps_work=False, needs=needs) as driver:
        from geomatch.geometry.costs import space_for

        loader = Loader(driver, sources, options.metric)
        a, b = loader.load()
        driver.workspace.end_reading()
        if resources.executor is not None:
            driver.workspace.enlist(loader.open_run().name)
        yield Session(driver.workspace.pool, space_for(options, a, b), a, b, loader.keep_only)
