"""Stretches of a flow in which rates change smoothly, and what formulas read in each."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from abm.limits.core.breaks import between_breaks, inside, may_break
from abm.rules.system.channels import TIME, System
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg


class Smooth(NamedTuple):
    """A part of a leg, with a clock of its own. Formulas read the time `origin + pace × clock`."""

    length: float
    marks: tuple[float, ...]
    origin: float
    pace: float


def reads_time(system: System, step: int) -> bool:
    return system.timed and TIME in system.read_by(step)


@functools.lru_cache(maxsize=256)
def changing(system: System) -> tuple[int, ...]:
    """The slots that belong to inputs."""
    return tuple(k for k, slot in enumerate(system.slots) if slot.source is not None)


def identity(setup: Setup) -> tuple:
    """All that decides a limit, but for the timeline and the ages."""
    weather = [(name, values.tobytes()) for name, values in setup.weather.items()]
    means = [climate.law.mean for climate in setup.inputs.climates.values()]
    series = [(each.offset, each.rate) for each in setup.inputs.series]
    return setup.system, setup.values.tobytes(), setup.densities.tobytes(), weather, means, series


def smooth_parts(system: System, leg: Leg, values: np.ndarray) -> list[Smooth]:
    """A leg, cut at its breaks. A mark at a break belongs to the part before it."""
    if not (leg.pace and may_break(system, leg.step)):
        return [Smooth(leg.length, leg.marks, leg.origin, leg.pace)]
    return _cut(system, leg, values.tobytes())


@functools.lru_cache(maxsize=4096)  # the long run takes the same legs again and again
def _cut(system: System, leg: Leg, values: bytes) -> list[Smooth]:
    span = np.array([leg.start]), np.array([leg.end])
    _, starts, ends = between_breaks(system, leg.step, np.frombuffer(values)[:, None], *span)
    clocks = np.append(np.minimum((starts - leg.start) / leg.pace, leg.length), leg.length)
    borders = [0, *np.searchsorted(leg.marks, clocks[1:], "right")]
    parts = []
    for k, (first, last) in enumerate(zip(*inside(starts, ends), strict=True)):
        length = float(clocks[k + 1] - clocks[k])
        marks = tuple(float(mark - clocks[k]) for mark in leg.marks[borders[k] : borders[k + 1]])
        parts.append(Smooth(length, marks, first, (last - first) / length if length else 0.0))
    return parts
