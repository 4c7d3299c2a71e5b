"""The map of a pulse, and the covariance that it adds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from abm.limits.classes.processes.flow import Reaction
from abm.limits.classes.processes.outcomes import NewTraits, litters_of, pulls
from abm.limits.classes.processes.templates import constants, is_constant, turns
from abm.limits.classes.state.dual import (
    Adder,
    Part,
    Value,
    gather,
    gathered,
    mixed,
    moved,
    picked,
    plain,
    runs,
)
from abm.limits.classes.state.layout import afford
from abm.limits.classes.state.reading import Kept, Rows, Scene, World
from abm.limits.classes.state.spread import Spread
from abm.rules.laws.domains import CHANCE
from abm.rules.system.channels import Channel


class Pulse:
    def __init__(self, world: World, step: int) -> None:
        system = world.classes.system
        self.world, self.name = world, system.steps[step].name
        self._turns = [Turn(world, *each) for each in turns(system, step)]
        self._influxes = [Reaction(world, [c]) for c in system.steps[step].channels if not c.actors]

    def __call__(self, scene: Scene) -> Value:
        shape = self.world.classes.shape
        parts = [part for turn in self._turns for part in turn(scene, scene.x[turn.actors])]
        parts += [p for each in self._influxes for p in each.effect(scene, np.ones((1, shape[1])))]
        return gathered(parts, shape)

    def noise(self, scene: Scene, spread: Spread) -> None:
        for turn in self._turns:
            turn.noise(scene, spread)
        for influx in self._influxes:
            influx.scatter(scene, np.ones((1, scene.x.shape[1])), spread)


class _Going(NamedTuple):
    """Those whose turn goes on. Formulas read where they began, so that is kept with them.

    A line holds those of one row who have now one cell, and a column those of one place who are
    now in one place. Without `rows` or `homes`, nobody has changed in that way.
    """

    amounts: Value
    cells: np.ndarray
    rows: np.ndarray | None = None
    homes: np.ndarray | None = None
    places: np.ndarray | None = None

    def times(self, chances: Value) -> _Going:
        return self._replace(amounts=self.amounts * picked(chances, self.rows, self.homes))

    def lines(self) -> np.ndarray:
        return np.arange(len(self.cells)) if self.rows is None else self.rows

    def routes(self) -> tuple[np.ndarray, np.ndarray]:
        if self.homes is None or self.places is None:
            return (every := np.arange(self.amounts.shape[1])), every
        return self.homes, self.places


def _merged(parts: Sequence[_Going], rule: str) -> _Going:
    """Their sum, with each line and each column once."""

    def union(pairs: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, ...]:
        base = max(second.max() for _, second in pairs) + 1
        keys = [first * base + second for first, second in pairs]
        known = np.unique(np.concatenate(keys))
        adding = [gather(known.searchsorted(own), len(known)).T for own in keys]
        return *np.divmod(known, base), adding  # type: ignore[return-value]

    amounts, found = [part.amounts for part in parts], parts[0]
    if any(part.rows is not None for part in parts):
        rows, cells, adding = union([(part.lines(), part.cells) for part in parts])
        afford(float(len(rows)) * max(each.shape[1] for each in amounts), rule)
        amounts, found = list(map(mixed, adding, amounts)), found._replace(rows=rows, cells=cells)
    if any(part.homes is not None for part in parts):
        homes, places, adding = union([part.routes() for part in parts])
        amounts = list(map(moved, adding, amounts))
        found = found._replace(homes=homes, places=places)
    return found._replace(amounts=sum(amounts[1:], amounts[0]))


class _Chance:
    """Like channels of a pulse, one for each compartment of a turn."""

    def __init__(self, rows: Rows, channels: Sequence[Channel]) -> None:
        self.rows, self.first, classes = rows, channels[0], rows.classes
        self.litters = list(litters_of(rows, [channel.offspring for channel in channels]))
        self.traits = NewTraits(rows, self.first.sets)
        self.fates = None
        if self.first.fates[0] is not None:
            self.fates = classes.firsts[np.array([c.fates[0] for c in channels])][rows.channels]
        self._constants = None
        if is_constant(classes.system, self.first.rate):
            both = zip(*((channel.rate, channel.miss) for channel in channels), strict=True)
            self._constants = [constants(classes.setup, each)[rows.channels, None] for each in both]
        self._kept = Kept[list[Value]](rows.world, [self.first.rate])

    def chances(self, scene: Scene, going: _Going) -> list[Value]:
        """Of firing and of not firing, by row and place."""

        def read() -> list[Value]:
            rows, first = self.rows, self.first
            both = self._constants or [rows.read(scene, f) for f in (first.rate, first.miss)]
            return [
                rows.checked(scene, v, CHANCE, lambda: plain(self.at_home(going))) for v in both
            ]

        return self._kept(scene, read)

    def at_home(self, going: _Going, now: bool = False) -> Value:
        """By row, and by the place where they began or where they are `now`."""
        amounts, places = going.amounts, going.places if now else going.homes
        if going.rows is not None:
            amounts = mixed(gather(going.rows, len(self.rows)).T, amounts)
        if places is not None:
            amounts = moved(gather(places, self.rows.classes.shape[1]).T, amounts)
        return amounts

    def changed(self, scene: Scene, fired: _Going) -> _Going:
        """After they have taken their new traits and their step."""
        rows, classes, going = self.rows, self.rows.classes, fired
        if self.first.sets:
            table = self.traits.table(scene, lambda: plain(self.at_home(fired)))
            old, new = table.joined(going.lines(), len(rows))
            afford(float(len(old)) * going.amounts.shape[1], self.first.rule)
            start = classes.firsts[self.first.actors[0]]
            cells = self.traits.cleared(start + going.cells)[old] - start + table.shifts[new]
            amounts = going.amounts[old] * picked(table.chances, new, going.homes)
            going = going._replace(amounts=amounts, cells=cells, rows=going.lines()[old])
        if (towards := self.first.towards) is not None:
            steps, (homes, places) = classes.steps, going.routes()
            weights = pulls(scene, rows, towards, lambda: plain(self.at_home(fired, now=True)))
            old, links = runs(steps.firsts[places], steps.counts[places])
            afford(float(len(old)) * len(going.cells), self.first.rule)
            amounts = going.amounts[:, old] * picked(steps.chances(weights), going.rows, links)
            going = going._replace(amounts=amounts, homes=homes[old], places=steps.targets[links])
        classes.work += 200_000 + 50 * plain(going.amounts).size
        return going


class Turn:
    """All that the individuals of some compartments leave after a pulse, themselves included."""

    def __init__(
        self, world: World, compartments: Sequence[int], channels: Sequence[Sequence[Channel]]
    ) -> None:
        self._classes = world.classes
        which, self.actors = world.classes.of(compartments)
        self._chances = [
            _Chance(Rows(world, [channel.rule for channel in like], which, self.actors), like)
            for like in channels
        ]

    def _ended(self, going: _Going, firsts: np.ndarray) -> Part:
        """`firsts` holds, by row, the first class of the compartment that they end in."""
        amounts = going.amounts
        if going.places is not None:
            amounts = moved(gather(going.places, self._classes.shape[1]).T, amounts)
        return Adder(firsts[going.lines()] + going.cells)(amounts)

    def _course(
        self, scene: Scene, amounts: Value, after: int = -1
    ) -> Iterator[tuple[int | None, Value]]:
        """Each channel's number and its firings; and None beside each part that ends its turn.

        With `after`, only what follows from firings of that channel.
        """
        cells = self._classes.cell[self.actors]
        going = _Going(amounts, cells)
        for k, chance in enumerate(self._chances):
            hit, miss = chance.chances(scene, going)
            fired, first = going.times(hit), chance.first
            self._classes.work += 100_000 + 20 * plain(fired.amounts).size
            if chance.litters and k > after:
                yield k, chance.at_home(fired)
            if not (first.settles or first.sets or first.towards is not None):
                going = fired if k == after else going
                continue
            going = going.times(miss if k != after else np.zeros((1, 1)))
            if chance.fates is None or (first.settles and k < after):
                continue
            if first.settles or k == len(self._chances) - 1:
                yield None, self._ended(chance.changed(scene, fired), chance.fates)
            else:
                going = _merged([going, chance.changed(scene, fired)], first.rule)
        yield None, self._ended(going, self.actors - cells)

    def __call__(self, scene: Scene, amounts: Value, after: int = -1) -> Iterator[Part]:
        if not self._chances:
            yield self.actors, amounts
            return
        for k, found in self._course(scene, amounts, after):
            if k is None:
                yield found
            else:
                yield from (litter(scene, found) for litter in self._chances[k].litters)

    def noise(self, scene: Scene, spread: Spread) -> None:
        """E[left leftᵀ] less the square of its mean. Litters are independent of what follows."""
        if not self._chances:
            return
        held = scene.x[self.actors]
        spread.outer(spread.linear(lambda each: self(scene, each), held), -held)
        for k, found in self._course(scene, held):
            if k is None:
                spread.alone([found])
                continue
            rest = spread.linear(partial(self, scene, after=k), held)
            means: list = []
            for litter in self._chances[k].litters:
                litter.second_moments(scene, found, spread)
                mean = litter.matrix(scene, found, spread)
                spread.outer(mean, held, rest)
                for other in means:
                    spread.outer(mean, found, other)
                means.append(mean)
