"""Individuals with a place and traits, and the population that knows where each of them is."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from mesa.discrete_space import Cell, CellAgent

from abm.engines.core.history import NOBODY, Change
from abm.engines.mesa.agents import Arena, Individual, Roster
from abm.engines.mesa.local.space import Space, make_space
from abm.engines.mesa.local.sums import Pool
from abm.errors import InputError


class Resident(Individual, CellAgent):
    """Its traits are attributes, and those of other species are None.

    Setting a trait or its `cell` by hand takes effect, and the run goes on exactly from there.
    """

    _population: LocalRoster
    _traits: dict[int, float]  # by their numbers in `System.traits`
    _site: int  # its index in `Places`
    _local_seat: int

    @property
    def place(self) -> int:
        """As in the `place` column of the tables."""
        places = self.model.setup.places
        return 0 if places is None else int(places.numbers[self._site])

    @property
    def cell(self) -> Cell | None:
        placed = self.alive and self.model.system.spatial
        return self._population.space().cells_by_site[self._site] if placed else None

    @cell.setter
    def cell(self, cell: Cell) -> None:
        site = self._population.space().sites.get(cell) if self.model.system.spatial else None
        if site is None:
            raise InputError(
                f"{self!r} can only move to a cell of its model's grid. To take it out, call its "
                "remove()."
            )
        self._by_hand(site, {})

    @property
    def traits(self) -> dict[str, float]:
        """By name, also those whose name Mesa uses for something else, such as `pos`."""
        return {self.model.system.traits[k].name: value for k, value in self._traits.items()}

    def __getattr__(self, name: str) -> float | None:
        if "_traits" in self.__dict__ and name in self._population.named:
            return self.traits.get(name)
        raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")

    def __setattr__(self, name: str, value: Any) -> None:
        own = self.__dict__
        is_trait = "_traits" in own and name in self._population.named
        if not is_trait or name in own or hasattr(type(self), name):
            return object.__setattr__(self, name, value)
        trait = self._population.named[name].get(self.species)
        if trait is None:
            raise InputError(f"{self!r} has no trait '{name}'.")
        if not math.isfinite(value):
            raise InputError(f"{name} = {value}: a trait must be finite.")
        return self._by_hand(self._site, {trait: self._population.settle(trait, value)})

    def _by_hand(self, site: int, traits: Mapping[int, float]) -> None:
        if self.alive:
            self._population.move(self, self.compartment, NOBODY, "by hand", False, site, traits)
            self.model.interrupt()


class LocalRoster(Roster):
    """Beside each compartment's pool, it keeps one for each place that holds any of its members."""

    def __init__(self, model: Arena, track: bool) -> None:
        super().__init__(model, track)
        system, places = model.system, model.setup.places
        self.sites = 1 if places is None else len(places)
        self.local: list[dict[int, Pool]] = [{} for _ in system.compartments]
        self.local_tallies = np.zeros((self.sites, len(system.counters)), dtype=np.int64)
        self.touched: set[tuple[int, int]] = set()  # sites and compartments, since a flow looked
        self.changes = 0
        self.named: dict[str, dict[str, int]] = {}  # the number of a trait, by name and species
        for k, trait in enumerate(system.traits):
            self.named.setdefault(trait.name, {})[trait.species] = k
        self.clipped = [[0, 0, 0] for _ in system.traits]  # as in `Runs`
        self.extremes = [(math.inf, -math.inf)] * len(system.traits)  # none lies beyond them
        self._space: Space | None = None

    def space(self) -> Space:
        """Mesa's cells are many and slow, so they are made when first asked for."""
        if self._space is None:
            self._space = make_space(self.model.setup, self.model.random)
            for each in self.model.agents:
                self._space.cells_by_site[each._site].add_agent(each)
        return self._space

    def members(self, site: int, compartment: int) -> Sequence[Resident]:
        return self.local[compartment].get(site, ())

    def counts_by_site(self) -> np.ndarray:
        counts = np.zeros((self.sites, len(self.local)), dtype=np.int64)
        for compartment, pools in enumerate(self.local):
            counts[list(pools), compartment] = list(map(len, pools.values()))
        counts[:, self.living :] = self.local_tallies
        return counts

    def values_of(self, trait: int) -> list[float]:
        """Those that the living have."""
        system = self.model.system
        species = system.traits[trait].species
        pools = zip(self.pools, system.compartments, strict=True)
        held: list[Any] = [pool for pool, kind in pools if kind.species == species]
        return [each._traits[trait] for pool in held for each in pool]

    def settle(self, trait: int, value: float) -> float:
        """A new value, as it is carried."""
        scale, clipped = self.model.setup.scales[trait], self.clipped[trait]
        clipped[0] += 1
        clipped[1] += value < scale.low
        clipped[2] += value > scale.high
        return float(scale.settle(value))

    def count(self, counter: int, site: int, number: int) -> None:
        self.tallies[counter - self.living] += number
        self.local_tallies[site, counter - self.living] += number

    def add(
        self,
        compartment: int,
        born: float,
        parent: int = NOBODY,
        rule: str = "",
        site: int = 0,
        traits: Mapping[int, float] | None = None,
    ) -> None:
        new = Resident(self.model, compartment, born)
        new.__dict__.update(_population=self, _site=site, _traits=dict(traits or {}))
        self.admit(new)
        self._enter(new)
        self._note(new, born, NOBODY, parent, rule)

    def move(
        self,
        individual: Any,
        fate: int | None,
        other: int,
        rule: str,
        met: bool = False,
        site: int | None = None,
        traits: Mapping[int, float] | None = None,
    ) -> None:
        """Give an individual its fate and, if it lives, another site or new values of traits."""
        before, site = individual.compartment, individual._site if site is None else site
        traits = individual._traits | (traits or {})
        if (fate, site, traits) != (before, individual._site, individual._traits):
            self._leave(individual)
            self.transfer(individual, fate)
            if fate is not None:
                individual.__dict__.update(_site=site, _traits=traits)
                self._enter(individual)
        elif other == NOBODY:
            return
        self._note(individual, self.model.now, before, other, rule, met)

    def _enter(self, individual: Resident) -> None:
        site, pools = individual._site, self.local[individual.compartment]
        pool = pools.get(site)
        if pool is None:
            pool = pools[site] = Pool()
        individual.__dict__["_local_seat"] = len(pool)
        pool.touch(len(pool))
        pool.append(individual)
        for k, value in individual._traits.items():
            self.extremes[k] = min(self.extremes[k][0], value), max(self.extremes[k][1], value)
        if self._space is not None:
            self._space.cells_by_site[site].add_agent(individual)
        self.touched.add((site, individual.compartment))
        self.changes += 1

    def _leave(self, individual: Resident) -> None:
        site, seat, pools = (
            individual._site,
            individual._local_seat,
            self.local[individual.compartment],
        )
        pool = pools[site]
        last = pool.pop()
        if last is not individual:
            pool[seat] = last
            last.__dict__["_local_seat"] = seat
        pool.touch(seat)
        pool.touch(len(pool))
        if not pool:
            del pools[site]
        if self._space is not None:
            self._space.cells_by_site[site].remove_agent(individual)
        self.touched.add((site, individual.compartment))
        self.changes += 1

    def _note(
        self, who: Resident, time: float, before: int, other: int, rule: str, met: bool = False
    ) -> None:
        if self.history is not None:
            after, row = who.compartment if who.alive else NOBODY, self.model.row + 1
            state = who._site, tuple(who._traits.values())
            self.history.append(
                Change(time, row, who.unique_id, before, after, other, rule, met, *state)
            )
