"""A numba type that holds one number for each of several replicates, in one SIMD register.

Arithmetic and comparisons act on every lane, and plain numbers are spread over the lanes. All of it
is IEEE arithmetic, never fused or reordered, so a lane gives the same bits at any width.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


@cache
def widest() -> int:
    """How many lanes suit this CPU."""
    try:
        return 8 if binding.get_host_cpu_features().get("avx512f") else 4
    except RuntimeError:
        return 4


class Lanes(types.Type):
    def __init__(self, scalar: Any, width: int) -> None:
        self.scalar, self.width = scalar, width
        super().__init__(name=f"{width} x {scalar}")

    def of(self, scalar: Any) -> Lanes:
        return Lanes(scalar, self.width)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.scalar).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


_INDEX = ir.IntType(32)


def _spread(context: Any, builder: Any, value: Any, given: Any, wanted: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    scalar = context.cast(builder, value, given, wanted.scalar)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, wanted.width)(None))


def _kind(*given: Any) -> Any:
    return next((kind for kind in given if isinstance(kind, Lanes)), None)


def _define(op: Callable[..., Any], instruction: str, on_bits: str = "") -> None:
    """Give lanes a binary operator: `instruction` names an LLVM one, or is a comparison."""
    compares = not instruction.isidentifier()

    @type_callable(op)
    def result_type(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            kind = _kind(left, right)
            return kind.of(types.boolean) if kind and compares else kind

        return typer

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, pairs = _kind(*signature.args), zip(values, signature.args, strict=True)
        left, right = (_spread(context, builder, value, given, kind) for value, given in pairs)
        if compares:
            return builder.fcmp_ordered(instruction, left, right)
        whole = on_bits and kind.scalar == types.uint64
        return getattr(builder, on_bits if whole else instruction)(left, right)

    for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(op, *operands)(lower)


_define(operator.add, "fadd", on_bits="add")
_define(operator.sub, "fsub", on_bits="sub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
_define(operator.mod, "frem")  # with the sign of the dividend, as in C
_define(operator.and_, "and_")
_define(operator.or_, "or_")
_define(operator.xor, "xor")
_define(operator.lshift, "shl")
_define(operator.rshift, "lshr")
_define(operator.lt, "<")
_define(operator.le, "<=")
_define(operator.gt, ">")
_define(operator.ge, ">=")
_define(operator.eq, "==")


def _define_unary(op: Callable[..., Any], instruction: str) -> None:
    type_callable(op)(lambda context: lambda operand: _kind(operand))
    lower_builtin(op, Lanes)(lambda _, builder, __, values: getattr(builder, instruction)(*values))


_define_unary(operator.neg, "fneg")
_define_unary(operator.invert, "not_")


type_callable(len)(lambda context: lambda operand: _kind(operand) and types.intp)
lower_builtin(len, Lanes)(lambda c, _, called, __: c.get_constant(types.intp, called.args[0].width))


@intrinsic
def where(typing: Any, mask: Any, then: Any, otherwise: Any) -> Any:
    kind = _kind(then, otherwise) or mask.of(types.float64)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], (then, otherwise), strict=True)
        return builder.select(values[0], *(_spread(context, builder, *p, kind) for p in pairs))

    return kind(mask, then, otherwise), lower


@intrinsic
def some(typing: Any, mask: Any) -> Any:
    """Whether any lane is true."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packed = builder.bitcast(values[0], ir.IntType(mask.width))
        return builder.icmp_unsigned("!=", packed, packed.type(0))

    return types.boolean(mask), lower


@intrinsic
def reinterpret(typing: Any, lanes: Any) -> Any:
    """The bits of reals, or the reals that have these bits."""
    kind = lanes.of(types.uint64 if lanes.scalar == types.float64 else types.float64)
    return kind(lanes), lambda c, builder, _, v: builder.bitcast(*v, c.get_value_type(kind))


def llvm_function(name: str) -> Any:
    """One of LLVM's own functions of a real number, on every lane."""

    def function(typing: Any, lanes: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = ir.FunctionType(values[0].type, [values[0].type])
            full = f"llvm.{name}.v{lanes.width}f64"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), values)

        return lanes(lanes), lower

    return intrinsic(function)


sqrt, floor = llvm_function("sqrt"), llvm_function("floor")


@intrinsic
def lane(typing: Any, lanes: Any, index: Any) -> Any:
    return lanes.scalar(lanes, types.intp), lambda _, builder, __, v: builder.extract_element(*v)


@intrinsic
def with_lane(typing: Any, lanes: Any, value: Any, index: Any) -> Any:
    signature = lanes(lanes, lanes.scalar, types.intp)
    return signature, lambda _, builder, __, values: builder.insert_element(*values)


def _address(context: Any, builder: Any, table: Any, kind: Lanes, values: Any) -> Any:
    array = context.make_array(table)(context, builder, values[0])
    first = cgutils.get_item_pointer(context, builder, table, array, values[1:3])
    return builder.bitcast(first, context.get_value_type(kind).as_pointer())


@intrinsic
def store(typing: Any, table: Any, row: Any, column: Any, lanes: Any) -> Any:
    """Set `table[row, column : column + len(lanes)]`, in a C-ordered array that is wide enough."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _address(context, builder, table, lanes, values), align=8)

    return types.none(table, types.intp, types.intp, lanes.of(table.dtype)), lower


@cache
def makers(width: int) -> tuple[Any, Any]:
    """`load`, the reverse of `store`, and `spread`, which puts one real number in every lane."""

    @intrinsic
    def load(typing: Any, table: Any, row: Any, column: Any) -> Any:
        kind = Lanes(table.dtype, width)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, table, kind, values), align=8)

        return kind(table, types.intp, types.intp), lower

    @intrinsic
    def spread(typing: Any, number: Any) -> Any:
        kind = Lanes(types.float64, width)
        return kind(number), lambda c, builder, _, v: _spread(c, builder, v[0], number, kind)

    return load, spread
