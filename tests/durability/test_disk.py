"""Disks that fill up, or give back other bytes than they were given."""

import random
import signal

import numpy as np
import pytest

import geomatch
from geomatch_storage import Run, open_store, record_id
from geomatch_storage.offline.census import take_census
from tests.durability.processes import newest, sequence
from tests.storage.trees import overwrite


def test_a_full_disk_is_a_clear_error_and_loses_no_checkpoint(start, job, tmp_path):
    store, reached, refusals = tmp_path / "store", [0], 0
    for limit in (int(5000 * 1.5**step) for step in range(20)):  # seldom a whole number of pages
        command = start(*job.match(store), file_size_limit=limit)
        if (status := command.finish()) == 0:
            break
        assert status == 2 and "the disk is full" in command.output, command.output
        refusals += 1
        reached.append(sequence(store))
    assert reached == sorted(reached) and len(set(reached)) > 2 and refusals > 5
    job.assert_same_bits()
    with open_store(store) as opened:
        assert take_census(opened).faults == ()


def test_flipped_bytes_give_the_right_result_or_a_clear_error(start, job, tmp_path, monkeypatch):
    store, generator = tmp_path / "store", random.Random(0)
    start(*job.match(store), stop_at=60).finish(signal.SIGKILL)
    with open_store(store) as opened:
        opened.backend.compact()  # so that few flips are wasted on free pages
    sound = (store / "data.mdb").read_bytes()
    monkeypatch.delenv("GEOMATCH_CHECKPOINT_SECONDS")
    statuses = set()
    for _ in range(24):
        page = generator.randrange(0, len(sound), 4096)
        damaged = bytearray(sound)
        damaged[page + generator.randrange(generator.choice([24, 4096]))] ^= 255
        (store / "data.mdb").write_bytes(damaged)
        command = start(*job.resume(store))
        statuses.add(status := command.finish())
        if status == 0:
            job.assert_same_bits()
        else:
            assert status == 2 and not job.output.exists()
            assert any(word in command.output for word in ("damaged", "intact")), command.output
    assert statuses == {0, 2}


@pytest.mark.parametrize("part", ["root", "state"])
def test_resume_says_when_it_falls_back(start, job, location, monkeypatch, part):
    start(*job.match(location), stop_at=8).finish(signal.SIGKILL)
    with open_store(location) as store:
        (name,) = store.run_names()
    checkpoint = newest(location)
    overwrite(location, name, record_id(checkpoint) if part == "root" else checkpoint.state, b"?")
    monkeypatch.delenv("GEOMATCH_CHECKPOINT_SECONDS")
    command = start(*job.resume(location))
    assert command.finish() == 0, command.output
    assert "is damaged" in command.output and "using the one before" in command.output
    job.assert_same_bits()


def test_the_store_stays_within_about_three_times_its_live_size(tmp_path, monkeypatch):
    live, stored, commit = [], [], Run.commit

    def measured_commit(run, *arguments, **options):
        commit(run, *arguments, **options)
        live.append(run.live_bytes)
        stored.append((tmp_path / "data.mdb").stat().st_size)

    monkeypatch.setattr(Run, "commit", measured_commit)
    geomatch.match(*np.random.default_rng(0).random((2, 20_000, 2)), store=tmp_path)
    assert len(live) > 30
    assert max(stored) < 3 * max(live)
    assert (tmp_path / "data.mdb").stat().st_size < 3.5 * live[-1]
