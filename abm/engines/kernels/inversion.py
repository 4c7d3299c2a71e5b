"""Poisson numbers for the inner loop of bulk steps, from one normal number each.

After Giles (2016): the Poisson quantile at a normal deviate z is the whole part of a function
that has a short series in z. Where the series' error could reach a whole number, about once in
10 × mean draws, the distribution function is summed, so that the result is exact.
"""

from decimal import Context, Decimal
from typing import Any

import numpy as np

from abm.compiled import inline, kernel, subroutine
from abm.engines.kernels.lane_math import Reals
from abm.engines.kernels.lanes import floor, lane, makers, some, sqrt, where, with_lane
from abm.engines.kernels.normals import normal, upper_tail
from abm.engines.kernels.portable import exp
from abm.engines.kernels.samplers import log_poisson
from abm.engines.kernels.streams import uniform

TOGETHER = 4  # numbers drawn at a time. It shapes a seeded run, so is the same on every CPU
_, spread = makers(TOGETHER)
_LEAST_MEAN, _GRID = 4, 64  # from which the series and its bound hold; and below it, a table
_DECAYS = np.array(
    [float(Context(17).exp(Decimal(-k) / _GRID)) for k in range(_LEAST_MEAN * _GRID)]
)
_RECIPROCALS = 1 / np.arange(1, 41)  # a mean of 4 gives more than 40 with a chance of 1e-27


@subroutine
def _reaches(z: float, mean: float, count: float) -> bool:
    """Whether the quantile at `z` is `count` or more. It sums the smaller tail, outwards."""
    lower = count <= mean
    k = count - 1 if lower else count
    tail = term = exp(log_poisson(k, mean))
    while term > 1e-17 * tail:
        term, k = (term * (k / mean), k - 1) if lower else (term * (mean / (k + 1)), k + 1)
        tail += term
    return upper_tail(-z) > tail if lower else upper_tail(z) < tail


@subroutine
def _settle(z: float, mean: float, guess: float, error: float) -> float:
    count = max(guess, 0.0)
    while count > 0 and not _reaches(z, mean, count):
        count -= 1
    while error >= 0.5 and _reaches(z, mean, count + 1):
        count += 1
    return count


@inline
def _series(z: Reals, means: Reals) -> tuple[Reals, Reals, Any]:
    """The quantiles or just above them, the bounds on the series' error, and which are sure."""
    root, whole, square, inverse = sqrt(means), floor(means), z * z, 1.0 / means
    series = root * z + (2.0 + square) * (1 / 6 - z * (root * inverse) * (1 / 72))
    offset, error = (means - whole) + series, (2.0 + square + square * square) * (inverse * 0.0125)
    above = floor(offset + error)
    return whole + above, error, (above < offset - error) & (whole + above >= 0.0)


@kernel(allocates=False)
def poisson_at(z: float, mean: float) -> float:
    """The Poisson number that has as much chance below it as a normal one has below `z`."""
    counts, errors, sure = _series(spread(z), spread(mean))
    return lane(counts, 0) if some(sure) else _settle(z, mean, lane(counts, 0), lane(errors, 0))


@inline
def _small_poisson(level: float, mean: float) -> float:
    point = np.uint32(mean * _GRID)
    x = point / _GRID - mean
    tail = (1 / 24 + x * (1 / 120)) + (x * x) * (1 / 720 + x * (1 / 5040))
    chance = _DECAYS[point] * ((1 + x) + (x * x) * ((1 / 2 + x * (1 / 6)) + (x * x) * tail))
    for count in range(len(_RECIPROCALS)):
        if level <= chance:
            return float(count)
        level, chance = level - chance, chance * (mean * _RECIPROCALS[count])
    return np.floor(mean)  # rounding has used up the whole tail


@inline
def poissons(streams: np.ndarray, column: int, means: Reals) -> Reals:
    """`TOGETHER` numbers from one stream."""
    large, z = means >= _LEAST_MEAN, spread(0.0)
    counts, errors, doubts = z, z, where(means > 0.0, 1.0, z)
    if some(large):
        for index in range(TOGETHER):
            z = with_lane(z, normal(streams, column), index)
        counts, errors, sure = _series(z, means)
        counts, doubts = where(large, counts, 0.0), where(large & sure, 0.0, doubts)
    if some(doubts > 0.0):
        for index in range(TOGETHER):
            if lane(doubts, index):
                mean = lane(means, index)
                if mean < _LEAST_MEAN:
                    count = _small_poisson(uniform(streams, column), mean)
                else:
                    count = _settle(lane(z, index), mean, lane(counts, index), lane(errors, index))
                counts = with_lane(counts, count, index)
    return counts
