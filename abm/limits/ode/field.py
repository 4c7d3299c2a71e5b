"""How the limit changes at given states: its rate in one flow, or over one pass of a schedule."""

from __future__ import annotations

import numpy as np

from abm.limits.core.forcing import one_pass
from abm.limits.ode.carrying import carry
from abm.limits.ode.coefficients import coefficients
from abm.limits.ode.moments import Accuracy
from abm.limits.ode.spans import through
from abm.rules.system.setup import Setup


def field(setup: Setup, states: np.ndarray) -> np.ndarray:
    """For each state: d(densities)/dt in one flow, or their change over a pass; NaN if invalid."""
    if not (legs := one_pass(setup).legs):
        return field_and_jacobian(setup, states)[0]
    accuracy = Accuracy(size=1e12, deviations=0, mean=1e-6, spread=1)
    span = through(setup, legs, len(states))
    after = carry(setup, states, span, accuracy, noise=False, jacobian=False)
    return after.mean - states


def field_and_jacobian(
    setup: Setup, states: np.ndarray, *, passes: int = 1, tolerance: float = 1e-6
) -> tuple[np.ndarray, np.ndarray]:
    """The field at each state, and its Jacobian. `passes` and `tolerance` are for a schedule."""
    n = states.shape[1]
    if legs := one_pass(setup).legs:
        accuracy = Accuracy(size=1e12, deviations=0, mean=tolerance, spread=30 * tolerance)
        mean, jacobian = states, np.eye(n)
        # Leg by leg, a flow carries only the few entries that it touches.
        for leg in through(setup, legs, len(states)) * passes:
            mean, _, factor = carry(setup, mean, [leg], accuracy, noise=False, jacobian=True)
            jacobian = factor @ jacobian
        return mean - states, jacobian - np.eye(n)
    return coefficients(setup, 0, states)[:2]
