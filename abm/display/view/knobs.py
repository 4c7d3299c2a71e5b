"""The settings that the page offers, made from whatever a model declares."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from abm.display.view.outlook import job_to_watch
from abm.display.view.seats import round_up
from abm.experiments.settings.experiment import Experiment, resolve
from abm.rules.language.parameters import Parameter

STEPS = 100  # along a slider


class Knob(NamedTuple):
    """Every setting can be typed. A number also gets a slider, and a choice a list."""

    name: str  # such as "size", "parameters.attack_rate" or "initial.prey"
    meaning: str
    text: str
    slider: tuple[float, float, float] | None = None  # lowest, highest, step
    choices: tuple[str, ...] = ()


def knobs(base: Experiment, current: Experiment) -> dict[str, list[Knob]]:
    """By heading. Sliders keep the ranges that suit `base`, wherever they have been moved."""
    model = base.model
    parameters = [
        _knob(
            f"parameters.{name}",
            model.parameters[name],
            base.parameters[name],
            value,
            name in model.whole,
        )
        for name, value in current.parameters.items()
    ]
    initial = [
        _knob(f"initial.{name}", Parameter(0.0), base.initial[name], value)
        for name, value in current.initial.items()
    ]
    size = Parameter(1, "individuals for each unit of density", positive=True)
    run = [
        _knob("size", size, base.size, current.size, whole=base.size >= 1),
        Knob("until", model.time_unit or "end of the run", _text(current.until)),
        Knob("seed", "the same seed gives the same run", str(current.seed)),
    ]
    return {"Parameters": parameters, "Starting densities": initial, "Run": run}


def _knob(key: str, parameter: Parameter, usual: Any, value: Any, whole: bool = False) -> Knob:
    knob = Knob(key, parameter.meaning, _text(value))
    if isinstance(value, bool):
        return knob._replace(choices=("true", "false"))
    if parameter.options:
        return knob._replace(choices=tuple(parameter.options))
    if isinstance(value, tuple | str):
        return knob
    sizes = [v for v in (usual, parameter.default) if isinstance(v, int | float)]
    scale = next((abs(v) for v in sizes if 0 < abs(v) < math.inf), 1 / 3)
    reach = round_up(3e12 * scale) / 1e12
    low, high = parameter.range
    low = low if low > -math.inf else min(high, 0) - reach
    high = high if high <= max(low + 5 * reach, 1) else max(low, 0) + reach
    step = max(round_up(1e12 * (high - low) / STEPS) / 1e12, whole)
    step = 1 if whole and high - low <= 5 * STEPS else step
    lowest = math.ceil(low) if whole else low
    lowest += step * (parameter.positive and lowest == low)
    return knob._replace(slider=(lowest, high, step)) if lowest < high else knob


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return value if isinstance(value, str) else f"{value:.10g}"


def turned(experiment: Experiment, key: str, text: str) -> Experiment:
    """The experiment with one setting as typed. Raises `InputError` if it cannot be watched."""
    table, _, name = key.partition(".")
    value: Any = text.strip()
    if value.startswith("[") and value.endswith("]"):
        value = value[1:-1].split(",")
    changed = resolve(experiment, **{table: {name: value} if name else value})
    job_to_watch(changed)
    return changed
