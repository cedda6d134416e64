"""Sums of products of floats with no rounding, such as a plan's masses times its distances."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geomatch.kernels.jit import inline, kernel
from geomatch.kernels.simd import reinterpret, scratch

_PART = 27  # bits in half a mantissa, so that the product of two halves fits in a word
_MASK = (1 << _PART) - 1
_MAX_TERMS = 1 << 20  # in one call of the kernel
_PLACES = 4288  # bits for the largest product, the count of terms and a sign
UNIT = Fraction(1, 1 << 2 * 1074)  # every product of two floats is a whole multiple of it


@inline
def _mantissa_and_place(bits: int) -> tuple[int, int]:
    exponent = bits >> 52 & 0x7FF
    return bits & (1 << 52) - 1 | (exponent > 0) << 52, max(exponent - 1, 0)


@kernel
def _add_products(
    x: NDArray[np.float64], y: NDArray[np.float64], digits: NDArray[np.uint8]
) -> None:
    bins = scratch(np.int64, _PLACES)
    for place in range(_PLACES):
        bins[place] = 0
    for k in range(len(x)):
        x_bits, y_bits = reinterpret(x[k], np.int64), reinterpret(y[k], np.int64)
        first, x_place = _mantissa_and_place(x_bits)
        second, y_place = _mantissa_and_place(y_bits)
        sign, place = (x_bits ^ y_bits) >> 63 | 1, x_place + y_place
        low = (first & _MASK) * (second & _MASK)
        middle = (first >> _PART) * (second & _MASK) + (first & _MASK) * (second >> _PART)
        high = (first >> _PART) * (second >> _PART)
        bins[place] += sign * (low & _MASK)
        bins[place + _PART] += sign * ((low >> _PART) + (middle & _MASK))
        bins[place + 2 * _PART] += sign * ((middle >> _PART) + (high & _MASK))
        bins[place + 3 * _PART] += sign * (high >> _PART)
    carry = 0
    for digit in range(len(digits)):
        for bit in range(8):
            carry += bins[8 * digit + bit] << bit
        digits[digit], carry = carry & 0xFF, carry >> 8


def exact_dot(x: NDArray[Any], y: NDArray[Any]) -> int:
    """The sum of `x * y` in multiples of `UNIT`, once both are finite float64."""
    total, digits = 0, np.empty(_PLACES // 8, np.uint8)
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
