"""The `exact` engine where a species has continuous age: it runs on birth times."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from abm.engines import callbacks, failures, thinning
from abm.engines.cohorts import CELL, ENTRY, GROUP, PROPOSAL, STATE, TOTAL, World
from abm.engines.formulas import evaluator, named
from abm.engines.journal import Journal, blank_entries
from abm.engines.proposals import DRAWS, QUEUED, STREAMS, bound_weights
from abm.engines.pulses import ROUNDING
from abm.engines.runs import Failure, Job, Runs
from abm.engines.samplers import binomial, fill_poisson, fill_uniform
from abm.engines.streams import EVENTS, NUMBERS, spawn
from abm.engines.tables import formulas, tabulate
from abm.rules.start import spread_ages
from abm.rules.system import AGE, PARTNER_AGE, Channel
from abm.rules.timeline import Leg

_CHUNK = 512  # weights worked out at a time


class _Stopped(Exception):
    """A replicate cannot go on. Holds its `Failure`."""


class Population:
    """One replicate between legs: its counts, and the birth times where age is continuous."""

    def __init__(self, job: Job, replicate: int) -> None:
        setup = job.setup
        self.job, self.counts, self.events = job, setup.counts(job.size), 0
        self.streams = spawn(job.seed, EVENTS, replicate * STREAMS, STREAMS)
        self.numbers = spawn(job.seed, NUMBERS, replicate, 1)
        self.births = {
            i: 0.0 - spread_ages(setup.ages[i], setup.max_ages[i], self.counts[i])
            for i in setup.system.aged
        }

    def ages(self, compartment: int, time: float) -> np.ndarray:
        return np.clip(time - self.births[compartment], 0, self.job.setup.max_ages[compartment])

    def readings(self, time: float) -> dict[str, Any]:
        """What formulas read, by symbol."""
        system, size = self.job.setup.system, self.job.size
        values = named(system.parameters, self.job.setup.values)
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

    def stop(self, row: int, time: float, why: Callable[..., str], *details: Any) -> _Stopped:
        return _Stopped(Failure(row, why(self.job.setup, time, self.counts, *details)))


def _bands(job: Job, channels: tuple[Channel, ...]) -> int:
    """More cohorts give tighter bounds, and a larger table to keep up."""
    aged = set(job.setup.system.aged)
    expected = max(job.size, float(job.setup.counts(job.size)[list(aged)].sum()))
    paired = any(len(c.actors) == 2 and aged.issuperset(c.actors) for c in channels)
    return int(np.clip(expected**0.3 if paired else math.sqrt(expected) / 2, 16, 2048))


def _entries(job: Job, channels: tuple[Channel, ...], cells: np.ndarray) -> np.ndarray:
    """One for each channel with each cell, or pair of cells, that its actors can be in."""
    unchanging, nobody = {AGE, PARTNER_AGE, *job.setup.system.parameters}, len(cells) - 1
    parts = [np.zeros(0, ENTRY)]
    for number, channel in enumerate(channels):
        roles = [np.flatnonzero(cells["group"][:-1] == actor) for actor in channel.actors]
        pairs = np.meshgrid(*(*roles, [nobody], [nobody])[:2], indexing="ij")
        part = np.zeros(pairs[0].size, ENTRY)
        part["channel"], part["is_fixed"] = number, channel.rate.free_symbols <= unchanging
        part["cell"], part["other"] = pairs[0].ravel(), pairs[1].ravel()
        moved = [role for role, fate in enumerate(channel.fates) if fate != channel.actors[role]]
        litters = [(young.poisson, young.number) for young in channel.offspring]
        if not moved and litters == [(False, 1)]:
            part["changed"] = np.flatnonzero(cells["group"] == channel.offspring[0].target)[0]
            part["change"] = 1
        elif not litters and [channel.fates[role] for role in moved] == [None]:
            part["changed"] = pairs[moved[0]].ravel()
            part["change"] = np.where(part["cell"] == part["other"], 0, -1)
        part["change"] *= cells["aged"][part["changed"]] > cells["last"][part["changed"]]
        parts.append(part)
    return np.concatenate(parts).astype(ENTRY)


def _world(job: Job, step: int) -> World:
    setup, system = job.setup, job.setup.system
    flow, expressions = system.steps[step], callbacks.expressions(system, step)
    read = set().union(*(expression.free_symbols for expression in expressions))
    groups = np.zeros(len(system.compartments), GROUP)
    groups["ranks"], bands = 1, _bands(job, flow.channels)
    for i, max_age in setup.max_ages.items():
        groups[["ranks", "width", "max_age"]][i] = bands + 1, max_age / bands, max_age
    groups["first"] = np.cumsum(groups["ranks"]) - groups["ranks"]
    groups["is_read"] = [density in read for density in system.densities]
    moves = [pair for c in flow.channels for pair in zip(c.actors, c.fates, strict=True)]
    groups["is_fate"][[fate for actor, fate in moves if fate not in (actor, None)]] = True

    cells = np.zeros(groups["ranks"].sum() + 1, CELL)
    cells["group"][:-1] = np.repeat(np.arange(len(groups)), groups["ranks"])
    cells["aged"][:-1] = np.isin(cells["group"][:-1], system.aged)
    cells["last"][groups["first"][list(system.aged)] + bands] = True
    cells[["count", "ceiling"]][-1] = 1, 1
    entries = _entries(job, flow.channels, cells)

    totals, symbols = np.zeros(len(system.totals), TOTAL), [t.symbol for t in system.totals]
    totals["formula"] = np.arange(len(expressions) - len(totals), len(expressions))
    members = [np.isin(np.arange(len(groups)), total.members) for total in system.totals]
    reads = np.zeros(callbacks.AT_DENSITIES + len(groups) + len(totals))
    reads = np.concatenate([reads, setup.values])
    state = np.zeros(1, STATE)
    state["size"], state["cap"] = job.size, job.max_population
    state["slack"] = 1e-9 * min(setup.max_ages.values())
    state["value"] = callbacks.value_address(system, step)
    state["bound"] = callbacks.bound_address(system, step)
    world = World(
        state,
        cells,
        groups,
        totals,
        np.zeros((len(cells), len(totals), 2)),
        np.array(members, dtype=bool).reshape(len(totals), len(groups)),
        entries,
        np.zeros(len(entries), np.int64),
        *tabulate(flow.channels + flow.oldest),
        np.array([expression.has(*symbols) for expression in expressions], dtype=bool),
        reads,
        np.repeat(reads, 2),
        np.zeros(_CHUNK),
        np.zeros((4, STREAMS), np.uint64),
        np.zeros((4, 1), np.uint64),
        np.zeros((DRAWS, QUEUED)),
        np.zeros(QUEUED, PROPOSAL),
        job.stop.flag,
    )
    bound_weights(world)
    return world


def _sort_in(world: World, population: Population, time: float) -> np.ndarray:
    """Start a world afresh from a population. Gives the birth times, cell by cell."""
    groups, cells, parts = world.groups, world.cells, []
    groups["count"], groups["floor"], groups["roof"] = population.counts, 1, 0
    groups["moves"] = groups["waiting"] = cells["count"][:-1] = 0
    cells["count"][groups["first"]] = population.counts
    for i, births in population.births.items():
        first, ranks, width = groups[["first", "ranks", "width"]][i].tolist()
        ordered = np.sort(births)  # which is also a heap
        rank = np.clip((time - ordered) / width + 1, 1, ranks - 1).astype(int)
        held, own = np.bincount(rank, minlength=ranks), cells[first : first + ranks]
        own["count"] = own["room"] = held
        own["start"] = sum(map(len, parts)) + len(ordered) - np.cumsum(held)
        parts.append(ordered)
    started = "population", "used", "began", "now", "events", "fault"
    world.state[list(started)] = population.counts.sum(), sum(map(len, parts)), time, time, 0, 0
    world.streams[:], world.numbers[:] = population.streams, population.numbers
    return np.concatenate(parts)


def _flow(
    world: World,
    population: Population,
    leg: Leg,
    tables: tuple[np.ndarray, np.ndarray],
    journal: Journal | None,
) -> None:
    job, state = population.job, world.state[0]
    step = job.setup.system.steps[leg.step]
    marks = np.array([leg.start + mark for mark in leg.marks[:-1]] + [leg.end])
    rows = [table[leg.row :] if leg.marks else np.zeros_like(table[:1]) for table in tables]
    entries = journal.entries if journal else blank_entries(0, job.setup.system)
    births, reached = thinning.flow(
        world, _sort_in(world, population, leg.start), marks, *rows, entries
    )
    population.streams[:], population.numbers[:] = world.streams, world.numbers
    population.counts[:] = world.groups["count"]
    population.events += state["events"]
    when = leg.row + reached, state["now"]
    if state["fault"] == thinning.CROWDED:
        raise population.stop(*when, failures.too_many, job.max_population)
    if state["fault"]:
        channel, what, expression = formulas(step.channels + step.oldest)[state["formula"]]
        value = state["bad"]
        if state["fault"] == thinning.UNBOUNDED:
            ages = dict.fromkeys([AGE.name, PARTNER_AGE.name], np.float64(0))
            constant = not expression.has(
                AGE, PARTNER_AGE, *(t.symbol for t in job.setup.system.totals)
            )
            value = (
                evaluator(expression)(population.readings(state["now"]) | ages)[0]
                if constant
                else 0
            )
        if 0 <= value < math.inf:
            raise population.stop(*when, failures.unbounded, channel.rule)
        raise population.stop(*when, failures.bad_value, channel.rule, what, value)
    if journal:
        journal.flow(leg, state["events"])
    if leg is not job.setup.timeline.legs[-1]:
        for i in population.births:
            cells = world.cells[(world.cells["group"] == i) & (world.cells["aged"] > 0)]
            kept = [births[start : start + n] for start, n in cells[["start", "count"]].tolist()]
            population.births[i] = np.concatenate(kept)


def _pulse(population: Population, leg: Leg, journal: Journal | None) -> None:
    job, streams, readings = population.job, population.numbers, population.readings(leg.end)
    counts, births = population.counts.copy(), dict(population.births)
    arrivals, moved = np.zeros(len(counts)), {i: list[np.ndarray]() for i in births}

    def value(channel: Channel, what: str, formula: Any, ages: Any, most: float) -> Any:
        (values,) = evaluator(formula)(readings | {AGE.name: ages})
        values = np.broadcast_to(values, np.shape(ages))
        for bad in values[~((values >= -ROUNDING) & (values <= most))]:
            raise population.stop(leg.row, leg.end, failures.bad_value, channel.rule, what, bad)
        return values

    for channel in job.setup.system.steps[leg.step].channels:
        actor, fate = (*channel.actors, None)[0], (*channel.fates, None)[0]
        takers, born, ages = 1, None, np.zeros(1)
        if actor in births:
            ages = np.clip(leg.end - births[actor], 0, job.setup.max_ages[actor])
            draws = np.empty(len(ages))
            fill_uniform(streams, 0, draws)
            taken = draws < value(channel, "chance", channel.rate, ages, 1 + ROUNDING)
            takers, born, ages = taken.sum(), births[actor][taken], ages[taken]
            if channel.settles:
                births[actor] = births[actor][~taken]
                if fate is not None:
                    moved[fate].append(born)
        elif actor is not None and (takers := counts[actor]):
            (chance,) = value(channel, "chance", channel.rate, ages, 1 + ROUNDING)
            takers = int(binomial(streams, 0, float(takers), chance, 1 - chance))
            if channel.settles:
                counts[actor] -= takers
                if fate is not None:
                    arrivals[fate] += takers
        litters = []
        for young in channel.offspring if takers else ():
            sizes = value(channel, "mean number of offspring", young.number, ages, 1e290)
            sizes = sizes * (job.size if actor is None else takers if born is None else 1.0)
            if young.poisson:
                fill_poisson(streams, 0, sizes)
            arrivals[young.target] += sizes.sum()
            litters.append(sizes)
        if journal and takers:
            journal.pulse(leg, channel, takers, born, litters)
    for i in births:
        counts[i] = len(births[i]) + sum(map(len, moved[i]))
    population.counts = counts + np.minimum(arrivals, 2**52).astype(np.int64)
    if population.counts.sum() > job.max_population:
        raise population.stop(leg.row, leg.end, failures.too_many, job.max_population)
    for i in births:
        newborns = np.full(int(arrivals[i]), leg.end)
        population.births[i] = np.concatenate([births[i], *moved[i], newborns])
    if journal:
        journal.settle()


def run(job: Job, journal: Journal | None = None) -> Runs:
    system, runs = job.setup.system, Runs.blank(job)
    worlds = {number: _world(job, number) for number, step in enumerate(system.steps) if step.flow}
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
                _pulse(population, leg, journal)
                if leg.marks:
                    population.write(leg.end, counts[leg.row], ages[leg.row])
        except _Stopped as stopped:
            runs.failures[replicate] = stopped.args[0]
        runs.events[index] = population.events
    runs.clear_unreached()
    return runs
