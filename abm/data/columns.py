"""One column of someone's table. Plain numbers are read in bulk, and other cells once each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from abm.data.numerals import EITHER, is_missing, is_number, read_number, shown_mark, tidy

_PLAIN = r"^-?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$"
_GLANCE = 1000  # cells that are tried before a whole column is


class CellError(ValueError):
    """Its arguments are the row, and what is wrong with the cell."""


@dataclass(frozen=True, eq=False)
class Column:
    """A cell is text, or a number that the file stored as one, or empty."""

    name: str  # "" if it has none
    text: pa.Array | None = None  # null where a cell is not text
    stored: np.ndarray | None = None  # NaN where it is no stored number

    @classmethod
    def of(cls, name: str, cells: Any) -> Column:
        """From a pandas Series, an array or a list, of any type."""
        cells = pd.Series(cells, dtype=object) if isinstance(cells, Sequence) else pd.Series(cells)
        if cells.dtype.kind in "iuf":
            stored = cells.to_numpy(dtype=float, na_value=np.nan)
            if cells.dtype.kind == "f" or not (np.abs(stored) >= 2**53).any():
                return cls(name, stored=stored)
            cells = cells.astype(str)  # long seeds, which floats would merge
        mixed = cells.dtype.kind == "b" or cells.dtype == object
        codes, distinct = pd.factorize(cells.map(_hashable) if mixed else cells)
        numbers = [float(cell) if isinstance(cell, Number) else np.nan for cell in distinct]  # type: ignore[arg-type]
        words = [None if isinstance(cell, Number) else str(cell) or None for cell in distinct]
        text = pa.array([*words, None], pa.string()).take(codes % (len(words) + 1))
        stored = np.array([*numbers, np.nan])[codes]
        return cls(name, text if any(words) else None, stored)

    @classmethod
    def joined(cls, name: str, parts: Sequence[Column]) -> Column:
        text = stored = None
        if any(part.text is not None for part in parts):
            text = pa.concat_arrays(
                [pa.nulls(len(p), pa.string()) if p.text is None else p.text for p in parts]
            )
        if any(part.stored is not None for part in parts):
            stored = np.concatenate(
                [np.full(len(p), np.nan) if p.stored is None else p.stored for p in parts]
            )
        return cls(name, text, stored)

    def __len__(self) -> int:
        return len(self.text if self.stored is None else self.stored)  # type: ignore[arg-type]

    def take(self, rows: np.ndarray) -> Column:
        """The cells at these places; -1 gives an empty one."""
        text = None if self.text is None else self.text.take(pa.array(rows, mask=rows < 0))
        stored = None if self.stored is None else np.where(rows < 0, np.nan, self.stored[rows])
        taken = Column(self.name, text, stored)
        if "plain" in vars(self):
            vars(taken)["plain"] = np.where(rows < 0, np.nan, self.plain[rows])
        return taken

    def cell(self, row: int) -> str:
        if self.text is not None and (text := self.text[int(row)].as_py()) is not None:
            return tidy(text)
        return "" if self.stored is None else _spelled(self.stored[row])

    def has(self, mark: str) -> bool:
        """Whether a character may occur in the text. It is quick, and only False is sure."""
        letters = None if self.text is None else self.text.buffers()[2]
        return letters is not None and bool((np.frombuffer(letters, np.uint8) == ord(mark)).any())

    @cached_property
    def _coded(self) -> tuple[np.ndarray, pa.Array]:
        """A code for each cell's text, in the order in which they come; and the distinct texts."""
        coded = self.text.dictionary_encode(null_encoding="encode")  # type: ignore[union-attr]
        return coded.indices.to_numpy(), coded.dictionary.fill_null("")

    @cached_property
    def plain(self) -> np.ndarray:
        """The numbers that need no thought, with any one mark taken as decimal; NaN elsewhere."""
        if self.text is None:
            return np.asarray(self.stored)
        try:
            _floats(pa.concat_arrays([self.text[:_GLANCE]]))
            found = _floats(self.text)
        except pa.ArrowInvalid:
            codes, cells = self._coded
            cells = pc.ascii_trim_whitespace(cells)
            found = _floats(pc.if_else(pc.match_substring_regex(cells, _PLAIN), cells, None))[codes]
        return np.asarray(found if self.stored is None else np.fmax(found, self.stored))

    def _distinct(self, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The text in these rows: each one's code, and what the codes stand for."""
        if self.text is None or not len(rows):
            return np.zeros(len(rows), dtype=int), [""]
        if "_coded" not in vars(self):
            codes, cells = Column("", self.text.take(rows))._coded
            return codes, cells.to_pylist()
        codes, cells = self._coded[0][rows], self._coded[1]
        used = np.bincount(codes, minlength=len(cells)) > 0
        return (np.cumsum(used) - 1)[codes], cells.filter(used).to_pylist()

    def _where(self, test: Callable[[str], bool]) -> np.ndarray:
        """The plain numbers, and the other cells that pass a test."""
        found = ~np.isnan(self.plain)
        codes, cells = self._distinct(rows := np.flatnonzero(~found))
        found[rows] = np.array([test(cell) for cell in cells])[codes]
        return found

    @cached_property
    def numeric(self) -> np.ndarray:
        """Which cells look like numbers."""
        return self._where(is_number)

    @cached_property
    def filled(self) -> np.ndarray:
        """Which cells are neither empty nor marked as missing."""
        return self._where(lambda cell: not is_missing(cell))

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that its numbers show for certain."""
        if self.text is None or not (self.has(".") or self.has(",")):
            return set()
        found: set[str | None] = set()
        for mark in filter(self.has, ".,"):
            for text in (self.text[:_GLANCE], self.text):
                if mark not in found:
                    cells = text.filter(pc.match_substring(text, mark))
                    cells = cells.filter(pc.invert(pc.match_substring_regex(cells, f"^{EITHER}$")))
                    found |= set(map(shown_mark, cells[:_GLANCE].unique()[:20].to_pylist()))
        return {mark for mark in found if mark}

    def numbers(self, decimal: Callable[[], str | None]) -> np.ndarray:
        """Floats, with NaN for empty cells. `decimal` is asked for the mark only if it matters."""
        marks = list(filter(self.has, ".,"))
        mark, unread = decimal() if marks else ".", np.isnan(self.plain)
        for other in set(marks) - {mark}:
            doubt = pc.match_substring_regex(self.text, rf"^\s*{EITHER.replace('.,', other)}\s*$")
            unread |= doubt.fill_null(False).to_numpy(zero_copy_only=False)
        if not unread.any():
            return self.plain
        codes, cells = self._distinct(rows := np.flatnonzero(unread))
        read, values = np.empty(len(cells)), self.plain.copy()
        for code, cell in enumerate(cells):
            try:
                read[code] = read_number(cell, mark)
            except ValueError as error:
                raise CellError(rows[np.argmax(codes == code)], str(error)) from None
        values[rows] = read[codes]
        return values

    @cached_property
    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's code, and the distinct cells as they come. An empty cell is ""."""
        if self.text is None:
            codes, values = pd.factorize(self.stored, use_na_sentinel=False)
            return codes, np.array([_spelled(value) for value in values], dtype=object)
        codes, cells = self._coded[0], [tidy(cell) for cell in self._coded[1].to_pylist()]
        if self.stored is None and len(set(cells)) == len(cells):
            return codes, np.array(cells, dtype=object)
        if self.stored is not None and (held := ~np.isnan(self.stored)).any():
            more, values = pd.factorize(self.stored)
            codes = np.where(held, more + len(cells), codes)
            cells += map(_spelled, values)
        same, distinct = pd.factorize(np.array(cells, dtype=object))
        codes, used = pd.factorize(same[codes])
        return codes, np.asarray(distinct, dtype=object)[used]

    @cached_property
    def codes(self) -> np.ndarray:
        """From 0, and equal where cells say the same. Quicker than `labels` for numbers."""
        if np.abs(self.plain).max(initial=0) < 2**53:
            return np.asarray(pd.factorize(self.plain)[0])
        return self.labels[0]


def _floats(text: pa.Array) -> np.ndarray:
    text = pc.replace_substring(text, ",", ".") if Column("", text).has(",") else text
    return np.asarray(text.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _hashable(cell: object) -> object:
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return None
    exact = isinstance(cell, Number) and not isinstance(cell, bool | complex)
    return cell if exact and not (isinstance(cell, int) and abs(cell) >= 2**53) else str(cell)


def _spelled(value: float) -> str:
    return "" if np.isnan(value) else repr(float(value)).removesuffix(".0")
