"""The tables of an experiment, read only when they are asked for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.errors import InputError, warn
from abm.experiments.results.card import result_card
from abm.experiments.results.labelled import LIMITS, labelled
from abm.experiments.results.point import Point
from abm.experiments.results.reading import Reader
from abm.experiments.results.selecting import matching
from abm.experiments.settings.catalogue import EXPERIMENT_FILE
from abm.experiments.settings.experiment import Experiment, resolve_saved
from abm.experiments.settings.readers import about, read_choice, read_count
from abm.experiments.settings.saved import stamp_of
from abm.experiments.storage.exporting import Export, Target
from abm.experiments.storage.folder import claimed, empty_folder
from abm.experiments.storage.parts import OWNERS, TABLES, Parts, Span
from abm.experiments.storage.stored import StoredParts
from abm.experiments.storage.versions import versions
from abm.extras import need
from abm.rules.model.definition import Model

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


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
        unfinished = self.folder and self._reader.parts.gaps(OWNERS)
        place = f"in {self.folder or 'memory'}" + (", unfinished" if unfinished else "")
        return f"<Result of {self.experiment}{chosen}, {place}>"

    def _repr_html_(self) -> str:
        return result_card(self._reader, self._chosen)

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
        """Whether every replicate of every point has been run, and nothing has `damage`."""
        if self.folder is None:
            return not self._reader.parts.gaps(["agents"])
        try:
            parts = _stored(self.folder)[1]
        except InputError:
            return False
        return not (parts.gaps(OWNERS) or parts.audit())

    @property
    def damage(self) -> list[str]:
        """A sentence for each file that is now lost, changed or foreign. This reads them all."""
        try:
            return [] if self.folder is None else _stored(self.folder)[1].audit()
        except InputError as error:
            return [str(error)]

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

    @cached_property
    def places(self) -> pd.DataFrame:
        """The counts of `agents` in each `place`, at the times that the setting `maps` chooses."""
        return self._reader.frame("places", self._chosen)

    @cached_property
    def limit_places(self) -> pd.DataFrame:
        """The limit at the times and places of `places`, as size × density."""
        return self._reader.frame("limit_places", self._chosen)

    @cached_property
    def traits(self) -> pd.DataFrame:
        """For each row of `agents`: the `count` of each `species` at each `value` of a `trait`."""
        return self._reader.frame("traits", self._chosen)

    @cached_property
    def limit_traits(self) -> pd.DataFrame:
        """The limit at the times and values of `traits`, as size × density."""
        return self._reader.frame("limit_traits", self._chosen)

    @property
    def notes(self) -> list[str]:
        """Where many values were clipped, why there is no limit, and the limit's error."""
        self._reader.know_limit()
        return self._reader.notes(self._chosen)

    @property
    def failures(self) -> pd.DataFrame:
        """Each replicate that stopped early: the first row that it missed, and why."""
        self._reader.know_limit()
        return self._reader.frame("failures", self._chosen).astype({"replicate": "Int64"})

    def failure_summary(self) -> str:
        """How many replicates failed, and why the first did. Empty if none did."""
        self._reader.know_limit()
        return self._reader.failure_summary(self._chosen)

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
        if index is not None and not isinstance(index, Integral):
            with about("point", index):
                index = read_count(index, 0, len(self.experiment.points) - 1)
        index = int(self._chosen[0] if index is None else index)
        self.experiment.at(index)
        return Point(self._reader, index)

    def where(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Result:
        """The points at which swept names have a value, one of a list, or one that passes a test.

        For example `where(size=100, keen_ratio=[0.1, 0.2], keep_keen=lambda keep: keep > 0.5)`.
        """
        chosen = Result.__new__(Result)
        chosen._reader = self._reader
        if not isinstance(values, Mapping | None):
            raise InputError(f"where({values!r}): give names and values, as in where(size=100).")
        chosen._chosen = self._chosen
        for wanted in (values or {}, named):
            chosen._chosen = matching(self.experiment, chosen._chosen, wanted)
        return chosen

    def to_csv(self, path: Target, *, table: str = "agents") -> None:
        """Write a table to a new file, a part at a time, in the format that its ending names.

        That is .csv, .tsv or .parquet, and .gz, .bz2 or .xz after the first two compresses them.
        """
        with about("table", table):
            table = read_choice(table, sorted(TABLES))
        export, reader = Export(path), self._reader
        if table == "failures":
            reader.know_limit()
        export.write_parts(reader.empty(table), reader.stream(table, self._chosen))

    def to_xarray(self, *, table: str | None = None) -> xr.Dataset:
        """The runs as arrays by swept name, replicate, time and place. It needs the extra `xarray`.

        Each column is a variable, such as "prey", and has the limit beside it, as "prey limit".

        Args:
            table: "places", which is the default where places were recorded, or "agents" for the
                totals at every recorded time.

        Example:
            >>> result = abm.run("attack-probability", replicates=5, sweep={"exponent": [1, 2]})
            >>> result.to_xarray()["mimic"].dims
            ('exponent', 'replicate', 'time')
        """
        need("xarray", "to_xarray", "xarray")
        mapped = len(self.point().mapped) > 0
        with about("table", table):
            table = read_choice(table or ("places" if mapped else "agents"), list(LIMITS))
            if table == "places" and not mapped:
                raise InputError("no places were recorded. Leave it out, for the totals.")
        return labelled(self._reader, self._chosen, table)

    def save(self, folder: str | PathLike[str]) -> Result:
        """Write the whole experiment to a new folder, and give the result that is there."""
        reader, target = self._reader, empty_folder(folder)
        if len(self) < len(self.experiment.points):
            warn("A folder holds a whole sweep, so `where` has no effect on save. Use to_csv.")
        reader.know_limit()
        shelves = defaultdict[Span, list[str]](list)
        for group in reader.parts.groups:
            for table in TABLES:
                for span in reader.spans(table, group[0]):  # makes those that were left till now
                    shelves[span].append(table)
        with claimed(self.experiment, target) as (experiment, parts):
            for span, tables in shelves.items():
                parts.write(span, {table: reader.parts.part(table, span) for table in tables})
            parts.close()
        return Result(experiment, parts)


def _stored(folder: Path) -> tuple[Experiment, StoredParts]:
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Give the folder that `abm run` wrote.")
    if stamp_of(folder) is None:
        raise InputError(
            f"{folder} is not a result folder: it has no {EXPERIMENT_FILE} that `abm run` wrote."
        )
    experiment = resolve_saved(folder)
    return experiment, StoredParts(experiment, folder)


def open_result(folder: str | PathLike[str]) -> Result:
    """The result in a folder, finished or not. This reads only data, and never runs code.

    Each file is checked as it is read, and damage raises an `InputError` that names it.

    Example:
        >>> made = abm.run("attack-probability", replicates=5, out="night", report=False)
        >>> abm.open_result("night").agents.equals(made.agents)
        True
    """
    if not isinstance(folder, str | PathLike):
        raise InputError(f"{folder!r} is no path. Give the folder that `abm run` wrote.")
    return Result(*_stored(Path(folder).expanduser()))
