"""What a rule does when it fires. All is read and drawn first, and only then carried out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from abm.engines.core.history import NOBODY
from abm.engines.mesa.formulas import formula
from abm.engines.mesa.local.reading import LocalReader
from abm.engines.mesa.local.residents import Resident
from abm.rules.laws.domains import CHANCE, TOWARDS, real
from abm.rules.laws.law import Law
from abm.rules.system.channels import Assignment, Channel, Offspring, Step
from abm.rules.system.draws import starting_traits
from abm.rules.system.places import OUTSIDE
from abm.rules.system.start import spread_ages


@dataclass
class Firing:
    channel: Channel
    actors: Sequence[Resident]
    site: int  # where it is read, and where its newborns start
    fates: Sequence[int | None]
    destination: int | None = None  # of the first actor, if it takes a step
    traits: dict[int, float] = field(default_factory=dict)  # the new values of the first actor
    litters: list[tuple[Offspring, Sequence[Resident], int]] = field(default_factory=list)


def choose(draw: float, chances: Iterable[tuple[int, float]], otherwise: int) -> int:
    """One of some sites, by its chance, or `otherwise` with the chance that is left."""
    for site, chance in chances:
        draw -= chance
        if draw < 0:
            return site
    return otherwise


def decide(
    reader: LocalReader, channel: Channel, actors: Sequence[Resident], site: int, times: float = 1
) -> Firing:
    """All of a firing but its first actor's step, and where and what each newborn is."""
    firing = Firing(channel, actors, site, channel.fates)
    reader.at(site)
    if channel.sets and channel.fates[0] is not None:
        firing.traits = _new_traits(reader, channel.rule, channel.sets, actors)
    for young in channel.offspring:
        parents = actors
        if young.mates is not None:
            if (mate := _mate(reader, young.mates, actors[0])) is None:
                continue
            parents = (actors[0], mate)
        firing.litters.append((young, parents, reader.litter(young, channel.rule, parents, times)))
    return firing


def disperse(reader: LocalReader, firing: Firing, site: int) -> None:
    """Let the first actor take a step from a site, if the rule says so."""
    channel = firing.channel
    if channel.towards is None or channel.fates[0] is None:
        return
    steps, towards = reader.links.steps(site), formula(channel.towards)
    if not channel.towards.is_number or not 0 < channel.towards < np.inf:
        inland = reader.links.neighbours(site)
        pulls = [
            (there, share * reader.at(there).value(TOWARDS, towards, channel.rule, firing.actors))
            for there, share in inland
        ]
        whole, room = sum(pull for _, pull in pulls), sum(share for _, share in inland)
        steps = [step for step in steps if step[0] == OUTSIDE]
        steps += [(there, room * (pull / whole)) for there, pull in pulls if pull]
    there = choose(reader.model.random.random(), steps, site)
    if there == OUTSIDE:
        firing.fates = (None, *channel.fates[1:])
    else:
        firing.destination = there


def carry_out(reader: LocalReader, firings: Sequence[Firing]) -> None:
    population, now = reader.population, reader.model.now
    if any(firing.litters for firing in firings):
        population.check_room(_counts_after(population.counts(), firings))
    newborns = [list(_newborns(reader, firing)) for firing in firings]
    for firing, born in zip(firings, newborns, strict=True):
        rule, fates = firing.channel.rule, firing.fates
        first, second = (*(actor.unique_id for actor in firing.actors), NOBODY, NOBODY)[:2]
        if first != NOBODY:
            actor = firing.actors[0]
            population.move(actor, fates[0], second, rule, False, firing.destination, firing.traits)
        if second != NOBODY:
            population.move(firing.actors[1], fates[1], first, rule, met=True)
        for young, _, number in firing.litters:
            if young.target >= population.living:
                population.count(young.target, firing.site, number)
        for compartment, site, traits in born:
            population.add(compartment, now, first, rule, site, traits)


