"""Writes settings as TOML."""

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
