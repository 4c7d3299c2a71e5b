"""What kernels need of pointers, and numba lacks."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def stopped(typing: Any, flag: Any) -> Any:
    """Whether `Stop.flag` is set. An ordinary read would be moved out of the loop."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(flag)(context, builder, values[0]).data
        word = builder.load_atomic(data, "monotonic", 8)
        return builder.icmp_unsigned("!=", word, word.type(0))

    return types.boolean(flag), lower


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start bringing an element into the CPU's cache. An index out of range does no harm."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        hints = [cgutils.int32_t(hint) for hint in (1, 3, 1)]  # to write, to keep close, data
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in (address, *hints)])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *hints])

    return types.none(array, types.intp), lower


@intrinsic
def call(typing: Any, address: Any, number: Any, reads: Any, writes: Any) -> Any:
    """Call a generated C function. So one fixed kernel, compiled once, serves every model."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip((reads, writes), values[2:], strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in pairs]
        kind = ir.FunctionType(ir.VoidType(), [values[1].type, *(each.type for each in data)])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [values[1], *data])

    return types.none(types.intp, types.intp, reads, writes), lower


CALLED = types.void(types.intp, types.CPointer(types.float64), types.CPointer(types.float64))
