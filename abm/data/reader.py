"""Opens whatever holds a table. A file's kind is told by its contents, and not by its name."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset

from abm.data import files, workbooks
from abm.data.columns import Column
from abm.data.delimited import read_delimited
from abm.data.grids import read_names
from abm.data.numerals import key, natural
from abm.data.sheet import Sheet, joined, some
from abm.errors import InputError

_TABLES = re.compile(
    r".*\.(csv|tsv|tab|txt|dat|out|parquet|pq|xls[xmb]?|ods)(\.(gz|bz2|xz|zst))?", re.IGNORECASE
)
_FOREIGN = {
    rb"(RD[XA]\d\n)?X\n\0\0\0": "is in R's own format. Save the table with write.csv",
    rb"\x80[\x02-\x05]": "is a pickle. Save the table with to_csv",
    rb"(?s).{257}ustar": "is a tar archive. Unpack it, and give the folder",
    rb"\s*(\[\s*)?\{\s*\"": "is JSON. Save the table as CSV",
}


def read_sheet(
    data: Any,
    expected: Iterable[str] = (),
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Sheet:
    """The table in a DataFrame, a file, or a folder or zip archive of files.

    Args:
        expected: Names that its header may have. They tell it from titles, and choose the sheet.
        sheet: Of a workbook: a name, a number from 1, or "*" for all.
        decimal: "." or ",", where the numbers leave it in doubt.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal = {decimal!r}: must be '.' or ','.")
    keys = {key(name) for name in expected}
    if isinstance(data, pd.DataFrame | pd.Series):
        _no_sheet(sheet, "A DataFrame")
        found = _from_frame(pd.DataFrame(data), "the table")
    elif not isinstance(data, str | PathLike):
        raise InputError(f"A {type(data).__name__} is no table. Give a path or a DataFrame.")
    elif (path := Path(data).expanduser()).is_dir():
        found = _from_folder(path, keys, sheet)
    else:
        found = _from_bytes(files.read_bytes(path), path.name, keys, sheet)
    return replace(found, decimal=decimal)


def _no_sheet(sheet: object, source: str) -> None:
    if sheet is not None:
        raise InputError(f"{source} is no workbook, so it has no sheet '{sheet}'. Leave that out.")


def _from_bytes(
    data: bytes, source: str, keys: Collection[str], sheet: str | int | None, inner: bool = False
) -> Sheet:
    data = files.unpacked(data, source)
    if data.startswith(files.ZIP):
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if workbooks.is_workbook(archive):
                    workbooks.check_workbook(archive, source)
                elif inner:
                    raise InputError(f"{source} is an archive inside another. Unpack it.")
                else:
                    members = [member for member in archive.infolist() if not member.is_dir()]
                    files.check_size(sum(member.file_size for member in members), source)
                    readers = {m.filename: partial(archive.read, m) for m in members}
                    return _from_files(source, readers, keys, sheet)
        except files.DAMAGE as error:
            raise files.damaged(source, "a workbook or a zip archive", error) from None
    if data.startswith((files.ZIP, workbooks.OLD_EXCEL)):
        return workbooks.read_workbook(data, source, keys, sheet)
    _no_sheet(sheet, source)
    if data.startswith(b"PAR1"):
        fragment = partial(pyarrow.dataset.ParquetFileFormat().make_fragment, pa.py_buffer(data))
        return _from_parquet(fragment, source)
    for opening, fault in _FOREIGN.items():
        if re.match(opening, data[:300]):
            raise InputError(f"{source} {fault}.")
    try:
        return read_delimited(files.recode(data, source), source, keys)
    except pa.ArrowException as error:
        raise files.damaged(source, "a table", error) from None


