"""The marks of a species that has places or traits. These say where a mark goes, so none is seated.

Where they leave room, as within a place, an individual keeps one spot that follows from its number.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from abm.display.view.seats import SPARE, Marks, is_sampled, room_each, round_up
from abm.engines.core.history import NOBODY, Change
from abm.engines.mesa.model import AgentModel
from abm.rules.system.scales import Scale

_PLASTIC = 1.324717957244746  # the multiples of its inverse powers spread evenly over a square
_STEP_FILLED = 0.7


class Sample(NamedTuple):
    who: np.ndarray
    site: np.ndarray
    born: np.ndarray
    traits: np.ndarray  # by individual and trait


def spots(who: np.ndarray) -> np.ndarray:
    """A point in the unit square for each, as x and y."""
    return (who * who % 1_000_003) / np.array([[_PLASTIC], [_PLASTIC**2]]) % 1


def share_of(scale: Scale, values: np.ndarray, spot: np.ndarray | float = 0.5) -> np.ndarray:
    """How far along its axis each value lies. A step has a band, in which `spot` is a share."""
    low, high = scale.edges[[0, -1]]
    return (values + scale.step * _STEP_FILLED * (spot - 0.5) - low) / (high - low)


class Scatter:
    """It can stand in for a `Seating`: age and then traits run across a cell, and up it."""

    def __init__(self, model: AgentModel, species: str, expected: float) -> None:
        """`expected` is the most that any one of its compartments is likely to hold."""
        self.model, self.species, system = model, species, model.system
        self.cells = system.groups[species]
        self.max_age = model.setup.max_ages.get(self.cells[0])
        traits = zip(system.traits, model.setup.scales, strict=True)
        self.scales = {trait.name: scale for trait, scale in traits if trait.species == species}
        # The traits that run across and up. Age and year class take the first of these.
        taken = self.max_age is not None or species in system.cycles
        self.across, self.up = [*[None] * taken, *self.scales, None, None][:2]
        self.room, self.expected, self.one_in = room_each(system, species), expected, 1
        self._births: dict[int, float] = {}
        self.follow([])

    def follow(self, changes: list[Change]) -> None:
        """Take in one frame's changes. Those who died in it are kept until the next."""
        self._deaths = [c for c in changes if c.after == NOBODY and c.before in self.cells]
        self._earlier, pools = self._births, self.model.population.pools
        fullest = max(len(pools[i]) for i in self.cells)
        if fullest > self.room * self.one_in or round_up(3 * fullest / self.room) < self.one_in:
            self.one_in = round_up(fullest * SPARE / self.room)
        if fullest > self.expected:
            self.expected = 1.3 * fullest
        if self.max_age is not None:
            self._births = {each.unique_id: each.born for i in self.cells for each in pools[i]}

    @property
    def capacity(self) -> int:
        return min(math.ceil(self.expected / self.one_in) + 1, self.room)

    def grid(self, shape: float) -> tuple[int, int]:
        """As many seats as would take the room of its marks."""
        across = max(round(math.sqrt(self.capacity * shape)), 1)
        return across, math.ceil(self.capacity / across)

    def sample(self, cell: int, dead: bool = False) -> Sample:
        if dead:
            now, deaths = self.model.now, (c for c in self._deaths if c.before == cell)
            rows = [
                (c.individual, c.place, self._earlier.get(c.individual, now), *c.traits)
                for c in deaths
            ]
        else:
            pool = self.model.population.pools[cell]
            rows = [(a.unique_id, a._site, a.born, *a._traits.values()) for a in pool]  # type: ignore[attr-defined]
        table = np.array(rows, dtype=float).reshape(-1, 3 + len(self.scales))
        table = table[is_sampled(table[:, 0], self.one_in)]
        return Sample(table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2], table[:, 3:])

    def living(self, cell: int, shape: float) -> Marks:
        return self._marks(self.sample(cell))

    def dead(self, cell: int, shape: float) -> Marks:
        return self._marks(self.sample(cell, dead=True))

    def _marks(self, sample: Sample) -> Marks:
        spot = spots(sample.who)
        for axis, name in enumerate((self.across, self.up)):
            if name is not None:
                values = sample.traits[:, list(self.scales).index(name)]
                spot[axis] = share_of(self.scales[name], values, spot[axis])
        if self.max_age is not None:
            spot[0] = np.minimum((self.model.now - sample.born) / self.max_age, 1)
        return Marks(sample.who, *spot)
