"""Prints lowered formulas as Python source.

The source calls each primitive by its name, so one text serves arrays, lanes and plain numbers.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from abm.rules.formula import scalars
from abm.rules.formula.lookup import Lookup, knots, lookup
from abm.rules.formula.operations import PRIMITIVES
from abm.rules.formula.symbolic import as_float, split

_CONSTANTS = {"inf": math.inf, "nan": math.nan}
ARRAYS: dict[str, Any] = {name: row.array for name, row in PRIMITIVES.items()}
ARRAYS |= _CONSTANTS | {"spread": np.float64, "knots": knots, "lookup": lookup}
SCALARS: dict[str, Any] = {name: row.scalar for name, row in PRIMITIVES.items()}
SCALARS |= _CONSTANTS | {"spread": float, "knots": knots, "lookup": scalars.lookup}

SIGNS = {"add": " + ", "multiply": " * ", "divide": " / "}
_MOST_FACTORS = 8  # higher whole powers go to `power`
_LONGEST = 400  # characters of a part that is written in place


def factors(name: str, operands: Sequence[sympy.Expr]) -> tuple[str, Sequence[sympy.Expr]]:
    """The same operation, with a small whole power as a product."""
    if name == "power" and operands[1].is_Integer and 0 < operands[1] <= _MOST_FACTORS:
        return "multiply", [operands[0]] * int(operands[1])
    return name, operands


class Printer:
    """Writes one formula as one expression, which binds as tightly as a name.

    Python's parser and compiler have limits on nesting. So a long part is given a name first, and
    is then also worked out only once. That takes a statement, which is added to `before`. Without
    that list it is done in place, as in `(part := ..., exp(part))[-1]`, which numba cannot read.
    """

    def __init__(self) -> None:
        self._texts: dict[sympy.Expr, str] = {}
        self._parts: dict[str, str] = {}

    def __call__(self, formula: sympy.Expr, before: list[str] | None = None) -> str:
        text = self.text(formula)
        if before is not None:
            before += [f"{name} = {part}" for name, part in self._parts.items()]
            return text
        parts = [f"({name} := {part})" for name, part in self._parts.items()]
        return f"({', '.join(parts)}, {text})[-1]" if parts else text

    def text(self, node: sympy.Expr) -> str:
        if node not in self._texts:
            if node.is_Symbol:
                self._texts[node] = self.symbol(node)
            elif node.is_number:
                self._texts[node] = self.number(as_float(node))
            elif isinstance(node, Lookup):
                table = f"knots('{node.args[1].name}')"
                self._texts[node] = self.short(self.lookup(self.text(node.args[0]), table))
            else:
                self._texts[node] = self.short(self.operation(*split(node)))
        return self._texts[node]

    def short(self, text: str) -> str:
        if len(text) <= _LONGEST:
            return text
        name = f"part_{hashlib.sha256(text.encode()).hexdigest()[:12]}"
        self._parts[name] = text
        return name

    def symbol(self, node: sympy.Symbol) -> str:
        return node.name

    def lookup(self, x: str, table: str) -> str:
        return f"lookup({x}, {table})"

    def number(self, value: float) -> str:
        return f"({value!r})" if math.copysign(1, value) < 0 else repr(value)

    def operation(self, name: str, operands: Sequence[sympy.Expr]) -> str:
        name, operands = factors(name, operands)
        first, *rest = texts = list(map(self.text, operands))
        if name in SIGNS:
            for text in rest:
                first = self.short(first) + SIGNS[name] + text
            return f"({first})"
        pairs = zip(texts, operands, strict=True)
        return f"{name}({', '.join(self.spread(t) if x.is_number else t for t, x in pairs)})"

    def spread(self, number: str) -> str:
        """A plain number as the same kind of value as a symbol."""
        return f"spread({number})"


def source(formula: sympy.Expr, before: list[str] | None = None) -> str:
    """A formula as Python that reads its symbols and the names in `ARRAYS`. See `Printer`."""
    return Printer()(formula, before)


def operand(formula: sympy.Expr, before: list[str] | None = None) -> str:
    """Like `source`, but a plain number comes as the same kind of value as a symbol."""
    return f"spread({source(formula)})" if formula.is_number else source(formula, before)
