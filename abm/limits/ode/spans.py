"""The steps that take many states from one row to another, with the inputs that each meets."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from abm.limits.core.breaks import between_breaks, inside, may_break
from abm.limits.core.stretches import changing, reads_time
from abm.limits.core.weather import Weather
from abm.rules.system.inputs import period_of
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg


class Stretch(NamedTuple):
    """A pulse, or a part of a flow, for each of some states."""

    step: int
    lengths: np.ndarray
    inputs: np.ndarray  # by state: the slots that change; then origin and pace, if it reads time

    def of(self, states: np.ndarray | slice) -> Stretch:
        return Stretch(self.step, self.lengths[states], self.inputs[states])


class _Legs:
    """Some legs of a setup, as arrays."""

    def __init__(self, setup: Setup, legs: Sequence[Leg]) -> None:
        self.steps, self.lengths = [leg.step for leg in legs], [leg.length for leg in legs]
        # A row at the end of a leg stands at the start of the next.
        self.places = [(0, 0.0)] + [
            (k + 1, 0.0) if mark == leg.length else (k, mark)
            for k, leg in enumerate(legs)
            for mark in leg.marks
        ]
        if changing(setup.system) or setup.system.timed:
            self.values = np.array([setup.values_in(leg) for leg in legs])
            times = [(leg.origin, leg.pace, leg.moment) for leg in legs]
            self.origins, self.paces, self.moments = np.transpose(times)

    def between(self, start: int, end: int) -> list[tuple[int, float, float]]:
        """From one row to a later one: each leg, the clock where it is taken up, and the length."""
        (first, begun), (last, reached) = self.places[start], self.places[end]
        taken = [(k, self.lengths[k]) for k in range(first, last)]
        taken += [(last, reached)] if reached else []
        return [(k, begun * (k == first), length - begun * (k == first)) for k, length in taken]

    def stretches(
        self, setup: Setup, taken: np.ndarray, weather: Weather | None
    ) -> Iterator[Stretch]:
        """`taken` holds an entry of `between` for each state, all of one step."""
        system, legs, begun, lengths = setup.system, taken[:, 0].astype(int), *taken.T[1:]
        step = self.steps[legs[0]]
        if not (changing(system) or system.timed):
            yield Stretch(step, lengths, np.zeros((len(legs), 0)))
            return
        values = self.values[legs]
        for slot, climate in setup.inputs.climates.items():
            if weather and climate.name in weather.values:
                periods = period_of(climate, self.moments[legs])
                values[:, slot] = weather.values[climate.name][periods, weather.cases]
        slots, paces = values[:, changing(system)], self.paces[legs]
        origins = self.origins[legs] + paces * begun
        if not reads_time(system, step):
            yield Stretch(step, lengths, slots)
        elif not (may_break(system, step) and paces.all()):
            yield Stretch(step, lengths, np.column_stack([slots, origins, paces]))
        else:
            owners, *ends = between_breaks(
                system, step, values.T, origins, origins + paces * lengths
            )
            ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
            (first, last), own = inside(*ends), (ends[1] - ends[0]) / paces[owners]
            parts = np.zeros((ranks.max() + 1, len(legs), 3))
            pace = np.divide(last - first, own, out=np.zeros(len(own)), where=own > 0)
            parts[ranks, owners] = np.column_stack([own, first, pace])
            for part in parts:
                yield Stretch(step, part[:, 0], np.column_stack([slots, part[:, 1:]]))


_legs: WeakKeyDictionary[Setup, _Legs] = WeakKeyDictionary()


def spans(
    setup: Setup, starts: np.ndarray, ends: np.ndarray, weather: Weather | None = None
) -> Iterator[tuple[np.ndarray, list[Stretch]]]:
    """Groups of states that take the same steps from their first row to their last."""
    timeline, rows = setup.timeline, len(setup.timeline.times)
    if setup not in _legs:
        _legs[setup] = _Legs(setup, timeline.legs)
    legs = _legs[setup]
    if not len(starts):
        return
    if setup.model.continuous and len(timeline.legs) == 1:
        begun = timeline.times[starts]
        taken = np.column_stack([np.zeros(len(starts)), begun, timeline.times[ends] - begun])
        yield np.arange(len(starts)), list(legs.stretches(setup, taken, weather))
        return
    pairs, which = np.unique(starts * rows + ends, return_inverse=True)
    alike: dict[tuple, dict[int, list]] = defaultdict(dict)
    for k, pair in enumerate(pairs.tolist()):
        between = legs.between(*divmod(pair, rows))
        alike[tuple((legs.steps[i], length == math.inf) for i, _, length in between)][k] = between
    for steps, members in alike.items():
        chosen = np.flatnonzero(np.isin(which, list(members)))
        taken = np.array(list(members.values()))[np.searchsorted(list(members), which[chosen])]
        own = weather and weather.of(chosen)
        parts = (legs.stretches(setup, taken[:, i], own) for i in range(len(steps)))
        yield chosen, [stretch for part in parts for stretch in part]


def through(setup: Setup, legs: Sequence[Leg], count: int) -> list[Stretch]:
    """Whole legs, the same for so many states."""
    held = _Legs(setup, legs)
    parts = (
        held.stretches(setup, np.array([[k, 0.0, leg.length]]), None) for k, leg in enumerate(legs)
    )
    return [stretch.of(np.zeros(count, dtype=int)) for part in parts for stretch in part]
