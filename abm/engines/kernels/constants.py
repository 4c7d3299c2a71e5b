"""A table in generated source, as an array among the constants of the machine code."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from abm.rules.formula import lookup


@intrinsic(prefer_literal=True)
def knots(typing: Any, text: Any) -> Any:
    """As `lookup.knots`, for text that is written out in the call."""
    if not isinstance(text, types.StringLiteral):
        return None
    kind, table = (
        types.Array(types.float64, 2, "C", readonly=True),
        lookup.knots(text.literal_value),
    )
    return kind(text), lambda context, builder, *_: context.make_constant_array(
        builder, kind, table
    )
