"""The checked settings of one place: a model, a scenario, a file, or the options of a call."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from abm.errors import InputError, suggest, warn
from abm.experiments.settings.readers import (
    INITIAL,
    TABLES,
    about,
    entries,
    place,
    put_once,
    quantity,
    read_quantity,
    read_within,
    readers,
    respelled,
)
from abm.experiments.settings.sweep import Axis, read_axis
from abm.rules.model.definition import Model
from abm.rules.model.values import initial_names, read_initial
from abm.rules.system.start import read_ages


@dataclass(frozen=True)
class Layer:
    """Text is read once, into a layer. From there on, settings are only laid over each other."""

    single: dict[str, Any] = field(default_factory=dict)  # size, seed and their like
    values: dict[str, Any] = field(default_factory=dict)  # parameters, and `initial.x`
    ages: dict[str, Any] = field(default_factory=dict)
    axes: dict[str, Axis] = field(default_factory=dict)

    @property
    def fixed(self) -> list[str]:
        """The names that could be swept, and have one value here."""
        return [*self.values, *self.single.keys() & {"size"}]


def read_layer(model: Model, given: Mapping[str, Any], where: str = "") -> Layer:
    reading, layer = readers(model), Layer()
    known = ["model", "scenario", *reading, *TABLES]
    for typed, value in given.items():
        key = respelled(typed, known)
        if key not in known or key == "model":
            raise InputError(_unknown(model, typed, known, where))
        if value is None:
            continue
        if key in reading:
            with about(key, value, where):
                checked = reading[key](value)
            put_once(layer.single, key, checked, where)
        elif key == "within":
            put_once(layer.single, key, read_within(model, value, where), where)
        else:
            for name, held in entries(model, key, value, where):
                _read_entry(model, layer, key, name, held, where)
    for name in layer.axes.keys() & layer.fixed:
        warn(f"'{name}' is swept{place(where)}, so its one value has no effect. Leave one out.")
    return layer


def _read_entry(model: Model, layer: Layer, table: str, name: str, held: Any, where: str) -> None:
    if table == "ages":
        name = respelled(name, model.by_name)
        put_once(layer.ages, name, read_ages(model, name, held, where), where)
    elif table == "sweep":
        name = quantity(model, name, where, also=["size"])
        put_once(layer.axes, name, read_axis(model, name, held, where), where)
    else:
        name = quantity(model, _density(model, name, where) if table == "initial" else name, where)
        put_once(layer.values, name, read_quantity(model, name, held, where), where)


def _density(model: Model, name: str, where: str) -> str:
    name = respelled(name, initial_names(model))
    if respelled(name, readers(model)) in readers(model):
        return name  # for `quantity` to say where it belongs
    read_initial(model, name, 0, where)
    return INITIAL + name


def _unknown(model: Model, name: str, known: list[str], where: str) -> str:
    for table, names in (("parameters", model.parameters), ("initial", initial_names(model))):
        if respelled(name, names) in names:
            home = f"under [{table}]" if where else f"in {table}={{...}}"
            return f"'{name}'{place(where)} is not a setting. Put it {home}."
    return f"Unknown setting '{name}'{place(where)}. {suggest(name, known[not where :])}"
