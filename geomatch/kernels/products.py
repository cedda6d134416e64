"""Sums of products of floats with no rounding, such as a plan's masses times its distances."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.simd import pointer, primitive, reinterpret, scratch

_MAX_TERMS = 1 << 14  # in one call of the kernel: products of 113 bits are added up in 128
_BYTES = 536  # for the largest product, the count of terms and a sign
_WORDS = 2 * _BYTES
UNIT = Fraction(1, 1 << 2 * 1074)  # every product of two floats is a whole multiple of it


@inline
def _mantissa_and_place(bits: int) -> tuple[int, int]:
    exponent = bits >> 52 & 0x7FF
    return bits & (1 << 52) - 1 | (exponent > 0) << 52, max(exponent - 1, 0)


@primitive
def _add_wide_product(_: Any, words: Any, x: Any, y: Any) -> Any:
    """Add the full product of two words to a number of two words, the low one first."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        wide = ir.IntType(128)
        total = builder.bitcast(args[0], wide.as_pointer())
        product = builder.mul(builder.sext(args[1], wide), builder.sext(args[2], wide))
        builder.store(builder.add(builder.load(total, align=8), product), total, align=8)

    return types.none(words, types.int64, types.int64), emit


@kernel
def _add_products(
    x: NDArray[np.float64], y: NDArray[np.float64], digits: NDArray[np.uint8]
) -> None:
    """Add up the products that start in each byte, and then carry from the lowest on."""
    sums, columns = scratch(np.int64, _WORDS), scratch(np.int64, _WORDS)
    for at in range(_WORDS):
        sums[at] = columns[at] = 0
    for k in range(len(x)):
        x_bits, y_bits = reinterpret(x[k], np.int64), reinterpret(y[k], np.int64)
        first, x_place = _mantissa_and_place(x_bits)
        second, y_place = _mantissa_and_place(y_bits)
        sign, place = (x_bits ^ y_bits) >> 63 | 1, x_place + y_place
        _add_wide_product(pointer(sums, 2 * (place >> 3)), first << (place & 7), sign * second)
    carry = 0
    for digit in range(len(digits)):
        low, high = sums[2 * digit], sums[2 * digit + 1]
        columns[digit + 4] += low >> 32 & 0xFFFFFFFF
        columns[digit + 8] += high & 0xFFFFFFFF
        columns[digit + 12] += high >> 32
        carry += columns[digit] + (low & 0xFFFFFFFF)
        digits[digit], carry = carry & 0xFF, carry >> 8


def exact_dot(x: NDArray[Any], y: NDArray[Any]) -> int:
    """The sum of `x * y` in multiples of `UNIT`, once both are finite float64."""
    total, digits = 0, np.empty(_BYTES, np.uint8)
    for start in range(0, len(x), _MAX_TERMS):
        first, second = (
            np.require(values[start : start + _MAX_TERMS], np.float64, ["C", "W"])
            for values in (x, y)
        )
        _add_products(first, second, digits)
        total += int.from_bytes(digits.data, "little", signed=True)
    return total


def nearest(value: Fraction) -> float:
    """The nearest float, which may be infinite."""
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def rounded_down(value: Fraction) -> float:
    near = nearest(value)
    return near if near <= value else math.nextafter(near, -math.inf)
