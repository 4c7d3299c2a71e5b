"""What is drawn for a replicate before it runs: its weather, and its founders.

Each has a stream of its own, keyed by the seed, its name and the replicate. So weather is the same
on every engine, at every size, and however long the run is.
"""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from abm.rules.language.inputs import Climate
from abm.rules.language.parameters import allowed
from abm.rules.laws.discrete import nearest
from abm.rules.laws.law import CountLaw, Law
from abm.rules.model.inputs import formula_of, readers, within
from abm.rules.system.by_place import apportioned, one_each
from abm.rules.system.inputs import of_time, period_of, sample_times
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg

_WEATHER, _FOUNDERS = 2, 3  # purposes, beside those of the engines' streams
_AT_ONCE, _FEW = 2**14, 2**8  # quantiles; the second, for copies that may soon be copied again
_FARTHEST = 8.0  # standard deviations: beyond, a share rounds to 1
_MOST_FOUNDERS = 2.0**53


def _stream(seed: int, purpose: int, name: str, replicate: int) -> np.random.Generator:
    key = purpose, zlib.crc32(name.encode()), replicate
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def _correlated(noise: np.ndarray, correlation: float) -> np.ndarray:
    """A stationary AR(1) down the rows, which starts with the first."""
    if correlation:
        noise[1:] *= (1 - correlation**2) ** 0.5
        for period in range(1, len(noise)):
            noise[period] += correlation * noise[period - 1]
    return noise


