"""The readings of places, traits and ages, as further columns of a sample.

The tests of counts take one individual as the least that matters. So each reading is scaled by the
number of individuals that the limit has: a share becomes the count that it would be among those,
and a mean that is one standard deviation too high becomes twice their number. The scale is the same
for all runs that are compared, so it favours none.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from abm.limits.core.trajectory import Trajectory
from abm.limits.solve import solve
from abm.rules.system.setup import Setup
from abm.validation.statistics.blocks import blocks_of
from abm.validation.statistics.details import Detail, Details, by_column
from abm.validation.statistics.readings import CROWDING, PLACES, SHARE, STATES, Reader, readers

if TYPE_CHECKING:
    from abm.engines.core.runs import Runs
    from abm.limits.core.noise import Noise

MAPS = 8  # rows at even steps; and as many again, closer together, near the start
CLUMPED = 0.05  # chance may raise the crowding by this share, and runs still be near the limit
_ROUGH = 0.01


def _few(number: int) -> np.ndarray:
    """Some of this many rows, with the last."""
    even, early = np.linspace(0, number - 1, MAPS + 1), np.geomspace(1, max(number, 1), MAPS) - 1
    return np.unique(np.round([*even, *early]).astype(np.int64)) if number else np.arange(0)


class Pattern:
    """Arrays are by row of the sample and by reading, and NaN in rows that have no record of it.

    Attributes:
        looked: The rows of the timeline at which the limit is wanted by place.
        mapped: Those at which runs are read by place.
    """

    def __init__(self, setup: Setup, rows: np.ndarray, details: Details) -> None:
        self.setup, self.rows, self.details = setup, rows, details
        self._kept = _few(len(details.mapped))
        self.mapped = rows[details.mapped[self._kept]]
        self.blocks = None if setup.places is None else blocks_of(setup.places)
        self.looked = np.union1d(self.mapped, _few(rows[-1] + 1) if self.blocks else rows[:0])
        self.solution = self.solve(setup)
        self._limit = self._detail(self.solution, self.solution.states, self.looked)
        self._readers = list(readers(setup, details, self.blocks, self._limit))
        self.readings = [reading for reader in self._readers for reading in reader.readings]
        self.kinds = np.array([one.kind for one in self._readers for _ in one.readings], dtype=str)
        self.forms = np.array([reading.form for reading in self.readings], dtype=str)

    def solve(self, setup: Setup, rough: float = 0) -> Trajectory:
        """The limit of a setup like this one, which may end sooner."""
        mapped = tuple(self.looked[self.looked < len(setup.timeline.times)].tolist())
        return solve(setup, age_bins=self.details.age_bins, rough=rough, mapped=mapped)

    def fits(self, setup: Setup) -> bool:
        """Whether another setup has these places and bins, so that it can be read alike."""

        def frame(of: Setup) -> tuple[object, ...]:
            numbers = None if of.places is None else of.places.numbers.tobytes()
            return of.system.compartments, numbers, of.scales, of.max_ages

        return frame(setup) == frame(self.setup)

    def _detail(self, found: Runs | Trajectory, totals: np.ndarray, mapped: np.ndarray) -> Detail:
        """Beyond the end of what was found, its last row stands in."""
        rows, axis = self.rows[self.details.rows], totals.ndim - 2
        tables = {
            name: table.take(rows, axis, mode="clip")
            for name in ("traits", "moments", "ages")
            if (table := getattr(found, name)) is not None
        }
        if self.details.placed and found.places is not None:
            places = found.places.take(np.searchsorted(mapped, self.mapped), axis, mode="clip")
            tables["places"] = by_column(self.setup, self.details.placed, places)
        if self.details.banded:
            tables["states"] = totals.take(self.rows, axis, mode="clip")
        return Detail(**tables)

    def _at(self, reader: Reader) -> np.ndarray:
        if reader.kind == STATES:
            return np.arange(len(self.rows))
        return self.details.mapped[self._kept] if reader.kind == PLACES else self.details.rows

    def _gathered(
        self, part: Callable[[Reader], np.ndarray | float], leading: tuple[int, ...] = ()
    ) -> np.ndarray:
        table, first = np.full((*leading, len(self.rows), len(self.readings)), np.nan), 0
        with np.errstate(all="ignore"):
            for reader in self._readers:
                columns = slice(first, first := first + len(reader.readings))
                table[..., self._at(reader), columns] = part(reader)
        # Founders are placed and aged by rule, and the start is checked by itself.
        table[..., self.rows == 0, :] = np.nan
        return table

    def densities(self, solution: Trajectory) -> np.ndarray:
        """Of the individuals behind each reading."""

        def of(reader: Reader) -> np.ndarray:
            states = solution.states.take(self.rows[self._at(reader)], 0, mode="clip")
            return by_column(self.setup, (reader.column,), states)

        return self._gathered(of)

    @cached_property
    def density(self) -> np.ndarray:
        return self.densities(self.solution)

    @cached_property
    def _units(self) -> np.ndarray:
        return self._gathered(lambda reader: reader.units(self._limit))

    @cached_property
    def _origins(self) -> np.ndarray:
        values = np.nan_to_num(self._gathered(lambda reader: reader.read(self._limit, False)))
        return np.where(self.forms == SHARE, 0.0, values - self._units)

    def scale(self, size: float) -> np.ndarray:
        return np.asarray(np.maximum(self.density * size, 1) / self._units)

    def natural(self, values: np.ndarray, size: float) -> np.ndarray:
        """Scaled readings, back in their own units."""
        return np.asarray(values / self.scale(size) + self._origins)

    def _read(self, detail: Detail, size: float, leading: tuple[int, ...]) -> np.ndarray:
        values = self._gathered(lambda reader: reader.read(detail, bool(leading)), leading)
        return np.asarray((values - self._origins) * self.scale(size))

    def of_records(self, detail: Detail, size: float, replicates: int) -> np.ndarray:
        if detail.places is not None:
            detail = detail._replace(places=detail.places[:, self._kept])
        return self._read(detail, size, (replicates,))

    def of_runs(self, runs: Runs, size: float) -> np.ndarray:
        detail = self._detail(runs, runs.counts, np.array(runs.mapped))
        return self._read(detail, size, (len(runs.replicates),))

    def of_limit(self, solution: Trajectory, size: float) -> np.ndarray:
        """Zero where it has nobody."""
        detail = self._detail(solution, solution.states, self.looked)
        return np.asarray(np.nan_to_num(self._read(detail, size, ())))

    def variances(self, noise: Noise, asked: np.ndarray, size: float) -> np.ndarray:
        """NaN also in the rows of the timeline that were not `asked`, and where noise is silent."""

        def of(reader: Reader) -> np.ndarray:
            rows = self.rows[self._at(reader)]
            where = np.minimum(np.searchsorted(asked, rows), len(asked) - 1)
            found = reader.variances(self._limit, noise, where)
            return np.where((asked[where] == rows)[:, None], np.maximum(found, 0), np.nan)

        return np.asarray(self._gathered(of) * self.scale(size) ** 2 / size)

    def slack(self, size: float) -> np.ndarray:
        """How far the limit's own grid of traits or ages may move each reading.

        That grid is refined for counts and moments. Bins can be further off, which a rough
        solution shows.
        """
        slack = np.nan_to_num(CLUMPED * (self.forms == CROWDING) * self.density * size)
        if self.solution.error and (gridded := self.kinds != PLACES).any():
            fine, rough = self.solution, self.solve(self.setup, _ROUGH)
            slack += gridded * np.abs(self.of_limit(fine, size) - self.of_limit(rough, size))
        return np.asarray(slack)

    def company(self, size: float) -> np.ndarray:
        """By looked row and species, how many share a place with its average individual."""
        assert self.solution.places is not None
        held = by_column(self.setup, tuple(self.setup.model.by_name), self.solution.places)
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(held / held.sum(axis=1, keepdims=True))
        return np.asarray((held * shares).sum(axis=1) * size)
