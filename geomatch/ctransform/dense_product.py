"""The matrix product of rounded points.

Integers multiply faster than float32, and give the same bits on every machine. The loops are as in
Goto and van de Geijn, Anatomy of high-performance matrix multiplication, 2008.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core.registry import cpu_target
from numpy.typing import NDArray

from geomatch.ctransform.dense_factors import DEPTH, GROUP, PANEL, Factor, Words
from geomatch.ctransform.interface import Floats
from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    convert,
    load,
    pointer,
    prefetch,
    primitive,
    splat,
    store,
)

Singles = NDArray[np.float32]

_HAS_AVX512 = "+avx512bw" in cpu_target.target_context.codegen().magic_tuple()[2]
_STRIP = PANEL if _HAS_AVX512 else PANEL // 2
_CACHE_LINE = 16  # words


@primitive
def _dot(_: Any, first: Any, second: Any) -> Any:
    """Of the two coordinates in each word. On x86, LLVM makes one instruction of this."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        count = first.lanes
        halves, whole = (ir.VectorType(ir.IntType(bits), 2 * count) for bits in (16, 32))
        terms = builder.mul(*(builder.sext(builder.bitcast(x, halves), whole) for x in args))
        places = (ir.Constant(args[0].type, list(range(k, 2 * count, 2))) for k in range(2))
        return builder.add(*(builder.shuffle_vector(terms, terms, some) for some in places))

    return first(first, second), emit


@inline
def _step(sums: Lanes, queries: Memory, at: int, targets: Lanes) -> Lanes:
    return sums + _dot(splat(queries[at], _STRIP), targets)


@inline
def _add_to(products: Memory, at: int, sums: Lanes, is_first: bool) -> None:
    part = convert(sums, np.float32)
    store(products, at, part if is_first else part + load(products, at, _STRIP))


@inline
def _multiply_group(
    group: Memory, strips: Memory, start: int, stop: int, into: Memory, count: int
) -> None:
    """The partial sums over some words, of a group of queries and a strip of targets."""
    s0 = s1 = s2 = s3 = s4 = s5 = splat(np.int32(0), _STRIP)
    for word in range(start, stop):
        strip, own = load(strips, word * PANEL, _STRIP), pointer(group, word * GROUP)
        s0 = _step(s0, own, 0, strip)
        s1 = _step(s1, own, 1, strip)
        s2 = _step(s2, own, 2, strip)
        s3 = _step(s3, own, 3, strip)
        s4 = _step(s4, own, 4, strip)
        s5 = _step(s5, own, 5, strip)
    _add_to(into, 0, s0, not start)
    _add_to(into, count, s1, not start)
    _add_to(into, 2 * count, s2, not start)
    _add_to(into, 3 * count, s3, not start)
    _add_to(into, 4 * count, s4, not start)
    _add_to(into, 5 * count, s5, not start)


@kernel
def multiply(queries: Words, targets: Words, into: Singles) -> None:
    """Fill the start of `into` with a row of the integers' products for each query."""
    count, width = targets.shape
    share = DEPTH * PANEL * GROUP // len(queries)  # of the next part, which each group asks for
    for first in range(0, count, PANEL):
        panel = pointer(targets, first * width)
        for start in range(0, width, DEPTH):
            stop = min(start + DEPTH, width)
            for index in range(0, len(queries), GROUP):
                group, out = pointer(queries, index * width), pointer(into, index * count + first)
                ahead = stop * PANEL + index // GROUP * share
                for at in range(ahead, ahead + share, _CACHE_LINE):
                    prefetch(panel, at)
                for at in range(0, PANEL, _STRIP):  # while the group is in the fastest cache
                    _multiply_group(group, pointer(panel, at), start, stop, pointer(out, at), count)


def least_distances(queries: Factor, targets: Factor) -> Floats:
    """A lower bound on the distance from each query to each target."""
    products = np.empty((len(queries.points), len(targets.points)), np.float32)
    multiply(queries.points, targets.points, products)
    squares = products[: len(queries.scales), : len(targets.scales)] * targets.scales
    squares *= -2 * queries.scales[:, None]
    squares += queries.squares[:, None] + targets.squares
    distances = np.sqrt(np.maximum(squares, 0)) - (queries.errors[:, None] + targets.errors)
    return np.asarray(np.maximum(distances, 0))
