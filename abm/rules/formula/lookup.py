"""A table of any formula, in SymPy. Printed code searches it, and other back ends see a tree."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from sympy.core.symbol import Str

from abm.errors import InputError
from abm.rules.formula.symbolic import Shorthand, as_float, build, number
from abm.rules.formula.table import Table

MOST_POINTS = 10_000  # in generated code


def ramp(first: sympy.Expr, rise: sympy.Expr, share: sympy.Expr) -> sympy.Expr:
    """A straight line, held at both ends, so that rounding cannot take it past either."""
    return first + rise * build("minimum", build("maximum", share, 0), 1)


@lru_cache(maxsize=256)
def knots(text: str) -> np.ndarray:
    """Three rows: each point's x, its y, and the rise from there to the next x."""
    return np.array([row.split() for row in text.split(";")], dtype=float)


def lookup(x: Any, table: np.ndarray) -> Any:
    """In NumPy. `scalars.lookup` does the same arithmetic."""
    k = np.maximum(table[0].searchsorted(x, "right") - 1, 0)
    width = np.append(np.diff(table[0]), 1.0)[k]
    return table[1, k] + table[2, k] * np.clip((x - table[0, k]) / width, 0, 1)


class Lookup(Shorthand):
    """Its operands are x, and the text of its `knots`."""

    @classmethod
    def eval(cls, x: sympy.Expr, text: Str) -> sympy.Expr | None:
        return number(float(lookup(as_float(x), knots(text.name)))) if x.is_number else None

    def expanded(self) -> sympy.Expr:
        return _tree(*self.args)


@lru_cache(maxsize=64)
def _tree(x: sympy.Expr, text: Str) -> sympy.Expr:
    """A binary search among its pieces."""
    xs, ys, rises = ([number(value) for value in row] for row in knots(text.name).tolist())

    def among(low: int, high: int) -> sympy.Expr:
        if high - low > 1:
            middle = (low + high) // 2
            halves = among(low, middle), among(middle, high)
            return build("choose", build("less", x, xs[middle]), *halves)
        share = (x - xs[low]) / (xs[high] - xs[low]) if rises[low] else 0
        return ramp(ys[low], rises[low], share)

    return build("choose", build("less", x, xs[-1]), among(0, max(len(xs) - 1, 1)), ys[-1])


def look_up(table: Table, x: sympy.Expr) -> sympy.Expr:
    xs, ys = table.knots
    if len(xs) > MOST_POINTS:
        raise InputError(
            f"the table '{table.name}' has {len(xs):,} points. Only a table of time may have more "
            f"than {MOST_POINTS:,}: keep fewer."
        )
    if table.repeat is not None:
        first = number(float(xs[0]))
        x = first + build("remainder", x - first, number(table.repeat))
    rises = np.append(np.diff(ys), 0) if table.between == "linear" else np.zeros(len(ys))
    return Lookup(x, Str(";".join(" ".join(map(repr, row.tolist())) for row in (xs, ys, rises))))
