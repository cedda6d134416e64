"""Keep the kernels' machine code between processes.

numba's own cache watches only the file of the outermost function, so it serves stale code, and its
index files neither survive damage nor bear two writers. Here an entry is one file, named after the
function's fingerprint, its argument types and the machine.
"""

import functools
import os
import pickle
import sys
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np
from llvmlite import binding
from numba.core import event, sigutils
from numba.core.caching import NullCache
from numba.core.compiler import compile_result
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from geomatch.kernels import compilation
from geomatch.kernels.cache_files import compiler_settings, read_entry, write_entry
from geomatch.kernels.fingerprint import fingerprint
from geomatch.kernels.linking import KernelLibrary, StepLibrary

_FORMAT = 5


@functools.cache
def _toolchain() -> str:
    versions = [library.__version__ for library in (numba, llvmlite, np)]
    return f"{_FORMAT} {sys.version} {versions} {compiler_settings()}"


class _Entry(NamedTuple):
    kind: type[StepLibrary] | type[KernelLibrary]
    code: bytes
    outside_symbols: list[str]
    descriptor: Any
    signature: Any
    environment: Any
    environments: list[Any]  # with those of the steps


def _load(name: str, context: Any) -> Any:
    content = read_entry(name)
    if content is None:
        return None
    try:
        entry: _Entry = pickle.loads(content)
    except (pickle.UnpicklingError, ImportError, AttributeError):  # it names what has moved
        return None
    # numba's runtime and the rest of its compiler are slow to start, and few kernels call them.
    if any(symbol.startswith("NRT_") for symbol in entry.outside_symbols):
        rtsys.initialize(context)
    if not all(map(binding.address_of_symbol, entry.outside_symbols)):
        context.refresh()
    library = entry.kind.restored(context.codegen(), entry.descriptor.qualname, entry.code)
    for environment in entry.environments:
        library.codegen.set_env(environment.env_name, environment)
    return compile_result(
        typing_context=context.typing_context,
        target_context=context,
        entry_point=context.get_executable(library, entry.descriptor, entry.environment),
        library=library,
        fndesc=entry.descriptor,
        signature=entry.signature,
        environment=entry.environment,
        referenced_envs=entry.environments,
        objectmode=False,
        lifted=(),
        reload_init=[],
    )


def _save(name: str, compiled: Any) -> None:
    library, descriptor = compiled.library, compiled.fndesc
    descriptor.typemap = descriptor.calltypes = None  # large, and of no more use
    code = (type(library), library.code(), library.outside_symbols())
    environments = (compiled.environment, library.environments())
    write_entry(name, dumps(_Entry(*code, descriptor, compiled.signature, *environments)))


class KernelCache(NullCache):  # type: ignore[misc]
    """What a numba dispatcher asks for compiled code before it compiles, and tells afterwards."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._requests: dict[tuple[Any, ...], compilation.Request] = {}

    def _request(self, signature: Any) -> compilation.Request:
        arguments = tuple(sigutils.normalize_signature(signature)[0])
        if arguments not in self._requests:
            processor = self._dispatcher.targetctx.codegen().magic_tuple()
            key = fingerprint(self._dispatcher, arguments, processor, _toolchain())
            entry = f"{self._dispatcher.__name__}-{key[:32]}"
            self._requests[arguments] = compilation.Request(self._dispatcher, arguments, entry)
        return self._requests[arguments]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        request = self._request(sig)
        compiled = _load(request.entry, target_context)
        if not compilation.is_under_way():
            compilation.requests.append(request)
            if compiled is None:
                compilation.note_miss(request)
                compiled = _load(request.entry, target_context)  # a helper may have made it
        return compiled

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not (cres.lifted or cres.library.has_dynamic_globals):
            request = self._request(sig)
            _save(request.entry, cres)
            compilation.note_saved(request)


class _Listener(event.Listener):  # type: ignore[misc]
    def on_start(self, started: Any) -> None:
        if isinstance(getattr(started.data["dispatcher"], "_cache", None), KernelCache):
            compilation.enter()

    def on_end(self, ended: Any) -> None:
        if isinstance(getattr(ended.data["dispatcher"], "_cache", None), KernelCache):
            compilation.leave()


event.register("numba:compile", _Listener())
if hasattr(os, "register_at_fork"):  # a child that inherited the lock held could call no new kernel
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
