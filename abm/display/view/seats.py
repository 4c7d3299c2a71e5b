"""Where each individual's mark goes in a well-mixed model without traits: by state and age.

A species has a cell for each compartment. Without continuous age a cell is rows of seats: whoever
comes takes the lowest free one, and keeps it. With continuous age, marks drift along a lane.
"""

from __future__ import annotations

import heapq
import math
from typing import Any, NamedTuple

import numpy as np

from abm.engines.core.history import NOBODY, Change
from abm.engines.mesa.model import AgentModel
from abm.rules.system.channels import System

ROOM = 16_000  # seats in the whole picture; with more, marks are too small to tell apart
SPARE = 1.15  # seats for each individual expected
GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples, modulo 1, spread evenly


class Marks(NamedTuple):
    """Some individuals, with their places in the unit square of their cell."""

    who: np.ndarray
    x: np.ndarray
    y: np.ndarray


def room_each(system: System, species: str) -> int:
    """How many marks one of a species' cells can hold."""
    cells = system.groups[species]
    kinds = len({held.species for held in system.compartments[: system.living]})
    if system.spatial:  # the cells share one map, and are seldom full at once
        return max(ROOM // (max(kinds, 2) * min(len(cells), 2)), 4)
    traits = any(trait.species == species for trait in system.traits)
    scattered = 2 if traits or system.compartments[cells[0]].aged else 1  # these overlap sooner
    return max(ROOM // (max(kinds, 2) * len(cells) * scattered), 4)


def round_up(value: float) -> int:
    """The least of 1, 2, 5, 10, 20, … that is at least `value`."""
    power = 10 ** math.floor(math.log10(max(value, 1)))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= value)


def is_sampled(who: Any, one_in: int) -> Any:
    """Whether an individual, or each of an array, has a mark."""
    return who * GOLDEN % 1 * one_in < 1


class Seating:
    """The marks of one species, kept up to date from the run's history."""

    across = up = None  # the traits on its axes

    def __init__(self, model: AgentModel, species: str, expected: float) -> None:
        """`expected` is the most that any one of its compartments is likely to hold."""
        self.model, self.species = model, species
        self.cells = model.system.groups[species]
        self.max_age = model.setup.max_ages.get(self.cells[0])
        self.room, self.expected = room_each(model.system, species), expected
        self._arrange()

    def _fullest(self) -> int:
        return max(len(self.model.population.pools[i]) for i in self.cells)

    def _arrange(self) -> None:
        fullest = self._fullest()
        self.one_in = round_up(fullest * SPARE / self.room)  # above 1, the marks are a sample
        wanted = max(self.expected, fullest) * SPARE / self.one_in
        self.capacity = min(math.ceil(wanted) + 1, self.room)
        # A place is a seat's number or, with continuous age, a time of birth.
        self.places: dict[int, dict[int, float]] = {i: {} for i in self.cells}
        self.departed: dict[int, dict[float, int]] = {i: {} for i in self.cells}
        self._free: dict[int, list[float]] = {i: [] for i in self.cells}
        for i in self.cells:
            for individual in self.model.population.pools[i]:
                if is_sampled(individual.unique_id, self.one_in):
                    self._sit(individual.unique_id, i, individual.born)

    def _sit(self, who: int, cell: int, born: float) -> None:
        places, free, departed = self.places[cell], self._free[cell], self.departed[cell]
        if self.max_age is not None:
            places[who] = born
        elif free:
            places[who] = heapq.heappop(free)
        elif departed and len(places) + len(departed) >= self.capacity:
            places[who] = departed.popitem()[0]
        else:
            places[who] = len(places) + len(departed)

    def _clear(self, cell: int) -> None:
        """Free the seats of the dead."""
        if self.max_age is None:
            self._free[cell] = sorted([*self._free[cell], *self.departed[cell]])
        self.departed[cell] = {}

    def follow(self, changes: list[Change]) -> None:
        """Take in one frame's changes. Those who died in it stay in `departed` until the next."""
        for cell in self.cells:
            self._clear(cell)
        mine = [
            change
            for change in changes
            if max(change.before, change.after) in self.places
            and is_sampled(change.individual, self.one_in)
        ]
        waiting: dict[int, tuple[int, float]] = {}  # seated last, once all who leave have left
        for change in mine:
            who, born = change.individual, change.time
            if change.before == change.after:
                continue
            if who in waiting:
                born = waiting.pop(who)[1]
            elif change.before != NOBODY:
                born = place = self.places[change.before].pop(who)
                if change.after == NOBODY:
                    self.departed[change.before][place] = who
                elif self.max_age is None:
                    heapq.heappush(self._free[change.before], place)
            if change.after != NOBODY:
                waiting[who] = (change.after, born)
        for cell in {cell for cell, _ in waiting.values()}:
            if len(self.departed[cell]) > len(self.places[cell]):  # a new generation
                self._clear(cell)
        for who, (cell, born) in waiting.items():
            self._sit(who, cell, born)
        crowded = max(map(len, self.places.values())) > self.capacity
        if crowded:
            self.expected = max(self.expected, 1.3 * self._fullest())
        if crowded or round_up(3 * self._fullest() / self.room) < self.one_in:
            self._arrange()

    def grid(self, shape: float) -> tuple[int, int]:
        """The seats across and up a cell whose width is `shape` times its height."""
        across = min(max(round(math.sqrt(self.capacity * shape)), 1), self.capacity)
        return across, math.ceil(self.capacity / across)

    def living(self, cell: int, shape: float) -> Marks:
        places = self.places[cell]
        return self._marks(list(places), list(places.values()), shape)

    def dead(self, cell: int, shape: float) -> Marks:
        departed = self.departed[cell]
        return self._marks(list(departed.values()), list(departed), shape)

    def _marks(self, ids: list[int], places: list[float], shape: float) -> Marks:
        who, place = np.array(ids, dtype=np.int64), np.array(places, dtype=float)
        if self.max_age is not None:
            age = np.minimum((self.model.now - place) / self.max_age, 1)
            return Marks(who, age, (who * who % 1_000_003) * GOLDEN % 1)
        across, up = self.grid(shape)
        return Marks(who, (place % across + 0.5) / across, (place // across + 0.5) / up)
