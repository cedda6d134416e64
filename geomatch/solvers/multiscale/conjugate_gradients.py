"""Solve the coarse grid's equations, preconditioned by symmetric block Gauss-Seidel.

Each cell's terms are first made orthonormal, so that the matrix is I + L + U. Conjugate gradients
then run on (I + L)^-1 (I + L + U) (I + U)^-1, which takes just the two substitutions to apply, as
in Eisenstat, "Efficient implementation of a class of preconditioned conjugate gradient methods"
(1981).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel, subroutine
from geomatch.kernels.simd import Lanes, Memory, lane, load, pointer, scratch, splat, store
from geomatch.solvers.multiscale.laplacian import BLOCK, NEIGHBOURS, TERMS, Field, Laplacian

_MIN_RIDGE = 1e-9  # of the largest entry, for a cell that has no entries
_RESIDUAL = 1e-6  # of its first square; the slow modes, which matter, are the last to converge
_MAX_ITERATIONS = 400


class _Triangles(NamedTuple):
    """The rows of L from the first on, and then those of U from the last on."""

    ends: NDArray[np.int32]
    others: NDArray[np.int32]
    blocks: NDArray[np.float64]


@inline
def _times(block: Memory, terms: Memory) -> Lanes:
    """A block is stored by columns."""
    return (load(block, 0, TERMS) * terms[0] + load(block, TERMS, TERMS) * terms[1]) + (
        load(block, 2 * TERMS, TERMS) * terms[2] + load(block, 3 * TERMS, TERMS) * terms[3]
    )


@inline
def _total(values: Lanes) -> float:
    return float((lane(values, 0) + lane(values, 1)) + (lane(values, 2) + lane(values, 3)))


@subroutine
def _project(basis: Memory, terms: Memory, into: Memory) -> None:
    """Multiply by the transpose of a block."""
    given = load(terms, 0, TERMS)
    for term in range(TERMS):
        into[term] = _total(load(basis, term * TERMS, TERMS) * given)


@inline
def _orthonormalise(block: Memory, ridge: float, basis: Memory) -> None:
    """By Gram-Schmidt, in the inner product of a block with `ridge` added to its diagonal."""
    for term in range(TERMS):
        own = pointer(basis, term * TERMS)
        own[term] = 1.0
        for before in range(term + 1):
            vector, other = load(own, 0, TERMS), load(basis, before * TERMS, TERMS)
            product = _total((_times(block, own) + vector * ridge) * other)
            vector = vector - other * product if before < term else vector / math.sqrt(product)
            store(own, 0, vector)


@kernel
def _split(
    matrix: Laplacian, ridges: Field, bases: Field, right_side: Field, into: _Triangles
) -> None:
    """Find each cell's basis, and put the matrix and the right side in those."""
    cells, count, column = len(ridges), 0, scratch(np.float64, TERMS)
    for cell in range(cells):
        basis, sources = pointer(bases, cell * BLOCK), pointer(right_side, cell * TERMS)
        _orthonormalise(pointer(matrix.blocks, cell * NEIGHBOURS * BLOCK), ridges[cell], basis)
        _project(basis, sources, sources)
    for line in range(2 * cells):
        cell = min(line, 2 * cells - 1 - line)
        for place in range(cell * NEIGHBOURS + 1, (cell + 1) * NEIGHBOURS):
            other, block = matrix.neighbours[place] - 1, pointer(matrix.blocks, place * BLOCK)
            if other >= 0 and (other < cell) == (line < cells):
                for at in range(0, BLOCK, TERMS):
                    store(column, 0, _times(block, pointer(bases, other * BLOCK + at)))
                    scaled = pointer(into.blocks, count * BLOCK + at)
                    _project(pointer(bases, cell * BLOCK), column, scaled)
                into.others[count], count = other, count + 1
        into.ends[line + 1] = count


@subroutine
def _substitute(triangles: _Triangles, is_upper: bool, field: Field) -> None:
    """Multiply a field by the inverse of I + L, or of I + U."""
    cells, others = len(field), pointer(triangles.others, 0)
    ends = pointer(triangles.ends, cells * is_upper)
    for line in range(cells):
        own = pointer(field, (cells - 1 - line if is_upper else line) * TERMS)
        total = load(own, 0, TERMS)
        for at in range(ends[line], ends[line + 1]):
            total -= _times(
                pointer(triangles.blocks, at * BLOCK), pointer(field, others[at] * TERMS)
            )
        store(own, 0, total)


@inline
def _dot(left: Field, right: Field) -> float:
    sums = splat(0.0, TERMS)
    for at in range(0, left.size, TERMS):
        sums += load(left, at, TERMS) * load(right, at, TERMS)
    return _total(sums)


@subroutine
def _combine(into: Field, first: Field, factor: float, second: Field) -> None:
    for at in range(0, into.size, TERMS):
        store(into, at, load(first, at, TERMS) + load(second, at, TERMS) * factor)


@kernel
def _iterate(triangles: _Triangles, bases: Field, residual: Field, room: Field) -> None:
    """`room` holds four fields of zeros, and the first receives the solution."""
    field, direction, step, image = room[0], room[1], room[2], room[3]
    _substitute(triangles, False, residual)
    first = norm = 0.0
    for _ in range(_MAX_ITERATIONS):
        before, norm = norm, _dot(residual, residual)
        first = first or norm
        if not norm > _RESIDUAL * first:
            break
        _combine(direction, residual, norm / before if before else 0.0, direction)
        _combine(step, direction, 0.0, direction)
        _substitute(triangles, True, step)
        _combine(image, direction, -1.0, step)
        _substitute(triangles, False, image)
        _combine(image, image, 1.0, step)
        stride = norm / _dot(direction, image)
        _combine(field, field, stride, step)
        _combine(residual, residual, -stride, image)
    for cell in range(len(field)):
        own = pointer(field, cell * TERMS)
        store(own, 0, _times(pointer(bases, cell * BLOCK), own))


def solve(matrix: Laplacian, right_side: Field, ridge: float, leaks: Field) -> Field:
    """The field whose flow carries these sources away.

    `ridge` of each cell's flow leaks away, and so much more for each unit of the field.
    """
    largest = matrix.blocks[::NEIGHBOURS, :: TERMS + 1].max(axis=1)
    ridges = ridge * largest + _MIN_RIDGE * (largest.max() or 1.0) + leaks
    cells, count = len(ridges), np.count_nonzero(matrix.neighbours)
    indices = np.zeros(2 * cells + 1, np.int32), np.empty(count, np.int32)
    triangles, bases = _Triangles(*indices, np.empty((count, BLOCK))), np.zeros((cells, BLOCK))
    residual, room = right_side.copy(), np.zeros((4, cells, TERMS))
    _split(matrix, ridges, bases, residual, triangles)
    _iterate(triangles, bases, residual, room)
    field: Field = room[0]
    return field
