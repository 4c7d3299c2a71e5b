"""Turns the events of a compiled run into the history of individuals.

Kernels know an individual only by its compartment and, with continuous age, its time of birth.
Those that share both are interchangeable, so picking among them at random gives a history with the
right law. The picks come from a stream of their own, and so leave the run as it was.
"""

from __future__ import annotations

import itertools
import random
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from abm.engines.core.history import NOBODY, Change
from abm.engines.core.runs import Job
from abm.rules.laws.law import CountLaw
from abm.rules.system.channels import Channel, System
from abm.rules.system.start import spread_ages
from abm.rules.system.timeline import Leg

# The columns of an event that a kernel writes. From LITTERS on: random offspring, by compartment.
CLOCK, CHANNEL, BORN, PARTNER_BORN, LITTERS = range(5)


def blank_entries(events: int, system: System) -> np.ndarray:
    return np.zeros((events, LITTERS + len(system.compartments)))


class Journal:
    def __init__(self, job: Job, events: int) -> None:
        """`events` is how many the run has, which only an earlier run can tell."""
        setup = job.setup
        self.system, self.changes = setup.system, list[Change]()
        self.entries = blank_entries(events + 1, setup.system)
        self.random = random.Random(f"identities {job.seed} {job.replicates.start}")
        self.alike: dict[tuple[int, float], list[int]] = defaultdict(list)
        self.arriving: list[tuple[int, float, int]] = []
        self.identities, self.size = itertools.count(1), job.size
        self.time, self.row = 0.0, 0
        for i, count in enumerate(job.founders[:, 0]):
            aged = i in setup.ages
            ages = spread_ages(setup.ages[i], setup.max_ages[i], count) if aged else np.zeros(count)
            for age in ages.tolist():
                self.time = 0.0 - age
                self._add(i, NOBODY, "")
        self.settle()

    def _key(self, compartment: int, born: float) -> tuple[int, float]:
        return compartment, born if self.system.compartments[compartment].aged else 0.0

    def _add(self, compartment: int, parent: int, rule: str) -> None:
        if compartment >= self.system.living:
            return
        who = next(self.identities)
        self.arriving.append((compartment, self.time, who))
        self.changes.append(Change(self.time, self.row, who, NOBODY, compartment, parent, rule))

    def _take(self, compartment: int, born: float) -> int:
        key = self._key(compartment, born)
        pool = self.alike[key]
        index = self.random.randrange(len(pool))
        pool[index], pool[-1] = pool[-1], pool[index]
        who = pool.pop()
        if not pool:
            del self.alike[key]
        return who

    def settle(self) -> None:
        """Let the next event pick those whom this one, or this pulse, has made or moved."""
        for compartment, born, who in self.arriving:
            self.alike[self._key(compartment, born)].append(who)
        self.arriving.clear()

    def _fire(
        self, channel: Channel, takers: list[int], born: Sequence[float], times: float = 1
    ) -> None:
        """Give the takers of a channel their fates, and their fixed litters."""
        for role, who in enumerate(takers):
            before, fate = channel.actors[role], channel.fates[role]
            after, other = NOBODY if fate is None else fate, [*takers, NOBODY][1 - role]
            change = Change(self.time, self.row, who, before, after, other, channel.rule, role > 0)
            if fate is not None:
                self.arriving.append((fate, born[role], who))
            if fate != before or other != NOBODY:
                self.changes.append(change)
        for young in channel.offspring:
            for _ in range(0 if young.law.random else round(int(young.mean) * times)):
                self._add(young.target, [*takers, NOBODY][0], channel.rule)

    def flow(self, leg: Leg, events: int) -> None:
        """Read the `entries` that a flow has just written."""
        step, last = self.system.steps[leg.step], len(leg.stops) - 1
        for entry in map(np.ndarray.tolist, self.entries[:events]):
            if entry[CHANNEL] < 0:
                continue
            channel = (step.channels + step.oldest)[int(entry[CHANNEL])]
            if self.system.aged:  # the kernel then keeps model time itself
                self.time, clock = entry[CLOCK], entry[CLOCK] - leg.start
            else:
                self.time, clock = leg.model_time(entry[CLOCK]), entry[CLOCK]
            self.row = leg.row + bisect_left(leg.marks, clock, hi=last)
            born = entry[BORN:LITTERS]
            takers = list(map(self._take, channel.actors, born))
            self._fire(channel, takers, born)
            for target in {young.target for young in channel.random_offspring}:
                for _ in range(int(entry[LITTERS + target])):
                    self._add(target, [*takers, NOBODY][0], channel.rule)
            self.settle()

    def pulse(
        self,
        leg: Leg,
        channel: Channel,
        takers: int,
        born: np.ndarray | None,
        litters: Sequence[np.ndarray],
    ) -> None:
        """One rule of a pulse. Each of its `litters` holds a number for each taker."""
        self.time, self.row, passed_on = leg.end, leg.row, []
        for index, birth in enumerate([0.0] * takers if born is None else born.tolist()):
            who, first = [self._take(actor, birth) for actor in channel.actors], len(self.arriving)
            self._fire(channel, who, [birth], 1 if who else self.size)
            if who and not channel.settles:
                passed_on.append(self.arriving.pop(first))
            for young, litter in zip(channel.offspring, litters, strict=True):
                for _ in range(int(litter[index]) * young.law.random):
                    self._add(young.target, [*who, NOBODY][0], channel.rule)
        for compartment, birth, individual in passed_on:
            self.alike[self._key(compartment, birth)].append(individual)

    def split(self, law: CountLaw, arguments: Iterable[float], total: float, takers: int) -> Any:
        """The litter of each taker, given their sum."""
        values = iter(arguments)
        if not takers:
            return ()
        return law.map(lambda _: float(next(values))).split(int(total), takers, self.random)

    def pulse_on_counts(self, leg: Leg, outcome: np.ndarray, values: np.ndarray) -> None:
        """A whole pulse. By formula, `outcome` holds each rule's takers and each litter's sum."""
        channels = self.system.steps[leg.step].channels
        term = len(channels)
        for channel, fired in zip(channels, outcome, strict=False):
            takers, litters = int(fired), []
            for young in channel.offspring:
                if channel.actors:
                    litters.append(self.split(young.law, values[term:], outcome[term], takers))
                else:
                    litters.append(outcome[term:])
                term += len(young.terms)
            self.pulse(leg, channel, takers if channel.actors else 1, None, litters)
        self.settle()
