"""A float32 matrix product that bounds squared distances, with its error.

It is laid out as in Goto and van de Geijn, Anatomy of high-performance matrix multiplication, 2008.
BLAS would pack the targets anew for every few queries, and its order of summation is unknown, which
makes the bound on the error several times wider.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target
from numpy.typing import NDArray

from geomatch.ctransform.interface import Floats
from geomatch.kernels.jit import inline, kernel, shared
from geomatch.kernels.metrics import LANES
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    convert,
    lane,
    load,
    pointer,
    prefetch,
    primitive,
    splat,
    store,
)

Singles = NDArray[np.float32]

PANEL = 32  # targets that are stored together, axis by axis
GROUP = 6  # queries at once: their sums then fill twelve registers
_DEPTH = 128  # axes in one partial sum. So much of a panel stays in the fastest cache
_STRIP = PANEL if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else PANEL // 2
_CACHE_LINE = 16  # numbers
_SHRINK = 2.0**-152  # working coordinates are under 2^200; times this, their products fit float32
PER_PRODUCT = -2 / _SHRINK**2
UNDERFLOW = 2.0**-90 / _SHRINK**2  # more than a square can lose if float32 flushes to zero


class Factor(NamedTuple):
    """Centred points in float32, and their squared lengths less their share of the error.

    For two points, the sum of their `squares` and `PER_PRODUCT` times their product is at most
    their squared distance.
    """

    points: Singles
    squares: Floats


@shared
def error_share(dim: int) -> float:
    """A squared distance from the product errs by less than this times |x|^2 + |y|^2.

    If no term passes through more than k roundings, twice a float32 dot product errs by at most
    k u / (1 - k u) times that, with u = 2^-24 (Higham, Accuracy and Stability of Numerical
    Algorithms, 2002, section 3.1). Rounding the points adds 4 u, and all the float64 steps under u.
    """
    return 1.01 * (min(dim, _DEPTH) + dim // _DEPTH + 8) * 2.0**-24


@kernel
def _round(points: Floats, centre: Floats, into: Factor) -> None:
    dim = len(centre)
    for index in range(len(points)):
        point, rounded = pointer(points, index * dim), pointer(into.points, index * dim)
        sums, total = splat(0.0, LANES), 0.0
        for at in range(0, dim - dim % LANES, LANES):
            offsets = load(point, at, LANES) - load(centre, at, LANES)
            store(rounded, at, convert(offsets * _SHRINK, np.float32))
            sums += offsets * offsets
        for at in range(dim - dim % LANES, dim):
            offset = point[at] - centre[at]
            rounded[at], total = offset * _SHRINK, total + offset * offset
        for k in range(LANES):
            total += lane(sums, k)
        into.squares[index] = total * (1 - error_share(dim)) - UNDERFLOW


def _factor(points: Floats, centre: Floats, multiple: int) -> Factor:
    rows = len(points) + -len(points) % multiple
    factor = Factor(np.empty((rows, len(centre)), np.float32), np.empty(len(points)))
    factor.points[len(points) :] = 0
    _round(points, centre, factor)
    return factor


def as_queries(points: Floats, centre: Floats) -> Factor:
    """The left factor, padded to whole groups."""
    return _factor(points, centre, GROUP)


def as_targets(points: Floats, centre: Floats) -> Factor:
    """The right factor, padded to whole panels. The rows of each panel hold its transpose."""
    rounded, squares = _factor(points, centre, PANEL)
    panels = rounded.reshape(-1, PANEL, len(centre))
    for panel in panels:
        panel.reshape(-1, PANEL)[:] = panel.T
    return Factor(rounded, squares)


@primitive
def _multiply_add(_: Any, first: Any, second: Any, addend: Any) -> Any:
    """Rounded once where the processor can do that, and else twice."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
        name = f"llvm.fmuladd.{first.suffix}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return first(first, second, addend), emit


@inline
def _step(sums: Lanes, queries: Memory, at: int, targets: Lanes) -> Lanes:
    return _multiply_add(splat(queries[at], _STRIP), targets, sums)


@inline
def _add_to(products: Memory, at: int, sums: Lanes, is_first: bool) -> None:
    store(products, at, sums if is_first else sums + load(products, at, _STRIP))


@inline
def _multiply_group(
    group: Memory, dim: int, strips: Memory, start: int, into: Memory, count: int
) -> None:
    """The partial sums from axis `start` on, of a group of queries and a strip of targets."""
    s0 = s1 = s2 = s3 = s4 = s5 = splat(np.float32(0), _STRIP)
    for axis in range(start, min(start + _DEPTH, dim)):
        strip = load(strips, axis * PANEL, _STRIP)
        s0 = _step(s0, group, axis, strip)
        s1 = _step(s1, group, dim + axis, strip)
        s2 = _step(s2, group, 2 * dim + axis, strip)
        s3 = _step(s3, group, 3 * dim + axis, strip)
        s4 = _step(s4, group, 4 * dim + axis, strip)
        s5 = _step(s5, group, 5 * dim + axis, strip)
    _add_to(into, 0, s0, not start)
    _add_to(into, count, s1, not start)
    _add_to(into, 2 * count, s2, not start)
    _add_to(into, 3 * count, s3, not start)
    _add_to(into, 4 * count, s4, not start)
    _add_to(into, 5 * count, s5, not start)


@kernel
def multiply(queries: Singles, targets: Singles, into: Singles) -> None:
    """Fill the start of `into` with a row of products for each query."""
    count, dim = targets.shape
    share = _DEPTH * PANEL * GROUP // len(queries)  # of the next part, which each group asks for
    for first in range(0, count, PANEL):
        panel = pointer(targets, first * dim)
        for start in range(0, dim, _DEPTH):
            for index in range(0, len(queries), GROUP):
                group, out = pointer(queries, index * dim), pointer(into, index * count + first)
                ahead = min(start + _DEPTH, dim) * PANEL + index // GROUP * share
                for at in range(ahead, ahead + share, _CACHE_LINE):
                    prefetch(panel, at)
                for at in range(0, PANEL, _STRIP):  # while the group is in the fastest cache
                    _multiply_group(group, dim, pointer(panel, at), start, pointer(out, at), count)
