"""What every engine takes, and what it gives back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abm.engines.core import failures
from abm.rules.system.draws import Draws, draw
from abm.rules.system.setup import Setup


class Stop:
    """A request to give up, which compiled code can read while it runs."""

    def __init__(self) -> None:
        self.flag = np.zeros(1, dtype=np.int64)

    def set(self) -> None:
        self.flag[0] = 1

    def is_set(self) -> bool:
        return bool(self.flag[0])


@dataclass(frozen=True)
class Job:
    """Some replicates of one setup."""

    setup: Setup
    size: float
    seed: int
    replicates: range
    max_population: int  # a replicate with more individuals than this stops, and fails
    tolerance: float = 0.0  # of `leap`
    age_bins: int = 0  # how many equal bins of age to record in each row
    stop: Stop = field(default_factory=Stop)  # once it is set, the engine may return anything
    given: Draws | None = None  # in place of those that the seed gives
    mapped: tuple[int, ...] = ()  # the rows, in order, at which to record each place

    def part(self, first: int, end: int) -> Job:
        """The replicates at these places."""
        replicates = self.replicates[first:end]
        if len(replicates) == len(self.replicates):
            return self
        given = self.given and self.given.chosen(first + np.arange(len(replicates)))
        return replace(self, replicates=replicates, given=given)

    @cached_property
    def draws(self) -> Draws:
        return self.given or draw(self.setup, self.seed, self.replicates, self.size)

    @cached_property
    def founders(self) -> np.ndarray:
        """By compartment and replicate. One whose start is impossible has none."""
        counts = self.draws.counts
        return counts * ~self._overfull if self.setup.starts else counts

    def founders_by_place(self, index: int) -> np.ndarray:
        """One replicate's `founders`, by place and compartment, as a new array."""
        return self.draws.by_place(index) * self.founders[:, index].any()

    @cached_property
    def _overfull(self) -> np.ndarray:
        return self.draws.counts.sum(axis=0) > self.max_population

    @cached_property
    def doomed(self) -> dict[int, tuple[float, Failure]]:
        """By place, the replicates that an input or a drawn start will stop, and at what time."""
        found = self.draws.failures.items()
        doomed = {place: (time, Failure(row, why)) for place, (row, time, why) in found}
        for place in np.flatnonzero(self._overfull).tolist() if self.setup.starts else ():
            counts = self.draws.counts[:, place].tolist()
            doomed[place] = (
                0,
                Failure(0, failures.too_many(self.setup, 0, counts, self.max_population)),
            )
        return doomed


class Failure(NamedTuple):
    row: int  # the first row that the replicate did not reach
    message: str


@dataclass
class Runs:
    """The rows of some replicates. Those that a failed replicate did not reach hold zeros."""

    replicates: range
    counts: np.ndarray  # by replicate, row and compartment, summed over places
    events: np.ndarray  # how many times a rule of a flow fired, by replicate
    ages: np.ndarray | None = None  # counts by replicate, row, aged compartment and bin
    failures: dict[int, Failure] = field(default_factory=dict)  # by the replicate's number
    places: np.ndarray | None = None  # counts by replicate, mapped row, place and compartment
    traits: np.ndarray | None = None  # counts by replicate, row and bin, trait after trait
    moments: np.ndarray | None = None  # by replicate, row, trait and (mean, sd); NaN of nobody
    clipped: np.ndarray | None = None  # new values by replicate, trait and (all, below, above)
    mapped: tuple[int, ...] = ()

    @classmethod
    def blank(cls, job: Job) -> Runs:
        system, shape = job.setup.system, (len(job.replicates), len(job.setup.timeline.times))
        binned = (*shape, len(system.aged), job.age_bins)
        runs = cls(
            job.replicates,
            np.zeros((*shape, len(system.compartments)), dtype=np.int64),
            np.zeros(shape[0], dtype=np.int64),
            np.zeros(binned, dtype=np.int64) if all(binned) else None,
            mapped=job.mapped,
        )
        if (places := job.setup.places) is not None:
            by_place = (shape[0], len(job.mapped), len(places), len(system.compartments))
            runs.places = np.zeros(by_place, dtype=np.int64)
        if scales := job.setup.scales:
            runs.traits = np.zeros((*shape, sum(len(s.middles) for s in scales)), dtype=np.int64)
            runs.moments = np.full((*shape, len(scales), 2), np.nan)
            runs.clipped = np.zeros((shape[0], len(scales), 3), dtype=np.int64)
        return runs

    def stop_doomed(self, job: Job) -> Runs:
        """Unless they have failed before."""
        for place, (_, failure) in job.doomed.items():
            if failure.row <= self.failures.get(self.replicates[place], failure).row:
                self.failures[self.replicates[place]] = failure
        if job.doomed:
            self.clear_unreached()
        return self

    def clear_unreached(self) -> None:
        for number, failure in self.failures.items():
            index = number - self.replicates.start
            for table in (self.counts, self.ages, self.traits):
                if table is not None:
                    table[index, failure.row :] = 0
            if self.moments is not None:
                self.moments[index, failure.row :] = np.nan
            if self.places is not None:
                self.places[index, np.searchsorted(self.mapped, failure.row) :] = 0

    @classmethod
    def joined(cls, parts: Sequence[Runs]) -> Runs:
        """Consecutive batches as one."""
        if len(parts) == 1:
            return parts[0]
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name, value in vars(parts[0]).items()
            if isinstance(value, np.ndarray)
        }
        return replace(
            parts[0],
            replicates=range(parts[0].replicates.start, parts[-1].replicates.stop),
            failures={n: failure for part in parts for n, failure in part.failures.items()},
            **arrays,  # type: ignore[arg-type]
        )
