"""The functions that generated formulas call, for plain numbers and for intervals."""

import math
from math import exp, expm1, log, log1p, sqrt
from math import fabs as absolute
from math import pow as power

from abm.compiled import inline, kernel
from abm.engines.core.intervals import FUNCTIONS


@inline
def where(test: bool, then: float, otherwise: float) -> float:
    return then if test else otherwise


@inline
def minimum(a: float, b: float) -> float:
    return a if a <= b else b if b < a else math.nan


@inline
def maximum(a: float, b: float) -> float:
    return a if a >= b else b if b > a else math.nan


inf, spread = math.inf, float
globals().update({name: kernel(plain, allocates=False) for name, plain in FUNCTIONS.items()})

__all__ = [
    "absolute", "exp", "expm1", "inf", "log", "log1p", "maximum", "minimum", "power", "spread",
    "sqrt", "where",
]  # fmt: skip
__all__ += list(FUNCTIONS)
