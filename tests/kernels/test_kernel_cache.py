"""The cache of machine code, on a small package of kernels in processes of its own."""

import os
import shutil
import subprocess
import sys

import pytest

SOURCES = {
    "settings.py": "SCALE = 3\nUNUSED = 1\n",
    "steps.py": """
from typing import NamedTuple
import settings
from geomatch.kernels.jit import inline

class Pair(NamedTuple):
    first: int
    second: int

@inline
def scaled(x):
    return x * settings.SCALE
""",
    "outer.py": """
from geomatch.kernels.jit import kernel
from steps import scaled

@kernel
def total(pair):
    return scaled(pair.first) + 1
""",
}
CALL = "import outer, steps; print(outer.total(steps.Pair(2, 5)), len(outer.total._cache_misses))"


@pytest.fixture
def project(tmp_path):
    (tmp_path / "source").mkdir()
    for name, text in SOURCES.items():
        (tmp_path / "source" / name).write_text(text)
    return tmp_path / "source"


def call(project, before="", **environment):
    """The kernel's value, and whether it had to be compiled."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(project.parent / "cache")} | environment
    command = [sys.executable, "-B", "-c", before + CALL]
    value, misses = subprocess.check_output(command, cwd=project, env=environment).split()
    return int(value), misses != b"0"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_an_entry_follows_what_the_kernel_reaches_and_nothing_else(project):
    assert call(project) == (7, True)
    moved = shutil.copytree(project, project.parent / "moved")
    edit(moved / "settings.py", "UNUSED = 1", "UNUSED = 2")
    edit(moved / "steps.py", "@inline", "# a comment\n@inline")
    assert call(moved) == (7, False)
    edit(moved / "settings.py", "SCALE = 3", "SCALE = 4")
    assert call(moved) == (9, True)
    edit(moved / "steps.py", "x * settings", "x + settings")
    assert call(moved) == (7, True)
    edit(moved / "steps.py", "first: int\n    second: int", "second: int\n    first: int")
    assert call(moved) == (10, True)


def test_an_entry_follows_a_module_that_extends_numba(project):
    extension = """
from numba.extending import overload

@overload(scaled)
def typed(x):
    return lambda x: x * 5
"""
    steps = project / "steps.py"
    edit(steps, "@inline\n", "")
    steps.write_text(steps.read_text() + extension)
    assert call(project) == (11, True)
    edit(steps, "x * 5", "x * 6")
    assert call(project) == (13, True)


def test_a_kernel_that_allocates_is_loaded_with_the_runtime_that_it_needs(project):
    outer = project / "outer.py"
    edit(outer, "import kernel", "import allocating_kernel as kernel\nimport numpy")
    edit(outer, "+ 1", "+ len(numpy.nonzero(numpy.arange(pair.second))[0])")
    assert [call(project), call(project)] == [(10, True), (10, False)]


def test_damage_and_a_failed_write_are_only_misses(project):
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); "
    assert call(project, full_disk) == (7, True)
    assert not list((project.parent / "cache" / "geomatch").iterdir())
    assert call(project) == (7, True)
    (entry,) = (project.parent / "cache" / "geomatch").glob("total-*")
    whole = entry.read_bytes()
    for damaged in (b"", whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]):
        entry.write_bytes(damaged)
        assert call(project) == (7, True)
    assert call(project) == (7, False)


def test_two_kinds_of_processor_share_a_folder(project):
    other = {"NUMBA_CPU_NAME": "generic"}
    assert [call(project), call(project, **other)] == [(7, True)] * 2
    assert [call(project), call(project, **other)] == [(7, False)] * 2
