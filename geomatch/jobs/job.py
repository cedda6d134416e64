"""One run from end to end: load or reopen the input, and have its solver finish it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import attrs

from geomatch.jobs.checkpoints import Job
from geomatch.jobs.records import read_inputs, read_solution, read_state
from geomatch.jobs.registry import solver_for
from geomatch.options import Options, Progress, Resources
from geomatch.runtime.driver import Driver, driving
from geomatch.runtime.loading import LOAD_KEY, LOAD_PREFIX, Loader, forget_load, run_name
from geomatch.runtime.solver import Context
from geomatch.runtime.sources import as_column, as_sources
from geomatch_storage import Checkpoint, DamagedError, Id, Run, RunBusyError, Store, open_store
from geomatch_storage.paging import PagedArray

Notes = Callable[[Store], Id]


def _context(driver: Driver, options: Options, inputs: Mapping[str, PagedArray]) -> Context:
    workspace, columns = driver.workspace, dict(inputs)
    a, b = columns.pop("a"), columns.pop("b")
    return Context(
        options=options,
        a=a,
        b=b,
        columns=columns,
        pager=workspace.pager,
        store=workspace.store,
        pool=workspace.pool,
    )


def _open_run(driver: Driver, name: str, own_load: str | None = None) -> Run:
    """Make it the driver's run, and show how far it had come."""
    workspace, store = driver.workspace, driver.workspace.store
    assert store is not None
    driver.run = workspace.closing.enter_context(store.open_run(name))
    driver.advice = (
        f"; the work is saved. To go on, run it again as before, or: "
        f"geomatch resume {store.location or 'STORE'} {name}"
    )
    workspace.enlist(name)
    stored = []
    with suppress(DamagedError):  # `resume` says what to do about it
        stored = store.checkpoints(name)
    for newest in stored[:1]:
        summary: dict[str, Any] = newest.summary
        driver.announce(Progress("resuming", summary["fraction"], summary["gap"]))
        if summary.get(LOAD_KEY, own_load) != own_load:
            forget_load(store, summary[LOAD_KEY])
    return driver.run


def _go_on(driver: Driver, options: Options, last: Checkpoint, note: Id | None = None) -> Any:
    store, pager, solver = driver.workspace.store, driver.workspace.pager, solver_for(options)
    assert store and driver.run
    saved = read_state(store, last.state)
    if note not in (None, saved.notes):
        saved = saved.but(notes=note)
        driver.run.commit(store.put(saved), last.summary, finished=last.finished)
    pager.clear()  # of an attempt that met damage
    if saved.solution:
        solution = solver.solution_type(**read_solution(store, pager, saved.solution))
        return solver.result(solution, options, driver.run.name)
    context = _context(driver, options, read_inputs(store, pager, saved.problem))
    context = attrs.evolve(context, begun=frozenset(saved.snapshots))
    return Job(driver, solver, context, saved).finish()


def solve(
    a: Any,
    b: Any,
    options: Options,
    resources: Resources,
    notes: Notes | None = None,
    columns: Mapping[str, Any] | None = None,
) -> Any:
    """Return the result of the solver that the options name.

    `notes` may put a record of the caller's, which is kept with the run. `columns` are the
    problem's other numbers, such as weights: arrays with one axis, or sources of one dimension.
    """
    solver, sources = solver_for(options), as_sources(a, b, options.metric)
    others = {name: as_column(values, name) for name, values in sorted((columns or {}).items())}
    n_a, n_b, dim = sources[0].count, sources[1].count, sources[0].dim
    if n_a is not None and n_b is not None:
        solver.refuse(options, n_a, n_b, dim)
    with driving(resources, options, (n_a or 0, dim), needs=solver.needs) as driver:
        loader = Loader(driver, sources, options.metric, others)
        inputs = dict(zip("ab", loader.load(), strict=True)) | loader.columns
        driver.workspace.end_reading()
        context, store = _context(driver, options, inputs), driver.workspace.store
        try:
            solver.refuse(options, context.a.rows, context.b.rows, dim)
            solver.check(context)
        except ValueError:
            loader.forget()
            raise
        job = Job(driver, solver, context)
        if store is None:
            return job.finish()
        if not driver.workspace.lasting:
            # No one will look for this run, so the one that holds the points may as well go on.
            driver.workspace.enlist(loader.open_run().name)
            job.begin(store, None)
            return job.finish()
        load = loader.run.name if loader.run else None

        def go_on(last: Checkpoint | None) -> Any:
            note = notes(store) if notes else None
            if last is None:
                job.begin(store, note, load)
                loader.forget()
                return job.finish()
            while inputs:
                inputs.popitem()[1].free()
            loader.forget()
            return _go_on(driver, options, last, note)

        try:
            return _open_run(driver, run_name(context), load).resume(go_on)
        except (RunBusyError, DamagedError):
            loader.forget()
            raise


def _choose_run(store: Store, wanted: str | None) -> str:
    everything = store.run_names()
    names = [name for name in everything if name.startswith(wanted or "")]
    started = {
        name: checkpoints[0].finished
        for name in ([wanted] if wanted in names else names)
        if not name.startswith(LOAD_PREFIX) and (checkpoints := store.checkpoints(name))
    }
    choices = [name for name, finished in started.items() if not finished and not wanted] or list(
        started
    )
    if len(choices) == 1:
        return choices[0]
    if choices:
        raise ValueError(
            f"there are {len(choices)} runs to choose from; name one: {_some(choices)}"
        )
    if names:
        raise ValueError(
            "the run was stopped before it had stored all of its input, so it needs the input: "
            "run it again as before, and it goes on from there"
        )
    if everything:
        raise ValueError(f"the store has no run {wanted}; its runs are {_some(everything)}")
    raise ValueError("the store has no run to resume")


def _some(names: list[str]) -> str:
    return ", ".join(sorted(names)[:10]) + (", and more" if len(names) > 10 else "")


def take_up(run: str | None, resources: Resources) -> Any:
    """Finish a stored run, or return its result. `run` is the start of its name."""
    with open_store(resources.store, create=False) as store:
        name = _choose_run(store, run)
        summary: dict[str, Any] = store.checkpoints(name)[0].summary
        known = attrs.fields_dict(Options)
        options = Options(**{key: value for key, value in summary.items() if key in known})
        resources, needs = attrs.evolve(resources, store=store), solver_for(options).needs
        with driving(resources, options, (summary["n_a"], summary["dim"]), needs=needs) as driver:
            driver.workspace.fit(summary["n_a"], summary["n_b"])

            def go_on(last: Checkpoint | None) -> Any:
                if last is None:
                    raise ValueError(f"run {name} has just been forgotten")
                return _go_on(driver, options, last)

            return _open_run(driver, name).resume(go_on)


def notes_of(store: Store, run: str) -> Id | None:
    """The record that the caller of `solve` left with a run."""
    checkpoints = store.checkpoints(run)
    return read_state(store, checkpoints[0].state).notes if checkpoints else None
