"""Reads the propensities of a `Network`, and fires its reactions."""

from __future__ import annotations

import math

import numpy as np

from abm.compiled import inline, subroutine
from abm.engines.core.tables import (
    END_ARGUMENT,
    END_LITTER,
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
from abm.engines.kernels.litters import allowed, draw_tallied
from abm.engines.kernels.pointers import call
from abm.engines.kernels.samplers import binomial
from abm.engines.leap.network import CELL, CHANNEL, FATE, MOVED, NOW, Firings, Network


@inline
def litters_of(net: Network, r: int) -> tuple[int, int, int]:
    """The first and the end of a reaction's litters, and the formula that is its first term."""
    channel = net.reactions[r, CHANNEL]
    first, end = net.channels[channel, FIRST_LITTER], net.channels[channel, END_LITTER]
    return first, end, net.litters[first, FIRST_TERM] if first < end else 0


@inline
def _value(net: Network, formula: int) -> float:
    """NaN if it is not valid."""
    call(net.facts[0].address, formula, net.reads, net.writes)
    if allowed(net.domains, formula, net.writes[0]):
        return net.writes[0]
    net.fault[0], net.fault[1] = formula, net.writes[0]
    return math.nan


@inline
def _read_litters(net: Network, stage: int, r: int) -> bool:
    """Fills a reaction's `terms`. Gives whether all are valid."""
    first, end, offset = litters_of(net, r)
    for j in range(first, end):
        if net.litters[j, NUMBER] != RANDOM:
            net.terms[stage, r, net.litters[j, MEAN] - offset] = net.litters[j, NUMBER]
            continue
        for term in range(net.litters[j, FIRST_TERM], net.litters[j, MEAN] + 1):
            net.terms[stage, r, term - offset] = value = _value(net, term)
            if value != value:
                return False
    return True


@inline
def read_state(net: Network, stage: int, time: float) -> None:
    counts, compartments = net.counts[stage], len(net.widths)
    net.reads[AT_TIME] = net.facts[0].origin + net.facts[0].pace * time
    for i in range(compartments):
        first, end, width, total = net.first[i], net.first[i + 1], net.widths[i], 0.0
        for cell in range(first, end):
            total += counts[cell]
        net.totals[stage, i], net.reads[AT_DENSITIES + i] = total, total / net.facts[0].size
        if width < math.inf:
            bands, phase = end - first - 1, time / width - net.moves[i]
            for rank in range(bands + 1):
                middle = (max(rank - 1 + phase, 0.0) + min(rank + phase, bands)) / 2
                net.ages[first + rank] = middle * width
    for t in range(len(net.members)):
        for cell in range(len(counts)):
            net.writes[cell] = net.ages[cell]
        net.reads[AT_LENGTH], total = len(counts), 0.0
        call(net.facts[0].address, len(net.domains) + t, net.reads, net.writes)
        for i in range(compartments):
            for cell in range(net.first[i], net.first[i + 1]):
                if net.members[t, i] and counts[cell]:
                    total += counts[cell] * net.writes[cell]
        net.reads[AT_DENSITIES + compartments + t] = total / net.facts[0].size


@inline
def combinations_of(net: Network, stage: int, r: int) -> float:
    """A reaction's propensity, over its rate."""
    cell, other, counts = net.reactions[r, CELL], net.reactions[r, CELL + 1], net.counts[stage]
    combinations = net.facts[0].size if cell == NONE else counts[cell]
    if other != NONE:
        combinations *= (counts[other] - (cell == other)) / net.facts[0].size
    return combinations


@subroutine
def evaluate(net: Network, stage: int, time: float) -> bool:
    """Work out the rates of one state, and the litters of those above 0. Gives whether valid."""
    read_state(net, stage, time)
    total = 0.0
    for r in range(len(net.single)):
        cell, other, rate = net.reactions[r, CELL], net.reactions[r, CELL + 1], 0.0
        combinations = combinations_of(net, stage, r)
        if combinations > 0:
            net.reads[AT_AGE], net.reads[AT_PARTNER_AGE] = net.ages[cell], net.ages[other]
            rate = combinations * _value(net, net.reactions[r, CHANNEL])
        net.rates[stage, r], total = rate, total + rate
        if rate > 0 and not _read_litters(net, stage, r):
            return False
    return total < math.inf


@inline
def copy_counts(net: Network, source: int, target: int) -> None:
    for cell in range(net.counts.shape[1]):
        net.counts[target, cell] = net.counts[source, cell]


@inline
def move_actors(net: Network, stage: int, r: int, times: float) -> float:
    """Give a reaction's actors their fates, no more often than it has actors. Gives how often."""
    counts, reaction = net.counts[stage], net.reactions[r]
    twice = reaction[CELL] == reaction[CELL + 1] != reaction[FATE]
    twice &= reaction[CELL + 1] != reaction[FATE + 1]
    for role in range(2):
        if reaction[CELL + role] != reaction[FATE + role]:
            times = min(times, np.floor(counts[reaction[CELL + role]] / (1 + twice)))
    for role in range(2):
        if reaction[CELL + role] != reaction[FATE + role]:
            counts[reaction[CELL + role]] -= times
            if reaction[FATE + role] != NONE:
                counts[reaction[FATE + role]] += times
    return times


@subroutine
def fire(
    net: Network,
    log: Firings,
    numbers: np.ndarray,
    column: int,
    place: tuple[int, int],
    times: float,
    stage: int,
) -> float:
    """Change `MOVED` by a reaction, with the litters of a state. Gives how often it fired.

    `place` is the set of the `log` that notes it, and the reaction.
    """
    part, r = place
    log.times[part, r] = times = move_actors(net, MOVED, r, times)
    first, end, offset = litters_of(net, r)
    for j in range(first, end if times else first):
        born = times * net.litters[j, NUMBER]
        if net.litters[j, NUMBER] == RANDOM:
            low, high = net.litters[j, FIRST_TERM] - offset, net.litters[j, END_ARGUMENT] - offset
            for term in range(low, high):
                log.terms[part, r, term] = net.terms[stage, r, term]
            arguments, tally = log.terms[part, r, low:high], log.tallies[part, r, low:high]
            born = draw_tallied(numbers, column, net.litters[j, LAW], arguments, times, tally)
            log.tallies[part, r, net.litters[j, MEAN] - offset] = born
        net.counts[MOVED, net.first[net.litters[j, TARGET]]] += born
    return times


@subroutine
def expire(
    net: Network,
    log: Firings,
    numbers: np.ndarray,
    column: int,
    half: int,
    start: float,
    end: float,
) -> float:
    """Those who reach the greatest age between two times die. NaN if a litter is not valid."""
    events, r = 0.0, len(net.single)
    for i in range(len(net.widths)):
        if net.widths[i] < math.inf:
            due = (net.moves[i] + 1) * net.widths[i]
            left = max(due - end, 0.0) / (due - start) if due - end > 1e-12 * due else 0.0
            oldest = net.counts[MOVED, net.first[i + 1] - 1]
            times = binomial(numbers, column, oldest, 1 - left, left)
            net.reads[AT_AGE] = net.ages[net.first[-1] + r - len(net.single)]
            if times and not _read_litters(net, MOVED, r):
                return math.nan
            events, r = events + fire(net, log, numbers, column, (half, r), times, MOVED), r + 1
    return events


@inline
def count_moves(net: Network, time: float, inclusive: bool) -> None:
    """Those made before a time, or up to it. A row at the very time of a move comes before it."""
    for i in range(len(net.widths)):
        net.moves[i] = max(np.floor(time / net.widths[i]) - 2, 0.0)
        while (net.moves[i] + 1) * net.widths[i] < time:
            net.moves[i] += 1
        if inclusive and (net.moves[i] + 1) * net.widths[i] == time:
            net.moves[i] += 1


@inline
def next_move(net: Network) -> float:
    due = math.inf
    for i in range(len(net.widths)):
        due = min(due, (net.moves[i] + 1) * net.widths[i])
    return due


@inline
def move_up(net: Network, time: float) -> None:
    for i in range(len(net.widths)):
        if (net.moves[i] + 1) * net.widths[i] <= time:
            net.moves[i] += 1
            for cell in range(net.first[i + 1] - 1, net.first[i], -1):
                net.counts[NOW, cell] = net.counts[NOW, cell - 1]
            net.counts[NOW, net.first[i]] = 0.0
