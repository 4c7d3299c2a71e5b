"""Prints formulas as source, and evaluates them with NumPy.

The source calls `exp`, `power`, `where` and the like by bare name, so one text serves arrays, lanes
and plain numbers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from abm.errors import InputError

_FUNCTIONS = {"exp": "exp", "expm1": "expm1", "log": "log", "log1p": "log1p", "Abs": "absolute"}
_FOLDED = {sympy.Min: "minimum", sympy.Max: "maximum"}
_JOINED = {sympy.And: " & ", sympy.Or: " | ", sympy.Add: " + "}
_NAMES = (*_FUNCTIONS.values(), *_FOLDED.values(), "power", "sqrt", "where", "inf")
_NUMPY = {name: getattr(np, name) for name in _NAMES} | {"spread": np.float64}
_MOST_FACTORS = 8  # higher whole powers go to `power`


def _number(value: sympy.Expr) -> str:
    number = float(value)
    return f"({number!r})" if math.copysign(1, number) < 0 else repr(number)


def _product(factors: list[sympy.Expr]) -> str:
    """With true divisions, so that 1 − x / K is exactly 0 where x is K."""
    above, below = [], []
    for factor in factors:
        base, power = factor.as_base_exp()
        if factor.is_Rational and factor.q < 2**53:
            above += [_number(factor.p)] * (factor.p != 1)
            below += [_number(factor.q)] * (factor.q != 1)
        elif factor.is_Pow and power.is_number and power < 0:
            below.append(source(base**-power))
        else:
            above.append(source(factor))
    divisor = f" / ({' * '.join(below)})" if below else ""
    return f"({' * '.join(above) or '1.0'}{divisor})"


def _power(node: sympy.Pow) -> str:
    base, power = node.args
    if power.is_number and power < 0:
        return _product([node])
    if power == sympy.S.Half:
        return f"sqrt({source(base)})"
    if power.is_Integer and power <= _MOST_FACTORS:
        return f"({' * '.join([source(base)] * int(power))})"
    return f"power({operand(base)}, {operand(power)})"


def operand(node: sympy.Expr) -> str:
    """Like `source`, but a plain number comes as the same kind of value as a symbol."""
    return f"spread({source(node)})" if node.is_number else source(node)


def source(node: Any) -> str:
    """A formula as Python that binds as tightly as a name."""
    kind = type(node)
    if node.is_Symbol:
        return node.name
    if node.is_number:
        return _number(node)
    if kind in _JOINED:
        return f"({_JOINED[kind].join(map(source, node.args))})"
    if node.is_Mul:
        return _product(list(node.args))
    if node.is_Pow:
        return _power(node)
    if kind.__name__ in _FUNCTIONS:
        return f"{_FUNCTIONS[kind.__name__]}({source(*node.args)})"
    if kind in _FOLDED:
        return f"{_FOLDED[kind]}({operand(node.args[0])}, {operand(kind(*node.args[1:]))})"
    if kind is sympy.Piecewise:
        (then, test), *rest = node.args
        return f"where({source(test)}, {operand(then)}, {operand(sympy.Piecewise(*rest))})"
    if node.is_Relational and node.rel_op != "!=":
        return f"({source(node.lhs)} {node.rel_op} {source(node.rhs)})"
    if kind in (sympy.ITE, sympy.Not) and node.to_nnf() != node:
        return source(node.to_nnf())
    raise InputError(f"The compiled engines cannot evaluate '{node}'. Write it in another way.")


@lru_cache(maxsize=4096)
def evaluator(*formulas: sympy.Expr) -> Callable[[Mapping[str, Any]], tuple[Any, ...]]:
    """A function from NumPy values, by the name of their symbol, to the formulas' values."""
    code = compile(f"({''.join(f'{operand(each)}, ' for each in formulas)})", "<formula>", "eval")

    def evaluate(values: Mapping[str, Any]) -> tuple[Any, ...]:
        with np.errstate(all="ignore"):
            return eval(code, _NUMPY, values)

    return evaluate


def named(symbols: Any, values: Any) -> dict[str, Any]:
    return {symbol.name: value for symbol, value in zip(symbols, values, strict=True)}
