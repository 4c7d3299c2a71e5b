"""Writes settings as TOML, and says how two lots of them differ."""

import difflib
import json
import re
from collections.abc import Mapping
from typing import Any


def toml_text(settings: Mapping[str, Any]) -> str:
    """Values, then tables, with one line an entry.

    Libraries move a range below the lists beside it, and the order of a sweep numbers its points.
    """
    tables = {name: held for name, held in settings.items() if isinstance(held, Mapping)}
    lines = [_entry(name, held) for name, held in settings.items() if name not in tables]
    for name, table in tables.items():
        lines += ["", f"[{name}]", *(_entry(key, held) for key, held in table.items())]
    return "\n".join(lines) + "\n"


def setting_lines(settings: Mapping[str, Any]) -> list[str]:
    """A line for each value, in an order that depends only on what they mean."""
    lines = []
    for key, value in sorted(settings.items()):
        if isinstance(value, Mapping):
            # The order of a sweep's axes numbers its points.
            entries = value.items() if key == "sweep" else sorted(value.items())
            lines += [f"{key}.{name} = {_value(held)}" for name, held in entries]
        else:
            lines.append(f"{key} = {_value(value)}")
    return lines


def changed_lines(old: list[str], new: list[str]) -> list[str]:
    diff = list(difflib.unified_diff(old, new, n=0, lineterm=""))[2:]
    return [f"{line[0]} {line[1:200]}" for line in diff if line[0] in "+-"]


def _entry(key: str, value: Any) -> str:
    bare = re.fullmatch(r"[A-Za-z0-9_]+", key)
    return f"{key if bare else _value(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entry(key, held) for key, held in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(float(value) + 0.0).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False, default=str)
