"""The tables of an experiment, read only when they are asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.errors import InputError
from abm.experiments.execution.plan import missing
from abm.experiments.results.point import Point
from abm.experiments.results.reading import Reader
from abm.experiments.results.selecting import matching
from abm.experiments.settings.catalogue import EXPERIMENT_FILE
from abm.experiments.settings.experiment import Experiment, resolve_saved
from abm.experiments.settings.readers import about, read_choice
from abm.experiments.storage.exporting import Target, csv_target
from abm.experiments.storage.folder import claimed, empty_folder, stamp_of
from abm.experiments.storage.parts import TABLES, Parts, point_groups
from abm.experiments.storage.versions import versions
from abm.rules.model.definition import Model

if TYPE_CHECKING:
    import pandas as pd


class Result:
    """What `abm.run` and `abm.open_result` give.

    Each table is loaded whole when first used. For a large sweep, choose points with `where`
    first, or loop over the result: that gives one point at a time.
    """

    def __init__(self, experiment: Experiment, parts: Parts) -> None:
        self._reader = Reader(experiment, parts)
        self._chosen = np.arange(len(experiment.points))

    def __repr__(self) -> str:
        chosen = f", {len(self):,} chosen" if len(self) < len(self.experiment.points) else ""
        place = f"in {self.folder or 'memory'}" + ("" if self.complete else ", unfinished")
        return f"<Result of {self.experiment}{chosen}, {place}>"

    @property
    def experiment(self) -> Experiment:
        return self._reader.experiment

    @property
    def model(self) -> Model:
        return self.experiment.model

    @property
    def folder(self) -> Path | None:
        return self._reader.parts.folder

    @property
    def complete(self) -> bool:
        """Whether every replicate of every point has been run."""
        tables = ["agents", "limit"] if self.folder else ["agents"]
        return not missing(self.experiment, self._reader.parts, tables)

    @property
    def versions(self) -> dict[str, str]:
        """Of the software that made it."""
        stamp = stamp_of(self.folder) if self.folder else versions()
        return {name: version for name, version in (stamp or {}).items() if name != "format"}

    @cached_property
    def agents(self) -> pd.DataFrame:
        """Counts, with a row for each replicate and recorded time."""
        return self._reader.frame("agents", self._chosen)

    @cached_property
    def limit(self) -> pd.DataFrame:
        """The deterministic limit at the same times, as size × density."""
        return self._reader.frame("limit", self._chosen)

    @cached_property
    def within(self) -> pd.DataFrame:
        """Counts inside flows. `time` and `stage` are the flow's end, `elapsed` its clock."""
        return self._reader.frame("within", self._chosen)

    @cached_property
    def limit_within(self) -> pd.DataFrame:
        """The limit at the times of `within`, as size × density."""
        return self._reader.frame("limit_within", self._chosen)

    @cached_property
    def ages(self) -> pd.DataFrame:
        """The rows of `agents`, with counts in equal bins from age 0 to the greatest age."""
        return self._reader.frame("ages", self._chosen)

    @cached_property
    def limit_ages(self) -> pd.DataFrame:
        """The rows of `limit`, in the bins of `ages`."""
        return self._reader.frame("limit_ages", self._chosen)

    @property
    def failures(self) -> pd.DataFrame:
        """Each replicate that stopped early: the first row that it missed, and why."""
        return self._reader.frame("failures", self._chosen).astype({"replicate": "Int64"})

    def failure_summary(self) -> str:
        """How many replicates failed, and why the first did. Empty if none did."""
        count, unsolved, first = 0, 0, None
        for part in self._reader.stream("failures", self._chosen):
            unsolved += part["replicate"].null_count
            count += len(part) - part["replicate"].null_count
            first = first or next(iter(part.slice(0, 1).to_pylist()), None)
        if first is None:
            return ""
        runs = len(self) * self.experiment.replicates
        which = "The limit" if first["replicate"] is None else f"Replicate {first['replicate']}"
        at = f" at point {first['point']}" if "point" in first else ""
        tally = f"{count:,} of {runs:,} replicates failed. " if count else ""
        tally += f"The limit failed at {unsolved:,} of {len(self):,} points. " * bool(
            unsolved and at
        )
        return f"{tally}{which}{at}: {first['message']}"

    @cached_property
    def points(self) -> pd.DataFrame:
        """The swept values, by point."""
        return self.experiment.points.frame().iloc[self._chosen]

    def __len__(self) -> int:
        return len(self._chosen)

    def __iter__(self) -> Iterator[Point]:
        return (Point(self._reader, int(index)) for index in self._chosen)

    def point(self, index: int | None = None) -> Point:
        """The point of this number in the sweep; by default, the first that is chosen."""
        index = int(self._chosen[0]) if index is None else index
        self.experiment.at(index)
        return Point(self._reader, index)

    def where(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Result:
        """The points at which swept names have a value, one of a list, or one that passes a test.

        For example `where(size=100, keen_ratio=[0.1, 0.2], keep_keen=lambda keep: keep > 0.5)`.
        """
        chosen = Result.__new__(Result)
        chosen._reader = self._reader
        chosen._chosen = matching(self.experiment, self._chosen, {**(values or {}), **named})
        return chosen

    def to_csv(self, path: Target, *, table: str = "agents") -> None:
        """Write a table to a new file, a part at a time. A name that ends in .gz compresses it."""
        from pyarrow import csv

        with about("table", table):
            table = read_choice(table, sorted(TABLES))
        with csv_target(path) as file:
            csv.write_csv(self._reader.empty(table), file)
            for part in self._reader.stream(table, self._chosen):
                csv.write_csv(part, file, csv.WriteOptions(include_header=False))

    def save(self, folder: str | PathLike[str]) -> Result:
        """Write the whole experiment to a new folder, and give the result that is there."""
        source, target = self._reader.parts, Parts(empty_folder(folder))
        assert target.folder is not None
        for group in point_groups(len(self.experiment.points)):
            for table in ("limit", "within", "limit_within"):
                self._reader.spans(table, group[0])  # makes it, if it has not been asked for yet
        with claimed(self.experiment, target.folder):
            for table in TABLES:
                for span in source.spans(table):
                    target.write(span, {table: source.bytes(table, span)})
        return Result(self.experiment, target)


def open_result(folder: str | PathLike[str]) -> Result:
    """The result in a folder, finished or not. This reads only data, and never runs code."""
    path = Path(folder).expanduser()
    if not path.is_dir():
        raise InputError(f"There is no folder {path}. Give the folder that `abm run` wrote.")
    if stamp_of(path) is None:
        raise InputError(
            f"{path} is not a result folder: it has no {EXPERIMENT_FILE} that `abm run` wrote."
        )
    return Result(resolve_saved(path), Parts(path))
