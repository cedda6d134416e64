"""Vectors of fixed width for kernels, which LLVM maps onto whatever the processor has.

Every operation is plain IEEE arithmetic, lane by lane, so the bits do not depend on the machine.
Arithmetic and comparison operators work on vectors, and a scalar stands for all lanes.
Memory is a C-contiguous array or a `scratch` pointer, addressed by flat index.
"""

import functools
import importlib
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

Lanes: TypeAlias = Any
Memory: TypeAlias = Any

types: Any = importlib.import_module("numba.core.types")  # its stubs lack what is used here
_I32 = ir.IntType(32)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"{dtype}x{lanes}")

    @property
    def is_float(self) -> bool:
        return isinstance(self.dtype, types.Float)

    @property
    def suffix(self) -> str:
        return f"v{self.lanes}{'f' if self.is_float else 'i'}{self.dtype.bitwidth}"


def _init_model(self: Any, manager: Any, vector: _Vector) -> None:
    is_mask = vector.dtype == types.boolean
    element = ir.IntType(1) if is_mask else manager.lookup(vector.dtype).get_value_type()
    models.PrimitiveModel.__init__(self, manager, vector, ir.VectorType(element, vector.lanes))


register_model(_Vector)(type("_VectorModel", (models.PrimitiveModel,), {"__init__": _init_model}))


def primitive(define: Callable[..., Any]) -> Callable[..., Any]:
    """An operation given as its signature and the function that emits its code."""
    compiled: Callable[..., Any] = intrinsic(prefer_literal=True)(define)
    return compiled


def _call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _spread(context: Any, builder: Any, value: Any, given: Any, vector: _Vector) -> Any:
    if isinstance(given, _Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    one = builder.insert_element(blank, context.cast(builder, value, given, vector.dtype), _I32(0))
    return builder.shuffle_vector(one, blank, ir.Constant(ir.VectorType(_I32, vector.lanes), None))


def _common(*given: Any) -> _Vector | None:
    vectors = {kind for kind in given if isinstance(kind, _Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _define(functions: list[Any], on_floats: str, on_integers: str) -> None:
    compares = not on_integers.isalpha()

    def generic(_: Any, args: Any, keywords: Any) -> Any:
        if vector := _common(*args):
            result = _Vector(types.boolean, vector.lanes) if compares else vector
            return signature(result, *(types.unliteral(kind) for kind in args))
        return None

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        vector = _common(*sig.args)
        assert vector is not None
        x, y = (_spread(context, builder, args[k], sig.args[k], vector) for k in range(2))
        if compares:
            compare = builder.fcmp_ordered if vector.is_float else builder.icmp_signed
            return compare(on_floats, x, y)
        name = on_floats if vector.is_float else on_integers
        return getattr(builder, name + "_" * (name in ("and", "or")))(x, y)

    for function in functions:
        infer_global(function)(type("_Template", (AbstractTemplate,), {"generic": generic}))
        for pair in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
            lower_builtin(function, *pair)(emit)


_define([operator.add, operator.iadd], "fadd", "add")
_define([operator.sub, operator.isub], "fsub", "sub")
_define([operator.mul, operator.imul], "fmul", "mul")
_define([operator.truediv], "fdiv", "sdiv")
_define([operator.and_], "", "and")
_define([operator.or_], "", "or")
_define([operator.xor], "", "xor")
_define([operator.lshift], "", "shl")
_define([operator.rshift], "", "lshr")
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, "==": operator.eq}
for _symbol, _function in _COMPARISONS.items():
    _define([_function], _symbol, _symbol)


def _address(context: Any, builder: Any, kind: Any, memory: Any, index: Any) -> Any:
    if isinstance(kind, types.Array):
        memory = context.make_array(kind)(context, builder, memory).data
    return builder.gep(memory, [index], inbounds=True)


@primitive
def scratch(_: Any, dtype: Any, size: Any) -> Any:
    """Room for a constant count of numbers on the stack."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        element = context.get_data_type(dtype.dtype)
        with builder.goto_entry_block():
            room = builder.alloca(ir.ArrayType(element, size.literal_value))
        room.align = 64
        return builder.bitcast(room, element.as_pointer())

    return types.CPointer(dtype.dtype)(dtype, size), emit


@primitive
def pointer(_: Any, memory: Any, index: Any) -> Any:
    """The memory from a flat index on. Unlike an array's, its indices cost no sign test."""
    return types.CPointer(memory.dtype)(memory, types.intp), lambda c, builder, s, args: _address(
        c, builder, memory, *args
    )


@primitive
def splat(_: Any, value: Any, lanes: Any) -> Any:
    """A value in every lane."""
    vector = _Vector(types.unliteral(value), lanes.literal_value)
    return vector(vector.dtype, lanes), lambda context, builder, sig, args: _spread(
        context, builder, args[0], vector.dtype, vector
    )


@primitive
def count_up(_: Any, dtype: Any, lanes: Any) -> Any:
    """0, 1, 2 and so on."""
    vector = _Vector(dtype.dtype, lanes.literal_value)
    return vector(dtype, lanes), lambda context, *_: ir.Constant(
        context.get_value_type(vector), list(range(vector.lanes))
    )


@primitive
def load(_: Any, memory: Any, index: Any, lanes: Any) -> Any:
    """Consecutive numbers as a vector."""
    vector = _Vector(memory.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        address = _address(context, builder, memory, *args[:2])
        whole = builder.bitcast(address, context.get_value_type(vector).as_pointer())
        return builder.load(whole, align=1)

    return vector(memory, types.intp, lanes), emit


@primitive
def store(_: Any, memory: Any, index: Any, vector: Any) -> Any:
    """Write a vector to consecutive places."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        address = _address(context, builder, memory, *args[:2])
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=1)

    return (types.none(memory, types.intp, vector), emit) if vector.dtype == memory.dtype else None


@primitive
def gather(_: Any, memory: Any, indices: Any) -> Any:
    """The number at each lane's index."""
    vector = _Vector(memory.dtype, indices.lanes)

    # One load a lane: on AMD processors that is faster than the gather instruction.
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        result = ir.Constant(context.get_value_type(vector), ir.Undefined)
        for k in range(vector.lanes):
            index = builder.zext(builder.extract_element(args[1], _I32(k)), ir.IntType(64))
            value = builder.load(_address(context, builder, memory, args[0], index))
            result = builder.insert_element(result, value, _I32(k))
        return result

    return vector(memory, indices), emit


@primitive
def prefetch(_: Any, memory: Any, index: Any) -> Any:
    """Ask for a cache line ahead of its use."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, memory, *args), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(3), _I32(1))

    return types.none(memory, types.intp), emit


@primitive
def lane(_: Any, vector: Any, index: Any) -> Any:
    """One number of a vector."""
    return vector.dtype(vector, types.intp), lambda c, builder, s, args: builder.extract_element(
        *args
    )


@primitive
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """For each lane, `yes` if the mask is set and else `no`."""
    vector = _common(yes, no) or _Vector(types.unliteral(yes), mask.lanes)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        x, y = (_spread(context, builder, args[k], sig.args[k], vector) for k in (1, 2))
        return builder.select(args[0], x, y)

    return vector(mask, types.unliteral(yes), types.unliteral(no)), emit


def _extreme(symbol: str) -> Callable[..., Any]:
    def define(_: Any, left: Any, right: Any) -> Any:
        vector = _common(left, right)
        assert vector is not None

        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            x, y = (_spread(context, builder, args[k], sig.args[k], vector) for k in range(2))
            compare = builder.fcmp_ordered if vector.is_float else builder.icmp_signed
            return builder.select(compare(symbol, x, y), x, y)

        return vector(types.unliteral(left), types.unliteral(right)), emit

    return primitive(define)


def _lanewise(name: str) -> Callable[..., Any]:
    def define(_: Any, vector: Any) -> Any:
        return vector(vector), lambda c, builder, s, args: _call(
            builder, f"llvm.{name}.{vector.suffix}", args[0].type, args[0]
        )

    return primitive(define)


# Where a lane holds a NaN, these two give their second argument.
minimum, maximum = _extreme("<"), _extreme(">")
sqrt, absolute = _lanewise("sqrt"), _lanewise("fabs")


@primitive
def min_lane(_: Any, vector: Any) -> Any:
    """The least number of a vector."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        compare = builder.fcmp_ordered if vector.is_float else builder.icmp_signed
        value, half = args[0], vector.lanes // 2
        while half:
            x, y = (
                builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_I32, half), part))
                for part in (list(range(half)), list(range(half, 2 * half)))
            )
            value, half = builder.select(compare("<", x, y), x, y), half // 2
        return builder.extract_element(value, _I32(0))

    return vector.dtype(vector), emit


