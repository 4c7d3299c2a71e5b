"""Turns the formulas of a system into small Python functions, for the Mesa engine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy

from abm.engines.core import intervals
from abm.rules.formula.printing import ARRAYS, SCALARS, Printer, operand
from abm.rules.system.channels import AGE, PARTNER_AGE, TIME, Channel, System

# Python raises these where floating point gives inf or NaN.
UNDEFINED = (ArithmeticError, ValueError)


class _Printer(Printer):
    """For plain floats. Only the chosen branch is worked out, since the other may raise."""

    def operation(self, name: str, operands: Sequence[sympy.Expr]) -> str:
        if name != "choose":
            return super().operation(name, operands)
        condition, then, otherwise = map(self.text, operands)
        return f"({then} if int({condition}) else {otherwise})"  # int() raises for NaN

    def spread(self, number: str) -> str:
        return number


class PythonFormula:
    """A formula as a function of the values of its `symbols`, at points or over intervals."""

    def __init__(self, expression: sympy.Expr) -> None:
        self.expression = expression
        self.symbols = sorted(expression.free_symbols, key=str)
        self.names = [symbol.name for symbol in self.symbols]
        self.reads_age = expression.has(AGE, PARTNER_AGE)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.expression,)

    def at(self, values: Sequence[float]) -> float:
        try:
            return float(self._plain(*values))
        except UNDEFINED:
            return float(self.across(values))

    def across(self, values: Sequence[Any]) -> np.ndarray:
        """Its values for arrays, with inf and NaN where Python would raise."""
        with np.errstate(all="ignore"):
            return self._numpy(*(np.asarray(value, dtype=float) for value in values))

    def over(self, spans: Sequence[intervals.Interval]) -> intervals.Interval:
        return self._enclosure(*spans)

    @cached_property
    def _plain(self) -> Callable[..., float]:
        return self._function(_Printer()(self.expression), SCALARS)

    @cached_property
    def _numpy(self) -> Callable[..., np.ndarray]:
        return self._function(operand(self.expression), ARRAYS)

    @cached_property
    def _enclosure(self) -> Callable[..., intervals.Interval]:
        body = intervals.enclose(self.expression, {symbol: symbol.name for symbol in self.symbols})
        return self._function(body, intervals.FUNCTIONS | SCALARS)

    def _function(self, body: str, names: dict[str, Any]) -> Callable[..., Any]:
        return eval(f"lambda {', '.join(self.names)}: {body}", dict(names))


formula = lru_cache(maxsize=4096)(PythonFormula)


def varies_with_age(system: System, channel: Channel) -> bool:
    """Whether a channel's rate changes between events, with ages or with the time."""
    return channel.rate.has(AGE, PARTNER_AGE, TIME, *(total.symbol for total in system.totals))


@lru_cache(maxsize=256)
def propensity_source(system: System, step: int) -> str:
    """A function that gives how often each channel of a flow fires, for the pools as they are.

    It is `MixedFlow.propensity` written out for every channel at once, without the checks.
    """
    channels = system.steps[step].channels
    read = set().union(*(channel.rate.free_symbols for channel in channels))
    dense = [i for i, density in enumerate(system.densities) if density in read]
    counted = sorted({*dense, *(actor for channel in channels for actor in channel.actors)})
    lines = ["def propensities(pools, bound):"]
    lines += [f"    n{i} = len(pools[{i}])" for i in counted]
    lines += [f"    {system.densities[i]} = n{i} / size" for i in dense]
    lines += ["    return ["]
    for k, channel in enumerate(channels):
        rate = f"bound({k})" if varies_with_age(system, channel) else _Printer()(channel.rate)
        match channel.actors:
            case (i,):
                term = f"{rate} * n{i} if n{i} else 0.0"
            case (i, j) if i == j:
                term = f"{rate} * (n{i} * (n{i} - 1) / size) if n{i} > 1 else 0.0"
            case (i, j):
                term = f"{rate} * (n{i} * n{j} / size) if n{i} and n{j} else 0.0"
            case _:
                term = f"{rate} * size"
        lines.append(f"        {term},")
    return "\n".join([*lines, "    ]"])


_compiled = lru_cache(maxsize=256)(compile)


def propensity_function(
    system: System, step: int, constants: dict[str, float]
) -> Callable[..., list[float]]:
    """`constants` holds `size` and the parameters, by their symbols' names."""
    names: dict[str, Any] = SCALARS | constants
    exec(_compiled(propensity_source(system, step), "<propensities>", "exec"), names)
    return names["propensities"]
