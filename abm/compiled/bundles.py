"""Named arrays that kernels pass to each other as one pointer.

numba passes a tuple of arrays as all the fields of all of them. With twenty arrays, writing and
optimising those calls is most of the work of compiling, and making them slows a run.
"""

from __future__ import annotations

from dataclasses import fields
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from abm.compiled.cache import digest

Layout = tuple[tuple[str, np.dtype, int], ...]  # the name, type and dimensions of each array


class Bundle:
    """The base of a frozen dataclass of contiguous arrays. A kernel reads them as attributes."""

    def __post_init__(self: Any) -> None:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        if not all(each.flags.c_contiguous and each.flags.writeable for each in arrays.values()):
            raise ValueError("A bundle holds only contiguous arrays that can be written.")
        # Each array as numba holds one that it does not own.
        words = [
            (0, 0, each.size, each.itemsize, each.ctypes.data, *each.shape, *each.strides)
            for each in arrays.values()
        ]
        table = np.concatenate([np.array(each, dtype=np.intp) for each in words])
        kind = _type_of(tuple((name, each.dtype, each.ndim) for name, each in arrays.items()))
        vars(self).update(_table=table, _address=table.ctypes.data, _numba_type_=kind)

    def __reduce__(self: Any) -> tuple[Any, ...]:
        """A copy needs addresses of its own."""
        return type(self), tuple(getattr(self, field.name) for field in fields(self))


class _BundleType(types.Type):
    def __init__(self, layout: Layout) -> None:
        self.arrays, word = {}, 0
        for name, dtype, dimensions in layout:
            self.arrays[name] = word, types.Array(numba.from_dtype(dtype), dimensions, "C")
            word += 5 + 2 * dimensions
        super().__init__(f"Bundle_{digest(layout)}")


_type_of = cache(_BundleType)
register_model(_BundleType)(models.OpaqueModel)


@unbox(_BundleType)
def _unbox(kind: Any, bundle: Any, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(bundle, "_address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, kind: _BundleType, name: str) -> Any:
        return kind.arrays[name][1] if name in kind.arrays else None


@lower_getattr_generic(_BundleType)
def _array(context: Any, builder: Any, kind: _BundleType, table: Any, name: str) -> Any:
    word, array = kind.arrays[name]
    words = builder.bitcast(table, cgutils.intp_t.as_pointer())
    place = builder.gep(words, [cgutils.intp_t(word)])
    value = builder.load(builder.bitcast(place, context.get_value_type(array).as_pointer()))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    # With no owner in plain sight, LLVM drops the counting of references.
    return builder.insert_value(value, ir.Constant(value.type.elements[0], None), 0)
