"""The bounds, steps and starts of a model's traits, with their numbers filled in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from abm.rules.language.parameters import Value
from abm.rules.model.checks import blame
from abm.rules.model.definition import Model
from abm.rules.model.values import constant
from abm.rules.system.by_place import filled
from abm.rules.system.places import Places
from abm.rules.system.scales import Scale


def scales_of(model: Model, values: Mapping[str, Value]) -> tuple[Scale, ...]:
    return tuple(Scale(*(constant(f, values) for f in t.scale)) for t in model.traits.values())


def starts_of(
    model: Model, values: Mapping[str, Value], scales: tuple[Scale, ...], places: Places | None
) -> tuple[Any, ...]:
    starts = []
    for key, trait in model.traits.items():
        with blame(f"The start of {'.'.join(key)}"):
            starts.append(filled(trait.first, values, places))
    return tuple(starts)
