"""Tables kept as Parquet parts, in a folder or in memory. A part is there whole, or not at all."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from abm.errors import InputError

# A span is done once it has a part in `agents` or `limit`, so those two are written last.
COMPANIONS = ("failures", "ages", "limit_ages", "within", "limit_within")
TABLES = (*COMPANIONS, "agents", "limit")
UNFINISHED = ".unfinished"  # ends the hidden name of a file that is being written
_MOST_GROUPS = 1024  # part of the format: readers find a point's parts by it
_NAME = re.compile(r"points-(\d+)-(\d+)(?:_replicates-(\d+)-(\d+))?\.parquet")


class Span(NamedTuple):
    """The rows that one part holds. The limit has no replicates."""

    points: range
    replicates: range = range(0)

    @property
    def name(self) -> str:
        points, replicates = self
        name = f"points-{points[0]:06d}-{points[-1]:06d}"
        if replicates:
            name += f"_replicates-{replicates[0]:08d}-{replicates[-1]:08d}"
        return f"{name}.parquet"

    @classmethod
    def named(cls, name: str) -> Span | None:
        if not (found := _NAME.fullmatch(name)):
            return None
        points = range(int(found[1]), int(found[2]) + 1)
        return cls(points, range(int(found[3]), int(found[4]) + 1)) if found[3] else cls(points)

    @property
    def runs(self) -> int:
        return len(self.points) * len(self.replicates)


def point_groups(points: int) -> list[range]:
    """The points that share parts: one each, unless that would make too many files."""
    together = -(-points // _MOST_GROUPS)
    return [range(first, min(first + together, points)) for first in range(0, points, together)]


def encode(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd")
    return sink.getvalue().to_pybytes()


@contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes its name only once all of it is on the disk."""
    hidden = path.with_name(f".{path.name}{UNFINISHED}")
    try:
        with hidden.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        hidden.replace(path)
    finally:
        with suppress(OSError):
            hidden.unlink()


def write_atomically(path: Path, data: bytes) -> None:
    with atomically(path) as file:
        file.write(data)


class Parts:
    """The tables of one result. With no folder, the same bytes stay in memory."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self._held: dict[tuple[str, str], bytes] = {}

    def _home(self, table: str) -> Path:
        assert self.folder is not None
        return self.folder / f"{table}.parquet"

    def _listed(self, table: str) -> list[Span]:
        names = {name for held, name in self._held if held == table}
        if self.folder is not None and self._home(table).is_dir():
            names.update(os.listdir(self._home(table)))
        return [span for span in map(Span.named, sorted(names)) if span]

    def spans(self, table: str) -> list[Span]:
        """Those that are done, in order."""
        listed = self._listed(table)
        if table in COMPANIONS and listed:
            done = {*self._listed("agents"), *self._listed("limit")}
            return [span for span in listed if span in done]
        return listed

    def write(self, span: Span, tables: Mapping[str, bytes]) -> None:
        for table in sorted(tables, key=TABLES.index):
            if self.folder is None:
                self._held[table, span.name] = tables[table]
            else:
                self._home(table).mkdir(exist_ok=True)
                write_atomically(self._home(table) / span.name, tables[table])

    def hold(self, table: str, span: Span, part: bytes) -> None:
        """Keep a part that was made on reading. Reading never writes to a folder."""
        self._held[table, span.name] = part

    def bytes(self, table: str, span: Span) -> bytes:
        if self.folder is None or (table, span.name) in self._held:
            return self._held[table, span.name]
        return (self._home(table) / span.name).read_bytes()

    def read(self, table: str, span: Span, columns: Sequence[str] | None = None) -> pa.Table:
        try:
            file = pq.ParquetFile(pa.BufferReader(self.bytes(table, span)))
            return file.read(columns, use_threads=False)
        except (pa.ArrowException, OSError) as error:
            owner = self._home("agents" if span.replicates else "limit") / span.name
            raise InputError(
                f"{self._home(table) / span.name} is damaged ({error}). Delete {owner}, and run "
                "the experiment into the same folder to make it again."
            ) from None

    def tidy(self) -> None:
        """Remove what an interrupted run left of the spans that it did not finish."""
        for table in TABLES:
            for span in set(self._listed(table)) - set(self.spans(table)):
                (self._home(table) / span.name).unlink()
            for path in self._home(table).glob(f".*{UNFINISHED}"):
                path.unlink()
