"""The `exact` engine where a species has continuous age: it runs on birth times."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from abm.engines.ages import thinning
from abm.engines.ages.cohorts import World
from abm.engines.ages.population import Population, Stopped, pulse
from abm.engines.ages.proposals import STREAMS
from abm.engines.ages.world import build_world, enter, put_aside, sort_in, take_out, take_up
from abm.engines.core import failures
from abm.engines.core.formulas import evaluator
from abm.engines.core.positions import NOT_BEGUN, Stretch
from abm.engines.core.runs import Job, Runs
from abm.engines.core.snapshot import Snapshot
from abm.engines.core.tables import formulas
from abm.engines.kernels.journal import Journal, blank_entries
from abm.engines.kernels.streams import EVENTS, NUMBERS, spawn
from abm.rules.system.channels import AGE, PARTNER_AGE
from abm.rules.system.draws import Draws
from abm.rules.system.start import spread_ages
from abm.rules.system.timeline import Leg


class Memory(NamedTuple):
    """What a snapshot holds besides counts, with the replicates along the last axis."""

    births: np.ndarray  # of `Population.births`
    paused: np.ndarray  # of `Paused` within a flow, and otherwise of None
    streams: np.ndarray
    numbers: np.ndarray


def _fault(world: World, population: Population, leg: Leg, row: int) -> Stopped:
    job, state = population.job, world.state[0]
    step, when = job.setup.system.steps[leg.step], (row, state["now"])
    if state["fault"] == thinning.OVER_CAP:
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
    births: np.ndarray,
    leg: Leg,
    rows: list[np.ndarray],
    clocks: Sequence[float],
    journal: Journal | None,
) -> np.ndarray:
    """Gives the birth times, cell by cell."""
    marks = [leg.end if at == leg.length else min(leg.start + at, leg.end) for at in clocks]
    entries = journal.entries if journal else blank_entries(0, population.job.setup.system)
    births, reached = thinning.flow(world, births, np.array(marks), *rows, entries)
    take_out(world, population, births)
    if journal:
        journal.flow(leg, world.state["events"][0])
    if world.state["fault"][0]:
        raise _fault(world, population, leg, leg.row + reached)
    return births


def _worlds(job: Job) -> dict[int, World]:
    return {i: build_world(job, i) for i, step in enumerate(job.setup.system.steps) if step.flow}


def _enter(population: Population, draws: Draws | None, leg: Leg, world: World | None) -> None:
    if draws is not None:
        population.slots = draws.values_in(leg)[:, 0]
        if world is not None:
            enter(world, population.slots)


def _own_draws(job: Job, index: int) -> Draws | None:
    return job.draws.chosen(np.array([index])) if job.setup.inputs else None


def _founders(job: Job, counts: np.ndarray) -> dict[int, np.ndarray]:
    ages, max_ages = job.setup.ages, job.setup.max_ages
    return {i: 0.0 - spread_ages(ages[i], max_ages[i], counts[i]) for i in job.setup.system.aged}


def _streams(seed: int, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of each `Population`, along the last axis."""
    events = spawn(seed, EVENTS, first * STREAMS, count * STREAMS).reshape(4, count, STREAMS)
    return events.transpose(0, 2, 1), spawn(seed, NUMBERS, first, count)[:, None]


def run(job: Job, journal: Journal | None = None) -> Runs:
    system, runs, worlds = job.setup.system, Runs.blank(job), _worlds(job)
    unbinned = np.zeros((runs.counts.shape[1], len(system.aged), 0), np.int64)
    streams = _streams(job.seed, job.replicates.start, len(job.replicates))
    for index, replicate in enumerate(job.replicates):
        founders = job.founders[:, index].copy()
        own = streams[0][..., index].copy(), streams[1][..., index].copy()
        population = Population(job, founders, _founders(job, founders), *own, job.setup.values)
        draws = _own_draws(job, index)
        tables = runs.counts[index], unbinned if runs.ages is None else runs.ages[index]
        population.write(0.0, *(table[0] for table in tables))
        try:
            for leg in job.setup.timeline.legs:
                if job.stop.is_set():
                    return runs
                _enter(population, draws, leg, world := worlds.get(leg.step))
                if world:
                    stops, marked = leg.stops, slice(leg.row, leg.row + len(leg.marks))
                    rows = [np.zeros((len(stops), *t.shape[1:]), np.int64) for t in tables]
                    births = sort_in(world, population, leg, leg.start)
                    try:
                        _flow(world, population, births, leg, rows, stops, journal)
                    finally:
                        for table, written in zip(tables, rows, strict=True):
                            table[marked] = written[: len(leg.marks)]
                    continue
                pulse(population, leg, journal)
                if leg.marks:
                    population.write(leg.end, *(table[leg.row] for table in tables))
        except Stopped as stopped:
            runs.failures[replicate] = stopped.args[0]
        runs.events[index] = population.events
    runs.clear_unreached()
    return runs


def start(job: Job, counts: np.ndarray) -> Snapshot:
    distinct, which = np.unique(counts, axis=1, return_inverse=True)
    births = np.array([_founders(job, each) for each in distinct.T])[which.ravel()]
    streams = _streams(job.seed, job.replicates.start, len(births))
    memory = Memory(births, np.full(len(births), None), *streams)
    return Snapshot(counts, np.zeros(len(births), np.int64), {}, memory)


def branch(snapshot: Snapshot, seed: int, clock: float) -> Snapshot:
    births = Memory(*snapshot.memory).births
    memory = Memory(births, np.full(len(births), None), *_streams(seed, 0, len(births)))
    return snapshot._replace(memory=memory)


def advance(job: Job, snapshot: Snapshot, way: Iterable[Stretch]) -> Snapshot:
    worlds, way, failed = _worlds(job), list(way), dict(snapshot.failures)
    counts, events = snapshot.counts.copy(), snapshot.events.copy()
    memory = Memory(*(array.copy() for array in snapshot.memory))
    rows = [np.zeros((1, len(counts)), np.int64), np.zeros((1, 0, 0), np.int64)]
    for index in range(len(events)):
        if index in failed or job.stop.is_set():
            continue
        own = memory.streams[..., index].copy(), memory.numbers[..., index].copy()
        held = counts[:, index].copy(), dict(memory.births[index])
        population = Population(job, *held, *own, job.setup.values)
        paused, draws = memory.paused[index], _own_draws(job, index)
        try:
            for leg, since in way:
                _enter(population, draws, leg, world := worlds.get(leg.step))
                if not world:
                    pulse(population, leg, None)
                    continue
                now = leg.start if since == NOT_BEGUN else min(leg.start + since, leg.end)
                births = take_up(world, paused) if paused else sort_in(world, population, leg, now)
                births = _flow(world, population, births, leg, rows, leg.marks, None)
                paused = put_aside(world, births) if leg.marks[0] < leg.length else None
        except Stopped as stopped:
            failed[index], population.counts[:], paused = stopped.args[0], 0, None
        counts[:, index], events[index] = population.counts, events[index] + population.events
        memory.births[index], memory.paused[index] = population.births, paused
        memory.streams[..., index] = population.streams
        memory.numbers[..., index] = population.numbers
    return Snapshot(counts, events, failed, memory)
