"""Lays settings over each other: the model's, the scenario's, the file's, and the options."""

from __future__ import annotations

import secrets
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from abm.engines.simulate import DEFAULT_TOLERANCE
from abm.errors import InputError, suggest, warn
from abm.experiments.settings.idle import changed_by, warn_of_unread
from abm.experiments.settings.layers import Layer, read_layer
from abm.experiments.settings.readers import INITIAL, respelled
from abm.experiments.settings.sweep import Axis, Sweep
from abm.rules.model.definition import Model
from abm.rules.model.values import resolve_initial, resolve_parameters

DEFAULT_AGE_BINS = 20
DEFAULT_SAMPLES = 256
_FOR_SENSITIVITY = Layer({"replicates": 8, "record": "end"})  # many points, and little of each


@lru_cache(maxsize=16)
def _defaults(model: Model, scenario: str | None) -> tuple[Layer, ...]:
    own = {name: getattr(model, name) for name in ("size", "replicates", "until", "record_every")}
    even = {species.name: "even" for species in model.species if species.max_age is not None}
    layers = [Layer(ages=even), read_layer(model, own, f"model '{model.name}'")]
    if scenario:
        held = {key: v for key, v in vars(model.scenarios[scenario]).items() if key != "about"}
        layers.append(read_layer(model, held, f"scenario '{scenario}'"))
    return tuple(layers)


@lru_cache(maxsize=16)
def _all_values(model: Model, *given: tuple[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    parameters, initial = split_values(dict(given))
    return resolve_parameters(model, parameters), resolve_initial(model, initial)


def merged(model: Model, scenario: str | None, given: Sequence[Layer]) -> dict[str, Any]:
    """The fields of an `Experiment`. Later layers override earlier ones, and all the defaults."""
    designs = [layer.single["design"] for layer in given if "design" in layer.single]
    below = [*_defaults(model, scenario), *[_FOR_SENSITIVITY] * (designs[-1:] == ["saltelli"])]
    fields: dict[str, Any] = {"scenario": scenario}
    values: dict[str, Any] = {}
    ages: dict[str, Any] = {}
    axes: dict[str, Axis] = {}
    changed: list[str] = []
    for place, layer in enumerate((*below, *given)):
        if layer.values or layer.axes:
            changed += changed_by(model, layer, values, axes) * (place >= len(below))
        was_swept, was_sampled = bool(axes), _any_sampled(axes)
        for name in layer.fixed:
            axes.pop(name, None)  # one value from a later place ends the sweep of it
        values |= layer.values
        ages |= layer.ages
        axes |= layer.axes
        # What a later place has made pointless goes with it.
        if layer.single.get("engine", "leap") != "leap":
            fields.pop("tolerance", None)
        if was_sampled and not _any_sampled(axes):
            fields = {key: v for key, v in fields.items() if key not in ("design", "samples")}
        if was_swept and not axes:
            fields.pop("streams", None)
        fields |= layer.single
    if not axes and fields.pop("streams", "shared") != "shared":
        warn("streams has no effect without a sweep: each replicate has its own. Leave it out.")
    fields["parameters"], fields["initial"] = map(dict, _all_values(model, *values.items()))
    fields["ages"] = ages
    warn_of_unread(model, changed, fields, axes)
    return _completed(model, fields, tuple(axes.values()))


def _any_sampled(axes: Mapping[str, Axis]) -> bool:
    return any(axis.values is None for axis in axes.values())


def _completed(model: Model, fields: dict[str, Any], axes: tuple[Axis, ...]) -> dict[str, Any]:
    if fields.get("engine") == "leap":
        fields.setdefault("tolerance", DEFAULT_TOLERANCE)
    elif "tolerance" in fields:
        raise InputError("tolerance is only for the engine 'leap'. Choose that, or leave it out.")
    if fields["ages"]:
        fields.setdefault("age_bins", DEFAULT_AGE_BINS)
    elif fields.get("age_bins"):
        raise InputError(f"'{model.name}' has no species with continuous age. Leave age_bins out.")
    fields["seed_drawn"] = "seed" not in fields
    fields.setdefault("seed", secrets.randbelow(10**9))
    design = fields.pop("design", "grid")
    samples = fields.pop("samples", None if design == "grid" else DEFAULT_SAMPLES)
    fields.setdefault("streams", "shared" if design == "grid" else "independent")
    return fields | {"points": Sweep(axes, design, samples, fields["seed"])}


def split_values(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Parameters, and initial densities."""
    parameters = {name: value for name, value in values.items() if not name.startswith(INITIAL)}
    initial = {k.removeprefix(INITIAL): v for k, v in values.items() if k not in parameters}
    return parameters, initial


def read_scenario(model: Model, given: Any) -> str | None:
    name = respelled(given or "", model.scenarios)
    if name in model.scenarios:
        return name
    if name.lower() in ("", "default"):
        return None
    raise InputError(f"Unknown scenario '{name}' of {model.name}. {suggest(name, model.scenarios)}")
