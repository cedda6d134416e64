"""What each heuristic of the default method is worth, found by switching it off."""

import math
import statistics
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any
from unittest import mock

from geomatch.solvers.multiscale import (
    coarse_grid,
    line_search,
    phases,
    reach,
    recentring,
    schedule,
    solver,
    tail,
)
from geomatch.solvers.multiscale.auction import augmenting, blocks, regions
from geomatch.solvers.multiscale.schedule import Schedule
from geomatch.solvers.multiscale.state import Stage

from .families import Pair, make, spacing_of
from .measuring import Table, load_kernels
from .ordinary import generator_of, seeds_of
from .trials import trial

MIN_WORTH = 1.1  # times as long without it, on some input
MAX_RATIO = 3  # at which a run is stopped


def _set(module: object, name: str, value: object) -> Any:
    return mock.patch.object(module, name, value)


def _skip(stage: Stage, work: Any = lambda state: True) -> Any:
    return mock.patch.dict(solver.LOOP, {stage: solver.LOOP[stage]._replace(work=work)})


# A small change to any run makes it take another course. The first entry shows what that does.
SWITCHES = {
    "none: another course": _set(schedule, "AIM", schedule.AIM * 1.001),
    "increment capped by the mean cost": _set(schedule, "MAX_OF_MEAN", math.inf),
    "increment capped by the cells' width": _set(schedule, "MAX_OF_RADIUS", math.inf),
    "increment held up by the gap": _set(schedule, "MIN_OF_EXCESS", 0.0),
    "increment held up by the last": _set(schedule, "DIVISOR", math.inf),
    "coarse goal from the first gap": _set(schedule, "OF_FIRST_GAP", math.inf),
    "looser searches near the goal": _set(schedule, "MAX_TOLERANCE", schedule.TOLERANCE),
    "no edges in a likely last pricing": _set(solver, "LEAST_SLACK", solver.NEXT_SLACK),
    "a short first sweep": _set(phases, "FIRST_BIDS", phases.ANSWER_BIDS),
    "greedy completion": _set(schedule, "GREEDY_SLACK", 0.0),
    "less slack for dummies": _set(Schedule, "dummies_slack", Schedule.greedy_slack),
    "the goal's spare slack for the tail": _set(schedule, "TAIL_SHARE", 0.0),
    "backtracking": _set(schedule, "SETBACK", math.inf),
    "recentring": _set(recentring, "applies", lambda state: False),
    "tight edges kept": _set(schedule, "USUAL_EXCESS", math.inf),
    "edges from long pairs' rows": _skip(Stage.ADD_ROW_EDGES, phases.open_auction),
    "edges to long pairs' targets": _skip(Stage.ADD_TARGET_EDGES),
    "bids of a block capped": _set(blocks, "BLOCK_BIDS", 64),
    "least bids of a visit": _set(regions, "MIN_BIDS", 1),
    "coarse-grid corrections": _set(coarse_grid, "MIN_ROWS", math.inf),
    "corrections only while they serve": _set(coarse_grid, "PROGRESS", math.inf),
    "ridge of the Laplacian": _set(coarse_grid, "RIDGE", 0.0),
    "line search": _set(line_search, "MIN_GAIN", math.inf),
    "edges learnt by the Laplacian": _set(coarse_grid, "add_edges", lambda *edges: None),
    "Hungarian search": _set(tail, "STALL", math.inf),
    "depth-first augmentation": _set(augmenting, "augment_depth_first", lambda *search: 0),
    "prices from zero in a short reach": _set(reach, "MAX_NEIGHBOURS", -1),
}


def _inputs(args: Namespace) -> Iterator[tuple[str, Pair, dict[str, Any]]]:
    n, draw = args.n or 200_000, generator_of(args)
    for family in args.families:
        yield family, make(family, n, args.seed), {}
    for seed in seeds_of(args):
        _, a, b, metric = draw(n, seed)
        yield f"seed {seed}", (a, b), {"metric": metric}
        for spacings in args.spacings or ():
            options = {"metric": metric, "max_distance": spacings * spacing_of(a)}
            yield f"seed {seed} within {spacings:g}", (a, b), options


def heuristics(args: Namespace) -> None:
    """The time without each heuristic, over the time with all, on families and ordinary inputs."""
    load_kernels()
    ratios: dict[str, dict[str, float]] = {name: {} for name in SWITCHES}
    for label, points, options in _inputs(args):
        usual, without = [trial(points, **options).seconds], {}
        for name, switch in SWITCHES.items():
            with switch:
                without[name] = trial(points, MAX_RATIO * usual[0], **options).seconds
            if len(without) % (len(SWITCHES) // 2) == 0:
                usual.append(trial(points, **options).seconds)
        for name, seconds in without.items():
            ratios[name][label] = seconds / statistics.median(usual)
        print(label, file=sys.stderr, flush=True)
    title = f"Times as long without a heuristic. A run is stopped at about {MAX_RATIO} times."
    table = Table(title, "Heuristic", "Geometric mean", "Least", "Most", "On")
    for name, found in ratios.items():
        worst = max(found, key=found.__getitem__)
        mean, least = statistics.geometric_mean(found.values()), min(found.values())
        table.row(
            name, f"{mean:.2f}", f"{least:.2f}", table.at_least(found[worst], MIN_WORTH), worst
        )
