"""A pulse, individual by individual: first all is decided, and only then carried out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from abm.engines.mesa.agents import Individual
from abm.engines.mesa.formulas import formula
from abm.engines.mesa.reading import RateReader
from abm.rules.laws.domains import CHANCE
from abm.rules.system.channels import Channel, Step

Firing = tuple[Channel, Sequence[Individual], Sequence[int]]  # the last is the size of each litter


def run_pulse(reader: RateReader, step: Step) -> None:
    model, population = reader.model, reader.model.population
    firings = list(_decide(reader, step))
    counts = population.counts()
    for firing in firings:
        tally(counts, *firing)
    population.check_room(counts)
    for firing in firings:
        population.carry_out(*firing)
    for species in step.develops:
        model.years[species] += 1


def tally(
    counts: list[int], channel: Channel, actors: Sequence[Individual], litters: Sequence[int]
) -> None:
    """Change `counts` as carrying out a firing would."""
    for actor, fate in zip(channel.actors, channel.fates, strict=True):
        counts[actor] -= 1
        if fate is not None:
            counts[fate] += 1
    for young, number in zip(channel.offspring, litters, strict=True):
        counts[young.target] += number


def _decide(reader: RateReader, step: Step) -> Iterator[Firing]:
    model, draw = reader.model, reader.model.random.random
    waiting = list(model.population.pools)  # those that no rule has killed or changed yet
    for channel in step.channels:
        if not channel.actors:
            yield channel, (), reader.litters(channel, (), model.size)
            continue
        chance, missed = formula(channel.rate), []
        for turn, individual in enumerate(waiting[channel.actors[0]]):
            actors = (individual,)
            if chance.reads_age or turn == 0:
                probability = reader.value(CHANCE, chance, channel.rule, actors)
            if draw() < probability:
                yield channel, actors, reader.litters(channel, actors) if channel.offspring else ()
            else:
                missed.append(individual)
        if channel.settles:
            waiting[channel.actors[0]] = missed
