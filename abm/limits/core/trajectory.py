"""The deterministic limit at the rows of a timeline."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Trajectory:
    states: np.ndarray  # densities, by row and compartment
    ages: np.ndarray | None = None  # densities by row, aged compartment and bin
    error: float | None = None  # the greatest relative error, as estimated for an age PDE
    logs: np.ndarray | None = None  # ln(states), right also where `states` has underflowed to 0
