"""Write a store with a dense auction that is about to renew some shortlists.

    python path/to/make_stopped_run.py

Revision 2 was written by ee0973e. A file is never written again.
"""

import contextlib
import os
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np

import geomatch
from geomatch.solvers.dense.market import Market
from geomatch.solvers.dense.state import REVISION, Stage
from geomatch_storage import open_store

# Exact in floating point, so that no generator or maths library can change them.
_STEPS = np.arange(2 * 300 * 33).reshape(2, 300, 33)
POINTS = _STEPS**3 % 65521 % 16 + np.arange(2)[:, None, None] * (_STEPS % 33 < 3) * _STEPS % 300
EPS = 1e-6


def archive_of(revision):
    return Path(__file__).with_name(f"stopped-revision-{revision}.zip")


def _write(folder):
    os.environ["GEOMATCH_CHECKPOINT_SECONDS"] = "0"
    geomatch.match(*POINTS, EPS)
    price = Market.price

    def stopping(market, width):
        if market.state.stage is Stage.AUCTION and market.objects.rounded:
            raise InterruptedError
        return price(market, width)

    with open_store(folder) as store:
        with mock.patch.object(Market, "price", stopping), contextlib.suppress(InterruptedError):
            geomatch.match(*POINTS, EPS, store=store)
            raise SystemExit("no list was renewed")
        store.backend.compact()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        _write(scratch)
        with zipfile.ZipFile(archive_of(REVISION), "w", zipfile.ZIP_LZMA) as archive:
            archive.write(f"{scratch}/data.mdb", "data.mdb")
