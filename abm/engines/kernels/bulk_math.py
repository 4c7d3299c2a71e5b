"""`scalar_math` as bulk steps need it: the same bits on every CPU, and quick on the usual boxes."""

from math import inf
from types import FunctionType
from typing import Any

from abm.compiled import inline, subroutine
from abm.engines.core.intervals import FUNCTIONS, Interval
from abm.engines.kernels import portable, scalar_math

_ELEMENTARY = ("cos", "exp", "expm1", "log", "log1p", "sin")
_pow = portable.pow
# Among a function's globals, these go into the name of its cached machine code.
_KERNELS = {name: getattr(portable, name) for name in (*_ELEMENTARY, "pow")}


def _portable(name: str) -> Any:
    plain = FUNCTIONS[f"interval_{name}"]
    moved = FunctionType(plain.__code__, plain.__globals__ | {"math": portable} | _KERNELS)
    moved.__qualname__ = f"portable_{name}"
    return subroutine(moved)


_GENERAL = vars(scalar_math)
_any_product, _any_quotient = _GENERAL["interval_multiply"], _GENERAL["interval_divide"]
_any_power = _portable("power")


@inline
def _product(a: Interval, b: Interval, strict: bool) -> Interval:
    if (a[0] >= 0) & (b[0] >= 0) & (a[1] * b[1] < inf):
        return (a[0] * b[0], a[1] * b[1])
    return _any_product(a, b, strict)


@inline
def _quotient(a: Interval, b: Interval, strict: bool) -> Interval:
    if (a[0] >= 0) & (b[0] > 0) & (a[1] < inf):
        return (a[0] / b[1], a[1] / b[0])
    return _any_quotient(a, b, strict)


@inline
def _power(a: Interval, b: Interval, strict: bool) -> Interval:
    if (a[0] >= 0) & (b[0] == b[1]) & (b[0] > 0):
        return (_pow(a[0], b[0]), _pow(a[1], b[0]))
    return _any_power(a, b, strict)


_NAMES: dict[str, Any] = {
    **{name: _GENERAL[name] for name in scalar_math.__all__},
    **{name: _KERNELS[name] for name in _ELEMENTARY},
    **{f"interval_{name}": _portable(name) for name in _ELEMENTARY},
    "power": _pow,
    "interval_multiply": _product,
    "interval_divide": _quotient,
    "interval_power": _power,
}
globals().update(_NAMES)
__all__ = list(_NAMES)
