"""Turns formulas into operations on registers, so that no model needs compiling."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from abm.rules.formula.lookup import Lookup, knots
from abm.rules.formula.symbolic import as_float, split
from abm.rules.system.channels import AGE, PARTNER_AGE, TIME, System, Total

(
    ADD, SUBTRACT, MULTIPLY, DIVIDE, SQUARE, EXP, OWN, PARTNER, DENSITY, TOTAL,
    LAYER, NEARBY, EVERYWHERE, NOW, OWN_AGE, ITS_AGE, LESS, CHOOSE, MINIMUM, MAXIMUM,
    ABSOLUTE, SQRT, PROVIDED, POWER, LOG, EXPM1, LOG1P, SIN, COS, FLOOR, REMAINDER, LOOKUP,
) = range(32)  # fmt: skip
_PRIMITIVES = {
    "add": ADD, "multiply": MULTIPLY, "divide": DIVIDE, "exp": EXP, "less": LESS, "choose": CHOOSE,
    "minimum": MINIMUM, "maximum": MAXIMUM, "absolute": ABSOLUTE, "sqrt": SQRT,
    "provided": PROVIDED, "power": POWER, "log": LOG, "expm1": EXPM1, "log1p": LOG1P, "sin": SIN,
    "cos": COS, "floor": FLOOR, "remainder": REMAINDER,
}  # fmt: skip
_FEW_DENSITIES = 8  # in a sum; more are kept as a running total

Operation = tuple[int, int, int, int, int]


class Program(NamedTuple):
    first: int
    end: int
    result: int
    loads: frozenset[tuple[int, int, int]]  # each operation that reads the world, with `a` and `b`

    def read(self, *operations: int) -> list[tuple[int, int]]:
        return sorted((a, b) for op, a, b in self.loads if op in operations)


class Assembler:
    """The first registers hold the slots. What they alone decide is left to the `prologue`."""

    def __init__(self, system: System, columns: Sequence[int]) -> None:
        """`columns` says where in its row each trait is."""
        self.code: list[Operation] = []
        self.prologue: list[Operation] = []
        self.lists: list[int] = []
        self.totals = list(system.totals)
        self.tables = np.zeros((3, 0))
        self.registers = [0.0] * len(system.slots)
        self._steady = set(range(len(system.slots)))
        self._known: dict[object, int] = {s: k for k, s in enumerate(system.parameters)}
        self._programs: dict[object, Program] = {}
        self._loads = {TIME: (NOW, 0, 0)}
        self._loads |= {s: (DENSITY, k, 0) for k, s in enumerate(system.densities)}
        self._loads |= {t.symbol: (TOTAL, k, 0) for k, t in enumerate(system.totals)}
        self._loads |= {each.symbol: (LAYER, k, 0) for k, each in enumerate(system.layers)}
        for k, trait in enumerate(system.traits):
            self._loads[trait.own] = OWN, columns[k], k
            self._loads[trait.partner] = PARTNER, columns[k], k
        for mean in system.means:
            self._loads[mean.symbol] = (
                EVERYWHERE if mean.everywhere else NEARBY,
                *self.listed(mean.members),
            )

    def listed(self, numbers: Sequence[int]) -> tuple[int, int]:
        """Adds them to `lists`, and says where."""
        self.lists += numbers
        return len(self.lists) - len(numbers), len(self.lists)

    def program(self, formula: sympy.Expr, own_age: int, its_age: int, rate: bool) -> Program:
        """The ages are those of the actors' species, as places in `World.columns`."""
        key = formula, own_age, its_age, rate
        if key not in self._programs:
            self._loads |= {AGE: (OWN_AGE, 0, own_age), PARTNER_AGE: (ITS_AGE, 0, its_age)}
            self._done: dict[object, int] = {}
            self._read: set[tuple[int, int, int]] = set()
            first, result = len(self.code), (self._scaled if rate else self._node)(formula)
            self._programs[key] = Program(first, len(self.code), result, frozenset(self._read))
        return self._programs[key]

    def _register(self, key: object, value: float = 0.0) -> int:
        if key not in self._known:
            self._known[key] = len(self.registers)
            self.registers.append(value)
        return self._known[key]

    def _emit(self, op: int, operands: Sequence[int], numbers: Sequence[int] = ()) -> int:
        """`operands` are registers, and `numbers` stand for themselves."""
        a, b, c = (*operands, *numbers, 0, 0)[:3]
        key, steady = (op, a, b, c), bool(operands) and self._steady.issuperset(operands)
        out = self._register(key)
        if steady and out not in self._steady:
            self._steady.add(out)
            self.prologue.append((op, out, a, b, c))
        elif not steady and key not in self._done:
            self._done[key] = out
            self.code.append((op, out, a, b, c))
        return out

    def _load(self, op: int, a: int, b: int) -> int:
        self._read.add((op, a, b))
        return self._emit(op, (), (a, b))

    def _node(self, node: sympy.Expr) -> int:
        if node not in self._done:
            self._done[node] = self._new(node)
        return self._done[node]

    def _new(self, node: sympy.Expr) -> int:
        if node.is_Symbol:
            return self._load(*self._loads[node]) if node in self._loads else self._known[node]
        if node.is_number:
            value = as_float(node)
            self._steady.add(register := self._register(repr(value), value))
            return register
        if isinstance(node, Lookup):
            table, first = knots(node.args[1].name), self.tables.shape[1]
            self.tables = np.hstack([self.tables, table])
            return self._emit(LOOKUP, [self._node(node.args[0])], (first, self.tables.shape[1]))
        name, operands = split(node)
        if name == "add":
            return self._sum(self._gathered(operands))
        if name == "exp":  # whose value is exact only at 0
            return self._emit(EXP, [self._scaled(operands[0])])
        if name == "power" and operands[1] == 2:
            return self._emit(SQUARE, [self._node(operands[0])])
        registers = [self._node(each) for each in operands]
        if name not in ("multiply", "minimum", "maximum"):
            return self._emit(_PRIMITIVES[name], registers)
        result = registers[0]
        for register in registers[1:]:
            result = self._emit(_PRIMITIVES[name], [result, register])
        return result

    def _scaled(self, node: sympy.Expr) -> int:
        """With its steady factors as one. That rounds otherwise, which a threshold could tell."""
        factors = sympy.Mul.make_args(node)
        steady = [each for each in factors if each.free_symbols.isdisjoint(self._loads)]
        if not 0 < len(steady) < len(factors):
            return self._node(node)
        parts = steady, [each for each in factors if each not in steady]
        return self._emit(MULTIPLY, [self._node(sympy.Mul(*each)) for each in parts])

    def _sum(self, terms: Sequence[sympy.Expr]) -> int:
        result = self._node(terms[0])
        for term in terms[1:]:
            if term.is_Mul and len(term.args) == 2 and term.args[0] == -1:
                result = self._emit(SUBTRACT, [result, self._node(term.args[1])])
            else:
                result = self._emit(ADD, [result, self._node(term)])
        return result

    def _gathered(self, terms: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        """With many densities that share a factor replaced by their total."""
        alike, others = defaultdict(list), []
        for term in terms if len(terms) > _FEW_DENSITIES else ():
            factor, rest = term.as_coeff_Mul()
            if self._loads.get(rest, (None,))[0] == DENSITY:
                alike[factor].append(term)
        gone = set()
        for factor, group in alike.items():
            if len(group) > _FEW_DENSITIES:
                members = tuple(sorted(self._loads[t.as_coeff_Mul()[1]][1] for t in group))
                symbol = sympy.Symbol(f"sum of {members}")
                if symbol not in self._loads:
                    self._loads[symbol] = TOTAL, len(self.totals), 0
                    self.totals.append(Total(symbol, members, sympy.S.One))
                others.append(factor * symbol)
                gone.update(group)
        return [term for term in terms if term not in gone] + others
