"""Finds the runs, times and counts in someone's table, and keeps an account of how."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from abm.data import roles
from abm.data.columns import Column
from abm.data.layouts import Long, find_long, stacked
from abm.data.names import AMOUNTS, ELAPSED, RUN, RUNS, STAGE, TIME, Names
from abm.data.numerals import is_missing, key, tidy
from abm.data.sheet import FILE, Sheet, some
from abm.errors import InputError, suggest


@dataclass(frozen=True, eq=False)
class Records:
    """Each array has an entry for each record: one run at one moment."""

    sheet: Sheet
    rows: np.ndarray  # of the sheet, by record and column, or one for all columns
    labels: np.ndarray  # of the runs, as the file has them
    replicate: np.ndarray  # places in `labels`
    time: np.ndarray
    stage: np.ndarray | None  # as `stage_key` gives them
    elapsed: np.ndarray | None  # NaN in a record that is not inside a flow
    columns: tuple[str, ...]  # the counts that are there, and then the further values
    counts: np.ndarray  # by record and column; NaN for an empty cell
    theirs: dict[str, str]  # what the table calls each of our columns, replicate and time too
    others: tuple[Column, ...]  # of the sheet, that were not used
    left_out: tuple[str, ...]  # their names, and those of a long table's unused variables
    rivals: tuple[str, ...]  # columns that were a less likely time

    def line(self, record: int, column: int = 0) -> str:
        return self.sheet.line(self.rows[record, min(column, self.rows.shape[1] - 1)])

    def take(self, kept: np.ndarray) -> Records:
        """Some of the records, and only the runs that still have any."""
        labels = np.bincount(self.replicate[kept], minlength=len(self.labels)) > 0
        replicate = (np.cumsum(labels) - 1)[self.replicate[kept]]
        arrays = {name: getattr(self, name) for name in ("rows", TIME, STAGE, ELAPSED, "counts")}
        chosen = {name: None if held is None else held[kept] for name, held in arrays.items()}
        return replace(self, labels=self.labels[labels], replicate=replicate, **chosen)  # type: ignore[arg-type]


def read_records(sheet: Sheet, names: Names, *, until: float | None = None) -> Records:
    """`until` is the time of every row, if no column holds one. Without it, one must."""
    if not len(sheet):
        raise InputError(f"{sheet.source} has a header but no records. Add them below it.")
    sheet = _all_named(sheet)
    wide = stacked(sheet, names)
    stems = [re.sub(r"\d+", "", name) for name in sheet.names]
    found = _candidates(sheet, names)
    if wide and set(found) & {*names.counts} <= set(_variables(wide)):
        sheet, found = wide, _candidates(wide, names)
    long = None
    if not any(ours in found for ours in names.counts):
        long = find_long(sheet, names)
        _find_amounts(sheet, names, found, long)
    _check_mapping(sheet, names, long, stems if sheet is wide else [])

    # Remarks go before the contents of any column are weighed.
    numeric = [c for ours in found if ours not in (RUN, STAGE, ELAPSED) for c in found[ours]]
    if (kept := sheet.records(*numeric)) is not sheet:
        same = dict(zip(sheet.columns, kept.columns, strict=True))
        found = {ours: [same[column] for column in held] for ours, held in found.items()}
        sheet, long = kept, long and find_long(kept, names)
    if long:
        found = {ours: held for ours, held in found.items() if held[0] not in long.columns}
    return _Reading(sheet, names, found, long).records(until)


def stage_key(name: str) -> str:
    """Without case, or the marks with which a spreadsheet makes or avoids a formula."""
    return "" if is_missing(name) else tidy(name).lstrip("=").casefold()


def _all_named(sheet: Sheet) -> Sheet:
    """Nameless columns at the left are an index, such as pandas and R write."""
    columns, leading = [], True
    for place, column in enumerate(sheet.columns, 1):
        leading = leading and not column.name
        name = f"index {place}".removesuffix(" 1") if leading else f"column {place}"
        columns.append(column if column.name else replace(column, name=name))
    return replace(sheet, columns=tuple(columns))


def _variables(sheet: Sheet) -> list[str]:
    return [cell for column in sheet.called("variable") for cell in column.labels[1]]


def _candidates(sheet: Sheet, names: Names) -> dict[str, list[Column]]:
    """For each of our columns, those of the table whose names suggest it."""
    mapped = names.mapped(sheet.names)[0]
    for ours in mapped.values():
        if list(mapped.values()).count(ours) > 1:
            raise InputError(f"Two columns are mapped to '{ours}'. Keep one.")
    found: dict[str, list[Column]] = {}
    for column in sheet.columns:
        word = key(column.name)
        role = RUN if word in RUNS else TIME if word in names.times else None
        role = word if word in (STAGE, ELAPSED) else role
        if column.name in names.parameters and column.name not in (RUN, TIME):
            role = None
        guess = names.count(column.name) or role
        if meant := mapped.get(column.name) or (guess not in mapped.values() and guess):
            found.setdefault(meant, []).append(column)
    if RUN in mapped.values() and sheet.parts is not None:
        found[RUN] += [c for c in sheet.columns[-1:] if c.name == FILE and c not in found[RUN]]
    return found


def _find_amounts(
    sheet: Sheet, names: Names, found: dict[str, list[Column]], long: Long | None
) -> None:
    """Add the column of a long table's numbers; or one such as "N", if there is only one count."""
    taken = [column for held in (*found.values(), long.columns if long else ()) for column in held]
    free = [c for c in sheet.columns if c not in taken and c.numeric.any()]
    amounts = [column for column in free if key(column.name) in AMOUNTS]
    if long:
        free = [c for c in free if key(c.name) not in roles.INDEXES]
        amounts = amounts or [c for c in free if c.name not in names.parameters]
        amounts = [c for c in amounts if key(c.name) == "value"] or amounts
        amounts = [column for column in amounts if column.codes.any()] or amounts
        if len(amounts) != 1:
            raise InputError(
                f"'{long.columns[0].name}' names the counts in {sheet.source}, but which column "
                f"holds their numbers? Call that one 'value'. There are: {some(sheet.names)}."
            )
        found["value"] = amounts
    elif amounts and len(names.counts) == 1:
        found[names.counts[0]] = [c for c in amounts if c.name not in names.parameters] or amounts
    elif not any(ours in found for ours in names.values):
        example = amounts[0].name if amounts else "their name"
        raise InputError(
            f"{sheet.source} has none of the model's counts ({some(names.counts)}). Its columns "
            f'are: {some(sheet.names, 20)}. Map them, as in --column "{example}={names.counts[0]}".'
        )


