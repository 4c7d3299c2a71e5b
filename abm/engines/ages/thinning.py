"""A flow on real birth times: propose an event at its bound, and accept it with rate / bound.

Most proposals fall below the lower bound and need no formula. A rate that reads an age-weighted
total is first held against the bounds on that total, and the sum over all individuals is taken
only when the draw falls between them.
"""

from __future__ import annotations

import math

import numpy as np

from abm.compiled import inline, kernel, subroutine
from abm.engines.ages.cohorts import (
    World,
    add_or_take,
    insert,
    make_room,
    move_up,
    next_move,
    recount,
    remove,
    signed,
    write_row,
)
from abm.engines.ages.proposals import QUEUED, bounds, fill_queue, patience, rebuild, set_span
from abm.engines.core.tables import (
    ACTOR,
    END_ARGUMENT,
    END_LITTER,
    FATE,
    FIRST_LITTER,
    FIRST_TERM,
    LAW,
    MEAN,
    NONE,
    NUMBER,
    RANDOM,
    TARGET,
)
from abm.engines.kernels.callbacks import AT_AGE, AT_DENSITIES, AT_LENGTH, AT_PARTNER_AGE, AT_TIME
from abm.engines.kernels.journal import BORN, CHANNEL, CLOCK, LITTERS, PARTNER_BORN
from abm.engines.kernels.litters import allowed, draw_sum
from abm.engines.kernels.pointers import call, stopped

BAD_VALUE, UNBOUNDED, OVER_CAP = 1, 2, 3  # faults
_MOST_IDLE = 10**9  # proposals rejected in a row, after which a bound is taken to be useless


