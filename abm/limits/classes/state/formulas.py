"""Formulas as functions of arrays, and the values of a trait or an age at which they break."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from scipy.optimize import brentq

from abm.rules.formula.printing import ARRAYS, operand
from abm.rules.formula.symbolic import margins
from abm.rules.system.channels import Channel, System
from abm.rules.system.setup import Setup

_SAMPLES, _MOST_BREAKS = 2001, 100


@functools.lru_cache(maxsize=16384)
def compiled(formula: sympy.Expr) -> tuple[tuple[sympy.Symbol, ...], Callable[..., Any]]:
    """Its symbols, and a function of them."""
    symbols = tuple(sorted(formula.free_symbols, key=str))
    return symbols, eval(f"lambda {', '.join(map(str, symbols))}: {operand(formula)}", dict(ARRAYS))


def evaluated(formula: sympy.Expr, known: Mapping[sympy.Symbol, Any]) -> Any:
    symbols, function = compiled(formula)
    with np.errstate(all="ignore"):
        return function(*(known[symbol] for symbol in symbols))


def symbols_of(formulas: Sequence[sympy.Expr]) -> set[sympy.Symbol]:
    return {symbol for formula in formulas for symbol in compiled(formula)[0]}


def steady_values(setup: Setup) -> dict[sympy.Symbol, Any]:
    pairs = zip(setup.system.parameters, setup.values, strict=True)
    return {symbol: value for symbol, value in pairs if symbol in setup.system.steady}


def channels_of(system: System) -> Iterator[Channel]:
    return (channel for step in system.steps for channel in (*step.channels, *step.oldest))


@functools.lru_cache(maxsize=128)
def _margins(system: System) -> tuple[sympy.Expr, ...]:
    formulas = {formula for channel in channels_of(system) for formula in channel.formulas}
    formulas |= {total.weight for total in system.totals}
    return tuple(set().union(*map(margins, formulas)))


def breaks(setup: Setup, symbols: Sequence[sympy.Symbol], low: float, high: float) -> np.ndarray:
    """Where, between two bounds, a formula jumps or has a kink in one of these symbols alone."""
    known, points, found = steady_values(setup), np.linspace(low, high, _SAMPLES), []
    for margin in _margins(setup.system):
        if len(free := margin.free_symbols - known.keys()) == 1 and free <= set(symbols):

            def read(value: Any, margin: sympy.Expr = margin) -> Any:
                return evaluated(margin, known | dict.fromkeys(symbols, np.asarray(value)))

            signs = np.sign(read(points))
            for k in np.flatnonzero((signs[:-1] != signs[1:]) & (signs[:-1] * signs[1:] <= 0)):
                found.append(brentq(read, points[k], points[k + 1], xtol=1e-14 * (high - low)))
    shares, first = np.unique(((np.array(found) - low) / (high - low)).round(7), return_index=True)
    inner = np.array(found)[first[(shares > 0) & (shares < 1)]]
    return inner if len(inner) <= _MOST_BREAKS else inner[:0]
