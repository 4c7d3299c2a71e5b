"""Individuals as Mesa agents, the population that they enter and leave, and its model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Protocol

import mesa
import numpy as np

from abm.engines.core import failures
from abm.engines.core.history import NOBODY, Change
from abm.engines.core.runs import Job
from abm.errors import RunError
from abm.rules.system.channels import Channel


class Arena(mesa.Model):
    """All that a replicate holds at one moment. `AgentModel` takes it through the schedule."""

    def __init__(self, job: Job, track: bool) -> None:
        stream = np.random.SeedSequence(job.seed, spawn_key=(job.replicates[0],))
        super().__init__(rng=int.from_bytes(stream.generate_state(4).astype("<u4").tobytes()))
        self.job, self.setup, self.system = job, job.setup, job.setup.system
        self.size = float(job.size)
        values = zip(self.system.parameters, self.setup.values.tolist(), strict=True)
        self.values = {symbol.name: value for symbol, value in values}  # in the leg at hand
        self.standing: float | None = None  # the time that formulas read, in an endless flow
        self.now, self.row, self.events = 0.0, -1, 0
        self.years = dict.fromkeys(self.system.cycles, 0)  # the winters of each cyclic species
        self.serials = iter(range(1, 2**62))
        self.population = Roster(self, track)

    def interrupt(self) -> None:
        """Called when the population has been changed by hand."""


class _OwnSerials:
    """Mesa 3.3 numbers agents from one table, which keeps models alive and lacks their copies."""

    def __getitem__(self, model: Arena) -> Iterator[int]:
        return model.serials


class Individual(mesa.Agent):
    """One individual. It keeps its `unique_id` and its birth time, `born`, for life."""

    model: Arena
    unique_id: int
    _ids = _OwnSerials()

    def __init__(self, model: Arena, compartment: int, born: float) -> None:
        super().__init__(model)
        self.compartment = compartment  # kept after death, as the last that it was in
        self.born = born
        self._seat = NOBODY  # its place in its compartment's pool
        held = model.system.compartments[compartment]
        self.species = held.species
        if held.year_class is not None:
            self._laid = model.years[held.species] - held.year_class

    @property
    def alive(self) -> bool:
        return self._seat != NOBODY

    @property
    def state(self) -> str | None:
        return self.model.system.compartments[self.compartment].state

    @property
    def year_class(self) -> int | None:
        """0 for an egg, up to the length of the life cycle for an adult; None without a cycle."""
        return self.model.system.compartments[self.compartment].year_class

    @property
    def brood(self) -> int | None:
        return self.model.system.brood(self.compartment, self.model.years.get(self.species, 0))

    @property
    def age(self) -> float:
        """The time since its birth or, in a species with a life cycle, the winters since then."""
        if self.species in self.model.years:
            return self.model.years[self.species] - self._laid
        return self.model.now - self.born

    def remove(self) -> None:
        """Take it out by hand. The run goes on exactly, from the population that is left."""
        if self.alive:
            self.model.population.move(self, None, NOBODY, "removal")
            self.model.interrupt()

    def __repr__(self) -> str:
        return f"<{self.model.system.compartments[self.compartment].name} {self.unique_id}>"


class Register(Protocol):
    """Keeps account of ages, so it must know who enters and leaves a compartment."""

    def update(self, individual: Individual, before: int, after: int) -> None: ...

    def look_ahead(self, now: float) -> float: ...


class Roster:
    """The living, in one pool for each compartment, so that a random one is found at once."""

    def __init__(self, model: Arena, track: bool) -> None:
        self.model = model
        self.pools: list[list[Individual]] = [[] for _ in model.system.compartments]
        self.living = model.system.living
        self.tallies = [0] * len(model.system.counters)  # their pools stay empty
        self.registers: list[Register] = []
        self.history: list[Change] | None = [] if track else None

    def counts(self) -> list[int]:
        return [len(pool) for pool in self.pools[: self.living]] + self.tallies

    def check_room(self, counts: Sequence[int]) -> None:
        """Stop the run before it makes more individuals than it may hold."""
        job = self.model.job
        if sum(counts[: self.living]) > job.max_population:
            raise RunError(failures.too_many(job.setup, self.model.now, counts, job.max_population))

    def carry_out(
        self, channel: Channel, actors: Sequence[Individual], litters: Sequence[int]
    ) -> None:
        """Give the actors their fates, then make their offspring."""
        if len(actors) == 2:
            first, second = actors
            self.move(first, channel.fates[0], second.unique_id, channel.rule)
            self.move(second, channel.fates[1], first.unique_id, channel.rule, met=True)
        elif channel.settles:
            self.move(actors[0], channel.fates[0], NOBODY, channel.rule)
        if litters:
            parent = actors[0].unique_id if actors else NOBODY
            for young, number in zip(channel.offspring, litters, strict=True):
                if young.target >= self.living:
                    self.tallies[young.target - self.living] += number
                    continue
                for _ in range(number):
                    self.add(young.target, self.model.now, parent, channel.rule)

    def add(self, compartment: int, born: float, parent: int = NOBODY, rule: str = "") -> None:
        individual = Individual(self.model, compartment, born)
        self.admit(individual)
        if self.history is not None:
            who, row = individual.unique_id, self.model.row + 1
            self.history.append(Change(born, row, who, NOBODY, compartment, parent, rule))

    def admit(self, individual: Individual) -> None:
        pool = self.pools[individual.compartment]
        individual._seat = len(pool)
        pool.append(individual)
        for register in self.registers:
            register.update(individual, NOBODY, individual.compartment)

    def move(
        self, individual: Individual, fate: int | None, other: int, rule: str, met: bool = False
    ) -> None:
        """Put an individual in the compartment `fate`; None is death."""
        before, after = individual.compartment, NOBODY if fate is None else fate
        if self.history is not None:
            who, now, row = individual.unique_id, self.model.now, self.model.row + 1
            self.history.append(Change(now, row, who, before, after, other, rule, met))
        self.transfer(individual, fate)

    def transfer(self, individual: Individual, fate: int | None) -> None:
        before, after = individual.compartment, NOBODY if fate is None else fate
        if after == before:
            return
        pool = self.pools[before]
        last = pool.pop()
        if last is not individual:
            pool[individual._seat], last._seat = last, individual._seat
        if fate is None:
            individual._seat = NOBODY
            self.model.deregister_agent(individual)
        else:
            individual.compartment, individual._seat = fate, len(self.pools[fate])
            self.pools[fate].append(individual)
        for register in self.registers:
            register.update(individual, before, after)
