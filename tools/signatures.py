"""List the kernels that an ordinary job of each solver calls: `python -m tools.signatures`.

Run it after changing a kernel's name or arguments. A first run compiles from these lists on all
cores. With `--check`, it only names the lists that are out of date.
"""

import subprocess
import sys
from collections.abc import Callable

import numpy as np

import geomatch
from geomatch.kernels import compilation, signatures
from tools.benchmarks.families import make

_A, _B = np.random.default_rng(0).random((2, 3000, 2))
JOBS: dict[str, Callable[[], object]] = {
    "multiscale": lambda: geomatch.match(*make("clustered2", 3000), workers=1),
    "pathlets": lambda: geomatch.match(_A, _B, 0.1, method="pathlets", workers=1),
    "transport": lambda: geomatch.transport(_A, _B, _A[:, 0], eps=0.003, workers=1),
}


def print_lines(job: str) -> None:
    JOBS[job]()
    print(*filter(None, map(signatures.describe, compilation.requests)), sep="\n")


def main(check_only: bool) -> int:
    stale = []
    for job in JOBS:  # each in a new process, since a kernel is asked for only once
        script = f"import tools.signatures; tools.signatures.print_lines({job!r})"
        text = subprocess.check_output([sys.executable, "-c", script], text=True)
        if text.splitlines() != signatures.lines_for(job):
            stale.append(job)
            if not check_only:
                (signatures.FOLDER / f"{job}.txt").write_text(text)
    if stale and check_only:
        print(f"out of date: {', '.join(stale)}; run python -m tools.signatures")
    return bool(stale and check_only)


if __name__ == "__main__":
    sys.exit(main("--check" in sys.argv))
