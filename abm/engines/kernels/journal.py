"""Turns the events of a compiled run into the history of individuals.

Kernels know an individual only by its compartment and, with continuous age, its time of birth.
Those that share both are interchangeable, so picking among them at random gives a history with the
right law. The picks come from a stream of their own, and so leave the run as it was.

`Journal` serves the engines that spell out each channel. `LocalJournal` serves the one that keeps
templates, where individuals must also share their place and traits to be interchangeable.
"""

from __future__ import annotations

import itertools
import random
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from abm.engines.core.history import NOBODY, Change, check_length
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
        return _pick(self.alike, self._key(compartment, born), self.random)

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


class Part(IntEnum):
    """The columns of a line, which is one individual's part in one firing. All are floats.

    An event of a flow is a line for its first actor, if it has one, even if that stays as it was;
    then one for its second; then one for each newborn that lands in a place. Counters and missed
    proposals have none. A pulse is such events in any order, but with each individual's own in the
    order of the rules.
    """

    CLOCK = 0  # in a flow, on the leg's own clock
    CHANNEL = 1  # an index into the step's `channels + oldest`
    ROLE = 2  # FIRST, SECOND or NEW
    TAG = 3  # in a pulse, of a first actor: the same in all of its lines, and in nobody else's
    BEFORE = 4  # its compartment; not read of the NEW
    AFTER = 5  # NOBODY for a death, also by a step over an open edge
    FROM = 6  # its place before, as an index into `Places`; 0 without a space; not read of the NEW
    TO = 7  # its place afterwards; not read of the dead
    BORN = 8  # its time of birth, the same for life; read only if its compartment is aged
    TRAITS = 9  # from here, for each trait of its species in order: the value before, and after


FIRST, SECOND, NEW = range(3)
_Kind = tuple[int, int, float, tuple[float, ...]]  # compartment, place, time of birth and traits


def line_width(system: System) -> int:
    return Part.TRAITS + 2 * max(Counter(t.species for t in system.traits).values(), default=0)


class LocalJournal:
    """An engine calls `found` once, and then `read` for each leg, with arrays of `Part`s.

    Of an individual that comes twice in a pulse, only its first line's FROM and values before are
    read. The engine keeps and grows its own arrays, which it may fill again after each call.
    """

    def __init__(self, job: Job) -> None:
        self.system, self.size, self.changes = job.setup.system, job.size, list[Change]()
        self.random = random.Random(f"identities {job.seed} {job.replicates.start}")
        self.alike: dict[_Kind, list[int]] = defaultdict(list)
        self.held: dict[int, _Kind | None] = {}  # those of this event or pulse, as they are now
        self.identities = itertools.count(1)
        traits = Counter(trait.species for trait in self.system.traits)
        self.ends = [Part.TRAITS + 2 * traits[each.species] for each in self.system.compartments]

    def found(self, lines: np.ndarray) -> None:
        """A line for each founder, as for the NEW, in any order."""
        for kind in sorted((self._kind(line, 1) for line in lines.tolist()), key=lambda k: k[2]):
            self._add(kind, kind[2], 0, NOBODY, "")
        self._release()

    def read(self, leg: Leg, lines: np.ndarray) -> None:
        """A whole pulse, or the next whole events of a flow."""
        check_length(self.size, len(self.changes) + len(lines))
        step, last, rows = self.system.steps[leg.step], len(leg.stops) - 1, lines.tolist()
        channels, time, row = step.channels + step.oldest, leg.end, leg.row
        tagged: dict[float, int] = {}
        actors: list[int] = []
        for number, line in enumerate(rows):
            channel, role = channels[int(line[Part.CHANNEL])], line[Part.ROLE]
            if step.flow:
                time = leg.model_time(line[Part.CLOCK])
                row = leg.row + bisect_left(leg.marks, line[Part.CLOCK], hi=last)
            if role == NEW:
                parent = actors[0] if channel.actors else NOBODY
                self._add(self._kind(line, 1), time, row, parent, channel.rule)
            elif role == FIRST:
                parts = rows[number : number + len(channel.actors)]
                if step.flow:
                    self._release()
                    actors = [self._take(part) for part in parts]
                else:
                    tag = line[Part.TAG]
                    actors = [tagged.get(tag) or tagged.setdefault(tag, self._take(line))]
                for met, (who, part) in enumerate(zip(actors, parts, strict=True)):
                    other = [*actors, NOBODY][1 - met]
                    self._move(who, part, time, row, other, channel.rule, bool(met))
        self._release()

    def _kind(self, line: list[float], after: int) -> _Kind:
        compartment, place = int(line[Part.BEFORE + after]), int(line[Part.FROM + after])
        born = line[Part.BORN] if self.system.compartments[compartment].aged else 0.0
        traits = line[Part.TRAITS + after : self.ends[compartment] : 2]
        return compartment, place, born, tuple(traits)

    def _add(self, kind: _Kind, time: float, row: int, parent: int, rule: str) -> None:
        who, (compartment, place, _, traits) = next(self.identities), kind
        self.held[who] = kind
        self.changes.append(
            Change(time, row, who, NOBODY, compartment, parent, rule, False, place, traits)
        )

    def _take(self, line: list[float]) -> int:
        kind = self._kind(line, 0)
        who = _pick(self.alike, kind, self.random)
        self.held[who] = kind
        return who

    def _move(
        self, who: int, line: list[float], time: float, row: int, other: int, rule: str, met: bool
    ) -> None:
        was, after = self.held[who], int(line[Part.AFTER])
        assert was is not None
        now = self.held[who] = None if after == NOBODY else self._kind(line, 1)
        if now != was or other != NOBODY:
            _, place, _, traits = now or was
            change = Change(time, row, who, was[0], after, other, rule, met, place, traits)
            self.changes.append(change)

    def _release(self) -> None:
        """Let the next event pick those whom this one, or this pulse, has made or moved."""
        for who, kind in self.held.items():
            if kind is not None:
                self.alike[kind].append(who)
        self.held.clear()


def _pick(alike: dict[Any, list[int]], key: Any, stream: random.Random) -> int:
    """Take one of those alike out, at random."""
    pool = alike[key]
    index = stream.randrange(len(pool))
    pool[index], pool[-1] = pool[-1], pool[index]
    who = pool.pop()
    if not pool:
        del alike[key]
    return who
