"""How a model's world repeats itself, which is all that its long run can rest on.

Inputs that repeat are treated as a schedule: one pass is then the least time in which both they and
the model's own schedule come round. Environments are at their means.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from abm.rules.formula.expressions import Expr
from abm.rules.language.schedule import rules_of
from abm.rules.model.inputs import formula_of
from abm.rules.system.channels import Channel, System
from abm.rules.system.cutting import cut, events_of
from abm.rules.system.inputs import of_time
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg, build_timeline, tidy

_MOST_TURNS = 12  # of the longer of two periods, before both come round
_SAME = 2e-5  # relative: so sin(6.2832 * time) repeats yearly


class Pass(NamedTuple):
    legs: tuple[Leg, ...]  # empty for one flow in a constant world
    period: float | None
    forced: bool = False  # whether inputs change within it
    obstacle: str = ""  # why the world does not repeat, as a clause


class _Periods:
    """Reads off a formula's own words how often it repeats in time."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    def _spelled(self, formula: Expr) -> Expr:
        value = self.setup.parameters[formula.args[0]] if formula.op == "parameter" else None
        if isinstance(value, str):
            return self._spelled(formula_of(self.setup.model, formula.args[0], value))
        return formula

    def _operands(self, formula: Expr) -> list[Expr]:
        operands = [self._spelled(each) for each in formula.args if isinstance(each, Expr)]
        if formula.op == "across" and isinstance(self.setup.parameters[formula.args[0]], str):
            return [self._spelled(Expr("parameter", formula.args[:1]))]
        return operands

    def _number(self, formula: Expr) -> float:
        """NaN unless it reads parameters alone."""
        plain = ("number", "parameter")
        if any(self._spelled(leaf).op not in plain for leaf in formula.leaves()):
            return math.nan
        return float(of_time(self.setup.model, formula, self.setup.parameters, 0.0))

    def of(self, formula: Expr) -> tuple[float, list[float]]:
        """As a straight line in time plus something that repeats: the slope, and the periods.

        The slope is NaN for any other formula.
        """
        formula = self._spelled(formula)
        op, operands = formula.op, self._operands(formula)
        found = [self.of(each) for each in operands]
        slopes, periods = [slope for slope, _ in found], [p for _, held in found for p in held]
        if op == "time" or not any(slopes):
            return float(op == "time"), periods
        if op in ("+", "-", "neg"):
            return sum(slopes) - 2 * slopes[-1] * (op != "+"), periods
        if op == "*" and not all(slopes):
            return sum(slopes) * self._number(operands[slopes.index(0)]), periods
        if op == "/" and not slopes[1]:
            return slopes[0] / (self._number(operands[1]) or math.nan), periods
        turn = {"sin": math.tau, "cos": math.tau, "floor": 1.0}.get(op, math.nan)
        if op == "%" and not slopes[1]:
            turn = self._number(operands[1])
        elif op == "table":
            turn = formula.args[0].repeat or math.nan
        period = abs(turn / (slopes[0] or math.nan))
        if not 0 < period < math.inf:
            return math.nan, periods
        return slopes[0] * (op == "floor"), [*periods, period]


def _common(period: float | None, other: float) -> float | None:
    """The least multiple of `period` in which the other comes round too."""
    if period is None:
        return other
    ratio = max(period / other, other / period)
    near = Fraction(ratio).limit_denominator(_MOST_TURNS)
    if abs(near / ratio - 1) > _SAME:
        return None
    return period * (near.denominator if period > other else near.numerator)


def _formulas(setup: Setup) -> Iterator[Expr]:
    events = [at.pulse for at in setup.model.events]
    for step in (step for step in setup.model.steps if step not in events):
        yield from (formula for rule in rules_of(step) for formula in rule.formulas)


@functools.lru_cache(maxsize=8)
def one_pass(setup: Setup) -> Pass:
    """Events are no part of it."""
    period, periods = setup.timeline.period, list[float]()
    reader = _Periods(setup)
    for formula in _formulas(setup) if setup.system.timed or setup.inputs else ():
        slope, own = reader.of(formula)
        if slope:
            return Pass((), None, True, f"'{formula.brief()}' does not repeat itself in time")
        periods += own
    if not periods:
        legs = (Leg(step, 0, 0, length, (), 0) for step, length in setup.timeline.one_pass)
        return Pass(tuple(legs), period)
    for other in sorted(set(periods), reverse=True):
        if (common := _common(period, other)) is None:
            both = f"inputs with periods of {period:.6g} and {other:.6g} do not come round together"
            return Pass((), None, True, both)
        period = tidy(common)
    assert period is not None
    return Pass(unrolled(setup, period), period, True)


def unrolled(
    setup: Setup, span: float, *, weather: bool = False, events: bool = False
) -> tuple[Leg, ...]:
    """The legs of whole passes, with no marks. They are cut for `weather`, and hold `events`."""
    model, system, values, own = setup.model, setup.system, setup.parameters, setup.timeline
    # A timeline must end at a row, as the setup's own does.
    until = tidy(span + own.times[-1]) if own.period else span
    timeline = build_timeline(model, system, values, until, None if own.period else span)
    inputs = setup.inputs if weather else replace(setup.inputs, climates={})
    acting = events_of(model, values, until) if events else []
    legs = cut(model, system, timeline, inputs.cuts(system, until), acting).legs
    if own.period:
        scheduled = {step for step, _ in own.one_pass}
        firsts = [k for k, leg in enumerate(legs) if leg.step in scheduled and not leg.offset]
        legs = legs[: firsts[round(span / own.period) * len(own.one_pass)]]
    return tuple(replace(leg, marks=()) for leg in legs)


@functools.lru_cache(maxsize=8)
def recurring(setup: Setup) -> Setup:
    """The setup with its environments at their means, and counters that stay at 0."""
    if not setup.words:
        return setup
    climates = setup.inputs.climates
    values = setup.values.copy()
    values[list(climates)] = [climate.law.mean for climate in climates.values()]
    inputs = replace(setup.inputs, climates={})
    system = _uncounted(setup.system)
    return replace(setup, system=system, values=values, inputs=inputs, weather={}, starts={})


@functools.lru_cache(maxsize=64)
def _uncounted(system: System) -> System:
    def stripped(channels: tuple[Channel, ...]) -> tuple[Channel, ...]:
        return tuple(
            replace(each, offspring=tuple(o for o in each.offspring if o.target < system.living))
            for each in channels
        )

    if not system.counters:
        return system
    steps = [
        replace(step, channels=stripped(step.channels), oldest=stripped(step.oldest))
        for step in system.steps
    ]
    return replace(system, steps=tuple(steps))


def last_event(setup: Setup) -> float | None:
    times = [time for time, _ in events_of(setup.model, setup.parameters, np.inf)]
    return max(times, default=None)
