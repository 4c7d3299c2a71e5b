"""The parts in a result folder: which are there, which are sound, and which must be made again."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from abm.errors import InputError
from abm.experiments.files.ledger import LEDGER, MISSING, UNLISTED, Ledger, digest, has_ledger
from abm.experiments.files.writing import CLUTTER, UNFINISHED, set_aside, write_atomically
from abm.experiments.settings.catalogue import EXPERIMENT_FILE
from abm.experiments.settings.experiment import Experiment
from abm.experiments.settings.saved import stamp_of
from abm.experiments.storage import format_one
from abm.experiments.storage.parts import (
    OWNERS,
    TABLES,
    Part,
    Parts,
    Span,
    decode,
    encode,
    owner_of,
)

Shelves = dict[Span, set[str]]  # the tables in which each span has a part


class Damage(NamedTuple):
    """What is wrong with a file. It spoils one table or all, in one span or in all."""

    name: str
    why: str
    table: str | None = None
    span: Span | None = None


def _name(table: str, span: Span) -> str:
    return f"{table}.parquet/{span.name}"


def _part(name: str) -> tuple[str, Span | None]:
    home, _, file = name.partition("/")
    table = home.removesuffix(".parquet")
    return table, Span.named(file) if table in TABLES else None


class StoredParts(Parts):
    """The folder as it was when this was made, and what has been written through it since."""

    folder: Path

    def __init__(self, experiment: Experiment, folder: Path) -> None:
        super().__init__(experiment)
        self.folder = folder
        old = (stamp_of(folder) or {}).get("format") == 1 and not has_ledger(folder)
        self._tables, self.eager = format_one.TABLES if old else TABLES, not old
        # Files first: whatever a running writer adds meanwhile is then in the ledger.
        names = list(self._names())
        self._ledger = None if old else Ledger.read(folder)
        found = self._shelved(names)
        self._shelves = self._apart(self._listed(found), {})
        # Parts that would fit, with nothing to vouch for them. They are made again, and compared.
        self._loose = self._apart(found, self._shelves)
        held = self._shelves | self._loose
        sound = {_name(table, span) for span, tables in held.items() for table in tables}
        self._strays = [name for name in names if name not in sound]
        self._checked: set[Span] = set()
        for span, tables in self._shelves.items():
            self._note(span, tables)
        self._damage = list(self._plain_damage(found))

    def _names(self) -> Iterator[str]:
        """All that a reader of Parquet data sets would take for a part."""
        for home in (f"{table}.parquet" for table in self._tables):
            try:
                files = sorted(os.listdir(self.folder / home))
            except NotADirectoryError:
                yield home
            except OSError:
                continue
            else:
                yield from (f"{home}/{f}" for f in files if f[0] not in "._" and f not in CLUTTER)

    def _shelved(self, names: Iterable[str]) -> Shelves:
        shelves = defaultdict(set)
        for table, span in map(_part, names):
            if span:
                shelves[span].add(table)
        return dict(shelves)

    def _listed(self, found: Shelves) -> Shelves:
        """What should be there. In format 1, a span is done once its owner's part is."""
        if self._ledger is not None:
            return self._shelved(name for entry in self._ledger.entries for name in entry)
        return {
            span: tables | format_one.required(self._experiment, span)
            for span, tables in found.items()
            if span.owner in tables
        }

    def _apart(self, offered: Shelves, taken: Shelves) -> Shelves:
        """Those within the experiment that share no run with each other, or with `taken`."""
        groups, chosen, runs = set(self.groups), {}, defaultdict(list)
        for span in taken:
            runs[span.points].append(span.replicates)
        for span in sorted(offered.keys() - taken.keys(), key=lambda span: span.name):
            own = span.replicates
            if (
                span.points in groups
                and own.stop <= self._experiment.replicates
                and not any(own.start < r.stop and r.start < own.stop for r in runs[span.points])
            ):
                runs[span.points].append(own)
                chosen[span] = offered[span]
        return chosen

    def _plain_damage(self, found: Shelves) -> Iterator[Damage]:
        """What shows without reading a part."""
        ledger = self._ledger
        if ledger and ledger.fault and (found or has_ledger(self.folder)):
            yield Damage(LEDGER, f"{ledger.fault}, so the tables cannot be checked")
        if ledger and ledger.about and not (self.folder / EXPERIMENT_FILE).exists():
            yield Damage(EXPERIMENT_FILE, MISSING)
        for name in self._strays:
            why = "does not belong here: it repeats the runs of another part, or is of another run"
            yield Damage(name, why, _part(name)[0])
        for span, tables in self._shelves.items():
            for table in sorted(tables - found.get(span, set())):
                if not (self.folder / _name(table, span)).exists():
                    yield Damage(_name(table, span), MISSING, table, span)
        finished = ledger.about.get("finished", ()) if ledger else ()
        if ledger and (finished or len(self._loose) > 1):  # a run that stops can leave one
            for span, tables in self._loose.items():
                yield Damage(_name(min(tables), span), UNLISTED, None, span)
        for span in self.gaps(finished):
            yield Damage(_name(span.owner, span), f"{MISSING} from {LEDGER}", None, span)

    def _inner_damage(self, span: Span) -> Iterator[Damage]:
        """What shows in the parts of a span."""
        parts = {}
        for table in sorted(self._shelves[span]):
            data, why = self._fetch(table, span)
            if not (why or self._ledger):
                try:
                    parts[table] = decode(data)
                except (pa.ArrowException, OSError, ValueError) as error:
                    why = f"is damaged ({' '.join(str(error).split())})"
            if why:
                yield Damage(_name(table, span), why, table, span)
        if len(parts) == len(self._shelves[span]):
            table, why = format_one.misfit(self._experiment, span, parts)
            if why:
                why = f"is damaged, or is not of the experiment in {EXPERIMENT_FILE}: {why}"
                yield Damage(_name(table, span), why, None, span)

    def _fetch(self, table: str, span: Span) -> tuple[bytes, str]:
        data, why = (self._ledger or Ledger(self.folder)).load(_name(table, span))
        return data, "" if self._ledger is None and why == UNLISTED else why

    def _examine(self, spans: Iterable[Span]) -> None:
        for span in spans:
            if span not in self._checked:
                self._damage += [one for one in self._inner_damage(span) if one not in self._damage]
                self._checked.add(span)

    def _refusal(self, damage: Damage) -> InputError:
        return InputError(
            f"{self.folder / damage.name} {damage.why}. Continue the experiment, with "
            f"`abm run {self.folder}`: that makes what is lost again, and keeps what is sound."
        )

    def audit(self) -> list[str]:
        """A sentence for everything that is wrong. This reads every part."""
        self._examine(self._shelves)
        return [f"{one.name} {one.why}." for one in self._damage]

    def vouch(self, table: str, points: range) -> None:
        if self._ledger is None:  # else each part is checked as it is read
            for owner in OWNERS if table == "failures" else [owner_of(table)]:
                self._examine(self.spans(owner, points))
        for one in self._damage:
            if one.table in (None, table) and (one.span is None or one.span.points == points):
                raise self._refusal(one)

    def _load(self, table: str, span: Span) -> bytes:
        data, why = self._fetch(table, span)
        if why:
            raise self._refusal(Damage(_name(table, span), why))
        return data

    def check_settings(self) -> None:
        """Format 1 does not say which settings made it, but its limit shows an edit."""
        for span in [] if self._ledger else self.spans("limit", self.groups[0]):
            try:
                limit = decode(self._fetch("limit", span)[0])
            except (pa.ArrowException, OSError, ValueError):
                return
            if not format_one.solves(self._experiment, span.points[0], limit):
                raise InputError(
                    f"{self.folder / _name('limit', span)} is not the limit of the experiment in "
                    f"{EXPERIMENT_FILE}. If that file was edited, undo it, and run other settings "
                    "into a new folder. If not, the part is damaged: delete it and run again."
                )

    def mend(self) -> list[str]:
        """Set aside what does not belong, and note what to make `again`. Gives what was wrong."""
        wrong = self.audit()
        for name in self._strays:
            set_aside(self.folder, name)
        for path in self.folder.glob(f"*.parquet/.*{UNFINISHED}"):
            path.unlink()
        broken = {one.span for one in self._damage}
        self.again = [*(span for span in self._shelves if span in broken), *self._loose]
        if self._ledger:
            for entry in self._ledger.entries:
                if any(span and span not in self._shelves for _, span in map(_part, entry)):
                    self._ledger.drop(next(iter(entry)))
        self._damage, self._strays = [], []
        return wrong

    def write(self, span: Span, tables: Mapping[str, Part]) -> None:
        """A part that is there already stays if it is the same, and is set aside if not."""
        parts = {table: encode(tables[table]) for table in self._tables if table in tables}
        if self._ledger and self._ledger.about["finished"]:
            self._ledger.about["finished"] = []
            self._ledger.save()
        again = span in self.again
        for table in self._tables:
            path = self.folder / _name(table, span)
            if again and (table not in parts or _bytes_of(path) != parts[table]):
                set_aside(self.folder, _name(table, span))
            if table in parts and not (again and path.exists()):
                path.parent.mkdir(exist_ok=True)
                write_atomically(path, parts[table])
        if self._ledger:
            self._ledger.append({_name(table, span): digest(data) for table, data in parts.items()})
        self._shelves[span] = set(parts)
        self._checked.add(span)
        self._note(span, parts)
        if again:
            for table in set(self._tables) - set(parts):
                if span in self.spans(table, span.points):
                    self.spans(table, span.points).remove(span)
            self.again.remove(span)

    def close(self) -> None:
        """Put the ledger in order, and have it say which tables are finished."""
        if self._ledger:
            self._ledger.about["finished"] = [table for table in OWNERS if not self.gaps([table])]
            self._ledger.save()


def _bytes_of(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError:
        return None
