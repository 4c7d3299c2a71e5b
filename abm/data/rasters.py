"""Reads a map of numbers, from an ESRI ASCII grid or from rows of cells in a CSV file."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from abm.data import files
from abm.data.columns import CellError, Column
from abm.data.numerals import is_missing, read_number, tidy
from abm.errors import InputError

MOST_CELLS = 4_000_000
NO_DATA = -9999.0  # in an ESRI grid that names no other
_ESRI = re.compile(
    r"\s*(ncols|nrows|[xy]llcorner|[xy]llcenter|cellsize|d[xy]|nodata_value)[\s,;]+(\S+?)[\s,;]*",
    re.IGNORECASE,
)
Lines = list[tuple[int, str]]  # each with its number in the file
Rows = list[tuple[int, list[str]]]


class Frame(NamedTuple):
    """Where a map lies: its lower left corner, and the sides of a cell."""

    west: float
    south: float
    dx: float
    dy: float

    def __str__(self) -> str:
        sides = f"{self.dx:.10g} × {self.dy:.10g}"
        return f"its corner at ({self.west:.10g}, {self.south:.10g}) and cells of {sides}"


def read_raster(path: str | PathLike[str]) -> tuple[np.ndarray, Frame | None]:
    """The rows in the file's order, with NaN for no data; and where they lie, if the file says."""
    path = Path(path).expanduser()
    data, source = files.unpacked(files.read_bytes(path), path.name), path.name
    if data.startswith((files.ZIP, b"II*\0", b"MM\0*", b"II+\0", b"\x89PNG", b"\x93NUMPY")):
        raise InputError(
            f"{source} is not text. Save the layer as an ESRI ASCII grid or as CSV, or read it "
            "yourself and give the array."
        )
    text = files.decode(data, source).replace("\x1a", "")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(" ") and not re.match(r"\s*(#(?!N/A)|sep=.\s*$)", line)
    ]
    if lines and _ESRI.fullmatch(lines[0][1]):
        return _from_esri(lines, source)
    return _from_csv(lines, source), None


def check_aligned(frames: Mapping[str, Frame | None]) -> None:
    """Refuse layers that lie more than a hundredth of a cell apart, or differ in their cells."""
    placed = [(name, frame) for name, frame in frames.items() if frame is not None]
    for name, frame in placed[1:]:
        first, known = placed[0]
        apart = np.abs(np.subtract(frame, known)) / (known.dx, known.dy, known.dx, known.dy)
        if (apart > (1e-2, 1e-2, 1e-5, 1e-5)).any():
            raise InputError(
                f"The layers cover different ground: '{first}' has {known}, but '{name}' has "
                f"{frame}. Resample them to one grid."
            )


def _check_cells(count: float, source: str) -> None:
    if count > MOST_CELLS:
        raise InputError(
            f"{source} has {count:,.0f} cells, and the limit is {MOST_CELLS:,} places. "
            "Resample it to larger cells."
        )


def _from_esri(lines: Lines, source: str) -> tuple[np.ndarray, Frame | None]:
    header: dict[str, float] = {}
    for number, line in lines:
        if not (entry := _ESRI.fullmatch(line)):
            break
        if entry[1].lower() in header:
            raise InputError(f"Line {number} of {source} gives {entry[1]} again. Remove one.")
        try:
            header[entry[1].lower()] = read_number(entry[2], "," if "," in entry[2] else ".")
        except ValueError:
            raise InputError(
                f"Line {number} of {source}: {entry[1]} is '{entry[2][:40]}', and must be a number."
            ) from None
    for name in ("ncols", "nrows"):
        if not (header.get(name, 0) >= 1 and header[name].is_integer()):
            raise InputError(f"The header of {source} needs {name}: a whole number, at least 1.")
    width, height = int(header["ncols"]), int(header["nrows"])
    _check_cells(width * height, source)
    rows = [(number, line.split()) for number, line in lines[len(header) :] if line.strip()]
    if len(rows) == height and len(rows[0][1]) >= width - 1:  # otherwise rows run over lines
        _check_even(rows, width, source, f"ncols is {width:,}")
    if (count := sum(len(row) for _, row in rows)) != width * height:
        raise InputError(
            f"{source} has {count:,} values, but its header says {width:,} columns and "
            f"{height:,} rows, which make {width * height:,}. Mend the header, or export it again."
        )
    cells = _numbers(rows, source, "." if any("." in line for _, line in lines) else ",")
    missing = header.get("nodata_value", NO_DATA)
    # The least single-precision number is a common choice, and is printed to varying lengths.
    slack = 1e-5 * abs(missing) if 1e30 < abs(missing) < math.inf else 0
    holes = (cells == missing) | ((cells >= missing - slack) & (cells <= missing + slack))
    return np.where(holes, np.nan, cells).reshape(height, width), _frame(header, source)


