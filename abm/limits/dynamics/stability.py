"""The eigenvalues of a flow's equilibrium, or the multipliers of a state that a pass restores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from abm.limits.core.structure import conserved
from abm.limits.ode.field import slopes
from abm.rules.system.setup import Setup

_TRACE = 1e-100


@dataclass(frozen=True, eq=False)
class Equilibrium:
    state: np.ndarray  # densities by compartment; under a schedule, at the start of a pass
    eigenvalues: np.ndarray  # multipliers, under a schedule; the leading one first
    flow: bool

    @property
    def signs(self) -> np.ndarray:
        """Whether a disturbance along each eigenvector grows (1), shrinks (−1) or stays (0)."""
        sizes = np.abs(self.eigenvalues)
        if self.flow:
            growth, unclear = self.eigenvalues.real, 1e-8 * sizes + 1e-14 * sizes.max(initial=0)
        else:
            growth, unclear = sizes - 1, 1e-7
        return np.sign(growth) * (np.abs(growth) > unclear)

    @property
    def stable(self) -> bool:
        return bool(np.all(self.signs < 0))

    @property
    def isolated(self) -> bool:
        """Whether it stands alone, and not on a line of equilibria."""
        roots = self.eigenvalues[self.signs == 0]
        return not np.any(np.abs(roots - (not self.flow)) < 1e-6)

    @property
    def kind(self) -> str:
        """It is named by its leading eigenvalue: a focus if that is complex."""
        signs, leading = self.signs, self.eigenvalues[0] if len(self.eigenvalues) else 0j
        turning = abs(leading.imag) > 1e-6 * abs(leading)
        if self.stable:
            return "stable focus" if turning else "stable node"
        if not np.any(signs > 0):
            return "centre" if turning else "neutral"
        if turning:
            return "unstable focus"
        return "saddle" if np.any(signs < 0) else "unstable node"


def examine(
    setup: Setup, state: np.ndarray, *, passes: int = 1, among: np.ndarray | None = None
) -> Equilibrium:
    """A steady state with its eigenvalues, less one for each sum that the rules conserve.

    `among` marks the compartments that may be disturbed, if not all.
    """
    n, flow = len(state), setup.model.continuous
    among = np.ones(n, dtype=bool) if among is None else among
    # Where a share such as y / (x + y) has no derivative, each empty compartment is entered alone.
    empty = np.flatnonzero((state < _TRACE) & among)
    points = np.tile(np.where(state < _TRACE, 0, state), (len(empty) + 1, 1))
    points[np.arange(len(empty)), empty] = _TRACE
    jacobians = slopes(setup, points, passes=passes)[1]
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
