"""Looks for the highest peak of a smooth likelihood, from defaults that may be far off."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.stats import qmc

from abm.fitting.search.climb import climb
from abm.fitting.search.objective import Objective, Peak

STEPS = 4  # that it counts for, as progress
_ROUGH = 0.02  # the tolerance of these climbs
_SAME = 0.2  # peaks this near in height count as one
_FEWEST, _MOST = 3, 24  # climbs
_WORK, _WORK_IF_POOR = 5e9, 2e10  # after which no further climb is begun
_REACH = 14  # of a scan, on the scale of the coordinates: a factor of a million


def explore(
    stages: Sequence[Objective],
    x: np.ndarray,
    is_poor: Callable[[Peak], bool],
    advance: Callable[[int], None],
) -> Peak:
    """Climbs from several starts, until some agree on a peak that fits, or the work is spent.

    Args:
        stages: For the first few records of each series, for more, and last for all. A cycle is
            fitted a part at a time, as the whole has a false peak for each miscount of its turns.
    """
    whole, peaks, poor = stages[-1], list[Peak](), dict[float, bool]()
    for turn, (start, route) in enumerate(_starts(stages, x)):
        for stage in route[:-1]:
            start = climb(stage.terms, start, tolerance=_ROUGH, most=15 + 5 * len(x)).x
        peaks.append(climb(whole.terms, start, tolerance=_ROUGH, most=30 + 10 * len(x)))
        advance(turn < STEPS)
        best = max(peaks, key=lambda peak: peak.value)
        work = sum(stage.work for stage in stages)
        agreed = sum(peak.value > best.value - _SAME for peak in peaks)
        if work > _WORK_IF_POOR:
            break
        if not math.isfinite(best.value):
            continue
        if (agreed >= 2 and turn + 1 >= _FEWEST) or work > _WORK:
            if best.value not in poor:
                poor[best.value] = is_poor(best)
            if agreed >= 2 + 3 * poor[best.value] or (work > 3 * _WORK and not poor[best.value]):
                break
    advance(max(STEPS - len(peaks), 0))
    return best


def _starts(
    stages: Sequence[Objective], x: np.ndarray
) -> Iterator[tuple[np.ndarray, Sequence[Objective]]]:
    """Each with the stages to climb through."""
    first, whole = stages[0], stages[-1]
    centre = _scanned(first, x)
    yield centre, stages
    yield x, stages[-1:]
    if first is not whole:
        yield _scanned(whole, x), stages[-1:]
    sampler, batch = qmc.Sobol(len(x), rng=0), 2 ** math.ceil(math.log2(6 * len(x)))
    for turn in range(_MOST):
        middle = (centre, x, whole.best[1] if whole.best[1] is not None else x)[turn % 3]
        middle = np.clip(middle, x - _REACH, x + _REACH)
        points = middle + (2 * sampler.random(batch) - 1) * (2 + turn / 6)
        route = stages[-1:] if turn % 4 == 3 else stages
        yield max(points, key=route[0]), route


def _scanned(objective: Objective, x: np.ndarray) -> np.ndarray:
    """Strides along all coordinates together, as for another unit of time, and then along each.

    It takes a stride only for a clear gain, and so stays off the plateaus far out.
    """
    value, origin = objective(x), x
    for direction in [np.ones(len(x)), *np.eye(len(x))] * 2:
        base = x
        for sign in (-1, 1):
            misses, last = 0.0, value
            for distance in range(1, _REACH):
                trial = base + sign * distance * direction
                found = objective(trial) if np.abs(trial - origin).max() <= _REACH else -math.inf
                if found > value + 0.5 + 0.02 * abs(found):
                    x, value, misses = trial, found, 0
                elif not found > last + 0.01:
                    misses += 1 if found < last - 0.01 and math.isfinite(value) else 0.35
                last = found
                if misses >= 2:
                    break
    return x
