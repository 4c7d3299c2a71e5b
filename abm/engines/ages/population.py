"""One replicate with continuous age, as it stands between flows, and the pulses that act on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm.engines.core import failures
from abm.engines.core.formulas import evaluator, named
from abm.engines.core.runs import Failure, Job
from abm.engines.core.tables import code
from abm.engines.kernels.journal import Journal
from abm.engines.kernels.litters import draw_each
from abm.engines.kernels.samplers import binomial, fill_uniform
from abm.rules.laws.domains import CHANCE, Domain
from abm.rules.system.channels import AGE, TIME, Channel
from abm.rules.system.timeline import Leg


class Stopped(Exception):
    """A replicate cannot go on. Holds its `Failure`."""


@dataclass
class Population:
    """One replicate between legs: its counts, and the birth times where age is continuous."""

    job: Job
    counts: np.ndarray
    births: dict[int, np.ndarray]  # by aged compartment; the arrays are never written to
    streams: np.ndarray
    numbers: np.ndarray
    slots: np.ndarray  # their values in the leg at hand
    events: int = 0

    def ages(self, compartment: int, time: float) -> np.ndarray:
        return np.clip(time - self.births[compartment], 0, self.job.setup.max_ages[compartment])

    def readings(self, time: float) -> dict[str, Any]:
        """What formulas read, by symbol."""
        system, size = self.job.setup.system, self.job.size
        values = named((TIME, *system.parameters), (np.float64(time), *self.slots))
        values |= named(system.densities, self.counts / size)
        for total in system.totals:
            ages = np.concatenate([self.ages(i, time) for i in total.members])
            (weights,) = evaluator(total.weight)(values | {AGE.name: ages})
            values[total.symbol.name] = weights.sum() / size
        return values

    def write(self, time: float, counts: np.ndarray, ages: np.ndarray) -> None:
        counts[:], bins = self.counts, ages.shape[1]
        for histogram, i in zip(ages, self.births, strict=True) if bins else ():
            scaled = self.ages(i, time) * (bins / self.job.setup.max_ages[i]) + 1e-9
            histogram[:] = np.bincount(np.minimum(scaled.astype(int), bins - 1), minlength=bins)

    def stop(self, row: int, time: float, why: Callable[..., str], *details: Any) -> Stopped:
        return Stopped(Failure(row, why(self.job.setup, time, self.counts, *details)))


def pulse(population: Population, leg: Leg, journal: Journal | None) -> None:
    job, streams, readings = population.job, population.numbers, population.readings(leg.end)
    counts, births = population.counts.copy(), dict(population.births)
    arrivals, moved = np.zeros(len(counts)), {i: list[np.ndarray]() for i in births}

    def value(channel: Channel, what: Domain, formula: Any, ages: Any) -> Any:
        (values,) = evaluator(formula)(readings | {AGE.name: ages})
        values = np.broadcast_to(values, np.shape(ages))
        for bad in values[~what.holds(values)]:
            raise population.stop(leg.row, leg.end, failures.bad_value, channel.rule, what, bad)
        return values

    for channel in job.setup.system.steps[leg.step].channels:
        actor, fate = (*channel.actors, None)[0], (*channel.fates, None)[0]
        takers, born, ages = 1, None, np.zeros(1)
        if actor in births:
            ages = np.clip(leg.end - births[actor], 0, job.setup.max_ages[actor])
            draws = np.empty(len(ages))
            fill_uniform(streams, 0, draws)
            taken = draws < value(channel, CHANCE, channel.rate, ages)
            takers, born, ages = taken.sum(), births[actor][taken], ages[taken]
            if channel.settles:
                births[actor] = births[actor][~taken]
                if fate is not None:
                    moved[fate].append(born)
        elif actor is not None and (takers := counts[actor]):
            (chance,) = value(channel, CHANCE, channel.rate, ages)
            takers = int(binomial(streams, 0, float(takers), chance, 1 - chance))
            if channel.settles:
                counts[actor] -= takers
                if fate is not None:
                    arrivals[fate] += takers
        litters = []
        for young in channel.offspring if takers else ():
            terms = [value(channel, *term, ages) for term in young.terms]
            arguments = np.stack(terms[: len(young.law.arguments)], axis=1, dtype=float)
            times = job.size if actor is None else takers if born is None else 1
            sizes = np.empty(len(ages))
            draw_each(streams, code(type(young.law)), arguments, float(times), sizes)
            arrivals[young.target] += sizes.sum()
            if journal and actor is not None and born is None:
                sizes = journal.split(young.law, arguments[0], sizes[0], takers)
            litters.append(sizes)
        if journal and takers:
            journal.pulse(leg, channel, takers, born, litters)
    for i in births:
        counts[i] = len(births[i]) + sum(map(len, moved[i]))
    population.counts = counts + np.minimum(arrivals, 2**52).astype(np.int64)
    if population.counts[: job.setup.system.living].sum() > job.max_population:
        raise population.stop(leg.row, leg.end, failures.too_many, job.max_population)
    for i in births:
        newborns = np.full(int(arrivals[i]), leg.end)
        population.births[i] = np.concatenate([births[i], *moved[i], newborns])
    if journal:
        journal.settle()
