"""Writes tables as text: CSV for other programs, and TOML for settings."""

from __future__ import annotations

import gzip
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

from abm.errors import InputError, RunError

Target = str | PathLike[str] | BinaryIO


@contextmanager
def csv_target(target: Target) -> Iterator[Any]:
    """An open file as it is; or a new one, compressed if its name ends in .gz."""
    from abm.experiments.parts import atomically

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


def toml_text(settings: Mapping[str, Any]) -> str:
    """Values, then tables, with one line an entry.

    Libraries move a range below the lists beside it, and the order of a sweep numbers its points.
    """
    tables = {name: held for name, held in settings.items() if isinstance(held, Mapping)}
    lines = [_entry(name, held) for name, held in settings.items() if name not in tables]
    for name, table in tables.items():
        lines += ["", f"[{name}]", *(_entry(key, held) for key, held in table.items())]
    return "\n".join(lines) + "\n"


def _entry(key: str, value: Any) -> str:
    bare = re.fullmatch(r"[A-Za-z0-9_]+", key)
    return f"{key if bare else _value(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entry(key, held) for key, held in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False)
