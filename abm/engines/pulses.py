"""Pulses on counts: a binomial number takes each rule, and their offspring are one Poisson sum."""

from __future__ import annotations

import math

import numpy as np

from abm.compiled import kernel
from abm.engines import failures
from abm.engines.batch import Batch
from abm.engines.flow_source import RUNNING
from abm.engines.formulas import evaluator
from abm.engines.samplers import binomial, poisson
from abm.engines.tables import NONE, NUMBER, POISSON, TARGET, formulas, tabulate
from abm.rules.system import AGE
from abm.rules.timeline import Leg

ROUNDING = 1e-12  # a chance may pass 0 or 1 by this much
_FINE, _CROWDED = -1, -2  # other faults are the number of a formula


@kernel(allocates=False)
def _pulse(
    counts: np.ndarray,
    numbers: np.ndarray,
    running: np.ndarray,
    first_cell: np.ndarray,
    channels: np.ndarray,
    litters: np.ndarray,
    values: np.ndarray,
    size: float,
    cap: float,
    work: np.ndarray,
    outcome: np.ndarray,
    faults: np.ndarray,
) -> int:
    """`values` is by formula, cohort and replicate. `outcome` tells of the last replicate."""
    unsettled, arrived, troubled = work[0], work[1], 0
    for column in range(counts.shape[1]):
        if not running[column]:
            continue
        own, fault, bad = min(column, values.shape[2] - 1), _FINE, 0.0
        for cell in range(len(counts)):
            unsettled[cell], arrived[cell] = counts[cell, column], 0.0
        for k in range(len(channels)):
            actor, fate = channels[k, 0], channels[k, 2]
            for cohort in range(1 if actor == NONE else first_cell[actor + 1] - first_cell[actor]):
                takers, cell = size, first_cell[actor] + cohort
                if actor != NONE:
                    chance, miss = values[k, cohort, own], values[k - len(channels), cohort, own]
                    if unsettled[cell] and not (chance >= -ROUNDING and miss >= -ROUNDING):
                        fault, bad = k, chance
                        break
                    takers = binomial(numbers, column, unsettled[cell], chance, miss)
                    if fate != actor:
                        unsettled[cell] -= takers
                        if fate != NONE:
                            arrived[first_cell[fate] + cohort] += takers
                outcome[k] = takers
                for j in range(channels[k, 4], channels[k, 5]):
                    mean = values[len(channels) + j, cohort, own]
                    if takers and not 0 <= mean < math.inf:
                        fault, bad = len(channels) + j, mean
                        break
                    born = takers * litters[j, NUMBER]
                    if litters[j, NUMBER] == POISSON:
                        born = poisson(numbers, column, min(takers * mean, 1e300))
                    arrived[first_cell[litters[j, TARGET]]] += born
                    outcome[len(channels) + j] = born
            if fault != _FINE:
                break
        if fault == _FINE:
            population = 0.0
            for cell in range(len(counts)):
                counts[cell, column] = unsettled[cell] + arrived[cell]
                population += counts[cell, column]
            fault = _CROWDED if population > cap else _FINE
        if fault != _FINE:
            faults[troubled, 0], faults[troubled, 1], faults[troubled, 2] = column, fault, bad
            troubled += 1
    return troubled


class Pulse:
    """One pulse of a schedule, ready to act on a batch again and again."""

    def __init__(self, batch: Batch, step: int) -> None:
        self.batch, self.channels = batch, batch.system.steps[step].channels
        self.tables, self.formulas = tabulate(self.channels), formulas(self.channels)
        expressions = [formula.expression for formula in self.formulas]
        expressions += [channel.miss for channel in self.channels]
        owners = [formula.channel for formula in self.formulas] + list(self.channels)
        fixed = set(batch.system.parameters)
        self.varying = [
            (i, evaluator(expression), owners[i].actors if expression.has(AGE) else ())
            for i, expression in enumerate(expressions)
            if not expression.free_symbols <= fixed
        ]
        cohorts, width = np.diff(batch.first_cell).max(), batch.counts.shape[1]
        self.values = np.empty((len(expressions), cohorts, width if self.varying else 1))
        for i, expression in enumerate(expressions):
            if expression.free_symbols <= fixed:
                (self.values[i],) = evaluator(expression)(batch.parameters)
        self.work, self.faults = np.empty((2, len(batch.counts))), np.empty((width, 3))
        self.outcome = np.zeros(len(self.formulas))

    def __call__(self, leg: Leg) -> None:
        batch, job = self.batch, self.batch.job
        readings = batch.readings() if self.varying else {}
        for i, evaluate, aged in self.varying:
            if aged and batch.cell_ages is not None:
                readings[AGE.name] = batch.cell_ages[batch.cells(*aged), None]
            (value,) = evaluate(readings)
            self.values[i, : len(value) if aged else None] = value
        troubled = _pulse(
            *(batch.counts, batch.numbers, batch.ledger[RUNNING], batch.first_cell, *self.tables),
            *(self.values, float(job.size), float(job.max_population)),
            *(self.work, self.outcome, self.faults),
        )
        for column, fault, value in self.faults[:troubled]:
            if fault == _CROWDED:
                batch.fail(int(column), leg.row, leg.end, failures.too_many, job.max_population)
            else:
                channel, what, _ = self.formulas[int(fault)]
                details = channel.rule, what, value
                batch.fail(int(column), leg.row, leg.end, failures.bad_value, *details)
        if leg.marks:
            batch.rows[leg.row] = batch.by_compartment()
