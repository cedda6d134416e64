"""Run benchmarks and print their tables. The exit status is 1 if a target is missed."""

import argparse
import sys

from . import scale, speed
from .families import FAMILIES
from .measuring import Table

SUITES = {
    suite.__name__: suite
    for suite in (
        *(speed.families, speed.peers, speed.files, speed.real, speed.small, speed.options),
        *(speed.growth, speed.many, speed.plot, scale.spill, scale.checkpoints, scale.cluster),
    )
}


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m tools.benchmarks",
        description=__doc__,
        epilog="suites:\n" + "\n".join(f"  {name:12} {s.__doc__}" for name, s in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suites", nargs="*", metavar="SUITE", help="default: families peers")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--paths", nargs="+", default=[], help="for files, real and plot")
    parser.add_argument("--n", type=int, help="points a side, in place of the suite's own")
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    parser.add_argument("--pairs", type=int, default=200, help="for many")
    parser.add_argument("--limit", type=float, default=60, help="seconds allowed to a peer")
    args = parser.parse_args()
    if unknown := set(args.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}")
    for name in args.suites or ("families", "peers"):
        SUITES[name](args)
    return int(Table.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
