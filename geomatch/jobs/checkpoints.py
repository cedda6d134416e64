"""Drive a solver's methods in turn, and write the run's checkpoints."""

from collections.abc import Callable
from typing import Any

from geomatch.jobs.records import JobState, save_problem, save_solution
from geomatch.options import Progress
from geomatch.runtime.driver import Driver
from geomatch.runtime.loading import LOAD_KEY
from geomatch.runtime.solver import Context, M, Method, Solver
from geomatch.runtime.steps import DONE, FIRST_STEP
from geomatch_storage import Id, Store
from geomatch_storage.paging import PagedArray


class Job:
    """A problem on its way to a result. `saved` is its state, or None while it has no store."""

    def __init__(
        self, driver: Driver, solver: Solver, context: Context, saved: JobState | None = None
    ) -> None:
        self._driver, self._solver, self._context, self._saved = driver, solver, context, saved
        self._ended: dict[str, Method] = {}  # since their last snapshots
        self._kept: set[str] = set()

    def begin(self, store: Store, notes: Id | None, load: str | None = None) -> None:
        """Write the first checkpoint. It names the `load` run that it makes needless, if any."""
        self._flush_tiles()
        self._saved = JobState(save_problem(store, self._context), notes, {}, {}, None)
        self._commit(Progress("loaded", 0.0), **({LOAD_KEY: load} if load else {}))

    def finish(self) -> Any:
        """Solve the problem, keep the solution if the store lasts, and return the result."""
        run, store = self._driver.run, self._context.store
        name = run.name if run and self._driver.workspace.lasting else None
        solution = self._solver.solve(self._context, self._drive)
        result = self._solver.result(solution, self._context.options, name)
        if name and store:
            self._flush_tiles()
            for ended in self._kept & self._ended.keys():
                self._note(ended, self._ended[ended], DONE)
            assert self._saved
            self._saved = self._saved.but(
                snapshots={kept: self._saved.snapshots[kept] for kept in self._kept},
                steps=dict.fromkeys(self._kept, DONE),
                solution=save_solution(store, solution),
            )
            self._commit(Progress("finished", 1.0, result.gap))
        return result

    def _drive(
        self, name: str, build: Callable[[Id | None], M], share: float = 1.0, kept: bool = False
    ) -> M:
        while self._ended:
            self._note(*self._ended.popitem(), DONE)
        snapshot = self._saved.snapshots.get(name) if self._saved else None
        method, step = build(snapshot), FIRST_STEP
        if self._saved and snapshot and getattr(method, "restored", True):
            step = self._saved.steps[name]

        def save(step: str, progress: Progress) -> None:
            self._flush_tiles()
            self._note(name, method, step)
            self._commit(progress)

        self._driver.drive(method, step, save, share)
        self._ended[name] = method
        if kept:
            self._kept.add(name)
        return method

    def _flush_tiles(self) -> None:
        """Store the tiles that changed on all threads, so that one hashes while another writes."""
        pool = self._context.pool
        pool.each(lambda unsaved: PagedArray.flush_tile(*unsaved), pool.pager.unsaved())

    def _note(self, name: str, method: Method, step: str) -> None:
        if saved := self._saved:
            snapshots = saved.snapshots | {name: method.snapshot()}
            self._saved = saved.but(snapshots=snapshots, steps=saved.steps | {name: step})

    def _commit(self, progress: Progress, **more: str) -> None:
        context, run = self._context, self._driver.run
        assert self._saved and context.store and run
        sizes = {"n_a": context.a.rows, "n_b": context.b.rows, "dim": context.a.data.shape[1]}
        summary = progress._asdict() | sizes | context.options.stored() | more
        # A temporary store is never resumed, so it need not keep the checkpoint before.
        alone = bool(self._saved.solution) or not self._driver.workspace.lasting
        run.commit(context.store.put(self._saved), summary, finished=alone)
        self._driver.note_checkpoint()
