"""Run benchmarks and print their tables. The exit status is 1 if a target is missed."""

import argparse
import sys

from . import heuristics, ordinary, parallel, scale, special, speed
from .families import FAMILIES
from .measuring import Table

SUITES = {
    suite.__name__: suite
    for suite in (
        *(speed.families, speed.peers, speed.files, speed.real, speed.small, speed.options),
        *(speed.growth, speed.many, speed.plot, scale.spill, scale.checkpoints, scale.cluster),
        *(ordinary.scenarios, ordinary.midsize, special.hard, special.line, special.radius),
        *(parallel.cores, heuristics.heuristics),
    )
}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m tools.benchmarks",
        description=__doc__,
        epilog="suites:\n" + "\n".join(f"  {name:12} {s.__doc__}" for name, s in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suites", nargs="*", metavar="SUITE", help="default: families peers")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--paths", nargs="+", default=[], help="for files, real, hard and plot")
    parser.add_argument("--n", type=int, help="points a side, in place of the suite's own")
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    parser.add_argument("--pairs", type=int, default=200, help="for many")
    parser.add_argument(
        "--limit", type=float, default=60, help="seconds for a peer, or a run in line or midsize"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the input, or the first of --seeds")
    parser.add_argument(
        "--seeds", type=int, default=200, help="how many, for scenarios, midsize and heuristics"
    )
    parser.add_argument(
        "--generator",
        metavar="FILE",
        help="of ordinary inputs: Python with make(n, seed) -> (description, a, b, metric)",
    )
    parser.add_argument(
        "--spacings", nargs="+", type=float, help="distance limits, for scenarios and heuristics"
    )
    parser.add_argument(
        "--cutoff",
        type=float,
        default=10,
        help="stop a run at so many times uniform3 or the yardstick",
    )
    parser.add_argument("--verify", action="store_true", help="verify the runs that have a cutoff")
    parser.add_argument(
        "--workers", nargs="+", type=int, default=[4, 64], help="for cores, beside 2 and 16"
    )
    args = parser.parse_args(arguments)
    if min(args.repeats, args.seeds, *args.workers) < 1:
        parser.error("--repeats, --seeds and --workers must be at least 1")
    if unknown := set(args.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}")
    for name in args.suites or ("families", "peers"):
        SUITES[name](args)
    return int(Table.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
