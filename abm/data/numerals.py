"""Reads names and numbers as people, and spreadsheets of any locale, write them."""

from __future__ import annotations

import math
import re
import unicodedata
from functools import lru_cache

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "missing", "-", "—", "?", "."}
EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234: one and a bit, or over a thousand
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII)
_GROUPED = r"[-+]?[1-9]\d{{0,2}}({0}\d{{2,3}})*{0}\d{{3}}({1}\d*)?"


def tidy(cell: object) -> str:
    """A cell without its padding, invisible marks and typographic forms."""
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
        text = re.sub("[\ufeff\u200b\u200e\u200f]", "", text)
    return text.replace("\x1a", "").strip().removeprefix("=").strip("\"'“”‘’").strip()


@lru_cache(maxsize=4096, typed=True)
def key(name: str) -> str:
    """A name without its case, punctuation or trailing unit."""
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=\w)\s*[(\[].*[)\]]$", "", tidy(name))).casefold()


def natural(name: str) -> str:
    """What to sort names by, so that run2 comes before run10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def is_missing(cell: object) -> bool:
    return tidy(cell).lower() in MISSING


def _bare(cell: object) -> str:
    return re.sub(r"(?<=\d)[ '’_](?=\d{3})", "", tidy(cell).lower())


@lru_cache(maxsize=4096, typed=True)
def is_number(cell: object) -> bool:
    return bool(re.fullmatch(r"[-+]?[.,]*\d[\d.,]*(e[-+]?\d+)?", _bare(cell)))


def _mark(text: str) -> str | None:
    marks = re.findall("[.,]", text)
    if not marks or re.fullmatch(EITHER, text) or not re.fullmatch(r"[-+\d.,e]*\d[.,]?", text):
        return None
    if len(set(marks)) == 1 and len(marks) > 1:
        return "," if marks[0] == "." else "."
    return str(marks[-1])


def shown_mark(cell: object) -> str | None:
    """The decimal mark that a number shows for certain, if any. A date shows none."""
    try:
        read_number(cell, None)
    except ValueError:
        return None
    return _mark(_bare(cell))


def read_number(cell: object, decimal: str | None) -> float:
    """NaN for an empty cell. A ValueError holds the end of a sentence that begins with the cell."""
    text = _bare(cell)
    if text in MISSING:
        return math.nan
    mark = _mark(text) or decimal
    if mark is None and re.fullmatch(EITHER, text):
        raise ValueError(
            f"could be {text.replace(',', '.')} or {re.sub('[.,]', '', text)}. Say which mark is "
            "decimal, with --decimal . or --decimal ,"
        )
    mark, grouping = (",", ".") if mark == "," else (".", ",")
    if re.fullmatch(_GROUPED.format(re.escape(grouping), re.escape(mark)), text):
        text = text.replace(grouping, "")
    elif grouping in text:
        text = ""
    if not _NUMBER.fullmatch(text := text.replace(mark, ".")):
        raise ValueError("is not a number. Mend it, or leave the cell empty.")
    return float(text)
