"""The `exact` engine where no species has continuous age: it runs on counts alone."""

from __future__ import annotations

import math

import numpy as np

from abm.compiled import load
from abm.engines import failures
from abm.engines.batch import Batch
from abm.engines.flow_source import CLOCK, EVENTS, REACHED, RUNNING, flow_source, split_rate
from abm.engines.formulas import evaluator, named
from abm.engines.journal import Journal, blank_entries
from abm.engines.lanes import widest
from abm.engines.pulses import Pulse
from abm.engines.runs import Job, Runs
from abm.engines.tables import formulas
from abm.rules.timeline import Leg


class Flow:
    """One flow of a schedule, ready to act on a batch again and again."""

    def __init__(self, batch: Batch, step: int, journal: Journal | None) -> None:
        self.batch, self.step, system = batch, batch.system.steps[step], batch.system
        channels = self.step.channels
        evaluate = evaluator(*(split_rate(channel.rate, system)[0] for channel in channels))
        scales = [float(batch.job.size) ** (1 - len(channel.actors)) for channel in channels]
        constants = np.multiply(evaluate(batch.parameters), scales)
        doubtful = frozenset(k for k, value in enumerate(constants) if not 0 <= value < math.inf)
        self.kernel = load(
            flow_source(system, step, batch.lanes, doubtful, journal is not None)
        ).flow
        self.values = np.concatenate([batch.job.setup.values, constants])
        self.entries = journal.entries if journal else blank_entries(0, system)
        self.unrecorded = np.empty_like(batch.counts)

    def __call__(self, leg: Leg) -> None:
        batch, job = self.batch, self.batch.job
        marks = np.array(leg.marks or [leg.length], dtype=float)
        rows = batch.rows[leg.row :].reshape(-1, batch.counts.shape[1])
        batch.allow_events(leg)
        self.kernel(
            *(batch.counts, batch.streams, batch.numbers, batch.ledger, self.values),
            *(float(job.size), float(job.max_population), marks),
            *(rows if leg.marks else self.unrecorded, job.stop.flag, self.entries),
        )
        for column in np.flatnonzero(batch.ledger[REACHED] < batch.ledger[RUNNING] * len(marks)):
            self._explain(leg, column)

    def _explain(self, leg: Leg, column: int) -> None:
        """Find why a lane stood still before the end of the leg."""
        batch, cap = self.batch, self.batch.job.max_population
        counts, ledger = batch.counts[:, column], batch.ledger[:, column]
        when = (column, leg.row + ledger[REACHED], leg.model_time(ledger[CLOCK]))
        if counts.sum() > cap:
            return batch.fail(*when, failures.too_many, cap)
        readings = batch.parameters | named(batch.system.densities, counts / batch.job.size)
        found = [
            (channel.rule, what, evaluator(expression)(readings)[0])
            for channel, what, expression in formulas(self.step.channels)
            if all(counts[actor] >= channel.actors.count(actor) for actor in channel.actors)
        ]
        for rule, what, value in found:
            if not 0 <= value < math.inf:
                return batch.fail(*when, failures.bad_value, rule, what, value)
        if leg.length == math.inf:
            return batch.fail(*when, failures.restless, self.step.name)
        # Left: finite rates whose sum overflows, or one that rounding took below zero.
        suspect = max(found, key=lambda each: abs(math.log(max(each[2], 1e-300))))
        return batch.fail(*when, failures.bad_value, *suspect)


def run(job: Job, journal: Journal | None = None, lanes: int | None = None) -> Runs:
    system = job.setup.system
    lanes = lanes or (widest() if len(job.replicates) > 1 else 1)
    batch = Batch(job, job.setup.counts(job.size), np.arange(len(system.compartments) + 1), lanes)
    steps = [
        Flow(batch, number, journal) if step.flow else Pulse(batch, number)
        for number, step in enumerate(system.steps)
    ]
    for leg in job.setup.timeline.legs:
        if job.stop.is_set() or len(batch.runs.failures) == len(job.replicates):
            break
        step, before = steps[leg.step], batch.ledger[EVENTS, 0]
        step(leg)
        if journal is None or batch.runs.failures:
            continue
        if isinstance(step, Pulse):
            journal.pulse_on_counts(leg, step.outcome)
        else:
            journal.flow(leg, int(batch.ledger[EVENTS, 0] - before))
    return batch.finish()
