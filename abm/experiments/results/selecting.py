"""Chooses the points of a sweep by their values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from abm.errors import InputError, suggest
from abm.experiments.settings.experiment import Experiment
from abm.experiments.settings.readers import INITIAL, about, read_count, read_quantity, respelled
from abm.rules.language.parameters import is_list

_SHOWN = 12


def matching(experiment: Experiment, points: np.ndarray, wanted: Mapping[str, Any]) -> np.ndarray:
    """Those of `points` at which each name has the value wanted."""
    sweep = experiment.points
    known = [*sweep.names, "point"]
    for typed, choice in wanted.items():
        name = respelled(typed, known)
        name = name if name in known else respelled(INITIAL + typed, known)
        if name not in known:
            raise InputError(f"'{typed}' was not swept. {suggest(typed, known)}")
        levels = range(len(sweep)) if name == "point" else sweep.levels[name]
        places = points if name == "point" else sweep.places(points)[name]
        points = points[_passing(experiment, name, levels, choice)[places]]
    if not len(points):
        raise InputError("No point of the sweep has all these values. See the result's `points`.")
    return points


def _passing(experiment: Experiment, name: str, levels: Any, choice: Any) -> np.ndarray:
    if callable(choice):
        return np.array([bool(choice(level)) for level in levels])
    one_list = is_list(levels[0]) and not (is_list(choice) and any(map(is_list, choice)))
    passing = np.zeros(len(levels), bool)
    for given in choice if is_list(choice) and not one_list else [choice]:
        if name == "point":
            with about(name, given):
                value = read_count(given, 0, len(levels) - 1)
        else:
            value = read_quantity(experiment.model, name, given)
        same = np.array([_same(level, value) for level in levels])
        if not same.any():
            nearest = sorted(set(levels), key=lambda level: _distance(level, value))[:_SHOWN]
            raise InputError(
                f"The sweep has no {name} = {given}. The nearest: {', '.join(map(str, nearest))}."
            )
        passing |= same
    return passing


def _same(level: Any, value: Any) -> bool:
    """A value may be typed with fewer digits than a range gave it."""
    if isinstance(level, float) and isinstance(value, float):
        return math.isclose(level, value, rel_tol=1e-9)
    return bool(level == value)


def _distance(level: Any, value: Any) -> float:
    numbers = isinstance(level, int | float) and isinstance(value, int | float)
    return abs(level - value) if numbers else 0
