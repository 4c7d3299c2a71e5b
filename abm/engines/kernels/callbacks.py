"""Writes the formulas of a flow as C functions, for the fixed kernels: ages, leaps and bulk steps.

Each function takes the number of a formula, an array to read and an array to write. The formulas
are the rates of the channels, the means of their litters, and the weights of the totals.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import sympy

from abm.compiled import load
from abm.engines.core.intervals import enclose
from abm.engines.core.tables import formulas
from abm.rules.formula.printing import source
from abm.rules.system.channels import AGE, PARTNER_AGE, System
from abm.rules.system.setup import Setup

# What is read: these three, then the densities, the totals and the parameters.
AT_AGE, AT_PARTNER_AGE, AT_LENGTH, AT_DENSITIES = range(4)

_HEAD = """\
from abm.compiled import callback
from abm.engines.kernels.pointers import CALLED
from abm.engines.kernels.{library} import *


@callback(CALLED)
def formula(number, reads, writes):
"""


def places(system: System) -> dict[sympy.Symbol, int]:
    rest = [*system.densities, *(total.symbol for total in system.totals), *system.parameters]
    ages = {AGE: AT_AGE, PARTNER_AGE: AT_PARTNER_AGE}
    return ages | {symbol: AT_DENSITIES + i for i, symbol in enumerate(rest)}


def blank_reads(setup: Setup) -> np.ndarray:
    """An array to read, with only the parameters filled in."""
    changing = AT_DENSITIES + len(setup.system.compartments) + len(setup.system.totals)
    return np.concatenate([np.zeros(changing), setup.values])


def expressions(system: System, step: int) -> list[sympy.Expr]:
    flow = system.steps[step]
    own = [formula.expression for formula in formulas(flow.channels + flow.oldest)]
    return own + [total.weight for total in system.totals]


def _address(system: System, step: int, bounds: bool, in_bulk: bool) -> int:
    place, every = places(system), expressions(system, step)
    numbers: dict[tuple[sympy.Expr, bool], list[int]] = {}
    for number, expression in enumerate(every):
        numbers.setdefault((expression, number >= len(every) - len(system.totals)), []).append(
            number
        )

    def lines() -> Iterator[str]:
        for (expression, is_weight), served in numbers.items():
            yield f"if {' or '.join(f'number == {number}' for number in served)}:"
            read = sorted(expression.free_symbols, key=place.__getitem__)
            for symbol in read:
                i = place[symbol]
                ends = f"reads[{2 * i}], reads[{2 * i + 1}]" if bounds else f"reads[{i}]"
                yield f"    {symbol} = {ends}"
            body: list[str] = []
            if bounds:
                interval = enclose(expression, {s: s.name for s in read}, in_bulk, body)
                body.append(f"writes[0], writes[1] = {interval}")
            else:
                body.append(f"writes[{'i' if is_weight else 0}] = {source(expression, body)}")
            if is_weight and not bounds:
                yield f"    for i in range(int(reads[{AT_LENGTH}])):"
                body = [f"    {line}" for line in (f"{AGE} = writes[i]", *body)]
            yield from (f"    {line}" for line in body)
            yield "    return"
        yield "return"

    head = _HEAD.format(library="bulk_math" if in_bulk else "scalar_math")
    return load(head + "".join(f"    {line}\n" for line in lines())).formula.address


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
