"""Chooses the columns that hold the run, the time and each count, by their contents as well."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from abm.data.columns import Column
from abm.data.names import RUN, TIME, Names
from abm.data.numerals import key, natural
from abm.data.sheet import FILE, alike
from abm.errors import InputError

# What a column that only numbers the rows is called. We call one that has no name "index".
INDEXES = ("index", "index2", "index3", "level0", "level1", "x")


class Doubt(InputError):
    """Several columns could be one of ours, and they differ."""

    def __init__(self, theirs: Sequence[str], ours: str) -> None:
        self.theirs, self.ours = tuple(theirs), ours
        if len(set(theirs)) < len(theirs):
            remedy = "Remove or rename all but one."
        else:
            remedy = (
                "Say which, with " + " or ".join(f'--column "{n}={ours}"' for n in theirs) + "."
            )
        super().__init__(
            f"The data have {len(theirs)} columns that could be '{ours}', and they differ: "
            f"{', '.join(map(repr, theirs))}. {remedy}"
        )

    def __reduce__(self) -> tuple[type, tuple[tuple[str, ...], str]]:
        return Doubt, (self.theirs, self.ours)


def combined(*codes: np.ndarray) -> np.ndarray:
    """One code for each distinct combination, from 0 and with none skipped."""
    found = codes[0]
    for more in codes[1:]:
        found = found.astype(np.int64) * (int(more.max()) + 1) + more
        if found.max() < 4 * len(found):  # a tally is quicker than a hash
            found = (np.cumsum(np.bincount(found) > 0) - 1)[found]
        else:
            found = pd.factorize(found)[0]
    return found


def examples(codes: np.ndarray) -> np.ndarray:
    """A row for each code."""
    rows = np.zeros(codes.max() + 1, dtype=int)
    rows[codes] = np.arange(len(codes))
    return rows


def _unlike(columns: Sequence[Column]) -> list[Column]:
    """Without those that repeat an earlier one."""
    return [c for i, c in enumerate(columns) if not any(alike(c, o) for o in columns[:i])]


def _varying(columns: list[Column]) -> list[Column]:
    if len(columns) < 2:
        return columns
    return [column for column in columns if column.codes.any()] or columns


def choose_count(columns: Sequence[Column], ours: str) -> Column:
    """A constant beside one that varies is a setting, such as NetLogo's slider for the start."""
    left = _varying(_unlike([c for c in columns if c.numeric.any()] or columns))
    left = [column for column in left if column.name == ours] or left
    if len(left) > 1:
        raise Doubt([column.name for column in left], ours)
    return left[0]


def likely_times(columns: Sequence[Column], names: Names) -> list[Column]:
    """Those that could be the time, the likeliest first. A capital T is as often a temperature."""
    named = sorted(columns, key=lambda c: (c.name == "T", names.times.index(key(c.name))))
    left = _varying(_unlike([column for column in named if column.numeric.any()] or named))
    return [c for c in left if c.name != "T" or len(left) == 1 or c.codes.any()]


def choose_time(likely: list[Column], series: np.ndarray, names: Names) -> list[Column]:
    """The time, and then any that might be instead. `series` says which records follow each other.

    Time rises within a run. Of two that do, a clock beats a count of steps if it starts with it.
    """
    if len(likely) == 1:
        return likely
    order = np.argsort(series, kind="stable")
    within = np.diff(series[order]) == 0
    rising = [c for c in likely if not (np.diff(c.plain[order])[within] < 0).any()] or likely
    moving = [c for c in rising if np.diff(c.plain[order])[within].any()] or rising
    first, *rivals = moving
    clock = key(first.name) in names.clocks and first.name != "T"
    begins = all(np.nanmin(first.plain) <= np.nanmin(other.plain) for other in rivals)
    twice = any(key(other.name) == key(first.name) for other in rivals)
    if rivals and (twice or not (key(first.name) == TIME or (clock and begins))):
        raise Doubt([column.name for column in moving], TIME)
    return moving


def choose_runs(columns: Sequence[Column], moments: np.ndarray) -> list[Column]:
    """The column that tells runs apart, or several that only do so together.

    `moments` has a code for each time. No two records of a run should share one.
    """
    left: list[Column] = []
    for column in _varying([c for c in columns if c.filled.any()] or list(columns)):
        if not any(np.array_equal(column.codes, other.codes) for other in left):
            left.append(column)
    if len(left) < 2:
        return left
    told = [combined(column.codes, moments).max() for column in left]
    if max(told) + 1 < len(moments):
        whole = [column for column in left if column.filled.all()]
        if whole and combined(*(column.codes for column in whole), moments).max() > max(told):
            return whole
    best = [column for column, n in zip(left, told, strict=True) if n == max(told)]
    best = [column for column in best if column.name != FILE] or best
    if len(best) > 1 and key(best[0].name) != RUN:
        raise Doubt([column.name for column in best], RUN)
    return best[:1]


def unnamed_runs(columns: Sequence[Column], time: Column, moments: np.ndarray) -> Column | None:
    """Where times repeat and no name says why, the one column of labels that explains it."""
    if moments.max() + 1 == len(moments):
        return None
    found, start = [], time.plain == np.nanmin(time.plain)
    for column in columns:
        if not column.filled.all() or (column.plain % 1 > 0).any():
            continue
        runs = column.codes.max() + 1
        apart = combined(column.codes, moments).max() + 1 == len(moments)
        if apart and len(np.unique(column.codes[start])) == runs:
            found.append(column)
    if any(not np.array_equal(found[0].codes, other.codes) for other in found):
        raise Doubt([column.name for column in found], RUN)
    return found[0] if found else None


def restarts(index: Column) -> np.ndarray | None:
    """The runs of an index that numbers rows from 0 or 1, and may start again; or None."""
    values = index.plain
    if values[0] not in (0, 1):
        return None
    again = values == values[0]
    return np.cumsum(again) - 1 if np.all(again[1:] | (np.diff(values) == 1)) else None


def index_as_time(index: Column, runs: np.ndarray) -> bool:
    """Whether an index begins alike in every run, at 0 or 1, and then rises."""
    order = np.argsort(runs, kind="stable")
    values, first = index.plain[order], np.diff(runs[order], prepend=-1) != 0
    begins = values[0] in (0, 1) and np.all(values[first] == values[0])
    return bool(begins and not first.all() and np.all(first[1:] | (np.diff(values) > 0)))


def labelled(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The labels of runs in order, as whole numbers or in lower case; and each row's place."""
    values = column.plain
    if np.abs(values).max() < 2**53 and (values % 1 == 0).all():
        codes, numbers = pd.factorize(values, sort=True)
        if not (column.has(".") or column.has(",")) or len(numbers) == len(column.labels[1]):
            return numbers.astype(np.int64), codes
    codes, cells = column.labels
    whole = pd.Series(cells, dtype=object).str.replace(
        r"(\d)[.,]00?$|(\d)[., ](\d{3})\b", r"\1\2\3", regex=True
    )
    if not whole.str.fullmatch(r"-?\d{1,15}").all():
        return in_order(list(cells), codes)
    labels, order = np.unique(whole.to_numpy().astype(np.int64), return_inverse=True)
    return labels, order[codes]


def in_order(cells: list[str], codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    folded = [cell.casefold() for cell in cells]
    labels = np.array(sorted(set(folded), key=lambda label: (natural(label), label)), dtype=object)
    return labels, pd.Index(labels).get_indexer(folded)[codes]
