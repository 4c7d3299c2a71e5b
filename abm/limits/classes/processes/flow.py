"""The drift of a flow, and the covariance that it adds in a unit of time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from abm.limits.classes.processes.mass_action import MassAction
from abm.limits.classes.processes.outcomes import Arrival, litters_of
from abm.limits.classes.processes.templates import alike, constants, factored, softened
from abm.limits.classes.state.dual import (
    Adder,
    Matrix,
    Part,
    Value,
    gather,
    gathered,
    mixed,
    moved,
    plain,
    taken,
)
from abm.limits.classes.state.formulas import symbols_of
from abm.limits.classes.state.layout import Kinds, afford
from abm.limits.classes.state.reading import Kept, Present, Rows, Scene, World
from abm.limits.classes.state.spread import Spread
from abm.rules.laws.domains import RATE
from abm.rules.system.channels import Channel


class Flow:
    def __init__(self, world: World, step: int) -> None:
        self.world, self.name = world, world.classes.system.steps[step].name
        self.reactions = [
            (Meeting if len(channels[0].actors) == 2 else Reaction)(world, channels)
            for channels in alike(world.classes.system, step)
        ]
        self._varying: list[Reaction] | None = None
        self._joined: MassAction | None = None

    def _sort(self, scene: Scene) -> list[Reaction]:
        """Join those of mass action, and give the rest."""
        varying, terms = [], []
        for reaction in self.reactions:
            trial = Scene(self.world, plain(scene.x)[:, :1], scene.inputs, scene.time)
            found = list(reaction.mass_action(trial)) if reaction.constant else []
            if found and not trial.doubts:
                terms += found
            else:
                varying.append(reaction)
        self._joined = MassAction.joined(terms) if terms else None
        return varying

    def __call__(self, scene: Scene) -> Value:
        if self._varying is None:
            self._varying = self._sort(scene)
        if self._joined and not self._varying:
            return self._joined(scene)
        parts = (part for reaction in self._varying for part in reaction.drift(scene))
        drift = gathered(parts, self.world.classes.shape)
        return drift + self._joined(scene) if self._joined else drift

    def noise(self, scene: Scene, spread: Spread) -> None:
        for reaction in self.reactions:
            reaction.noise(scene, spread)

    def busiest(self, scene: Scene, growth: bool = False) -> tuple[float, str]:
        """The greatest flux of a rule, or the most that one adds to the numbers; and the rule."""
        found = [(0.0, "")]
        for reaction in self.reactions:
            flux, rows = reaction.flux(scene).sum(axis=1), reaction.rows
            added = sum(amounts.sum() for _, amounts in reaction.drift(scene)) if growth else 0
            found.append(
                (added if growth else flux.sum(), rows.rules[rows.channels[flux.argmax()]])
            )
        return max(found, key=lambda pair: (np.nan_to_num(pair[0], nan=np.inf), bool(pair[1])))


def _moving(before: np.ndarray, after: np.ndarray | None) -> Adder:
    """Takes the amount in each row from one class, and gives it to another if there is one."""
    ends, rows = [before] if after is None else [before, after], np.arange(len(before))
    signs = np.repeat([-1.0, 1.0][: len(ends)], len(rows))
    return Adder(np.concatenate(ends), signs, np.tile(rows, len(ends)), len(rows))


class Reaction:
    """Like channels with one actor or none."""

    def __init__(self, world: World, channels: Sequence[Channel], rows: Rows | None = None) -> None:
        classes, first = world.classes, channels[0]
        self._classes, self._channels = classes, channels
        if rows is None:
            rules, actors = [c.rule for c in channels], [i for c in channels for i in c.actors]
            cases = classes.of(actors) if actors else (np.arange(len(channels)),)
            rows = Rows(world, rules, *cases)
        self.rows, self._rate = (
            rows,
            softened(classes.system, factored(classes.system, first.rate)[1]),
        )
        afford(float(len(rows)) * classes.shape[1], first.rule)
        factors = constants(classes.setup, [factored(classes.system, c.rate)[0] for c in channels])
        self._factors = factors[:1] if (factors == factors[0]).all() else factors
        self._kept = Kept[Value](world, [self._rate])
        self._litters = list(litters_of(rows, [c.offspring for c in channels]))
        self._moving = self._arrival = None
        if first.actors:
            after = self._after(0, rows.channels, rows.party(0))
            if after is not None and (first.sets or first.towards is not None):
                self._arrival, after = Arrival(rows, after, first.sets, first.towards), None
            if after is None or first.fates[0] != first.actors[0]:
                self._moving = _moving(rows.party(0), after)

    def _after(self, role: int, channels: np.ndarray, held: np.ndarray) -> np.ndarray | None:
        if self._channels[0].fates[role] is None:
            return None
        fates = np.array([channel.fates[role] for channel in self._channels])
        return self._classes.firsts[fates][channels] + self._classes.cell[held]

    def _rates(self, scene: Scene, rows: Rows, present: Present) -> Value:
        def read() -> Value:
            factors = self._factors[rows.channels] if len(self._factors) > 1 else self._factors
            return rows.checked(
                scene, rows.read(scene, self._rate) * factors[:, None], RATE, present
            )

        return self._kept(scene, read)

    def flux(self, scene: Scene) -> Value:
        """By row and place."""
        rows = self.rows
        held = (
            np.ones((len(rows), scene.x.shape[1])) if rows.actors is None else scene.x[rows.actors]
        )
        return held * self._rates(scene, rows, lambda: plain(held))

    def effect(self, scene: Scene, flux: Value) -> Iterator[Part]:
        """The mean change in all but the partners."""
        self._classes.work += 30_000 + 10 * plain(flux).size
        if self._moving:
            yield self._moving(flux)
        if self._arrival:
            yield self._arrival(scene, flux)
        for litter in self._litters:
            yield litter(scene, flux)

    def drift(self, scene: Scene) -> Iterator[Part]:
        return self.effect(scene, self.flux(scene))

    @property
    def constant(self) -> bool:
        """Whether it acts within a place, alike in all of them and at all times."""
        first, classes = self._channels[0], self._classes
        read = symbols_of(first.formulas) - classes.system.steady
        traits = {symbol for symbol, (trait, _) in classes.personal.items() if trait is not None}
        far = first.nearby or first.towards is not None
        far |= any(young.nearby or young.mates is not None for young in first.offspring)
        return bool(first.actors) and read <= traits and not far

    def _effects(self, function: Callable[[Value], Iterable[Part]], rows: int) -> Matrix:
        return Spread((self._classes.shape[0], 1)).linear(function, np.ones((rows, 1)))

    def mass_action(self, scene: Scene) -> Iterator[MassAction]:
        """Its drift in that form, if it is `constant`. The scene has one place."""
        actors, count = self.rows.party(0), len(self.rows)
        rates = self._rates(scene, self.rows, lambda: scene.x[actors])[:, 0] + np.zeros(count)
        none, sums = sparse.csr_array((count, 0)), sparse.csr_array((0, len(scene.x)))
        effects = self._effects(partial(self.effect, scene), count)
        yield MassAction(actors, np.arange(count), rates, none, sums, effects)

    def noise(self, scene: Scene, spread: Spread) -> None:
        flux = self.flux(scene)
        spread.outer(spread.linear(partial(self.effect, scene), flux), flux)
        self.scatter(scene, flux, spread)

    def scatter(self, scene: Scene, flux: np.ndarray, spread: Spread) -> None:
        """Add the covariance of the outcomes of so many firings."""
        if arrival := self._arrival:
            spread.alone([arrival(scene, flux)])
            spread.outer(spread.linear(lambda fired: [arrival(scene, fired)], flux), -flux)
        for litter in self._litters:
            litter.scatter(scene, flux, spread)


class _Side:
    """Adds up, for each kind on one side of a meeting, the rates of meeting those on the other."""

    def __init__(self, lines: np.ndarray, others: np.ndarray, kinds: Kinds) -> None:
        self.adding, self._lines, self._others = gather(lines, lines.max() + 1).T, lines, others
        self._shape = lines.max() + 1, kinds.sums.shape[0]
        self._rates: Value = None

    def __call__(self, rates: Value, others: Value, lasting: bool) -> Value:
        if not lasting or rates.shape[1] > 1:
            return mixed(self.adding, taken(others, self._others) * rates)
        return mixed(self.matrix(rates), others)

    def matrix(self, rates: np.ndarray) -> Matrix:
        if rates is not self._rates:
            data = rates[:, 0] + np.zeros(len(self._lines))
            self._matrix = sparse.csr_array((data, (self._lines, self._others)), self._shape)
            self._rates = rates
        return self._matrix


class Meeting(Reaction):
    """Like channels with two actors. The rate is read for each *pair* of kinds that it tells apart.

    There is a row for each class of the first actor, and, if outcomes read the partner, each kind
    of partner.
    """

    def __init__(self, world: World, channels: Sequence[Channel]) -> None:
        classes, first, rules = world.classes, channels[0], [c.rule for c in channels]
        actors, partners = np.array([c.actors for c in channels]).T
        rate, outcomes = symbols_of(first.formulas[:1]), symbols_of(first.formulas[1:])
        self._own = own = Kinds(classes, actors, rate, 0)
        self._other = other = Kinds(classes, partners, rate | outcomes, 1)
        told = other.count if Kinds(classes, partners[:1], outcomes, 1).count > 1 else 1
        afford(float(len(channels)) * own.count * other.count, first.rule)
        afford(float(len(channels)) * len(own.of_cell) * told, first.rule)

        def rows_of(which: np.ndarray, cells: np.ndarray, kinds: np.ndarray) -> Rows:
            met = classes.firsts[partners][which] + other.cells[kinds]
            return Rows(world, rules, which, classes.firsts[actors][which] + cells, met)

        which, cells, kinds = np.indices((len(channels), len(own.of_cell), told)).reshape(3, -1)
        super().__init__(world, channels, rows_of(which, cells, kinds))
        self._lines = (which * own.count + own.of_cell[cells]) * told + kinds

        which, mine, theirs = np.indices((len(channels), own.count, other.count)).reshape(3, -1)
        self._pairs = rows_of(which, own.cells[mine], theirs)
        self._mine, self._theirs = own.firsts[which] + mine, other.firsts[which] + theirs
        self._meeting = _Side(
            (which * own.count + mine) * told + theirs % told, self._theirs, other
        )
        self._steps = classes.steps if first.nearby else None
        self._partner_moving = None
        if first.fates[1] != first.actors[1]:
            self._met = _Side(which * other.count + theirs, self._mine, own)
            which, self._partners = classes.of(partners)
            self._partner_lines = which * other.count + other.of_cell[classes.cell[self._partners]]
            self._partner_moving = _moving(self._partners, self._after(1, which, self._partners))

    def _company(self, scene: Scene) -> tuple[Value, Value]:
        """The density of each kind of partner within an actor's reach, and the pairs' rates."""
        others = scene.summed(self._other.sums)
        if self._steps:
            others = moved(self._steps.beside, others)

        def present() -> np.ndarray:
            afford(float(len(self._pairs)) * others.shape[1], self.rows.rules[0])
            return (self._own.sums @ plain(scene.x))[self._mine] * plain(others)[self._theirs]

        rates = self._rates(scene, self._pairs, present)
        slow = self._kept.fleeting or rates.shape[1] > 1
        if slow:
            afford(float(len(self._pairs)) * others.shape[1], self.rows.rules[0])
        self._classes.work += 40_000 + len(self._pairs) * others.shape[1] * (15 if slow else 1.5)
        return others, rates

    def _of_actors(self, scene: Scene, hazards: Value) -> Value:
        return taken(scene.x, self.rows.party(0)) * taken(hazards, self._lines)

    def _of_partners(self, scene: Scene, hazards: Value) -> Part:
        assert self._partner_moving is not None
        if self._steps:
            hazards = moved(self._steps.met, hazards)
        return self._partner_moving(scene.x[self._partners] * hazards[self._partner_lines])

    def flux(self, scene: Scene) -> Value:
        others, rates = self._company(scene)
        return self._of_actors(scene, self._meeting(rates, others, not self._kept.fleeting))

    def drift(self, scene: Scene) -> Iterator[Part]:
        (others, rates), lasting = self._company(scene), not self._kept.fleeting
        if self._moving or self._arrival or self._litters:
            flux = self._of_actors(scene, self._meeting(rates, others, lasting))
            yield from self.effect(scene, flux)
        if self._partner_moving:
            yield self._of_partners(scene, self._met(rates, scene.summed(self._own.sums), lasting))

    def mass_action(self, scene: Scene) -> Iterator[MassAction]:
        rates = self._company(scene)[1]
        matrix, effects = self._meeting.matrix(rates), partial(self.effect, scene)
        rest = np.zeros(matrix.shape[0]), matrix, self._other.sums
        if self._moving or self._arrival or self._litters:
            actors = self.rows.party(0)
            yield MassAction(actors, self._lines, *rest, self._effects(effects, len(actors)))
        if moving := self._partner_moving:
            matrix = self._met.matrix(rates)
            rest = np.zeros(matrix.shape[0]), matrix, self._own.sums
            moves = self._effects(lambda met: [moving(met)], len(self._partners))
            yield MassAction(self._partners, self._partner_lines, *rest, moves)

    def noise(self, scene: Scene, spread: Spread) -> None:
        super().noise(scene, spread)
        if not (moving := self._partner_moving):
            return
        others, rates = self._company(scene)
        hazards = self._met(rates, scene.summed(self._own.sums), not self._kept.fleeting)
        hazards = moved(self._steps.met, hazards) if self._steps else hazards
        flux = scene.x[self._partners] * hazards[self._partner_lines]
        spread.outer(spread.linear(lambda met: [moving(met)], flux), flux)

        def of_actors(pairs: Value) -> Iterator[Part]:
            return self.effect(scene, self._of_actors(scene, mixed(self._meeting.adding, pairs)))

        def of_partners(pairs: Value) -> list[Part]:
            return [self._of_partners(scene, mixed(self._met.adding, pairs))]

        rates = rates + np.zeros((len(self._pairs), others.shape[1]))
        spread.outer(spread.linear(of_actors, rates), rates, spread.linear(of_partners, rates))
