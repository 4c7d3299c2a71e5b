"""Writes tables for other programs, in the format that a file's ending names."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import pyarrow as pa

from abm.errors import InputError, RunError
from abm.experiments.files.writing import atomically, taken

if TYPE_CHECKING:
    import pandas as pd

Target = str | PathLike[str] | BinaryIO

_PARQUET = ".parquet"
_DELIMITERS = dict.fromkeys(("", ".csv", ".txt", ".dat", ".out", ".tmp"), ",")
_DELIMITERS |= dict.fromkeys((".tsv", ".tab"), "\t")
_PACKERS: dict[str, Callable[[Path, BinaryIO], AbstractContextManager[Any]]] = {
    "": lambda path, file: nullcontext(file),
    ".gz": lambda path, file: gzip.GzipFile(path.stem, "wb", 6, file, mtime=0),
    ".bz2": lambda path, file: bz2.BZ2File(file, "wb"),
    ".xz": lambda path, file: lzma.LZMAFile(file, "wb"),  # noqa: SIM115
}
# What a spreadsheet would run. Text that only looks guarded is guarded too, so that it reads back.
_FORMULA = re.compile(r"'*(?![-+][\d.]+\Z)(?:\s*[-+=@]|[\t\r])")


def guarded(cell: Any) -> Any:
    """A cell, with an apostrophe in front if a spreadsheet would take it for a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def csv_text(frame: pd.DataFrame, delimiter: str = ",") -> bytes:
    """A table that is in memory, as CSV."""
    safe = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        if changed := {cell: guarded(cell) for cell in frame[name].unique() if _unsafe(cell)}:
            safe[name] = frame[name].astype(object).replace(changed)
    return safe.rename(columns=guarded).to_csv(index=False, sep=delimiter).encode()


def _unsafe(cell: Any) -> bool:
    return guarded(cell) is not cell


def _guarded_table(table: pa.Table) -> pa.Table:
    columns = table.columns
    for place, column in enumerate(columns):
        if pa.types.is_string(column.type) and any(map(_unsafe, column.unique().to_pylist())):
            columns[place] = pa.array(map(guarded, column.to_pylist()), pa.string())
    return pa.table(columns, names=list(map(guarded, table.column_names)))


def _ending(path: Path) -> str:
    """In `run_0.5`, the .5 is none."""
    return path.suffix.lower() if re.fullmatch(r"\.\d?[A-Za-z]\w*", path.suffix) else ""


class Export:
    """An open file, which gets CSV; or a new one. Its name is checked before any work."""

    def __init__(self, target: Target) -> None:
        self._target, self._kind, self._packing = target, "", ""
        if not isinstance(target, str | PathLike):
            if not hasattr(target, "write"):
                raise InputError(f"{target!r} is no file. Give a name, such as 'agents.csv'.")
            return
        self._target = path = Path(target).expanduser()
        if path.exists():
            raise taken(path)
        if not path.parent.is_dir():
            raise InputError(f"There is no folder {path.parent}. Make it, or choose another.")
        self._packing = _ending(path) if _ending(path) in _PACKERS else ""
        self._kind = _ending(path.with_suffix("") if self._packing else path)
        if self._kind not in _DELIMITERS and (self._kind != _PARQUET or self._packing):
            raise InputError(
                f"{path}: abm writes no {self._kind}{self._packing} files. End the name in .csv, "
                "which spreadsheets open, in .tsv or in .parquet. Add .gz, .bz2 or .xz to compress "
                "the first two."
            )

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        if not isinstance(path := self._target, Path):
            yield self._target
            return
        try:
            with atomically(path, new=True) as file, _PACKERS[self._packing](path, file) as sink:
                yield sink
        except OSError as error:
            raise RunError(f"Cannot write {path}: {error.strerror or error}.") from error

    def write_parts(self, empty: pa.Table, parts: Iterable[pa.Table]) -> None:
        """A table that comes a part at a time. `empty` has its columns."""
        from pyarrow import csv, parquet

        with self._opened() as file:
            if self._kind == _PARQUET:
                with parquet.ParquetWriter(file, empty.schema, compression="zstd") as writer:
                    for part in parts:
                        writer.write_table(part.cast(empty.schema))
                return
            delimiter = _DELIMITERS[self._kind]
            csv.write_csv(_guarded_table(empty), file, csv.WriteOptions(delimiter=delimiter))
            body = csv.WriteOptions(include_header=False, delimiter=delimiter)
            for part in parts:
                csv.write_csv(_guarded_table(part), file, body)

    def write_frame(self, frame: pd.DataFrame) -> None:
        with self._opened() as file:
            if self._kind == _PARQUET:
                file.write(frame.to_parquet(index=False, compression="zstd"))
            else:
                file.write(csv_text(frame, _DELIMITERS[self._kind]))
