"""The operations that Python's own do not serve, on plain floats.

None calls another, so numba compiles them as they stand. Like those of `math`, they may raise in
Python where the value is infinite or NaN; compiled, they give that value.
"""

import math
from typing import Any


def power(base: float, exponent: float) -> float:
    if base != base or exponent != exponent:  # C would give 1 for NaN ** 0 and 1 ** NaN
        return math.nan
    if base < 0 and exponent % 1.0 > 0:
        return math.nan
    return math.pow(base + 0.0, exponent)


def minimum(a: float, b: float) -> float:
    return a if a <= b else b if b < a else math.nan


def maximum(a: float, b: float) -> float:
    return a if a >= b else b if b > a else math.nan


def floor(x: float) -> float:
    return float(math.floor(x)) if 0 < abs(x) < 2.0**52 else x


def remainder(a: float, b: float) -> float:
    return a % b


def less(a: float, b: float) -> float:
    return 1.0 if a < b else 0.0 if a >= b else math.nan


def choose(condition: float, then: float, otherwise: float) -> float:
    return then if condition > 0 else otherwise if condition == 0 else math.nan


def provided(value: float, witness: float) -> float:
    return value if witness == witness else math.nan


def lookup(x: float, table: Any) -> float:
    """`table` is as `lookup.knots` gives it."""
    k, end = 0, table.shape[1]
    while end - k > 1:
        middle = (k + end) // 2
        k, end = (k, middle) if x < table[0, middle] else (middle, end)
    if x != x or not (table[2, k] and x > table[0, k]):
        return table[1, k] if x == x else math.nan
    return table[1, k] + table[2, k] * ((x - table[0, k]) / (table[0, k + 1] - table[0, k]))
