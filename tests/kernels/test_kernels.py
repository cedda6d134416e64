"""Each fast routine against a slow, obvious twin."""

import math
import os
import shutil
import subprocess
import sys
from fractions import Fraction

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geomatch.geometry import kd_order
from geomatch.geometry.costs import Space
from geomatch.kernels import elementary, metrics, simd, sums
from geomatch.solvers.multiscale.auction import bids
from tests.support import ROOT, in_kd_order


def plain_kd_order(rows):
    """Rows are a point and then its label."""
    if len(rows) < 2:
        return rows
    dim = len(rows[0]) - 1
    widths = [max(r[k] for r in rows) - min(r[k] for r in rows) for k in range(dim)]
    axis, left = widths.index(max(widths)), 1 << (len(rows) - 1).bit_length() - 1
    rows = sorted(rows, key=lambda r: (*r[axis:dim], *r[:axis], r[dim]))
    return plain_kd_order(rows[:left]) + plain_kd_order(rows[left:])


@pytest.mark.parametrize("block_bytes", [1, kd_order.BLOCK_BYTES], ids=["streamed", "in memory"])
@pytest.mark.parametrize("values", [1, 4, 1000])
@pytest.mark.parametrize(("count", "dim"), [(13, 1), (9001, 3)])
def test_kd_order(monkeypatch, block_bytes, values, count, dim):
    monkeypatch.setattr(kd_order, "BLOCK_BYTES", block_bytes)
    points = np.random.default_rng(0).integers(values, size=(count, dim)).astype(float)
    expected = plain_kd_order([(*point, label) for label, point in enumerate(points.tolist())])
    assert np.column_stack(in_kd_order(points, 3)).tolist() == [list(row) for row in expected]


@pytest.mark.parametrize("block_bytes", [1, kd_order.BLOCK_BYTES], ids=["streamed", "in memory"])
def test_a_cell_that_starts_anywhere_is_ordered_alike_or_between_aligned_runs(
    monkeypatch, block_bytes
):
    monkeypatch.setattr(kd_order, "BLOCK_BYTES", block_bytes)
    given, start = np.random.default_rng(0).random((20_000, 2)), 1237
    moved = in_kd_order(given, start=start)[0][start:]
    np.testing.assert_array_equal(moved, in_kd_order(given[start:])[0])
    points, _ = in_kd_order(given, start=start, is_aligned=True)
    np.testing.assert_array_equal(points[:start], given[:start])
    for size in 4, 256, 4096:
        for first in range(start + -start % size, len(points) - size, size):
            low, high = np.split(points[first : first + size], 2)
            assert (low.max(axis=0) < high.min(axis=0)).any()


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300))
)
def test_exact_sums(values):
    units, exact = sums.exact_sum(np.array(values)), sum(map(Fraction, values))
    assert sums.as_fraction(units) == exact
    assert sums.nearest_float(units) == math.fsum(values)
    below = sums.float_below(units)
    assert Fraction(below) <= exact < Fraction(math.nextafter(below, math.inf))


@pytest.mark.parametrize("term", [sys.float_info.max, -sys.float_info.max, -5e-324, 0.1])
def test_a_long_exact_sum_carries_every_bit(term):
    assert sums.as_fraction(sums.exact_sum(np.full(200_001, term))) == 200_001 * Fraction(term)


@pytest.mark.parametrize("largest", [1e-300, 1.0, 1e200])
@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean"])
def test_duals_are_rounded_down_to_the_next_float(metric, largest):
    space = Space.of(metric, None, 2, largest)
    scale = Fraction(2) ** (space.exponent * (2 if metric == "sqeuclidean" else 1))
    for dual in [0.0, *(sign * 1.7**power for sign in (1, -1) for power in range(-1400, 90, 7))]:
        exact = Fraction(dual) / scale
        if abs(exact) < sys.float_info.max:
            (below,) = space.dual_to_user(np.array([dual]))
            assert Fraction(below) <= exact < Fraction(math.nextafter(below, math.inf))


