"""Tables kept as parts, each of which holds the rows of some points and replicates."""

from __future__ import annotations

import re
from bisect import insort
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from abm.experiments.settings.experiment import Experiment

OWNERS = ("agents", "limit")
# The tables whose parts are made with those of an owner. Either owner can have failures.
COMPANIONS = {
    "failures": "",
    "ages": "agents",
    "limit_ages": "limit",
    "within": "agents",
    "limit_within": "limit",
    "places": "agents",
    "limit_places": "limit",
    "traits": "agents",
    "limit_traits": "limit",
    "clipped": "agents",
    "limit_notes": "limit",
}
TABLES = (*COMPANIONS, *OWNERS)  # in the order of writing: in format 1, an owner's part ends a span
_MOST_GROUPS = 1024  # part of the format: readers find a point's parts by it
_MOST_UNPACKED = 4_000_000  # bytes in memory, beyond which parts are compressed
_NAME = re.compile(r"points-(\d+)-(\d+)(?:_replicates-(\d+)-(\d+))?\.parquet")

Part: TypeAlias = pa.Table | bytes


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
        span = cls(points, range(int(found[3]), int(found[4]) + 1)) if found[3] else cls(points)
        return span if points and span.name == name else None

    @property
    def owner(self) -> str:
        return "agents" if self.replicates else "limit"

    @property
    def runs(self) -> int:
        return len(self.points) * len(self.replicates)


def point_groups(points: int) -> list[range]:
    """The points that share parts: one each, unless that would make too many files."""
    together = -(-points // _MOST_GROUPS)
    return [range(first, min(first + together, points)) for first in range(0, points, together)]


def owner_of(table: str) -> str:
    return COMPANIONS.get(table, table)


def encode(part: Part) -> bytes:
    if isinstance(part, bytes):
        return part
    sink = pa.BufferOutputStream()
    pq.write_table(part, sink, compression="zstd")
    return sink.getvalue().to_pybytes()


def decode(data: bytes, columns: Sequence[str] | None = None) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(data)).read(columns, use_threads=False)


def _order(span: Span) -> tuple[int, int]:
    return span.points.start, span.replicates.stop


class Parts:
    """The tables of one result, in memory. `StoredParts` keeps them in a folder."""

    folder: Path | None = None
    eager = False  # whether a run also makes the tables that could be made on reading

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self.groups = point_groups(len(experiment.points))
        self.again: list[Span] = []  # to be made once more, just as they were cut
        self._spans: dict[tuple[str, range], list[Span]] = {}
        self.begun: set[str] = set()  # the tables of which any point has a part
        self._held: dict[tuple[str, Span], Part] = {}
        self._unpacked = 0

    def _note(self, span: Span, tables: Collection[str]) -> None:
        self.begun.update(tables)
        for table in tables:
            if span not in (held := self._spans.setdefault((table, span.points), [])):
                insort(held, span, key=_order)

    def spans(self, table: str, points: range) -> list[Span]:
        """Those of one group of points that are done, in order."""
        return self._spans.get((table, points), [])

    def gaps(self, owners: Collection[str], groups: Iterable[range] | None = None) -> list[Span]:
        """The spans that no part covers."""
        gaps, end, again = [], self._experiment.replicates, defaultdict(list)
        for span in self.again:
            again[span.owner, span.points].append(span)
        for points in self.groups if groups is None else groups:
            if "limit" in owners and not (self.spans("limit", points) or again["limit", points]):
                gaps.append(Span(points))
            if "agents" in owners:
                start, done = (
                    0,
                    sorted({*self.spans("agents", points), *again["agents", points]}, key=_order),
                )
                for held in [*(span.replicates for span in done), range(end, end)]:
                    if start < held.start:
                        gaps.append(Span(points, range(start, held.start)))
                    start = held.stop
        return gaps

    def hold(self, table: str, span: Span, part: Part) -> None:
        """Keep a part in memory. A small result is spared the cost of Parquet."""
        self._unpacked += 0 if isinstance(part, bytes) else part.get_total_buffer_size()
        self._held[table, span] = part if self._unpacked < _MOST_UNPACKED else encode(part)
        self._note(span, [table])

    def write(self, span: Span, tables: Mapping[str, Part]) -> None:
        for table, part in tables.items():
            self.hold(table, span, part)

    def close(self) -> None:
        """The writer has made all that it set out to."""

    def vouch(self, table: str, points: range) -> None:
        """Refuse a table at these points if any of it is lost, damaged or foreign."""

    def _load(self, table: str, span: Span) -> bytes:
        raise KeyError((table, span))

    def part(self, table: str, span: Span) -> Part:
        held = self._held.get((table, span))
        return self._load(table, span) if held is None else held

    def read(self, table: str, span: Span, columns: Sequence[str] | None = None) -> pa.Table:
        if isinstance(part := self.part(table, span), bytes):
            return decode(part, columns)
        return part if columns is None else part.select(columns)
