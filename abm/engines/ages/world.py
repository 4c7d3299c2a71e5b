"""Lays out the arrays in which `thinning` runs a flow."""

from __future__ import annotations

import math

import numpy as np

from abm.engines.ages.cohorts import CELL, ENTRY, GROUP, PROPOSAL, STATE, TOTAL, World
from abm.engines.ages.population import Population
from abm.engines.ages.proposals import DRAWS, QUEUED, STREAMS, bound_weights
from abm.engines.core.runs import Job
from abm.engines.core.tables import tabulate
from abm.engines.kernels import callbacks
from abm.rules.laws.discrete import Fixed
from abm.rules.system.channels import AGE, PARTNER_AGE, TIME, Channel
from abm.rules.system.timeline import Leg

_CHUNK = 512  # weights worked out at a time


def _bands(job: Job, channels: tuple[Channel, ...]) -> int:
    """More cohorts give tighter bounds, and a larger table to keep up."""
    aged = set(job.setup.system.aged)
    expected = max(job.size, float(job.setup.counts(job.size)[list(aged)].sum()))
    paired = any(len(c.actors) == 2 and aged.issuperset(c.actors) for c in channels)
    return int(np.clip(expected**0.3 if paired else math.sqrt(expected) / 2, 16, 2048))


def _entries(job: Job, channels: tuple[Channel, ...], cells: np.ndarray) -> np.ndarray:
    """One for each channel with each cell, or pair of cells, that its actors can be in."""
    unchanging, nobody = {AGE, PARTNER_AGE, *job.setup.system.steady}, len(cells) - 1
    parts = [np.zeros(0, ENTRY)]
    for number, channel in enumerate(channels):
        roles = [np.flatnonzero(cells["group"][:-1] == actor) for actor in channel.actors]
        first, second = [*roles, *np.full((2, 1), nobody)][:2]
        pairs = np.meshgrid(first, second, indexing="ij")
        part = np.zeros(pairs[0].size, ENTRY)
        part["channel"], part["is_fixed"] = number, channel.rate.free_symbols <= unchanging
        part["cell"], part["other"] = pairs[0].ravel(), pairs[1].ravel()
        moved = [role for role, fate in enumerate(channel.fates) if fate != channel.actors[role]]
        litters = [young.law for young in channel.offspring]
        if not moved and litters == [Fixed(1)]:
            part["changed"] = np.flatnonzero(cells["group"] == channel.offspring[0].target)[0]
            part["change"] = 1
        elif not litters and [channel.fates[role] for role in moved] == [None]:
            part["changed"] = pairs[moved[0]].ravel()
            part["change"] = np.where(part["cell"] == part["other"], 0, -1)
        part["change"] *= cells["aged"][part["changed"]] > cells["last"][part["changed"]]
        parts.append(part)
    return np.concatenate(parts).astype(ENTRY)


def build_world(job: Job, step: int) -> World:
    setup, system = job.setup, job.setup.system
    flow, expressions = system.steps[step], callbacks.expressions(system, step)
    read = set().union(*(expression.free_symbols for expression in expressions))
    groups = np.zeros(len(system.compartments), GROUP)
    groups["ranks"], bands = 1, _bands(job, flow.channels)
    for i, max_age in setup.max_ages.items():
        groups[["ranks", "width", "max_age"]][i] = bands + 1, max_age / bands, max_age
    groups["first"] = np.cumsum(groups["ranks"]) - groups["ranks"]
    groups["is_read"] = [density in read for density in system.densities]
    groups["is_counter"][system.living :] = True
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
    reads, state = callbacks.blank_reads(setup), np.zeros(1, STATE)
    state["size"], state["cap"] = job.size, job.max_population
    state["timed"] = any(channel.rate.has(TIME) for channel in flow.channels)
    state["slack"] = 1e-9 * min(setup.max_ages.values())
    state["value"] = callbacks.value_address(system, step)
    state["bound"] = callbacks.bound_address(system, step)
    channels = flow.channels + flow.oldest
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
        np.zeros(len(expressions) if any(c.random_offspring for c in channels) else (1, 1)),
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


def enter(world: World, slots: np.ndarray) -> None:
    """Let formulas read these values of the slots."""
    first = len(world.reads) - len(slots)
    world.reads[first:], world.spans[2 * first :] = slots, np.repeat(slots, 2)
    if len(world.totals):
        bound_weights(world)


def sort_in(world: World, population: Population, leg: Leg, time: float) -> np.ndarray:
    """Start a world afresh from a population. Gives the birth times, cell by cell."""
    groups, cells = world.groups, world.cells
    living = np.where(groups["is_counter"], 0, population.counts)
    parts: list[np.ndarray] = []
    groups["count"], groups["floor"], groups["roof"] = population.counts, 1, 0
    groups["moves"] = groups["waiting"] = cells["count"][:-1] = 0
    cells["count"][groups["first"]] = living
    for i, births in population.births.items():
        first, ranks, width = groups[["first", "ranks", "width"]][i].tolist()
        ordered = np.sort(births)  # which is also a heap
        rank = np.clip((time - ordered) / width + 1, 1, ranks - 1).astype(int)
        held, own = np.bincount(rank, minlength=ranks), cells[first : first + ranks]
        own["count"] = own["room"] = held
        own["start"] = sum(map(len, parts)) + len(ordered) - np.cumsum(held)
        parts.append(ordered)
    started = "population", "used", "began", "now", "events", "fault", "paused"
    world.state[list(started)] = living.sum(), sum(map(len, parts)), time, time, 0, 0, 0
    lapse = time if world.state["timed"][0] and leg.length else math.inf
    world.state[["lapse", "width", "end", "wasted"]] = lapse, leg.length, leg.end, 0
    world.streams[:], world.numbers[:] = population.streams, population.numbers
    return np.concatenate(parts)


Paused = tuple[np.ndarray, list[bytes]]  # the birth times, and the arrays of `_changing`


def _changing(world: World) -> list[np.ndarray]:
    arrays = world.state, world.cells, world.groups, world.totals, world.entries, world.queue
    return [array.view(np.uint8) for array in (*arrays, world.streams, world.numbers)]


def put_aside(world: World, births: np.ndarray) -> Paused:
    """All that a flow needs to go on from its last mark as if it had not stopped."""
    return births, [array.tobytes() for array in _changing(world)]


def take_up(world: World, paused: Paused) -> np.ndarray:
    """The reverse of `put_aside`. Gives the birth times."""
    for array, kept in zip(_changing(world), paused[1], strict=True):
        array.reshape(-1)[:] = np.frombuffer(kept, np.uint8)
    world.state["events"] = 0
    return paused[0].copy()


def take_out(world: World, population: Population, births: np.ndarray) -> None:
    """The reverse of `sort_in`."""
    population.streams[:], population.numbers[:] = world.streams, world.numbers
    population.counts[:] = world.groups["count"]
    population.events += world.state["events"][0]
    for i in population.births:
        first, ranks = world.groups[["first", "ranks"]][i].tolist()
        held = world.cells[["start", "count"]][first : first + ranks].tolist()
        population.births[i] = np.concatenate([births[start : start + n] for start, n in held])
