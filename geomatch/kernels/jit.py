"""Compile functions with numba, and keep the machine code between processes."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.registry import CPUDispatcher
from numba.core.types.functions import Dispatcher
from numba.core.types.misc import unliteral
from numba.extending import register_jitable
from numpy.typing import NDArray

from geomatch.kernels.cache import KernelCache
from geomatch.kernels.fingerprint import fingerprint
from geomatch.kernels.pipeline import Pipeline

F = TypeVar("F", bound=Callable[..., Any])

# All are stated, since numba takes what is left open from whichever caller it compiles first.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}
_INNER = {"_nrt": False, "no_cpython_wrapper": True}


class _Function(CPUDispatcher):  # type: ignore[misc]
    def __init__(self, function: Any, local_types: Any, options: dict[str, Any]) -> None:
        super().__init__(function, local_types, options, pipeline_class=Pipeline)
        self._cache = KernelCache(self)


class _Step(_Function):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        # numba would compile a copy for each constant that is passed. LLVM folds those anyway.
        return super().get_call_template(tuple(map(unliteral, args)), kws)


class _Kernel(_Function):
    @functools.cached_property
    def _step(self) -> _Step:
        return _Step(self.py_func, {}, self.targetoptions | {"no_cpython_wrapper": True})

    @property
    def _numba_type_(self) -> Any:
        """Compiled code calls a copy, since only machine code is kept of a kernel."""
        return Dispatcher(self._step)


def _jit(function: F, **flags: Any) -> F:
    if numba.config.DISABLE_JIT:
        return function
    # The linker merges functions of one name, and numba tells the closures of one factory apart
    # only by a count, which can coincide between the processes that filled the cache.
    if cells := function.__closure__:
        function.__qualname__ += "_" + fingerprint([cell.cell_contents for cell in cells])[:8]
    kind = _Step if flags.get("no_cpython_wrapper") else _Kernel
    if kind is _Kernel and hasattr(function.__annotations__.get("return"), "_fields"):
        # Making one runs Python code, and numba crashes if Ctrl-C is raised there.
        raise TypeError(f"the kernel {function.__qualname__} must not return a named tuple")
    return cast(F, kind(function, {}, {"nopython": True} | _OPTIONS | flags))


def kernel(function: F) -> F:
    """A cached function that runs without the GIL. It cannot allocate, so it counts no refs."""
    return _jit(function, _nrt=False, forceinline=False)


def allocating_kernel(function: F) -> F:
    """A cached function that runs without the GIL and may create arrays."""
    return _jit(function, _nrt=True, forceinline=False)


def inline(function: F) -> F:
    """A small step of a kernel, merged into its callers. Python must not call it."""
    return _jit(function, **_INNER, forceinline=True)


def subroutine(function: F) -> F:
    """A step that only kernels call, and that is too large or too rare to be merged into them."""
    return _jit(function, **_INNER, forceinline=False)


def shared(function: F) -> F:
    """A small function that both Python and kernels call."""
    options = {"_nrt": False, "forceinline": True}
    vars(function)["jit_options"] = options  # for its callers' fingerprints
    return cast(F, register_jitable(**options)(function))


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """For a kernel that takes users' arrays, which would be compiled again for a read-only one."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
