"""Pulses on counts: a binomial number takes each rule, and their offspring are one sum."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from abm.compiled import inline, kernel
from abm.engines.core import failures
from abm.engines.core.formulas import evaluator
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
    TARGET,
    Formula,
    Tables,
    formulas,
    tabulate,
)
from abm.engines.counts.batch import RUNNING, Batch
from abm.engines.kernels.journal import Journal
from abm.engines.kernels.litters import allowed, draw_sum
from abm.engines.kernels.samplers import binomial
from abm.rules.laws.domains import ROUNDING
from abm.rules.system.channels import System
from abm.rules.system.timeline import Leg

_FINE, _OVER_CAP = -1, -2  # any other fault is the number of a formula


@inline
def _apply(
    tables: Tables,
    values: np.ndarray,
    numbers: np.ndarray,
    column: int,
    size: float,
    work: np.ndarray,
    outcome: np.ndarray,
) -> int:
    """One replicate. `values` ends with the chance of missing each channel."""
    (channels, litters, domains), unsettled, arrived = tables, work[0], work[1]
    for k in range(len(channels)):
        actor, fate, takers = channels[k, ACTOR], channels[k, FATE], size
        if actor != NONE:
            chance, miss = values[k], values[k - len(channels)]
            if unsettled[actor] and not (chance >= -ROUNDING and miss >= -ROUNDING):
                return k
            takers = binomial(numbers, column, unsettled[actor], chance, miss)
            if fate != actor:
                unsettled[actor] -= takers
                if fate != NONE:
                    arrived[fate] += takers
        outcome[k] = takers
        for j in range(channels[k, FIRST_LITTER], channels[k, END_LITTER]):
            first = litters[j, FIRST_TERM]
            for term in range(first, litters[j, MEAN] + 1):
                if takers and not allowed(domains, term, values[term]):
                    return term
            arguments = values[first : litters[j, END_ARGUMENT]]
            born = draw_sum(numbers, column, litters[j, LAW], arguments, takers)
            arrived[litters[j, TARGET]] += born
            outcome[first] = born
    return _FINE


@kernel(allocates=False)
def _pulse(
    tables: Tables,
    values: np.ndarray,
    counts: np.ndarray,
    numbers: np.ndarray,
    running: np.ndarray,
    size: float,
    cap: float,
    living: int,
    work: np.ndarray,
    outcome: np.ndarray,
    faults: np.ndarray,
) -> int:
    """Gives how many `faults` it has listed. `outcome` tells of the last replicate."""
    listed = 0
    for column in range(counts.shape[1]):
        if not running[column]:
            continue
        for i in range(len(counts)):
            work[0, i], work[1, i] = counts[i, column], 0.0
        fault = _apply(tables, values[column], numbers, column, size, work, outcome)
        if fault == _FINE:
            population = 0.0
            for i in range(len(counts)):
                counts[i, column] = work[0, i] + work[1, i]
                population += counts[i, column] if i < living else 0.0
            fault = _OVER_CAP if population > cap else _FINE
        if fault != _FINE:
            faults[listed, 0], faults[listed, 1] = column, fault
            listed += 1
    return listed


@lru_cache(maxsize=256)
def _prepared(system: System, step: int) -> tuple[Tables, list[Formula], Any, Any]:
    """Also the places of the constant values and of the varying ones, each with their evaluator."""
    channels = system.steps[step].channels
    listed = formulas(channels)
    expressions = [each.expression for each in listed] + [channel.miss for channel in channels]
    varies = [not each.free_symbols <= system.steady for each in expressions]
    places = ([i for i, flag in enumerate(varies) if flag == wanted] for wanted in (False, True))
    constant, varying = ((own, evaluator(*(expressions[i] for i in own))) for own in places)
    return tabulate(channels), listed, constant, varying


class CountPulse:
    """One pulse of a schedule, ready to act on a batch again and again."""

    def __init__(self, batch: Batch, step: int, journal: Journal | None = None) -> None:
        channels, width = batch.system.steps[step].channels, batch.counts.shape[1]
        self.batch, self.journal = batch, journal
        self.tables, self.formulas, (places, evaluate), self.varying = _prepared(batch.system, step)
        self.values = np.empty((width, len(self.formulas) + len(channels)))
        self.values[:, places] = evaluate(batch.parameters)
        self.work, self.outcome = np.empty((2, len(batch.counts))), np.zeros(len(self.formulas))
        self.faults = np.empty((width, 2), np.int64)

    def __call__(self, leg: Leg) -> None:
        batch, job = self.batch, self.batch.job
        places, evaluate = self.varying
        for i, value in zip(
            places, evaluate(batch.readings(leg.end)) if places else (), strict=True
        ):
            self.values[:, i] = value
        listed = _pulse(
            *(self.tables, self.values, batch.counts, batch.numbers, batch.ledger[RUNNING]),
            *(float(job.size), float(job.max_population), batch.system.living),
            *(self.work, self.outcome, self.faults),
        )
        for column, fault in self.faults[:listed]:
            if fault == _OVER_CAP:
                batch.fail(column, leg.row, leg.end, failures.too_many, job.max_population)
            else:
                channel, what, _ = self.formulas[fault]
                details = channel.rule, what, self.values[column, fault]
                batch.fail(column, leg.row, leg.end, failures.bad_value, *details)
        batch.record(leg)
        if self.journal and not listed:
            self.journal.pulse_on_counts(leg, self.outcome, self.values[0])
