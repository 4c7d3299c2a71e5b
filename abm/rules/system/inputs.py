"""The inputs of a setup, with their numbers filled in.

An environment is a slot, and a table of time is a few. Flows are cut into legs wherever one of them
changes, so within a leg all slots are constant, and only `TIME` moves.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from abm.errors import InputError
from abm.rules.formula.expressions import LEAVES, Expr, evaluate
from abm.rules.formula.table import Table
from abm.rules.language.inputs import Climate, check_climate
from abm.rules.language.parameters import Value
from abm.rules.language.schedule import rules_of
from abm.rules.laws.law import Law
from abm.rules.model.checks import blame
from abm.rules.model.definition import Model
from abm.rules.model.inputs import formula_of, within
from abm.rules.model.values import constant, numeric_law
from abm.rules.system.channels import System
from abm.rules.system.timeline import MOST_LEGS, Leg, Timeline

_SAMPLES = 4096  # of a formula of time, over a run; and at least `_FEWEST` in each leg
_FEWEST = 9


@dataclass(frozen=True)
class Series:
    """A table of `offset + rate × time`. `Lowering` says what its slots hold."""

    table: Table
    offset: float
    rate: float
    slot: int  # its first

    def piece(self, leg: Leg) -> tuple[float, ...]:
        """What its slots hold in a leg."""
        table, (xs, ys) = self.table, self.table.knots
        x = self.offset + self.rate * leg.moment
        turns = 0 if table.repeat is None else (x - xs[0]) // table.repeat * table.repeat
        k = max(int(xs.searchsorted(x - turns, "right")) - 1, 0)
        if table.between == "steps":
            return (ys[k],)
        if k + 1 == len(xs) or not self.rate:
            return table.at(x), 0.0, 0.0, 1.0
        since = (xs[k] + turns - self.offset) / self.rate
        return ys[k], ys[k + 1] - ys[k], since, (xs[k + 1] - xs[k]) / self.rate

    def changes(self, until: float) -> np.ndarray:
        """The times at which it comes to another piece."""
        xs, period = self.table.knots[0], self.table.repeat
        if not self.rate:
            return np.zeros(0)
        if period is not None:
            ends = sorted((self.offset + self.rate * t - xs[0]) // period for t in (0, until))
            _check_changes(f"table '{self.table.name}'", (ends[1] - ends[0]) * len(xs), until)
            xs = np.add.outer(np.arange(ends[0], ends[1] + 1) * period, xs).ravel()
        return (xs - self.offset) / self.rate


def _check_changes(what: str, changes: float, until: float) -> None:
    if not changes <= MOST_LEGS:
        raise InputError(
            f"The {what} changes over {MOST_LEGS:,} times until {until:g}. Let it change less "
            "often, or shorten the run."
        )


@dataclass(frozen=True)
class Inputs:
    climates: Mapping[int, Climate] = field(default_factory=dict)  # by slot
    series: tuple[Series, ...] = ()
    moment: int | None = None  # the slot of `Leg.moment`, at which pulses read other tables

    def __bool__(self) -> bool:
        """Whether any slot changes from leg to leg."""
        return bool(self.climates or self.series) or self.moment is not None

    def cuts(self, system: System, until: float) -> dict[int, np.ndarray]:
        """By flow, the times at which a slot that it reads changes."""
        changes = {each.slot: each.changes(until) for each in self.series}
        for slot, climate in self.climates.items():
            _check_changes(f"environment '{climate.name}'", until / climate.every, until)
            changes[slot] = np.arange(1, until // climate.every + 1) * climate.every
        cuts = {}
        for number, step in enumerate(system.steps if changes else ()):
            read = system.read_by(number)
            own = [times for slot, times in changes.items() if system.parameters[slot] in read]
            if step.flow and own:
                cuts[number] = np.concatenate(own)
        return cuts


def period_of(climate: Climate, moment: Any) -> Any:
    """Which of an environment's draws holds at a `Leg.moment`, or at each of an array."""
    return np.floor(moment / climate.every).astype(np.int64)


