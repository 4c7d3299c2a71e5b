"""What happened to each individual in one replicate."""

from __future__ import annotations

from typing import NamedTuple

from abm.errors import InputError

NOBODY = -1
MOST_TRACED = 5_000_000  # founders and events in one history


class Change(NamedTuple):
    """One individual's part in one event. A history lists these in the order that they happen.

    Founders come first, with `before` = NOBODY and no rule, at the time of their birth if their
    age is known and at time 0 if not. A meeting gives a change for each of the two, also for one
    that it leaves as it was.
    """

    time: float  # in model time
    row: int  # the first row of the table that shows it
    individual: int
    before: int  # its compartment; NOBODY for a newborn or newcomer
    after: int  # NOBODY for a death
    other: int  # a newborn's parent, or the other one in a meeting; else NOBODY
    rule: str  # `Channel.rule`
    met: bool = False  # whether it is the one that was met, rather than the one that meets
    place: int = 0  # where it is afterwards, or where it died: an index into `Places`
    traits: tuple[float, ...] = ()  # those of its species afterwards, in order


def check_length(size: float, length: int) -> None:
    if length > MOST_TRACED:
        raise InputError(
            f"At size {size:g} a history holds {length:,} individuals and events or more, and the "
            f"limit is {MOST_TRACED:,}. Use a smaller size, or a shorter run."
        )
