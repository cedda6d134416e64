"""Our short pipeline and our wrapper, against Python's own run of the same functions."""

import pickle
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba import TypingError

from geomatch.kernels import cache_files
from geomatch.kernels.jit import inline, kernel, subroutine


class Inner(NamedTuple):
    flag: bool
    table: np.ndarray
    small: np.int8


class Outer(NamedTuple):
    span: tuple[int, int]
    inner: Inner
    scale: np.float32


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache_files, "cache_folders", lambda: (tmp_path,))


def fields(outer, flags, line):
    inner = outer.inner
    return outer.span, inner.flag, inner.table[1, 2], inner.small, outer.scale, flags, line[-1]


def test_nested_arguments_arrive_whole_when_compiled_and_when_loaded():
    table = np.arange(24.0).reshape(4, 6)[::-1, ::2]
    line = np.frombuffer(bytes(range(9)), np.uint8)
    arguments = (Outer((-3, 1 << 62), Inner(True, table, np.int8(-7)), np.float32(0.1)),)
    arguments += ((False, True, False), line)
    compiled, loaded = kernel(fields), kernel(fields)
    assert compiled(*arguments) == loaded(*arguments) == fields(*arguments)
    assert (len(compiled.stats.cache_hits), len(loaded.stats.cache_hits)) == (0, 1)


def test_an_argument_that_cannot_be_unpacked_is_an_error():
    second = kernel(lambda pair: pair[1])
    assert second((1, 2)) == 2
    with pytest.raises(OverflowError):
        second.overloads[second.signatures[0]].entry_point((1 << 70, 2))


def test_a_buffer_in_a_tuple_is_released():
    text = bytearray(b"abc")
    before = sys.getrefcount(text)
    assert kernel(lambda pair: len(pair[0]) + pair[1])((text, 1)) == 4
    assert sys.getrefcount(text) == before


@inline
def doubled(x):
    return 2 * x


@subroutine
def checked(x):
    if x < 0:
        raise ArithmeticError
    return x


@kernel
def collatz(x):
    while True:
        if checked(x) <= 1:
            return x + doubled(1) + doubled(2) + doubled(x)
        x = 3 * x + 1 if x % 2 else x // 2


def test_a_step_is_compiled_once_for_all_constants_and_may_raise():
    assert collatz(27) == 9
    assert len(doubled.signatures) == 1
    with pytest.raises(ArithmeticError):
        collatz(-1)


def test_a_kernel_can_be_called_by_another_and_pickled():
    assert collatz(3) == 9
    assert kernel(lambda x: collatz(x) + 1)(3) == 10
    assert pickle.loads(pickle.dumps(collatz))(3) == 9


def test_a_step_can_print_when_compiled_and_when_loaded(capsys):
    step = subroutine(lambda x: print("at", x))
    for x in range(2):
        kernel(lambda x: step(x))(x)
    assert capsys.readouterr().out == "at 0\nat 1\n"


def extremes(x, y, z):
    return min(x, y), max(x, y), min(x, y, z), max(z, 0, x)


@pytest.mark.parametrize("values", [(2.0, np.nan, 1.0), (np.nan, 0.0, -0.0), (np.int32(-1), 3, 2)])
def test_min_and_max_treat_nan_and_mixed_types_as_python_does(values):
    np.testing.assert_equal(kernel(extremes)(*values), extremes(*values))


def test_the_least_of_a_sequence_is_refused():
    with pytest.raises(TypingError, match="two numbers or more"):
        kernel(lambda pair: min(pair))((2, 1))


def test_a_kernels_own_copy_of_a_function_is_not_linked_into_other_numba_code():
    """That copy may have lost arguments, or pass them in other registers."""

    @subroutine
    def scaled(unused, value):
        return value * 3.5

    @kernel
    def ours(value):
        return scaled(0.0, value) + scaled(1.0, value * value)

    @numba.njit
    def theirs(value):
        return scaled(7.0, value)

    assert (ours(2.0), theirs(2.0)) == (21.0, 7.0)
