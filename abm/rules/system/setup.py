"""A model with all its numbers filled in: what an engine runs and a limit integrates."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from abm.errors import InputError
from abm.rules.language.parameters import Value
from abm.rules.model.definition import Model
from abm.rules.model.saving import fingerprint
from abm.rules.model.values import (
    Start,
    check_assumptions,
    constant,
    resolve_initial,
    resolve_parameters,
)
from abm.rules.system.channels import System
from abm.rules.system.layout import Layout, cycle_lengths
from abm.rules.system.litters import check_litters
from abm.rules.system.lowering import entry, lower
from abm.rules.system.start import age_weights, read_ages, starting_densities
from abm.rules.system.timeline import Timeline, build_timeline

_KEPT_SYSTEMS = 128
_systems: dict[Any, tuple[Layout, System]] = {}


@dataclass(frozen=True, eq=False)
class Setup:
    model: Model
    system: System
    parameters: Mapping[str, Value]  # all of them, by name
    initial: Mapping[str, Start]  # as the user names them
    values: np.ndarray  # one for each of `system.slots`
    densities: np.ndarray  # at the start, one for each compartment
    max_ages: Mapping[int, float]  # by aged compartment
    ages: Mapping[int, np.ndarray]  # its starting shares in equal bins from 0 to the greatest age
    timeline: Timeline

    def counts(self, size: float) -> np.ndarray:
        """The founders in each compartment: size × density to the nearest, halves up."""
        expected = self.densities * size
        slack = np.minimum(expected * 2.0**-50, 2.0**-10)  # in doubles 0.145 × 100 is below 14.5
        return np.floor(expected + slack + 0.5).astype(np.int64)

    def rounded(self, size: float) -> Setup:
        """The same, starting exactly where runs of this size do."""
        return replace(self, densities=self.counts(size) / size)

    @cached_property
    def _phases(self) -> tuple[np.ndarray, np.ndarray]:
        cycles, rows = self.system.cycles, len(self.timeline.times)
        phases = [self.timeline.years[name] % cycle for name, cycle in cycles.items()]
        distinct, which = np.unique([np.zeros(rows, int), *phases], axis=1, return_inverse=True)
        years = (dict(zip(cycles, phase[1:], strict=True)) for phase in distinct.T)
        return np.array([self.system.membership(year) for year in years]), which.ravel()

    def membership(self, row: int) -> np.ndarray:
        """Zeros and ones, by column and compartment, in one row. Broods move as the years pass."""
        matrices, which = self._phases
        return matrices[which[row]]

    def tabulate(self, states: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """From (…, row, compartment) to (…, row, column); `rows` says which, if not all."""
        matrices, which = self._phases
        which = which if rows is None else which[rows]
        table = np.zeros((*states.shape[:-1], matrices.shape[1]), dtype=states.dtype)
        for phase in np.unique(which):
            chosen = slice(None) if len(matrices) == 1 else which == phase
            for column, compartment in np.argwhere(matrices[phase]):
                table[..., chosen, column] += states[..., chosen, compartment]
        return table


def _structure(
    model: Model, values: Mapping[str, Value], initial: Mapping[str, Start]
) -> tuple[Layout, System]:
    cycles = cycle_lengths(model, values, initial)
    zeros = []
    for name in sorted(model.per_age):
        listed = values[name]
        if isinstance(listed, tuple):
            if len(listed) > max(cycles.values()) + 1:
                raise InputError(
                    f"{name} lists {len(listed)} ages, but the longest cycle is "
                    f"{max(cycles.values())} years. Shorten the list, or give one number."
                )
            if 0 in listed:
                zeros.append((name, tuple(value == 0 for value in listed)))
    shaping = tuple(values[name] for name in sorted(model.structural))
    key = (fingerprint(model), shaping, tuple(cycles.values()), tuple(zeros))
    found = _systems.get(key)
    if found is None:
        if len(_systems) >= _KEPT_SYSTEMS:
            _systems.clear()
        layout = Layout(model, values, cycles)
        found = _systems.setdefault(key, (layout, lower(layout, values)))
    return found


def prepare(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    until: float | None = None,
    record_every: float | None = None,
    ages: Mapping[str, Any] | None = None,
) -> Setup:
    """Check the values given, take the model's defaults for the rest, and spell it all out."""
    values = resolve_parameters(model, parameters or {})
    start = resolve_initial(model, initial or {})
    check_assumptions(model, values)
    layout, system = _structure(model, values, start)
    slots = np.array(
        [entry(values[slot.name], slot.from_end) for slot in system.slots], dtype=float
    )
    check_litters(system, slots)
    spreads = {name: read_ages(model, name, given) for name, given in (ages or {}).items()}
    max_ages, weights = {}, {}
    for i in system.aged:
        name = system.compartments[i].species
        max_ages[i] = constant(model[name].max_age, values)  # type: ignore[arg-type]
        if not 0 < max_ages[i] < math.inf:
            raise InputError(
                f"The max_age of {name} is {max_ages[i]:g}: must be finite and above 0."
            )
        weights[i] = age_weights(model, name, spreads.get(name, "even"), values, max_ages[i])
    until = float(model.until if until is None else until)
    every = model.record_every if record_every is None else record_every
    return Setup(
        model,
        system,
        values,
        start,
        slots,
        starting_densities(layout, values, start),
        max_ages,
        weights,
        build_timeline(model, system, values, until, every),
    )
