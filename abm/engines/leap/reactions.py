"""What `leap` fires: a channel with its actors in particular cells.

A cell is a compartment or, with continuous age, one of its cohorts. As in `cohorts`, they move up a
rank at fixed times. A cohort's members are taken to be spread evenly over its ages, and its rates
are read at their middle.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from abm.compiled import inline, kernel
from abm.engines.core.runs import Job
from abm.engines.core.tables import (
    END_ARGUMENT,
    END_LITTER,
    FIRST_LITTER,
    FIRST_TERM,
    LAW,
    MEAN,
    NONE,
    TARGET,
    tabulate,
)
from abm.engines.kernels import callbacks
from abm.engines.kernels.callbacks import AT_AGE, AT_DENSITIES, AT_LENGTH, AT_PARTNER_AGE
from abm.engines.kernels.litters import allowed, draw_sum
from abm.engines.kernels.pointers import call
from abm.engines.kernels.samplers import binomial

NOW, PREDICTED, HALFWAY = range(3)  # the states of one step
_CHANNEL, _CELL, _FATE = 0, 1, 3  # columns of `reactions`; the last two come once for each actor


class Network(NamedTuple):
    size: float
    address: int  # of `callbacks.value_address`
    first: np.ndarray  # each compartment's first cell, and the end
    widths: np.ndarray  # of each compartment's cohorts; inf without continuous age
    moves: np.ndarray  # how often they have moved up
    members: np.ndarray  # whether a compartment counts, by age-weighted total
    channels: np.ndarray
    litters: np.ndarray
    domains: np.ndarray
    reactions: np.ndarray  # those of the greatest age come last, and have no rate
    losers: np.ndarray  # the compartments that each reaction takes from
    single: np.ndarray  # whether it fires one event at a time
    counts: np.ndarray  # by state and cell
    totals: np.ndarray  # by state and compartment
    drift: np.ndarray
    rates: np.ndarray  # by state and reaction
    terms: np.ndarray  # and by term of its litters
    cell_drift: np.ndarray
    saved_drift: np.ndarray
    ages: np.ndarray
    losses: np.ndarray  # by compartment
    reads: np.ndarray
    writes: np.ndarray
    fault: np.ndarray  # the last formula that was not valid, and its value


def network(job: Job, step: int, bands: int) -> Network:
    setup, system, flow = job.setup, job.setup.system, job.setup.system.steps[step]
    ranks = [bands + 1 if compartment.aged else 1 for compartment in system.compartments]
    first, reactions, losers = np.cumsum([0, *ranks]), [], []
    for number, channel in enumerate(flow.channels + flow.oldest):
        ordinary, missing = number < len(flow.channels), [NONE] * (2 - len(channel.actors))
        moves = list(zip(channel.actors, channel.fates, strict=True))
        for held in itertools.product(
            *(range(0 if ordinary else bands, ranks[a]) for a, _ in moves)
        ):
            cells = [first[actor] + rank for (actor, _), rank in zip(moves, held, strict=True)]
            fates = [
                NONE if f is None else first[f] + k for (_, f), k in zip(moves, held, strict=True)
            ]
            reactions.append([number, *cells, *missing, *fates, *missing])
            losers += [[*(NONE if a == f else a for a, f in moves), *missing]] * ordinary
    count, cells, compartments = len(losers), first[-1], len(ranks)
    terms = [sum(len(young.terms) for young in c.offspring) for c in flow.channels + flow.oldest]
    members = [np.isin(range(compartments), total.members) for total in system.totals]
    totals, drift = np.zeros((2, 3, compartments))
    cell_drift, saved_drift, ages = np.zeros((3, cells))
    return Network(
        float(job.size),
        callbacks.value_address(system, step),
        first,
        np.array([setup.max_ages.get(i, math.inf) / bands for i in range(compartments)]),
        np.zeros(compartments),
        np.array(members, dtype=bool).reshape(-1, compartments),
        *tabulate(flow.channels + flow.oldest),
        np.array(reactions, np.int64).reshape(-1, 5),
        np.array(losers, np.int64).reshape(-1, 2),
        np.zeros(count, dtype=bool),
        np.zeros((3, cells)),
        totals,
        drift,
        np.zeros((3, count)),
        np.zeros((3, len(reactions), max(terms, default=0))),
        cell_drift,
        saved_drift,
        ages,
        np.zeros(compartments),
        callbacks.blank_reads(setup),
        np.zeros(cells),
        np.zeros(2),
    )


@inline
def _value(net: Network, formula: int, r: int) -> float:
    """A formula at the ages of a reaction's actors; NaN if it is not valid."""
    net.reads[AT_AGE] = net.ages[net.reactions[r, _CELL]]
    net.reads[AT_PARTNER_AGE] = net.ages[net.reactions[r, _CELL + 1]]
    call(net.address, formula, net.reads, net.writes)
    if allowed(net.domains, formula, net.writes[0]):
        return net.writes[0]
    net.fault[0], net.fault[1] = formula, net.writes[0]
    return math.nan


@inline
def _first_term(net: Network, r: int) -> int:
    return net.litters[net.channels[net.reactions[r, _CHANNEL], FIRST_LITTER], FIRST_TERM]


@inline
def _read_litters(net: Network, stage: int, r: int) -> float:
    """Fills a reaction's `terms`. Gives NaN if one is not valid."""
    channel = net.channels[net.reactions[r, _CHANNEL]]
    if channel[FIRST_LITTER] < channel[END_LITTER]:
        first = _first_term(net, r)
        for term in range(first, net.litters[channel[END_LITTER] - 1, MEAN] + 1):
            net.terms[stage, r, term - first] = value = _value(net, term, r)
            if value != value:
                return value
    return 0.0


