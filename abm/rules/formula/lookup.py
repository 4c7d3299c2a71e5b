"""A table of any formula, in SymPy."""

from __future__ import annotations

import sympy

from abm.rules.formula.symbolic import build, number
from abm.rules.formula.table import Table


def ramp(first: sympy.Expr, rise: sympy.Expr, share: sympy.Expr) -> sympy.Expr:
    """A straight line, held at both ends, so that rounding cannot take it past either."""
    return first + rise * build("minimum", build("maximum", share, 0), 1)


def look_up(table: Table, x: sympy.Expr) -> sympy.Expr:
    """By binary search among its pieces."""
    xs, ys = ([number(value) for value in column.tolist()] for column in table.knots)
    if table.repeat is not None:
        x = xs[0] + build("remainder", x - xs[0], number(table.repeat))
    pieces = len(xs) - (table.between == "linear")

    def among(low: int, high: int) -> sympy.Expr:
        if high - low > 1:
            middle = (low + high) // 2
            halves = among(low, middle), among(middle, high)
            return build("choose", build("less", x, xs[middle]), *halves)
        if pieces == len(xs) or not pieces:
            return ys[low]
        return ramp(ys[low], ys[high] - ys[low], (x - xs[low]) / (xs[high] - xs[low]))

    return among(0, pieces) if pieces > 1 else build("provided", among(0, pieces), x)
