"""Real processes that are killed, interrupted, or started twice."""

import random
import signal
import time

import numpy as np
import pytest

import geomatch
from geomatch_storage import open_store
from geomatch_storage.offline.census import take_census
from geomatch_tools.cli import main
from tests.durability.processes import newest, sequence


def faults(location):
    with open_store(location, readonly=True) as store:
        return take_census(store).faults


def kill_again_and_again(start, arguments, location, most_kills, seconds_per_commit):
    """Kill at a random moment after each new checkpoint, which is mostly inside a commit."""
    generator, reached = random.Random(0), 0
    for kills in range(most_kills):
        command = start(*arguments(kills))
        command.wait_until(lambda reached=reached: sequence(location) > reached)
        seen = sequence(location)
        time.sleep(generator.uniform(0, seconds_per_commit))
        assert command.finish(signal.SIGKILL) in (0, -signal.SIGKILL), command.output
        assert faults(location) == ()
        reached = sequence(location)
        assert reached >= seen
        if newest(location).finished:
            return kills
    return most_kills


def test_sigkill_at_many_moments(start, job, tmp_path):
    store = tmp_path / "store"
    assert kill_again_and_again(start, lambda _: job.match(store), store, 30, 0.004) >= 3
    assert start(*job.resume(store)).finish() == 0
    job.assert_same_bits()


def test_sigkill_during_transport(start, tmp_path):
    tables = np.random.default_rng(0).random((2, 4000, 3))
    expected = geomatch.transport(*tables[..., :2], *tables[..., 2])
    a, b, store, output = (tmp_path / name for name in ("a.npy", "b.npy", "store", "plan.npz"))
    np.save(a, tables[0])
    np.save(b, tables[1])
    arguments = "transport", a, b, "--weights", 2, "--store", store
    assert kill_again_and_again(start, lambda _: arguments, store, 8, 0.1) >= 3
    assert start("resume", store, "-o", output).finish() == 0
    with np.load(output) as found:
        for name in ("row_ind", "col_ind", "mass", "u", "v"):
            assert found[name].tobytes() == getattr(expected, name).tobytes()


def test_a_killed_run_resumes_from_s3_alone(start, job, s3, tmp_path, monkeypatch):
    def arguments(kills):
        empty_disk = tmp_path / f"machine-{kills}"
        empty_disk.mkdir()
        monkeypatch.setenv("TMPDIR", str(empty_disk))
        return job.resume(s3) if kills else job.match(s3)

    assert kill_again_and_again(start, arguments, s3, 3, 0.03) == 3
    assert main(["store", "gc", s3]) == 0
    monkeypatch.delenv("GEOMATCH_CHECKPOINT_SECONDS")
    assert start(*arguments(3)).finish() == 0
    job.assert_same_bits()
    assert faults(s3) == ()
    assert [path for disk in tmp_path.glob("machine-*") for path in disk.iterdir()] == []


def test_a_kill_while_loading_loses_no_row(start, job, tmp_path, monkeypatch):
    store = tmp_path / "store"
    start(*job.match(store), stop_at=2).finish(signal.SIGKILL)
    assert newest(store) is None and "3,000" in newest(store, loading=True).summary["stage"]
    resumed = start("resume", store)
    assert resumed.finish() == 2 and "needs the input" in resumed.output
    monkeypatch.delenv("GEOMATCH_CHECKPOINT_SECONDS")
    assert start(*job.match(store)).finish() == 0
    job.assert_same_bits()
    assert newest(store, loading=True) is None


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_an_interrupt_checkpoints_first(start, job, tmp_path, monkeypatch, number):
    monkeypatch.setenv("GEOMATCH_CHECKPOINT_SECONDS", "1000")
    store = tmp_path / "store"
    command = start(*job.match(store), stop_at=40)
    before = newest(store)
    assert command.finish(number) == 128 + number
    assert f"geomatch resume {store}" in command.output
    after = newest(store)
    assert after.sequence == before.sequence + 1
    assert after.summary["fraction"] > before.summary["fraction"]
    assert start(*job.resume(store)).finish() == 0
    job.assert_same_bits()


def test_a_second_process_on_a_folder_is_turned_away(start, job, tmp_path):
    store = tmp_path / "store"
    first = start(*job.match(store), stop_at=20)
    for arguments in (job.match(store), ("resume", store)):
        second = start(*arguments)
        assert second.finish() == 2 and "is in use by another process" in second.output
    assert main(["store", "gc", str(store)]) == 0
    assert first.finish() == 0
    job.assert_same_bits()
    assert faults(store) == () and newest(store, loading=True) is None


def test_a_second_process_on_s3_takes_over(start, job, s3, monkeypatch):
    first = start(*job.match(s3), stop_at=6)
    monkeypatch.delenv("GEOMATCH_CHECKPOINT_SECONDS")
    second = start(*job.match(s3), stop_at=20)
    assert first.finish() == 2 and "taken over by another process" in first.output
    assert second.finish() == 0
    job.assert_same_bits()
    assert faults(s3) == ()


def test_processes_that_race_to_make_a_store(start, job, tmp_path, monkeypatch):
    monkeypatch.delenv("GEOMATCH_CHECKPOINT_SECONDS")
    store = tmp_path / "store"
    commands = [start(*job.match(store)) for _ in range(3)]
    statuses = [command.finish() for command in commands]
    for command, status in zip(commands, statuses, strict=True):
        assert status == 0 or (status == 2 and "is in use" in command.output), command.output
    assert 0 in statuses
    job.assert_same_bits()
    assert faults(store) == ()
