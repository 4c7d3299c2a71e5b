"""SALib's estimators of Sobol indices, corrected for the noise in a mean of replicates.

One run's variance is V + N: V is that of its expectation over the parameters, and N the mean
variance at fixed parameters. A mean of R runs has variance V + N / R. That excess cancels in the
numerator of the first-order estimator (Saltelli's), and stays in that of the total one (Jansen's).
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

LEVEL = 0.95
_RESAMPLES, _AT_ONCE = 1000, 25


class Moments(NamedTuple):
    """Of one output, by point of Saltelli's design."""

    means: np.ndarray
    variances: np.ndarray  # among the runs at a point
    runs: int


class Shares(NamedTuple):
    """The last axis of each holds the estimate, and the two ends of its interval."""

    first: np.ndarray  # by parameter
    total: np.ndarray
    noise: np.ndarray


def shares(moments: Moments, parameters: int, seed: int) -> Shares | None:
    """None for an output that never varies. Intervals come from resampling the base samples."""
    spread = np.sqrt(moments.means.var() + moments.variances.mean())
    if spread <= 1e-8 * np.abs(moments.means).max():
        return None
    means = ((moments.means - moments.means.mean()) / spread).reshape(-1, parameters + 2)
    noise = (moments.variances / spread**2).reshape(means.shape)
    rng, count = np.random.default_rng(seed), len(means)
    picks = (rng.integers(count, size=(count, _AT_ONCE)) for _ in range(_RESAMPLES // _AT_ONCE))
    with warnings.catch_warnings(action="ignore"):  # SALib warns of a resample that is constant
        resampled = [_estimates(means[pick], noise[pick], moments.runs) for pick in picks]
        whole = _estimates(means[:, None], noise[:, None], moments.runs)
    ends = np.quantile(np.hstack(resampled), [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=1)
    found = np.hstack([whole, ends.T])
    return Shares(found[:parameters], found[parameters:-1], found[-1])


def _estimates(means: np.ndarray, noise: np.ndarray, runs: int) -> np.ndarray:
    """From (sample, resample, point of the sample) to (share, resample)."""
    from SALib.analyze.sobol import first_order, total_order

    a, b = means[..., 0], means[..., -1]
    of_means, noise = np.vstack([a, b]).var(axis=0), noise.mean(axis=0).T
    within = (noise[0] + noise[-1]) / 2
    first, total = [], []
    for column in range(1, len(noise) - 1):
        excess = (noise[0] + noise[column]) / 2 / runs
        first.append(first_order(a, means[..., column], b) * of_means)
        total.append(total_order(a, means[..., column], b) * of_means - excess)
    of_runs = of_means + within * (1 - 1 / runs)  # 0 where a resample misses all that varies
    return np.array([*first, *total, within]) / np.where(of_runs > 0, of_runs, np.inf)
