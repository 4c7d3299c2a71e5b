"""The linear noise approximation: how runs of a large size scatter about the limit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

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
