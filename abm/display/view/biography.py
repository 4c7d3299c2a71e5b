"""The life so far of each living individual, kept short and told in words on request."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from abm.display.core.style import label
from abm.display.core.wording import number
from abm.engines.core.history import NOBODY, Change
from abm.rules.system.setup import Setup

KEPT = 60  # of an individual's latest events


class Event(NamedTuple):
    change: Change  # its own, or that of a newborn of its
    other: Change | None  # the other's, in a meeting
    earlier: Change  # its own last before this


@dataclass(slots=True)
class Life:
    birth: Change
    latest: Change  # its own
    events: list[Event] = field(default_factory=list)
    meals: int = 0
    offspring: int = 0
    forgotten: int = 0


class Biographer:
    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.lives: dict[int, Life] = {}
        self._dead: list[int] = []

    def follow(self, changes: list[Change], keep: int | None) -> None:
        """Take in one frame's changes, and forget those who died before it, all but `keep`."""
        for who in self._dead:
            if who != keep:
                del self.lives[who]
        self._dead = [keep] if keep in self._dead else []  # type: ignore[list-item]
        for place, change in enumerate(changes):
            if change.before == NOBODY:
                self.lives[change.individual] = Life(change, change)
                if change.other != NOBODY:
                    self.lives[change.other].offspring += 1
                    self._note(self.lives[change.other], change, None)
                continue
            other = None if change.other == NOBODY else changes[place + (-1 if change.met else 1)]
            life = self.lives[change.individual]
            life.meals += other is not None and other.met and other.after == NOBODY
            self._note(life, change, other)
            life.latest = change
            if change.after == NOBODY:
                self._dead.append(change.individual)

    @staticmethod
    def _note(life: Life, change: Change, other: Change | None) -> None:
        life.events.append(Event(change, other, life.latest))
        if len(life.events) > KEPT:
            del life.events[0]
            life.forgotten += 1

    def name(self, who: int, compartment: int) -> str:
        species = self.setup.system.compartments[compartment].species
        return f"{label(self.setup.model, species)} {who}"

    def story(self, who: int) -> list[tuple[float, str]]:
        """What happened to one individual, and when, from first to last."""
        life = self.lives[who]
        story = [(life.birth.time, self._origin(life.birth) + self._where(life.birth, " in "))]
        if life.forgotten:
            story.append((life.events[0][0].time, f"({life.forgotten:,} earlier events)"))
        # A parent that dies of breeding is listed before its offspring, but left them first.
        events = sorted(life.events, key=lambda event: event[0].after == NOBODY)
        litter = 0
        for place, (change, other, earlier) in enumerate(events):
            if change.individual == who:
                story.append((change.time, self._deed(change, other, earlier)))
                continue
            litter += 1
            following = events[place + 1][0] if place + 1 < len(events) else None
            if not (following and following.before == NOBODY and following.time == change.time):
                young = self.name(change.individual, change.after)
                told = f"gave birth to {young}" if litter == 1 else f"left {litter} offspring"
                story.append((change.time, told))
                litter = 0
        return story

    def _origin(self, birth: Change) -> str:
        if birth.rule:
            return "arrived" if birth.other == NOBODY else f"was born to number {birth.other}"
        return "was born, before the start" if birth.time < 0 else "was there at the start"

    def _deed(self, change: Change, other: Change | None, earlier: Change) -> str:
        parts = []
        if other is not None:
            partner = self.name(other.individual, other.before)
            if change.met and change.after == NOBODY:
                return f"was eaten by {partner}"
            parts.append(f"{'ate' if other.met and other.after == NOBODY else 'met'} {partner}")
        held = self.setup.system.compartments
        if change.after == NOBODY:
            oldest = {c.rule for step in self.setup.system.steps for c in step.oldest}
            parts.append("died at the greatest age" if change.rule in oldest else _death(change))
        elif held[change.after].state != held[change.before].state:
            parts.append(f"became {held[change.after].state}")
        elif change.after != change.before:
            year = held[change.after].name.rpartition(".")[2]
            parts.append("became adult" if year == "adult" else f"reached year class {year[3:]}")
        if change.place != earlier.place:
            parts.append(self._where(change, "moved to "))
        altered = [now for now in self._traits(change) if now not in self._traits(earlier)]
        if change.traits != earlier.traits:
            parts.append(f"now has {', '.join(altered or self._traits(change))}")
        return " and ".join(parts)

    def _where(self, change: Change, lead: str) -> str:
        places = self.setup.places
        if places is None:
            return ""
        if places.shape is None:
            name = places.names[change.place]
            return lead + "place " * name.isdigit() + name
        y, x = divmod(int(places.numbers[change.place]), places.shape[0])
        return lead + (f"({x}, {y})" if places.shape[1] > 1 else f"place {x}")

    def _traits(self, change: Change) -> list[str]:
        system = self.setup.system
        species = system.compartments[max(change.before, change.after)].species
        names = [
            trait.name.replace("_", " ") for trait in system.traits if trait.species == species
        ]
        return [
            f"{name} {number(round(value, 14) + 0.0)}"
            for name, value in zip(names, change.traits, strict=True)
        ]

    def circumstances(self, who: int) -> list[str]:
        """Its place and its traits."""
        latest = self.lives[who].latest
        return [self._where(latest, "in "), *self._traits(latest)]

    def tally(self, who: int) -> list[str]:
        life = self.lives[who]
        counted = ((life.meals, "has eaten {}"), (life.offspring, "{} offspring"))
        return [words.format(number(count, 7)) for count, words in counted if count]


def _death(change: Change) -> str:
    sentence = change.rule.partition('("')[2].removesuffix('")')
    return f"died, by the rule “{sentence}”" if sentence else "died"
