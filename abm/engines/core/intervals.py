"""Interval arithmetic, from which both exact engines derive the bounds that thinning needs.

Each function gives a (low, high) that holds its value for all arguments in the given intervals,
up to rounding in the last digits. None raises, and none calls another, so numba compiles them as
they stand. Arguments outside a function's domain are left out; if all are, nothing is known, and
the result is (-inf, inf). A comparison gives (1, 1) if sure, (0, 0) if impossible, else (0, 1).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from math import inf

import sympy
from sympy.codegen.cfunctions import expm1, log1p

Interval = tuple[float, float]
OVERFLOW = 709.7827  # the exponential of anything larger is not a float


def interval_add(a: Interval, b: Interval) -> Interval:
    low, high = a[0] + b[0], a[1] + b[1]
    return (-inf if math.isnan(low) else low, inf if math.isnan(high) else high)


def interval_mul(a: Interval, b: Interval) -> Interval:
    low, high = inf, -inf
    for x in a:
        for y in b:
            corner = 0.0 if x == 0 or y == 0 else x * y
            low, high = min(low, corner), max(high, corner)
    return (low, high)


def interval_reciprocal(a: Interval) -> Interval:
    if a[0] < 0 < a[1]:
        return (-inf, inf)
    if a[0] < 0:
        return (1 / a[1] if a[1] else -inf, 1 / a[0])
    return (1 / a[1] if a[1] else inf, 1 / a[0] if a[0] else inf)


def interval_power(a: Interval, b: Interval) -> Interval:
    def raised(x: float, y: float) -> float:
        if x == 0:
            return 0.0 if y > 0 else inf if y < 0 else 1.0
        return inf if y * math.log(x) > OVERFLOW else x**y

    low, high = inf, -inf
    if a[1] >= 0:
        for x in (max(a[0], 0.0), a[1]):
            for y in b:
                corner = raised(x, y)
                low, high = min(low, corner), max(high, corner)
    # A negative base has a real power only at a whole exponent.
    if a[0] < 0 and (b[1] - b[0] >= 1 or b[0] % 1 == 0 or b[1] % 1 < b[0] % 1):
        for x in (max(-a[1], 0.0), -a[0]):
            for y in b:
                corner = raised(x, y)
                if b[0] < b[1] or y % 2 == 0:
                    low, high = min(low, corner), max(high, corner)
                if b[0] < b[1] or y % 2 == 1:
                    low, high = min(low, -corner), max(high, -corner)
    return (low, high) if low <= high else (-inf, inf)


def interval_exp(a: Interval) -> Interval:
    return (math.exp(min(a[0], OVERFLOW)), inf if a[1] > OVERFLOW else math.exp(a[1]))


def interval_expm1(a: Interval) -> Interval:
    return (math.expm1(min(a[0], OVERFLOW)), inf if a[1] > OVERFLOW else math.expm1(a[1]))


def interval_log(a: Interval) -> Interval:
    if a[1] <= 0:
        return (-inf, -inf if a[1] == 0 else inf)
    return (math.log(a[0]) if a[0] > 0 else -inf, math.log(a[1]))


def interval_log1p(a: Interval) -> Interval:
    if a[1] <= -1:
        return (-inf, -inf if a[1] == -1 else inf)
    return (math.log1p(a[0]) if a[0] > -1 else -inf, math.log1p(a[1]))


def interval_abs(a: Interval) -> Interval:
    return (max(a[0], -a[1], 0.0), max(-a[0], a[1]))


def interval_min(a: Interval, b: Interval) -> Interval:
    return (min(a[0], b[0]), min(a[1], b[1]))


def interval_max(a: Interval, b: Interval) -> Interval:
    return (max(a[0], b[0]), max(a[1], b[1]))


def interval_less(a: Interval, b: Interval) -> Interval:
    return (1.0 if a[1] < b[0] else 0.0, 1.0 if a[0] < b[1] else 0.0)


def interval_not(test: Interval) -> Interval:
    return (1 - test[1], 1 - test[0])


def interval_where(test: Interval, then: Interval, otherwise: Interval) -> Interval:
    if test[0] == test[1]:
        return then if test[0] else otherwise
    return (min(then[0], otherwise[0]), max(then[1], otherwise[1]))


FUNCTIONS: dict[str, Callable[..., Interval]] = {
    name: function for name, function in dict(globals()).items() if name.startswith("interval_")
}
_UNKNOWN = "(-inf, inf)"
_FOLDED = {
    sympy.Add: "add",
    sympy.Mul: "mul",
    sympy.Min: "min",
    sympy.Max: "max",
    sympy.And: "min",
    sympy.Or: "max",
}
_TEMPLATES = {
    sympy.Pow: "interval_power({0}, {1})",
    sympy.exp: "interval_exp({0})",
    expm1: "interval_expm1({0})",
    sympy.log: "interval_log({0})",
    log1p: "interval_log1p({0})",
    sympy.Abs: "interval_abs({0})",
    sympy.Not: "interval_not({0})",
    sympy.ITE: "interval_where({0}, {1}, {2})",
    sympy.Lt: "interval_less({0}, {1})",
    sympy.Gt: "interval_less({1}, {0})",
    sympy.Le: "interval_not(interval_less({1}, {0}))",
    sympy.Ge: "interval_not(interval_less({0}, {1}))",
    sympy.Ne: "interval_max(interval_less({0}, {1}), interval_less({1}, {0}))",
    sympy.Eq: "interval_not(interval_max(interval_less({0}, {1}), interval_less({1}, {0})))",
}


def enclose(formula: sympy.Basic, symbols: Mapping[sympy.Symbol, str]) -> str:
    """Source for an interval that holds `formula`, given the source of each symbol's interval.

    It reads `FUNCTIONS` and `inf`.
    """
    if formula.is_Symbol:
        return symbols[formula]
    if formula in (sympy.true, sympy.false):
        return "(1.0, 1.0)" if formula else "(0.0, 0.0)"
    if getattr(formula, "is_number", False):
        return f"({float(formula)}, {float(formula)})" if formula.is_extended_real else _UNKNOWN
    if isinstance(formula, sympy.Piecewise):
        source = _UNKNOWN
        for value, test in reversed(formula.args):
            then = enclose(value, symbols)
            always = test == sympy.true
            source = (
                then if always else f"interval_where({enclose(test, symbols)}, {then}, {source})"
            )
        return source
    parts = [enclose(argument, symbols) for argument in formula.args]
    if formula.is_Pow and formula.exp == -1:
        return f"interval_reciprocal({parts[0]})"
    if formula.func in _FOLDED:
        return _folded(f"interval_{_FOLDED[formula.func]}", parts)
    return _TEMPLATES.get(formula.func, _UNKNOWN).format(*parts)


def _folded(function: str, parts: list[str]) -> str:
    """Pair by pair, since Python cannot parse a sum of hundreds nested one inside the next."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return f"{function}({_folded(function, parts[:half])}, {_folded(function, parts[half:])})"
