"""Reads columns of numbers as spreadsheets of any locale write them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from abm.errors import InputError

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "?", "."}
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: one and a bit, or over a thousand
_GROUPED = r"[-+]?[1-9]\d{{0,2}}({0}\d{{2,3}})*{0}\d{{3}}({1}\d*)?"


def tidy(cell: object) -> str:
    """A cell without its padding, invisible marks and typographic forms."""
    text = unicodedata.normalize("NFKC", str(cell)).replace("−", "-").replace("–", "-")
    text = re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", text).strip()
    return text.removeprefix("=").strip("\"'“”‘’").strip()


def _bare(cell: object) -> str:
    return re.sub(r"(?<=\d)[ '’_](?=\d{3})", "", tidy(cell).lower())


def _mark(text: str) -> str | None:
    """The decimal mark that a number shows for certain, if any."""
    marks = re.findall("[.,]", text)
    if not marks or _EITHER.fullmatch(text) or not re.fullmatch(r"[-+\d.,e]*\d[.,]?", text):
        return None
    if len(set(marks)) == 1 and len(marks) > 1:
        return "," if marks[0] == "." else "."
    return str(marks[-1])


def decimal_mark(columns: Iterable[pd.Series]) -> str | None:
    """The decimal mark of a table, if its numbers show one and only one."""
    texts = (column for column in columns if not pd.api.types.is_numeric_dtype(column))
    marks = {_mark(_bare(cell)) for column in texts for cell in column.unique()} - {None}
    return marks.pop() if len(marks) == 1 else None


def is_number(cell: object) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?", _bare(cell)))


def _read(cell: object, decimal: str | None) -> float:
    text = _bare(cell)
    if text in MISSING:
        return np.nan
    mark = _mark(text) or decimal
    if mark is None and _EITHER.fullmatch(text):
        raise ValueError(
            f"could be {text.replace(',', '.')} or {re.sub('[.,]', '', text)}. Say which mark is "
            "decimal, with --decimal . or --decimal ,"
        )
    mark, grouping = (",", ".") if mark == "," else (".", ",")
    if re.fullmatch(_GROUPED.format(re.escape(grouping), re.escape(mark)), text):
        text = text.replace(grouping, "")
    elif grouping in text:
        text = ""
    if not _NUMBER.fullmatch(text := text.replace(mark, ".")):
        raise ValueError("is not a number. Mend it, or leave the cell empty.")
    return float(text)


def read_numbers(column: pd.Series, decimal: str | None, place: str) -> np.ndarray:
    """Floats, with NaN for empty cells. `place` is a pattern that names a line by its index."""
    if pd.api.types.is_numeric_dtype(column):
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    codes, cells = pd.factorize(column)
    values = np.full(len(cells) + 1, np.nan)  # the last is for the code of a missing value
    for code, cell in enumerate(cells):
        try:
            values[code] = _read(cell, decimal)
        except ValueError as error:
            line = place.replace("{}", str(column.index[np.argmax(codes == code)]), 1)
            raise InputError(f"{line}: '{tidy(cell)[:40]}' under '{column.name}' {error}") from None
    return np.asarray(values[codes])
