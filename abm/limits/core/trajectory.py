"""The deterministic limit at the rows of a timeline."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from abm.errors import RunError

GREATEST_DENSITY = 1e100


class Explosion(RunError):
    """The limit grows without bound."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    states: np.ndarray  # densities, by row and compartment
    ages: np.ndarray | None = None  # densities by row, aged compartment and bin
    error: float | None = None  # the greatest relative error, as estimated for an age PDE
    logs: np.ndarray | None = None  # ln(states), right also where `states` has underflowed to 0
