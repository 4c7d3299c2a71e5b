"""The `exact` engine where a species has continuous age: it runs on birth times."""

from __future__ import annotations

import numpy as np

from abm.engines.ages import thinning
from abm.engines.ages.cohorts import World
from abm.engines.ages.population import Population, Stopped, pulse
from abm.engines.ages.world import build_world, sort_in, take_out
from abm.engines.core import failures
from abm.engines.core.formulas import evaluator
from abm.engines.core.runs import Job, Runs
from abm.engines.core.tables import formulas
from abm.engines.kernels.journal import Journal, blank_entries
from abm.rules.system.channels import AGE, PARTNER_AGE
from abm.rules.system.timeline import Leg


def _fault(world: World, population: Population, leg: Leg, row: int) -> Stopped:
    job, state = population.job, world.state[0]
    step, when = job.setup.system.steps[leg.step], (row, state["now"])
    if state["fault"] == thinning.CROWDED:
        return population.stop(*when, failures.too_many, job.max_population)
    channel, what, expression = formulas(step.channels + step.oldest)[state["formula"]]
    values = np.array([state["bad"]])
    if state["fault"] == thinning.UNBOUNDED:  # which a rate that is NaN or infinite also gives
        readings = population.readings(state["now"])
        for symbol, actor in zip((AGE, PARTNER_AGE), channel.actors, strict=False):
            if actor in population.births:
                readings[symbol.name] = np.resize(population.ages(actor, state["now"]), 1000)
        values = np.ravel(evaluator(expression)(readings))
    for value in values[~what.holds(values)]:
        return population.stop(*when, failures.bad_value, channel.rule, what, value)
    return population.stop(*when, failures.unbounded, channel.rule)


def _flow(
    world: World,
    population: Population,
    leg: Leg,
    tables: tuple[np.ndarray, np.ndarray],
    journal: Journal | None,
) -> None:
    marks = np.array([leg.start + mark for mark in leg.marks[:-1]] + [leg.end])
    rows = [table[leg.row :] if leg.marks else np.zeros_like(table[:1]) for table in tables]
    entries = journal.entries if journal else blank_entries(0, population.job.setup.system)
    births = sort_in(world, population, leg.start)
    births, reached = thinning.flow(world, births, marks, *rows, entries)
    take_out(world, population, births)
    if journal:
        journal.flow(leg, world.state["events"][0])
    if world.state["fault"][0]:
        raise _fault(world, population, leg, leg.row + reached)


def run(job: Job, journal: Journal | None = None) -> Runs:
    system, runs = job.setup.system, Runs.blank(job)
    worlds = {
        number: build_world(job, number) for number, step in enumerate(system.steps) if step.flow
    }
    unbinned = np.zeros((runs.counts.shape[1], len(system.aged), 0), np.int64)
    for index, replicate in enumerate(job.replicates):
        population = Population(job, replicate)
        counts, ages = runs.counts[index], unbinned if runs.ages is None else runs.ages[index]
        population.write(0.0, counts[0], ages[0])
        try:
            for leg in job.setup.timeline.legs:
                if job.stop.is_set():
                    return runs
                if leg.step in worlds:
                    _flow(worlds[leg.step], population, leg, (counts, ages), journal)
                    continue
                pulse(population, leg, journal)
                if leg.marks:
                    population.write(leg.end, counts[leg.row], ages[leg.row])
        except Stopped as stopped:
            runs.failures[replicate] = stopped.args[0]
        runs.events[index] = population.events
    runs.clear_unreached()
    return runs
