"""The state of some replicates that run on counts, side by side."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from abm.engines import failures
from abm.engines.flow_source import BUDGET, EVENTS, RUNNING
from abm.engines.formulas import evaluator, named
from abm.engines.runs import Failure, Job, Runs
from abm.engines.streams import EVENTS as EVENT_STREAM
from abm.engines.streams import NUMBERS, spawn
from abm.rules.system import AGE
from abm.rules.timeline import Leg


class Batch:
    """Counts by cell and replicate, padded to whole blocks of lanes.

    A cell is a compartment, or for `leap` one cohort of a compartment with continuous age.
    """

    def __init__(
        self, job: Job, founders: np.ndarray, first_cell: np.ndarray, lanes: int = 1
    ) -> None:
        self.job, self.first_cell, self.lanes = job, first_cell, lanes
        self.system, replicates = job.setup.system, len(job.replicates)
        width = -(-replicates // lanes) * lanes
        self.counts = np.repeat(founders.astype(float)[:, None], width, axis=1)
        self.streams = spawn(job.seed, EVENT_STREAM, job.replicates.start, width)
        self.numbers = spawn(job.seed, NUMBERS, job.replicates.start, width)
        self.ledger = np.zeros((BUDGET + 1, width))
        self.ledger[RUNNING, :replicates] = 1
        self.rows = np.empty((len(job.setup.timeline.times), len(first_cell) - 1, width))
        self.rows[0] = self.by_compartment()
        self.runs = Runs.blank(job)
        self.parameters = named(self.system.parameters, job.setup.values)
        self.cell_ages: np.ndarray | None = None  # the mean age in each cell

    def by_compartment(self) -> np.ndarray:
        if len(self.counts) == len(self.first_cell) - 1:
            return self.counts
        return np.add.reduceat(self.counts, self.first_cell[:-1])

    def cells(self, compartment: int) -> slice:
        return slice(self.first_cell[compartment], self.first_cell[compartment + 1])

    def readings(self) -> dict[str, Any]:
        """What formulas read, by symbol, with an entry for each replicate."""
        values = self.parameters | named(
            self.system.densities, self.by_compartment() / self.job.size
        )
        for total in self.system.totals:
            assert self.cell_ages is not None
            cells = np.r_[tuple(map(self.cells, total.members))]
            (weights,) = evaluator(total.weight)(values | {AGE.name: self.cell_ages[cells, None]})
            values[total.symbol.name] = (weights * self.counts[cells]).sum(axis=0) / self.job.size
        return values

    def fail(
        self, column: int, row: int, time: float, why: Callable[..., str], *details: Any
    ) -> None:
        """Stop one replicate, with a message from `failures`."""
        message = why(self.job.setup, time, self.by_compartment()[:, column], *details)
        self.runs.failures[self.job.replicates[column]] = Failure(int(row), message)
        self.ledger[RUNNING, column] = 0

    def allow_events(self, leg: Leg) -> None:
        """Set how many events show that an endless flow will never come to rest."""
        if leg.length < np.inf:
            self.ledger[BUDGET] = np.inf
        else:
            allowed = failures.RESTLESS_EVENTS_EACH * self.counts.sum(axis=0)
            self.ledger[BUDGET] = failures.RESTLESS_EVENTS + allowed

    def finish(self) -> Runs:
        runs, replicates = self.runs, len(self.job.replicates)
        with np.errstate(invalid="ignore"):
            runs.counts[:] = self.rows[:, :, :replicates].transpose(2, 0, 1)
        runs.events[:] = np.minimum(self.ledger[EVENTS, :replicates], 2.0**62)
        runs.clear_unreached()
        return runs
