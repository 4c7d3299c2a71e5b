"""The limit and its linear noise, restarted from very many states at once."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from abm.limits.core.weather import Weather
from abm.limits.ode.carrying import Propagated, blank, carry
from abm.limits.ode.moments import Accuracy
from abm.limits.ode.spans import spans
from abm.rules.system.setup import Setup


def ahead(
    setup: Setup,
    states: np.ndarray,
    start_rows: ArrayLike,
    end_rows: ArrayLike,
    *,
    size: float = 1e6,
    weather: Weather | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean densities and their covariance times the size, at a later row than each state's.

    `size` sets the accuracy: errors stay far below the noise of runs of that size.
    """
    accuracy = Accuracy(size, deviations=0.01, mean=1e-9, spread=0.01)
    mean, covariance, _ = between(
        setup, states, start_rows, end_rows, accuracy, jacobian=False, weather=weather
    )
    return mean, covariance


def between(
    setup: Setup,
    states: np.ndarray,
    start_rows: ArrayLike,
    end_rows: ArrayLike,
    accuracy: Accuracy,
    *,
    jacobian: bool,
    weather: Weather | None = None,
) -> Propagated:
    """Carry each state from its row to a later one, together with all that take the same legs."""
    count, n = states.shape
    starts, ends = (np.broadcast_to(rows, count).astype(int) for rows in (start_rows, end_rows))
    whole = blank(count, n, noise=True, jacobian=jacobian)
    for chosen, span in spans(setup, starts, ends, weather):
        part = carry(setup, states[chosen], span, accuracy, noise=True, jacobian=jacobian)
        for all_states, these in zip(whole, part, strict=True):
            all_states[chosen] = these
    return whole
