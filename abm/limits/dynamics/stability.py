"""The eigenvalues of a flow's equilibrium, or the multipliers of a state that a pass restores."""

from __future__ import annotations

import numpy as np

from abm.limits.core.equilibrium import Equilibrium
from abm.limits.core.forcing import one_pass
from abm.limits.core.structure import conserved
from abm.limits.ode.field import field_and_jacobian
from abm.rules.system.setup import Setup

_TRACE = 1e-100


def examine(
    setup: Setup, state: np.ndarray, *, passes: int = 1, among: np.ndarray | None = None
) -> Equilibrium:
    """A steady state with its eigenvalues, less one for each sum that the rules conserve.

    `among` marks the compartments that may be disturbed, if not all.
    """
    n, flow = len(state), not one_pass(setup).legs
    among = np.ones(n, dtype=bool) if among is None else among
    # Where a share such as y / (x + y) has no derivative, each empty compartment is entered alone.
    empty = np.flatnonzero((state < _TRACE) & among)
    points = np.tile(np.where(state < _TRACE, 0, state), (len(empty) + 1, 1))
    points[np.arange(len(empty)), empty] = _TRACE
    jacobians = field_and_jacobian(setup, points, passes=passes)[1]
    jacobian = jacobians[-1]
    jacobian[:, empty] = jacobians[np.arange(len(empty)), :, empty].T
    # While the empty stay empty, their effect on the rest, which can be infinite, changes no root.
    filled = np.flatnonzero(state >= _TRACE)
    if not jacobian[np.ix_(empty, filled)].any():
        jacobian[np.ix_(filled, empty)] = 0

    roots = np.linalg.eigvals(np.nan_to_num(jacobian[np.ix_(among, among)])).astype(complex)
    sums = conserved(setup.system, setup.values)[:, among]
    neutral = np.linalg.matrix_rank(sums, tol=1e-9) if sums.size else 0
    roots = roots[np.argsort(np.abs(roots))[neutral:]] + (not flow)
    if not flow:
        # A repeated multiplier is split by rounding, which should not pass for a rotation.
        roots = np.where(np.abs(roots.imag) < 1e-4, roots.real, roots) * (np.abs(roots) > 1e-6)
    growth = [float(f"{each:.9g}") for each in (roots.real if flow else np.abs(roots))]
    order = np.lexsort((roots.imag, roots.real, growth))[::-1]
    return Equilibrium(state, roots[order], flow)
