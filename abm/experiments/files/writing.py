"""A file is there whole or not at all, and a folder has one writer."""

from __future__ import annotations

import itertools
import os
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from abm.errors import InputError

UNFINISHED = ".unfinished"  # ends the hidden name of a file that is being written
LOCK = ".lock"
ASIDE = "set-aside"  # in a result folder, for files that had to make room
CLUTTER = (LOCK, ".DS_Store", "Thumbs.db", "desktop.ini")
ELSEWHERE = "Choose a new or empty folder."

_holders: set[tuple[int, int, Path]] = set()  # process, thread and folder


class Busy(InputError):
    """Another writer holds the folder."""


def taken(path: Path) -> InputError:
    return InputError(f"{path} exists already. Choose a new name.")


@contextmanager
def atomically(path: Path, *, new: bool = False) -> Iterator[BinaryIO]:
    """A file to write, which takes its name only once all of it is on the disk.

    If it must be `new`, then of two writers the one that ends second is refused.
    """
    hidden = path.with_name(f".{path.name[:40]}.{secrets.token_hex(6)}{UNFINISHED}")
    try:
        with hidden.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if new:
            _name_once(hidden, path)
        else:
            hidden.replace(path)
    finally:
        with suppress(OSError):
            hidden.unlink()


def _name_once(hidden: Path, path: Path) -> None:
    try:
        try:
            os.link(hidden, path)
        except FileExistsError:
            raise
        except OSError:  # a file system without hard links
            path.touch(exist_ok=False)
            hidden.replace(path)
    except FileExistsError:
        raise taken(path) from None


def write_atomically(path: Path, data: bytes, *, new: bool = False) -> None:
    with atomically(path, new=new) as file:
        file.write(data)


def set_aside(folder: Path, name: str) -> None:
    """Move a file out of the way, if it is there. Nothing in a result folder is ever deleted."""
    if os.path.lexists(folder / name):
        flat = name.replace(".parquet/", "_")
        places = (folder / ASIDE / (f"{n}_{flat}" if n else flat) for n in itertools.count())
        (folder / ASIDE).mkdir(exist_ok=True)
        (folder / name).rename(next(place for place in places if not os.path.lexists(place)))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system holds the lock, so a killed run leaves none. Its holder may take it again."""
    from filelock import FileLock, Timeout

    if (holder := (os.getpid(), threading.get_ident(), folder.resolve())) in _holders:
        yield
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = FileLock(folder / LOCK).acquire(blocking=False)
    except Timeout:
        raise Busy(
            f"Another run is writing to {folder}. Wait for it to end, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. {ELSEWHERE}") from None
    with held:
        _holders.add(holder)
        try:
            yield
        finally:
            _holders.remove(holder)
