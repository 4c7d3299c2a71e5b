"""A table as someone saved it: named columns, and where in the file each row was."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from abm.data.columns import CellError, Column
from abm.data.numerals import is_missing, key, read_number, tidy
from abm.errors import InputError, suggest

FILE = "file"  # the column that says which file of a folder, or sheet of a workbook, a row is from
SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average", "sd", "min", "max"}
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{2,4}$|(\d+ days?,? )?\d\d?:\d\d")


@dataclass(frozen=True, eq=False)
class Sheet:
    """The cells under a header. Its methods raise InputErrors that name the line and the column."""

    source: str
    columns: tuple[Column, ...]
    lines: np.ndarray  # of each row, as an editor or a spreadsheet counts them
    places: tuple[tuple[str, str], ...]  # "Line" or "Row", and of what; one for each file
    parts: np.ndarray | None = None  # which of those each row is from, if there are several
    decimal: str | None = None  # as the user gave it
    usual: str | None = None  # the decimal mark that the format suggests
    notes: tuple[str, ...] = ()  # what was assumed, or left out, in reading

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns if column.name]

    def line(self, row: int) -> str:
        """Such as "Line 7 of rain.csv"."""
        unit, source = self.places[0 if self.parts is None else self.parts[row]]
        return f"{unit} {self.lines[row]} of {source}"

    def noting(self, note: str) -> Sheet:
        return replace(self, notes=(*self.notes, note))

    def take(self, rows: np.ndarray) -> Sheet:
        """Some of the rows, given by a mask or by their places."""
        if rows.dtype == bool:
            if rows.all():
                return self
            rows = np.flatnonzero(rows)
        columns = tuple(column.take(rows) for column in self.columns)
        parts = None if self.parts is None else self.parts[rows]
        return replace(self, columns=columns, lines=self.lines[rows], parts=parts)

    def called(self, name: str) -> list[Column]:
        """The columns with this name; failing that, with this name in another case or spelling."""
        exact = [column for column in self.columns if column.name == tidy(name)]
        return exact or [c for c in self.columns if key(c.name) and key(c.name) == key(name)]

    def column(self, name: str) -> Column:
        """The one column that the user means by a name. Copies of it do no harm."""
        found = self.called(name)
        if not found:
            raise InputError(f"{self.source} has no column '{name}'. {suggest(name, self.names)}")
        if not all(alike(found[0], other) for other in found[1:]):
            raise InputError(
                f"{self.source} has {len(found)} columns that could be '{name}', and they differ. "
                "Remove or rename all but one."
            )
        return found[0]

    @cached_property
    def _mark(self) -> str | None:
        shown = set().union(*(column.marks for column in self.columns))
        return shown.pop() if len(shown) == 1 else self.usual

    def numbers(self, column: Column | str) -> np.ndarray:
        """Floats, with NaN for empty cells. The array may be shared, so do not write to it."""
        own = self.column(column) if isinstance(column, str) else column
        try:
            return own.numbers(
                lambda: self.decimal or (min(own.marks) if len(own.marks) == 1 else self._mark)
            )
        except CellError as error:
            row, fault = error.args
            if _DATE.match(own.cell(row)):
                fault = "is a date or a time of day. Give times as numbers, from 0."
            raise InputError(
                f"{self.line(row)}: '{own.cell(row)[:40]}' under '{own.name}' {fault}"
            ) from None

    def where(self, wanted: Mapping[str, object]) -> Sheet:
        """The rows in which each of these columns has this value."""
        sheet = self
        for name, value in wanted.items():
            column = sheet.column(str(name))
            codes, cells = column.labels
            same = np.array([_equal(cell, value) for cell in cells], dtype=bool)
            if not same.any():
                held = [cell for cell in cells if cell and cell != column.name]
                raise InputError(
                    f"No row of {self.source} has {column.name} = {value}"
                    f"{' among those chosen' * (sheet is not self)}. It takes: {some(held)}."
                )
            sheet = sheet.take(same[codes]).noting(
                f"Only the {same[codes].sum():,} of {len(sheet):,} rows with "
                f"{column.name} = {value} are used."
            )
        return sheet

    def records(self, *columns: Column | str) -> Sheet:
        """Without the rows that have no number in these columns, or that only sum up the rest.

        Those are units, remarks and repeated headers. The header of another table is refused.
        """
        used = [self.column(c) if isinstance(c, str) else c for c in columns]
        kept = np.logical_or.reduce([column.numeric for column in used])
        end = len(kept)
        while end and (not kept[end - 1] or self._sums_up(end - 1)):
            end -= 1
        kept[end:] = False
        if not kept.any():
            raise InputError(f"{self.source} has a header but no records. Add them below it.")
        if kept.all():
            return self
        words = np.sum([column.filled for column in used], axis=0) * ~kept
        remarks = [
            row
            for row in np.flatnonzero(words).tolist()
            if not all(key(c.cell(row)) == key(c.name) for c in used if c.name)
        ]
        parts = np.zeros(len(kept)) if self.parts is None else self.parts
        for row in remarks:
            if words[row] > 1 and row < end and (kept[:row] & (parts[:row] == parts[row])).any():
                raise InputError(
                    f"{self.line(row)} has words where the records have numbers, as if another "
                    "table began there. Remove the line, or give each table a file of its own."
                )
        sheet = self.take(kept)
        if remarks:
            more = f", and {len(remarks) - 1:,} more" * (len(remarks) > 1)
            sheet = sheet.noting(f"Left out as no record: {self.line(remarks[0])}{more}.")
        return sheet

    def _sums_up(self, row: int) -> bool:
        first = next((c for c in self.columns if c.cell(row)), self.columns[0])
        return key(first.cell(row)) in SUMMARIES and first.numeric.mean() > 0.5


def joined(source: str, sheets: Mapping[str, Sheet]) -> Sheet:
    """Tables one below another, matched by their columns' names, with the column FILE."""
    held: dict[tuple[str, int], dict[int, Column]] = {}
    for part, sheet in enumerate(sheets.values()):
        names = [column.name.casefold() for column in sheet.columns]
        for place, column in enumerate(sheet.columns):
            held.setdefault((names[place], names[:place].count(names[place])), {})[part] = column
    tables = list(sheets.values())
    blanks = [Column("", stored=np.full(len(sheet), np.nan)) for sheet in tables]
    columns = [
        Column.joined(
            next(iter(found.values())).name, [found.get(*pair) for pair in enumerate(blanks)]
        )
        for found in held.values()
    ]
    parts = np.repeat(np.arange(len(tables)), [len(sheet) for sheet in tables])
    usual = {sheet.usual for sheet in tables}
    return Sheet(
        source,
        (*columns, Column.of(FILE, list(sheets)).take(parts)),
        np.concatenate([sheet.lines for sheet in tables]),
        tuple(sheet.places[0] for sheet in tables),
        parts,
        usual=usual.pop() if len(usual) == 1 else None,
        notes=tuple(dict.fromkeys(note for sheet in tables for note in sheet.notes)),
    )


def alike(one: Column, other: Column) -> bool:
    """Whether two columns say the same."""
    if not np.array_equal(one.plain, other.plain, equal_nan=True):
        return False
    rows = np.flatnonzero(np.isnan(one.plain) & (one.filled | other.filled)).tolist()
    return all(one.cell(row) == other.cell(row) or not one.numeric[row] for row in rows) and (
        bool(one.numeric.any()) or np.array_equal(one.labels[1], other.labels[1])
    )


def some(cells: Sequence[str], most: int = 12) -> str:
    """The first few, and how many more there are."""
    shown = ", ".join(cell[:40] for cell in cells[:most])
    return shown + f" and {len(cells) - most:,} more" * (len(cells) > most)


def _equal(cell: str, value: object) -> bool:
    if cell.casefold() == tidy(value).casefold():
        return True
    try:
        theirs, ours = (read_number(text.replace(",", "."), ".") for text in (cell, str(value)))
    except ValueError:
        return False
    if is_missing(cell) or (abs(ours) >= 1 and ours % 1 == 0 and theirs % 1 == 0):
        return theirs == ours and abs(ours) < 2**53
    return abs(theirs - ours) <= 1e-7 * abs(ours)  # 0.1 + 0.2, and single precision
