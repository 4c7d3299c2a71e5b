"""Rows inside flows: a timeline with further marks, at which a run is looked at and left alone."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from abm.errors import InputError
from abm.rules.system.cutting import winters
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import INSIDE, MOST_LEGS, PLAIN, Leg, Timeline

Marks = Mapping[int, Sequence[float]]  # times on a flow's own clock, by its place among the legs


def legs_of(setup: Setup, flow: str) -> list[int]:
    """The places among the legs at which a flow begins."""
    steps, legs = setup.system.steps, enumerate(setup.timeline.legs)
    return [k for k, leg in legs if steps[leg.step].name == flow and not leg.offset]


def asked_marks(setup: Setup, within: Mapping[str, Sequence[float]]) -> Marks:
    """The setting `within`, checked against the lengths that the flows have in this setup."""
    marks: dict[int, tuple[float, ...]] = {}
    timeline, rows = setup.timeline, len(setup.timeline.times)
    for flow, times in ((flow, times) for flow, times in within.items() if times):
        if not (legs := legs_of(setup, flow)):
            raise InputError(f"within: '{flow}' never runs with these settings. Leave it out.")
        length = timeline.whole(legs[0]).length
        if max(times) > length * (1 + 1e-12):
            raise InputError(
                f"within: {max(times):g} is past the end of '{flow}', which lasts {length:g} on "
                f"its own clock. Use times from 0 to {length:g}."
            )
        if len(times) > (room := (MOST_LEGS - rows) // len(legs)):
            raise InputError(
                f"within: {len(times):,} times in each of the {len(legs):,} runs of '{flow}' give "
                f"over {MOST_LEGS:,} rows a replicate. Use at most {max(room, 0):,} times, "
                "or a shorter run."
            )
        rows += len(times) * len(legs)
        marks |= dict.fromkeys(legs, tuple(min(time, length) for time in times))
    return marks


def _by_piece(timeline: Timeline, marks: Marks) -> dict[int, set[float]]:
    """Marks that are given for the first leg of a flow, each on the clock of its own piece."""
    found: dict[int, set[float]] = {}
    for first, held in marks.items():
        numbers = timeline.pieces.get(first, [first])
        offsets = [timeline.legs[number].offset for number in numbers[1:]]
        for mark in held:
            leg = timeline.legs[number := numbers[bisect_left(offsets, mark * (1 - 1e-13))]]
            if offsets:
                near = (m for m in leg.stops if abs(leg.offset + m - mark) <= 1e-13 * mark)
                mark = next(near, min(mark - leg.offset, leg.length))
            found.setdefault(number, set()).add(mark)
    return found


def with_marks(setup: Setup, marks: Marks) -> Setup:
    """The same run, with rows at these marks too. A flow that has any ends in a row."""
    old, by_leg = setup.timeline, _by_piece(setup.timeline, marks)
    if not by_leg:
        return setup
    legs: list[Leg] = []
    times, stages, roles = [0.0], ["start"], [PLAIN]
    for k, leg in enumerate(old.legs):
        asked, own = by_leg.get(k, ()), {mark: leg.row + i for i, mark in enumerate(leg.marks)}
        every = tuple(sorted({*own, *asked, leg.length})) if asked else leg.marks
        legs.append(replace(leg, marks=every, row=len(times)))
        for mark in every:
            times.append(
                old.times[own[mark]] if mark in own else min(leg.model_time(mark), leg.end)
            )
            stages.append(setup.system.steps[leg.step].name)
            roles.append(PLAIN * (mark in own) + INSIDE * (mark in asked))
    timeline = replace(
        old,
        legs=tuple(legs),
        times=np.maximum.accumulate(times),
        stages=tuple(stages),
        years={name: winters(setup.system, legs, name) for name in old.years},
        roles=np.array(roles),
    )
    return replace(setup, timeline=timeline)


def through_last_mark(setup: Setup) -> Setup:
    """The setup, stopped at the end of the last flow that is looked into."""
    rows = setup.timeline.inside_rows
    return up_to_row(setup, rows[-1]) if len(rows) else setup


def up_to_row(setup: Setup, row: int) -> Setup:
    """The setup, stopped at the end of the flow or pulse that holds this row."""
    old = setup.timeline
    last = int(old.leg_of[row])
    last = next((held[-1] for held in old.pieces.values() if held[0] <= last <= held[-1]), last)
    legs = old.legs[: last + 1]
    if len(legs) == len(old.legs):
        return setup
    rows = legs[-1].row + len(legs[-1].marks)
    roles = None if old.roles is None else old.roles[:rows]
    years = {name: held[:rows] for name, held in old.years.items()}
    timeline = replace(
        old, legs=legs, times=old.times[:rows], stages=old.stages[:rows], years=years, roles=roles
    )
    return replace(setup, timeline=timeline)


def alone(setup: Setup, leg: int, densities: np.ndarray) -> Setup:
    """One flow of a run by itself, from these densities."""
    old, held = setup.timeline, setup.timeline.legs[leg]
    *earlier, last = old.legs[leg : old.pieces.get(leg, [leg])[-1] + 1]
    earlier = [replace(piece, marks=(), row=1) for piece in earlier]
    timeline = replace(
        old,
        legs=(*earlier, replace(last, marks=(last.length,), row=1)),
        times=np.array([held.start, last.end]),
        stages=("start", setup.system.steps[held.step].name),
        years={name: years[[held.row - 1] * 2] for name, years in old.years.items()},
        roles=None,
    )
    return replace(setup.starting(densities), timeline=timeline, starts={})