def _frame(header: Mapping[str, float], source: str) -> Frame | None:
    dx, dy = (header.get(side, header.get("cellsize")) for side in ("dx", "dy"))
    if dx is None or dy is None:
        return None
    if not (dx > 0 and dy > 0):
        raise InputError(f"The header of {source} needs a cellsize above 0.")
    west = header.get("xllcorner", header.get("xllcenter", math.nan) - dx / 2)
    south = header.get("yllcorner", header.get("yllcenter", math.nan) - dy / 2)
    return Frame(west, south, dx, dy)


def _from_csv(lines: Lines, source: str) -> np.ndarray:
    sample = re.sub(r'"[^"\n]*"', "", "\n".join(line for _, line in lines[-20:]))
    separator = next((s for s in ("\t", ";", "|", ",") if s in sample), " ")
    if separator == "," and re.search(r"\d +-?\d", sample) and not re.search(r", |,.*\.", sample):
        separator = " "  # with decimal commas
    _check_cells(sum(line.count(separator) for _, line in lines if separator != " "), source)
    rows = [(number, _split(line, separator)) for number, line in lines]
    titles = 0
    for _, row in rows:
        if not (_is_title(row) or (titles and not any(map(tidy, row)))):
            break
        titles += 1
    if not (rows := _without_labels(rows[titles:], source)):
        raise InputError(f"{source} holds no map. It needs a line of numbers for each row.")
    width = Counter(len(row) for _, row in rows).most_common(1)[0][0]
    _check_cells(width * len(rows), source)
    usual = next(number for number, row in rows if len(row) == width)
    _check_even(rows, width, source, f"line {usual} has {width:,}")
    return _numbers(rows, source, "." if separator == "," else None).reshape(-1, width)


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    try:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return line.split(separator)


def _is_title(row: Sequence[str]) -> bool:
    """Words in the first cell alone. A header names every column."""
    return bool(re.search(r"[^\W\d]{2}", row[0])) and not (
        is_missing(row[0]) or any(map(tidy, row[1:]))
    )


def _counts(cells: Sequence[str], prefix: str = "") -> bool:
    """Whether cells number the rows or columns, from 0 or 1."""
    return bool(cells) and any(
        all(re.fullmatch(f"{prefix}{i}", tidy(cell)) for i, cell in enumerate(cells, first))
        for first in (0, 1)
    )


def _without_labels(rows: Rows, source: str) -> Rows:
    """Without the names that R and pandas give to the columns and the rows of a matrix."""
    if len(rows) < 2:
        return rows
    (number, top), body = rows[0], rows[1:]
    if {"x", "y"} <= {tidy(cell).lower() for cell in top}:
        raise InputError(
            f"{source} has the columns x and y, but a layer is laid out as the map is. Pivot it, "
            "to a line for each y and a column for each x."
        )
    named, numbered = r"[^\W\d]+[._ ]?", _counts([row[0] for _, row in body])
    corner = not tidy(top[0]) and _counts(top[1:], f"({named})?")
    if numbered and (corner or (_counts(top, named) and len(body[0][1]) == len(top) + 1)):
        return [(number, row[1:]) for number, row in body]
    if _counts(top, named):
        return body
    if len(top) > 2 and _counts(top) and all("." in c or is_missing(c) for c in body[0][1]):
        raise InputError(
            f"Line {number} of {source} counts {tidy(top[0])}, {tidy(top[1])}, ..., and could be "
            "a header or a row of the map. Remove a header, or write the row as 1.0, 2.0, ..."
        )
    return rows


def _check_even(rows: Rows, width: int, source: str, standard: str) -> None:
    for number, row in rows:
        if len(row) != width:
            raise InputError(
                f"{source} is ragged: line {number} has {len(row):,} values, but {standard}. "
                "Give every row a value for each cell, with NA for cells without data."
            )


def _numbers(rows: Rows, source: str, usual: str | None) -> np.ndarray:
    """All cells, row after row. `usual` is the decimal mark where no number shows it."""
    column = Column("", pa.array([cell or None for _, row in rows for cell in row], pa.string()))
    try:
        return column.numbers(lambda: min(column.marks) if len(column.marks) == 1 else usual)
    except CellError as error:
        place, fault = error.args
        ends = np.cumsum([len(row) for _, row in rows])
        at = int(np.searchsorted(ends, place, side="right"))
        number, row = rows[at]
        fault = re.sub("Say which mark.*", "Write it with a decimal point and four places.", fault)
        raise InputError(
            f"Line {number} of {source}: '{column.cell(place)[:40]}', value "
            f"{place - ends[at] + len(row) + 1} of the line, {fault}"
        ) from None
