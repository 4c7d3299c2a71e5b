"""Writes the formulas of a flow as C functions, for the fixed kernels: ages, leaps and bulk steps.

Each function takes the number of a formula, an array to read and an array to write. The formulas
are the rates of the channels, the means of their litters, and the weights of the totals.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from textwrap import indent

import numpy as np
import sympy

from abm.compiled import load
from abm.engines.core.intervals import enclose
from abm.engines.core.tables import formulas
from abm.rules.formula.printing import source
from abm.rules.system.channels import AGE, PARTNER_AGE, TIME, System
from abm.rules.system.setup import Setup

# What is read: these four, then the densities, the totals and the parameters.
AT_AGE, AT_PARTNER_AGE, AT_LENGTH, AT_TIME, AT_DENSITIES = range(5)

_HEAD = """\
import numpy as np

from abm.compiled import callback, subroutine
from abm.engines.kernels.pointers import CALLED
from abm.engines.kernels.{library} import *

DISTINCT = np.array({distinct}, np.int64)  # where each formula is among those that differ
"""
_AT_ONCE = 24  # formulas in one function: numba's time grows faster than its length


def places(system: System) -> dict[sympy.Symbol, int]:
    rest = [*system.densities, *(total.symbol for total in system.totals), *system.parameters]
    first = {AGE: AT_AGE, PARTNER_AGE: AT_PARTNER_AGE, TIME: AT_TIME}
    return first | {symbol: AT_DENSITIES + i for i, symbol in enumerate(rest)}


def blank_reads(setup: Setup) -> np.ndarray:
    """An array to read, with only the parameters filled in."""
    changing = AT_DENSITIES + len(setup.system.compartments) + len(setup.system.totals)
    return np.concatenate([np.zeros(changing), setup.values])


def expressions(system: System, step: int) -> list[sympy.Expr]:
    flow = system.steps[step]
    own = [formula.expression for formula in formulas(flow.channels + flow.oldest)]
    return own + [total.weight for total in system.totals]


def _body(
    expression: sympy.Expr, place: dict[sympy.Symbol, int], bounds: bool, strict: bool, many: bool
) -> list[str]:
    """The lines that write one formula's value, its values at `many` ages, or its bounds."""
    read, lines = sorted(expression.free_symbols, key=place.__getitem__), list[str]()
    for symbol in read:
        i = place[symbol]
        lines.append(
            f"{symbol} = " + (f"reads[{2 * i}], reads[{2 * i + 1}]" if bounds else f"reads[{i}]")
        )
    if bounds:
        interval = enclose(expression, {s: s.name for s in read}, strict, lines)
        return [*lines, f"writes[0], writes[1] = {interval}"]
    if not many:
        value = source(expression, lines)
        return [*lines, f"writes[0] = {value}"]
    inner = [f"{AGE} = writes[i]"]
    inner.append(f"writes[i] = {source(expression, inner)}")
    return [*lines, f"for i in range(int(reads[{AT_LENGTH}])):", *(f"    {line}" for line in inner)]


def _switch(head: str, cases: Mapping[str, list[str]]) -> str:
    """A function that runs the lines of the first case that holds."""
    lines = []
    for test, body in cases.items():
        lines += [f"if {test}:", *(f"    {line}" for line in (*body, "return"))]
    return f"\n\n{head}(number, reads, writes):\n" + indent("\n".join([*lines, "return\n"]), "    ")


def _address(system: System, step: int, bounds: bool, in_bulk: bool) -> int:
    every = expressions(system, step)
    keys = [(each, k >= len(every) - len(system.totals)) for k, each in enumerate(every)]
    return _compiled(system, keys, bounds, in_bulk, "bulk_math" if in_bulk else "scalar_math")


def _compiled(
    system: System, keys: list[tuple[sympy.Expr, bool]], bounds: bool, strict: bool, library: str
) -> int:
    """Each of `keys` is a formula, and whether it is a weight."""
    place = places(system)
    distinct = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    cases = {
        f"DISTINCT[number] == {k}": _body(expression, place, bounds, strict, is_weight)
        for (expression, is_weight), k in distinct.items()
    }
    text = _HEAD.format(library=library, distinct=[distinct[key] for key in keys])
    if len(cases) > _AT_ONCE:
        listed, cases = list(cases.items()), {}
        for k in range(0, len(listed), _AT_ONCE):
            text += _switch(f"@subroutine\ndef from_{k}", dict(listed[k : k + _AT_ONCE]))
            cases[f"DISTINCT[number] < {k + _AT_ONCE}"] = [f"from_{k}(number, reads, writes)"]
    return load(text + _switch("@callback(CALLED)\ndef formula", cases)).formula.address


@lru_cache(maxsize=256)
def value_address(system: System, step: int, in_bulk: bool = False) -> int:
    """It writes a formula's value. For a weight, it turns `AT_LENGTH` ages into weights."""
    return _address(system, step, False, in_bulk)


@lru_cache(maxsize=256)
def bound_address(system: System, step: int, in_bulk: bool = False) -> int:
    """It reads a low and a high end for each symbol, and writes those of the formula.

    `in_bulk`, they are infinite if it may be NaN anywhere between.
    """
    return _address(system, step, True, in_bulk)


@lru_cache(maxsize=256)
def portable_address(
    system: System, every: tuple[sympy.Expr, ...], bounds: bool = False, strict: bool = False
) -> int:
    """The values or the bounds of any formulas, with the same bits on every CPU."""
    return _compiled(system, [(each, False) for each in every], bounds, strict, "bulk_math")
