"""Takes the records of a table as series to be fitted, each with its own start and treatment."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from abm.data.names import RUN, TIME, Names
from abm.data.numerals import key
from abm.data.records import Records, read_records
from abm.data.roles import combined
from abm.data.sheet import Sheet, some
from abm.errors import InputError, suggest
from abm.experiments.settings.experiment import Experiment
from abm.experiments.settings.readers import INITIAL
from abm.fitting.observation import Observation
from abm.rules.model.values import initial_names
from abm.validation.outside.places import place_columns
from abm.validation.outside.reading import names_of
from abm.validation.statistics.wording import listed

SIZE = "size"
_CLOCKS = ("year", "month", "week", "day", "hour", "minute", "date", "duration")
_CALENDAR = 1000  # times that begin later than this, and span far less, are years of the calendar


@dataclass(frozen=True, eq=False)
class Dataset:
    """Records in the order of their series and times, with a column for each observation.

    Attributes:
        own: By series, its parameters, starting densities (`initial.NAME`) and size.
        covariates: By record, further columns that observations read.
    """

    records: Records
    observations: tuple[Observation, ...]
    own: tuple[Mapping[str, float], ...]
    covariates: Mapping[str, np.ndarray]
    notes: tuple[str, ...]

    @property
    def values(self) -> np.ndarray:
        return self.records.counts

    @cached_property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @cached_property
    def position(self) -> np.ndarray:
        """Of each record within its series."""
        series = self.records.replicate
        return np.arange(len(series)) - np.searchsorted(series, series)

    def head(self, count: int) -> Dataset:
        """The first records of each series."""
        kept = self.position < count
        covariates = {name: held[kept] for name, held in self.covariates.items()}
        return replace(self, records=self.records.take(kept), covariates=covariates)

    def cell(self, record: int, column: int) -> str:
        """Such as "Line 7 of trials.csv: 12 under 'killed'"."""
        records = self.records
        name = records.theirs[records.columns[column]]
        return f"{records.line(record, column)}: {self.values[record, column]:.10g} under '{name}'"


def settable(experiment: Experiment) -> list[str]:
    """What a series can have of its own."""
    starts = [INITIAL + name for name in initial_names(experiment.model)]
    return [*experiment.model.parameters, *starts, SIZE]


def names_in(
    sheet: Sheet | None,
    experiment: Experiment,
    observations: Sequence[Observation],
    mapping: Mapping[str, str] | None,
) -> Names:
    """Settings and covariates are read only under their very names, or as they are mapped."""
    plain = names_of(experiment, None)
    read = [name for each in observations for name in each.reads]
    known = [*settable(experiment), *(n for n in read if n not in (*plain.counts, TIME))]
    named = [each.name for each in observations]
    every = [name for name in dict.fromkeys([*named, *known]) if name not in plain.counts]
    names = replace(plain, mapping={} if mapping is None else mapping, values=every)
    if sheet is None:
        return names
    wanted = {*named, *sheet.names, *names.mapped(sheet.names)[0].values()}
    wanted |= {str(name) for pair in names.mapping.items() for name in pair}
    return replace(names, values=[name for name in every if name in wanted])


def read_dataset(
    sheet: Sheet,
    experiment: Experiment,
    observe: Sequence[Observation],
    mapping: Mapping[str, str] | None,
    *,
    free: Collection[str],
    shift: float | None,
    until: float | None,
) -> Dataset:
    """`free` are the names that will be fitted, and `until` is as the user gave it."""
    names, notes = names_in(sheet, experiment, observe, mapping), list[str]()
    mapped = names.mapped(sheet.names)[0]
    for name in sorted(set(mapped.values()) & set(free)):
        raise InputError(f"'{name}' is both free and read from a column. Keep one.")
    idle = [
        column
        for column in sheet.columns
        if column.name not in mapped
        and (meant := names.count(column.name))
        and meant not in [each.name for each in observe]
        and (meant in free or not column.numeric.any())
    ]
    shadowed = any(key(each.name) == "index" for each in observe)  # as a nameless column is called
    kept = [c for c in sheet.columns if c not in idle and (c.name or not shadowed)]
    sheet = replace(sheet, columns=tuple(kept))
    for each in observe:
        found = [*mapped.values(), *map(names.count, sheet.names)]
        cells = (cell for c in sheet.columns if not c.numeric.any() for cell in c.labels[1])
        if each.name not in found and not any(names.count(cell) == each.name for cell in cells):
            raise InputError(
                f"observe names '{each.name}', but {sheet.source} has no such column. "
                f"{suggest(each.name, sheet.names)}"
            )
    records = read_records(sheet, names, until=experiment.until)
    for column in place_columns(records, experiment.outline())[:1]:
        raise InputError(
            f"{sheet.source} has counts by '{column.name}', but a fit reads counts that are summed "
            "over all places. Sum them, and leave that column out."
        )
    _check_times(records, experiment, until)
    table = dict(zip(records.columns, records.counts.T, strict=True))
    laws = {n: Observation.of_count(n) for n in records.columns if n in names.counts}
    laws |= {each.name: each for each in observe}
    if not laws:
        raise InputError(
            f"{sheet.source} has none of the model's counts ({some(names.counts)}). Its columns "
            f'are: {some(sheet.names, 20)}. Map one, as in --column "theirs={names.counts[0]}", or '
            f'give it a law, as in --observe "theirs=Poisson({names.counts[0]})".'
        )
    settings = {n: held for n, held in table.items() if n in settable(experiment) and n not in laws}
    covariates = {n: held for n, held in table.items() if n not in {*laws, *settings}}
    records = _in_series(records, settings, any(each.exact for each in laws.values()), notes)
    records = replace(records, time=_shifted(records, experiment, shift, notes))
    order = _used(records, np.column_stack([table[name] for name in laws]), until, notes)
    places = [records.columns.index(name) for name in laws]
    own = _own(records, settings, set(mapped.values()), experiment)
    records = replace(
        records,
        columns=tuple(laws),
        counts=records.counts[:, places],
        rows=records.rows[:, places] if records.rows.shape[1] > 1 else records.rows,
        left_out=(*records.left_out, *(column.name for column in idle)),
    )
    return _checked(
        Dataset(
            records.take(order),
            tuple(laws.values()),
            tuple(own[series] for series in np.unique(records.replicate[order])),
            {name: held[order] for name, held in covariates.items()},
            (_account(records.take(order), settings, covariates), *records.sheet.notes, *notes),
        )
    )


def _check_times(records: Records, experiment: Experiment, until: float | None) -> None:
    for record in np.flatnonzero(~np.isfinite(records.time))[:1]:
        raise InputError(f"{records.line(record)} has no time. Give one on every line.")
    meant = until is not None
    for column in () if TIME in records.theirs or meant else records.others:
        if key(column.name).rstrip("s") in _CLOCKS and column.codes.any():
            raise InputError(
                f"No column is taken for the time, so every row would be at {experiment.until:g}. "
                f"If '{column.name}' holds it, say so: --column \"{column.name}=time\". If not, "
                "give until."
            )


def _in_series(
    records: Records, settings: Mapping[str, np.ndarray], exact: bool, notes: list[str]
) -> Records:
    """Tells apart the runs that share a label, or have none: by treatment, or else by row."""

    def codes(*arrays: Any) -> np.ndarray:
        held = (pd.factorize(a, use_na_sentinel=False)[0] for a in arrays if a is not None)
        return combined(*held)

    moments, series = codes(records.time, records.stage, records.elapsed), records.replicate
    count = len(moments)
    if codes(series, moments).max() + 1 < count or RUN not in records.theirs:
        points = [c.codes[records.rows[:, 0]] for c in records.others if c.name == "point"]
        filled = (pd.Series(held).groupby(series).ffill() for held in settings.values())
        series = codes(series, *points, *filled)
    repeated = codes(series, moments).max() + 1 < count
    if repeated and (TIME not in records.theirs or (exact and RUN not in records.theirs)):
        series = np.arange(count)
        notes += ["Times repeat and no column names a replicate, so each row is a trial."] * (
            TIME in records.theirs
        )
    if series.max() + 1 == len(records.labels):
        return records
    return replace(records, replicate=series, labels=np.arange(series.max() + 1) + 1)


def _shifted(
    records: Records, experiment: Experiment, shift: float | None, notes: list[str]
) -> np.ndarray:
    first, last = records.time.min(), records.time.max()
    if shift is None and first > max(_CALENDAR, 3 * (last - first), experiment.until):
        notes.append(f"The model starts at the first record, {first:g}. Set shift for another.")
        return records.time - first
    if shift:
        notes.append(f"Every time is shifted by {shift:g}.")
        time = records.time + shift
        return np.where(np.abs(time) < 1e-9 * abs(shift), 0.0, time)
    for record in np.flatnonzero(records.time < 0)[:1]:
        raise InputError(
            f"{records.line(record)} has the time {records.time[record]:g}. Times start at 0, as "
            f"the model does: pass --shift {-first:g}."
        )
    return records.time


def _used(
    records: Records, values: np.ndarray, until: float | None, notes: list[str]
) -> np.ndarray:
    """In order. An empty record stays if a full one follows, since `new` counts from it."""
    kept = (records.time >= 0) & (records.time <= (until or np.inf) * (1 + 1e-9))
    if not kept.all():
        span = f"from 0 to until = {until:g}" if until else "from 0 on"
        notes.append(f"Only records {span} are used: {kept.sum():,} of {len(kept):,}.")
    order = np.lexsort((records.time, records.replicate))
    order = order[kept[order]]
    full = pd.Series(~np.isnan(values[order]).all(axis=1))[::-1]
    if len(empty := order[~full.to_numpy()[::-1]]):
        more = f", nor have {len(empty) - 1:,} more" * (len(empty) > 1)
        notes.append(f"{records.line(empty[0])} has no value to fit{more}.")
    order = order[full.groupby(records.replicate[order][::-1]).cummax().to_numpy(bool)[::-1]]
    if not (records.time[order] > 0).any():
        raise InputError(
            f"{records.sheet.source} has no count after time 0. Record one or more later times."
        )
    return order


def _own(
    records: Records,
    settings: Mapping[str, np.ndarray],
    mapped: Collection[str],
    experiment: Experiment,
) -> list[dict[str, float]]:
    own: list[dict[str, float]] = [{} for _ in records.labels]
    size, places = experiment.size, len(experiment.outline().places or [0])
    for name in sorted(settings, key=lambda name: name != SIZE):
        held, theirs = settings[name], records.theirs[name]
        first = pd.Series(held).groupby(records.replicate).first().to_numpy()
        ours = first[records.replicate]
        for record in np.flatnonzero(np.isnan(ours) | (~np.isnan(held) & (held != ours)))[:1]:
            fault = "is empty" if np.isnan(ours[record]) else "changes within a replicate"
            raise InputError(
                f"{records.line(record)}: '{theirs}' {fault}. It sets {name}, so give one value "
                "for each replicate."
            )
        for series, value in zip(own, first.tolist(), strict=True):
            individuals = name.startswith(INITIAL) and name in mapped and theirs != name
            series[name] = value / (series.get(SIZE, size) or 1) / places if individuals else value
    return own


def _checked(dataset: Dataset) -> Dataset:
    values = dataset.values.copy()
    for column, each in enumerate(dataset.observations):
        outside, gives = each.outside(values[:, column])
        for record in np.flatnonzero(outside)[:1]:
            what = "a count" if each.exact else each.law.name
            raise InputError(f"{dataset.cell(record, column)} cannot be: {what} gives {gives}.")
        if each.discrete:
            values[:, column] = np.round(values[:, column])
        for name in set(each.reads) & set(dataset.covariates):
            lacking = np.isnan(dataset.covariates[name]) & dataset.seen[:, column]
            for record in np.flatnonzero(lacking)[:1]:
                raise InputError(f"{dataset.cell(record, column)} needs a value of '{name}'.")
    return replace(dataset, records=replace(dataset.records, counts=values))


def _account(records: Records, *more: Collection[str]) -> str:
    used = [RUN, TIME, *records.columns, *(name for names in more for name in names)]
    pairs = [
        f"'{theirs}'" + f" as {ours}" * (theirs != ours)
        for ours, theirs in records.theirs.items()
        if ours in used
    ]
    when = "" if TIME in records.theirs else f", all at time {records.time[0]:g},"
    left_out = f" Left out: {listed(records.left_out, 12)}." if records.left_out else ""
    return (
        f"Read {len(records.time):,} records of {len(records.labels):,} series{when} from "
        f"{records.sheet.source}: {', '.join(pairs)}.{left_out}"
    )
