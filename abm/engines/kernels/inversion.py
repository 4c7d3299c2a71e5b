"""Poisson numbers for the inner loop of bulk steps, from one normal number each.

After Giles (2016): the Poisson quantile at a normal deviate z is the whole part of a function
that has a short series in z. Where the series' error could reach a whole number, about once in
10 × mean draws, the distribution function is summed, so that the result is exact.
"""

import math

import numpy as np

from abm.compiled import inline, kernel, subroutine
from abm.engines.kernels.normals import normal, upper_tail
from abm.engines.kernels.portable import exp
from abm.engines.kernels.samplers import log_poisson, poisson

_LEAST_MEAN = 4.0  # from which the series and its bound hold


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
def _quantile(z: float, mean: float) -> float:
    root, whole, square, inverse = math.sqrt(mean), np.floor(mean), z * z, 1 / mean
    series = root * z + (2 + square) * (1 / 6 - z * (root * inverse) * (1 / 72))
    offset, error = (mean - whole) + series, (2 + square + square * square) * (inverse * (1 / 80))
    above = np.floor(offset + error)
    if above < offset - error and whole + above >= 0:
        return whole + above
    return _settle(z, mean, whole + above, error)


@kernel(allocates=False)
def poisson_at(z: float, mean: float) -> float:
    """The Poisson number that has as much chance below it as a normal one has below `z`."""
    return _quantile(z, mean)


@inline
def quick_poisson(streams: np.ndarray, column: int, mean: float) -> float:
    if mean >= _LEAST_MEAN:
        return _quantile(normal(streams, column), mean)
    return poisson(streams, column, mean) if mean > 0 else 0.0