def _values(climate: Climate, scores: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return np.asarray(climate.law.quantile(ndtr(np.clip(scores, -_FARTHEST, _FARTHEST))), float)


@dataclass(frozen=True, eq=False)
class Draws:
    """Those of some replicates, which lie along the last axis of every array."""

    setup: Setup
    size: float
    scores: Mapping[int, np.ndarray]  # by slot and period: standard normal, and maybe correlated
    founders: np.ndarray  # by compartment; below 0 where a density was drawn so
    at_once: int = _AT_ONCE  # quantiles
    seed: int = 0
    numbers: np.ndarray | None = None  # of the replicates, whose founders by place are drawn anew
    _blocks: dict[int, tuple[int, np.ndarray]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return self.founders.shape[1]

    @property
    def counts(self) -> np.ndarray:
        """The founders. A replicate with an impossible start has none, and is in `failures`."""
        return self.founders * (self.founders >= 0).all(axis=0)

    def by_place(self, index: int) -> np.ndarray:
        """One replicate's `counts`, by place and compartment. With no space there is one place."""
        setup, founders = self.setup, self.founders[:, index]
        if setup.places is None or (founders < 0).any():
            places = 1 if setup.places is None else len(setup.places)
            return np.tile(founders * (founders >= 0).all(), (places, 1))
        counts = setup.counts_by_place(self.size).copy()
        for compartment in setup.starts:
            assert self.numbers is not None
            replicate = int(self.numbers[index])
            counts[:, compartment] = _scattered(setup, compartment, self.size, self.seed, replicate)
        return counts

    @cached_property
    def weather(self) -> dict[str, np.ndarray]:
        """Each environment's values, by period and replicate."""
        climates, fixed = self.setup.inputs.climates, self.setup.weather
        return {
            climate.name: _values(climate, self.scores[slot])
            if slot in self.scores
            else np.repeat(fixed[climate.name][:, None], len(self), axis=1)
            for slot, climate in climates.items()
        }

    def values_in(self, leg: Leg) -> np.ndarray:
        """`Setup.values_in`, by slot and replicate."""
        values = np.repeat(self.setup.values_in(leg)[:, None], len(self), axis=1)
        for slot, scores in self.scores.items():
            climate, rows = self.setup.inputs.climates[slot], max(self.at_once // len(self), 1)
            block, row = divmod(int(period_of(climate, leg.moment)), rows)
            held = self._blocks.get(slot)
            if held is None or held[0] != block:
                held = block, _values(climate, scores[block * rows : (block + 1) * rows])
                self._blocks[slot] = held
            values[slot] = held[1][row]
        return values

    def columns(self, rows: np.ndarray | slice = slice(None)) -> dict[str, np.ndarray]:
        """Each environment's column of the tables, by replicate and row."""
        moments, climates = self.setup.timeline.moments[rows], self.setup.inputs.climates.values()
        return {c.name: self.weather[c.name][period_of(c, moments)].T for c in climates}

    def setup_of(self, index: int) -> Setup:
        """The setup under one replicate's own weather and start, with nothing left to draw."""
        if not (self.scores or self.setup.starts):
            return self.setup
        weather = {name: values[:, index] for name, values in self.weather.items()}
        means = self.setup.densities if self.setup.spread is None else self.setup.spread
        densities, drawn = means.copy(), list(self.setup.starts)
        densities[..., drawn] = self.by_place(index).reshape(means.shape)[..., drawn] / self.size
        return self.setup.under(weather, densities)

    def chosen(self, places: np.ndarray) -> Draws:
        scores = {slot: held[:, places] for slot, held in self.scores.items()}
        numbers = None if self.numbers is None else self.numbers[places]
        return replace(self, scores=scores, founders=self.founders[:, places], numbers=numbers)

    def branched(self, places: np.ndarray, seed: int, moment: float) -> Draws:
        """Copies that keep their weather up to a moment, and have their own from then on."""
        copies, rng = self.chosen(places), np.random.default_rng(seed)
        for slot, scores in copies.scores.items():
            climate = self.setup.inputs.climates[slot]
            later = scores[period_of(climate, moment) :]
            later[1:] = rng.standard_normal(later[1:].shape)
            _correlated(later, climate.correlation)
        return replace(copies, at_once=_FEW)

    @cached_property
    def failures(self) -> dict[int, tuple[int, float, str]]:
        """By index, those that an input will stop: the first row missed, the time, and why."""
        setup, found = self.setup, dict[int, tuple[int, float, str]]()
        for compartment, index in np.argwhere(self.founders < 0).tolist():
            name = setup.system.compartments[compartment].name
            found[index] = 0, 0.0, (
                f"The starting density of {name} was drawn below 0. Use a law that stays at 0 or "
                "above, such as Gamma."
            )  # fmt: skip
        for name, value in setup.parameters.items():
            if isinstance(value, str) and not setup.model.parameters[name].options:
                for index, failure in self._out_of_range(name).items():
                    found[index] = min(found.get(index, failure), failure)
        return found

    def _out_of_range(self, name: str) -> dict[int, tuple[int, float, str]]:
        """Where a parameter's input leaves its range, as far as `sample_times` show."""
        setup, parameter = self.setup, self.setup.model.parameters[name]
        formula = formula_of(setup.model, name, setup.parameters[name])
        steps = readers(setup.model, name, setup.parameters)
        legs = [leg for leg in setup.timeline.legs if leg.step in steps]
        parts = within(setup.model, [formula], setup.parameters)
        read = {part.args[0].name for part in parts if part.op == "environment"}
        climates = [climate for climate in setup.inputs.climates.values() if climate.name in read]
        low, high = parameter.range
        if formula.op == "environment" and climates and not parameter.positive:
            least, most = climates[0].law.support
            legs = legs * (not low <= least <= most <= high)
        if not legs or formula.op == "table":
            return {}
        times, moments, found = sample_times(legs), np.array([leg.moment for leg in legs]), {}
        weather = {c.name: self.weather[c.name][period_of(c, moments)] for c in climates}
        part = max(2**22 // times.size, 1)
        for first in range(0, len(self), part):
            own = {key: held.T[first : first + part, :, None] for key, held in weather.items()}
            values = of_time(setup.model, formula, setup.parameters, times[None], own)
            values = values + np.zeros((1, len(legs), 1))
            fine = (values > low if parameter.positive else values >= low) & (values <= high)
            fine &= np.isfinite(values) | parameter.infinite
            for index in range(min(part, len(self) - first)) if not fine.all() else ():
                for k, sample in np.argwhere(~fine[index % len(fine)])[:1]:
                    leg, time = legs[k], times[k, sample]
                    rows = setup.timeline.times[leg.row : leg.row + len(leg.marks)]
                    row = leg.row + int(np.sum(rows < time) * (leg.pace > 0))
                    message = (
                        f"The input for {name} became {values[index % len(fine), k, sample]:g} at "
                        f"time {round(time, 6):g}. It must stay {allowed(parameter)}: change it, "
                        "or bound it with maximum or minimum."
                    )
                    found[first + index] = row, time, message
        return found


def _scattered(
    setup: Setup, compartment: int, size: float, seed: int, replicate: int
) -> np.ndarray:
    """The founders in each place, with each law drawn for each. All are −1 if any is below 0."""
    assert setup.spread is not None
    stream = _stream(seed, _FOUNDERS, setup.system.compartments[compartment].name, replicate)
    starts, means = setup.starts[compartment], setup.spread[:, compartment]
    totals = np.maximum(means - sum(law.mean * by for law, by in starts), 0.0) * size
    for law, scale in starts:
        if isinstance(law, CountLaw):
            totals += one_each(law, stream, len(means), size * scale)
        else:
            totals += one_each(law, stream, len(means)) * size * scale
    if not (totals >= 0).all():
        return np.full(len(means), -1)
    return apportioned(np.minimum(totals, _MOST_FOUNDERS / len(means)))


def starting_traits(
    setup: Setup, trait: int, places: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One of `System.traits` for founders in these places, before `Scale.settle`."""

    def theirs(values: np.ndarray) -> np.ndarray:
        return values[places] if np.ndim(values) else values

    start = setup.trait_starts[trait]
    if isinstance(start, Law):
        return one_each(start.map(theirs), rng, len(places))
    return theirs(start) + np.zeros(len(places))


def draw(setup: Setup, seed: int, replicates: range, size: float, pooled: bool = False) -> Draws:
    """The weather and the founders that these replicates have, without running them.

    If `pooled` they share their streams, which is much quicker, and each depends on the others.
    """

    def streams(purpose: int, name: str) -> Iterator[np.random.Generator]:
        own = (_stream(seed, purpose, name, replicate) for replicate in replicates)
        return itertools.repeat(next(own), len(replicates)) if pooled else own

    scores = {}
    for slot, climate in setup.inputs.climates.items():
        if climate.name not in setup.weather:
            periods = setup.periods(climate)
            noise = np.empty((periods, len(replicates)))
            for index, stream in enumerate(streams(_WEATHER, climate.name)):
                noise[:, index] = stream.standard_normal(periods)
            scores[slot] = _correlated(noise, climate.correlation)
    founders = np.repeat(setup.counts(size)[:, None], len(replicates), axis=1)
    for compartment, starts in setup.starts.items():
        if setup.places is not None:
            each = (_scattered(setup, compartment, size, seed, number) for number in replicates)
            founders[compartment] = [max(counts.sum(), -1) for counts in each]
            continue
        name = setup.system.compartments[compartment].name
        sure = max(setup.densities[compartment] - sum(law.mean * by for law, by in starts), 0.0)
        totals = []
        for stream in streams(_FOUNDERS, name):
            total = sure * size
            for law, scale in starts:
                whole = isinstance(law, CountLaw)
                total += (
                    law.draw(stream, size * scale) if whole else law.draw(stream) * size * scale
                )
            totals.append(total)
        whole_numbers = nearest(np.minimum(totals, _MOST_FOUNDERS))
        founders[compartment] = np.where(np.greater_equal(totals, 0), whole_numbers, -1)
    numbers = None if setup.places is None else np.array(replicates, dtype=np.int64)
    return Draws(setup, size, scores, founders, seed=seed, numbers=numbers)
