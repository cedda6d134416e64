"""The loop that every method runs in, with its checkpoints, progress and interrupts."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from geomatch.kernels import compilation
from geomatch.kernels.helpers import helping
from geomatch.options import Options, Resources
from geomatch.runtime.progress import Progress, Reporter, reporting
from geomatch.runtime.solver import Method, Needs
from geomatch.runtime.steps import DONE, advance
from geomatch.runtime.workspace import Workspace
from geomatch_storage import Run

CHECKPOINT_SECONDS = 8.5  # with a slice and the checkpoint itself, a kill loses about ten
CHECKPOINT_SHARE = 0.03  # of the time so far, once that is longer
GARBAGE_SHARE = 0.75  # of the live size; with two checkpoints kept, the store stays under 3 times
MIN_GARBAGE = 32 << 20  # less is not worth a commit
REPORT_SECONDS = 0.1


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run. If `run` is not None, its work is saved under that name."""

    def __init__(self, signal_number: int, run: str | None, advice: str) -> None:
        super().__init__(f"stopped by {signal.Signals(signal_number).name}{advice}")
        self.signal, self.run = signal_number, run


def _checkpoint_seconds() -> float | None:
    text = os.environ.get("GEOMATCH_CHECKPOINT_SECONDS")
    try:
        return float(text) if text else None
    except ValueError:
        raise ValueError(f"GEOMATCH_CHECKPOINT_SECONDS must be a number, not {text!r}") from None


class Driver:
    """`run` is where checkpoints go, if anywhere yet. `advice` says how to take it up again."""

    def __init__(self, workspace: Workspace, report: Reporter | None) -> None:
        self.workspace, self.report = workspace, report
        self.run: Run | None = None
        self.advice = ""
        self._interval = _checkpoint_seconds()
        self._started = self._saved = time.monotonic()
        self._reported, self._written = -REPORT_SECONDS, 0
        self._fraction = 0.0
        self._signal: int | None = None

    def drive(
        self, method: Method, step: str, save: Callable[[str, Progress], None], share: float
    ) -> None:
        """Run a method, which is a share of the whole job, to its end.

        `save` takes a checkpoint that goes on from a given step.
        """

        def progress() -> Progress:
            now = method.progress()
            return now._replace(fraction=now.fraction * share)

        while step != DONE:
            step = advance(method, step)
            if step != DONE:
                self.pause(progress, lambda: save(step, progress()))  # noqa: B023 (called at once)

    def pause(self, progress: Callable[[], Progress], save: Callable[[], None]) -> None:
        """All that happens between two slices of work."""
        now, signalled = time.monotonic(), self._signal
        if self.report and now - self._reported >= REPORT_SECONDS:
            self.announce(progress())
        if self._is_due(now) or (signalled and self.workspace.lasting):
            save()
            self.note_checkpoint()
        if signalled:
            kept = self.run.name if self.run and self.workspace.lasting else None
            raise Interrupted(signalled, kept, self.advice if kept else "")

    def announce(self, progress: Progress) -> None:
        """Report at once. The fraction that the user sees never falls."""
        self._reported, self._fraction = time.monotonic(), max(self._fraction, progress.fraction)
        if self.report:
            self.report(progress._replace(fraction=self._fraction))

    def note_checkpoint(self) -> None:
        self._saved, self._written = time.monotonic(), self.workspace.bytes_written

    def _is_due(self, now: float) -> bool:
        if self.workspace.store is None:
            return False
        live = self.run.live_bytes if self.run else 0
        if self.workspace.bytes_written - self._written > max(GARBAGE_SHARE * live, MIN_GARBAGE):
            return True
        interval = max(CHECKPOINT_SECONDS, CHECKPOINT_SHARE * (now - self._started))
        wanted = interval if self._interval is None else self._interval
        return self.workspace.lasting and now - self._saved >= wanted

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Put off Ctrl-C and SIGTERM until the next pause. A second one stops the run at once.

        With no store there is nothing to wait for, so Ctrl-C acts at once. The next pause repeats
        it, since Python drops an exception that lands in a finaliser or in a callback from C. A
        program's own handlers are left alone.
        """
        has_store = self.workspace.store is not None

        def note(number: int, _: Any) -> None:
            if not has_store:
                self._signal = number
                raise KeyboardInterrupt
            if self._signal:
                raise Interrupted(number, None, "")
            self._signal, self.workspace.pool.stopping = number, True

        defaults: dict[int, Any] = {signal.SIGINT: signal.default_int_handler}
        if has_store:
            defaults[signal.SIGTERM] = signal.SIG_DFL
        may_catch = threading.current_thread() is threading.main_thread()
        caught = [n for n in defaults if may_catch and signal.getsignal(n) == defaults[n]]
        for number in caught:
            signal.signal(number, note)
        try:
            yield
        finally:
            for number in caught:
                signal.signal(number, defaults[number])


class _CompileNotice(compilation.Observer):
    """Shows compiling as a stage. A user's function is called only on the run's own thread."""

    def __init__(self, report: Reporter | None) -> None:
        self.report, self._thread = report, threading.current_thread()

    def began(self) -> None:
        if self.report and threading.current_thread() is self._thread:
            self.report(Progress("compiling", 0.0))


@contextmanager
def driving(
    resources: Resources,
    options: Options,
    shape: tuple[int, int],
    keeps_work: bool = True,
    needs: Needs | None = None,
) -> Iterator[Driver]:
    """A driver and its workspace. Without `keeps_work`, a store holds only scratch data."""
    with ExitStack() as stack:
        report = stack.enter_context(reporting(resources.progress))
        notice = _CompileNotice(report)
        stack.enter_context(compilation.observed(notice))
        workspace = stack.enter_context(Workspace(resources, needs or Needs(), options, shape))
        workspace.lasting &= keeps_work
        driver = Driver(workspace, report)
        notice.report = driver.announce
        if keeps_work:
            if resources.memory is None:
                stack.enter_context(helping(options.method, resources.workers - 1))
            stack.enter_context(driver.catching_signals())
        yield driver
        driver.announce(Progress("finished", 1.0))
