"""The limit's rates of change on a plane of two quantities, for drawing nullclines.

A model may have more variables than the two: the states within a species, or its juveniles. At
each point of the plane those are put at their own steady state, so that the curves cross exactly
at the equilibria of the whole model.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from abm.limits.core.limit import Restarts
from abm.limits.core.structure import conserved
from abm.rules.system.setup import Setup

_NEWTON_STEPS = 8
_SETTLED = 1e-4  # relative


def changes(
    setup: Setup, limit: Restarts, columns: tuple[str, str], plane: np.ndarray
) -> tuple[np.ndarray, bool]:
    """How fast two columns change at each pair of densities, and whether others had to be settled.

    NaN marks a place where the other variables have no steady state.
    """
    system = setup.system
    sums = np.array([np.isin(range(len(system.compartments)), system.groups[c]) for c in columns])
    kept = conserved(system, setup.values)
    fixed = np.vstack([sums, kept])
    targets = np.hstack([plane, np.tile(kept @ setup.densities, (len(plane), 1))])
    states = targets @ np.linalg.pinv(fixed).T
    free = null_space(fixed)
    rates, settled = _settle(limit, np.maximum(states, 0), free)
    return np.where(settled[:, None], rates @ sums.T, np.nan), bool(free.size)


def _settle(limit: Restarts, states: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method at all points at once, moving only along the columns of `free`."""
    rates, hidden = limit.field(states), np.abs(free).sum(axis=1) > 1e-9
    for step in range(_NEWTON_STEPS + 1):
        off = np.abs(rates @ free).max(axis=1, initial=0) > _SETTLED * (states @ hidden + 1e-9)
        if step == _NEWTON_STEPS or not off.any():
            break
        jacobian = np.nan_to_num(free.T @ limit.jacobian(states[off]) @ free)
        ridge = 1e-10 * np.eye(free.shape[1])  # a variable that nothing moves stays where it is
        moves = np.linalg.solve(jacobian - ridge, (rates[off] @ free)[..., None])[..., 0]
        states[off] = np.maximum(states[off] - moves @ free.T, 0)
        rates[off] = limit.field(states[off])
    return rates, ~off
