"""Finds the table in rows of cells: below titles, beside margins, or as BehaviorSpace lays it."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from abm.data.columns import Column
from abm.data.numerals import is_number, key, tidy
from abm.data.sheet import Sheet
from abm.errors import InputError

MOST_TITLE_LINES = 200
_PANDAS_BLANK = re.compile(r"Unnamed: \d+|\.\.\.\d+")  # how pandas and readr save a missing name
Rows = Sequence[Sequence[Any]]


class Likeness(NamedTuple):
    """How much a row looks like a header. The greatest is taken."""

    plausible: bool  # it has an expected name, and numbers soon below it
    named: int
    columns: int  # with a word in it and a number below
    aligned: bool  # it is as wide as the rows below


def find_header(rows: Rows, expected: Collection[str]) -> tuple[Likeness, int]:
    """The place of the first row that is most like a header. `expected` holds keys."""
    filled = [(i, row) for i, row in enumerate(rows[:MOST_TITLE_LINES]) if any(map(tidy, row))]
    best, place = Likeness(False, -1, 0, False), 0
    for turn, (i, row) in enumerate(filled):
        if best.plausible and best.named > 1 and best.aligned and i > place + 20:
            break
        words = [c for c in row if isinstance(c, str) and key(c) and not is_number(c)]
        below = [cells for _, cells in filled[turn + 1 : turn + 4]] if words else []
        numbers = max((sum(map(is_number, cells[: len(row) + 1])) for cells in below), default=0)
        named = len({key(word) for word in words} & set(expected))
        aligned = bool(below) and 0 <= len(below[-1]) - len(row) <= 1
        plausible = named > 0 and numbers > 1 and (aligned or len(row) > 1)
        likeness = Likeness(plausible, named, min(len(words), numbers), aligned)
        if likeness > best:
            best, place = likeness, i
    return best, place


def read_names(header: Sequence[Any], source: str) -> list[str]:
    names = [tidy(f"{cell:.15g}" if isinstance(cell, float) else cell) for cell in header]
    if not any(names):
        raise InputError(f"{source} holds no table. It needs a header, and records below it.")
    if names[0] and all(is_number(name) or not key(name) for name in names):
        raise InputError(f"{source} has no header. Add a first line that names the columns.")
    return ["" if _PANDAS_BLANK.fullmatch(name) else name for name in names]


def trimmed(sheet: Sheet) -> Sheet:
    """Without its empty rows, and the empty columns that have no name."""
    columns = tuple(column for column in sheet.columns if column.name or column.filled.any())
    filled = np.zeros(len(sheet), dtype=bool)
    for column in columns:
        if not filled.all():
            filled |= column.filled
    return replace(sheet, columns=columns).take(filled)


def from_rows(rows: Rows, place: int, source: str) -> Sheet:
    """The table under the header at this place, in rows that are all as wide."""
    names, body = read_names(rows[place] if rows else [], source), rows[place + 1 :]
    columns = tuple(Column.of(name, [row[i] for row in body]) for i, name in enumerate(names))
    return trimmed(Sheet(source, columns, np.arange(len(body)) + place + 2, (("Row", source),)))


def _label(row: Sequence[Any]) -> str:
    return tidy(row[0]).lower() if row else ""


def is_behaviorspace(rows: Rows) -> bool:
    """Whether these rows begin BehaviorSpace's spreadsheet output, with columns for each run."""
    return any(_label(row) == "[run number]" and row[1:] and is_number(row[1]) for row in rows)


def from_behaviorspace(rows: Rows, source: str, unit: str) -> Sheet:
    """BehaviorSpace's spreadsheet output, as its table output would have it."""
    labels = [_label(row) for row in rows]
    top = labels.index("[run number]")
    data = re.compile(r"\[(all run data|.*final values?)\]")
    first = next((i for i, label in enumerate(labels) if data.fullmatch(label)), len(rows)) + 1
    body = [i for i in range(first, len(rows)) if any(cell != "" for cell in rows[i])]
    if not body:
        raise InputError(
            f"{source} is BehaviorSpace's spreadsheet output, but has no run data. That is written "
            "when the experiment ends: let it finish, or export its table output."
        )
    runs = [tidy(cell) for cell in rows[top]]
    grid = np.full((len(rows), len(runs)), "", dtype=object)
    for i in range(top, len(rows)):
        grid[i, : len(rows[i])] = rows[i][: len(runs)]
    starts = np.array([i for i in range(1, len(runs)) if runs[i] and runs[i] != runs[i - 1]])
    width = starts[1] - starts[0] if len(starts) > 1 else np.count_nonzero(grid[first - 1, 1:])
    if (np.diff([*starts, len(runs)]) < width).any() or (np.diff(starts) > width).any():
        raise InputError(
            f"{unit} {top + 1} of {source}: its runs do not all have {width} columns. "
            "Export it from BehaviorSpace again."
        )
    row, start = np.tile(body, len(starts)), np.repeat(starts, len(body))
    metrics = [
        Column.of(tidy(grid[first - 1, starts[0] + k]), grid[row, start + k]) for k in range(width)
    ]
    settings = [i for i in range(top + 1, first - 1) if labels[i] and labels[i][0] != "["]
    columns = [Column.of(tidy(rows[i][0]), grid[i, start]) for i in (top, *settings)]
    if not any(metric.name == "[step]" for metric in metrics):  # before NetLogo 6.4
        steps: Any = row - first
        totals = [i for i, label in enumerate(labels) if label in ("[steps]", "[total steps]")]
        if labels[first - 1] != "[all run data]" and totals:
            steps = np.where(row == body[-1], grid[totals[0], start], 0)
        columns.append(Column.of("[step]", steps))
    sheet = Sheet(source, (*columns, *metrics), row + 1, ((unit, source),))
    return sheet.take(np.logical_or.reduce([metric.filled for metric in metrics]))
