"""The errors that users see, and the wording they share."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

_BETWEEN = ("abm", "contextlib", "functools")  # the frames between a user's call and a warning


class InputError(ValueError):
    """A setting, file or model that cannot be used. Raised before any work; exit status 2."""


class RunError(RuntimeError):
    """A run that started and could not finish. Exit status 1."""


class FailureWarning(RuntimeWarning):
    """Replicates or a limit failed, and the result lists them."""


class NoteWarning(UserWarning):
    """Many values were clipped, or there is no limit. The result's `notes` say so too."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line, however deep inside it arose."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(name: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest valid one, then all of them."""
    known = list(choices)
    if not known:
        return "There are none."
    by_lower = {choice.lower(): choice for choice in known}
    close = get_close_matches(name.lower(), by_lower, n=1, cutoff=0.5)
    guess = f"Did you mean '{by_lower[close[0]]}'? " if close else ""
    return f"{guess}Choose from: {', '.join(known)}."