@inline
def _read_state(net: Network, stage: int, time: float) -> None:
    counts, compartments = net.counts[stage], len(net.widths)
    for i in range(compartments):
        first, end, width = net.first[i], net.first[i + 1], net.widths[i]
        net.totals[stage, i] = counts[first:end].sum()
        net.reads[AT_DENSITIES + i] = net.totals[stage, i] / net.size
        if width < math.inf:
            bands, phase = end - first - 1, time / width - net.moves[i]
            for rank in range(bands + 1):
                middle = (max(rank - 1 + phase, 0.0) + min(rank + phase, bands)) / 2
                net.ages[first + rank] = middle * width
    for t in range(len(net.members)):
        for cell in range(len(counts)):
            net.writes[cell] = net.ages[cell]
        net.reads[AT_LENGTH], total = len(counts), 0.0
        call(net.address, len(net.domains) + t, net.reads, net.writes)
        for i in range(compartments):
            for cell in range(net.first[i], net.first[i + 1]):
                if net.members[t, i] and counts[cell]:
                    total += counts[cell] * net.writes[cell]
        net.reads[AT_DENSITIES + compartments + t] = total / net.size


@kernel(allocates=False)
def evaluate(net: Network, stage: int, time: float) -> bool:
    """Work out the rates and litters of one state. Gives whether all are valid."""
    _read_state(net, stage, time)
    counts, check = net.counts[stage], 0.0
    for r in range(len(net.single)):
        channel, cell, other = net.reactions[r, 0], net.reactions[r, 1], net.reactions[r, 2]
        combinations = net.size if cell == NONE else counts[cell]
        if other != NONE:
            combinations *= (counts[other] - (cell == other)) / net.size
        net.rates[stage, r] = rate = (
            combinations * _value(net, channel, r) if combinations > 0 else 0.0
        )
        check += rate
        if rate > 0:
            check += _read_litters(net, stage, r)
        else:
            net.terms[stage, r] = 0.0
    return check < math.inf


@kernel(allocates=False)
def sum_drift(net: Network, stage: int) -> None:
    """The mean rate of change that the leaping reactions give each cell and compartment."""
    net.cell_drift[:], net.losses[:] = 0.0, 0.0
    for r in range(len(net.single)):
        rate, channel = net.rates[stage, r], net.channels[net.reactions[r, _CHANNEL]]
        if net.single[r] or not rate:
            continue
        for role in range(2):
            if net.losers[r, role] != NONE:
                net.losses[net.losers[r, role]] += rate
                net.cell_drift[net.reactions[r, _CELL + role]] -= rate
                if net.reactions[r, _FATE + role] != NONE:
                    net.cell_drift[net.reactions[r, _FATE + role]] += rate
        for j in range(channel[FIRST_LITTER], channel[END_LITTER]):
            mean = net.terms[stage, r, net.litters[j, MEAN] - _first_term(net, r)]
            net.cell_drift[net.first[net.litters[j, TARGET]]] += rate * mean
    for i in range(len(net.widths)):
        net.drift[stage, i] = net.cell_drift[net.first[i] : net.first[i + 1]].sum()


@inline
def fire(net: Network, numbers: np.ndarray, column: int, r: int, times: float, stage: int) -> float:
    """Change `HALFWAY` by a reaction, no more often than it has actors for. Gives how often."""
    counts, reaction = net.counts[HALFWAY], net.reactions[r]
    twice = reaction[_CELL] == reaction[_CELL + 1] != reaction[_FATE]
    twice &= reaction[_CELL + 1] != reaction[_FATE + 1]
    for role in range(2):
        if reaction[_CELL + role] != reaction[_FATE + role]:
            times = min(times, np.floor(counts[reaction[_CELL + role]] / (1 + twice)))
    if not times:
        return 0.0
    for role in range(2):
        if reaction[_CELL + role] != NONE:
            counts[reaction[_CELL + role]] -= times
        if reaction[_FATE + role] != NONE:
            counts[reaction[_FATE + role]] += times
    channel = net.channels[reaction[_CHANNEL]]
    fault = _read_litters(net, stage, r) if r >= len(net.single) else 0.0
    for j in range(channel[FIRST_LITTER], channel[END_LITTER]):
        litter, first = net.litters[j], _first_term(net, r)
        held = stage if r >= len(net.single) or net.rates[stage, r] > 0 else NOW
        if r < len(net.single) and not net.rates[held, r] > 0:
            held = HALFWAY
        arguments = net.terms[held, r, litter[FIRST_TERM] - first : litter[END_ARGUMENT] - first]
        born = fault if fault else draw_sum(numbers, column, litter[LAW], arguments, times)
        counts[net.first[net.litters[j, TARGET]]] += born
    return times


@kernel(allocates=False)
def expire(net: Network, numbers: np.ndarray, column: int, start: float, end: float) -> float:
    """Those of each last cohort who reach the greatest age between two times die."""
    events, r = 0.0, len(net.single)
    for i in range(len(net.widths)):
        if net.widths[i] < math.inf:
            due = (net.moves[i] + 1) * net.widths[i]
            left = max(due - end, 0.0) / (due - start) if due - end > 1e-12 * due else 0.0
            times = binomial(
                numbers, column, net.counts[HALFWAY, net.first[i + 1] - 1], 1 - left, left
            )
            events, r = events + fire(net, numbers, column, r, times, HALFWAY), r + 1
    return events


@inline
def count_moves(net: Network, time: float) -> None:
    """Those made before a time. A row at the very time of a move is written before it."""
    for i in range(len(net.widths)):
        net.moves[i] = max(np.floor(time / net.widths[i]) - 2, 0.0)
        while (net.moves[i] + 1) * net.widths[i] < time:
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
