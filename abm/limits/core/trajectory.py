"""The deterministic limit at the rows of a timeline."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from abm.errors import RunError

GREATEST_DENSITY = 1e100


class Explosion(RunError):
    """The limit grows without bound."""


class NoLimit(RunError):
    """It has too many classes to be solved, or lies outside the methods. The runs go on."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    states: np.ndarray  # densities, by row and compartment, summed over places
    ages: np.ndarray | None = None  # densities by row, aged compartment and bin
    error: float | None = (
        None  # the greatest relative error, as estimated for a grid of ages or traits
    )
    logs: np.ndarray | None = None  # ln(states), right also where `states` has underflowed to 0
    places: np.ndarray | None = None  # densities by mapped row, place and compartment
    traits: np.ndarray | None = None  # densities by row and bin, trait after trait
    moments: np.ndarray | None = None  # by row, trait and (mean, sd); NaN of nobody
    work: float = 0.0  # that a limit over classes took: about nanoseconds, but counted