def of_time(
    model: Model,
    formula: Expr,
    values: Mapping[str, Value],
    times: Any,
    weather: Mapping[str, Any] | None = None,
) -> Any:
    """The value of a formula that reads only parameters, time, and environments by name."""

    def read(leaf: Expr) -> Any:
        if leaf.op == "time":
            return times
        if leaf.op == "environment":
            return (weather or {})[leaf.args[0].name]
        name, value = leaf.args[0], values[leaf.args[0]]
        return evaluate(formula_of(model, name, value), read) if isinstance(value, str) else value

    return evaluate(formula, read)


def _climate(climate: Climate, values: Mapping[str, Value]) -> Climate:
    numbers = {what: constant(getattr(climate, what), values) for what in ("every", "correlation")}
    for what, value in numbers.items():
        check_climate(climate.name, what, value)
    if numbers["every"] == math.inf and numbers["correlation"]:
        raise InputError(
            f"The environment '{climate.name}' is drawn only once, so its correlation would have "
            "no effect. Leave it out, or give a finite every."
        )
    with blame(f"The environment '{climate.name}'"):
        law: Law = numeric_law(climate.law, values)
    return Climate(climate.name, law, **numbers)


def read_inputs(model: Model, system: System, values: Mapping[str, Value]) -> Inputs:
    climates, series, moment = {}, [], None
    for place, slot in enumerate(system.slots):
        if slot.source is None or slot.part:
            continue
        if slot.source.op == "environment":
            climates[place] = _climate(slot.source.args[0], values)
        elif slot.source.op == "time":
            moment = place
        else:
            table, argument = slot.source.args
            first, later = of_time(model, argument, values, np.array([0.0, 2.0**20])) + np.zeros(2)
            if not math.isfinite(later - first):
                raise InputError(f"'{slot.source.brief()}' is read at no finite x.")
            rate = float(f"{(later - first) / 2.0**20:.15g}")
            series.append(Series(table, float(first), rate, place))
    return Inputs(climates, tuple(series), moment)


def sample_times(legs: list[Leg]) -> np.ndarray:
    """Times that some legs read, by leg. None lies on a border, where an input may jump."""
    shares = np.linspace(1e-9, 1 - 1e-9, max(_SAMPLES // len(legs), _FEWEST))
    first = np.array([leg.start if leg.pace else leg.moment for leg in legs])
    return first[:, None] + np.outer(
        [(leg.end - leg.start) * (leg.pace > 0) for leg in legs], shares
    )


def check_tables(model: Model, values: Mapping[str, Value], timeline: Timeline) -> None:
    """Refuse a run that would leave a table of time."""
    for number, step in enumerate(model.steps):
        parts = within(model, (f for rule in rules_of(step) for f in rule.formulas), values)
        for table, argument in dict.fromkeys(part.args for part in parts if part.op == "table"):
            read = {part.op for part in within(model, [argument], values)}
            legs = [leg for leg in timeline.legs if leg.step == number]
            others = read & set(LEAVES) - {"number", "parameter", "time"}
            if "time" not in read or others or not legs:
                continue
            xs, (low, high) = of_time(model, argument, values, sample_times(legs)), table.span
            slack = 1e-9 * max(np.abs(xs).max(), 1e-3)
            if xs.min() < low - slack or xs.max() > high + slack:
                first, last = (round(float(x), 5) + 0.0 for x in (xs.min(), xs.max()))
                remedy = "Shorten the run" if first >= low else "Give the origin that counts as 0"
                raise InputError(
                    f"The table '{table.name}' covers x from {low:g} to {high:g}, but "
                    f"'{step.name}' reads it at {argument.brief()} from {first:g} to {last:g}. "
                    f"{remedy}, add points, or give it a period with repeat."
                )
