"""A folder's list of its files, with their SHA-256 digests, in the form that `sha256sum -c` reads.

Files that belong together make an entry, which a line with a check closes. The first entry says
what the folder is for, and gives a key. The other checks depend on that key, so an entry holds
only for its own experiment. A run adds entries at the end, and damage costs only those it hits.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from abm.errors import InputError
from abm.experiments.files.writing import Busy, locked, write_atomically

LEDGER = "digests.sha256"
MISSING, CHANGED = "is missing", "is damaged: it is not the file that was written"
UNLISTED = f"is not listed in {LEDGER}"
_ABOUT, _CHECK = b"# about ", b"# check "
# Names stay inside the folder, whoever wrote the list.
_FILE = re.compile(rb"([0-9a-f]{64})  ((?:\w[\w.-]*/)?\w[\w.-]*)")
_CLOSED = re.compile(rb"(.*?)^# check ([^\n]*)\n", re.S | re.M)
_TORN = re.compile(rb"(?:%b\n)*(?!# check .{17})[^\n]*" % _FILE.pattern)

Entry = dict[str, str]  # from a path within the folder to its digest


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _check(key: str, lines: bytes) -> bytes:
    return digest(key.encode() + lines)[:16].encode()


def _closed(key: str, entry: Entry, start: bytes = b"") -> bytes:
    lines = start + "".join(f"{held}  {name}\n" for name, held in entry.items()).encode()
    return lines + _CHECK + _check(key, lines) + b"\n"


def _entry(lines: bytes) -> Entry:
    found = map(_FILE.fullmatch, lines.split(b"\n"))
    return {line[2].decode(): line[1].decode() for line in found if line}


@dataclass
class Ledger:
    """What a folder should hold.

    Attributes:
        about: What the folder is for: its `key`, its `settings`, and the tables that are
            `finished`. Empty if that was lost.
        head: The files that say so.
        fault: What is wrong with the list itself.
    """

    folder: Path
    about: dict[str, Any] = field(default_factory=dict)
    head: Entry = field(default_factory=dict)
    fault: str = ""
    _entries: dict[str, Entry] = field(default_factory=dict)  # by the name of each of their files

    @classmethod
    def read(cls, folder: Path, key: str = "", *, only_head: bool = False) -> Ledger:
        """All that is sound. Entries are checked against `key` if the list has lost its own."""
        ledger = cls(folder)
        try:
            text = (folder / LEDGER).read_bytes().replace(b"\r\n", b"\n")
        except OSError as error:
            ledger.fault = _unreadable(error)
            return ledger
        end, sound = 0, True
        while found := _CLOSED.match(text, end):
            lines, check = found.groups()
            if not end and lines.startswith(_ABOUT) and check == _check("", lines):
                ledger.about = json.loads(lines[len(_ABOUT) : lines.index(b"\n")])
                ledger.head, key = _entry(lines), ledger.about["key"]
            elif check == _check(key, lines):
                ledger.add(_entry(lines))
            else:
                sound = False
            if only_head:
                break
            end = found.end()
        # A run that is going on, or was killed, may have written only some of its last entry.
        torn = not ledger.about.get("finished") and _TORN.fullmatch(text, end)
        if not (ledger.about and sound and (only_head or torn or end == len(text))):
            ledger.fault = "is damaged"
        return ledger

    @property
    def entries(self) -> list[Entry]:
        return list({id(entry): entry for _, entry in sorted(self._entries.items())}.values())

    def expected(self, name: str) -> str | None:
        return self._entries.get(name, self.head).get(name)

    def add(self, entry: Entry) -> None:
        """It takes the place of any that has one of its files."""
        for name in entry:
            self.drop(name)
        self._entries |= dict.fromkeys(entry, entry)

    def drop(self, name: str) -> None:
        """Forget a file, and those that belong with it."""
        for other in self._entries.get(name, ()):
            del self._entries[other]

    def append(self, entry: Entry) -> None:
        """Add an entry on the disk too, once its files are there."""
        with (self.folder / LEDGER).open("ab") as file:
            file.write(_closed(self.about["key"], entry))
        self.add(entry)

    def save(self) -> None:
        """Write the whole list, unless it is there as it should be."""
        text = _closed("", self.head, _ABOUT + json.dumps(self.about).encode() + b"\n")
        text += b"".join(_closed(self.about["key"], entry) for entry in self.entries)
        path, self.fault = self.folder / LEDGER, ""
        if not path.is_file() or path.read_bytes() != text:
            write_atomically(path, text)

    def load(self, name: str) -> tuple[bytes, str]:
        """A file's bytes, and what is wrong with them if anything is."""
        try:
            data = (self.folder / name).read_bytes()
        except OSError as error:
            return b"", _unreadable(error)
        if (expected := self.expected(name)) is None:
            return data, UNLISTED
        return data, "" if digest(data) == expected else CHANGED


def _unreadable(error: OSError) -> str:
    gone = isinstance(error, FileNotFoundError | NotADirectoryError)
    return MISSING if gone else f"cannot be read ({error.strerror})"


def has_ledger(folder: Path) -> bool:
    return (folder / LEDGER).is_file()


def should_hold(folder: Path, name: str) -> bool:
    """Whether a folder has this file, or had it."""
    return (folder / name).is_file() or Ledger.read(folder).expected(name) is not None


def save_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write files into a folder, and their digests into its ledger if it has a sound one."""
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / name, data)
    if has_ledger(folder):
        with suppress(Busy), locked(folder):  # else the run that is writing has the ledger
            ledger = Ledger.read(folder)
            if not ledger.fault:
                for name, data in files.items():
                    ledger.add({name: digest(data)})
                ledger.save()


def checked_file(folder: Path, name: str, remedy: str) -> bytes:
    """What `save_files` wrote. Folders from before there were ledgers are taken on trust."""
    ledger = Ledger.read(folder)
    data, fault = ledger.load(name)
    if ledger.fault and has_ledger(folder):
        raise InputError(f"{folder / LEDGER} {ledger.fault}. {remedy}")
    if fault and (has_ledger(folder) or fault != UNLISTED):
        raise InputError(f"{folder / name} {fault}. {remedy}")
    return data
