"""Time `geomatch.transport` against its targets: `python -m tools.benchmarks.transport SUITE ...`.

It exits with status 1 if a target is missed. Every plan is verified, outside the time.
"""

import argparse
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

import geomatch
from geomatch.jobs.warm_up import exercise
from geomatch.options import TRANSPORT

from . import generator
from .families import make
from .measuring import Table, duration, in_fresh_process, measure, median_seconds, yardstick

Problem = dict[str, Any]  # the arguments of `transport`
WEIGHTS: dict[str, Callable[[np.random.Generator, int], NDArray[np.float64] | None]] = {
    "equal": lambda rng, n: None,
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "Pareto": lambda rng, n: 1 + rng.pareto(1.2, n),
}


class Timing(NamedTuple):
    seconds: float
    peak_bytes: int
    gap: float
    cost: float


def _timed(problem: Problem, repeats: int) -> Timing:
    seconds, peak, plan = measure(lambda: geomatch.transport(**problem), repeats)
    geomatch.verify(problem["a"], problem["b"], plan)
    return Timing(seconds, peak, plan.gap, plan.total_cost)


def _warm_and_timed(problem: Problem, repeats: int) -> Timing:
    exercise(TRANSPORT)
    return _timed(problem, repeats)


def _ours(problem: Problem, repeats: int) -> Timing:
    timing = in_fresh_process(_warm_and_timed, problem, repeats)
    if timing is None:
        raise RuntimeError("geomatch failed")
    return timing


def _random_weights(n: int, dim: int) -> Problem:
    a, b = make(f"uniform{dim}", n)
    weights_a, weights_b = np.random.default_rng(2).random((2, n))
    return {"a": a, "b": b, "weights_a": weights_a, "weights_b": weights_b}


def _table(title: str) -> Table:
    return Table(title, "Input", "Time", "Yardstick", "Yardsticks", "Bytes a point", "Gap")


def _row(
    table: Table, name: str, problem: Problem, repeats: int, target: float, size: int | None = None
) -> None:
    count, dim = problem["a"].shape
    timing, unit = _ours(problem, repeats), yardstick(count, dim, repeats)
    ratio, each = table.at_most(timing.seconds / unit, target), timing.peak_bytes / count
    times = duration(timing.seconds), duration(unit)
    table.row(name, *times, ratio, table.at_most(each, size), f"{timing.gap:.2%}")


def pot(args: argparse.Namespace) -> None:
    import ot

    table = Table("Beside POT", "Input", "geomatch", "POT", "Times faster", "Above the optimum")
    problem = _random_weights(args.n or 10_000, 2)
    timing = _ours(problem, args.repeats)
    shares = [problem[name] / problem[name].sum() for name in ("weights_a", "weights_b")]
    seconds, optimum = median_seconds(
        lambda: ot.emd2(*shares, cdist(problem["a"], problem["b"]), numItermax=10**9), 1
    )
    times, ratio = map(duration, (timing.seconds, seconds)), seconds / timing.seconds
    table.row("uniform2", *times, table.at_least(ratio, 100), f"{timing.cost / optimum - 1:.2%}")


