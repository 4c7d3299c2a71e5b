"""What the rules do to individuals held at some given ages: the mean change, and its noise.

A population is an array by node and column. A node is one age of one compartment, and holds a
density; a compartment without age has one node. Columns are separate populations, worked on
together. Results have a further row for each compartment's newborns, after those of the nodes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from abm.errors import RunError
from abm.limits.age.formulas import Reading, formulas_of
from abm.rules.laws.domains import CHANCE, RATE, Domain
from abm.rules.system.setup import Setup

_SLACK = 1e-6  # how far the numerical error may carry a rate or a chance out of its range

Effect = tuple[Any, Any]  # rows of a result, and how many individuals one event adds to each


class Reactions:
    """One flow or pulse on one set of nodes. Inside, arrays run by actor, partner and column."""

    def __init__(
        self, setup: Setup, step: int, ages: Sequence[np.ndarray], widths: Sequence[np.ndarray]
    ) -> None:
        self.system, self.formulas = setup.system, formulas_of(setup.system, step)
        self.ages, self.flow = ages, setup.system.steps[step].flow
        ends = np.cumsum([len(each) for each in ages]).tolist()
        self.rows = [slice(end - len(each), end) for end, each in zip(ends, ages, strict=True)]
        self.nodes, self.height = ends[-1], ends[-1] + len(ages)
        self._shaped, self._last = _shaped(ages, widths), None
        if any(not f.is_Number for r in self.formulas.oldest for f in r.channel.formulas):
            last = [np.full(1, setup.max_ages.get(c, 0.0)) for c in range(len(ages))]
            self._last = _shaped(last, [np.zeros(1)] * len(ages))
        self._summing = np.zeros((len(ages) + len(self.system.totals), self.nodes))
        for c, rows in enumerate(self.rows):
            self._summing[c, rows] = 1
        self._values, self._time = np.zeros(0), np.nan
        self.set_inputs(setup.values, 0.0)
        self.breeds_at_max_age = any(reading.terms for reading in self.formulas.oldest)
        pairs = [r.channel.actors for r in self.formulas.channels if all(r.reads_age)]
        self.effort = (2 + len(self.formulas.channels)) * (1000 + self.nodes)
        self.effort += sum(len(ages[a]) * len(ages[b]) for a, b in pairs) // 2

    def set_inputs(self, values: np.ndarray, time: float) -> None:
        """The slots and the time that formulas read from now on."""
        if values is not self._values:
            for k, total in enumerate(self.system.totals):
                weight = self.formulas.weights(values, self.ages[total.members[0]])[k]
                for member in total.members:
                    self._summing[len(self.ages) + k, self.rows[member]] = weight
        elif time == self._time:
            return
        self._values, self._time, now = values, time, np.float64(time)
        self._fixed = self._at_end = self.formulas.fixed(values, self._shaped, now)
        if self._last:
            self._at_end = self.formulas.fixed(values, self._last, now)
        self._sound = {id(each) for each in self._fixed if self.flow and _within(each, np.inf)}

    def _read(self, y: np.ndarray, fixed: list[Any]) -> tuple[list[Any], np.ndarray]:
        sums = self._summing @ y
        sums[: len(self.rows)] = np.maximum(sums[: len(self.rows)], 0)
        return self.formulas.values(fixed, sums), sums

    def _actors(self, y: np.ndarray, reading: Reading) -> list[np.ndarray]:
        held = [y[self.rows[actor]] for actor in reading.channel.actors]
        return [each[None] if role else each[:, None] for role, each in enumerate(held)]

    def _checked(
        self, value: Any, reading: Reading, y: np.ndarray, strict: bool, what: Domain = RATE
    ) -> Any:
        """A formula's value, with 0 where it is out of range and nobody is there to read it."""
        most = what.most
        known = most == np.inf and id(value) in self._sound
        if what.low <= 0 and (known or _within(value, most)):
            return value
        present = np.ones((1, 1, y.shape[1]), dtype=bool)
        for role, held in enumerate(self._actors(y, reading)):
            here = held > 0
            present = present & (here if reading.reads_age[role] else here.any(role, keepdims=True))
        value = np.where(present, value, 0.0)
        bad = ~(np.isfinite(value) & (value >= -_SLACK) & (value <= most + _SLACK))
        if what.low > 0:
            bad |= present & (value <= 0)
        if strict and bad[..., 0].any():
            raise self._refusal(reading, y, what, value[..., 0], np.argwhere(bad[..., 0])[0])
        return np.clip(value, 0, most)

    def _refusal(
        self, reading: Reading, y: np.ndarray, what: Domain, value: np.ndarray, place: np.ndarray
    ) -> RunError:
        names = [held.name for held in self.system.compartments]
        state = [
            f"{name} = {y[rows, 0].sum():.6g}" for name, rows in zip(names, self.rows, strict=True)
        ]
        state += [
            f"age of {names[actor]} = {self.ages[actor][place[role]]:.6g}"
            for role, actor in enumerate(reading.channel.actors)
            if reading.reads_age[role] and value.shape[role] > 1
        ]
        return RunError(
            f"In the limit, {reading.channel.rule} has the {what} {value[tuple(place)]:.6g} at "
            f"{', '.join(state)}. It must be {what.words}: bound it with abm.maximum or "
            "abm.minimum."
        )

    def _litters(
        self, reading: Reading, values: list[Any], y: np.ndarray, strict: bool, noise: bool = False
    ) -> Iterator[tuple[int, Any, Any]]:
        """For each litter: its row, its mean and, with `noise`, its variance."""
        places = zip(reading.channel.offspring, reading.terms, reading.variances, strict=True)
        for young, terms, spread in places:
            mean, variance = values[terms[-1]], 0.0
            if young.law.random:
                for (what, _), place in zip(young.terms, terms, strict=True):
                    mean = self._checked(values[place], reading, y, strict, what)
                if noise:
                    variance = self._checked(values[spread], reading, y, False)
            yield self.nodes + young.target, mean, variance

    def drift(self, y: np.ndarray, strict: bool = False) -> np.ndarray:
        """The rate of change in a flow. If `strict`, a bad rate in the first column is refused."""
        values, sums = self._read(y, self._fixed)
        change = np.zeros((self.height, y.shape[1]))
        for reading in self.formulas.channels:
            channel, held = reading.channel, self._actors(y, reading)
            rate = self._checked(values[reading.rate], reading, y, strict)
            # Where nothing reads an actor's age its density will do, and saves a sum over pairs.
            met = [
                held[role] if reading.reads_age[role] else sums[actor, None, None]
                for role, actor in enumerate(channel.actors)
            ]
            for role, (actor, fate) in enumerate(zip(channel.actors, channel.fates, strict=True)):
                if fate != actor:
                    hazard = _summed(rate * met[1 - role], 1 - role) if len(met) == 2 else rate
                    flux = (hazard * held[role]).reshape(-1, y.shape[1])
                    change[self.rows[actor]] -= flux
                    if fate is not None:
                        change[self.rows[fate]] += flux
            for row, number, _ in self._litters(reading, values, y, strict):
                births = rate * number
                for each in met:
                    births = births * each
                change[row] += births.sum((0, 1)) if met else births
        return change

    def _firings(self, y: np.ndarray, values: list[Any]) -> tuple[list[tuple[Any, Any]], list[Any]]:
        """In a pulse: each channel's chance and the share it fires on; and the shares unsettled."""
        unsettled: list[Any] = [1.0] * len(self.rows)
        firings: list[tuple[Any, Any]] = []
        for reading in self.formulas.channels:
            if not reading.channel.actors:
                firings.append((1.0, 1.0))
                continue
            (actor,), reached = reading.channel.actors, y.copy()
            reached[self.rows[actor], None] *= unsettled[actor]
            chance = self._checked(values[reading.rate], reading, reached, True, CHANCE)
            firings.append((chance, chance * unsettled[actor]))
            if reading.channel.settles and reading.miss is not None:
                miss = self._checked(values[reading.miss], reading, reached, True, CHANCE)
                unsettled[actor] = unsettled[actor] * miss
        return firings, unsettled

    def pulse(self, y: np.ndarray) -> np.ndarray:
        """The population after a pulse."""
        values, _ = self._read(y, self._fixed)
        firings, unsettled = self._firings(y, values)
        after = np.zeros((self.height, y.shape[1]))
        for rows, share in zip(self.rows, unsettled, strict=True):
            after[rows, None] = y[rows, None] * share
        for reading, (_, share) in zip(self.formulas.channels, firings, strict=True):
            channel, fired = reading.channel, np.ones((1, 1, 1))
            acting = y.copy()
            if channel.actors:
                acting[self.rows[channel.actors[0]], None] *= share
                (fired,) = self._actors(acting, reading)
            if channel.settles and channel.fates[0] is not None:
                after[self.rows[channel.fates[0]], None] += fired
            for row, number, _ in self._litters(reading, values, acting, True):
                after[row] += (fired * number).sum((0, 1))
        return after

    def births_at_max_age(
        self, y: np.ndarray, leaving: np.ndarray, variance: bool = False
    ) -> np.ndarray:
        """The newborns left when `leaving` of each compartment reach the greatest age.

        Their mean number, or its `variance`.
        """
        births = np.zeros((len(self.rows), y.shape[1]))
        readings = [reading for reading in self.formulas.oldest if reading.terms]
        values = self._read(y, self._at_end)[0] if readings else []
        for reading in readings:
            (actor,) = reading.channel.actors
            dying = y * (leaving[actor] > 0)
            for row, *moments in self._litters(reading, values, dying, True, variance):
                number = moments[variance]
                each = np.atleast_3d(number).max(0).ravel() if np.ndim(number) > 1 else number
                births[row - self.nodes] += each * leaving[actor]
        return births

    def noise(self, y: np.ndarray) -> np.ndarray:
        """The covariance, times size, that a pulse adds, or a flow adds per unit time."""
        values, _ = self._read(y, self._fixed)
        added = _Covariance(self.height)
        firings = [] if self.flow else self._firings(y, values)[0]
        earlier: dict[tuple[int, ...], list[tuple[Any, list[Effect]]]] = {}
        for k, reading in enumerate(self.formulas.channels):
            channel, mass = reading.channel, np.ones((1, 1, 1))
            for held in self._actors(y, reading):
                mass = mass * held
            litters = list(self._litters(reading, values, y, False, noise=True))
            effects = self._moves(reading) + [(row, number) for row, number, _ in litters]
            if self.flow:
                share = self._checked(values[reading.rate], reading, y, False)
                added.add(mass * share, effects, effects)
            else:
                # An individual's chances are drawn in turn, so a channel's covary with later ones.
                chance, share = firings[k]
                added.add(mass * share * (1 - share), effects, effects)
                for excess, others in earlier.setdefault(channel.actors, []):
                    added.add(mass * excess * share, effects, others)
                    added.add(mass * excess * share, others, effects)
                earlier[channel.actors].append((chance * (not channel.settles) - share, effects))
            for row, _, variance in litters:
                if np.any(variance):
                    added.add(mass * share * variance, [(row, 1)], [(row, 1)])
        return added.matrix()

    def _moves(self, reading: Reading) -> list[Effect]:
        effects: list[Effect] = []
        channel = reading.channel
        for role, (actor, fate) in enumerate(zip(channel.actors, channel.fates, strict=True)):
            if fate != actor:
                nodes = np.arange(len(self.ages[actor])).reshape((1, -1, 1) if role else (-1, 1, 1))
                effects.append((self.rows[actor].start + nodes, -1))
                if fate is not None:
                    effects.append((self.rows[fate].start + nodes, 1))
        return effects


class _Covariance:
    """A sum of outer products of effects."""

    def __init__(self, height: int) -> None:
        self._height, self._flat = height, np.zeros(height * height)

    def add(self, weight: np.ndarray, first: list[Effect], second: list[Effect]) -> None:
        for row, a in first:
            for column, b in second:
                terms = np.where(weight != 0, weight * a * b, 0)
                places = np.zeros(terms.shape, dtype=int) + row * self._height + column
                np.add.at(self._flat, places.ravel(), terms.ravel())

    def matrix(self) -> np.ndarray:
        return self._flat.reshape(self._height, self._height)


def _shaped(ages: Sequence[np.ndarray], widths: Sequence[np.ndarray]) -> list[tuple]:
    return [
        (age[:, None, None], width[:, None, None], age[None, :, None], width[None, :, None])
        for age, width in zip(ages, widths, strict=True)
    ]


def _within(value: Any, most: float) -> bool:
    low, high = (value.min(), value.max()) if isinstance(value, np.ndarray) else (value, value)
    return bool(0 <= low <= high <= most and high < np.inf)


def _summed(array: np.ndarray, axis: int) -> np.ndarray:
    return array if array.shape[axis] == 1 else array.sum(axis, keepdims=True)
