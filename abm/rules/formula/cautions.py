"""Warns of what Python lets a model's author write, although it can have no effect."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_quiet = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """For a saved model, whose author has been warned."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def _is_ours(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith("abm.")


def line_of(frame: FrameType) -> str:
    return f"{Path(frame.f_code.co_filename).name}, line {frame.f_lineno}"


def caution(message: str) -> None:
    """Warn, at the nearest line that is the user's."""
    frame, level = sys._getframe(), 1
    while frame.f_back and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    if not _quiet.get():
        warnings.warn(message, stacklevel=level)


def caution_of_operator(message: str) -> None:
    """Warn from a special method, with the line that used the operator, unless that is ours."""
    frame = sys._getframe(2)
    if not _is_ours(frame):
        caution(f"{line_of(frame)}: {message}")