def run_local_pulse(reader: LocalReader, step: Step) -> None:
    model, population, firings = reader.model, reader.population, []
    settled: set[Resident] = set()  # those whose turn is over
    led: dict[Resident, int] = {}  # where their steps so far have led
    for channel in step.channels:
        if not channel.actors:
            sites = range(population.sites)
            firings += [decide(reader, channel, (), site, model.size) for site in sites]
            continue
        chance = formula(channel.rate)
        personal = chance.reads_age or any(name in reader.traits for name in chance.names)
        for site, pool in population.local[channel.actors[0]].items():
            for turn, individual in enumerate([each for each in pool if each not in settled]):
                if personal or turn == 0:
                    probability = reader.at(site).value(CHANCE, chance, channel.rule, (individual,))
                if model.random.random() < probability:
                    firings.append(firing := decide(reader, channel, (individual,), site))
                    disperse(reader, firing, led.get(individual, site))
                    if firing.destination is not None:
                        led[individual] = firing.destination
                    if firing.fates != channel.actors:
                        settled.add(individual)
    carry_out(reader, firings)
    for species in step.develops:
        model.years[species] += 1


def found(reader: LocalReader, counts: np.ndarray) -> None:
    """Make the founders, given by site and compartment. Ages are dealt to the places at random."""
    model, founders = reader.model, []
    setup, system = model.setup, model.system
    for i in range(system.living):
        sites = np.repeat(np.arange(len(counts)), counts[:, i]).tolist()
        births = [0.0] * len(sites)
        if i in setup.max_ages:
            births = (-spread_ages(setup.ages[i], setup.max_ages[i], len(sites))).tolist()
            model.random.shuffle(births)
        founders += [(born, i, site) for born, site in zip(births, sites, strict=True)]
    founders.sort()
    traits: list[dict[int, float]] = [{} for _ in founders]
    for k, trait in enumerate(system.traits):
        kinds = (system.compartments[i].species for _, i, _ in founders)
        bearers = [n for n, species in enumerate(kinds) if species == trait.species]
        homes = np.array([founders[n][2] for n in bearers], dtype=int)
        for n, value in zip(bearers, starting_traits(setup, k, homes, model.rng), strict=True):
            traits[n][k] = reader.population.settle(k, float(value))
    for (born, i, site), own in zip(founders, traits, strict=True):
        reader.population.add(i, born, site=site, traits=own)


def _mate(reader: LocalReader, mates: Sequence[int], suitor: Resident) -> Resident | None:
    pools = [reader.population.members(reader.site, i) for i in mates]
    number = sum(map(len, pools))
    while number > (suitor.compartment in mates):
        seat = reader.model.random.randrange(number)
        for pool in pools:
            if 0 <= seat < len(pool) and pool[seat] is not suitor:
                return pool[seat]
            seat -= len(pool)
    return None


def _newborns(reader: LocalReader, firing: Firing) -> Iterator[tuple[int, int, dict[int, float]]]:
    draw, home = reader.model.random.random, firing.site
    for young, parents, number in firing.litters:
        for _ in range(number if young.target < reader.population.living else 0):
            site = choose(draw(), reader.links.steps(home), home) if young.nearby else home
            if site != OUTSIDE:
                traits = _new_traits(reader.at(home), firing.channel.rule, young.traits, parents)
                yield young.target, site, traits


def _new_traits(
    reader: LocalReader, rule: str, assignments: Sequence[Assignment], actors: Sequence[Any]
) -> dict[int, float]:
    traits = {}
    for assignment in assignments:
        k, drawn = assignment.trait, assignment.value
        trait = reader.model.system.traits[k]
        if isinstance(drawn, Law):
            value = float(reader.law(drawn, drawn.terms, rule, actors).draw(reader.model.rng))
        elif drawn == trait.own:
            traits[k] = actors[0]._traits[k]
            continue
        else:
            value = reader.value(real(f"new {trait.name}"), formula(drawn), rule, actors)
        traits[k] = reader.population.settle(k, value)
    return traits


def _counts_after(counts: list[int], firings: Sequence[Firing]) -> list[int]:
    for firing in firings:
        for actor, fate in zip(firing.channel.actors, firing.fates, strict=True):
            counts[actor] -= 1
            if fate is not None:
                counts[fate] += 1
        for young, _, number in firing.litters:
            counts[young.target] += number
    return counts
