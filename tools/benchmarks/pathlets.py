"""The method pathlets against its targets.

    python -m tools.benchmarks.pathlets [PART ...]

All parts but `graphs` and `resolutions` time the command, with a store and the lower bound, from
reading .npy files to writing the result. The exit status is 1 if a target is missed.
"""

import argparse
import hashlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import geomatch
from geomatch.jobs import multiscale
from geomatch.options import Options
from geomatch.runtime.samples import drive_plainly, sample_context
from geomatch.runtime.solver import Context, Solution
from geomatch.runtime.steps import DONE, FIRST_STEP, advance
from geomatch.solvers.pathlets.vcycle import descent, method
from geomatch.solvers.pathlets.vcycle.state import Work
from geomatch_storage import StoreError, open_store

from .families import FAMILIES, make
from .measuring import Table, duration, in_fresh_process, yardstick

MILLION = 1_000_000
KINDS = ("cell", "compressed_graph", "mes_tree", "canonical_pathlet", "intersection_table")
RESOLUTIONS: dict[int, tuple[int | str | None, ...]] = {
    32: (2, 4, "proof"),
    1_000: (1, 2, 3, 4, None),
    10_000: (1, 2, 3, None),
}
# The command, which also says how many records of each kind it has read back from the store, and
# its peak memory. The system's own figure for a child starts at its parent's.
_COMMAND = """
import collections, json, sys
from geomatch_storage import cache
from geomatch_tools.cli import main
loaded = collections.Counter()
cache.Counter = lambda: loaded
status = main()
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
with open("usage.json", "w") as file:
    json.dump({"loaded": loaded, "peak_mb": int(peak) / 1024}, file)
sys.exit(status)
"""


class Stop(NamedTuple):
    """A signal, to be sent once the stage of a new checkpoint starts with these words."""

    stage: str | tuple[str, ...]
    signal: signal.Signals


class Outcome(NamedTuple):
    seconds: float  # from the start, or from the signal if one was sent
    cpu_seconds: float
    peak_mb: float
    store_bytes: int  # the most that it took on disk
    loaded: dict[str, int]
    output: Any


