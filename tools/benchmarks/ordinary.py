"""Many inputs drawn at random, judged by the worst."""

import runpy
import sys
from argparse import Namespace
from collections.abc import Callable

from . import generator
from .families import spacing_of
from .generator import Scenario
from .measuring import duration, load_kernels
from .peers import scipy_seconds
from .trials import MAX_MEDIAN, MAX_RATIO, Baseline, Rated, summarise, trial

MIDDLE_SIZES = 2000, 3000, 5000, 10_000
SCIPY_PATIENCE = 3  # times our time. SciPy can take minutes, and by then it has lost


def generator_of(args: Namespace) -> Callable[[int, int], Scenario]:
    make = runpy.run_path(args.generator)["make"] if args.generator else generator.make
    return lambda n, seed: Scenario(*make(n, seed))


def seeds_of(args: Namespace) -> range:
    return range(args.seed, args.seed + args.seeds)


def _logged(run: Rated) -> Rated:
    print(f"{run.ratio:6.2f}  {run.trial}  {run.name}", file=sys.stderr, flush=True)
    return run


def scenarios(args: Namespace) -> None:
    """Ordinary inputs against uniform3, with a distance limit for each of --spacings."""
    n, make, seeds = args.n or 200_000, generator_of(args), seeds_of(args)
    load_kernels()
    baseline = Baseline(n)
    for spacings in args.spacings or [None]:
        runs = []
        for seed in seeds:
            description, a, b, metric = make(n, seed)
            limit = {} if spacings is None else {"max_distance": spacings * spacing_of(a)}
            usual = baseline.seconds()
            run = trial((a, b), args.cutoff * usual, verify=args.verify, metric=metric, **limit)
            runs.append(_logged(Rated(f"seed {seed}: {description}", run, run.over(usual))))
        within = "" if spacings is None else f", within {spacings:g} spacings"
        title = (
            f"Seeds {seeds[0]} to {seeds[-1]} at n = {n:,}{within}, in times uniform3, which took "
            f"from {duration(min(baseline.times))} to {duration(max(baseline.times))}."
        )
        summarise(title, runs, MAX_MEDIAN if spacings is None else None, MAX_RATIO)


def midsize(args: Namespace) -> None:
    """Ordinary inputs of 2,000 to 10,000 points against SciPy."""
    make, seeds, runs = generator_of(args), seeds_of(args), []
    load_kernels()
    for seed in seeds:
        n = args.n or MIDDLE_SIZES[seed % len(MIDDLE_SIZES)]
        description, a, b, metric = make(n, seed)
        run = trial((a, b), args.limit, verify=args.verify, metric=metric)
        theirs = scipy_seconds((a, b), metric, SCIPY_PATIENCE * run.seconds)
        runs.append(_logged(Rated(f"seed {seed}, n = {n:,}: {description}", run, run.over(theirs))))
    title = (
        f"Seeds {seeds[0]} to {seeds[-1]}, in times SciPy's time. SciPy is stopped at "
        f"{SCIPY_PATIENCE} times ours, so {1 / SCIPY_PATIENCE:.3g} means that or less."
    )
    summarise(title, runs, None, 1)
