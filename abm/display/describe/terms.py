"""The terms of the limit, as formulas: an ODE or an age PDE for a flow, and a map for a pulse.

Without continuous age they come from the code that the solver traces. The PDE's solver works on
cohorts and has no formula to show, so its terms are put together here.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import sympy

from abm.display.describe.spelling import Spelling
from abm.limits.core.equations import equations
from abm.rules.system.channels import AGE, PARTNER_AGE, Channel, Step, System

_AGES = (AGE, PARTNER_AGE)
_SWAP = {AGE: PARTNER_AGE, PARTNER_AGE: AGE}


def _sums() -> dict[int, sympy.Expr]:
    return defaultdict(lambda: sympy.S.Zero)


@dataclass
class Terms:
    """The right sides of one step, by compartment.

    `change` is the rate of change in a flow, and the new value after a pulse. For a compartment
    with continuous age it holds at each age, and `born` is what enters at age 0.
    """

    change: dict[int, sympy.Expr] = field(default_factory=_sums)
    born: dict[int, sympy.Expr] = field(default_factory=_sums)

    def add_young(self, spelling: Spelling, target: int, number: sympy.Expr) -> None:
        side = self.born if spelling.layout.compartments[target].aged else self.change
        side[target] += number


def held(spelling: Spelling, compartment: int) -> sympy.Expr:
    """What the equation of a compartment is about: its density, by age if it has one."""
    aged = spelling.layout.compartments[compartment].aged
    return spelling.profile(compartment) if aged else spelling.density(compartment)


def _flux(spelling: Spelling, actors: tuple[int, ...], rate: sympy.Expr, role: int) -> sympy.Expr:
    """How often a channel fires, for each unit of the age of the actor in `role`."""
    if role:
        actors, rate = actors[::-1], rate.xreplace(_SWAP)
    for other in actors[1:]:
        rate = spelling.summed(rate, other, PARTNER_AGE)
    return rate * held(spelling, actors[0])


def _whole_flux(spelling: Spelling, actors: tuple[int, ...], rate: sympy.Expr) -> sympy.Expr:
    """How often a channel fires, over all ages."""
    if len(actors) == 2 and AGE not in rate.free_symbols:
        actors, rate = actors[::-1], rate.xreplace(_SWAP)
    for actor, age in reversed(list(zip(actors, _AGES, strict=False))):
        rate = spelling.summed(rate, actor, age)
    return rate


def _add_flow(spelling: Spelling, terms: Terms, channel: Channel) -> None:
    actors, rate = channel.actors, channel.rate
    for role, (actor, fate) in enumerate(zip(actors, channel.fates, strict=True)):
        if fate == actor:
            continue
        aged = spelling.layout.compartments[actor].aged
        flux = _flux(spelling, actors, rate, role) if aged else _whole_flux(spelling, actors, rate)
        terms.change[actor] -= flux
        if fate is not None:
            terms.change[fate] += flux
    for young in channel.offspring:
        terms.add_young(spelling, young.target, _whole_flux(spelling, actors, rate * young.mean))


def _flow(spelling: Spelling, step: Step) -> Terms:
    terms = Terms()
    for channel in step.channels:
        _add_flow(spelling, terms, channel)
    for channel in step.oldest:
        last = spelling.max_age(channel.actors[0])
        for young in channel.offspring:
            number = young.mean.subs(AGE, last) * spelling.profile(channel.actors[0], last)
            terms.add_young(spelling, young.target, number)
    return terms


def _pulse(spelling: Spelling, step: Step) -> Terms:
    terms = Terms()
    untouched = dict.fromkeys(range(len(spelling.layout.compartments)), sympy.S.One)
    for channel in step.channels:
        chance = sympy.Mul(channel.rate, *(untouched[actor] for actor in channel.actors))
        for young in channel.offspring:
            number = _whole_flux(spelling, channel.actors, chance * young.mean)
            terms.add_young(spelling, young.target, number)
        if channel.settles:
            untouched[channel.actors[0]] *= channel.miss
            if channel.fates[0] is not None:
                terms.change[channel.fates[0]] += chance * held(spelling, channel.actors[0])
    for compartment, share in untouched.items():
        terms.change[compartment] += share * held(spelling, compartment)
    return terms


def terms_of(spelling: Spelling, system: System, step: Step) -> Terms:
    if system.aged:
        return _flow(spelling, step) if step.flow else _pulse(spelling, step)
    named = {density: spelling.density(i) for i, density in enumerate(system.densities)}
    terms = Terms()
    terms.change |= enumerate(side.xreplace(named) for side in equations(system, step))
    return terms