@subroutine
def _sum_totals(world: World, births: np.ndarray) -> None:
    state, chunk = world.state[0], world.writes
    for t in range(len(world.totals)):
        total = 0.0
        for cell in world.cells:
            if not (cell.aged and world.members[t, cell.group]):
                continue
            max_age = world.groups[cell.group].max_age
            for start in range(cell.start, cell.start + cell.count, len(chunk)):
                part = births[start : min(start + len(chunk), cell.start + cell.count)]
                for i in range(len(part)):
                    chunk[i] = min(max(state.now - part[i], 0.0), max_age)
                world.reads[AT_LENGTH] = len(part)
                call(state.value, world.totals[t].formula, world.reads, chunk)
                for i in range(0, len(part) - 3, 4):
                    total += (chunk[i] + chunk[i + 1]) + (chunk[i + 2] + chunk[i + 3])
                for i in range(len(part) // 4 * 4, len(part)):
                    total += chunk[i]
        world.reads[AT_DENSITIES + len(world.groups) + t] = total / state.size


@inline
def _born(world: World, births: np.ndarray, place: int, index: int) -> float:
    cell = world.cells[place]
    return births[cell.start + index] if cell.aged else 0.0


@inline
def _age(world: World, place: int, born: float) -> float:
    max_age = world.groups[world.cells[place].group].max_age
    return min(max(world.state[0].now - born, 0.0), max_age)


@subroutine
def _evaluate(
    world: World, births: np.ndarray, formula: int, age: float, partner_age: float, level: float
) -> float:
    """A formula's value; or, to spare a sum, a bound that lies on the same side of `level`."""
    state, reads = world.state[0], world.reads
    reads[AT_AGE], reads[AT_PARTNER_AGE], reads[AT_TIME] = age, partner_age, state.now
    for number in range(len(world.groups)):
        reads[AT_DENSITIES + number] = world.groups[number].count / state.size
    if world.reads_totals[formula]:
        totals = AT_DENSITIES + len(world.groups)
        for place in range(totals):
            set_span(world, place, reads[place], reads[place])
        for t in range(len(world.totals)):
            total = world.totals[t]
            set_span(world, totals + t, total.low / state.size, total.high / state.size)
        low, high = bounds(world, formula)
        if low > level:
            return low
        if low >= 0 and high <= level:
            return high
        _sum_totals(world, births)
    call(state.value, formula, reads, world.writes)
    value = world.writes[0]
    if not allowed(world.domains, formula, value):
        state.fault, state.formula, state.bad = BAD_VALUE, formula, value
    return value


@inline
def _litter(
    world: World, births: np.ndarray, terms: np.ndarray, j: int, age: float, partner_age: float
) -> int:
    """A random number of offspring."""
    if terms.ndim != 1:  # numba drops all the rest, and with it the compiling of every sampler
        return 0
    litter, state = world.litters[j], world.state[0]
    for term in range(litter[FIRST_TERM], litter[MEAN] + 1):
        terms[term] = _evaluate(world, births, term, age, partner_age, math.nan)
        if state.fault == BAD_VALUE:
            return 0
    arguments = terms[litter[FIRST_TERM] : litter[END_ARGUMENT]]
    return int(min(draw_sum(world.numbers, 0, litter[LAW], arguments, 1.0), 2.0**52))


@inline
def _fire(
    world: World,
    births: np.ndarray,
    journal: np.ndarray,
    channel: int,
    places: tuple[int, int],
    picks: tuple[int, int],
) -> None:
    state, row, traced = world.state[0], world.channels[channel], len(journal) > 0
    born = _born(world, births, places[0], picks[0]), _born(world, births, places[1], picks[1])
    if traced:
        entry = journal[state.events]
        entry[:] = 0.0
        entry[CLOCK], entry[CHANNEL], entry[BORN], entry[PARTNER_BORN] = state.now, channel, *born
    for j in range(row[FIRST_LITTER], row[END_LITTER]):
        number, target = world.litters[j, NUMBER], world.litters[j, TARGET]
        if number == RANDOM:
            age, other = _age(world, places[0], born[0]), _age(world, places[1], born[1])
            number = _litter(world, births, world.terms, j, age, other)
            if traced:
                journal[state.events, LITTERS + target] += number
        world.groups[target].waiting += number
    for role in range(2):
        place, index, fate = places[role], picks[role], row[FATE + role]
        cell = world.cells[place]
        if row[ACTOR + role] == fate:
            continue
        if role and place == places[0] and cell.aged:  # the first to leave may have moved it
            if index >= cell.count or births[cell.start + index] != born[role]:
                index = 0
            while births[cell.start + index] != born[role]:
                index += 1
        remove(world, births, place, index)
        if fate != NONE:
            rank = place - signed(world.groups[cell.group].first)
            insert(world, births, world.groups[fate].first + rank, born[role])
    for j in range(row[FIRST_LITTER], row[END_LITTER]):
        _admit(world, births, world.litters[j, TARGET])
    state.events += 1


@inline
def _admit(world: World, births: np.ndarray, number: int) -> None:
    """Add a compartment's waiting newborns, if their cell has room."""
    state, group = world.state[0], world.groups[number]
    cell, waiting = world.cells[group.first], group.waiting
    if group.is_counter:
        group.count, group.waiting = group.count + waiting, 0
    elif state.population + waiting > state.cap:
        group.count, group.waiting, state.fault = group.count + waiting, 0, OVER_CAP
    elif cell.aged and cell.count + waiting > cell.room:
        cell.ceiling, state.stale = cell.count + waiting, True
    else:
        for index in range(cell.start + cell.count, cell.start + cell.count + waiting * cell.aged):
            births[index] = state.now
        group.waiting = 0
        recount(world, group.first, waiting)


@inline
def _next_due(world: World, births: np.ndarray) -> tuple[float, int, int]:
    """When the next death of old age, move of cohorts or window is due; its cell and channel."""
    due, place, channel, aged = world.state[0].lapse, 0, NONE, 0
    for number in range(len(world.groups) - 1, -1, -1):
        group = world.groups[number]
        if group.ranks > 1:
            aged += 1
            last, time = group.first + group.ranks - 1, next_move(world, group)
            if world.cells[last].count:
                time = min(time, births[world.cells[last].start] + group.max_age)
                if time <= due:
                    due, place, channel = time, signed(last), len(world.channels) - aged
            elif time < due:
                due, place, channel = time, signed(last), NONE
    return due, place, channel


@subroutine
def _propose(
    world: World,
    births: np.ndarray,
    marks: np.ndarray,
    row: int,
    counts: np.ndarray,
    ages: np.ndarray,
    journal: np.ndarray,
) -> tuple[int, int]:
    """Run until the table goes stale or the last row is written. Gives that row, and the misses."""
    state, entries, cells = world.state[0], world.entries, world.cells
    nobody, misses, queued = len(cells) - 1, 0, 0
    due, last, oldest = _next_due(world, births)
    proposed, traced = math.inf, len(journal) > 0
    if state.paused:
        state.paused, queued, misses, proposed = False, state.queued, state.misses, state.proposed
    elif state.rate:
        fill_queue(world, births)
        proposed = state.now + world.queue[0].wait
    while not (state.stale | state.fault) and misses < patience(world):
        # A death of old age at the very time of a row comes before it.
        if marks[row] < min(proposed, due - state.slack):
            write_row(world, births, marks[row], counts[row], ages[row])
            row += 1
            if row == len(marks):
                state.paused, state.proposed = True, proposed
                state.queued, state.misses = queued, misses
                break
            continue
        if due <= proposed:
            state.now, channel, places, picks = due, oldest, (last, nobody), (0, 0)
            if oldest == NONE:
                move_up(world, births, due)
                break
        else:
            state.now, proposal = proposed, world.queue[queued]
            entry, level = entries[proposal.entry], proposal.level
            channel, places = signed(entry.channel), (signed(entry.cell), signed(entry.other))
            i, j = picks = signed(proposal.first), signed(proposal.second)
            queued = (queued + 1) % QUEUED
            if not queued:
                fill_queue(world, births)
            proposed += world.queue[queued].wait
            itself = (entry.cell == entry.other) & (i == j) & (entry.cell != nobody)
            accepted = (i < cells[entry.cell].count) & (j < cells[entry.other].count) & ~itself
            if accepted and level >= entry.low:
                age = _age(world, entry.cell, _born(world, births, entry.cell, i))
                other = _age(world, entry.other, _born(world, births, entry.other, j))
                rate = _evaluate(world, births, channel, age, other, level)
                if rate > entry.top and not state.fault:
                    state.fault, state.formula = UNBOUNDED, channel
                accepted = level < rate and not state.fault
            if not accepted:
                misses += 1
                continue
            if entry.change and not traced:
                index = j if entry.changed == entry.other else i
                add_or_take(world, births, entry.changed, index, entry.change)
                state.events += 1
                continue
        _fire(world, births, journal, channel, places, picks)
        if cells[places[0]].last | cells[places[1]].last:
            due, last, oldest = _next_due(world, births)
    return row, misses


@kernel
def flow(
    world: World,
    births: np.ndarray,
    marks: np.ndarray,
    counts: np.ndarray,
    ages: np.ndarray,
    journal: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Run through the times in `marks`. Gives the birth times, and how many rows were reached."""
    state, row, idle = world.state[0], 0, 0
    while row < len(marks) and not (state.fault or stopped(world.stop)):
        for number in range(len(world.groups)):
            if world.groups[number].waiting:
                _admit(world, births, number)
                births = make_room(world, births)
                _admit(world, births, number)
        if state.fault or state.population > state.cap:
            state.fault = OVER_CAP
            break
        unbounded, before = -1 if state.paused else rebuild(world), state.events
        if unbounded >= 0 or idle > _MOST_IDLE:
            blamed = unbounded if unbounded >= 0 else signed(world.queue[0].entry)
            state.fault, state.formula = UNBOUNDED, world.entries[blamed].channel
            break
        births = make_room(world, births)
        row, misses = _propose(world, births, marks, row, counts, ages, journal)
        state.wasted += misses * (not state.paused)
        idle = idle + misses if state.events == before else 0
    return births, row
