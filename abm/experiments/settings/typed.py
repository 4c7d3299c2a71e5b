"""Reads experiment files as people save and type them."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from abm.data.files import read_text
from abm.errors import InputError

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("−–", "-")
    | dict.fromkeys("\u00a0\u202f\u2009\u3000", " ")
    | dict.fromkeys("\ufeff\u200b", "")
)
_QUOTED = r"\"[^\"\n]*\"|'[^'\n]*'"
_BARE_ENTRY = re.compile(rf"{_QUOTED}|(?<=[\[,=\s])[-+.\w]+(?=\s*(?:[,\]}}]|$))")
_COMMA = "write numbers with a decimal point and no comma, and put a space after each list comma."


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file. A value that TOML cannot read is passed on as text.

    So `True`, `.5` and `exact` need no quotes, and a bad value is refused under its own name.
    """
    typed = read_text(path).replace("\ufeff", "").rstrip("\x1a").split("\n")
    lines = [line.replace("\\", "/") if _names_model(line) else line for line in typed]
    for number, line in enumerate(lines):
        if _hides_decimal_comma(line):
            raise InputError(f"Line {number + 1} of {path}, '{line.strip()}': {_COMMA}")
    while True:
        try:
            return tomllib.loads("\n".join(lines) + "\n")
        except tomllib.TOMLDecodeError as error:
            cause, _, place = str(error).partition(" (at ")
            found = re.match(r"line (\d+)", place)
            if not found:
                raise InputError(f"{path} ends too soon. Close every bracket and quote.") from None
            number = min(int(found[1]), len(lines)) - 1
            if "overwrite" in cause and (parted := _states_quoted(lines)) != lines:
                lines = parted
                continue
            mended = _mended(lines[number])
            if mended == lines[number]:
                remedy = _remedy(typed[number], cause)
                raise InputError(
                    f"Line {number + 1} of {path}, '{typed[number].strip()[:80]}': {remedy}"
                ) from None
            lines[number] = mended


def _names_model(line: str) -> bool:
    return bool(re.match(r"\s*model\s*=(?!.*\\[\"'].*[\"'])", line, re.IGNORECASE))


def _code(line: str) -> str:
    """A line without its comment."""
    return re.sub(rf"({_QUOTED})|#.*", lambda found: found[1] or "", line).rstrip()


def _hides_decimal_comma(line: str) -> bool:
    """`[0,1, 0,5]` is valid TOML, but its writer meant two numbers and not four."""
    code = re.sub(_QUOTED, "", _code(line))
    listed = "[" in code and not re.search(r"\d\.\d", code)
    return bool(listed and re.search(r"\d,\d", code) and re.search(r"\d(,\s+|\s*;\s*)-?\d", code))


def _mended(line: str) -> str:
    plain = line.translate(_TYPOGRAPHY)
    if plain != line:
        return plain
    if line.startswith("```"):  # copied along from a page of Markdown
        return ""
    code = _code(line)
    key, equals, value = code.partition("=")
    if not code.strip() or re.fullmatch(r"\s*\[[^\d]*\]", code):
        return line
    if equals and re.fullmatch(r"\s*[^\s\[{\"'][^\"']*", value):
        return f"{key}= '{value.strip()}'"
    if re.search(r"\d,\d", code) and ("{" in code or re.search(r",0\d", code)):
        return line
    quoted = _BARE_ENTRY.sub(lambda found: _as_text(found[0]), code)
    return line if quoted == code else quoted


def _states_quoted(lines: list[str]) -> list[str]:
    """Beside `bird = 1`, TOML reads `bird.fed = 2` only with its name in quotes."""
    keys = {line.partition("=")[0].strip() for line in lines if "=" in line}

    def quoted(found: re.Match[str]) -> str:
        return f'{found[1]}"{found[2]}.{found[3]}" =' if found[1] + found[2] in keys else found[0]

    return [re.sub(r"^\s*((?:\w+\.)*)(\w+)\.(\w+)\s*=", quoted, line) for line in lines]


def _as_text(token: str) -> str:
    return token if token[0] in "\"'" else f"'{token}'"


def _remedy(line: str, cause: str) -> str:
    if "overwrite" in cause and re.search(r"[{,]\s*\w+\.\w+\s*=", line):
        return 'beside its species, a state needs quotes, as in { bird = 1, "bird.fed" = 2 }.'
    if "overwrite" in cause or "twice" in cause or "Duplicate" in cause:
        return "this is given twice. Keep one."
    if re.search(r"\d,\d", _code(line)):
        return _COMMA
    if _code(line).endswith("="):
        return "the value is missing. Give one, or remove the line."
    return f"this is not TOML ({cause}). Write name = value, and start a comment with #."
