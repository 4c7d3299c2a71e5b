"""The runs to be judged, in one form whoever made them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from abm.errors import InputError
from abm.experiments.results.inside import looking_inside
from abm.experiments.results.point import Point
from abm.experiments.results.result import Result, open_result
from abm.limits.choice import ClassLimit, limit_of
from abm.rules.system.draws import draw
from abm.rules.system.inside import up_to_row
from abm.rules.system.setup import Setup
from abm.validation.statistics.circumstances import Circumstances, most_cases
from abm.validation.statistics.details import (
    NO_DETAILS,
    Detail,
    Details,
    banded_species,
    details_of,
)
from abm.validation.statistics.pattern import Pattern

BATCH_CELLS = 1_000_000  # how many counts are worked on at once


@dataclass(frozen=True, eq=False)
class Sample:
    """Replicates of one setup at one size. They are read in batches, and more than once."""

    setup: Setup  # starting from the founders of this size
    size: float
    rows: np.ndarray  # of the timeline, increasing
    columns: tuple[str, ...]
    source: Callable[[], Iterator[np.ndarray]]  # by replicate, row and column; NaN if unseen
    replicates: int
    failed: int = 0  # further replicates, which did not finish
    tolerance: float = 0.0  # of `leap`
    seen: np.ndarray | None = None  # which counts each replicate has, where some are missing
    stoppers: tuple[int, ...] = ()  # columns whose extinction ended the record of the others
    workers: int = 1  # the cores that exact runs to compare with may take
    circumstances: Circumstances | None = None  # where the replicates were not all given the same
    spared: int = 0  # further replicates, which would each need a limit of their own
    details: Details | None = None  # the places, traits and ages that were recorded
    pattern: Pattern | None = None  # whose readings follow the counts, once they have been `read`
    exact: bool = False  # whether the exact engine made them

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of all that `source` gives: the columns, and then the readings."""
        readings = self.pattern.readings if self.pattern else ()
        return (*self.columns, *(reading.name for reading in readings))

    def read(self) -> Sample:
        """With its pattern, if it has one. That takes the limit, and so may raise `RunError`."""
        details, replicates = self.details, self.replicates
        if self.pattern or not (details or self.in_classes):
            return self
        banded = banded_species(self.setup, self.columns)
        pattern = Pattern(self.setup, self.rows, replace(details or NO_DETAILS, banded=banded))
        if not pattern.readings:
            return replace(self, pattern=pattern)
        places = {name: place for place, name in enumerate(self.columns)}
        states = [places.get(held.name, 0) for held in self.setup.system.compartments]

        def source() -> Iterator[np.ndarray]:
            left, plain = replicates, ((counts, Detail()) for counts in self.source())
            for counts, detail in details.source() if details else plain:
                detail = detail._replace(states=counts[..., states]) if banded else detail
                readings = pattern.of_records(detail, self.size, len(counts))
                yield np.concatenate([counts, readings], axis=-1)[:left]
                if (left := left - len(counts)) <= 0:
                    break

        return replace(self, source=source, pattern=pattern)._held()

    def _held(self) -> Sample:
        """In memory, if it is small."""
        if self.replicates * len(self.rows) * len(self.names) > BATCH_CELLS:
            return self
        held = list(self.source())
        return replace(self, source=lambda: iter(held))

    def natural(self, values: np.ndarray) -> np.ndarray:
        """Values by row and name, with the readings in their own units."""
        if self.pattern is None:
            return values
        counts, readings = np.split(values, [len(self.columns)], axis=-1)
        return np.concatenate([counts, self.pattern.natural(readings, self.size)], axis=-1)

    @property
    def blind(self) -> bool:
        """Whether the runs had weather that is not known, so that no limit is theirs."""
        known = self.circumstances and self.circumstances.draws
        return bool(self.setup.inputs.climates) and not known

    @property
    def in_classes(self) -> bool:
        """Whether its limit is the one for places, traits and many states."""
        return isinstance(limit_of(self.setup), ClassLimit)

    @cached_property
    def times(self) -> np.ndarray:
        return self.setup.timeline.times[self.rows]

    @cached_property
    def stages(self) -> np.ndarray:
        return np.array(self.setup.timeline.stages)[self.rows]

    @cached_property
    def inside(self) -> np.ndarray:
        """Which of its rows lie inside a flow, apart from those that the schedule records."""
        return ~np.isin(self.rows, self.setup.timeline.plain)

    @cached_property
    def species(self) -> list[int]:
        """The columns that count a whole species."""
        return [i for i, name in enumerate(self.columns) if name in self.setup.model.by_name]

    @cached_property
    def lineages(self) -> list[int]:
        """The columns that can go extinct: species, then broods."""
        others = {*self.setup.system.groups, *self.setup.system.counters}
        return self.species + [i for i, name in enumerate(self.columns) if name not in others]

    @cached_property
    def _chosen(self) -> list[int]:
        places = {name: place for place, name in enumerate(self.setup.system.columns)}
        return [places[name] for name in self.columns]

    @cached_property
    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct memberships, and which of them each row has."""
        years, cycles = self.setup.timeline.years, self.setup.system.cycles
        phases = [years[name][self.rows] % cycle for name, cycle in cycles.items()]
        _, first, which = np.unique(
            [np.zeros_like(self.rows), *phases], axis=1, return_index=True, return_inverse=True
        )
        matrices = [self.setup.membership(row)[self._chosen] for row in self.rows[first]]
        return np.array(matrices, dtype=float), which.ravel()

    def members(self, at: int | np.ndarray) -> np.ndarray:
        """Zeros and ones by column and compartment, in the row or rows at these places."""
        matrices, which = self._members
        return matrices[which[at]]

    def tabulate(self, states: np.ndarray) -> np.ndarray:
        """From (…, recorded row, compartment) to (…, recorded row, column), as floats."""
        if self.in_classes:  # whose memberships may be too large to multiply by
            return self.setup.tabulate(states, self.rows)[..., self._chosen].astype(float)
        matrices, which = self._members
        if len(matrices) == 1:
            return states @ matrices[0].T
        table = np.empty((*states.shape[:-1], len(self.columns)))
        for phase, matrix in enumerate(matrices):
            table[..., which == phase, :] = states[..., which == phase, :] @ matrix.T
        return table

    def batches(self) -> Iterator[np.ndarray]:
        most = max(1, BATCH_CELLS // (len(self.rows) * len(self.names)))
        for counts in self.source():
            for start in range(0, len(counts), most):
                yield counts[start : start + most]

    def head(self, most: int) -> np.ndarray:
        """The counts of the first replicates."""
        parts, held = [], 0
        for counts in self.batches():
            parts.append(counts[: most - held])
            held += len(parts[-1])
            if held >= most:
                break
        return np.concatenate(parts)

    def beginning(self, rows: int) -> Sample:
        """The same runs, in their first rows alone. They must have no pattern."""
        return replace(
            self,
            setup=up_to_row(self.setup, self.rows[rows - 1]),
            rows=self.rows[:rows],
            source=lambda: (counts[:, :rows] for counts in self.source()),
            seen=None if self.seen is None else self.seen[:, :rows],
        )

    def affordable(self) -> Sample:
        """The first runs, as far as each can have the limit of its own circumstances."""
        given, most = self.circumstances, most_cases(self.setup)
        if given is None or len(given.rows) <= most:
            return self
        kept = int(np.sort(np.unique(given.which, return_index=True)[1])[most])
        counts = self.head(kept)
        return replace(
            self,
            source=lambda: iter([counts]),
            replicates=kept,
            failed=round(self.failed * kept / self.replicates),
            circumstances=given.first(kept),
            spared=self.spared + self.replicates - kept,
        )

    @classmethod
    def to_judge(cls, point: Point, *, inside: bool = True) -> Sample:
        """As `of`, with all else that was recorded, and each replicate's weather and start."""
        merged = looking_inside(point) if inside else point
        sample = cls.of(merged)

        def counts() -> Iterator[np.ndarray]:
            return (sample.tabulate(batch.counts.astype(float)) for batch in merged.batches())

        rows = np.searchsorted(sample.rows, merged.setup.timeline.plain[point.rows])
        exact = point.experiment.engine == "exact"
        sample = replace(sample, details=details_of(point, rows, counts), exact=exact)
        if not (sample.setup.random and sample.replicates):
            return sample
        most, numbers = most_cases(sample.setup), list[int]()
        for batch in point.batches():
            numbers += batch.replicates.tolist()
            if len(numbers) > most:
                break
        held = np.array(numbers[: most + 1])
        drawn = draw(sample.setup, point.experiment.seed, range(held[-1] + 1), sample.size)
        given = Circumstances.drawn(drawn.chosen(held), np.arange(len(held)))
        return replace(sample, circumstances=given).affordable()

    @classmethod
    def of(cls, point: Point) -> Sample:
        """The whole replicates of one point of a result."""

        def source() -> Iterator[np.ndarray]:
            for batch in point.batches():
                for start in range(0, len(batch.counts), most):
                    yield sample.tabulate(batch.counts[start : start + most].astype(float))

        most = max(1, BATCH_CELLS // (len(point.rows) * len(point.columns)))
        whole = point.replicates == point.experiment.replicates
        sample = cls(
            point.setup.rounded(point.size),
            point.size,
            np.asarray(point.rows),
            tuple(point.columns),
            source,
            point.replicates,
            failed=0 if whole else int(point.failures["replicate"].notna().sum()),
            tolerance=point.experiment.tolerance or 0.0,
        )
        return sample._held()


def previous_rows(seen: np.ndarray) -> np.ndarray:
    """Along axis 1, the place of the last earlier entry that was seen; -1 where there is none."""
    places = np.arange(seen.shape[1]).reshape(-1, *[1] * (seen.ndim - 2))
    latest = np.maximum.accumulate(np.where(seen, places, -1), axis=1)
    return np.concatenate([np.full_like(latest[:, :1], -1), latest[:, :-1]], axis=1)


def as_result(given: Any) -> Result:
    """A result, or the one in a folder."""
    if isinstance(given, str | PathLike):
        return open_result(given)
    if not isinstance(given, Result):
        raise InputError(
            f"A {type(given).__name__} is not a result. Give what abm.run returns, or its folder; "
            "for a table of runs, use abm.compare."
        )
    return given
