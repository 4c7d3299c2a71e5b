"""A model: plain data, checked when it is made."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from abm.rules.language.parameters import Parameters, sealed
from abm.rules.model.card import model_card
from abm.rules.model.checks import blame, check_model
from abm.rules.model.draft import Broods, Draft, Scenario, by_text
from abm.rules.model.extents import check_extents
from abm.rules.model.inputs import entries_in
from abm.rules.model.values import check_defaults, read_parameter, resolve_parameters

__all__ = ["Broods", "Model", "Scenario"]


@dataclass(frozen=True, eq=False, repr=False)
class Model(Draft):
    """The rules of individuals, from which runs, limits, verdicts and reports are derived.

    Args:
        name: Its name in reports and folders.
        species: Every species that the rules mention.
        schedule: Flows, pulses and repeats, run in order again and again; or one flow.
        initial: Starting densities, by species (`"prey"`) or state (`"predator.keen"`). A law
            is drawn for each replicate. With a space, a start may be a formula of the place.
        parameters: Every parameter that the rules mention.
        scenarios: Named settings, chosen as `model:scenario`.
        columns: Further columns of the tables, each the count of a group.
        period: The model time that one pass of the schedule takes, shared among its flows in
            proportion to their lengths. Left out, it is the sum of their lengths, or 1 where that
            is zero or infinite.
        size, replicates, until, record_every: The default experiment.
        time_unit, about, citation: Text for reports.
        events: Pulses at given times, each an `At`.
        space: A `Grid` or a `Network`. Size and densities are then those of one place.
    """

    def __post_init__(self) -> None:
        species = self.species if isinstance(self.species, Iterable) else [self.species]
        object.__setattr__(self, "species", tuple(species))
        object.__setattr__(self, "schedule", self.entries)
        events = self.events if isinstance(self.events, Iterable) else [self.events]
        object.__setattr__(self, "events", tuple(events))
        if isinstance(self.parameters, Parameters):
            object.__setattr__(self, "parameters", sealed(self.parameters))
        with blame(f"Model '{self.name}'"):
            if isinstance(self.initial, Mapping):
                object.__setattr__(self, "initial", by_text("initial", self.initial))
            check_model(self)
            check_defaults(self)
            _check_extents(self)
            _keep_tables(self)

    def _repr_html_(self) -> str:
        return model_card(self)


def _check_extents(model: Model) -> None:
    if model.traits or model.space is not None:
        check_extents(model, resolve_parameters(model, {}))
        for name, scenario in model.scenarios.items():
            with blame(f"scenario '{name}'"):
                check_extents(model, resolve_parameters(model, scenario.parameters))


def _keep_tables(model: Model) -> None:
    """Put a table's numbers in the place of its file's name, so that a saved model is whole."""

    def kept(name: str, value: Any) -> Any:
        return value if entries_in(value) is None else read_parameter(model, name, value)

    declared = vars(model.parameters)["_declared"]
    for name, parameter in declared.items():
        if (default := kept(name, parameter.default)) is not parameter.default:
            declared[name] = replace(parameter, default=default)
    scenarios = {
        name: replace(each, parameters={k: kept(k, v) for k, v in each.parameters.items()})
        for name, each in model.scenarios.items()
    }
    object.__setattr__(model, "scenarios", scenarios)
