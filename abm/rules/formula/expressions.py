"""Expressions in parameters, densities, ages and age-weighted totals, held as plain data."""

from __future__ import annotations

import operator
import reprlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from abm.errors import InputError

# What an expression can read. Every other node is an operation on expressions.
LEAVES = ("number", "parameter", "across", "density", "total", "age", "partner_age")
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
    **COMPARISONS,
}
FUNCTIONS = {"exp": 1, "log": 1, "sqrt": 1, "minimum": 2, "maximum": 2, "where": 3}
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "**": 4} | dict.fromkeys(COMPARISONS, 0)
_NUMPY_NAMES = {
    "add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**", "negative": "neg",
    "less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=",
}  # fmt: skip
DEEPEST = 100  # operations within operations


def _binary(op: str, flipped: bool = False) -> Callable[[Expr, Quantity], Expr]:
    def combine(self: Expr, other: Quantity) -> Expr:
        pair = (self, as_expr(other))
        return Expr(op, pair[::-1] if flipped else pair)

    return combine


@dataclass(frozen=True, repr=False)
class Expr:
    """A formula. Build one with arithmetic on `p.name`, `species.density` and `species.age`."""

    op: str
    args: tuple[Any, ...]
    alias: tuple[str, str] | None = field(default=None, compare=False)  # a name and a symbol

    depth: int = field(default=0, init=False, compare=False)

    __add__, __radd__ = _binary("+"), _binary("+", flipped=True)
    __sub__, __rsub__ = _binary("-"), _binary("-", flipped=True)
    __mul__, __rmul__ = _binary("*"), _binary("*", flipped=True)
    __truediv__, __rtruediv__ = _binary("/"), _binary("/", flipped=True)
    __pow__, __rpow__ = _binary("**"), _binary("**", flipped=True)
    __lt__, __le__, __gt__, __ge__ = _binary("<"), _binary("<="), _binary(">"), _binary(">=")

    def __post_init__(self) -> None:
        depth = max((part.depth + 1 for part in self.args if isinstance(part, Expr)), default=0)
        if depth > DEEPEST:
            raise InputError(
                f"A formula may nest {DEEPEST} operations deep. Sum over a group with density or "
                "total(), or split the rule in two."
            )
        object.__setattr__(self, "depth", depth)

    def __neg__(self) -> Expr:
        return Expr("neg", (self,))

    def __pos__(self) -> Expr:
        return self

    def __abs__(self) -> Expr:
        return maximum(self, -self)

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **_: Any) -> Expr:
        """Lets a NumPy number stand on the left, and `np.exp` serve as `abm.exp` does."""
        op = _NUMPY_NAMES.get(function.__name__, function.__name__)
        if method != "__call__" or op not in (*OPERATORS, *FUNCTIONS):
            raise InputError(f"A formula cannot hold {op}(). Choose from: {', '.join(FUNCTIONS)}.")
        operands: list[Any] = [x[()] if isinstance(x, np.ndarray) else x for x in inputs]
        return call(op, *operands)

    def __and__(self, other: object) -> NoReturn:
        raise InputError("Comparisons cannot be joined. Put one abm.where inside another.")

    __or__ = __and__

    def __bool__(self) -> NoReturn:
        raise InputError(
            f"'{self}' has no value until the model runs, so Python cannot test it. "
            "Use abm.where(condition, a, b), abm.minimum or abm.maximum."
        )

    def __float__(self) -> NoReturn:
        raise InputError(
            f"'{self}' has no value until the model runs. Use abm.exp, abm.log or abm.sqrt."
        )

    def across(self, group: Any) -> Expr:
        """This parameter as a list over the year classes of `group`, youngest first.

        The last entry belongs to the oldest class, and the first entry also serves any classes
        that the list does not reach. So one number means every age, and [0, 1] the oldest alone.
        """
        if not hasattr(group, "everyone"):
            raise InputError(f"{self}.across({group!r}): give a species or one of its groups.")
        if self.op != "parameter":
            raise InputError(f"across() reads a list, so call it on a parameter, not on '{self}'.")
        return Expr("across", (self.args[0], group.everyone))

    def called(self, name: str, symbol: str = "") -> Expr:
        """The same formula, which descriptions and messages call by this name and LaTeX symbol."""
        if not (isinstance(name, str) and name.isidentifier() and isinstance(symbol, str)):
            raise InputError(
                f"{name!r} cannot name a formula. Use letters, digits and underscores."
            )
        return replace(self, alias=(name, symbol))

    def parts(self) -> Iterator[Expr]:
        """Every formula within this one, from the inside out, and then itself."""
        for argument in self.args:
            if isinstance(argument, Expr):
                yield from argument.parts()
        yield self

    def leaves(self) -> Iterator[Expr]:
        """All that this formula reads, short of the weights inside its totals."""
        if self.op in LEAVES:
            yield self
        else:
            for argument in self.args:
                yield from argument.leaves()

    def __repr__(self) -> str:
        """Text that `parse` reads back."""
        return self.spelled(brief=False)

    def brief(self) -> str:
        """Text in which the named formulas stand by their names."""
        return self._within(0, brief=True)

    def spelled(self, brief: bool) -> str:
        op, args = self.op, self.args
        if op == "number":
            return repr(args[0]).removesuffix(".0")
        if op in ("parameter", "density"):
            return f"({args[0]})" if "|" in str(args[0]) else str(args[0])
        if op in ("age", "partner_age"):
            return f"{args[0]}.{op}"
        if op == "across" and brief:
            return f"{args[0]}[age of {args[1].species}]"
        if op in ("across", "total", *FUNCTIONS):
            texts = (a._within(0, brief) if isinstance(a, Expr) else str(a) for a in args)
            return f"{op}({', '.join(texts)})"
        if op == "neg":
            return f"-{args[0]._within(_BINDING[op], brief)}"
        left = args[0]._within(_BINDING[op] + (op == "**"), brief)
        right = args[1]._within(_BINDING[op] + (op != "**"), brief)
        return f"{left}**{right}" if op == "**" else f"{left} {op} {right}"

    def _within(self, binding: int, brief: bool) -> str:
        if brief and self.alias:
            return self.alias[0]
        own = 3 if self.op == "number" and self.args[0] < 0 else _BINDING.get(self.op, 9)
        return f"({self.spelled(brief)})" if own < binding else self.spelled(brief)


