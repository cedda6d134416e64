"""The contract between a solver and the runtime: what each gives the other."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import attrs

from geomatch.options import Options, Progress
from geomatch.runtime.tasks import WorkerPool
from geomatch_storage import Id, Store
from geomatch_storage.paging import PagedArray, Pager

# A module-level function that calls kernels on a small input, so that they are compiled or loaded.
WarmUp = Callable[[], None]


@attrs.frozen(kw_only=True)
class Context:
    """A problem, and what a method may use on it.

    `a` and `b` are in the user's order and units, and so are `columns`, the problem's other
    numbers (such as weights), each a float64 array with one axis. `budget` is for a method's own
    caches. Without a pool, the work is done on the calling thread. `begun` names the methods that
    a resumed run has snapshots of.
    """

    options: Options
    a: PagedArray
    b: PagedArray
    pager: Pager
    columns: Mapping[str, PagedArray] = attrs.Factory(dict)
    store: Store | None = None
    budget: int | None = None
    begun: frozenset[str] = frozenset()
    pool: WorkerPool = attrs.Factory(lambda self: WorkerPool(self.pager, 1), takes_self=True)


@attrs.frozen(kw_only=True)
class Solution:
    """For each row of `a`: its row of `b` (or -1) and their distance. Then the certificate.

    `total_cost` is that of the pairs alone. A finished run stores the fields under these names.
    """

    partner: PagedArray
    distances: PagedArray
    u: PagedArray
    v: PagedArray
    total_cost: float
    lower_bound: float
    resolution: int | str | None = None


class Method(Protocol):
    """The driver calls repair, then find_paths, augment and repair until solved, then conclude.

    Each call does one short slice of its step, and returns whether the step is complete. Between
    any two calls the driver may take a snapshot, and a method rebuilt from it goes on to the
    same bits. If the rebuilt method has an attribute `restored` that is False, as after a
    migration, the driver goes on at repair, whichever step the snapshot was taken in.
    """

    @property
    def solved(self) -> bool: ...

    def repair(self) -> bool: ...

    def find_paths(self) -> bool: ...

    def augment(self) -> bool: ...

    def conclude(self) -> bool: ...

    def snapshot(self) -> Id: ...

    def progress(self) -> Progress: ...


M = TypeVar("M", bound=Method)


class Drive(Protocol):
    """Runs a method to its end, with checkpoints, progress and interrupts, and returns it."""

    def __call__(
        self, name: str, build: Callable[[Id | None], M], share: float = 1.0, kept: bool = False
    ) -> M:
        """`build` makes the method from the snapshot that is stored under `name`, if any.

        Progress is at `share` when it ends. If `kept`, a finished run keeps its last snapshot.
        """


def _usual_peak(options: Options, n_a: int, n_b: int, dim: int) -> int:
    return (n_a + n_b) * (20 * dim + 24) + max(n_a, n_b) * 160


@attrs.frozen(kw_only=True)
class Needs:
    """What the runtime must know of a computation to make room for it. None of it loads numba.

    Attributes:
        in_memory: From the options, n_a, n_b and the dimension, the peak in bytes if nothing
            spills, with the run's own copy of the input.
        min_budget: From the options, the larger side's rows and the dimension, the bytes that it
            needs under a cap, if that is more than the tiles that one thread pins.
        warm_ups: From the options and the dimension, functions that between them call every kernel
            that it may call. They may run in separate processes.
    """

    in_memory: Callable[[Options, int, int, int], int] = _usual_peak
    min_budget: Callable[[Options, int, int], int] = lambda options, rows, dim: 0
    warm_ups: Callable[[Options, int], Sequence[WarmUp]] = lambda options, dim: ()


@attrs.frozen(kw_only=True)
class Solver:
    """An entry in the registry of solvers.

    Attributes:
        solve: Drives one method or several, and returns the solution. A side may be empty.
        solution_type: An attrs class of paged arrays and plain values, which a finished run stores.
        result: Makes the user's result from a solution, the options and the run's name.
        refuse: Raises ValueError for options, n_a, n_b and a dimension that it does not take. It
            is called before the input is read if the sizes are known, and again afterwards.
        check: Raises ValueError for a fault in the input's values, before a run is stored.
    """

    needs: Needs
    solve: Callable[[Context, Drive], Any]
    solution_type: type
    result: Callable[[Any, Options, str | None], Any]
    refuse: Callable[[Options, int, int, int], None] = lambda options, n_a, n_b, dim: None
    check: Callable[[Context], None] = lambda context: None
