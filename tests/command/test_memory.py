"""`--memory` holds for the whole process, as the system measures it."""

import re
import subprocess
import sys

import numpy as np
import pytest

from tools.benchmarks.families import make

# A child's `ru_maxrss` starts from its parent's size, so a small process starts the command.
MEASURE = """
import resource, subprocess, sys
status = subprocess.call([sys.executable, "-m", "geomatch_tools", *sys.argv[1:]])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss >> 10)
sys.exit(status)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps hold only on Linux")
def test_the_least_cap_holds(tmp_path):
    def run(line):
        command = [sys.executable, "-c", MEASURE, *line.split()]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    for name, points in zip("ab", make("shifted2", 700_000), strict=True):
        np.save(tmp_path / name, points)
    for line in ("match a.npy b.npy --store runs -o r.npz", "verify a.npy b.npy r.npz"):
        least = int(re.search(r"the least is (\d+)M", run(f"{line} --memory 1M").stderr)[1])
        done = run(f"{line} --memory {least}M")
        assert done.returncode == 0, done.stderr
        assert int(done.stdout.split()[-1]) <= least
