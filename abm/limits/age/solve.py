"""The age PDE's solution on the rows of a run, refined until its error is small."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from abm.errors import RunError
from abm.limits.age.boxcar import BoxcarTrain, TooCostly
from abm.limits.core.stretches import identity
from abm.limits.core.trajectory import Trajectory
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Timeline

TOLERANCE = 1e-4
_FINEST = 9
_MOST_EFFORT = 5e8  # roughly five seconds; the level after one that took more is not begun
_COARSE_FAILURES = 2
_NONE = np.zeros(0)

# A run asks for its limit, and its verdict for the limit from the rounded start: often the same.
_latest: WeakKeyDictionary[Timeline, dict[float, tuple]] = WeakKeyDictionary()


class Level(NamedTuple):
    """The solution on one grid of cohorts."""

    states: np.ndarray  # by row and compartment
    extra: np.ndarray  # whatever else was recorded, by row
    effort: int


def solve_level(
    setup: Setup, level: int, record: Callable[[BoxcarTrain], np.ndarray], noise: bool = False
) -> Level:
    population = BoxcarTrain(setup, level, setup.timeline.times[-1], noise)
    states, extra = [population.densities()], [record(population)]
    for leg in setup.timeline.legs:
        for _ in population.run(leg):
            states.append(population.densities())
            extra.append(record(population))
    return Level(np.array(states), np.array(extra), population.effort)


def refinements(
    setup: Setup, record: Callable[[BoxcarTrain], np.ndarray], noise: bool = False
) -> Iterator[tuple[Level, Level]]:
    """Ever finer solutions, each beside the one with cohorts twice as wide, while affordable."""
    coarse, failures, given = None, 0, False
    for level in range(_FINEST + 1):
        try:
            fine = solve_level(setup, level, record, noise)
        except TooCostly:
            if given:
                return
            raise
        except RunError:
            # A grid that is far too coarse can run away where the PDE does not.
            coarse, failures = None, failures + 1
            if failures > _COARSE_FAILURES or level >= _FINEST - 1:
                raise
            continue
        if coarse is not None:
            yield coarse, fine
            given = True
            if fine.effort > _MOST_EFFORT / (4 if noise else 1):
                return
        coarse = fine


def extrapolated(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Richardson's extrapolation, which cancels the error of second order."""
    return fine + (fine - coarse) / 3


def relative_gap(rough: np.ndarray, better: np.ndarray) -> float:
    """The largest relative difference. Values under a hundredth of their peak count as that."""
    scale = np.maximum(np.abs(better), 0.01 * np.abs(better).max(0))
    return float((np.abs(rough - better) / np.where(scale > 0, scale, 1)).max())


def _error(changes: list[float], correction: float) -> float:
    """From how far each finer grid has moved the answer, and how far extrapolation did last.

    Where rows, thresholds and greatest ages fall on the grids, the changes shrink sixteenfold and
    little of them is still to come. Elsewhere they shrink unevenly, and one may be small by luck.
    """
    earlier, last = changes[-2:]
    if len(changes) > 2 and 12 * last < earlier and 4 * last < correction:
        return earlier / 100
    return max(last, earlier / 4)


def solve_aged(setup: Setup, *, age_bins: int = 0, tolerance: float = TOLERANCE) -> Trajectory:
    """Densities by row and compartment, and the density in each bin of age if any are asked for."""
    ages = [shares.tobytes() for shares in setup.ages.values()]
    key = (*identity(setup), ages, {**setup.max_ages})
    known, bins, found = _latest.get(setup.timeline, {}).get(tolerance, (None, 0, None))
    if known != key or age_bins not in (0, bins):
        found = _refined(setup, age_bins, tolerance)
        _latest.setdefault(setup.timeline, {})[tolerance] = key, age_bins, found
    return Trajectory(found.states.copy(), found.ages.copy() if age_bins else None, found.error)


def _refined(setup: Setup, age_bins: int, tolerance: float) -> Trajectory:
    states, changes = None, []
    for coarse, fine in refinements(
        setup, lambda now: now.histograms(age_bins) if age_bins else _NONE
    ):
        before = fine.states if states is None else states
        states = np.maximum(extrapolated(coarse.states, fine.states), 0)
        changes.append(relative_gap(before, states))
        first = len(changes) == 1  # one change alone may be small by luck, unless any will do
        error = changes[0] if first else _error(changes, relative_gap(fine.states, states))
        if error <= tolerance and (not first or tolerance == math.inf):
            break
    assert states is not None
    if not age_bins:
        return Trajectory(states, None, error)
    ages = np.maximum(extrapolated(coarse.extra, fine.extra), 0)
    sums = ages.sum(-1, keepdims=True)
    ages *= states[:, setup.system.aged, None] / np.where(sums > 0, sums, 1)
    return Trajectory(states, ages, error)
