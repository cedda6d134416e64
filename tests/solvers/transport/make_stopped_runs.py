"""Write a store with transport runs as an earlier revision left them, one for each stage.

    python path/to/make_stopped_runs.py

Revisions 1 to 6 were written by 8d537d9, 3f3e381, 1ca2202, ed4d690, a185b4f and c3236e3.

The first checkpoint of each kind is kept as a run of its own, named STAGE.LEVEL.WHERE, and
from revision 2 on also after its round's treatment. A file is never written again.
"""

import os
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np

import geomatch
from geomatch.solvers.transport import sizes
from geomatch.solvers.transport.solver import REVISION, Transport
from geomatch_storage import Run, open_store

# By revision, lowered so that a small run has blocks and slices. None changes what a state means.
SIZES = {
    1: {"OPENING_SIZE": 128, "BLOCK_SIZE": 300},
    2: {
        "PATCHED_SIZE": 300,
        "OPENING_PATCHES": (64, 64, 128),
        "MIDDLE_PATCHES": (128, 128, 128),
        "LARGE_PATCHES": (32,),
        "BLOCK_SIZE": 300,
    },
}
SIZES[3] = SIZES[4] = SIZES[5] = SIZES[6] = SIZES[2]
CONSTANTS = {
    "runtime.tasks.SLICE_SECONDS": -1,
    "solvers.transport.state.copy_rows": lambda width: 512,
}


def archive_of(revision):
    return Path(__file__).with_name(f"stopped-revision-{revision}.zip")


def _points(count, first):
    """Exact in floating point, so that no generator or maths library can change them."""
    steps = np.arange(first, first + count).reshape(count, 1)
    return (steps * steps * np.array([7919, 104729]) + steps) % 65521 / 1024


PROBLEM = _points(600, 0), _points(500, 5000), np.arange(600) % 7 + 1, np.arange(500) % 11


def _write(folder):
    os.environ["GEOMATCH_CHECKPOINT_SECONDS"] = "0"
    geomatch.transport(*PROBLEM)  # any compiling is done with the real constants
    commit, snapshot, kinds, seen = Run.commit, Transport.snapshot, [], set()

    def noting_snapshot(method):
        state = method._state
        if state.steps:
            level = (
                "finest" if state.schedule.rounds and not state.sides[0].levels_left else "early"
            )
            where = "midway" if state.cursor.position else "start"
            words = [state.steps[0].stage.value, level, where]
            if REVISION > 1:
                words.append(state.schedule.treatment.value)
            if REVISION != 2 or "bids" in words[-1]:  # its other rounds are as in revision 3
                kinds.append(".".join(words).replace(" ", "_"))
        return snapshot(method)

    def copying_commit(run, state, summary, **flags):
        commit(run, state, summary, **flags)
        if kinds and (kind := kinds.pop()) not in seen:
            seen.add(kind)
            with store.open_run(kind) as kept:
                commit(kept, state, summary)

    with open_store(folder) as store, ExitStack() as patches:
        patches.enter_context(mock.patch.object(Run, "commit", copying_commit))
        patches.enter_context(mock.patch.object(Transport, "snapshot", noting_snapshot))
        for name, value in CONSTANTS.items():
            patches.enter_context(mock.patch(f"geomatch.{name}", value))
        patches.enter_context(mock.patch.multiple(sizes, **SIZES[REVISION]))
        store.open_run(geomatch.transport(*PROBLEM, store=store, workers=1).run).forget()
        store.backend.compact()
        print(*store.run_names())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        _write(scratch)
        with zipfile.ZipFile(archive_of(REVISION), "w", zipfile.ZIP_LZMA) as archive:
            archive.write(f"{scratch}/data.mdb", "data.mdb")
