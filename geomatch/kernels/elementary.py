"""Powers and arctangents of vectors, from series, so that every machine gets the same bits."""

import math

import numpy as np

from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.simd import Lanes, maximum, minimum, reinterpret, where

# Each series is cut where its next term is below 2^-54 on the reduced range.
_LOG2_SERIES = tuple(2 / math.log(2) / (2 * k + 1) for k in reversed(range(12)))
_EXP2_SERIES = tuple(math.log(2) ** k / math.factorial(k) for k in reversed(range(14)))
_ATAN_SERIES = tuple((-1) ** k / (2 * k + 1) for k in reversed(range(21)))
_ARC_SERIES = tuple(math.comb(2 * k, k) / 16**k / (2 * k + 1) for k in reversed(range(9)))
SHORT_CHORD = 0.25
_MANTISSA = (1 << 52) - 1
_ONE = 1023 << 52
_ROOT_TWO = math.sqrt(2)
# From 2^52 on, a float's last bits count units. AVX2 has no other quick way to and from int64.
_UNITS = 2.0**52
_UNITS_BITS = 1075 << 52


@inline
def _polynomial(terms: tuple[float, ...], x: Lanes) -> Lanes:
    """Highest of an even number of terms first. By pairs, the chain to wait for is half as long."""
    square, total = x * x, x * terms[0] + terms[1]
    for at in range(2, len(terms) - 2, 2):
        total = total * square + (x * terms[at] + terms[at + 1])
    return (total * x + terms[-2]) * x + terms[-1]


@inline
def log2(x: Lanes) -> Lanes:
    bits = reinterpret(x, np.int64)
    mantissa = reinterpret(bits & _MANTISSA | _ONE, np.float64)
    exponent = reinterpret(bits >> 52 | _UNITS_BITS, np.float64) - (_UNITS + 1023)
    high = mantissa > _ROOT_TWO
    mantissa = where(high, mantissa * 0.5, mantissa)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    return where(high, exponent + 1.0, exponent) + z * _polynomial(_LOG2_SERIES, z * z)


@inline
def exp2(x: Lanes) -> Lanes:
    x = maximum(x, -1023.0)
    biased = x + (_UNITS + 1024)
    series = _polynomial(_EXP2_SERIES, x - (biased - (_UNITS + 1024)))
    return series * reinterpret(reinterpret(biased, np.int64) - 1 << 52, np.float64)


@subroutine
def power(x: Lanes, exponent: float) -> Lanes:
    """x ** exponent for x from 0 to a few hundred. Small results are accurate only absolutely."""
    if exponent == 2.0:
        return x * x
    if exponent == 3.0:
        return x * x * x
    return where(x > 0.0, exp2(log2(x) * exponent), 0.0)


@subroutine
def angle(opposite: Lanes, adjacent: Lanes) -> Lanes:
    """atan2 for lengths, which are not negative and not both zero."""
    short, long = minimum(opposite, adjacent), maximum(opposite, adjacent)
    wide = short > long * (_ROOT_TWO - 1)
    z = where(wide, short - long, short) / where(wide, short + long, long)
    square = z * z
    series = square * 0.0
    for coefficient in _ATAN_SERIES:
        series = series * square + coefficient
    acute = z * series + where(wide, math.pi / 4, 0.0)
    return where(opposite > adjacent, math.pi / 2 - acute, acute)


@inline
def short_arc(chord: Lanes) -> Lanes:
    """The arc over a chord of the unit circle: exact up to `SHORT_CHORD`, and too low beyond."""
    square = chord * chord
    series = square * 0.0
    for coefficient in _ARC_SERIES:
        series = series * square + coefficient
    return chord * series
