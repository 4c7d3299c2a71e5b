"""Some replicates that run on counts, side by side, through a timeline."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from abm.engines.core import failures
from abm.engines.core.formulas import named
from abm.engines.core.positions import NOT_BEGUN, Stretch
from abm.engines.core.runs import Failure, Job, Runs
from abm.engines.core.snapshot import Snapshot
from abm.engines.kernels import streams
from abm.rules.system.channels import TIME
from abm.rules.system.timeline import Leg

# The rows of the ledger, through which a flow's kernel tells of each replicate.
# SPARED is the work that bulk steps have spared, in single events.
RUNNING, EVENTS, SPARED, BUDGET, FORMULA, VALUE = range(6)
# From here on they are 0 when a flow begins, and let a kernel take it up where it was left: the
# steps taken, which BUDGET limits; how long single events are to go on before a longer step is
# tried; and that step's length.
CLOCK, REACHED, STEPS, PATIENCE, HORIZON = range(6, 11)
# What is drawn for the time beyond the clock, and so is dropped from a copy.
DRAWN, WAIT, PICK = range(11, 14)
# A flow may be left within a step of many events, to be drawn again from its start. These rows then
# hold how far it is ahead of that start: in events, and from CHANGES on in each cell.
AHEAD, CHANGES = range(14, 16)

Steps = Sequence[Callable[[Leg], None]]


class Memory(NamedTuple):
    """All that there is of some replicates, each in a column."""

    counts: np.ndarray  # by cell
    streams: np.ndarray
    numbers: np.ndarray
    ledger: np.ndarray
    notes: np.ndarray  # what else an engine keeps during a leg


def _streams(seed: int, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    events, numbers = streams.EVENTS, streams.NUMBERS
    return streams.spawn(seed, events, first, count), streams.spawn(seed, numbers, first, count)


def start(
    job: Job, counts: np.ndarray, cells: np.ndarray | None = None, notes: int = 0
) -> Snapshot:
    """`cells` are the counts again, if they are split into cohorts. `notes` is a number of rows."""
    cells = counts if cells is None else cells
    ledger = np.zeros((CHANGES + len(cells), len(job.replicates)))
    ledger[RUNNING] = 1
    seeded = _streams(job.seed, job.replicates.start, len(job.replicates))
    memory = Memory(cells.astype(float), *seeded, ledger, np.zeros((notes, len(job.replicates))))
    return Snapshot(counts, np.zeros(len(job.replicates), np.int64), {}, memory)


def branch(snapshot: Snapshot, seed: int, clock: float) -> Snapshot:
    counts, _, _, ledger, notes = Memory(*snapshot.memory)
    counts, ledger = counts + ledger[CHANGES:], ledger.copy()
    ledger[EVENTS] += ledger[AHEAD]
    ledger[CLOCK], ledger[DRAWN:] = clock, 0
    seeded = _streams(seed, 0, counts.shape[1])
    return snapshot._replace(memory=Memory(counts, *seeded, ledger, notes))


def _padded(array: np.ndarray, width: int) -> np.ndarray:
    padded = np.zeros((len(array), width), array.dtype)
    padded[:, : array.shape[1]] = array
    return padded


class Batch:
    """Counts by cell and replicate, padded to whole blocks of lanes.

    A cell is a compartment, unless `ranks` says into how many cohorts each is split.
    """

    def __init__(
        self, job: Job, snapshot: Snapshot, ranks: Sequence[int] | None = None, lanes: int = 1
    ) -> None:
        self.job, self.system, self.lanes = job, job.setup.system, lanes
        self.first = np.cumsum([0, *(ranks or [1] * len(snapshot.counts))])
        width = -(-len(job.replicates) // lanes) * lanes
        padded = (_padded(array, width) for array in snapshot.memory)
        self.counts, self.streams, self.numbers, self.ledger, self.notes = padded
        self.living = self.counts[: self.first[self.system.living]]  # without the counters
        self.failures = dict(snapshot.failures)  # by column
        self.rows: np.ndarray | None = None  # by row, cell and column, if they are recorded
        self._stops = 0  # in the flow at hand
        self.resuming = False  # whether the flow at hand has begun before
        self.parameters = named(self.system.parameters, job.setup.values)  # as in the first leg
        self.values = np.repeat(job.setup.values[:, None], width, axis=1)  # in the leg at hand

    def readings(self, time: float, column: int | slice = slice(None)) -> dict[str, Any]:
        """What formulas read, by symbol, where no species has continuous age."""
        read = named(self.system.densities, self.counts[:, column] / self.job.size)
        read[TIME.name] = np.float64(time)
        if self.job.setup.inputs:
            return read | named(self.system.parameters, self.values[:, column])
        return read | self.parameters

    def _take(self, steps: Steps, leg: Leg) -> None:
        if self.job.setup.inputs:
            self.values[:, : len(self.job.replicates)] = self.job.draws.values_in(leg)
        steps[leg.step](leg)

    def begin(self, leg: Leg) -> tuple[np.ndarray, np.ndarray]:
        """Ready the ledger for a flow. Gives the times to stop at, and the rows to fill.

        A stop that is no mark fills the row of a later leg, which then writes its own.
        """
        self.ledger[REACHED] = self.ledger[AHEAD:] = 0
        if not self.resuming:
            self.ledger[CLOCK:], self.ledger[BUDGET], self.notes[:] = 0, np.inf, 0
            if leg.length == np.inf:
                allowed = failures.RESTLESS_EVENTS_EACH * self.living.sum(axis=0)
                self.ledger[BUDGET] = failures.RESTLESS_EVENTS + allowed
        marks = np.array(leg.stops if self.rows is not None else leg.marks, dtype=float)
        self._stops = len(marks)
        if leg.marks and self.rows is not None:
            return marks, self.rows[leg.row :]
        return marks, np.empty((1, *self.counts.shape))

    def record(self, leg: Leg) -> None:
        """After a pulse."""
        if leg.marks and self.rows is not None:
            self.rows[leg.row] = self.counts

    def short(self, leg: Leg) -> np.ndarray:
        """The columns that a flow has left short of its last mark."""
        wanted = self.ledger[RUNNING] * (0 if self.job.stop.is_set() else self._stops)
        return (self.ledger[REACHED] < wanted).nonzero()[0]

    def halted(self, leg: Leg) -> Iterator[tuple[int, int, float]]:
        """The column, row and time of each of those."""
        reached, clock = self.ledger[REACHED], self.ledger[CLOCK]
        for column in self.short(leg):
            yield column, leg.row + int(reached[column]), leg.model_time(clock[column])

    def fail(
        self, column: int, row: int, time: float, why: Callable[..., str], *details: Any
    ) -> None:
        """Stop one replicate, with a message from `failures`."""
        counts = np.add.reduceat(self.counts[:, column], self.first[:-1])
        message = why(self.job.setup, time, counts, *details)
        self.failures[int(column)] = Failure(row, message)
        self.ledger[RUNNING, column] = 0

    def _over(self) -> bool:
        return self.job.stop.is_set() or len(self.failures) == len(self.job.replicates)

    def _by_compartment(self, cells: np.ndarray) -> np.ndarray:
        cells = cells[..., : len(self.job.replicates)]
        if len(self.counts) < len(self.first):
            return cells
        return np.add.reduceat(cells, self.first[:-1], axis=-2)

    def _events(self) -> np.ndarray:
        events = self.ledger[EVENTS] + self.ledger[AHEAD]
        return np.minimum(events[: len(self.job.replicates)], 2.0**62).astype(np.int64)

    def run(self, steps: Steps) -> Runs:
        """Through the whole timeline, recording its rows."""
        timeline, runs = self.job.setup.timeline, Runs.blank(self.job)
        self.rows = np.zeros((len(timeline.times) + 1, *self.counts.shape))
        self.rows[0] = self.counts
        for leg in timeline.legs:
            if self._over():
                break
            self._take(steps, leg)
        with np.errstate(invalid="ignore"):  # a failed replicate may hold anything
            runs.counts[:] = self._by_compartment(self.rows[:-1]).transpose(2, 0, 1)
        runs.events[:] = self._events()
        runs.failures = {runs.replicates[column]: why for column, why in self.failures.items()}
        runs.clear_unreached()
        return runs

    def advance(self, steps: Steps, way: Iterable[Stretch]) -> Snapshot:
        for leg, since in way:
            if self._over():
                break
            self.resuming = since != NOT_BEGUN
            self._take(steps, leg)
        self.counts[:, list(self.failures)] = 0
        arrays = self.counts, self.streams, self.numbers, self.ledger, self.notes
        memory = Memory(*(array[:, : len(self.job.replicates)] for array in arrays))
        counts = self._by_compartment(self.counts + self.ledger[CHANGES:]).astype(np.int64)
        return Snapshot(counts, self._events(), self.failures, memory)
