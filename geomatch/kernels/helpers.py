"""Compile a job's kernels on all cores, when the first of them is found missing from the cache.

The job compiles each kernel as it comes to it. Helper processes take the largest first, so that
all end together. They leave their work in the cache, with the inner steps that kernels share.
"""

import collections
import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from geomatch.kernels import cache_files, compilation
from geomatch.machine import available_memory

MAX_HELPERS = 7  # with more, the longest kernel decides the time
_PROCESS_BYTES = 400 << 20  # that a compiler may grow to
_BOOT = (
    "import json, pkgutil, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "pkgutil.resolve_name(sys.argv[2])()"
)
_one_team = threading.Lock()


def python_calling(function: Callable[[], None]) -> list[str]:
    """A command that calls a function on this process's path; empty in a frozen program."""
    if not sys.executable or getattr(sys, "frozen", False):
        return []
    paths = json.dumps([os.fspath(path) for path in sys.path])
    return [sys.executable, "-P", "-c", _BOOT, paths, f"{function.__module__}:{function.__name__}"]


def serve() -> None:
    """In a helper: compile the kernel of each line of standard input, and answer with a line."""
    from geomatch.kernels.signatures import compile_described

    compilation.silence()
    for line in sys.stdin:
        compile_described(line)
        print(flush=True)


class _Team(compilation.Observer):
    def __init__(self, job: str, size: int) -> None:
        self._job, self._size = job, size
        self._has_started = False
        self._changed = threading.Condition()
        self._waiting: collections.deque[str] = collections.deque()
        self._taken: set[str] = set()
        self._helpers: list[tuple[subprocess.Popen[str], threading.Thread]] = []

    def missed(self, request: compilation.Request) -> None:
        from geomatch.kernels import signatures

        line = signatures.describe(request)
        if line and not self._has_started:
            lines = signatures.lines_for(self._job)
            if signatures.kernel_of(line) in map(signatures.kernel_of, lines):
                others = [other for other in lines if other != line]
                self._start(sorted(others, key=signatures.size_of))
        while other := self._other_work_while_taken(line):
            signatures.compile_described(other)

    def _other_work_while_taken(self, line: str | None) -> str | None:
        """A kernel to compile while a helper has this one, or None once no helper has it."""
        with self._changed:
            if line and line in self._waiting:
                self._waiting.remove(line)
            self._changed.wait_for(lambda: line not in self._taken or self._waiting)
            return self._waiting.popleft() if line in self._taken else None

    def _start(self, lines: list[str]) -> None:
        self._has_started, command, pipe = True, python_calling(serve), subprocess.PIPE
        if not (command and cache_files.is_writable() and _one_team.acquire(blocking=False)):
            return
        self._waiting.extend(lines)
        count = min(self._size, MAX_HELPERS, len(lines), available_memory() // _PROCESS_BYTES - 1)
        with suppress(OSError):  # the job compiles for itself what no helper does
            for _ in range(count):
                helper = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True
                )
                feeder = threading.Thread(target=self._feed, args=(helper,), daemon=True)
                self._helpers.append((helper, feeder))
                feeder.start()
        if not self._helpers:
            _one_team.release()

    def _feed(self, helper: "subprocess.Popen[str]") -> None:
        assert helper.stdin and helper.stdout
        with suppress(OSError), helper.stdin, helper.stdout:
            while line := self._take():
                try:
                    print(line, file=helper.stdin, flush=True)
                    if not helper.stdout.readline():
                        return
                finally:
                    with self._changed:
                        self._taken.remove(line)
                        self._changed.notify_all()

    def _take(self) -> str | None:
        with self._changed:
            if not self._waiting:
                return None
            self._taken.add(line := self._waiting.pop())
            return line

    def close(self) -> None:
        for helper, feeder in self._helpers:
            helper.kill()
            helper.wait()
            feeder.join()
        if self._helpers:
            _one_team.release()


@contextmanager
def helping(job: str, helpers: int) -> Iterator[None]:
    """While it is open, a miss on one of a job's kernels starts up to so many helpers."""
    if helpers < 1:
        yield
        return
    team = _Team(job, helpers)
    try:
        with compilation.observed(team):
            yield
    finally:
        team.close()
