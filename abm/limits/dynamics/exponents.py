"""Lyapunov and invasion exponents, measured along the limit. Both are per unit of model time."""

from __future__ import annotations

import math

import numpy as np

from abm.errors import RunError
from abm.limits.dynamics.orbit import Orbit
from abm.limits.programs import wide

_SEPARATION = 1e-6  # between the logs of two orbits: above the solver's error, and still linear
_BATCHES = 20
_LOG_RARE = -1e6  # an invader's density, at which it cannot come to matter while it is watched


def lyapunov(orbit: Orbit, logs: np.ndarray, stretch: float, count: int) -> tuple[float, float]:
    """The largest exponent among the compartments that are not empty, and its standard error.

    A second orbit runs beside the first, and is drawn back to it after each of `count` stretches
    of time (Benettin's method). Their distance is taken in log densities.
    """
    filled = np.isfinite(logs)
    offset = np.where(filled, np.random.default_rng(0).normal(size=len(logs)), 0)
    growth = np.full(count, -np.inf)
    for k, state in enumerate(orbit.every(wide.from_logs(logs), stretch, count)):
        shadow = orbit.after(logs + _SEPARATION * offset / np.linalg.norm(offset), stretch)
        logs = wide.logs(state)
        filled = np.isfinite(logs + shadow)
        offset = np.subtract(shadow, logs, out=np.zeros(len(logs)), where=filled)
        if not offset.any():
            return -math.inf, 0.0
        growth[k] = math.log(np.linalg.norm(offset) / _SEPARATION) / stretch
    settled = growth[count // _BATCHES :]
    means = [batch.mean() for batch in np.array_split(settled, min(_BATCHES, len(settled)))]
    return float(settled.mean()), float(np.std(means) / math.sqrt(len(means)))


def invasion(
    orbit: Orbit,
    logs: np.ndarray,
    invader: np.ndarray,
    absent: np.ndarray,
    stretch: float,
    most: int,
) -> float:
    """How fast a trace put into the `invader`'s compartments grows among the residents.

    Its descendants are counted in all the `absent` compartments. It is followed until its growth
    over a stretch of time is steady or, among irregular residents, for the `most` stretches.
    It is NaN where a rate has no valid value at so low a density.
    """
    totals = []
    try:
        for state in orbit.every(wide.from_logs(np.where(invader, _LOG_RARE, logs)), stretch, most):
            totals.append(np.logaddexp.reduce(wide.logs(state)[absent]))
            if totals[-1] == -math.inf:
                return -math.inf
            gains = np.diff(totals[-4:])
            if len(gains) == 3 and (
                np.ptp(gains) < 1e-8 * (1 + abs(gains[-1])) or totals[-1] > -1e3
            ):
                return float(gains[-1] / stretch)
    except RunError:
        return math.nan
    return float(np.diff(totals[len(totals) // 8 :]).mean() / stretch)