Quantity = Expr | float


def as_expr(value: Any) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, Real):
        return Expr("number", (float(value),))
    hint = "Build one from numbers, p.name, species.density and species.age."
    if hasattr(value, "everyone"):
        hint = "For the density of a species or state, end it with .density."
    raise InputError(f"{reprlib.repr(value)} is neither a number nor an expression. {hint}")


def fold(expr: Expr, leaf: Callable[[Expr], Any], functions: dict[str, Callable[..., Any]]) -> Any:
    """Work a formula out from the bottom up, in whatever kind of value `leaf` returns."""
    if expr.op in LEAVES:
        return leaf(expr)
    apply = functions.get(expr.op) or OPERATORS[expr.op]
    return apply(*(fold(argument, leaf, functions) for argument in expr.args))


def evaluate(expr: Expr, read: Callable[[Expr], Any]) -> Any:
    """A formula's value in NumPy, with `read` giving each leaf that is not a plain number."""

    def leaf(node: Expr) -> Any:
        return np.asarray(node.args[0] if node.op == "number" else read(node), dtype=float)

    with np.errstate(all="ignore"):
        return fold(expr, leaf, {name: getattr(np, name) for name in FUNCTIONS})


def call(name: str, *arguments: Quantity) -> Expr:
    return Expr(name, tuple(map(as_expr, arguments)))


def exp(x: Quantity) -> Expr:
    """The exponential function."""
    return call("exp", x)


def log(x: Quantity) -> Expr:
    """The natural logarithm."""
    return call("log", x)


def sqrt(x: Quantity) -> Expr:
    """The square root."""
    return call("sqrt", x)


def minimum(a: Quantity, b: Quantity) -> Expr:
    """The smaller of two quantities."""
    return call("minimum", a, b)


def maximum(a: Quantity, b: Quantity) -> Expr:
    """The larger of two quantities."""
    return call("maximum", a, b)


def where(condition: Expr, then: Quantity, otherwise: Quantity) -> Expr:
    """`then` where a comparison such as `prey.age < 0.5` holds, and `otherwise` elsewhere."""
    return call("where", condition, then, otherwise)