def _from_parquet(opened: Callable[[], Any], source: str) -> Sheet:
    try:
        held = opened()
        columns = held.physical_schema if hasattr(held, "physical_schema") else held.schema
        if held.count_rows() * len(columns) > files.MOST_CELLS:
            raise InputError(
                f"{source} holds more than the limit of {files.MOST_CELLS:,} cells. "
                "Keep fewer rows or columns."
            )
        return _from_frame(held.to_table().to_pandas(), source)
    except (OSError, pa.ArrowException) as error:
        raise files.damaged(source, "Parquet", error) from None


def _from_frame(frame: pd.DataFrame, source: str) -> Sheet:
    """Its index comes first, as in a file that pandas has saved, and its rows count from 1."""
    levels = [
        ("" if name is None else name, frame.index.get_level_values(level))
        for level, name in enumerate(frame.index.names)
        if name is None or name not in frame.columns
    ]
    names, cells = zip(*levels, *frame.items(), strict=True)
    spelled = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in names]
    columns = tuple(map(Column.of, read_names(["", *spelled], source)[1:], cells))
    return Sheet(source, columns, np.arange(len(frame)) + 1, (("Row", source),))


def _from_folder(path: Path, keys: Collection[str], sheet: str | int | None) -> Sheet:
    source = path.resolve().name
    if (inside := path / "agents.parquet").is_file():  # one that abm wrote
        return _from_bytes(files.read_bytes(inside), source, keys, sheet)
    path = inside if inside.is_dir() else path
    try:
        entries = [entry for entry in path.iterdir() if not entry.name.startswith((".", "_"))]
        if path.suffix == ".parquet" or any("=" in e.name and e.is_dir() for e in entries):
            _no_sheet(sheet, source)
            return _from_parquet(
                partial(pyarrow.dataset.dataset, path, partitioning="hive"), source
            )
        if not any(_TABLES.fullmatch(entry.name) for entry in entries):  # a folder for each run
            entries = [file for entry in entries if entry.is_dir() for file in entry.iterdir()]
        entries = [entry for entry in entries if entry.is_file()]
        tables = (entry for entry in entries if _TABLES.fullmatch(entry.name))
        files.check_size(sum(entry.stat().st_size for entry in tables), source)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    readers = {e.relative_to(path).as_posix(): partial(files.read_bytes, e) for e in entries}
    return _from_files(source, readers, keys, sheet)


def _from_files(
    source: str,
    readers: Mapping[str, Callable[[], bytes]],
    keys: Collection[str],
    sheet: str | int | None,
) -> Sheet:
    """The tables of many files as one. Those that are plainly something else are left out."""
    names = [name for name in readers if not PurePath(name).name.startswith((".", "~$"))]
    names.sort(key=natural)
    tables = [name for name in names if _TABLES.fullmatch(name) or len(names) == 1]
    if len(tables) > files.MOST_FILES:
        raise InputError(f"{source} has over {files.MOST_FILES:,} files. Keep fewer.")
    sheets, size = {}, 0
    for name in tables:
        data = files.unpacked(readers[name](), name)
        files.check_size(size := size + len(data), source)
        sheets[name] = _from_bytes(data, name, keys, sheet, inner=True)
    sheets = {n: held for n, held in sheets.items() if any(c.numeric.any() for c in held.columns)}
    known = {name: len(set(map(key, held.names)) & set(keys)) for name, held in sheets.items()}
    least = min(max(known.values(), default=0), 2)
    endings = {PurePath(name).suffix for name in sheets if known[name] >= least}
    sheets = {
        name: held
        for name, held in sheets.items()
        if known[name] >= least or (known[name] and PurePath(name).suffix in endings)
    }
    if not sheets:
        raise InputError(
            f"{source} holds no table: no file's name ends in .csv, .tsv, .txt, .dat, .parquet, "
            ".xlsx or .ods. Give the folder that holds the runs."
        )
    found = joined(source, sheets) if len(sheets) > 1 else next(iter(sheets.values()))
    rest = [name for name in names if name not in sheets]
    return found.noting(f"Files with no such table are left out: {some(rest)}.") if rest else found
