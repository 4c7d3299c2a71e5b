"""A model's inputs as curves over model time, to be drawn beneath its counts."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from abm.display.core.style import GREY
from abm.errors import RunError
from abm.limits.core.stretches import smooth_parts
from abm.rules.formula.expressions import Expr
from abm.rules.language.schedule import rules_of
from abm.rules.model.inputs import within
from abm.rules.system.inputs import of_time, period_of
from abm.rules.system.setup import Setup

_POINTS, _MOST_BORDERS, _MOST_EVENTS = 1200, 3000, 60
_OF_TIME = {"number", "parameter", "time"}


class Input(NamedTuple):
    name: str
    times: np.ndarray
    values: np.ndarray  # by run and time; one line if all runs share it
    random: bool


def _reads(setup: Setup, formula: Expr) -> set[str]:
    return {part.op for part in within(setup.model, [formula], setup.parameters)}


def _shown(setup: Setup, formula: Expr) -> Iterator[Expr]:
    """The parameters that have an input, and the largest parts that read time but no counts."""
    leaves = {leaf.op for leaf in formula.leaves()}
    if formula.op in ("parameter", "across"):
        formula = Expr("parameter", formula.args[:1])
        read = _reads(setup, formula)
        if "time" in read or "environment" in read:
            yield from [formula] * read.isdisjoint({"density", "total", "age", "partner_age"})
    elif "time" in leaves and leaves <= _OF_TIME and "density" not in _reads(setup, formula):
        yield from [formula] * (formula.op != "time")
    else:
        for part in formula.args:
            yield from _shown(setup, part) if isinstance(part, Expr) else ()


def _times(setup: Setup) -> np.ndarray:
    """Even ones, and those on either side of each jump, and at each peak."""
    timeline, borders = setup.timeline, set[float]()
    until = timeline.times[-1]
    for leg in timeline.legs[:_MOST_BORDERS]:
        try:
            parts = smooth_parts(setup.system, leg, setup.values_in(leg))
        except RunError:
            break
        borders.update(part.origin for part in parts)
    sides = np.add.outer(sorted(borders)[:_MOST_BORDERS], [-1e-9 * until, 1e-9 * until])
    times = np.union1d(np.linspace(0, until, _POINTS), sides)
    return np.clip(times, 1e-9 * until, (1 - 1e-9) * until)


def input_curves(setup: Setup, weather: Mapping[str, np.ndarray]) -> list[Input]:
    """`weather` is by period and run. What reads an environment that it lacks is left out."""
    if not (setup.inputs or setup.system.timed):
        return []
    times, climates = _times(setup), setup.inputs.climates.values()
    now = {c.name: weather[c.name][period_of(c, times)].T for c in climates if c.name in weather}
    found = {name: Input(name, times, values, True) for name, values in now.items()}
    rules = (rule for step in setup.model.steps for rule in rules_of(step))
    for formula in (each for rule in rules for f in rule.formulas for each in _shown(setup, f)):
        parts = within(setup.model, [formula], setup.parameters)
        needed = {part.args[0].name for part in parts if part.op == "environment"}
        name = re.sub(r"\d*\.\d{6,}", lambda digits: f"{float(digits[0]):.5g}", formula.brief())
        if name not in found and needed <= now.keys():
            values = of_time(setup.model, formula, setup.parameters, times[None], now)
            found[name] = Input(name, times, values + 0 * times, bool(needed))
    return list(found.values())


def mark_events(axes: Axes, setup: Setup) -> list[str]:
    """A line at the time of each event, unless they would fill the panel. Gives their names."""
    events = {setup.model.steps.index(at.pulse): at.pulse.name for at in setup.model.events}
    legs = [leg for leg in setup.timeline.legs if leg.step in events] if events else []
    if len(legs) > _MOST_EVENTS:
        return []
    for leg in legs:
        axes.axvline(leg.end, color=GREY, linewidth=0.8, linestyle=(0, (5, 1.5, 1, 1.5)), zorder=0)
    return list(dict.fromkeys(events[leg.step] for leg in legs))