@primitive
def sum_lanes(_: Any, vector: Any) -> Any:
    """The numbers of a vector, added from the first on."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        values = (builder.extract_element(args[0], _I32(k)) for k in range(vector.lanes))
        return functools.reduce(builder.fadd if vector.is_float else builder.add, values)

    return vector.dtype(vector), emit


@primitive
def any_lane(_: Any, mask: Any) -> Any:
    """Whether a mask has a lane set."""
    bits = ir.IntType(mask.lanes)
    return types.boolean(mask), lambda c, builder, s, args: builder.icmp_unsigned(
        "!=", builder.bitcast(args[0], bits), bits(0)
    )


@primitive
def lane_bits(_: Any, mask: Any) -> Any:
    """A mask as an integer, with the first lane in the lowest bit."""
    return types.int64(mask), lambda c, builder, s, args: builder.zext(
        builder.bitcast(args[0], ir.IntType(mask.lanes)), ir.IntType(64)
    )


@primitive
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set, of which there must be one."""
    return bits(bits), lambda c, builder, s, args: builder.cttz(args[0], cgutils.true_bit)


@primitive
def count_bits(_: Any, bits: Any) -> Any:
    """How many bits are set."""
    return bits(bits), lambda c, builder, s, args: builder.ctpop(args[0])


@primitive
def reinterpret(_: Any, value: Any, dtype: Any) -> Any:
    """The same bits as another type. A vector has as many lanes as they fill."""
    result = dtype.dtype
    if isinstance(value, _Vector):
        result = _Vector(result, value.lanes * value.dtype.bitwidth // result.bitwidth)
    return result(value, dtype), lambda context, builder, s, args: builder.bitcast(
        args[0], context.get_value_type(result)
    )


@primitive
def convert(_: Any, vector: Any, dtype: Any) -> Any:
    """The same values in another type."""
    result = _Vector(dtype.dtype, vector.lanes)
    widens = result.dtype.bitwidth > vector.dtype.bitwidth
    name = {
        (True, True): "fpext" if widens else "fptrunc",
        (False, False): "sext" if widens else "trunc",
        (True, False): "fptosi",
        (False, True): "sitofp",
    }[vector.is_float, result.is_float]
    return result(vector, dtype), lambda context, builder, s, args: getattr(builder, name)(
        args[0], context.get_value_type(result)
    )
