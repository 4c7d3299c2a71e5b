"""The one table of what formulas can do. Every back end is held to it.

Arithmetic is that of doubles, and NaN passes through every operation, comparisons included. The
only operand that can be NaN to no effect is the branch that `where` does not choose. A condition
is a number: 1 where it holds, and 0 where it does not.

A row is *derived* if it says what it `means` in other operations, and costs a back end nothing.
The rest are the `PRIMITIVES`.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from abm.rules.formula import scalars

Recipe = Callable[..., Any]  # its first argument `f` applies an operation: f("cos", a)


@dataclass(frozen=True)
class Operation:
    """One row of the table.

    Args:
        name: What back ends and generated code call it.
        arity: Its number of operands.
        array: Its value in NumPy, which defines it.
        scalar: The same on plain floats, for Mesa's agents and for compiled kernels.
        means: Of (f, *operands): the same in other operations.
        derivative: Of (f, result, *operands, *their derivatives), unless the tape has its own.
        margin: Of (f, *operands): something that changes sign where it jumps or has a kink.
        word: The function or sign that users write. Without one, only lowering makes it.
        binding: How tightly a sign binds, in Python's order.
        condition: Whether its value is 1 or 0.
    """

    name: str
    arity: int
    array: Callable[..., Any]
    scalar: Callable[..., float] | None = None
    _: KW_ONLY
    means: Recipe | None = None
    derivative: Recipe | None = None
    margin: Recipe | None = None
    word: str = ""
    binding: int | None = None
    condition: bool = False


def _provided(value: Any, witness: Any) -> Any:
    return np.where(np.isnan(witness), np.nan, value)


def _strict(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: _provided(function(a, b), np.minimum(a, b))


def _power(base: Any, exponent: Any) -> Any:
    plain = np.power(base + 0.0, exponent)
    return np.where((base < 0) & (np.floor(exponent) < exponent), np.nan, plain)


def _compound(x: Any, k: Any) -> Any:
    return np.where(x > -1, np.expm1(k * np.log1p(x)), _strict(_power)(1 + x, k) - 1)


def _choose(condition: Any, then: Any, otherwise: Any) -> Any:
    return _provided(np.where(condition, then, otherwise), condition)


def _apart(f: Recipe, a: Any, b: Any) -> Any:
    return a - b


def _comparison(name: str, word: str, means: Recipe) -> Operation:
    array = _strict(getattr(np, name))
    return Operation(name, 2, array, means=means, margin=_apart, word=word, binding=0,
                     condition=True)  # fmt: skip


_ROWS = (
    Operation("add", 2, np.add, operator.add, word="+", binding=3),
    Operation("subtract", 2, np.subtract, word="-", binding=3,
              means=lambda f, a, b: f("add", a, f("negative", b))),
    Operation("multiply", 2, np.multiply, operator.mul, word="*", binding=4),
    Operation("divide", 2, np.divide, operator.truediv, word="/", binding=4),
    Operation("remainder", 2, np.remainder, scalars.remainder, word="%", binding=4,
              derivative=lambda f, r, a, b, da, db: da - f("floor", f("divide", a, b)) * db,
              margin=lambda f, a, b: f("sin", math.pi * f("divide", a, b))),
    Operation("negative", 1, np.negative, word="neg", binding=5,
              means=lambda f, a: f("multiply", -1, a)),
    Operation("power", 2, _strict(_power), scalars.power, word="**", binding=6),

    Operation("less", 2, _strict(np.less), scalars.less, margin=_apart, word="<", binding=0,
              condition=True),
    _comparison("greater", ">", lambda f, a, b: f("less", b, a)),
    _comparison("less_equal", "<=", lambda f, a, b: 1 - f("less", b, a)),
    _comparison("greater_equal", ">=", lambda f, a, b: 1 - f("less", a, b)),
    _comparison("not_equal", "!=", lambda f, a, b: f("less", a, b) + f("less", b, a)),
    _comparison("equal", "==", lambda f, a, b: 1 - f("not_equal", a, b)),
    Operation("bitwise_or", 2, np.maximum, means=lambda f, a, b: f("maximum", a, b),
              word="|", binding=1, condition=True),
    Operation("bitwise_and", 2, np.minimum, means=lambda f, a, b: f("minimum", a, b),
              word="&", binding=2, condition=True),
    Operation("invert", 1, lambda a: 1 - a, means=lambda f, a: 1 - a,
              word="~", binding=5, condition=True),

    Operation("exp", 1, np.exp, math.exp, word="exp",
              derivative=lambda f, r, a, da: r * da),
    Operation("log", 1, np.log, math.log, word="log",
              derivative=lambda f, r, a, da: da / a),
    Operation("sqrt", 1, np.sqrt, math.sqrt, word="sqrt"),
    Operation("sin", 1, np.sin, math.sin, word="sin",
              derivative=lambda f, r, a, da: f("cos", a) * da),
    Operation("cos", 1, np.cos, math.cos, word="cos",
              derivative=lambda f, r, a, da: -f("sin", a) * da),
    Operation("floor", 1, np.floor, scalars.floor, word="floor",
              derivative=lambda f, r, a, da: 0, margin=lambda f, a: f("sin", math.pi * a)),
    Operation("minimum", 2, np.minimum, scalars.minimum, margin=_apart, word="minimum"),
    Operation("maximum", 2, np.maximum, scalars.maximum, margin=_apart, word="maximum"),
    Operation("choose", 3, _choose, scalars.choose, word="where"),

    Operation("absolute", 1, np.absolute, math.fabs, margin=lambda f, a: a),
    Operation("expm1", 1, np.expm1, math.expm1,
              derivative=lambda f, r, a, da: f("exp", a) * da),
    Operation("log1p", 1, np.log1p, math.log1p,
              derivative=lambda f, r, a, da: da / (1 + a)),
    # (1 + x) ** k − 1, with its digits where x is tiny, for an x that may be −1 or less.
    Operation("compound", 2, _compound, means=lambda f, x, k: f(
        "choose", f("less", -1, x), f("expm1", k * f("log1p", x)), f("power", 1 + x, k) - 1)),
    # Its first operand, or NaN where the second is NaN.
    Operation("provided", 2, _provided, scalars.provided),
)  # fmt: skip

OPERATIONS = {row.name: row for row in _ROWS}
PRIMITIVES = {row.name: row for row in _ROWS if row.means is None}
WORDS = {row.word: row for row in _ROWS if row.word}  # as in `Expr.op`, and so in saved models
FUNCTIONS = {word: row for word, row in WORDS.items() if row.binding is None}
