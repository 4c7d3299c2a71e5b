"""Tables that lack a column for each count: long ones, and those with one for each run or time."""

from __future__ import annotations

import itertools
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abm.data.columns import Column
from abm.data.names import AMOUNTS, RUN, RUNS, TIME, Names
from abm.data.numerals import is_missing, key
from abm.data.roles import INDEXES, combined, examples
from abm.data.sheet import FILE, Sheet

MOST_VARIABLES = 5000
_NUMBERED = re.compile(r"(\D*)(\d+(?:\.\d+)?)(\D*)")
_NAMELESS = ("", "v", "x")  # R calls the columns of a matrix V1, V2 or X1, X2


class Long(NamedTuple):
    """The columns that say which count a row holds, and what they say."""

    columns: tuple[Column, ...]
    codes: np.ndarray  # by row
    theirs: list[str]  # by code
    ours: list[str | None]


def find_long(sheet: Sheet, names: Names) -> Long | None:
    """The column of words that names the most counts, or a pair such as species and state."""
    worded = [c for c in sheet.columns if c.text is not None and c.name != FILE]
    worded = [c for c in worded if np.isnan(c.plain).mean() > 0.5]
    worded = [c for c in worded if len(c.labels[1]) <= MOST_VARIABLES]
    best, most = None, (1, 0)
    for columns in (*((column,) for column in worded), *itertools.combinations(worded[:4], 2)):
        codes = combined(*(column.labels[0] for column in columns))
        if codes.max() >= MOST_VARIABLES:
            continue
        theirs = [
            ".".join(c.cell(row) for c in columns if not is_missing(c.cell(row)))
            for row in examples(codes)
        ]
        mapped = names.mapped(theirs)[0]
        ours = [mapped.get(name) or names.count(name) for name in theirs]
        ours = [name if name in (*names.counts, *names.values) else None for name in ours]
        if (found := (len(set(ours) - {None}), len(ours))) >= most:
            best, most = Long(columns, codes, theirs, ours), found
    return best


def stacked(sheet: Sheet, names: Names) -> Sheet | None:
    """A long table from one whose numbered columns, such as hare_1, hare_2, are runs or times."""
    words = "|".join(sorted({*RUNS, *names.times}, key=len, reverse=True))
    mapped = names.mapped(sheet.names)[0]
    numbered: list[tuple[Column, str, str, str]] = []  # with its number, count and kind
    for column in sheet.columns:
        match = _NUMBERED.fullmatch(column.name)
        if not match or column.name in mapped or key(column.name) in INDEXES:
            continue
        if names.count(re.sub(r"[\[\]()]", " ", column.name)):
            continue
        stem = key(re.sub(r"[\[\]()]", " ", f"{match[1]} {match[3]}"))
        count = names.count(stem) or _mapped_stem(names, stem)
        word = None if count else re.search(f"^({words})|({words})$", stem)
        rest = stem[: word.start()] + stem[word.end() :] if word else stem
        count = count or names.count(rest) or _mapped_stem(names, rest)
        if count or rest in (*_NAMELESS, *AMOUNTS):
            kind = "" if not word else RUN if word[0] in RUNS else TIME
            numbered.append((column, match[2], count or "", kind))
    if len({number for _, number, _, _ in numbered}) < 2:
        return None
    if any(count for _, _, count, _ in numbered):
        numbered = [entry for entry in numbered if entry[2]]
    across, numbers, counts, kinds = zip(*numbered, strict=True)
    rest_of = [column for column in sheet.columns if column not in across]
    has = {key(mapped.get(column.name, column.name)) for column in rest_of}
    timed, runs = bool(has & set(names.times)), bool(has & set(RUNS) - {FILE})
    if timed and runs:
        return None
    kind = kinds[0] or (RUN if timed else TIME if runs else _by_start(across))
    if not kind or (kind == TIME and timed):
        return None
    long = replace(sheet, columns=tuple(rest_of)).take(np.tile(np.arange(len(sheet)), len(across)))
    which = np.repeat(np.arange(len(across)), len(sheet))
    added = [Column.of(kind, [float(number) for number in numbers]).take(which)]
    added += [Column.of("variable", counts).take(which)] if counts[0] else []
    columns = [*long.columns, *added, Column.joined("value", across)]
    if kind == TIME and not runs:
        columns.append(Column(RUN, stored=np.tile(np.arange(len(sheet)) + 1.0, len(across))))
    return replace(long, columns=tuple(columns)).noting(
        f"The {len(across):,} columns from '{across[0].name}' to '{across[-1].name}' are taken as "
        f"{'runs' if kind == RUN else 'times'}, by the numbers in their names."
    )


def _mapped_stem(names: Names, stem: str) -> str | None:
    """The count that the user has mapped the stem of some numbered columns to."""
    ours = names.mapped([stem])[0].get(stem) if stem else None
    return ours if ours in names.counts else None


def _by_start(across: tuple[Column, ...]) -> str:
    """What the columns of a bare matrix are. All runs start alike, in its first row or column."""
    first_row = len({column.cell(0) for column in across}) == 1
    first_column = not across[0].codes.any()
    return "" if first_row == first_column else RUN if first_row else TIME
