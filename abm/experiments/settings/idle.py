"""Finds the values that a user has set, but that could not change a run."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

from abm.errors import warn
from abm.experiments.settings.layers import Layer
from abm.experiments.settings.readers import INITIAL
from abm.experiments.settings.sweep import Axis
from abm.rules.formula.expressions import Expr
from abm.rules.language.parameters import is_list
from abm.rules.laws.law import Law
from abm.rules.model.definition import Model
from abm.rules.model.values import caution_of_shadows, check_shadows, unread


def _starts(names: Collection[str]) -> list[str]:
    return [name.removeprefix(INITIAL) for name in names if name.startswith(INITIAL)]


def changed_by(
    model: Model, layer: Layer, values: Mapping[str, Any], axes: Mapping[str, Axis]
) -> list[str]:
    """What a layer sweeps, or sets to something new, over these `values` and `axes`."""
    standing: dict[str, Any] = {name: model.parameters[name].default for name in model.parameters}
    standing |= {INITIAL + name: value for name, value in model.initial.items()} | dict(values)
    changed = [name for name, value in layer.values.items() if not _is(value, standing.get(name))]
    changed += layer.axes
    given = _starts([*layer.values, *layer.axes])
    check_shadows(model, given, dict.fromkeys(_starts([*standing, *axes])))
    caution_of_shadows(model, _starts(changed), given)
    return changed


def _is(value: Any, standing: Any) -> bool:
    if isinstance(standing, Expr | Law):
        return bool(value == str(standing))
    return bool(value == (tuple(standing) if is_list(standing) else standing))


def warn_of_unread(
    model: Model, changed: Collection[str], fields: Mapping[str, Any], axes: Mapping[str, Axis]
) -> None:
    names = [name for name in dict.fromkeys(changed) if name in model.parameters]
    if names:
        choices = {name: [value] for name, value in fields["parameters"].items()}
        idle = unread(model, choices | {name: axis.values or () for name, axis in axes.items()})
        starts = [start for start in fields["initial"].values() if not isinstance(start, float)]
        idle -= set(re.findall(r"\w+", str([*fields["ages"].values(), *starts])))
        for name in filter(idle.__contains__, names):
            warn(
                f"'{name}' has no effect: with these settings, nothing in '{model.name}' reads it."
            )
