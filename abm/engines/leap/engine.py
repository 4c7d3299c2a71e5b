"""The `leap` engine: approximate, at a cost that does not grow with size."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from abm.engines.core import failures
from abm.engines.core.positions import Stretch
from abm.engines.core.runs import Job, Runs
from abm.engines.core.snapshot import Snapshot
from abm.engines.core.tables import formulas
from abm.engines.counts import batch as batches
from abm.engines.counts.batch import CLOCK, FORMULA, VALUE, Batch, Memory, Steps
from abm.engines.counts.pulses import CountPulse
from abm.engines.leap import leaping
from abm.engines.leap.network import network
from abm.rules.system.timeline import Leg, tidy

__all__ = ["advance", "branch", "run", "start"]

_BANDS = 5.0  # over √tolerance: the cohorts in a life. A measured choice, like those of `planning`
_BATCH = 8  # replicates whose cohorts are held at once
_OFFSET = 0  # the one row of the notes: how far the ledger's clock is ahead of the leg's


class LeapFlow:
    def __init__(self, batch: Batch, step: int, bands: int) -> None:
        self.batch, self.step = batch, batch.system.steps[step]
        self.network, self.log = network(batch.job, step, bands)

    def __call__(self, leg: Leg) -> None:
        batch, job = self.batch, self.batch.job
        marks, rows = batch.begin(leg)
        # Cohorts move up by the clock of the whole flow, so with them that is the one to keep.
        offset, end = leg.offset * bool(job.setup.ages), float(leg.length)
        if job.setup.ages and job.setup.timeline.pieces:
            marks, end = np.array([tidy(offset + mark) for mark in marks]), tidy(offset + end)
        if not batch.resuming:
            batch.ledger[CLOCK] = batch.notes[_OFFSET] = offset
        self.network.facts[["origin", "pace"]] = leg.origin - leg.pace * offset, leg.pace
        limits = end, job.tolerance, float(job.max_population)
        arrays = batch.values, batch.counts, batch.numbers, batch.ledger, marks, rows
        leaping.flow(self.network, self.log, *arrays, limits, job.stop.flag)
        for column, row, time in batch.halted(leg):
            formula, value = batch.ledger[[FORMULA, VALUE], column]
            time -= offset
            if batch.living[:, column].sum() > job.max_population:
                batch.fail(column, row, time, failures.too_many, job.max_population)
            elif formula < 0:
                batch.fail(column, row, time, failures.restless, self.step.name)
            else:
                channel, what, _ = formulas(self.step.channels + self.step.oldest)[int(formula)]
                batch.fail(column, row, time, failures.bad_value, channel.rule, what, value)


def _shared_out(cumulative: np.ndarray, edges: np.ndarray, parts: int) -> np.ndarray:
    """Whole counts in equal parts of a life, from how many are younger than each of `edges`."""
    return np.diff(np.round(np.interp(np.linspace(0, 1, parts + 1), edges, cumulative)))


def _bands(job: Job) -> int:
    return math.ceil(_BANDS / math.sqrt(job.tolerance))


def start(job: Job, counts: np.ndarray) -> Snapshot:
    cells = [row[None] for row in counts]
    for i, shares in job.setup.ages.items():
        younger = np.append(0, np.cumsum(shares)) / shares.sum()
        edges = np.linspace(0, 1, len(younger))
        distinct, which = np.unique(counts[i], return_inverse=True)
        cohorts = [[0, *_shared_out(younger * count, edges, _bands(job))] for count in distinct]
        cells[i] = np.transpose(cohorts)[:, which]
    return batches.start(job, counts, np.concatenate(cells), notes=1)


def branch(snapshot: Snapshot, seed: int, clock: float) -> Snapshot:
    return batches.branch(snapshot, seed, clock + Memory(*snapshot.memory).notes[_OFFSET])


def _ready(job: Job, snapshot: Snapshot) -> tuple[Batch, Steps]:
    system, bands = job.setup.system, _bands(job)
    batch = Batch(job, snapshot, [bands + 1 if held.aged else 1 for held in system.compartments])
    steps = enumerate(system.steps)
    return batch, [LeapFlow(batch, i, bands) if s.flow else CountPulse(batch, i) for i, s in steps]


def advance(job: Job, snapshot: Snapshot, way: Iterable[Stretch]) -> Snapshot:
    batch, steps = _ready(job, snapshot)
    return batch.advance(steps, way)


def _run(job: Job) -> Runs:
    setup, bands = job.setup, _bands(job)
    batch, steps = _ready(job, start(job, job.founders))
    runs = batch.run(steps)
    if runs.ages is None or batch.rows is None:
        return runs
    for slot, i in enumerate(setup.system.aged):
        clocks, width = setup.timeline.clocks, setup.max_ages[i] / bands
        moves = (
            np.ceil(clocks / width) + 1
        )  # and down to the last before the row, as the kernel does
        for _ in range(3):
            moves -= (moves > 0) & (moves * width >= clocks)
        phases = clocks / width - moves
        for index, row in np.ndindex(runs.counts.shape[:2]):
            if runs.counts[index, row, i]:
                held = batch.rows[row, batch.first[i] : batch.first[i + 1], index]
                edges = np.clip((np.arange(-1, bands + 1) + phases[row]) / bands, 0, 1)
                younger = np.append(0, np.cumsum(held))
                runs.ages[index, row, slot] = _shared_out(younger, edges, job.age_bins)
    return runs


def run(job: Job) -> Runs:
    held = _BATCH if job.setup.ages else len(job.replicates)
    starts = range(0, len(job.replicates), held)
    return Runs.joined([_run(job.part(i, i + held)) for i in starts])
