"""Exact Poisson, binomial, gamma and beta numbers, at a cost that does not grow with their size.

Small means use inversion, and large ones Hörmann's (1993) transformed rejection, PTRS and BTRS.
Probabilities take Loader's (2000) saddle-point form, which keeps its digits up to counts of 1e15.
Gamma numbers are Marsaglia & Tsang's (2000). Counts are held as floats, which are whole and exact
to 9e15. All draws give the same bits on every CPU.
"""

import math

import numpy as np

from abm.compiled import inline, kernel, subroutine
from abm.engines.kernels.lane_math import Reals, log_normal
from abm.engines.kernels.lanes import lane, makers, some, with_lane
from abm.engines.kernels.normals import normal
from abm.engines.kernels.portable import exp, log, log1p
from abm.engines.kernels.streams import uniform

_, _spread = makers(1)
_INVERSION_BELOW = 10.0
_FACTORIALS = np.array([math.factorial(count) for count in range(16)], dtype=float)


@kernel(allocates=False)
def log_poisson(count: float, mean: float) -> float:
    """The logarithm of a Poisson probability."""
    if count < 16:
        return count * log(mean) - mean - log(_FACTORIALS[int(count)])
    inverse = 1 / (count * count)
    stirling = (1 / 12 - (1 / 360 - (1 / 1260 - inverse / 1680) * inverse) * inverse) / count
    ratio = (count - mean) / (count + mean)
    if abs(ratio) < 0.01:
        square = ratio * ratio
        series = square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square / 9)))
        deviance = ratio * (count - mean + 2 * count * series)
    else:
        deviance = count * log(count / mean) + mean - count
    return -deviance - stirling - 0.5 * log(2 * math.pi * count)


@subroutine
def poisson(streams: np.ndarray, column: int, mean: float) -> float:
    if not mean > 0:
        return 0.0
    while mean < _INVERSION_BELOW:
        left, count = uniform(streams, column), 0.0
        if left < 1 - mean:
            return count
        chance = exp(-mean)
        while left > chance > 0:
            left -= chance
            count += 1
            chance *= mean / count
        if chance > 0:  # or else rounding used up the whole tail
            return count
    b = 0.931 + 2.53 * math.sqrt(mean)
    a, whole = 0.02483 * b - 0.059, np.floor(mean)
    while True:
        u, v = uniform(streams, column) - 0.5, uniform(streams, column)
        edge = 0.5 - abs(u)
        count = whole + np.floor((2 * a / edge + b) * u + (mean - whole) + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return count
        height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        if count >= 0 and log(height) <= log_poisson(count, mean):
            return count


@subroutine
def _rarer_outcome(streams: np.ndarray, column: int, trials: float, chance: float) -> float:
    mean = trials * chance
    if not mean > 0:
        return 0.0
    while mean < _INVERSION_BELOW:
        left, count, odds = uniform(streams, column), 0.0, chance / (1 - chance)
        mass = exp(trials * log1p(-chance))
        while left > mass > 0:
            left -= mass
            count += 1
            mass *= odds * (trials - count + 1) / count
        if mass > 0:
            return count
    deviation = math.sqrt(mean * (1 - chance))
    b = 1.15 + 2.53 * deviation
    a, whole = 0.0248 * b + 0.01 * chance - 0.0873, np.floor(mean)
    while True:
        u, v = uniform(streams, column) - 0.5, uniform(streams, column)
        edge = 0.5 - abs(u)
        count = whole + np.floor((2 * a / edge + b) * u + (mean - whole) + 0.5)
        if not 0 <= count <= trials:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return count
        # A binomial probability is proportional to a product of two Poisson ones.
        mode, others = np.floor((trials + 1) * chance), trials - mean
        here = log_poisson(count, mean) + log_poisson(trials - count, others)
        peak = log_poisson(mode, mean) + log_poisson(trials - mode, others)
        if log(v * (2.83 + 5.1 / b) * deviation / (a / (edge * edge) + b)) <= here - peak:
            return count


@kernel(allocates=False)
def binomial(streams: np.ndarray, column: int, trials: float, chance: float, miss: float) -> float:
    """`miss` is 1 − `chance`, given apart so that either keeps its digits when tiny."""
    rarer = _rarer_outcome(streams, column, trials, min(chance, miss))
    return rarer if chance <= miss else trials - rarer


@inline
def exponential(streams: np.ndarray, column: int) -> float:
    return -lane(log_normal(_spread(uniform(streams, column))), 0)


@subroutine
def gamma(streams: np.ndarray, column: int, shape: float) -> float:
    """With a scale of 1, and so a mean of `shape`."""
    d, scale = shape - 1 / 3, 1.0
    if shape < 1:
        d, scale = d + 1, exp(log(uniform(streams, column)) / shape)
    while True:
        z, u = normal(streams, column), uniform(streams, column)
        t = z / math.sqrt(9 * d)
        if t > -1 and (u < 1 - 0.0331 * (z * z) * (z * z) or log(u) < 3 * d * _beyond_cubic(t)):
            return scale * (d + d * t * (3 + t * (3 + t)))


@inline
def _beyond_cubic(t: float) -> float:
    """What is left of log(1 + t) after the first three terms of its series."""
    if abs(t) < 1e-3:
        return -(t * t) * (t * t) * (1 / 4 - t * (1 / 5 - t * (1 / 6 - t * (1 / 7 - t / 8))))
    return log1p(t) - t * (1 - t * (1 / 2 - t / 3))


@subroutine
def beta(streams: np.ndarray, column: int, a: float, b: float) -> float:
    """One of the shapes must be 1 or more, or both gamma numbers might round to 0."""
    first = gamma(streams, column, a)
    return first / (first + gamma(streams, column, b))


@inline
def poisson_lanes(streams: np.ndarray, block: int, means: Reals) -> Reals:
    counts = means
    if some(means > 0.0):
        for index in range(len(means)):
            if lane(means, index) > 0:
                drawn = poisson(streams, block + index, lane(means, index))
                counts = with_lane(counts, drawn, index)
    return counts


@kernel(allocates=False)
def fill_uniform(streams: np.ndarray, column: int, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = uniform(streams, column)
