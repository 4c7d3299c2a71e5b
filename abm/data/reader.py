"""Reads a table of runs from CSV, TSV, Parquet or BehaviorSpace's table output."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from abm.data.headers import Headers, key
from abm.data.numerals import MISSING, decimal_mark, is_number, read_numbers, tidy
from abm.errors import InputError
from abm.experiments.settings.typed import read_text

SEPARATORS = (",", ";", "\t", "|", " ")
MOST_TITLE_LINES = 200
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Table:
    """The records of a file, one entry of each array for each."""

    source: str
    place: str  # names a line, once {} is replaced by its number
    lines: np.ndarray
    labels: np.ndarray  # of the replicates, as the file has them
    replicate: np.ndarray  # places in `labels`
    time: np.ndarray
    stage: np.ndarray | None
    columns: tuple[str, ...]
    counts: np.ndarray  # by record and column; NaN for an empty cell
    others: pd.DataFrame  # the columns that are not ours

    def line(self, record: int) -> str:
        return self.place.replace("{}", str(self.lines[record]), 1)


def read_table(
    data: Any, counts: Sequence[str], mapping: Mapping[str, str] | None, decimal: str | None
) -> Table:
    """`data` is a path or a DataFrame, and `counts` the model's columns."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal = {decimal!r}: must be '.' or ','.")
    headers, usual = Headers(counts, mapping), None
    if isinstance(data, pd.DataFrame):
        frame, source, unit = _numbered(data), "the table", "Row"
    elif isinstance(data, str | PathLike):
        path = Path(data).expanduser()
        source, unit = path.name, "Row"
        if path.is_dir() or _opening(path) == b"PAR1":
            frame = _numbered(_read_parquet(path))
        else:
            (frame, separator), unit = _read_text(path, headers), "Line"
            usual = "." if separator == "," else None
    else:
        raise InputError(
            f"A {type(data).__name__} is no table of runs. Give a path or a DataFrame."
        )

    found = headers.require([str(name) for name in frame.columns], source)
    frame = _without_remarks(frame, found)
    if frame.empty:
        raise InputError(f"{source} has a header but no records. Add a line for each run and time.")
    place, names = f"{unit} {{}} of {source}", tuple(name for name in counts if name in found)
    numeric = [frame.iloc[:, found[name]] for name in ("time", *names)]
    decimal = decimal or decimal_mark(numeric) or usual
    time, *held = (read_numbers(column, decimal, place) for column in numeric)
    replicate, labels = _replicates(frame, found, place)
    stage = _texts(frame.iloc[:, found["stage"]]) if "stage" in found else None
    if stage is not None and (stage == "").all():
        stage = None
    others = frame.iloc[:, [i for i in range(frame.shape[1]) if i not in found.values()]]
    lines = frame.index.to_numpy()
    return Table(
        source, place, lines, labels, replicate, time, stage, names, np.column_stack(held), others
    )


def _opening(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            opening = file.read(4)
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Give the path of the data."
        ) from None
    if opening in _WORKBOOKS:
        raise InputError(f"{path} is a workbook or an archive. Save the table as CSV.")
    return opening


