"""An equilibrium of the limit, and what its eigenvalues say of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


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
