import math
import time

import numpy as np
import pytest

from geomatch.solvers.multiscale import coarse_grid
from tools.benchmarks import generator, heuristics, trials
from tools.benchmarks.__main__ import main
from tools.benchmarks.families import make, spacing_of
from tools.benchmarks.measuring import Table
from tools.benchmarks.peers import scipy_seconds
from tools.benchmarks.trials import Rated, Trial, summarise, trial


@pytest.fixture(autouse=True)
def no_misses(monkeypatch):
    monkeypatch.setattr(Table, "missed", 0)


def test_scenarios_are_varied_finite_and_repeatable():
    drawn = [generator.make(300, seed) for seed in range(100)]
    assert len({scenario.description for scenario in drawn}) > 90
    assert {scenario.metric for scenario in drawn} == set(generator.METRICS)
    for seed, (_, a, b, _) in enumerate(drawn):
        assert 200 <= len(a) <= len(b) == 300
        assert np.isfinite(np.vstack([a, b])).all()
        assert np.array_equal(b, generator.make(300, seed).b)


def test_the_spacing_of_a_lattice_is_its_step_whatever_its_outliers():
    points = 7.0 * np.indices((100, 100)).reshape(2, -1).T
    points[0] = 1e9
    assert spacing_of(points) == pytest.approx(7, rel=0.02)


def test_a_run_is_stopped_at_its_limit(monkeypatch):
    monkeypatch.setattr(trials, "MIN_LIMIT_SECONDS", 0)
    run = trial(make("uniform2", 3000), limit=0)
    assert (run.fault, run.over(1e9)) == ("stopped", math.inf)


def test_a_failure_is_named_and_misses_the_target(capsys):
    runs = [Rated(f"good {x}", Trial(1, 0), x / 10) for x in range(1, 10)]
    failed = trial(make("uniform2", 10), metric="none")
    summarise("Title", [Rated("bad", failed, failed.over(1)), *runs], 1.2, 5)
    printed = capsys.readouterr().out
    assert "| 10 | 0.55 (≤ 1.2) | 0.9 | inf (≤ 5, missed) | 1 | 1 |" in printed
    assert "| bad | ValueError (metric must be" in printed
    assert ("good 6" in printed, "good 5" in printed, Table.missed) == (True, False, 1)


def test_scipy_is_timed_or_stopped():
    start = time.perf_counter()
    assert 0 < scipy_seconds(make("uniform2", 50), "cityblock", 600) < time.perf_counter() - start
    assert scipy_seconds(make("shifted2", 3000), "euclidean", 0.001) == 0.001


def test_scenarios_come_from_a_given_file(tmp_path, capsys):
    (file := tmp_path / "mine.py").write_text(
        "import numpy\n"
        "def make(n, seed):\n"
        "    return f'mine {n}', *numpy.random.default_rng(seed).random((2, n, 2)), 'cityblock'\n"
    )
    main(["scenarios", "--generator", str(file), "--n", "200", "--seed", "7", "--seeds", "2"])
    printed = capsys.readouterr().out
    assert "| seed 7: mine 200 |" in printed
    assert "| seed 8: mine 200 |" in printed
    assert "inf" not in printed


def test_each_heuristic_is_switched_off_for_its_own_run_alone(monkeypatch, capsys):
    def slow_without_a_ridge(points, limit=math.inf, **options):
        assert not trial(points, **options).fault
        return Trial(2 if coarse_grid.RIDGE == 0 and options else 1, 0)

    monkeypatch.setattr(heuristics, "trial", slow_without_a_ridge)
    monkeypatch.setattr(trials, "SHORT_SECONDS", 0)
    main(["heuristics", "--families", "jittered2", "--n", "1500", "--seed", "3", "--seeds", "1"])
    printed = capsys.readouterr().out
    assert "| ridge of the Laplacian | 1.41 | 1.00 | 2 (≥ 1.1) | seed 3 |" in printed
    assert Table.missed == len(heuristics.SWITCHES) - 1
