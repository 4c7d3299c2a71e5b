"""Reads a table from text whose cells are parted by commas, semicolons, tabs, bars or spaces."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from abm.data import grids
from abm.data.columns import Column
from abm.data.numerals import is_number
from abm.data.sheet import Sheet
from abm.errors import InputError

SEPARATORS = (",", ";", "\t", "|", " ")
MOST_COLUMNS = 100_000
_BLOCK = 1 << 20
_COMMENT = re.compile(rb"^#(?!N/A).*", re.MULTILINE)


def read_delimited(text: bytes, source: str, expected: Collection[str]) -> Sheet:
    """`text` is in UTF-8, with plain line ends."""
    end = 0
    for _ in range(grids.MOST_TITLE_LINES):
        end = text.find(b"\n", end) + 1 or len(text)
    top = (opening := text[:end].decode()).split("\n")
    headers = [line.lstrip("#") for line in top]
    split = {s: [_split(line, s) for line in headers] for s in SEPARATORS if s in opening + ","}
    for separator, rows in split.items():
        if grids.is_behaviorspace(rows):
            rows = [_split(line, separator) for line in text.decode().split("\n")]
            sheet = grids.from_behaviorspace(rows, source, "Line")
            return replace(sheet, usual="." if separator == "," else None)
    found = {separator: grids.find_header(rows, expected) for separator, rows in split.items()}
    separator = max(found, key=lambda s: (found[s][0], s != " ", len(split[s][found[s][1]])))
    rows, place = split[separator], found[separator][1]
    names, below = (
        grids.read_names(rows[place], source),
        [line for line in top[place + 1 :] if line],
    )

    body = text[sum(len(line.encode()) + 1 for line in top[: place + 1]) :]
    if b"#" in body and sum(line.startswith("#") for line in below) < max(len(below), 1):
        body = _COMMENT.sub(b"", body)
    widths = Counter(len(row) for row in rows[place + 1 :] if any(map(is_number, row)))
    width = max(widths, key=widths.__getitem__, default=len(names))
    cells, lines = _parse(_unpadded(body, separator), separator, width, place + 2, source)
    cells += [pa.nulls(len(lines), pa.string())] * (len(names) - len(cells))
    columns = [Column("", column) for column in cells]
    if width == len(names) + 1 and _has_row_names(columns[:width], below, separator):
        names = ["", *names]
    surplus = [column.numeric for column in columns[len(names) :]]
    if np.any(surplus):
        raise InputError(
            f"Line {lines[np.any(surplus, axis=0).argmax()]} of {source} has more values than the "
            "header has names. If commas are both separators and decimal marks, save it with "
            "semicolons; otherwise name every column."
        )
    named = tuple(Column(name, column) for name, column in zip(names, cells, strict=False))
    usual = "." if separator == "," else None
    return grids.trimmed(Sheet(source, named, lines, (("Line", source),), usual=usual))


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return line.split(separator)


def _unpadded(body: bytes, separator: str) -> bytes:
    """Without the spaces that would count as cells, or hide a quote."""
    if separator == " ":
        while b"  " in body:
            body = body.replace(b"  ", b" ")
        return body.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")
    if b" " in body and b' "' in body:
        return re.sub(rf'(?m)(^|{re.escape(separator)}) +"'.encode(), rb'\1"', body)
    return body


def _has_row_names(columns: list[Column], lines: list[str], separator: str) -> bool:
    """R's write.table begins each row with a name, and gives that column no header."""
    rows = np.flatnonzero(columns[0].filled)
    first = columns[0].take(rows)
    if np.array_equal(first.plain, np.arange(len(rows)) + 1):
        return all(line.startswith('"') for line in lines[:1]) or bool(columns[-1].numeric.any())
    if not (lines[0].startswith('"') or separator == " ") or not columns[-1].filled.any():
        return False
    return bool(len(first.text.unique()) == len(rows))  # type: ignore[union-attr]


def _parse(
    body: bytes, separator: str, width: int, first: int, source: str
) -> tuple[list[pa.Array], np.ndarray]:
    """The cells by column, and the line of each row. Most rows have this `width`."""
    if width > MOST_COLUMNS:
        raise InputError(f"{source} has over {MOST_COLUMNS:,} columns. Give each record a line.")
    ragged: dict[int, list[str]] = {}
    unclosed: list[int] = []

    def set_aside(row: Any) -> str:
        ragged[row.number - 1] = _split(row.text, separator)
        if row.text.count('"') % 2 and f'{separator}"' in separator + row.text:
            unclosed.append(row.number - 1 + first)
        return "skip"

    data = body if body.endswith(b"\n") else body + b"\n"
    names = [str(i) for i in range(width)]
    quoted = b'"' in body
    # Small blocks are quicker, but each must hold a whole row, however far a quote runs on.
    block = len(data) + 1 if quoted or width > 1000 else _BLOCK
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=block),
        pyarrow.csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=quoted,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    if unclosed:
        raise _unclosed(unclosed[0], source)
    cells = [column.combine_chunks() for column in table.columns]
    count = len(table) + len(ragged)
    if ragged:
        order = np.argsort([*np.delete(np.arange(count), list(ragged)), *ragged])
        widest = max(width, min(max(map(len, ragged.values())), 2 * width + 10))
        cells += [pa.nulls(len(table), pa.string())] * (widest - width)
        for i, column in enumerate(cells):
            more = [row[i] or None if i < len(row) else None for row in ragged.values()]
            cells[i] = pa.concat_arrays([column, pa.array(more, pa.string())]).take(order)
    lines = np.arange(count) + first
    if quoted:
        lines += _breaks(cells, lines, separator, source)
    return cells, lines


def _breaks(cells: list[pa.Array], lines: np.ndarray, separator: str, source: str) -> np.ndarray:
    """How many line ends lie inside quotes before each row. Quotes over records are refused."""
    breaks, swallowed = np.zeros(len(lines), dtype=int), np.zeros(len(lines), dtype=bool)
    record = rf"\n(.*{re.escape(separator)})?\W*\d[\d.]*\W*{re.escape(separator)}\W*\d"
    for column in (column for column in cells if Column("", column).has("\n")):
        breaks += pc.count_substring(column, "\n").fill_null(0).to_numpy()
        found = pc.match_substring_regex(column, record).fill_null(False)
        swallowed |= found.to_numpy(zero_copy_only=False)
    before = np.cumsum(breaks) - breaks
    if swallowed.any():
        raise _unclosed((lines + before)[swallowed.argmax()], source)
    return np.asarray(before)


def _unclosed(line: int, source: str) -> InputError:
    return InputError(f"Line {line} of {source} opens quotes and does not close them. Mend it.")
