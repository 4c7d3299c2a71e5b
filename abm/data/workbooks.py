"""Reads a table from an Excel or OpenDocument workbook."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Collection
from typing import Any

from abm.data import grids
from abm.data.files import check_size, damaged
from abm.data.numerals import tidy
from abm.data.sheet import Sheet, joined
from abm.errors import InputError, suggest

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
ALL = "*"
MOST_BYTES = 500_000_000  # unpacked; its cells take more memory than those of text do
MOST_CELLS = 20_000_000  # in a sheet, counting the empty ones between
_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
_OPEN_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(\s[^>]*)?/?>")
_REPEATS = re.compile(rb'number-(?:rows|columns)-repeated="(\d+)"')
_FAR_CELL = re.compile(rb' r="[A-Z]{2,3}\d|<(?:\w+:)?row [^>]*r="\d{6}')


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return any(name == "content.xml" or name.startswith("xl/") for name in archive.namelist())


def check_workbook(archive: zipfile.ZipFile, source: str) -> None:
    """Refuse one that is too large. A sheet is held whole, so one far cell can fill the memory."""
    check_size(sum(member.file_size for member in archive.infolist()), source, MOST_BYTES)
    for name in archive.namelist():
        if name == "content.xml":
            _check_cells(_open_span(archive.read(name)), f"A sheet of {source}")
        elif re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            if not _FAR_CELL.search(xml := archive.read(name)):
                continue
            last, row = (0, b""), 0
            for cell in _CELL.finditer(xml):
                last, row = max(last, (len(cell[1]), cell[1])), max(row, int(cell[2]))
            width = sum((letter - 64) * 26**i for i, letter in enumerate(last[1][::-1]))
            _check_cells(row * width, f"A sheet of {source}, out to {last[1].decode()}{row},")


def _open_span(xml: bytes) -> int:
    """The most cells out to the last value of any OpenDocument sheet, with its repeats."""
    most = row = column = width = 0
    for tag in _OPEN_TAG.finditer(xml):
        kind, said = tag[1], tag[2] or b""
        times = int(repeats[1]) if (repeats := _REPEATS.search(said)) else 1
        if kind == b"table":
            row = width = 0
        elif kind == b"table-row":
            row, column = row + times, 0
        else:
            column += times
            if b"value-type" in said:
                most = max(most, row * (width := max(width, column)))
    return most


def _check_cells(cells: int, what: str) -> None:
    if cells > MOST_CELLS:
        raise InputError(
            f"{what} spans more than the limit of {MOST_CELLS:,} cells. "
            "Delete what lies beyond the table, or save it as CSV."
        )


def read_workbook(
    data: bytes, source: str, expected: Collection[str], sheet: str | int | None
) -> Sheet:
    """`sheet` is a name, a number from 1, or ALL. Left out, it is the one that holds the table."""
    import python_calamine as calamine

    try:
        with calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            kinds = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
            names = [s.name for s in kinds if s.visible == calamine.SheetVisibleEnum.Visible]
            if sheet not in (None, ALL):
                names = [_named(sheet, [s.name for s in kinds], source)]
            pages = {name: _rows(book.get_sheet_by_name(name), source) for name in names}
    except calamine.PasswordError:
        raise InputError(f"{source} has a password. Save it without one.") from None
    except calamine.CalamineError as error:
        raise damaged(source, "a workbook", error) from None

    found = {name: grids.find_header(rows, expected) for name, rows in pages.items() if rows}
    if not found:
        raise InputError(f"{source} holds no table. It needs a header, and records below it.")

    def rank(name: str) -> tuple[bool, int, bool]:
        likeness = found[name][0]
        if grids.is_behaviorspace(pages[name][: grids.MOST_TITLE_LINES]):
            return True, 2, True
        return likeness.plausible, min(likeness.named, 2), likeness.columns > 0

    def table(name: str) -> Sheet:
        place = f"sheet '{name}' of {source}" if len(kinds) > 1 else source
        if grids.is_behaviorspace(pages[name][: grids.MOST_TITLE_LINES]):
            return grids.from_behaviorspace(pages[name], place, "Row")
        return grids.from_rows(pages[name], found[name][1], place)

    best = max(map(rank, found))
    chosen = [name for name in found if rank(name) == best]
    if sheet == ALL:
        every = joined(source, {name: table(name) for name in chosen})
        rest = ", ".join(f"'{name}'" for name in found if name not in chosen)
        return every.noting(f"Sheets with no such table are left out: {rest}.") if rest else every
    if any(pages[name] != pages[chosen[0]] for name in chosen):
        raise InputError(
            f"{source} has a table on more than one sheet: {', '.join(map(repr, chosen))}. Choose "
            f'one, as in --sheet "{chosen[0]}", or all of them with --sheet "{ALL}".'
        )
    return table(chosen[0])


def _named(sheet: Any, names: list[str], source: str) -> str:
    wanted = tidy(sheet)
    same = [name for name in names if tidy(name).casefold() == wanted.casefold()]
    if wanted.isdecimal() and (isinstance(sheet, int) or not same):
        same = names[int(wanted) - 1 : int(wanted)] if int(wanted) else []
    if not same:
        raise InputError(f"{source} has no sheet '{wanted}'. {suggest(wanted, names)}")
    return same[0]


def _rows(page: Any, source: str) -> list[list[Any]]:
    """From the first row and the first column in use. A cell merged downwards fills its rows."""
    if page.start is None:
        return []
    _check_cells((page.end[0] + 1) * (page.end[1] + 1), f"Sheet '{page.name}' of {source}")
    rows = page.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in page.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1] if left <= page.end[1] else ():
            row[left] = rows[top][left]
    return [row[page.start[1] :] for row in rows]
