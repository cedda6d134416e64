import math
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geomatch.kernels.products import UNIT, exact_dot, rounded_down

FINITE = st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(st.tuples(FINITE, FINITE), min_size=1))
def test_products_are_added_exactly(terms):
    expected = sum(Fraction(x) * Fraction(y) for x, y in terms)
    assert exact_dot(*np.array(terms).T) * UNIT == expected
    below = rounded_down(expected)
    assert below <= expected < math.nextafter(below, math.inf)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("exponent", [*range(8), 971])
def test_many_products_of_full_mantissas_do_not_overflow(sign, exponent):
    x, y, count = math.ldexp(2**53 - 1, exponent), sign * sys.float_info.max, 70_000
    total = exact_dot(np.full(count, x), np.full(count, y))
    assert total * UNIT == count * Fraction(x) * Fraction(y)
