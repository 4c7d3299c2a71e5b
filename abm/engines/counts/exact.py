"""The `exact` engine where no species has continuous age: it runs on counts alone.

A replicate fires its events singly, in a lane of a generated kernel, and where that would take
long, in bulk steps. Which of the two it takes depends on its own past, and on nothing else.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from abm.compiled import load
from abm.engines.core import failures
from abm.engines.core.formulas import evaluator, named
from abm.engines.core.positions import Stretch
from abm.engines.core.runs import Job, Runs
from abm.engines.core.snapshot import Snapshot
from abm.engines.core.tables import formulas
from abm.engines.counts import batch as batches
from abm.engines.counts import tabled, windows
from abm.engines.counts.batch import HORIZON, PATIENCE, STEPS, Batch, Memory, Steps
from abm.engines.counts.bulk.tuning import TUNING
from abm.engines.counts.flow_source import constant_part, flow_source, has_inputs
from abm.engines.counts.pulses import CountPulse
from abm.engines.kernels.journal import CLOCK, Journal, blank_entries
from abm.engines.kernels.lanes import widest
from abm.rules.system.channels import TIME, System
from abm.rules.system.timeline import Leg

__all__ = ["advance", "branch", "run", "start"]

_LARGE = 1e5  # founders from which a lone replicate repays the compile time of a narrow kernel


@lru_cache(maxsize=256)
def _constant_parts(system: System, step: int) -> Callable[..., Any]:
    return evaluator(*(constant_part(rate, system) for rate in windows.rests_of(system, step)))


_loaded = lru_cache(maxsize=256)(load)


class ExactFlow:
    """One flow of a schedule, ready to act on a batch again and again."""

    def __init__(self, batch: Batch, step: int, journal: Journal | None) -> None:
        self.batch, self.step, system = batch, batch.system.steps[step], batch.system
        self.number, self.journal, channels = step, journal, self.step.channels
        self.scales = [float(batch.job.size) ** (1 - len(channel.actors)) for channel in channels]
        constants = np.multiply(_constant_parts(system, step)(batch.parameters), self.scales)
        self.has_inputs, self.windows = has_inputs(system, step), None
        steady = {*system.steady, *system.densities}
        doubtful = frozenset(
            k
            for k, value in enumerate(constants)
            if not 0 <= value < math.inf or channels[k].rate.free_symbols - steady
        )
        if windows.plan_of(system, step).parts:
            held = batch.notes, batch.values
            self.windows = windows.lay_out(batch.job.setup, step, batch.job.size, *held)
        source = flow_source(system, step, batch.lanes, doubtful, journal is not None)
        self.kernel = _loaded(source).flow
        self.values = (
            tabled.network(system, step, batch.parameters, float(batch.job.size), batch.lanes)
            if tabled.is_large(system, step)
            else np.concatenate([batch.job.setup.values, constants])
        )
        self.entries = journal.entries if journal else blank_entries(0, system)

    @cached_property
    def _work(self) -> Any:
        from abm.engines.counts.bulk.layout import lay_out

        return lay_out(self.batch.job, self.number)

    def _given(self, leg: Leg) -> Any:
        """What the kernel takes as its values. With inputs, each column has its own."""
        if not self.has_inputs:
            return self.values
        batch, slots = self.batch, named(self.batch.system.parameters, self.batch.values)
        if isinstance(self.values, tabled.Network):
            found = tabled.constants(batch.system, self.number)(slots)
        else:
            parts = _constant_parts(batch.system, self.number)(slots)
            found = (*batch.values, *map(operator.mul, parts, self.scales))
        table = np.empty((len(found), batch.counts.shape[1]))
        for row, values in zip(table, found, strict=True):
            row[:] = values
        if self.windows is not None:
            self.windows.given[["origin", "pace", "length"]] = leg.origin, leg.pace, leg.length
        return self.values, table, self.windows

    def __call__(self, leg: Leg) -> None:
        batch, job = self.batch, self.batch.job
        marks, rows = batch.begin(leg)
        limits = float(job.max_population), TUNING.first, TUNING.population
        values = self._given(leg)
        while True:
            entries = self.entries[int(batch.ledger[STEPS, 0]) :] if self.journal else self.entries
            self.kernel(
                *(batch.counts, batch.streams, batch.numbers, batch.ledger, values),
                *(float(job.size), limits, marks, rows, job.stop.flag, entries),
            )
            if not len(short := batch.short(leg)):
                break
            if not self._in_bulk(leg, short, marks, rows):
                for when in batch.halted(leg):
                    self._explain(leg, when)
                break
        if self.journal:
            listed = self.entries[: int(batch.ledger[STEPS, 0])]
            listed[:] = listed[listed[:, CLOCK].argsort(kind="stable")]
            self.journal.flow(leg, len(listed))

    def _in_bulk(self, leg: Leg, short: np.ndarray, marks: np.ndarray, rows: np.ndarray) -> bool:
        """Take on those lanes that have stood still to try bulk steps. Gives whether any had."""
        batch, ledger = self.batch, self.batch.ledger
        if self.windows is not None:
            short = short[batch.notes[windows.FAULT, short] == 0]
        paused = short[ledger[STEPS, short] >= TUNING.first + ledger[PATIENCE, short]]
        large = batch.living[:, paused].sum(axis=0) >= TUNING.population
        due = large | (ledger[HORIZON, paused] > 0)
        ledger[PATIENCE, paused[~due]] = ledger[STEPS, paused[~due]] + TUNING.patience
        if due.any():
            self._take_steps(leg, paused[due], marks, rows)
        return len(paused) > 0

    def _take_steps(self, leg: Leg, due: np.ndarray, marks: np.ndarray, rows: np.ndarray) -> None:
        from abm.engines.counts.bulk.layout import fill_in
        from abm.engines.counts.bulk.stepping import take_steps

        batch, work, ends = self.batch, self._work, bool(marks[-1] == leg.length)
        work.given[["origin", "pace", "length"]] = leg.origin, leg.pace, leg.length
        for columns in due[:, None] if self.has_inputs else [due]:
            if self.has_inputs:
                fill_in(work, batch.system, self.number, batch.values[:, columns[0]])
            take_steps(
                *(work, TUNING, columns, batch.counts, batch.numbers, batch.ledger, marks, rows),
                *(ends, batch.job.stop.flag, self.entries if self.journal else None),
            )

    def _explain(self, leg: Leg, when: tuple[int, int, float]) -> None:
        """Find why a lane stood still before the end of the leg."""
        batch, cap = self.batch, self.batch.job.max_population
        counts, readings = batch.counts[:, when[0]], batch.readings(leg.origin, when[0])
        if leg.pace:
            readings[TIME.name] += leg.pace * batch.ledger[batches.CLOCK, when[0]]
        if batch.living[:, when[0]].sum() > cap:
            return batch.fail(*when, failures.too_many, cap)
        found = [
            (channel.rule, what, evaluator(expression)(readings)[0])
            for channel, what, expression in formulas(self.step.channels)
            if all(counts[actor] >= channel.actors.count(actor) for actor in channel.actors)
        ]
        for rule, what, value in found:
            if not what.holds(value):
                return batch.fail(*when, failures.bad_value, rule, what, value)
        if self.windows is not None and (fault := int(batch.notes[windows.FAULT, when[0]])) > 0:
            return batch.fail(*when, failures.unbounded, self.step.channels[fault - 1].rule)
        if leg.length == math.inf:
            return batch.fail(*when, failures.restless, self.step.name)
        # Left: finite rates whose sum overflows, or one that rounding took below zero.
        suspect = max(found, key=lambda each: abs(math.log(max(each[2], 1e-300))))
        return batch.fail(*when, failures.bad_value, *suspect)


def start(job: Job, counts: np.ndarray) -> Snapshot:
    return batches.start(job, counts, notes=windows.height(job.setup.system))


def branch(snapshot: Snapshot, seed: int, clock: float) -> Snapshot:
    """A copy opens windows of its own."""
    memory = Memory(*snapshot.memory)
    fresh = memory._replace(notes=np.zeros_like(memory.notes))
    return batches.branch(snapshot._replace(memory=fresh), seed, clock)


def _batch(job: Job, snapshot: Snapshot, lanes: int | None) -> Batch:
    alone = len(job.replicates) == 1 and snapshot.counts.sum() >= _LARGE
    return Batch(job, snapshot, lanes=lanes or (1 if alone else widest()))


def _steps(batch: Batch, journal: Journal | None) -> Steps:
    steps = enumerate(batch.system.steps)
    return [(ExactFlow if step.flow else CountPulse)(batch, i, journal) for i, step in steps]


def run(job: Job, journal: Journal | None = None, lanes: int | None = None) -> Runs:
    """The number of `lanes` changes the speed, and nothing else."""
    batch = _batch(job, start(job, job.founders), lanes)
    return batch.run(_steps(batch, journal))


def advance(job: Job, snapshot: Snapshot, way: Iterable[Stretch]) -> Snapshot:
    batch = _batch(job, snapshot, None)
    return batch.advance(_steps(batch, None), way)
