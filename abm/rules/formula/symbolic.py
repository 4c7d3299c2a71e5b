"""Formulas in SymPy: how they are built, and how back ends take them apart.

SymPy does the algebra of sums, products, powers, `exp` and `log`. Every other operation is a
`Call`, which it cannot rearrange, since it takes all values for finite numbers and would lose a
NaN. Back ends never ask for a node's class: they `split` it into one of the `PRIMITIVES`.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import sympy
from sympy.codegen.cfunctions import expm1, log1p

from abm.rules.formula.operations import OPERATIONS, Operation

_MOST_DIGITS = 400  # of a power that SymPy may work out exactly
_DEEPEST_BASE = 10  # SymPy's time for a power doubles with each level of its base
_ALGEBRA: dict[str, Callable[..., sympy.Expr]] = {
    "add": operator.add, "subtract": operator.sub, "multiply": operator.mul,
    "divide": operator.truediv, "negative": operator.neg, "power": operator.pow,
    "exp": sympy.exp, "log": sympy.log, "sqrt": sympy.sqrt, "expm1": expm1, "log1p": log1p,
}  # fmt: skip
_NAMES = {
    sympy.Add: "add", sympy.Mul: "multiply", sympy.Pow: "power", sympy.Abs: "absolute",
    sympy.exp: "exp", sympy.log: "log", expm1: "expm1", log1p: "log1p",
}  # fmt: skip


def number(value: float) -> sympy.Expr:
    """A double as the decimal that it was written as."""
    return sympy.Rational(repr(value)) if math.isfinite(value) else sympy.sympify(value)


def as_float(node: sympy.Expr) -> float:
    """The value of a formula without symbols; NaN if it has no real one."""
    try:
        return float(node)
    except TypeError:
        return math.nan


class Call(sympy.Function):
    """An operation that stays as it is written until all its operands are numbers."""

    operation: ClassVar[Operation]

    @classmethod
    def eval(cls, *operands: sympy.Expr) -> sympy.Expr | None:
        if cls.operation.name == "choose" and operands[0] in (sympy.S.Zero, sympy.S.One):
            return operands[1 if operands[0] else 2]
        if not all(operand.is_number for operand in operands):
            return None
        values = list(map(as_float, operands))
        with np.errstate(all="ignore"):
            value = float(cls.operation.array(*np.array(values)))
        exact = value in values and not cls.operation.condition
        return operands[values.index(value)] if exact else number(value)

    def _eval_is_zero(self) -> bool | None:
        chooses = self.operation.name == "choose"
        return True if chooses and all(branch.is_zero for branch in self.args[1:]) else None


class Shorthand(sympy.Function):
    """Stands for a long formula, which a back end that has no better way finds with `split`."""

    def expanded(self) -> sympy.Expr:
        raise NotImplementedError


def _call(row: Operation) -> type[Call]:
    # SymPy's lambdify finds the NumPy function under `_imp_`.
    members = {"operation": row, "_imp_": staticmethod(row.array), "__module__": __name__}
    return type(f"Call_{row.name}", (Call,), members)


_CALLS = {name: _call(row) for name, row in OPERATIONS.items()}
globals().update({kind.__name__: kind for kind in _CALLS.values()})  # where pickle looks for them


def name_of(node: sympy.Basic) -> str | None:
    """The operation at the top of a formula, if there is one."""
    return node.operation.name if isinstance(node, Call) else _NAMES.get(type(node))


def build(name: str, *given: Any) -> sympy.Expr:
    """An operation on formulas. It never holds a complex number, or anything else unknown here."""
    operands = [sympy.sympify(operand) for operand in given]
    ordinary = all(math.isfinite(as_float(each)) for each in operands if each.is_number)
    if name in _ALGEBRA and ordinary and not (name == "power" and _is_vast(*operands)):
        result = _ALGEBRA[name](*operands)
        if _is_plain(result):
            return result
    return _CALLS[name](*operands)


def _is_vast(base: sympy.Expr, exponent: sympy.Expr) -> bool:
    if _depth(base) > _DEEPEST_BASE:
        return True
    factor = abs(as_float(base if base.is_number else base.as_coeff_Mul()[0]))
    if not exponent.is_number or factor in (0, 1):
        return False
    return abs(as_float(exponent) * math.log10(factor)) > _MOST_DIGITS


@lru_cache(maxsize=2**16)
def _depth(node: sympy.Expr) -> int:
    return 1 + max(map(_depth, node.args)) if type(node) in _NAMES else 0


@lru_cache(maxsize=2**16)
def _is_plain(node: sympy.Expr) -> bool:
    if node.is_Symbol or isinstance(node, Call):
        return True
    if node.is_number:
        return math.isfinite(as_float(node))
    if type(node) in _NAMES:
        return all(map(_is_plain, node.args))
    return not str(type(node).__module__).startswith("sympy.")  # a caller's own kind of symbol


def build_strictly(name: str, *operands: sympy.Expr) -> sympy.Expr:
    """As `build`, but still NaN where algebra hides a NaN, as in exp(log(x - 5)) or 0 × log(x)."""
    result = build(name, *operands)
    if name in _ALGEBRA:
        for operand in dict.fromkeys(operands):
            vanished = result.is_number and not operand.is_number and _divides(operand)
            if vanished or not _doubts(operand) <= _doubts(result):
                result = _CALLS["provided"](result, operand)
    return result


def _divides(node: sympy.Expr) -> bool:
    return any(part.is_Pow and part.exp.is_negative for part in nodes(node))


@lru_cache(maxsize=2**16)
def _doubts(node: sympy.Expr) -> frozenset[sympy.Expr]:
    """The parts of a formula that can make it NaN: by being negative or, if calls, of their own."""
    inner = frozenset().union(*map(_doubts, node.args))
    name = name_of(node)
    if isinstance(node, Call | Shorthand):
        return frozenset([node]) if inner or name in ("remainder", "power") else inner
    partial = name == "log" or (name == "power" and not node.args[1].is_Integer)
    return inner | {node.args[0]} if partial and not node.args[0].is_number else inner


def nodes(formula: sympy.Expr) -> Iterator[sympy.Expr]:
    """Every part of a formula once, however often it occurs."""
    waiting, seen = [formula], {formula}
    while waiting:
        yield (node := waiting.pop())
        waiting += [part for part in dict.fromkeys(node.args) if part not in seen]
        seen.update(node.args)


def margins(formula: sympy.Expr) -> set[sympy.Expr]:
    """What changes sign where a formula jumps or has a kink."""
    rows = ((OPERATIONS.get(name_of(node) or ""), node) for node in nodes(formula))
    found = {row.margin(build, *node.args) for row, node in rows if row and row.margin}
    return found.union(*(margins(n.expanded()) for n in nodes(formula) if isinstance(n, Shorthand)))


def split(node: sympy.Expr) -> tuple[str, tuple[sympy.Expr, ...]]:
    """The primitive that gives a node's value, and its operands.

    "add" and "multiply" take any number, from left to right. Since every back end works in this
    order, all round alike.
    """
    if isinstance(node, Shorthand):
        return split(node.expanded())
    if isinstance(node, Call) and node.operation.means:
        return split(node.operation.means(build, *node.args))
    if node.is_Mul or node.is_Pow:
        above, below = _quotient(node)
        if below:
            return "divide", (sympy.Mul(*above, evaluate=False), sympy.Mul(*below, evaluate=False))
    if node.is_Pow and node.exp == sympy.S.Half:
        return "sqrt", (node.base,)
    return name_of(node) or type(node).__name__, node.args


def _quotient(node: sympy.Expr) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """With true divisions, so that 1 − x / K is exactly 0 where x is K."""
    above, below = [], []
    for factor in sympy.Mul.make_args(node):
        if factor.is_Rational and factor.q < 2**53:
            above += [sympy.Integer(factor.p)] * (factor.p != 1)
            below += [sympy.Integer(factor.q)] * (factor.q != 1)
        elif factor.is_Pow and factor.exp.is_number and factor.exp < 0:
            below.append(factor.base**-factor.exp)
        else:
            above.append(factor)
    return above, below
