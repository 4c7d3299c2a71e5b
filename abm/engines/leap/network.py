"""What `leap` fires: a reaction is a channel with its actors in particular cells.

A cell is a compartment or, with continuous age, one of its cohorts. As in `cohorts`, they move up a
rank at fixed times. A cohort's members are taken to be spread evenly over its ages, and its rates
are read at their middle.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from abm.compiled import Bundle
from abm.engines.core.runs import Job
from abm.engines.core.tables import NONE, formulas, tabulate
from abm.engines.kernels import callbacks
from abm.rules.system.channels import TIME, Channel

NOW, PREDICTED, MOVED = range(3)  # the states of one step
CHANNEL, CELL, FATE = 0, 1, 3  # columns of `reactions`; the last two come once for each actor
LOSER, GAINER = 0, 2  # columns of `moved`, likewise
# The sets of `Firings`: the two halves of a leap, and three for the event after it and for records.
SPARE, HELD, PASSED = range(2, 5)


# `address` and `bound` are those of `callbacks`. Formulas read the time `origin + pace × clock`.
_FACTS = np.dtype(
    [(name, float) for name in ("size", "origin", "pace")]
    + [(name, np.int64) for name in ("address", "bound", "living")]
    + [(name, bool) for name in ("aged", "timed", "varying_litters")]
)


@dataclass(frozen=True)
class Network(Bundle):
    facts: np.ndarray  # one record
    first: np.ndarray  # each compartment's first cell, and the end
    widths: np.ndarray  # of each compartment's cohorts; inf without continuous age
    moves: np.ndarray  # how often they have moved up
    is_read: np.ndarray  # by a formula, as a density or in a total
    members: np.ndarray  # whether a compartment counts, by age-weighted total
    channels: np.ndarray
    litters: np.ndarray
    domains: np.ndarray
    reactions: np.ndarray  # those of the greatest age come last, and have no rate
    moved: np.ndarray  # the compartments that the actors of each reaction leave and enter
    single: np.ndarray  # whether it fires one event at a time
    counts: np.ndarray  # by state and cell
    totals: np.ndarray  # by state and compartment
    drift: np.ndarray
    rates: np.ndarray  # by state and reaction
    terms: np.ndarray  # and by term of its litters
    cell_drift: np.ndarray  # by state and cell
    ages: np.ndarray  # by cell, and then the age at which each of the last reactions fires
    losses: np.ndarray  # by compartment
    timed: np.ndarray  # whether it reads the time, by formula
    reads: np.ndarray
    spans: np.ndarray
    writes: np.ndarray
    fault: np.ndarray  # the last formula that was not valid, and its value


@dataclass(frozen=True)
class Firings(Bundle):
    """Sets of events, each by reaction."""

    times: np.ndarray
    terms: np.ndarray  # with which their litters were drawn
    tallies: np.ndarray  # laid out alike: a litter's tally, and its sum in the place of its mean
    streams: np.ndarray  # for the draws of a record


def _reactions(channel: Channel, number: int, first: np.ndarray, youngest: int) -> list[list[int]]:
    moves = list(zip(channel.actors, channel.fates, strict=True))
    missing, rows = [NONE] * (2 - len(moves)), []
    for ranks in itertools.product(*(range(youngest, first[a + 1] - first[a]) for a, _ in moves)):
        cells = [first[actor] + rank for (actor, _), rank in zip(moves, ranks, strict=True)]
        fates = [
            NONE if f is None else first[f] + k for (_, f), k in zip(moves, ranks, strict=True)
        ]
        rows.append([number, *cells, *missing, *fates, *missing])
    return rows


def _moved(channel: Channel) -> list[int]:
    moves = list(zip(channel.actors, channel.fates, strict=True))
    moves += [(NONE, NONE)] * (2 - len(moves))
    losers = [NONE if actor == fate else actor for actor, fate in moves]
    return losers + [NONE if fate is None or fate == actor else fate for actor, fate in moves]


def network(job: Job, step: int, bands: int) -> tuple[Network, Firings]:
    setup, system, flow = job.setup, job.setup.system, job.setup.system.steps[step]
    first = np.cumsum([0, *(bands + 1 if held.aged else 1 for held in system.compartments)])
    channels, reactions, moved = flow.channels + flow.oldest, [], []
    for number, channel in enumerate(channels):
        ordinary = number < len(flow.channels)
        rows = _reactions(channel, number, first, 0 if ordinary else bands)
        reactions += rows
        moved += [_moved(channel)] * (len(rows) * ordinary)
    count, cells, compartments = len(moved), first[-1], len(system.compartments)
    terms = max((sum(len(young.terms) for young in c.offspring) for c in channels), default=0)
    members = [np.isin(range(compartments), total.members) for total in system.totals]
    counted = np.array(members, dtype=bool).reshape(-1, compartments)
    read = set().union(*(formula.free_symbols for c in channels for formula in c.formulas))
    read_by_litters = set().union(*(f.free_symbols for c in channels for f in c.formulas[1:]))
    varying = not read_by_litters.issubset(system.parameters)
    timed = np.array([each.expression.has(TIME) for each in formulas(channels)], dtype=bool)
    bound = callbacks.bound_address(system, step) if timed.any() else 0
    facts = job.size, 0, 0, callbacks.value_address(system, step), bound, first[system.living]
    reads = callbacks.blank_reads(setup)
    net = Network(
        np.array([(*facts, bool(flow.oldest), timed.any(), varying)], _FACTS),
        first,
        np.array([setup.max_ages.get(i, math.inf) / bands for i in range(compartments)]),
        np.zeros(compartments),
        np.array([density in read for density in system.densities]) | counted.any(axis=0),
        counted,
        *tabulate(channels),
        np.array(reactions, np.int64).reshape(-1, 5),
        np.array(moved, np.int64).reshape(-1, 4),
        np.zeros(count, dtype=bool),
        np.zeros((3, cells)),
        np.zeros((3, compartments)),
        np.zeros((2, compartments)),
        np.zeros((3, count)),
        np.zeros((3, len(reactions), terms)),
        np.zeros((2, cells)),
        np.append(np.zeros(cells), [setup.max_ages[c.actors[0]] for c in flow.oldest]),
        np.zeros(compartments),
        timed,
        reads,
        np.repeat(reads, 2),
        np.zeros(max(cells, 2)),
        np.zeros(2),
    )
    shape = PASSED + 1, len(reactions), terms
    streams = np.zeros((4, 1), np.uint64)
    return net, Firings(np.zeros(shape[:2]), np.zeros(shape), np.zeros(shape), streams)
