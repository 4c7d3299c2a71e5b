"""Places in a timeline at which a run can be left and taken up again.

Model time cannot name them all: several steps may end at one time, and an endless flow takes none
of its own.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from abm.errors import InputError
from abm.rules.system.timeline import NUDGE, Leg, Timeline

NOT_BEGUN = -1.0
_SAME_TIME = 1e-12  # relative: the times of rows are rounded to 13 digits


class Position(NamedTuple):
    """All legs before `leg` are over, and that one has run to `clock`. Later ones are greater."""

    leg: int = 0
    clock: float = NOT_BEGUN


class Stretch(NamedTuple):
    """A pulse, or part of a flow that passes no row. Its `leg` has one mark, where it stops."""

    leg: Leg
    since: float  # on the flow's clock, or NOT_BEGUN


def _position(timeline: Timeline, number: int, clock: float) -> Position:
    return Position(number, clock) if clock < timeline.legs[number].length else Position(number + 1)


def at_row(timeline: Timeline, row: int) -> Position:
    """Where a row is recorded."""
    if not 0 <= row < len(timeline.times):
        raise InputError(f"row = {row}: must be from 0 to {len(timeline.times) - 1}.")
    if row == 0:
        return Position()
    number = bisect_right(timeline.legs, row, key=lambda leg: leg.row) - 1
    leg = timeline.legs[number]
    return _position(timeline, number, leg.marks[row - leg.row])


def at_time(timeline: Timeline, time: float) -> Position:
    """A model time, after all the steps that end at it."""
    slack, end = _SAME_TIME * time, timeline.legs[-1].end
    if not 0 <= time <= end * (1 + _SAME_TIME):
        raise InputError(f"until = {time:g}: must be from 0 to the end of the run, {end:g}.")
    number = bisect_right(timeline.legs, time + slack, key=lambda leg: leg.end)
    if number == len(timeline.legs) or time - slack <= timeline.legs[number].start:
        return Position(number)
    leg = timeline.legs[number]
    near = bisect_left(leg.marks, time - slack, key=leg.model_time)
    if near < len(leg.marks) and leg.model_time(leg.marks[near]) <= time + slack:
        return _position(timeline, number, leg.marks[near])
    gone, span = time - leg.start, leg.end - leg.start
    clock = gone / (span - gone) if math.isinf(leg.length) else gone * (leg.length / span)
    return _position(timeline, number, clock)


def model_time(timeline: Timeline, position: Position) -> float:
    if position.clock != NOT_BEGUN:
        return timeline.legs[position.leg].model_time(position.clock)
    return timeline.legs[position.leg - 1].end if position.leg else 0.0


def last_moment(timeline: Timeline, position: Position) -> float:
    """A time within the latest period of an environment that a run may have read."""
    number = position.leg - (position.clock == NOT_BEGUN)
    if number < 0:
        return 0.0
    leg = timeline.legs[number]
    if not leg.pace:
        return leg.moment
    return max(model_time(timeline, position) * (1 - NUDGE), leg.start * (1 + NUDGE))


def stretches(timeline: Timeline, start: Position, end: Position) -> Iterator[Stretch]:
    """The way from one position to a later one."""
    for number in range(start.leg, end.leg + (end.clock != NOT_BEGUN)):
        leg, since = timeline.legs[number], start.clock if number == start.leg else NOT_BEGUN
        last = end.clock if number == end.leg else leg.length
        passed, stops = bisect_right(leg.marks, since), leg.stops
        while since < last:
            stop = min(stops[passed], last)
            yield Stretch(replace(leg, marks=(stop,), row=leg.row + passed), since)
            since, passed = stop, passed + 1
