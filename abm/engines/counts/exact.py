"""The `exact` engine where no species has continuous age: it runs on counts alone.

A replicate fires its events singly, in a lane of a generated kernel, and where that would take
long, in bulk steps. Which of the two it takes depends on its own past, and on nothing else.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from abm.compiled import load
from abm.engines.core import failures
from abm.engines.core.formulas import evaluator
from abm.engines.core.positions import Stretch
from abm.engines.core.runs import Job, Runs
from abm.engines.core.snapshot import Snapshot
from abm.engines.core.tables import formulas
from abm.engines.counts import tabled
from abm.engines.counts.batch import HORIZON, PATIENCE, STEPS, Batch, Steps, branch, founders, start
from abm.engines.counts.bulk.tuning import TUNING
from abm.engines.counts.flow_source import constant_part, flow_source
from abm.engines.counts.pulses import CountPulse
from abm.engines.kernels.journal import CLOCK, Journal, blank_entries
from abm.engines.kernels.lanes import widest
from abm.rules.system.channels import System
from abm.rules.system.timeline import Leg

__all__ = ["advance", "branch", "run", "start"]

_LARGE = 1e5  # founders from which a lone replicate repays the compile time of a narrow kernel


@lru_cache(maxsize=256)
def _constant_parts(system: System, step: int) -> Callable[..., Any]:
    return evaluator(*(constant_part(c.rate, system) for c in system.steps[step].channels))


_loaded = lru_cache(maxsize=256)(load)


class ExactFlow:
    """One flow of a schedule, ready to act on a batch again and again."""

    def __init__(self, batch: Batch, step: int, journal: Journal | None) -> None:
        self.batch, self.step, system = batch, batch.system.steps[step], batch.system
        self.number, self.journal, channels = step, journal, self.step.channels
        scales = [float(batch.job.size) ** (1 - len(channel.actors)) for channel in channels]
        constants = np.multiply(_constant_parts(system, step)(batch.parameters), scales)
        doubtful = frozenset(k for k, value in enumerate(constants) if not 0 <= value < math.inf)
        source = flow_source(system, step, batch.lanes, doubtful, journal is not None)
        self.kernel = _loaded(source).flow
        self.values = (
            tabled.network(system, step, batch.parameters, float(batch.job.size), batch.lanes)
            if tabled.is_large(system, step)
            else np.concatenate([batch.job.setup.values, constants])
        )
        self.entries = journal.entries if journal else blank_entries(0, system)

    @cached_property
    def _take_steps(self) -> Callable[..., None]:
        from abm.engines.counts.bulk.layout import lay_out
        from abm.engines.counts.bulk.stepping import take_steps

        return partial(take_steps, lay_out(self.batch.job, self.number), TUNING)

    def __call__(self, leg: Leg) -> None:
        batch, job = self.batch, self.batch.job
        marks, rows = batch.begin(leg)
        limits = float(job.max_population), TUNING.first, TUNING.population
        while True:
            entries = self.entries[int(batch.ledger[STEPS, 0]) :] if self.journal else self.entries
            self.kernel(
                *(batch.counts, batch.streams, batch.numbers, batch.ledger, self.values),
                *(float(job.size), limits, marks, rows, job.stop.flag, entries),
            )
            if not len(short := batch.short(leg)):
                break
            if not self._in_bulk(short, marks, rows, marks[-1] == leg.length):
                for when in batch.halted(leg):
                    self._explain(leg, when)
                break
        if self.journal:
            listed = self.entries[: int(batch.ledger[STEPS, 0])]
            listed[:] = listed[listed[:, CLOCK].argsort(kind="stable")]
            self.journal.flow(leg, len(listed))

    def _in_bulk(self, short: np.ndarray, marks: np.ndarray, rows: np.ndarray, ends: bool) -> bool:
        """Take on those lanes that have stood still to try bulk steps. Gives whether any had."""
        batch, ledger = self.batch, self.batch.ledger
        paused = short[ledger[STEPS, short] >= TUNING.first + ledger[PATIENCE, short]]
        large = batch.counts[:, paused].sum(axis=0) >= TUNING.population
        due = large | (ledger[HORIZON, paused] > 0)
        ledger[PATIENCE, paused[~due]] = ledger[STEPS, paused[~due]] + TUNING.patience
        if due.any():
            self._take_steps(
                *(paused[due], batch.counts, batch.numbers, ledger, marks, rows, bool(ends)),
                *(batch.job.stop.flag, self.entries if self.journal else None),
            )
        return len(paused) > 0

    def _explain(self, leg: Leg, when: tuple[int, int, float]) -> None:
        """Find why a lane stood still before the end of the leg."""
        batch, cap = self.batch, self.batch.job.max_population
        counts, readings = batch.counts[:, when[0]], batch.readings(when[0])
        if counts.sum() > cap:
            return batch.fail(*when, failures.too_many, cap)
        found = [
            (channel.rule, what, evaluator(expression)(readings)[0])
            for channel, what, expression in formulas(self.step.channels)
            if all(counts[actor] >= channel.actors.count(actor) for actor in channel.actors)
        ]
        for rule, what, value in found:
            if not what.holds(value):
                return batch.fail(*when, failures.bad_value, rule, what, value)
        if leg.length == math.inf:
            return batch.fail(*when, failures.restless, self.step.name)
        # Left: finite rates whose sum overflows, or one that rounding took below zero.
        suspect = max(found, key=lambda each: abs(math.log(max(each[2], 1e-300))))
        return batch.fail(*when, failures.bad_value, *suspect)


def _batch(job: Job, snapshot: Snapshot, lanes: int | None) -> Batch:
    alone = len(job.replicates) == 1 and snapshot.counts.sum() >= _LARGE
    return Batch(job, snapshot, lanes=lanes or (1 if alone else widest()))


def _steps(batch: Batch, journal: Journal | None) -> Steps:
    steps = enumerate(batch.system.steps)
    return [(ExactFlow if step.flow else CountPulse)(batch, i, journal) for i, step in steps]


def run(job: Job, journal: Journal | None = None, lanes: int | None = None) -> Runs:
    """The number of `lanes` changes the speed, and nothing else."""
    batch = _batch(job, start(job, founders(job)), lanes)
    return batch.run(_steps(batch, journal))


def advance(job: Job, snapshot: Snapshot, way: Iterable[Stretch]) -> Snapshot:
    batch = _batch(job, snapshot, None)
    return batch.advance(_steps(batch, None), way)
