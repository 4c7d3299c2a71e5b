"""One point of a result, as arrays that are read a part at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.parts import Span
from abm.experiments.storage.tables import (
    bin_columns,
    moment_columns,
    own_column,
    stacked,
    tabulate_places,
)
from abm.rules.system.setup import Setup

if TYPE_CHECKING:
    import pandas as pd

    from abm.experiments.results.reading import Reader


class Batch(NamedTuple):
    replicates: np.ndarray
    counts: np.ndarray  # by replicate, recorded row and compartment
    ages: np.ndarray | None = None  # by replicate, recorded row, aged compartment and bin
    places: np.ndarray | None = None  # by replicate, mapped row, place and compartment
    traits: np.ndarray | None = None  # by replicate, recorded row and bin, trait after trait
    moments: np.ndarray | None = None  # by replicate, recorded row, trait and (mean, sd)


class Point:
    """The runs and the limit at one point of a sweep, or of an experiment without one."""

    def __init__(self, reader: Reader, index: int) -> None:
        self._reader = reader
        self.index = index
        self.values: dict[str, Any] = reader.experiment.points[index]
        self.experiment: Experiment = reader.experiment.at(index)
        self.size = self.experiment.size

    def __repr__(self) -> str:
        return f"<Point {self.index} of {self.experiment.name}: {self.values}>"

    @property
    def setup(self) -> Setup:
        return self.experiment.setup()

    @cached_property
    def rows(self) -> np.ndarray:
        """The rows of the setup's timeline that were recorded."""
        return self.experiment.rows()

    @cached_property
    def mapped(self) -> np.ndarray:
        """The positions among the recorded rows at which each place was recorded."""
        return self.experiment.mapped()

    @property
    def times(self) -> np.ndarray:
        return self.setup.timeline.times[self.rows]

    @property
    def stages(self) -> tuple[str, ...]:
        return tuple(self.setup.timeline.stages[row] for row in self.rows)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.setup.system.columns

    def tabulate(self, states: np.ndarray) -> np.ndarray:
        """From (…, recorded row, compartment) to (…, recorded row, column)."""
        return self.setup.tabulate(states, self.rows)

    def tabulate_places(self, states: np.ndarray) -> np.ndarray:
        """From (…, mapped row, place, compartment) to (…, mapped row, place, column)."""
        return tabulate_places(self.setup, states, self.rows[self.mapped])

    @property
    def agents(self) -> pd.DataFrame:
        """This point's rows of the result's table."""
        return self._reader.frame("agents", np.array([self.index]))

    @cached_property
    def failures(self) -> pd.DataFrame:
        """The replicates that failed. A row with no replicate is the limit's."""
        self._reader.know_limit()
        return self._reader.frame("failures", np.array([self.index]))

    @cached_property
    def _failed(self) -> np.ndarray:
        if not self._reader.spans("failures", self.index):
            return np.zeros(0, np.int64)
        failures = self._reader.frame("failures", np.array([self.index]))
        return failures["replicate"].dropna().to_numpy(np.int64)

    @property
    def replicates(self) -> int:
        """How many ran to the end."""
        spans = self._reader.spans("agents", self.index)
        return sum(len(span.replicates) for span in spans) - len(self._failed)

    @property
    def _compartments(self) -> list[str]:
        return [compartment.name for compartment in self.setup.system.compartments]

    @property
    def _bins(self) -> list[str]:
        return bin_columns(self.setup.system, self.experiment.age_bins)

    def _by_age(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(*flat.shape[:-1], -1, self.experiment.age_bins)

    @property
    def _count(self) -> list[str]:
        return [own_column(self._reader.experiment, "count", swept_only=True)]

    def _by_place(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(*flat.shape[:-2], len(self.mapped), -1, flat.shape[-1])

    def _by_value(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(*flat.shape[:-2], -1, sum(len(s.middles) for s in self.setup.scales))

    def _by_trait(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(*flat.shape[:-1], -1, 2)

    def _whole_spans(self) -> Iterator[tuple[Span, np.ndarray]]:
        for span in self._reader.spans("agents", self.index):
            if len(whole := np.setdiff1d(np.array(span.replicates), self._failed)):
                yield span, whole

    def _stack(self, name: str, span: Span, whole: np.ndarray, columns: list[str]) -> np.ndarray:
        table = self._reader.rows(name, span, self.index, ["replicate", *columns])
        if len(whole) < len(span.replicates):
            table = table.filter(np.isin(table["replicate"].to_numpy(), whole))
        return stacked(table, columns).reshape(len(whole), -1, len(columns))

    def batches(
        self, ages: bool = False, places: bool = False, traits: bool = False
    ) -> Iterator[Batch]:
        """The replicates that ran to the end, in order. What was not recorded is None."""
        wanted = {}
        if ages and self._bins:
            wanted["ages"] = ("ages", self._bins, self._by_age)
        if places and len(self.mapped):
            wanted["places"] = ("places", self._compartments, self._by_place)
        if traits and self.setup.scales:
            wanted["traits"] = ("traits", self._count, self._by_value)
            wanted["moments"] = ("agents", moment_columns(self.setup.system), self._by_trait)
        for span, whole in self._whole_spans():
            more = {
                name: shaped(self._stack(table, span, whole, columns))
                for name, (table, columns, shaped) in wanted.items()
            }
            yield Batch(whole, self._stack("agents", span, whole, self._compartments), **more)

    def counts(self, most: int | None = None) -> np.ndarray:
        """The first `most` whole replicates, by replicate, recorded row and compartment."""
        held = [np.zeros((0, len(self.rows), len(self._compartments)), np.int64)]
        for batch in self.batches():
            held.append(batch.counts)
            if most is not None and sum(map(len, held)) >= most:
                break
        return np.concatenate(held)[:most]

    def _solved(self, table: str, columns: list[str], rows: int | None = None) -> np.ndarray:
        for span in self._reader.spans(table, self.index):
            if len(held := self._reader.rows(table, span, self.index, columns)):
                return stacked(held, columns)
        return np.full((len(self.rows) if rows is None else rows, len(columns)), np.nan)

    def limit(self) -> np.ndarray:
        """Size × density, by recorded row and compartment, from the start as it was given."""
        return self._solved("limit", self._compartments)

    def limit_ages(self) -> np.ndarray | None:
        """Size × density, by recorded row, aged compartment and bin."""
        return self._by_age(self._solved("limit_ages", self._bins)) if self._bins else None

    def limit_places(self) -> np.ndarray | None:
        """Size × density, by mapped row, place and compartment."""
        if (places := self.setup.places) is None or not len(self.mapped):
            return None
        rows = len(self.mapped) * len(places)
        return self._by_place(self._solved("limit_places", self._compartments, rows))

    def limit_traits(self) -> np.ndarray | None:
        """Size × density, by recorded row and bin, trait after trait."""
        if not (bins := sum(len(scale.middles) for scale in self.setup.scales)):
            return None
        return self._by_value(self._solved("limit_traits", self._count, len(self.rows) * bins))

    def limit_moments(self) -> np.ndarray | None:
        """By recorded row, trait and (mean, sd)."""
        names = moment_columns(self.setup.system)
        return self._by_trait(self._solved("limit", names)) if names else None

    @cached_property
    def _limit_notes(self) -> tuple[dict[int, str], dict[int, float]]:
        self._reader.know_limit()
        return self._reader.limit_notes(np.array([self.index]))

    @property
    def no_limit(self) -> str:
        """Why the limit was not solved. Empty if it was, or if it failed."""
        return self._limit_notes[0].get(self.index, "")

    @property
    def limit_error(self) -> float | None:
        """The relative error of a limit with places or traits, if it has a grid of its own."""
        return self._limit_notes[1].get(self.index)
