"""Warns of what Python lets a model's author write, although it can have no effect."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from abm.errors import warn

_quiet = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """For a saved model, whose author has been warned."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def caution(message: str) -> None:
    if not _quiet.get():
        warn(message)


def caution_of_operator(message: str) -> None:
    """Warn from a special method, if it is the user's own code that used the operator."""
    if not str(sys._getframe(2).f_globals.get("__name__")).startswith("abm."):
        caution(message)
