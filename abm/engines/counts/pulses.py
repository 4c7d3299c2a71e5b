"""Pulses on counts: a binomial number takes each rule, and their offspring are one Poisson sum."""

from __future__ import annotations

import math

import numpy as np

from abm.compiled import inline, kernel
from abm.engines.core import failures
from abm.engines.core.formulas import evaluator
from abm.engines.core.tables import (
    ACTOR,
    END_LITTER,
    FATE,
    FIRST_LITTER,
    NONE,
    NUMBER,
    POISSON,
    TARGET,
    Tables,
    formulas,
    tabulate,
)
from abm.engines.counts.batch import RUNNING, Batch
from abm.engines.kernels.journal import Journal
from abm.engines.kernels.samplers import binomial, poisson
from abm.rules.system.timeline import Leg

ROUNDING = 1e-12  # a chance may pass 0 or 1 by this much
_FINE, _CROWDED = -1, -2  # any other fault is the number of a formula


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
    (channels, litters), unsettled, arrived = tables, work[0], work[1]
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
            mean = values[len(channels) + j]
            if takers and not 0 <= mean < math.inf:
                return len(channels) + j
            born = takers * litters[j, NUMBER]
            if litters[j, NUMBER] == POISSON:
                born = poisson(numbers, column, min(takers * mean, 1e300) if takers else 0.0)
            arrived[litters[j, TARGET]] += born
            outcome[len(channels) + j] = born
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
                population += counts[i, column]
            fault = _CROWDED if population > cap else _FINE
        if fault != _FINE:
            faults[listed, 0], faults[listed, 1] = column, fault
            listed += 1
    return listed


class Pulse:
    """One pulse of a schedule, ready to act on a batch again and again."""

    def __init__(self, batch: Batch, step: int, journal: Journal | None = None) -> None:
        channels, width = batch.system.steps[step].channels, batch.counts.shape[1]
        self.batch, self.journal = batch, journal
        self.tables, self.formulas = tabulate(channels), formulas(channels)
        expressions = [each.expression for each in self.formulas] + [c.miss for c in channels]
        self.values, self.varying = np.empty((width, len(expressions))), []
        for i, expression in enumerate(expressions):
            if expression.free_symbols.isdisjoint(batch.system.densities):
                (self.values[:, i],) = evaluator(expression)(batch.parameters)
            else:
                self.varying.append((i, evaluator(expression)))
        self.work, self.outcome = np.empty((2, len(batch.counts))), np.zeros(len(self.formulas))
        self.faults = np.empty((width, 2), np.int64)

    def __call__(self, leg: Leg) -> None:
        batch, job = self.batch, self.batch.job
        readings = batch.readings() if self.varying else {}
        for i, evaluate in self.varying:
            (self.values[:, i],) = evaluate(readings)
        listed = _pulse(
            *(self.tables, self.values, batch.counts, batch.numbers, batch.ledger[RUNNING]),
            *(float(job.size), float(job.max_population), self.work, self.outcome, self.faults),
        )
        for column, fault in self.faults[:listed]:
            if fault == _CROWDED:
                batch.fail(column, leg.row, leg.end, failures.too_many, job.max_population)
            else:
                channel, what, _ = self.formulas[fault]
                details = channel.rule, what, self.values[column, fault]
                batch.fail(column, leg.row, leg.end, failures.bad_value, *details)
        if leg.marks:
            batch.rows[leg.row] = batch.counts
        if self.journal and not listed:
            self.journal.pulse_on_counts(leg, self.outcome)