def _check_mapping(sheet: Sheet, names: Names, long: Long | None, stems: list[str]) -> None:
    theirs = [*sheet.names, *(long.theirs if long else ()), *stems]
    for name in names.mapped(theirs)[1]:
        raise InputError(f"The data have no column '{name}'. {suggest(name, theirs[:50])}")


class _Reading:
    """Settles which column is which, one role after another."""

    def __init__(
        self, sheet: Sheet, names: Names, found: Mapping[str, list[Column]], long: Long | None
    ) -> None:
        self.sheet, self.names, self.found, self.long = sheet, names, found, long
        self.used: list[Column] = list(long.columns) if long else []
        self.theirs: dict[str, str] = {}
        named = [*self.used, *(column for held in found.values() for column in held)]
        free = [c for c in sheet.columns if c not in named and c.name not in names.parameters]
        self.indexes = [column for column in free if key(column.name) in roles.INDEXES]
        self.free = free

    def _use(self, ours: str, *columns: Column) -> Column:
        self.used += columns
        self.theirs[ours] = " and ".join(column.name for column in columns)
        return columns[0]

    def _series(self, codes: np.ndarray) -> np.ndarray:
        return roles.combined(codes, self.long.codes) if self.long else codes

    def records(self, until: float | None) -> Records:
        likely = roles.likely_times(self.found.get(TIME, []), self.names)
        rivals: list[Column] = []
        if likely:
            labels, replicate = self._runs(likely[0])
            clock, *rivals = roles.choose_time(likely, self._series(replicate), self.names)
            time = self.sheet.numbers(self._use(TIME, clock))
        elif until is None:
            labels, replicate, time = self._by_index()
        else:
            time = np.full(len(self.sheet), until)
            rows = np.arange(len(time))
            labels, replicate = self._runs(None) if RUN in self.found else (rows + 1, rows)
        stage = elapsed = None
        if STAGE in self.found and (column := self.found[STAGE][0]).filled.any():
            codes, cells = self._use(STAGE, column).labels
            stage = np.array([stage_key(cell) for cell in cells])[codes]
        if ELAPSED in self.found and (column := self.found[ELAPSED][0]).numeric.any():
            elapsed = self.sheet.numbers(self._use(ELAPSED, column))

        wanted, unused = (*self.names.counts, *self.names.values), []
        if self.long:
            given = (array for array in (time, stage, elapsed) if array is not None)
            moments = [pd.factorize(array, use_na_sentinel=False)[0] for array in given]
            columns, rows, counts = self._pivot(roles.combined(replicate, *moments), wanted)
            unused = [n for n in self.long.theirs if n not in self.theirs.values()]
            replicate, time = replicate[rows[:, 0]], time[rows[:, 0]]
            stage, elapsed = (None if a is None else a[rows[:, 0]] for a in (stage, elapsed))
        else:
            columns = tuple(ours for ours in wanted if ours in self.found)
            chosen = [self._use(o, roles.choose_count(self.found[o], o)) for o in columns]
            counts = np.column_stack([self.sheet.numbers(column) for column in chosen])
            rows = np.arange(len(time))[:, None]
        others = tuple(c for c in self.sheet.columns if c not in self.used)
        plain = [c.name for c in others if c.name not in ("index", FILE)]
        return Records(
            *(self.sheet, rows, labels, replicate, time, stage, elapsed, columns, counts),
            *(self.theirs, others, (*plain, *unused), tuple(column.name for column in rivals)),
        )

    def _runs(self, time: Column | None) -> tuple[np.ndarray, np.ndarray]:
        """The labels of the runs in order, and each row's place among them."""
        one = np.zeros(len(self.sheet), dtype=int)
        named = sorted(
            self.found.get(RUN, []), key=lambda c: (*RUNS, key(c.name)).index(key(c.name))
        )
        if len(named) != 1:
            moments = self._series(one if time is None else time.codes)
            named = roles.choose_runs(named, moments)
            if time is not None and not named:
                for index in self.indexes[-1:] if len(self.indexes) == 1 and not self.long else ():
                    if (runs := roles.restarts(index)) is not None and runs[-1]:
                        self.theirs[RUN] = f"each new start of {index.name}"
                        return np.arange(runs[-1] + 1), runs
                named = list(filter(None, [roles.unnamed_runs(self.free, time, moments)]))
        if not named:
            return one[:1], one
        for column in named:
            if not column.filled.all():
                line = self.sheet.line(int(np.argmin(column.filled)))
                raise InputError(f"{line} has no replicate. Give one on every line.")
        self._use(RUN, *named)
        if len(named) == 1:
            return roles.labelled(named[0])
        codes = roles.combined(*(column.codes for column in named))
        rows = roles.examples(codes)
        return roles.in_order(["/".join(c.cell(row) for c in named) for row in rows], codes)

    def _by_index(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Runs and times where only an index can be the time, as in Mesa's DataCollector."""
        for index in reversed(self.indexes):
            labels, replicate = self._runs(index)
            if roles.index_as_time(index, self._series(replicate)):
                self.sheet = self.sheet.noting(
                    "No column names the time, so the index that numbers the rows is taken for it."
                )
                return labels, replicate, self._use(TIME, index).plain
        raise InputError(
            f"{self.sheet.source} has no column 'time'. Its columns are: "
            f'{some(self.sheet.names, 20)}. Name the one with it, as in --column "hours=time".'
        )

    def _pivot(
        self, moments: np.ndarray, wanted: tuple[str, ...]
    ) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
        """A long table's counts side by side, with the row that each came from."""
        assert self.long is not None
        long, amounts = self.long, self.found["value"][0]
        self.used.append(amounts)
        columns = tuple(ours for ours in wanted if ours in long.ours)
        for ours in columns:
            theirs = [n for n, o in zip(long.theirs, long.ours, strict=True) if o == ours]
            if len({key(name) for name in theirs}) > 1 and ours not in theirs:
                raise roles.Doubt(theirs, ours)
            self.theirs[ours] = ours if ours in theirs else theirs[0]
        places = [
            columns.index(ours) if ours and key(self.theirs[ours]) == key(name) else -1
            for name, ours in zip(long.theirs, long.ours, strict=True)
        ]
        column, part = np.array(places)[long.codes], replace(self.sheet, columns=(amounts,))
        kept, record = np.flatnonzero(column >= 0), moments
        if len(kept) < len(column):
            column, part, record = column[kept], part.take(kept), pd.factorize(moments[kept])[0]
        if (
            np.bincount(cell := record * len(columns) + column).max() > 1
        ):  # stages that share a time
            record = roles.combined(record, pd.Series(cell).groupby(cell).cumcount().to_numpy())
        counts = np.full((record.max() + 1, len(columns)), np.nan)
        counts[record, column] = part.numbers(part.columns[0])
        rows = np.full(counts.shape, -1)
        rows[record, column] = kept
        if rows.min() < 0:  # a count that is lacking takes the row of another
            rows = np.where(rows < 0, rows.max(axis=1, keepdims=True), rows)
        return columns, rows, counts
