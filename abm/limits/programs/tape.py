"""Traces arithmetic onto a tape: a list of operations that can be differentiated and replayed.

Solvers are written as ordinary Python on `Traced` numbers, and run once to fill a tape. Plain
numbers fold away as they go, so a zero in a Jacobian costs nothing, and a repeated operation is
recorded once. Two fixed kernels then run any tape, so no model is ever compiled for its limit.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from abm.errors import RunError
from abm.rules.formula.operations import PRIMITIVES

(
    ADD_PRODUCT, SUBTRACT_PRODUCT, INPUT, CONSTANT, COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, LESS,
    WHERE, MAXIMUM, MINIMUM, ABSOLUTE, FINITE, PROVIDED, SQRT, POWER,
) = range(18)  # fmt: skip
# The kernels rely on this order: the two products first, and the `LIBRARY` from POWER on.
LIBRARY = ("power", *(name for name, row in PRIMITIVES.items() if row.derivative))
CODES = {
    "add": ADD, "multiply": MULTIPLY, "divide": DIVIDE, "absolute": ABSOLUTE, "sqrt": SQRT,
    "provided": PROVIDED, **{name: POWER + k for k, name in enumerate(LIBRARY)},
}  # fmt: skip
EXP, LOG, EXPM1, LOG1P, SIN, FLOOR = (
    CODES[name] for name in ("exp", "log", "expm1", "log1p", "sin", "floor")
)

MOST_OPERATIONS = 2_000_000

Number = Any  # a `Traced` or a plain number


class Tape:
    def __init__(self) -> None:
        self.nodes: list[Traced] = []
        self._known: dict[tuple[Any, ...], Traced] = {}

    def inputs(self, count: int) -> list[Traced]:
        return [self._add(INPUT, ()) for _ in range(count)]

    def record(self, op: int, args: Sequence[Number]) -> Traced:
        operands = tuple([self.traced(arg) for arg in args])
        key = (op, *operands)
        if op in (ADD, MULTIPLY) and operands[0].place > operands[1].place:
            key = (op, operands[1], operands[0])
        found = self._known.get(key)
        if found is None:
            found = self._known[key] = self._add(op, operands)
        return found

    def traced(self, number: Number) -> Traced:
        if type(number) is Traced:
            return number
        key = (CONSTANT, number, math.copysign(1, number))
        if key not in self._known:
            self._known[key] = self._add(CONSTANT, (), float(number))
        return self._known[key]

    def _add(self, op: int, operands: tuple[Traced, ...], value: float | None = None) -> Traced:
        if len(self.nodes) == MOST_OPERATIONS:
            raise RunError(
                "The model has too many interacting states for its equations to be solved. "
                "Shorten its cycles or chains, or use continuous age."
            )
        self.nodes.append(Traced(self, len(self.nodes), op, operands, value))
        return self.nodes[-1]


class Traced:
    """A number that is known only when the tape runs. A comparison gives 1 or 0."""

    __slots__ = ("op", "operands", "place", "tape", "value")

    def __init__(
        self, tape: Tape, place: int, op: int, operands: tuple[Traced, ...], value: float | None
    ) -> None:
        self.tape, self.place, self.op, self.operands, self.value = tape, place, op, operands, value

    def __add__(self, other: Number) -> Number:
        return self if other == 0 else self.tape.record(ADD, (self, other))

    def __sub__(self, other: Number) -> Number:
        return self if other == 0 else self.tape.record(SUBTRACT, (self, other))

    def __rsub__(self, other: Number) -> Number:
        return self.tape.record(SUBTRACT, (other, self))

    def __mul__(self, other: Number) -> Number:
        if other == 0:
            return 0
        return self if other == 1 else self.tape.record(MULTIPLY, (self, other))

    def __truediv__(self, other: Number) -> Number:
        return self if other == 1 else self.tape.record(DIVIDE, (self, other))

    def __rtruediv__(self, other: Number) -> Number:
        return 0 if other == 0 else self.tape.record(DIVIDE, (other, self))

    def __pow__(self, power: Number) -> Number:
        if type(power) is Traced or not (abs(power) <= 64 and power * 8 % 1 == 0):
            return self.tape.record(POWER, (self, power))
        if power < 0:
            return 1 / self**-power
        if power % 1:
            return apply(SQRT, self) ** (2 * power)
        return (self * self) ** (power // 2) * (self if power % 2 else 1) if power else 1

    def __rpow__(self, base: Number) -> Number:
        return self.tape.record(POWER, (base, self))

    def __neg__(self) -> Number:
        return self * -1

    def __abs__(self) -> Number:
        return self.tape.record(ABSOLUTE, (self,))

    def __lt__(self, other: Number) -> Number:
        return self.tape.record(LESS, (self, other))

    def __gt__(self, other: Number) -> Number:
        return self.tape.record(LESS, (other, self))

    __radd__, __rmul__ = __add__, __mul__


_ARITHMETIC: dict[int, Callable[..., Number]] = {
    ADD: operator.add,
    SUBTRACT: operator.sub,
    MULTIPLY: operator.mul,
    DIVIDE: operator.truediv,
    POWER: operator.pow,
    LESS: operator.lt,
    ABSOLUTE: abs,
}
_PLAIN: dict[int, Callable[..., Number]] = _ARITHMETIC | {
    MAXIMUM: max,
    MINIMUM: min,
    FINITE: lambda a: a if math.isfinite(a) else 0,
    **{code: PRIMITIVES[name].array for name, code in CODES.items()},
}


def apply(op: int, *args: Number) -> Number:
    if op == WHERE and (type(args[0]) is not Traced or args[1] == args[2]):
        return args[2] if args[0] == 0 else args[1]
    for arg in args:
        if type(arg) is Traced:
            return _ARITHMETIC[op](*args) if op in _ARITHMETIC else arg.tape.record(op, args)
    with np.errstate(all="ignore"):
        return float(_PLAIN[op](*map(np.float64, args)))


def call(name: str, *args: Number) -> Number:
    """One of the `CODES`, by its name in the table of operations."""
    return apply(CODES[name], *args)


def where(test: Number, then: Number, otherwise: Number) -> Number:
    return apply(WHERE, test, then, otherwise)


def maximum(a: Number, b: Number) -> Number:
    """It is `a` where either is NaN, as `minimum` is."""
    return apply(MAXIMUM, a, b)


def minimum(a: Number, b: Number) -> Number:
    return apply(MINIMUM, a, b)


def provided(value: Number, *witnesses: Number) -> Number:
    """`value`, or NaN where any of the others is."""
    for witness in witnesses:
        if type(witness) is Traced or witness != witness:
            value = apply(PROVIDED, value, witness)
    return value


def finite(a: Number) -> Number:
    """`a`, or 0 where it is infinite or NaN."""
    return apply(FINITE, a)


def ancestry(outputs: Iterable[Number]) -> list[Traced]:
    """Every node that `outputs` are computed from, themselves included, in order."""
    waiting = [output for output in outputs if type(output) is Traced]
    seen = set(waiting)
    while waiting:
        for operand in waiting.pop().operands:
            if operand not in seen:
                seen.add(operand)
                waiting.append(operand)
    return sorted(seen, key=lambda node: node.place)


def _plain(node: Traced) -> Number:
    return node if node.value is None else node.value


def replay(outputs: Sequence[Number], inputs: Sequence[Traced], given: Sequence[Number]) -> list:
    """`outputs` over again, with `given` in the place of `inputs`."""
    new = dict(zip(inputs, given, strict=True))
    for node in ancestry(outputs):
        if any(operand in new for operand in node.operands):
            new[node] = apply(node.op, *(new.get(each, _plain(each)) for each in node.operands))
    return [new.get(output, output) for output in outputs]


# The derivative of a result r, from the operands a, b, c and their derivatives.
_DERIVATIVES: dict[int, Callable[..., Number]] = {
    ADD: lambda r, a, b, da, db: da + db,
    SUBTRACT: lambda r, a, b, da, db: da - db,
    MULTIPLY: lambda r, a, b, da, db: da * b + a * db,
    DIVIDE: lambda r, a, b, da, db: (da - r * db) / b,
    POWER: lambda r, a, b, da, db: b * a ** (b - 1) * da + finite(r * apply(LOG, a)) * db,
    LESS: lambda r, a, b, da, db: 0,
    WHERE: lambda r, a, b, c, da, db, dc: where(a, db, dc),
    MAXIMUM: lambda r, a, b, da, db: where(a < b, db, da),
    MINIMUM: lambda r, a, b, da, db: where(a > b, db, da),
    ABSOLUTE: lambda r, a, da: where(a < 0, -da, da),
    FINITE: lambda r, a, da: finite(da),
    SQRT: lambda r, a, da: da / (2 * r),
    PROVIDED: lambda r, a, b, da, db: da,
    **{
        CODES[name]: functools.partial(row.derivative, call)
        for name, row in PRIMITIVES.items()
        if row.derivative
    },
}


def derivatives(outputs: Sequence[Number], inputs: Sequence[Traced]) -> list[dict[int, Number]]:
    """The Jacobian: for each output, its derivatives by the number of the input, less the zeros."""
    gradients: dict[Traced, dict[int, Number]] = {node: {j: 1} for j, node in enumerate(inputs)}
    for node in ancestry(outputs):
        known = [gradients.get(operand, {}) for operand in node.operands]
        if any(known):
            values = [_plain(operand) for operand in node.operands]
            found = {
                j: _DERIVATIVES[node.op](node, *values, *(each.get(j, 0) for each in known))
                for j in sorted(set().union(*known))
            }
            gradients[node] = {j: entry for j, entry in found.items() if entry != 0}
    return [gradients.get(output, {}) for output in outputs]
