"""The function through which Python calls a kernel that allocates nothing.

numba repeats the code that unpacks an array or an integer for each one among the arguments. With
named tuples of dozens, that takes longer to compile than most kernels. Here each has one function.
"""

import importlib
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.callwrapper import PyCallWrapper
from numba.core.pythonapi import NativeValue, PythonAPI

types: Any = importlib.import_module("numba.core.types")  # its stubs lack the tuple types


def _is_plain(kind: Any) -> bool:
    """Whether a value holds nothing that must be released after the call."""
    if isinstance(kind, types.BaseTuple):
        return all(map(_is_plain, kind))
    return isinstance(kind, types.Array | types.Number | types.Boolean)


class _Unpacker(PythonAPI):  # type: ignore[misc]
    def to_native_value(self, typ: Any, obj: Any) -> Any:
        if not _is_plain(typ):
            return super().to_native_value(typ, obj)
        into = cgutils.alloca_once(self.builder, self.context.get_value_type(typ))
        failed = self._unpack(typ, obj, into)
        return NativeValue(self.builder.load(into), is_error=failed)

    def _unpack(self, kind: Any, value: Any, into: Any) -> Any:
        """Returns whether it failed."""
        name = f"unpack {kind}"
        if name not in self.module.globals:
            signature = ir.FunctionType(cgutils.bool_t, [value.type, into.type])
            function = ir.Function(self.module, signature, name)
            function.attributes.add("noinline")
            builder = ir.IRBuilder(function.append_basic_block())
            builder.ret(_Unpacker(self.context, builder)._define(kind, *function.args))
        return self.builder.call(self.module.globals[name], [value, into])

    def _define(self, kind: Any, value: Any, into: Any) -> Any:
        if not isinstance(kind, types.BaseTuple):
            native = super().to_native_value(kind, value)
            self.builder.store(native.value, into)
            return native.is_error
        failed = cgutils.false_bit  # the dispatcher has checked the tuple's length
        for at, member in enumerate(kind):
            field = cgutils.gep_inbounds(self.builder, into, 0, at)
            item = self.tuple_getitem(value, at)
            failed = self.builder.or_(failed, self._unpack(member, item, field))
        return failed


class _Wrapper(PyCallWrapper):  # type: ignore[misc]
    def build_wrapper(self, api: Any, builder: Any, *arguments: Any) -> None:
        super().build_wrapper(_Unpacker(self.context, builder), builder, *arguments)


def add_wrapper(context: Any, library: Any, function: Any, environment: Any, nogil: bool) -> None:
    """Put the wrapper of a function, given by numba's descriptor, into its library."""
    module = context.create_module("wrapper")
    signature = context.call_conv.get_function_type(function.restype, function.argtypes)
    callee = ir.Function(module, signature, function.llvm_func_name)
    _Wrapper(context, module, callee, function, environment, None, nogil).build()
    library.add_ir_module(module)
