"""Some replicates that run on counts, side by side, through a timeline."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from abm.engines.core import failures
from abm.engines.core.formulas import named
from abm.engines.core.runs import Failure, Job, Runs
from abm.engines.kernels import streams
from abm.rules.system.timeline import Leg

# The rows of the ledger, through which a flow's kernel tells of each replicate.
RUNNING, CLOCK, REACHED, EVENTS, BUDGET, FORMULA, VALUE = range(7)


class Batch:
    """Counts by cell and replicate, padded to whole blocks of lanes.

    A cell is a compartment, unless `founders` splits it into cohorts.
    """

    def __init__(
        self, job: Job, founders: Sequence[Sequence[float]] | None = None, lanes: int = 1
    ) -> None:
        self.job, self.system, self.lanes = job, job.setup.system, lanes
        founders = founders or [[count] for count in job.setup.counts(job.size)]
        self.first = np.cumsum([0, *map(len, founders)])
        width = -(-len(job.replicates) // lanes) * lanes
        self.counts = np.repeat(np.concatenate(founders, dtype=float)[:, None], width, axis=1)
        self.streams = streams.spawn(job.seed, streams.EVENTS, job.replicates.start, width)
        self.numbers = streams.spawn(job.seed, streams.NUMBERS, job.replicates.start, width)
        self.ledger = np.zeros((VALUE + 1, width))
        self.ledger[RUNNING, : len(job.replicates)] = 1
        self.rows = np.zeros((len(job.setup.timeline.times), *self.counts.shape))
        self.rows[0] = self.counts
        self.runs = Runs.blank(job)
        self.parameters = named(self.system.parameters, job.setup.values)

    def readings(self, column: int | slice = slice(None)) -> dict[str, Any]:
        """What formulas read, by symbol, where no species has continuous age."""
        densities = self.counts[:, column] / self.job.size
        return self.parameters | named(self.system.densities, densities)

    def begin(self, leg: Leg) -> tuple[np.ndarray, np.ndarray]:
        """Ready the ledger for a flow. Gives the times to stop at, and the rows to fill."""
        self.ledger[BUDGET] = np.inf
        if leg.length == np.inf:
            allowed = failures.RESTLESS_EVENTS_EACH * self.counts.sum(axis=0)
            self.ledger[BUDGET] = failures.RESTLESS_EVENTS + allowed
        if leg.marks:
            return np.array(leg.marks, dtype=float), self.rows[leg.row :]
        return np.array([leg.length], dtype=float), np.empty_like(self.rows[:1])

    def halted(self, leg: Leg) -> Iterator[tuple[int, int, float]]:
        """The column, row and time of each replicate that a flow left short of its end."""
        reached, clock = self.ledger[REACHED], self.ledger[CLOCK]
        short = reached < self.ledger[RUNNING] * max(len(leg.marks), 1)
        for column in () if self.job.stop.is_set() else short.nonzero()[0]:
            yield column, leg.row + int(reached[column]), leg.model_time(clock[column])

    def fail(
        self, column: int, row: int, time: float, why: Callable[..., str], *details: Any
    ) -> None:
        """Stop one replicate, with a message from `failures`."""
        counts = np.add.reduceat(self.counts[:, column], self.first[:-1])
        message = why(self.job.setup, time, counts, *details)
        self.runs.failures[self.job.replicates[column]] = Failure(row, message)
        self.ledger[RUNNING, column] = 0

    def run(self, steps: Sequence[Callable[[Leg], None]]) -> Runs:
        runs, replicates = self.runs, len(self.job.replicates)
        for leg in self.job.setup.timeline.legs:
            if self.job.stop.is_set() or len(runs.failures) == replicates:
                break
            steps[leg.step](leg)
        rows = self.rows[:, :, :replicates]
        if len(self.counts) >= len(self.first):
            rows = np.add.reduceat(rows, self.first[:-1], axis=1)
        with np.errstate(invalid="ignore"):  # a failed replicate may hold anything
            runs.counts[:] = rows.transpose(2, 0, 1)
        runs.events[:] = np.minimum(self.ledger[EVENTS, :replicates], 2.0**62)
        runs.clear_unreached()
        return runs
