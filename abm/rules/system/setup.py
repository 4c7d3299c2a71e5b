"""A model with all its numbers filled in: what an engine runs and a limit integrates."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from abm.errors import InputError
from abm.rules.language.inputs import Climate
from abm.rules.language.parameters import Value
from abm.rules.laws.discrete import nearest
from abm.rules.laws.law import Law
from abm.rules.model.definition import Model
from abm.rules.model.extents import check_extents
from abm.rules.model.saving import fingerprint
from abm.rules.model.values import (
    Start,
    check_assumptions,
    constant,
    resolve_initial,
    resolve_parameters,
)
from abm.rules.system.by_place import apportioned, check_room
from abm.rules.system.channels import System
from abm.rules.system.cutting import cut, events_of
from abm.rules.system.inputs import Inputs, check_tables, period_of, read_inputs
from abm.rules.system.landscape import places_of
from abm.rules.system.layout import Layout, cycle_lengths
from abm.rules.system.litters import check_litters
from abm.rules.system.lowering import entry, lower
from abm.rules.system.places import Places
from abm.rules.system.scales import Scale
from abm.rules.system.start import Starts, age_weights, read_ages, starting_densities
from abm.rules.system.timeline import NUDGE, Leg, Timeline, build_timeline
from abm.rules.system.traits import scales_of, starts_of

_KEPT_SYSTEMS = 128
_FEW_PRODUCTS = 50_000  # below which multiplying by zeros is quicker than leaving them out
_FEW_ENTRIES = 10_000_000
_systems: dict[Any, tuple[Layout, System]] = {}


@dataclass(frozen=True, eq=False)
class Setup:
    model: Model
    system: System
    parameters: Mapping[str, Value]  # all of them, by name
    initial: Mapping[str, Start]  # as the user names them
    values: np.ndarray  # one for each of `system.slots`; with inputs, ask `values_in`
    densities: np.ndarray  # at the start, one for each compartment, summed over places
    max_ages: Mapping[int, float]  # by aged compartment
    ages: Mapping[int, np.ndarray]  # its starting shares in equal bins from 0 to the greatest age
    timeline: Timeline
    inputs: Inputs = field(default_factory=Inputs)
    starts: Starts = field(default_factory=dict)  # those drawn; `densities` holds their means
    weather: Mapping[str, np.ndarray] = field(default_factory=dict)  # by period, if it is not drawn
    places: Places | None = None
    spread: np.ndarray | None = None  # with places: the starting densities by place and compartment
    scales: tuple[Scale, ...] = ()  # one for each of `system.traits`
    trait_starts: tuple[Law | np.ndarray, ...] = ()  # likewise, in numbers or arrays by place

    @property
    def random(self) -> bool:
        """Whether each replicate has weather or a start of its own."""
        return bool(self.starts) or len(self.weather) < len(self.inputs.climates)

    @property
    def words(self) -> tuple[str, ...]:
        """`System.words`, and those of the timeline and the start."""
        more = {"At": self.model.events, "a law as a starting value": self.starts}
        return (*self.system.words, *(word for word, used in more.items() if used))

    def refuse_words(self, who: str, served: Collection[str] = ()) -> None:
        """For whatever cannot serve all of `words`."""
        if missing := [word for word in self.words if word not in served]:
            raise InputError(f"{who} cannot take a model with {' or '.join(missing)}.")

    def values_in(self, leg: Leg) -> np.ndarray:
        """The slots in a leg. An environment is as `weather` says, and otherwise at its mean."""
        if not self.inputs:
            return self.values
        values = self.values.copy()
        for slot, climate in self.inputs.climates.items():
            fixed = self.weather.get(climate.name)
            values[slot] = (
                climate.law.mean if fixed is None else fixed[period_of(climate, leg.moment)]
            )
        for series in self.inputs.series:
            piece = series.piece(leg)
            values[series.slot : series.slot + len(piece)] = piece
        if self.inputs.moment is not None:
            values[self.inputs.moment] = leg.moment
        return values

    def periods(self, climate: Climate) -> int:
        """How many draws of an environment a run may read."""
        return int(period_of(climate, self.timeline.legs[-1].end * (1 + 2 * NUDGE))) + 1

    def under(self, weather: Mapping[str, np.ndarray], densities: np.ndarray) -> Setup:
        """The same, with this weather and start in every replicate."""
        return replace(self.starting(densities), weather=weather, starts={})

    def starting(self, densities: np.ndarray) -> Setup:
        """The same, from other densities: by place, or sums that are spread as these are."""
        if self.spread is None or densities is self.densities:
            return replace(self, densities=densities)
        if densities.ndim == 2:
            return replace(self, densities=densities.sum(axis=0), spread=densities)
        pattern = np.where(self.densities > 0, self.spread, 1.0)
        return replace(
            self, densities=densities, spread=pattern * (densities / pattern.sum(axis=0))
        )

    def at_means(self) -> Setup:
        """The same, with the environments and the start at their means in every replicate."""
        climates = self.inputs.climates.values()
        means = {c.name: np.full(self.periods(c), float(c.law.mean)) for c in climates}
        return self.under(means, self.densities) if means or self.starts else self

    def counts(self, size: float) -> np.ndarray:
        """The founders in each compartment: size × density to the nearest, halves up."""
        if self.spread is not None:
            return self.counts_by_place(size).sum(axis=0)
        return nearest(self.densities * size).astype(np.int64)

    def counts_by_place(self, size: float) -> np.ndarray:
        """By place and compartment, rounded along the places so that each total is kept.

        Without a space there is one place. The array is shared, and cannot be changed.
        """
        if self.spread is None:
            return self.counts(size)[None]
        held = vars(self).get("_founders")
        if held is None or held[0] != size:
            held = vars(self)["_founders"] = size, apportioned(self.spread * size)
            held[1].flags.writeable = False
        return held[1]

    def rounded(self, size: float) -> Setup:
        """The same, starting exactly where runs of this size do, or on average if drawn."""
        means, drawn = self.densities if self.spread is None else self.spread, list(self.starts)
        densities = self.counts_by_place(size).reshape(means.shape) / size
        densities[..., drawn] = means[..., drawn]
        return self.starting(densities)

    @cached_property
    def _phases(self) -> tuple[list[dict[str, int]], np.ndarray]:
        """The distinct years of the cycles, and which of them each row is in."""
        cycles, rows = self.system.cycles, len(self.timeline.times)
        phases = [self.timeline.years[name] % cycle for name, cycle in cycles.items()]
        distinct, which = np.unique([np.zeros(rows, int), *phases], axis=1, return_inverse=True)
        return [dict(zip(cycles, each[1:], strict=True)) for each in distinct.T], which.ravel()

    @cached_property
    def _matrices(self) -> np.ndarray | None:
        """The membership in each phase, if that takes little room."""
        years, system = self._phases[0], self.system
        entries = len(system.columns) * len(system.compartments)
        kept = len(years) == 1 or len(years) * entries < _FEW_ENTRIES
        return np.array([system.membership(year) for year in years]) if kept else None

    def membership(self, row: int) -> np.ndarray:
        """Zeros and ones, by column and compartment, in one row. Broods move as the years pass."""
        years, which = self._phases
        if self._matrices is None:
            return self.system.membership(years[which[row]])
        return self._matrices[which[row]]

    def tabulate(self, states: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """From (…, row, compartment) to (…, row, column); `rows` says which, if not all."""
        years, which = self._phases
        which, width = which if rows is None else which[rows], len(self.system.columns)
        few = states.dtype.kind == "i" and states.size * width < _FEW_PRODUCTS
        if few and (matrices := self._matrices) is not None:
            return (matrices[which] @ states[..., None])[..., 0].astype(states.dtype, copy=False)
        table = np.zeros((*states.shape[:-1], width), dtype=states.dtype)
        for phase in np.unique(which):
            chosen = slice(None) if len(years) == 1 else which == phase
            for column, compartment in zip(*self.system.members(years[phase]), strict=True):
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
    texts = tuple((name, value) for name, value in values.items() if isinstance(value, str))
    key = (fingerprint(model), shaping, texts, tuple(cycles.values()), tuple(zeros))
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
    check_extents(model, values)
    layout, system = _structure(model, values, start)
    slots = np.array(
        [entry(values[s.name], s.from_end) if s.source is None else 0.0 for s in system.slots],
        float,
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
    places = places_of(model.space, values)
    check_room(places, len(system.compartments))
    densities, starts = starting_densities(layout, values, start, places)
    timeline = build_timeline(model, system, values, until, every)
    inputs = read_inputs(model, system, values)
    if (cuts := inputs.cuts(system, until)) or model.events:
        timeline = cut(model, system, timeline, cuts, events_of(model, values, until))
    if inputs or system.timed:
        check_tables(model, values, timeline)
    setup = Setup(
        model, system, values, start, slots, densities, max_ages, weights, timeline, inputs, starts
    )
    if places is not None:
        setup = replace(setup, places=places, spread=densities, densities=densities.sum(axis=0))
    if system.traits:
        scales = scales_of(model, values)
        setup = replace(setup, scales=scales, trait_starts=starts_of(model, values, scales, places))
    return replace(setup, values=setup.values_in(timeline.legs[0])) if inputs else setup