def _read_parquet(path: Path) -> pd.DataFrame:
    inside = path / "agents.parquet"
    try:
        return pd.read_parquet(inside if path.is_dir() and inside.exists() else path)
    except (OSError, ValueError) as error:
        cause = str(error).split("\n")[0][:200]
        raise InputError(f"{path} cannot be read as Parquet ({cause}). Save it again.") from None


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """With a named index as columns, and its rows counted from 1."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    return frame.set_axis(np.arange(1, len(frame) + 1))


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _read_text(path: Path, headers: Headers) -> tuple[pd.DataFrame, str]:
    """The cells as text, indexed by line, and what separates them."""
    text = read_text(path)
    top = text.split("\n", MOST_TITLE_LINES)[:MOST_TITLE_LINES]
    if any("spreadsheet version" in line.lower() for line in top[:2]) or any(
        line.startswith(('"[all run data]"', '"[reporter]"', '"[initial & final')) for line in top
    ):
        raise InputError(f"{path} is BehaviorSpace's spreadsheet output. Export its table output.")

    def likeness(number: int, separator: str) -> tuple[int, int, bool, int]:
        """The header has most of our names, and numbers soon after it."""
        cells = _split(top[number].lstrip("#"), separator)
        below = (_split(line, separator) for line in top[number + 1 : number + 4])
        numbers = max((sum(map(is_number, line[: len(cells)])) for line in below), default=0)
        words = sum(bool(key(cell)) and not is_number(cell) for cell in cells)
        named = len(headers.match(cells, strict=False)) if words > 1 else 0
        return named * (1 + (numbers > 1)), min(words, numbers), separator != " ", number

    options = [(n, s) for n, line in enumerate(top) for s in SEPARATORS if s in line.strip()]
    if not options:
        raise InputError(f"{path} holds no table. It needs columns of replicate, time and counts.")
    scores = [likeness(*option) for option in options]
    best = max(score[:3] for score in scores)
    number, separator = next(o for o, s in zip(options, scores, strict=True) if s[:3] == best)
    header = _split(top[number].lstrip("#"), separator)
    if all(is_number(cell) or not key(cell) for cell in header):
        raise InputError(f"{path} has no header. Add a first line that names the columns.")
    return _cells(text, number, header, separator, path), separator


def _cells(text: str, number: int, header: list[str], separator: str, path: Path) -> pd.DataFrame:
    body = text.split("\n", number + 1)[number + 1 :] or [""]
    lines = [line.strip(" ") for line in body[0].split("\n")]
    width = max(len(header), max(line.count(separator) for line in lines) + 1)
    try:
        frame = pd.read_csv(
            io.StringIO("\n".join("" if line.startswith("#") else line for line in lines) + "\n"),
            sep=separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise InputError(f"{path} is not a regular table ({error}). Check its quotes.") from None
    frame = frame.fillna("").set_axis(np.arange(len(frame)) + number + 2)
    surplus = np.zeros(len(frame), dtype=bool)
    for column in range(len(header), width):
        surplus |= _map(frame[column], is_number)
    if surplus.any():
        raise InputError(
            f"Line {frame.index[surplus.argmax()]} of {path.name} has more values than the header "
            "has names. If commas are both separators and decimal marks, save it with semicolons."
        )
    return frame.iloc[:, : len(header)].set_axis(header, axis=1)


def _map(column: pd.Series, function: Any) -> np.ndarray:
    """A function of each cell, worked out once for each distinct one."""
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    return np.array([function(cell) for cell in cells] or [False])[codes]


def _texts(column: pd.Series) -> np.ndarray:
    return _map(column, lambda cell: "" if tidy(cell).lower() in MISSING else tidy(cell).casefold())


def _without_remarks(frame: pd.DataFrame, found: Mapping[str, int]) -> pd.DataFrame:
    """Without the lines that have neither a time nor a count: blanks, notes, repeated headers."""
    kept = np.zeros(len(frame), dtype=bool)
    for name in found.keys() - {"replicate", "stage"}:
        column = frame.iloc[:, found[name]]
        if pd.api.types.is_datetime64_any_dtype(column):
            raise InputError(f"'{column.name}' holds dates. Give times as numbers, from 0.")
        numeric = pd.api.types.is_numeric_dtype(column)
        kept |= column.notna().to_numpy() if numeric else _map(column, is_number)
    return frame[kept]


def _replicates(
    frame: pd.DataFrame, found: Mapping[str, int], place: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each record's replicate, and their labels in order. A table with no such column is one."""
    if "replicate" not in found:
        return np.zeros(len(frame), dtype=int), np.zeros(1, dtype=int)
    names = _texts(frame.iloc[:, found["replicate"]])
    if (names == "").any():
        line = place.replace("{}", str(frame.index[np.argmax(names == "")]), 1)
        raise InputError(f"{line} has no replicate. Give one on every line.")
    labels, codes = np.unique(names, return_inverse=True)
    numbers = pd.to_numeric(pd.Series(labels).str.replace(r"[.,]00?$", "", regex=True), "coerce")
    if numbers.notna().all() and (numbers % 1 == 0).all() and numbers.abs().max() < 2**53:
        labels, order = np.unique(numbers.to_numpy(np.int64), return_inverse=True)
        codes = order[codes]
    return codes, labels
