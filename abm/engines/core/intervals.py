"""Interval arithmetic, from which the exact engines derive bounds on propensities.

Each function gives a (low, high) that holds its value for all arguments in the given intervals,
up to rounding in the last digits. None raises, and none calls another, so numba compiles them as
they stand. A condition gives (1, 1) if sure, (0, 0) if impossible, else (0, 1).

Arguments at which the value is NaN are left out, and if all are, the result is `VOID`. With
`strict` it is `VOID` if any may be. That passes through every function, as a NaN does.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from math import inf, nan
from typing import Any

import numpy as np
import sympy

from abm.rules.formula.operations import PRIMITIVES
from abm.rules.formula.printing import Printer

Interval = tuple[float, float]
OVERFLOW = 709.7827  # the exponential of anything larger is not a float
VOID = (nan, nan)


def interval_add(a: Interval, b: Interval, strict: bool) -> Interval:
    low, high = a[0] + b[0], a[1] + b[1]
    if strict and (math.isnan(a[0] + b[1]) or math.isnan(a[1] + b[0])):
        return VOID
    if math.isnan(low) and math.isnan(high):
        return VOID
    return (-inf if math.isnan(low) else low, inf if math.isnan(high) else high)


def interval_multiply(a: Interval, b: Interval, strict: bool) -> Interval:
    low, high = inf, -inf
    for x in a:
        for y in b:
            if x * y == x * y:
                low, high = min(low, x * y), max(high, x * y)
    if (a[0] <= 0 <= a[1] and inf in (-b[0], b[1])) or (b[0] <= 0 <= b[1] and inf in (-a[0], a[1])):
        if strict or (a[0] == a[1] and b[0] == b[1]):
            return VOID
        low, high = min(low, 0.0), max(high, 0.0)
    return (low, high) if low <= high else VOID


def interval_divide(a: Interval, b: Interval, strict: bool) -> Interval:
    noughts = a[0] <= 0 <= a[1] and b[0] <= 0 <= b[1]
    if math.isnan(a[0]) or (strict and (noughts or -a[0] == inf or a[1] == inf)):
        return VOID
    if b[0] < 0 < b[1]:
        return (0.0, 0.0) if a[0] == a[1] == 0 else (-inf, inf)
    low, high = inf, -inf
    for x in a:
        for y in b:
            corner = x / y if y else x * (-inf if b[0] < 0 else inf)
            if corner == corner:
                low, high = min(low, corner), max(high, corner)
    return (low, high) if low <= high else VOID


def interval_remainder(a: Interval, b: Interval, strict: bool) -> Interval:
    if math.isnan(a[0]) or math.isnan(b[0]) or b[0] == b[1] == 0 or inf in (a[0], -a[1]):
        return VOID
    if strict and (b[0] <= 0 <= b[1] or inf in (-a[0], a[1])):
        return VOID
    if b[0] == b[1] and a[1] - a[0] < abs(b[0]) / 2 and a[0] % b[0] <= a[1] % b[0]:
        return (a[0] % b[0], a[1] % b[0])
    return (min(b[0], 0.0), max(b[1], 0.0))


def interval_power(a: Interval, b: Interval, strict: bool) -> Interval:
    def raised(x: float, y: float) -> float:
        if x == 0:
            return 0.0 if y > 0 else inf if y < 0 else 1.0
        return inf if y * math.log(x) > OVERFLOW else math.pow(x, y)

    fractions = b[0] < b[1] or b[0] % 1 > 0
    if math.isnan(a[0]) or math.isnan(b[0]) or (strict and a[0] < 0 and fractions):
        return VOID
    low, high = inf, -inf
    if a[1] >= 0:
        for x in (max(a[0], 0.0), a[1]):
            for y in b:
                corner = raised(x, y)
                low, high = min(low, corner), max(high, corner)
    # A negative base has a real power only at a whole exponent. Infinity counts as even.
    if a[0] < 0 and (b[1] - b[0] >= 1 or not b[0] % 1 > 0 or b[1] % 1 < b[0] % 1):
        for x in (max(-a[1], 0.0), -a[0]):
            for y in b:
                corner = raised(x, y)
                if b[0] < b[1] or y % 2 != 1:
                    low, high = min(low, corner), max(high, corner)
                if b[0] < b[1] or y % 2 == 1:
                    low, high = min(low, -corner), max(high, -corner)
    return (low, high) if low <= high else VOID


def interval_sqrt(a: Interval, strict: bool) -> Interval:
    if not (a[0] if strict else a[1]) >= 0:
        return VOID
    return (math.sqrt(max(a[0], 0.0)), math.sqrt(a[1]))


def interval_exp(a: Interval) -> Interval:
    low = inf if a[0] > OVERFLOW + 1 else math.exp(OVERFLOW if a[0] > OVERFLOW else a[0])
    return (low, inf if a[1] > OVERFLOW else math.exp(a[1]))


def interval_expm1(a: Interval) -> Interval:
    low = inf if a[0] > OVERFLOW + 1 else math.expm1(OVERFLOW if a[0] > OVERFLOW else a[0])
    return (low, inf if a[1] > OVERFLOW else math.expm1(a[1]))


def interval_log(a: Interval, strict: bool) -> Interval:
    if not (a[0] if strict else a[1]) >= 0:
        return VOID
    return (math.log(a[0]) if a[0] > 0 else -inf, math.log(a[1]) if a[1] > 0 else -inf)


def interval_log1p(a: Interval, strict: bool) -> Interval:
    if not (a[0] if strict else a[1]) >= -1:
        return VOID
    return (math.log1p(a[0]) if a[0] > -1 else -inf, math.log1p(a[1]) if a[1] > -1 else -inf)


def interval_sin(a: Interval, strict: bool) -> Interval:
    if math.isnan(a[1] - a[0]) or (strict and a[1] - a[0] == inf):
        return VOID
    if a[1] - a[0] > 3:  # a shorter stretch turns at most once
        return (-1.0, 1.0)
    ends, slopes = (math.sin(a[0]), math.sin(a[1])), (math.cos(a[0]), math.cos(a[1]))
    low = -1.0 if slopes[0] < 0 < slopes[1] else min(ends[0], ends[1])
    return (low, 1.0 if slopes[0] > 0 > slopes[1] else max(ends[0], ends[1]))


def interval_cos(a: Interval, strict: bool) -> Interval:
    if math.isnan(a[1] - a[0]) or (strict and a[1] - a[0] == inf):
        return VOID
    if a[1] - a[0] > 3:
        return (-1.0, 1.0)
    ends, slopes = (math.cos(a[0]), math.cos(a[1])), (-math.sin(a[0]), -math.sin(a[1]))
    low = -1.0 if slopes[0] < 0 < slopes[1] else min(ends[0], ends[1])
    return (low, 1.0 if slopes[0] > 0 > slopes[1] else max(ends[0], ends[1]))


def interval_floor(a: Interval) -> Interval:
    return (a[0] // 1 if abs(a[0]) < inf else a[0], a[1] // 1 if abs(a[1]) < inf else a[1])


def interval_absolute(a: Interval) -> Interval:
    return VOID if math.isnan(a[0]) else (max(a[0], -a[1], 0.0), max(-a[0], a[1]))


def interval_minimum(a: Interval, b: Interval) -> Interval:
    return VOID if math.isnan(a[0]) or math.isnan(b[0]) else (min(a[0], b[0]), min(a[1], b[1]))


def interval_maximum(a: Interval, b: Interval) -> Interval:
    return VOID if math.isnan(a[0]) or math.isnan(b[0]) else (max(a[0], b[0]), max(a[1], b[1]))


def interval_less(a: Interval, b: Interval) -> Interval:
    if math.isnan(a[0]) or math.isnan(b[0]):
        return VOID
    return (1.0 if a[1] < b[0] else 0.0, 1.0 if a[0] < b[1] else 0.0)


def interval_choose(test: Interval, then: Interval, otherwise: Interval, strict: bool) -> Interval:
    if math.isnan(test[0]):
        return VOID
    if test[0] > 0 or test[1] <= 0:
        return then if test[0] > 0 else otherwise
    if math.isnan(then[0]) or math.isnan(otherwise[0]):
        return VOID if strict else otherwise if math.isnan(then[0]) else then
    return (min(then[0], otherwise[0]), max(then[1], otherwise[1]))


def interval_provided(value: Interval, witness: Interval) -> Interval:
    return VOID if math.isnan(witness[0]) else value


def interval_lookup(a: Interval, table: Any) -> Interval:
    if math.isnan(a[0]):
        return VOID
    low, high, last = inf, -inf, table.shape[1] - 1
    for k in range(max(int(np.searchsorted(table[0], a[0], "right")) - 1, 0), last + 1):
        for x in a:
            share = (x - table[0, k]) / (table[0, k + 1] - table[0, k]) if k < last else 0.0
            value = table[1, k] + table[2, k] * min(max(share, 0.0), 1.0)
            low, high = min(low, value), max(high, value)
        if k == last or a[1] < table[0, k + 1]:
            break
    return (low, high)


def interval_known(a: Interval) -> Interval:
    return (-inf, inf) if math.isnan(a[0]) else a


FUNCTIONS: dict[str, Callable[..., Interval]] = {
    name: function for name, function in dict(globals()).items() if name.startswith("interval_")
}


class _Printer(Printer):
    def __init__(self, symbols: Mapping[sympy.Symbol, str], strict: bool) -> None:
        super().__init__()
        self.symbols, self.strict = symbols, strict

    def symbol(self, node: sympy.Symbol) -> str:
        return self.symbols[node]

    def lookup(self, x: str, table: str) -> str:
        return f"interval_lookup({x}, {table})"

    def number(self, value: float) -> str:
        return f"({value}, {value})"

    def operation(self, name: str, operands: Sequence[sympy.Expr]) -> str:
        function, arity = f"interval_{name}", PRIMITIVES[name].arity
        flag = [str(self.strict)] * (FUNCTIONS[function].__code__.co_argcount - arity)
        texts = list(map(self.text, operands))
        text = f"{function}({', '.join(texts[:arity] + flag)})"
        for more in texts[arity:]:
            text = f"{function}({', '.join([self.short(text), more, *flag])})"
        return text


def enclose(
    formula: sympy.Expr,
    symbols: Mapping[sympy.Symbol, str],
    strict: bool = False,
    before: list[str] | None = None,
) -> str:
    """Source for an interval that holds `formula`, given the source of each symbol's interval.

    It is (-inf, inf) where the formula is NaN throughout or, with `strict`, may be NaN anywhere.
    It reads `FUNCTIONS`, `knots` and `inf`. A kernel must first run what is added to `before`.
    """
    return f"interval_known({_Printer(symbols, strict)(formula, before)})"