@numba.njit
def _series(x, y, exponent, powers, angles, arcs):
    for at in range(0, len(x), 8):
        simd.store(powers, at, elementary.power(simd.load(x, at, 8), exponent))
        simd.store(angles, at, elementary.angle(simd.load(x, at, 8), simd.load(y, at, 8)))
        simd.store(arcs, at, elementary.short_arc(simd.load(x, at, 8) * elementary.SHORT_CHORD))


@pytest.mark.parametrize("exponent", [0.01, 0.4, 1.5, 2.0, 3.0, 17.0])
def test_powers_and_angles(exponent):
    x, y = np.random.default_rng(0).random((2, 80_000)) ** 3
    x[:3], y[3] = (0, 1, 1e-300), 0
    powers, angles, arcs = np.empty((3, len(x)))
    _series(x, y, exponent, powers, angles, arcs)
    np.testing.assert_allclose(
        arcs, 2 * np.arcsin(x * elementary.SHORT_CHORD / 2), rtol=8 * 2.0**-53
    )
    assert np.abs(powers - x**exponent).max() < 4 * 2.0**-53
    np.testing.assert_allclose(angles, np.arctan2(x, y), rtol=8 * 2.0**-53)


def test_the_inner_loops_work_on_whole_vectors():
    from geomatch.jobs.warm_up import exercise

    exercise("multiscale")
    bid = numba.njit(_nrt=False)(bids.bid.py_func)
    bid.compile(bids.bid.signatures[0])
    assert "fadd <16 x float>" in bid.inspect_llvm(bid.signatures[0])
    costs, memory = numba.njit(_nrt=False)(metrics.costs_to_run.py_func), numba.float64[::1]
    costs.compile(
        (numba.typeof(Space.of("euclidean", None, 2, 1.0).metric), memory, memory, memory)
    )
    assert costs.inspect_llvm(costs.signatures[0]).count("fmul <8 x double>") >= metrics.RUN


def kernels_left_unloaded(statement):
    script = f"""
import sys
from geomatch.jobs.warm_up import *
{statement}
for place, module in [item for item in sys.modules.items() if item[0].startswith("geomatch.")]:
    for name, value in vars(module).items():
        if hasattr(value, "py_func") and "no_cpython_wrapper" not in value.targetoptions:
            print(value.py_func.__module__, len(value.signatures))
"""
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert "geomatch.solvers.multiscale.auction.bids 1" in lines
    return {line.split()[0] for line in lines if line.endswith(" 0")}


def test_warming_loads_every_kernel_so_that_none_compiles_under_a_cap():
    for_weights_and_many_dimensions = {
        "geomatch.kernels.products",
        "geomatch.certificate.dense",
        "geomatch.geometry.hashes",
    }
    assert kernels_left_unloaded("exercise('multiscale')") <= for_weights_and_many_dimensions
    assert kernels_left_unloaded("load_kernels(every_warm_up())") == set()


def run_copy(folder, **environment):
    script = "from geomatch.kernels import sums; print(sums.exact_sum([1.0, 2.0]) >> 1074)"
    inherited = {
        k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    done = subprocess.run(
        [sys.executable, "-B", "-c", script],
        cwd=folder,
        env=inherited | environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout == "3\n", done.stderr
    return "compiling" in done.stderr


def test_the_cache_is_outside_the_install_and_follows_every_source(tmp_path):
    copy = shutil.copytree(
        ROOT / "geomatch", tmp_path / "geomatch", ignore=shutil.ignore_patterns("__pycache__")
    )
    (tmp_path / "file").touch()
    before = sorted(copy.rglob("*"))
    homeless = {"HOME": str(tmp_path / "file" / "home"), "TMPDIR": str(tmp_path)}
    assert [run_copy(tmp_path, **homeless) for _ in range(2)] == [True, False]
    assert sorted(copy.rglob("*")) == before
    with open(copy / "kernels" / "simd.py", "a") as callee:
        callee.write("\n# changed\n")
    assert run_copy(tmp_path, **homeless)
