"""Name a kernel after all that goes into its machine code.

That is its bytecode and, step by step, every function, class and constant that the bytecode names.
Paths, dates, comments and line numbers play no part, and neither does the rest of a module.
"""

import enum
import functools
import hashlib
import importlib
import sys
from collections.abc import Iterable
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from numba import extending

types: Any = importlib.import_module("numba.core.types")  # its stubs lack the tuple types
# Their versions are part of the cache's key, so their functions need only be named.
_LIBRARIES = frozenset({"numba", "llvmlite", "numpy", *sys.stdlib_module_names})
_PLAIN = (type(None), type(...), int, float, complex, str, bytes, np.generic, np.dtype, slice)
# A module that calls one of these changes how code compiles, without being named by that code.
_REGISTRARS = ("overload", "overload_method", "overload_attribute", "lower_builtin")


class _Bytecode(NamedTuple):
    digest: str
    names: tuple[str, ...]


def _hashed(parts: Iterable[object]) -> str:
    return hashlib.sha256("\0".join(map(str, parts)).encode(errors="backslashreplace")).hexdigest()


def _is_library(module: str | None) -> bool:
    return (module or "builtins").partition(".")[0] in _LIBRARIES


@functools.cache
def _bytecode(code: CodeType, doc: str | None = None) -> _Bytecode:
    """The instructions and literals of a function, and the names that it or its inner ones use."""
    parts: list[object] = [code.co_code, getattr(code, "co_exceptiontable", b""), code.co_names]
    parts += [code.co_varnames, code.co_freevars, code.co_argcount, code.co_flags]
    names = list(code.co_names)
    for literal in code.co_consts:
        if isinstance(literal, CodeType):
            inner = _bytecode(literal)
            parts.append(inner.digest)
            names += inner.names
        elif isinstance(literal, frozenset):
            parts.append(sorted(map(repr, literal)))
        else:
            parts.append("doc" if doc and literal is doc else repr(literal))
    return _Bytecode(_hashed(parts), tuple(dict.fromkeys(names)))


@functools.cache
def _extends_numba(module: ModuleType) -> bool:
    return any(vars(module).get(name) is getattr(extending, name) for name in _REGISTRARS)


class _Description:
    """A text that differs between any two values that would compile differently."""

    def __init__(self, within: ModuleType | None = None) -> None:
        self.parts: list[object] = []
        self._within = within
        self._seen: dict[object, int] = {}

    def _is_new(self, value: object) -> bool:
        if value in self._seen:
            self.parts.append(f"#{self._seen[value]}")
            return False
        self._seen[value] = len(self._seen)
        return True

    def add(self, value: Any, names: tuple[str, ...] = ()) -> None:
        """`names` are the attributes that may be read from the value."""
        self.parts.append(type(value).__name__)
        if isinstance(value, _PLAIN):
            self.parts.append(repr(value))
        elif isinstance(value, tuple | list):
            self.parts += [len(value), getattr(value, "_fields", None)]
            for item in value:
                self.add(item)
        elif isinstance(value, dict):
            self.add(list(value.items()))
        elif isinstance(value, np.ndarray):
            self.parts += [value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
        elif isinstance(value, enum.Enum):
            self.add(value.value)
        elif isinstance(value, types.Type):
            self._add_numba_type(value)
        elif isinstance(value, ModuleType):
            self._add_module(value, names)
        elif isinstance(value, FunctionType):
            self._add_function(value)
        elif isinstance(value, type):
            self._add_class(value)
        elif extending.is_jitted(value):
            self.add([value.targetoptions, value.locals, value.py_func])
        else:  # an intrinsic, which wraps its definition, or else a built-in function
            self.parts.append(getattr(value, "__name__", None))
            if definition := getattr(value, "__wrapped__", None):
                self.add(definition)

    def _add_numba_type(self, kind: Any) -> None:
        if isinstance(kind, types.BaseTuple):
            self.add([getattr(kind, "instance_class", None), *kind.types])
        elif isinstance(kind, types.Dispatcher):
            self.add(kind.dispatcher)
        elif isinstance(kind, types.Function):
            self.add(kind.typing_key)
        else:
            self.parts.append(kind)

    def _add_module(self, module: ModuleType, names: tuple[str, ...]) -> None:
        self.parts.append(module.__name__)
        if not _is_library(module.__name__) and self._is_new((module, names)):
            self._add_named(vars(module), names)

    def _add_named(self, namespace: dict[str, Any], names: tuple[str, ...]) -> None:
        for name in names:
            if name in namespace and not name.startswith("__"):
                self.parts.append(name)
                self.add(namespace[name], names)

    def _add_class(self, kind: type) -> None:
        self.parts += [kind.__module__, kind.__qualname__, getattr(kind, "_fields", None)]
        if not _is_library(kind.__module__) and self._is_new(kind):
            self.add(getattr(kind, "_field_defaults", None))
            self.add(dict(getattr(kind, "__members__", {})))

    def _add_function(self, function: FunctionType) -> None:
        self.parts += [function.__module__, function.__qualname__]
        if _is_library(function.__module__) or not self._is_new(function):
            return
        code = _bytecode(function.__code__, function.__doc__)
        self.parts.append(code.digest)
        self.add([function.__defaults__, function.__kwdefaults__, vars(function)])
        for cell in function.__closure__ or ():
            self.add(cell.cell_contents, code.names)
        self._add_named(function.__globals__, code.names)
        module = sys.modules.get(function.__module__)
        if module and _extends_numba(module) and self._is_new(module):
            if self._within:
                self.add_extension(module)
            else:
                self.parts.append(_extension_digest(module))

    def add_extension(self, module: ModuleType) -> None:
        """A whole module, any part of which may change how code compiles."""
        self._is_new(module)
        self.parts.append(hashlib.sha256(Path(module.__file__ or "").read_bytes()).hexdigest())
        self._add_named(vars(module), tuple(vars(module)))


@functools.cache
def _extension_digest(module: ModuleType) -> str:
    """Found once, since nearly every kernel reaches the module of vectors."""
    description = _Description(within=module)
    description.add_extension(module)
    return _hashed(description.parts)


def extent(function: object) -> int:
    """A rough measure of how much code a function reaches."""
    description = _Description()
    description.add(function)
    return len(description.parts)


def fingerprint(*values: object) -> str:
    """A hash of functions, numba types and constants, and of all that they reach."""
    description = _Description()
    description.add(values)
    return _hashed(description.parts)
