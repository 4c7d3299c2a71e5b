"""Writes tables as CSV, for other programs."""

from __future__ import annotations

import gzip
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

from abm.errors import InputError, RunError
from abm.experiments.storage.parts import atomically

Target = str | PathLike[str] | BinaryIO


@contextmanager
def csv_target(target: Target) -> Iterator[Any]:
    """An open file as it is; or a new one, compressed if its name ends in .gz."""
    if not isinstance(target, str | PathLike):
        yield target
        return
    path = Path(target).expanduser()
    if path.exists():
        raise InputError(f"{path} exists already. Choose a new name.")
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent}. Make it, or choose another.")
    try:
        with (
            atomically(path) as file,
            gzip.open(file, "wb", 6) if path.suffix == ".gz" else nullcontext(file) as sink,
        ):
            yield sink
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror or error}.") from error
