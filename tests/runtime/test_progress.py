"""What a callback and a log are told."""

import re
import subprocess
import sys
import time

import pytest

import geomatch
from geomatch.kernels.jit import kernel
from geomatch.runtime import progress
from geomatch.solvers.multiscale.auction.bids import Turnout
from tests.support import uniform


def test_progress_rises_and_shows_the_gap(monkeypatch):
    monkeypatch.setattr("geomatch.runtime.driver.REPORT_SECONDS", 0)
    seen = []
    result = geomatch.match(*uniform(5000), progress=seen.append)
    fractions = [now.fraction for now in seen]
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    assert [now.gap for now in seen if now.gap][-1] == pytest.approx(result.gap, rel=1e-6)
    assert {type(now) for now in seen} == {geomatch.Progress}


def test_a_log_gets_lines_while_one_long_step_runs(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LINE_SECONDS", 0.01)
    with progress.reporting(True) as report:
        report(geomatch.Progress("ordering", 0.02))
        assert "2%, ordering\n" in capsys.readouterr().err
        report(geomatch.Progress("matching", 0.5, 0.031))
        written, deadline = "", time.monotonic() + 60
        while written.count("matching") < 2 and time.monotonic() < deadline:
            time.sleep(0.01)
            written += capsys.readouterr().err
    assert len(re.findall(r"geomatch: progress: \d+ s, 50%, matching, gap 3.1%\n", written)) >= 2


INTERRUPTED_OFTEN = """
import signal, numpy as np, geomatch
from geomatch.solvers.multiscale.auction import blocks

points, bid, count = np.random.default_rng(0).random((2, 20_000, 2)), blocks.bid, 0
geomatch.match(*points, workers=1)
signal.signal(signal.SIGALRM, signal.default_int_handler)

def bid_under_alarm(*given):
    signal.setitimer(signal.ITIMER_REAL, 2e-5 * 1.5**count)
    return bid(*given)

blocks.bid = bid_under_alarm
for count in range(12):
    try:
        geomatch.match(*points, workers=1)
        signal.pause()
    except KeyboardInterrupt:
        print(count)
"""


def test_ctrl_c_during_a_kernel_raises_and_does_not_crash():
    """Python runs the handler when it next runs any code, such as that of a named tuple."""
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED_OFTEN], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stdout.split()) == (0, list(map(str, range(12))))


def test_no_kernel_can_return_a_named_tuple():
    def turnout() -> Turnout:
        return Turnout(0, 0, 0)

    with pytest.raises(TypeError, match="must not return a named tuple"):
        kernel(turnout)
