"""The linear noise approximation: how runs of a large size scatter about the limit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from abm.limits.core.weather import Weather
from abm.limits.ode.ahead import between
from abm.limits.ode.moments import Accuracy
from abm.limits.ode.solve import solve
from abm.rules.system.setup import Setup

_TOLERANCE, _TOLERANCE_OF_ONE_FLOW = 3e-4, 1e-5


class Linear(NamedTuple):
    """Each by row, compartment and compartment. Covariances are of densities, times the size."""

    jacobian: np.ndarray  # of a row's state, by the state in the row before
    noise: np.ndarray  # the covariance that has been added since the row before
    covariance: np.ndarray


def linearise(setup: Setup, states: np.ndarray | None = None) -> Linear:
    """The limit's own `states` save solving it again. Under long chaos, variances overflow."""
    states = solve(setup).states if states is None else states
    rows, n = np.arange(1, len(states)), states.shape[1]
    tolerance = _TOLERANCE_OF_ONE_FLOW if setup.model.continuous else _TOLERANCE
    accuracy = Accuracy(size=1e12, deviations=0, mean=tolerance, spread=tolerance)
    moments = between(setup, states[:-1], rows - 1, rows, accuracy, jacobian=True)
    jacobian = np.concatenate([[np.eye(n)], moments.jacobian])
    noise = np.concatenate([[np.zeros((n, n))], moments.covariance])
    total = noise.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        for row in rows:
            total[row] += jacobian[row] @ total[row - 1] @ jacobian[row].T
    diagonal = np.arange(n)
    total[:, diagonal, diagonal] = np.maximum(total[:, diagonal, diagonal], 0)
    return Linear(jacobian, noise, total)


def onward(
    setup: Setup, states: np.ndarray, start_rows: np.ndarray, size: float, weather: Weather | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The limit and its covariance in each row, from many states that each have a first row."""
    accuracy = Accuracy(size, deviations=1e-3, mean=1e-9, spread=3e-3)  # as errors add up over rows
    total = np.zeros((*states.shape, states.shape[1]))
    yield states, total
    for row in range(1, len(setup.timeline.times)):
        if (going := start_rows < row).any():
            own = weather and weather.of(going)
            step = between(setup, states[going], row - 1, row, accuracy, jacobian=True, weather=own)
            states, total = states.copy(), total.copy()
            with np.errstate(over="ignore", invalid="ignore"):
                carried = step.jacobian @ total[going] @ step.jacobian.mT
            states[going], total[going] = step.mean, carried + step.covariance
        yield states, total