def weights(args: argparse.Namespace) -> None:
    n = args.n or 1_000_000
    table = _table(f"{n:,} points")
    for dim in (2, 3):
        _row(table, f"random weights, {dim}-D", _random_weights(n, dim), args.repeats, 4, 400)
    a, b = make("uniform2", n)
    _row(table, "against 70% as many", {"a": a, "b": b[: 7 * n // 10 + 1]}, args.repeats, 4)


def capacity(args: argparse.Namespace) -> None:
    n = args.n or 1_000_000
    table, (a, b) = _table(f"{n:,} points to sites"), make("uniform2", n)
    for sites in (100, 10_000):
        for spare in (0, 0.01, 0.2, 10):
            problem = {"a": a, "b": b[:sites], "capacity": np.ceil(n / sites * (1 + spare))}
            _row(table, f"{sites:,} sites, {spare:.0%} spare", problem, args.repeats, 2)


def images(args: argparse.Namespace) -> None:
    from skimage import data

    noise = np.random.default_rng(0).integers(256, size=(2, 256, 256))
    table = _table("Two images as histograms")
    for name, (first, second), targets in (
        ("photographs", (data.camera(), data.moon()), (1.5, 3)),  # type: ignore[no-untyped-call]
        ("noise", noise, (25, 25)),
    ):
        cells = np.indices(first.shape).reshape(2, -1).T.astype(float)
        problem = {"a": cells, "b": cells, "weights_a": first.ravel(), "weights_b": second.ravel()}
        for metric, target in zip(("sqeuclidean", "euclidean"), targets, strict=True):
            _row(table, f"{name}, {metric}", problem | {"metric": metric}, args.repeats, target)


def scenarios(args: argparse.Namespace) -> None:
    exercise(TRANSPORT)
    n, draw = args.n or 100_000, generator.make
    if args.generator:
        draw = runpy.run_path(args.generator)["make"]
    unit = _timed(_random_weights(n, 3), args.repeats).seconds
    title = (
        f"{args.seeds} seeds at {n:,} points, in times of random weights in 3-D ({duration(unit)})"
    )
    table = Table(title, "Weights", "Median", "Worst", "The worst input")
    for kind, weigh in WEIGHTS.items():
        ratios = []
        for seed in range(args.seed, args.seed + args.seeds):
            (name, a, b, metric), rng = draw(n, seed), np.random.default_rng(seed)
            given = {"weights_a": weigh(rng, len(a)), "weights_b": weigh(rng, len(b))}
            seconds = _timed({"a": a, "b": b, "metric": metric} | given, 1).seconds
            ratios.append((seconds / unit, f"{seed}: {name}"))
            print(f"{seconds / unit:6.2f}  {kind}, seed {seed}: {name}", file=sys.stderr)
        ratios.sort()
        median, (worst, name) = ratios[len(ratios) // 2][0], ratios[-1]
        table.row(kind, f"{median:.2f}", table.at_most(worst, 5), name)


def capped(args: argparse.Namespace) -> None:
    """The whole command, in a process of its own."""
    n = args.n or 10_000_000
    table = Table(f"{n:,} random weights under --memory 512M", "Time", "Peak MiB")
    with tempfile.TemporaryDirectory() as folder:
        names = [str(Path(folder, name)) for name in ("a.npy", "b.npy", "plan.npz")]
        for seed, name in enumerate(names[:2]):
            np.save(name, np.random.default_rng(seed).random((n, 3)))
        command = ["transport", *names[:2], "--weights", "2", "--memory", "512M", "-o", names[2]]
        program, start = [sys.executable, "-m", "geomatch_tools"], time.perf_counter()
        peak, seconds = in_fresh_process(_peak_of, program + command), time.perf_counter() - start
        if peak is None:
            raise RuntimeError("geomatch failed")
        table.row(duration(seconds), table.at_most(peak / 1024, 512))
        subprocess.run([*program, "verify", *names], check=True, stdout=subprocess.DEVNULL)


def _peak_of(command: list[str]) -> int:
    """In KiB. A child's peak starts from its parent's, so the parent must be small."""
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss


SUITES = {suite.__name__: suite for suite in (pot, weights, capacity, images, scenarios, capped)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="+", choices=SUITES)
    parser.add_argument("--n", type=int, help="points a side, in place of the suite's own")
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    parser.add_argument("--seed", type=int, default=0, help="for scenarios: the first")
    parser.add_argument("--seeds", type=int, default=100, help="for scenarios")
    parser.add_argument("--generator", help="for scenarios: a file with its own make(n, seed)")
    args = parser.parse_args()
    for name in args.suites:
        SUITES[name](args)
    return int(Table.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