class Folder:
    """An input, with the store and the result of the last run on it."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def command(self, *words: object, stop: Stop | None = None) -> Outcome:
        """Run `geomatch ... --json`."""
        line, store_bytes = [sys.executable, "-c", _COMMAND, *map(str, words), "--json"], 0
        known = self._summary() if stop else {}
        start, before, expected = time.perf_counter(), os.times(), [0]
        with (
            tempfile.TemporaryFile() as output,
            subprocess.Popen(line, cwd=self.path, stdout=output, preexec_fn=_heed_ctrl_c) as child,
        ):
            while child.poll() is None:
                time.sleep(0.2 if stop else 0.02)
                if (file := self.path / "store" / "data.mdb").exists():
                    store_bytes = max(store_bytes, 512 * file.stat().st_blocks)
                summary = self._summary() if stop and store_bytes else known
                if stop and summary != known and summary.get("stage", "").startswith(stop.stage):
                    child.send_signal(stop.signal)
                    start, expected, stop = (
                        time.perf_counter(),
                        [-stop.signal, 128 + stop.signal],
                        None,
                    )
            seconds, after = time.perf_counter() - start, os.times()
            if child.returncode not in expected or stop:
                raise RuntimeError(f"geomatch {words} ended with status {child.returncode}")
            output.seek(0)
            printed = json.loads(output.read() or "null")
        usage = json.loads((self.path / "usage.json").read_text())
        cpu = sum(after[2:4]) - sum(before[2:4])
        return Outcome(seconds, cpu, usage["peak_mb"], store_bytes, usage["loaded"], printed)

    def match(self, *words: object, eps: float = 0.05, cap: str = "1G", **how: Any) -> Outcome:
        """Start a run in an empty store."""
        for file in self.path.glob("store/*"):
            file.unlink()
        options = "--method", "pathlets", "--eps", eps, "--store", "store", "--memory", cap
        return self.command("match", "a.npy", "b.npy", *options, "-o", "out.npz", *words, **how)

    def _summary(self) -> dict[str, Any]:
        """That of the newest checkpoint."""
        try:
            with open_store(self.path / "store", readonly=True) as store:
                newest = [c for name in store.run_names() for c in store.checkpoints(name)[:1]]
        except (StoreError, ValueError):  # the run is still making its store
            return {}
        return dict(newest[0].summary) if newest else {}

    def digest(self) -> bytes:
        with (self.path / "out.npz").open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()


def _heed_ctrl_c() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background job ignores it


@contextmanager
def holding(a: Any, b: Any) -> Iterator[Folder]:
    with tempfile.TemporaryDirectory() as name:
        np.save(Path(name, "a.npy"), a)
        np.save(Path(name, "b.npy"), b)
        del a, b
        yield Folder(Path(name))


def _figures(table: Table, run: Outcome, cap_mb: int = 1024) -> list[str]:
    """The columns CPU, Peak and Gap."""
    gap = table.at_most(100 * run.output["gap"], 100 * run.output["eps"])
    return [duration(run.cpu_seconds), table.at_most(run.peak_mb, cap_mb), gap]


_FIGURES = "CPU", "Peak, MB", "Gap, %"


def families(args: argparse.Namespace) -> None:
    """Every family at a million, and uniform points at a smaller eps too."""
    n = args.n or MILLION
    table = Table(f"n = {n:,}, `--memory 1G`.", "Family", "eps", "Time", "Yardsticks", *_FIGURES)
    units = {dim: yardstick(n, dim, 1) for dim in (2, 3)}
    for family in args.families:
        with holding(*make(family, n, args.seed)) as folder:
            for eps in (0.05, 0.03, 0.01) if family == "uniform2" else (0.05,):
                run, most = (
                    folder.match(eps=eps),
                    20 if (family, eps) == ("uniform2", 0.05) else None,
                )
                ratio = table.at_most(run.seconds / units[len(run.output["columns_a"])], most)
                table.row(family, eps, duration(run.seconds), ratio, *_figures(table, run))


def real(args: argparse.Namespace) -> None:
    """The pairs of two or three dimensions among .npz files with arrays `a` and `b`."""
    table = Table("Real pairs, at eps = 0.05.", "Pair", "n", "d", "Seconds", *_FIGURES)
    for path in args.paths:
        with np.load(path) as arrays:
            a, b = arrays["a"], arrays["b"]
        if a.shape[1] in (2, 3):
            with holding(a, b) as folder:
                run = folder.match()
            seconds = table.at_most(run.seconds, 45)
            table.row(path.stem, f"{len(a):,}", a.shape[1], seconds, *_figures(table, run))


def three_million(args: argparse.Namespace) -> None:
    """One run whole, with one worker, and stopped four times; and the tools on its store."""
    n = args.n or 3 * MILLION
    table = Table(f"uniform2 at {n:,}, `--memory 1G`.", "What", "Figure")
    unit = in_fresh_process(yardstick, n, 2, 1)
    assert unit is not None
    with holding(*make("uniform2", n, args.seed)) as folder:
        whole, digest = folder.match("--workers", 2), folder.digest()
        table.row("Time", duration(whole.seconds))
        table.row("Yardsticks", table.at_most(whole.seconds / unit, 20))
        for name, figure in zip(_FIGURES, _figures(table, whole), strict=True):
            table.row(name, figure)
        _offline_tools(table, folder, whole.output["run"])
        # The two kinds of run take turns, so that a busy moment falls on both.
        seconds, differing = [whole.seconds], 0
        for workers in ([2, 1] * args.repeats)[1:]:
            seconds.append(folder.match("--workers", workers).seconds)
            differing += folder.digest() != digest
        ratios = np.divide(seconds[1::2], seconds[::2])
        table.row("One worker's time over two's", ", ".join(f"{ratio:.2f}" for ratio in ratios))
        table.row("The median of those", table.at_least(float(np.median(ratios)), 1.5))
        table.row("Results that differ then", table.at_most(differing, 0))

        def resume(**how: Any) -> Outcome:
            return folder.command("resume", "store", "--memory", "1G", "-o", "out.npz", **how)

        with mock.patch.dict(os.environ, GEOMATCH_CHECKPOINT_SECONDS="1"):
            folder.match(stop=Stop("short paths", signal.SIGKILL))
            # A small top may fall between two checkpoints.
            stopped = resume(stop=Stop(("long paths", "repairing"), signal.SIGINT))
            # The lower bound runs beside the last Repair, and may have no checkpoint of its own.
            for stage in ("repairing", f"repairing ({n:,}"):
                resume(stop=Stop(stage, signal.SIGKILL))
        table.row("Seconds to stop on Ctrl-C", table.at_most(stopped.seconds, 3))
        (folder.path / "out.npz").unlink()
        resume()
        table.row(
            "Results that differ after three kills and that",
            table.at_most(folder.digest() != digest, 0),
        )


def _offline_tools(table: Table, folder: Folder, run: str) -> None:
    below = folder.command("store", "show", "store", run, "--depth", 6).output["records"]
    graph = next(key for key, record in below.items() if record["kind"] == "compressed_graph")
    for tool, *words in (("log",), ("show", graph[:12])):
        seconds = folder.command("store", tool, "store", *words).seconds
        table.row(f"`store {tool}`, seconds", table.at_most(seconds, 2))
    for tool in ("stats", "check"):
        done = folder.command("store", tool, "store")
        table.row(f"`store {tool}`, peak MB", table.at_most(done.peak_mb, 256))


def ten_million(args: argparse.Namespace) -> None:
    """Larger than memory."""
    n, runs = args.n or 10 * MILLION, []
    columns = "n", "Time", "Growth", *_FIGURES, "Store, bytes a pair", "Kinds read back"
    table = Table("uniform2 at eps = 0.05, `--memory 512M`.", *columns)
    for count in (n // 10, n):
        with holding(*make("uniform2", count, args.seed)) as folder:
            runs.append(run := folder.match(cap="512M"))
        table.row(
            f"{count:,}",
            duration(run.seconds),
            table.at_most(run.seconds / runs[0].seconds, 13),
            *_figures(table, run, 512),
            table.at_most(run.store_bytes / count, 1000),
            table.at_least(len(run.loaded.keys() & KINDS), len(KINDS) if count == n else None),
        )
    print("\nRecords read back:", ", ".join(f"{k} {v:,}" for k, v in runs[-1].loaded.items()))


def _pair_in_kd_order(work: Work, depth: int) -> bool:
    here = work.state.depths[depth]
    while not descent.order(work, depth):
        pass
    here.edges = work.new_edges(here.count)
    here.edges.write(0, np.hstack([descent.labelled(side, 0, here.count) for side in here.sides]))
    return True


def without_compressed_graphs() -> Any:
    """A context in which the top of a V-cycle pairs its points in kd order."""
    stage = method._STAGES["find_long_paths"]._replace(go_on=_pair_in_kd_order)
    return mock.patch.dict(method._STAGES, find_long_paths=stage)


def _gaps(context: Context, bound: Solution) -> list[float]:
    """The gap before the first round of Repair on the whole input, and after each."""
    run, step = method.VCycle(context, bound, None), FIRST_STEP
    gaps: list[float] = []
    while step != DONE:
        step = advance(run, step)
        if (gap := run.progress().gap) is not None and run.state.rounds.count > len(gaps):
            gaps.append(gap)
    return gaps


def graphs(args: argparse.Namespace) -> None:
    """What the compressed graphs contribute."""
    n = args.n or MILLION
    columns = "Family", "Long paths by", "Gap after one round", "Rounds", "Last gap"
    table = Table(f"n = {n:,}, eps = 0.05. A round is two sweeps of Repair in leaves.", *columns)
    for family in args.families:
        context = sample_context(*make(family, n, args.seed), Options(method="pathlets", eps=0.05))
        bound = multiscale.solve_within(0.025, context, drive_plainly)  # the same for both
        ours = _gaps(context, bound)
        with without_compressed_graphs():
            plain = _gaps(context, bound)
        for name, gaps in (("compressed graphs", ours), ("kd order", plain)):
            table.row(family, name, f"{gaps[:2][-1]:.1%}", len(gaps) - 1, f"{gaps[-1]:.1%}")


def resolutions(args: argparse.Namespace) -> None:
    """A compressed graph in every cell, beside the V-cycle. CPU time, with one worker."""
    table = Table("uniform2, at eps = 0.01.", "n", "Resolution", "CPU", "Gap")
    geomatch.match(*make("uniform2", 1000), method="pathlets")  # loads the kernels
    for n in (n for n in RESOLUTIONS if n <= (args.n or n)):
        a, b = make("uniform2", n, args.seed)
        for resolution in RESOLUTIONS[n]:
            start = time.process_time()
            result = geomatch.match(a, b, method="pathlets", resolution=resolution, workers=1)
            seconds = time.process_time() - start
            table.row(f"{n:,}", resolution or "none given", duration(seconds), f"{result.gap:.2%}")


PARTS: dict[str, Callable[[argparse.Namespace], None]] = {
    part.__name__: part
    for part in (families, real, three_million, ten_million, graphs, resolutions)
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--n", type=int, help="points a side, in place of each part's own")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3, help="of the two-core ratio")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--paths", nargs="+", type=Path, default=[], help="for the part real")
    args = parser.parse_args(argv)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}: choose from {', '.join(PARTS)}")
    missed = Table.missed
    if set(args.parts or PARTS) - {"graphs", "resolutions"}:
        with holding(*make("uniform2", 1000)) as folder:
            folder.match()  # so that no timed run compiles
    for part in args.parts or PARTS:
        PARTS[part](args)
    return int(Table.missed > missed)


if __name__ == "__main__":
    sys.exit(main())
