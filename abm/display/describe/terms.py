"""The terms of the limit, as formulas: a rate of change for a flow, and a map for a pulse.

For a model of states alone they come from the code that the solver traces. With age, traits or
places the solvers work on classes and have no formula to show, so the terms are put together here.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy

from abm.display.describe.spelling import Spelling
from abm.limits.core.equations import equations
from abm.rules.system.channels import AGE, Assignment, Channel, Offspring, Step, System

MOST_FATES = 64  # of one individual in a pulse, beyond which the map is not written out


class TooManyFates(Exception):
    """Each rule that sets a trait or takes a step by chance doubles the terms of a pulse."""


def _sums() -> dict[int, sympy.Expr]:
    return defaultdict(lambda: sympy.S.Zero)


@dataclass
class Terms:
    """The right sides of one step, by compartment.

    `change` is the rate of change in a flow, and the new value after a pulse. It holds in each
    place, and at each age and value of the traits. With age, `born` is what enters at age 0.
    """

    change: dict[int, sympy.Expr] = field(default_factory=_sums)
    born: dict[int, sympy.Expr] = field(default_factory=_sums)

    def add_young(self, spelling: Spelling, target: int, number: sympy.Expr) -> None:
        side = self.born if spelling.layout.compartments[target].aged else self.change
        side[target] += number


def _flux(spelling: Spelling, channel: Channel, role: int) -> sympy.Expr:
    """How often a channel fires, for each unit of the age and traits of the actor in `role`."""
    actors, rate = channel.actors, channel.rate
    if not spelling.variables(actors[role]) and not channel.nearby:
        return _whole_flux(spelling, actors, rate)
    if not role:
        return _met(spelling, channel, rate) * spelling.profile(actors[0])
    rate = spelling.summed(rate.xreplace(spelling.swap), actors[0], own=False)
    rate = spelling.moved("inward", rate) if channel.nearby else rate
    return rate * spelling.profile(actors[1])


def _met(spelling: Spelling, channel: Channel, weight: sympy.Expr) -> sympy.Expr:
    """A weight summed over the partners of one actor, if it has any."""
    for other in channel.actors[1:]:
        weight = spelling.summed(weight, other, own=False, nearby=channel.nearby)
    return weight


def _whole_flux(spelling: Spelling, actors: tuple[int, ...], rate: sympy.Expr) -> sympy.Expr:
    """How often a channel fires within a place, over all ages and traits."""
    if len(actors) == 2 and not rate.free_symbols & set(spelling.variables(actors[0])):
        actors, rate = actors[::-1], rate.xreplace(spelling.swap)
    for role, actor in reversed(list(enumerate(actors))):
        rate = spelling.summed(rate, actor, own=not role)
    return rate


def _arrivals(
    spelling: Spelling,
    channel: Channel,
    weight: sympy.Expr,
    given: Iterable[Assignment],
    steps: Sequence[sympy.Expr],
    kept: Iterable[sympy.Symbol],
) -> sympy.Expr:
    """Those who come of a channel, by the values that they take and the place that they reach.

    `weight` holds the kernels of `given`. The actor's `kept` variables are not summed over.
    """
    keys = [list(spelling.traits)[each.trait] for each in given]
    names = {spelling.trait_as(key, "new"): spelling.trait(key, True) for key in keys}
    own = spelling.variables(channel.actors[0]) if channel.actors else []
    lost = [variable for variable in own if variable not in set(kept)]
    flux = _met(spelling, channel, weight)
    if lost == own and not any(each.free_symbols & set(own) for each in (flux, *steps)):
        lost = []
        flux *= sympy.Mul(*map(spelling.read_density, channel.actors[:1]))
    else:
        flux *= spelling.profile(channel.actors[0])
    for towards in steps:
        flux = spelling.moved("stepped", flux, *[towards] * (not towards.is_Number))
    if lost:
        flux = spelling.over(flux, channel.actors[0], lost)
    if keys:
        olds = {spelling.trait(key, True): spelling.trait_as(key, "old") for key in spelling.traits}
        names |= {variable: olds[variable] for variable in lost if variable in olds}
    return flux.xreplace(names)


def _changed(spelling: Spelling, given: Iterable[Assignment]) -> list[Assignment]:
    keys = list(spelling.traits)
    return [each for each in given if each.value != spelling.trait(keys[each.trait], True)]


def _own(spelling: Spelling, given: Iterable[Assignment]) -> set[sympy.Symbol]:
    keys = list(spelling.traits)
    return {spelling.trait(keys[each.trait], True) for each in given}


def _survivors(
    spelling: Spelling,
    channel: Channel,
    weight: sympy.Expr,
    sets: Iterable[Assignment],
    steps: Sequence[sympy.Expr],
) -> sympy.Expr:
    """The first actors of a channel, once they have their new traits and places."""
    sets = _changed(spelling, sets)
    kept = set(spelling.variables(channel.actors[0])) - _own(spelling, sets)
    weight *= sympy.Mul(*map(spelling.kernel, sets))
    return _arrivals(spelling, channel, weight, sets, steps, kept)


def _newborns(
    spelling: Spelling, channel: Channel, rate: sympy.Expr, young: Offspring, by_age: bool = False
) -> sympy.Expr:
    """The newborns of one litter, by their traits; and if asked, by the age of the parent."""
    drawn = _changed(spelling, young.traits)
    number = young.mean * sympy.Mul(*map(spelling.kernel, drawn))
    if young.mates is not None:
        mates = [spelling.read_density(i) for i in young.mates]
        chosen = [spelling.summed(number, i, own=False) for i in young.mates]
        alike = chosen == [number * mate for mate in mates]
        number = number if alike else sympy.Add(*chosen) / sympy.Add(*mates)
    if not (young.traits or young.nearby or channel.nearby or by_age):
        return _whole_flux(spelling, channel.actors, rate * number)
    kept = _own(spelling, young.traits) - _own(spelling, drawn) | ({AGE} if by_age else set())
    return _arrivals(spelling, channel, rate * number, drawn, [sympy.S.One] * young.nearby, kept)


def _steps(channel: Channel) -> tuple[sympy.Expr, ...]:
    return () if channel.towards is None else (channel.towards,)


def _flow(spelling: Spelling, step: Step) -> Terms:
    terms = Terms()
    for channel in step.channels:
        for role, (actor, fate) in enumerate(zip(channel.actors, channel.fates, strict=True)):
            altered = not role and bool(channel.sets or _steps(channel))
            if fate == actor and not altered:
                continue
            flux = _flux(spelling, channel, role)
            terms.change[actor] -= flux
            if altered:
                flux = _survivors(spelling, channel, channel.rate, channel.sets, _steps(channel))
            if fate is not None:
                terms.change[fate] += flux
        for young in channel.offspring:
            born = _newborns(spelling, channel, channel.rate, young)
            terms.add_young(spelling, young.target, born)
    for channel in step.oldest:
        last = spelling.max_age(channel.actors[0])
        for young in channel.offspring:
            born = _newborns(spelling, channel, sympy.S.One, young, by_age=True)
            terms.add_young(spelling, young.target, born.subs(AGE, last))
    return terms


class _Course(NamedTuple):
    """One way through the rules of a pulse so far, for an individual whose turn goes on."""

    chance: sympy.Expr = sympy.S.One
    sets: tuple[Assignment, ...] = ()
    steps: tuple[sympy.Expr, ...] = ()

    def after(self, channel: Channel) -> _Course:
        sets = tuple({each.trait: each for each in (*self.sets, *channel.sets)}.values())
        return _Course(self.chance * channel.rate, sets, self.steps + _steps(channel))


def _pulse(spelling: Spelling, step: Step) -> Terms:
    terms = Terms()
    untouched = dict.fromkeys(range(len(spelling.layout.compartments)), sympy.S.One)
    courses = {compartment: [_Course()] for compartment in untouched}

    def end(actor: int, fate: int, ways: Iterable[_Course]) -> None:
        alone = Channel("", (actor,), (fate,), (), sympy.S.One)
        for chance, sets, steps in ways:
            weight = untouched[actor] * chance
            terms.change[fate] += _survivors(spelling, alone, weight, sets, steps)

    for channel in step.channels:
        chance = sympy.Mul(channel.rate, *(untouched[actor] for actor in channel.actors))
        for young in channel.offspring:
            terms.add_young(spelling, young.target, _newborns(spelling, channel, chance, young))
        for actor, fate in zip(channel.actors, channel.fates, strict=True):
            fired = [course.after(channel) for course in courses[actor]]
            if channel.settles:
                if fate is not None:
                    end(actor, fate, fired)
                untouched[actor] *= channel.miss
            elif channel.sets or _steps(channel):
                missed = [c._replace(chance=c.chance * channel.miss) for c in courses[actor]]
                courses[actor] = [course for course in fired + missed if course.chance != 0]
                if len(courses[actor]) > MOST_FATES:
                    raise TooManyFates
    for compartment, ways in courses.items():
        if untouched[compartment] != 0:
            end(compartment, compartment, ways)
    return terms


def terms_of(spelling: Spelling, system: System, step: Step) -> Terms:
    if system.aged or system.spatial or system.traits:
        return _flow(spelling, step) if step.flow else _pulse(spelling, step)
    named = {density: spelling.density(i) for i, density in enumerate(system.densities)}
    terms = Terms()
    terms.change |= enumerate(side.xreplace(named) for side in equations(system, step))
    return terms
