"""Puts events into a timeline, and cuts its flows where an event falls or an input changes."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from abm.errors import InputError
from abm.rules.language.parameters import Value
from abm.rules.model.definition import Model
from abm.rules.model.values import constant, stated
from abm.rules.system.channels import System
from abm.rules.system.timeline import MOST_LEGS, Leg, Timeline, tidy

Event = tuple[float, int]  # a time, and a step
Piece = tuple[Leg, Sequence[float]]  # with the times of its rows


def events_of(model: Model, values: Mapping[str, Value], until: float) -> list[Event]:
    """Those that a run reaches, in the order in which they act."""
    found: list[Event] = []
    for at in model.events:
        step, times = model.steps.index(at.pulse), [tidy(constant(t, values)) for t in at.times]
        for formula, time in zip(at.times, times, strict=True):
            if not time >= 0:
                raise InputError(
                    f"'{at.pulse.name}' is to act at {stated(formula, time)}: must be at least 0."
                )
        found += [(time, step) for time in times if time <= tidy(until)]
    for time, step in (a for a, b in zip(sorted(found), sorted(found)[1:], strict=False) if a == b):
        raise InputError(f"'{model.steps[step].name}' is to act twice at {time:g}. Keep one.")
    return sorted(found, key=lambda event: event[0])


def _pieces(leg: Leg, row_times: Sequence[float], borders: Sequence[float]) -> Iterator[Piece]:
    """A row at a border belongs to the piece before it."""
    start, offset, done = leg.start, 0.0, 0
    for end in (*borders, leg.end):
        last = end == leg.end
        clock = leg.length if last else tidy((end - leg.start) / leg.pace)
        reached = len(row_times) if last else bisect_right(row_times, end)
        times, length = row_times[done:reached], clock - offset
        pairs = zip(leg.marks[done:reached], times, strict=True)
        marks = tuple(length if time == end else min(mark - offset, length) for mark, time in pairs)
        yield Leg(leg.step, start, end, length, marks, 0, offset), times
        start, offset, done = end, clock, reached


def _with_events(model: Model, pieces: Iterator[Piece], events: Sequence[Event]) -> Iterator[Piece]:
    waiting, now = deque(events), 0.0

    def acting() -> Piece:
        time, step = waiting.popleft()
        recorded = model.steps[step].record
        return Leg(step, now, time, 0.0, (0.0,) * recorded, 0), (time,) * recorded

    for leg, times in pieces:
        while waiting and waiting[0][0] < leg.end:
            if leg.length and waiting[0][0] > leg.start:
                raise InputError(
                    f"'{model.steps[waiting[0][1]].name}' is to act at {waiting[0][0]:g}, within "
                    f"the endless flow '{model.steps[leg.step].name}', where time stands still. "
                    f"Use {leg.start:g} or {leg.end:g}, or give the flow a finite length."
                )
            yield (event := acting())
            now = event[0].end
        yield replace(leg, start=now), times
        now = leg.end
    while waiting:
        yield acting()


def cut(
    model: Model,
    system: System,
    timeline: Timeline,
    cuts: Mapping[int, np.ndarray],
    events: Sequence[Event],
) -> Timeline:
    """`cuts` are model times, by the flow that they cut. It ends with the last row."""
    until, moments = timeline.times[-1], [time for time, _ in events]
    borders = {
        step: sorted(
            {*moments, *(tidy(t) for t in cuts.get(step, ()) if 1e-12 * until < t < until)}
        )
        for step in range(len(system.steps))
    }

    def pieces() -> Iterator[Piece]:
        for leg in timeline.legs:
            own, times = borders[leg.step], timeline.times[leg.row : leg.row + len(leg.marks)]
            inner = own[bisect_right(own, leg.start) : bisect_left(own, leg.end)]
            if inner and 0 < leg.length < math.inf:
                yield from _pieces(leg, times.tolist(), inner)
            else:
                yield leg, times.tolist()

    legs, times, stages = [], [0.0], ["start"]
    for leg, row_times in _with_events(model, pieces(), events):
        legs.append(replace(leg, row=len(times)))
        times += row_times
        stages += [system.steps[leg.step].name] * len(row_times)
    if len(legs) > 2 * MOST_LEGS:
        raise InputError(f"Inputs cut the run into over {2 * MOST_LEGS:,} parts. Shorten it.")
    while not legs[-1].marks:
        legs.pop()
    years = {name: winters(system, legs, name) for name in system.cycles}
    return replace(
        timeline, legs=tuple(legs), times=np.array(times), stages=tuple(stages), years=years
    )


def winters(system: System, legs: Sequence[Leg], species: str) -> np.ndarray:
    """How many a species has had, by row."""
    so_far = np.cumsum([species in system.steps[leg.step].develops for leg in legs])
    return np.append(0, np.repeat(so_far, [len(leg.marks) for leg in legs]))
