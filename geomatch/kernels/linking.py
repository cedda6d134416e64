"""Make machine code only for kernels, and keep their inner steps as LLVM's bitcode.

numba optimises every function twice and makes machine code for it, and again for its copy in each
caller. Only the outermost copy ever runs, so here a kernel is optimised once, as a whole program.
"""

import inspect
from types import SimpleNamespace
from typing import Any, Self

from llvmlite import binding
from numba.core.codegen import CPUCodegen, JITCodeLibrary
from numba.core.environment import lookup_environment

_ENVIRONMENT_PREFIX = "_ZN08NumbaEnv"
_WRAPPER_PREFIX = "_ZN7cpython"
# Older releases of numba build one pipeline for a module, and need the real module for it.
_HAS_ONE_PIPELINE = "llvm_module" in inspect.signature(CPUCodegen._function_pass_manager).parameters


class Library(JITCodeLibrary):  # type: ignore[misc]
    """The code of one function, and of all that it calls."""

    _final_module: Any

    def environments(self) -> list[Any]:
        """The objects in which numba keeps the Python constants that this code uses."""
        names = [variable.name for variable in self._final_module.global_variables]
        found = [lookup_environment(name) for name in names if name.startswith(_ENVIRONMENT_PREFIX)]
        return [each for each in found if each is not None and each.can_cache()]

    def _optimize_functions(self, module: Any) -> None:
        if _HAS_ONE_PIPELINE:
            super()._optimize_functions(module)
            return
        # numba builds a pipeline even for a function that is only declared, as most are.
        module.data_layout = self._codegen._data_layout
        defined = [function for function in module.functions if not function.is_declaration]
        super()._optimize_functions(SimpleNamespace(functions=defined))


class StepLibrary(Library):
    """A function that only other compiled functions call."""

    @classmethod
    def restored(cls, codegen: Any, name: str, code: bytes) -> Self:
        """The library whose `code` this is."""
        library = cls(codegen, name)
        library._final_module = library._shared_module = binding.parse_bitcode(code)
        library._finalized = True
        return library

    def code(self) -> bytes:
        """The bitcode."""
        return bytes(self._get_module_for_linking().as_bitcode())

    def outside_symbols(self) -> list[str]:
        """Nothing has to be found until a kernel is loaded."""
        return []

    @property
    def codegen(self) -> Any:
        """Environments are set by each kernel, since a step has no variables of its own."""
        return SimpleNamespace(set_env=lambda name, environment: None)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_final_module(self) -> None:
        """Each kernel is optimised as a whole, with all that it calls."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class KernelLibrary(Library):
    """A function that Python calls."""

    @classmethod
    def restored(cls, codegen: Any, name: str, code: bytes) -> Self:
        """The library whose `code` this is."""
        library = cls(codegen, name)
        library.enable_object_caching()
        library._set_compiled_object(code)
        library._finalize_final_module()
        return library

    def code(self) -> bytes:
        """The machine code."""
        return bytes(self._get_compiled_object())

    def outside_symbols(self) -> list[str]:
        """What the process must provide before the code can be loaded."""
        parts = (*self._final_module.functions, *self._final_module.global_variables)
        names = [part.name for part in parts if part.is_declaration]
        return [name for name in names if not name.startswith("llvm.")]

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        for environment in self.environments():
            self._codegen.set_env(environment.env_name, environment)
        return int(self._codegen._engine.get_function_address(name))

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # What is private can lose the arguments that it does not use, and most are such. Were it
        # only internal, its name would stay, and the JIT would link other numba code to it.
        for function in self._final_module.functions:
            if not (function.is_declaration or function.name.startswith(_WRAPPER_PREFIX)):
                function.linkage = "private"
        passes = self._codegen._module_pass_manager()
        if _HAS_ONE_PIPELINE:
            passes.run(self._final_module)
        else:
            passes[0].run(self._final_module, passes[1])
