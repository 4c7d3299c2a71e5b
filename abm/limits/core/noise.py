"""The linear noise in some sums over classes, where the whole covariance is too large to give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Noise:
    """Covariances times the size, by the rows asked for. What was not asked for is None.

    They include the chance in the founders' traits, and in which place has which of their ages.
    """

    totals: np.ndarray  # of `Trajectory.states`: by row, compartment, compartment
    blocks: np.ndarray | None = None  # by row, block, compartment, block, compartment
    traits: np.ndarray | None = None  # of `Trajectory.traits`: by row, bin, bin
    moments: np.ndarray | None = None  # by row, trait, (mean, sd), trait, (mean, sd); NaN of nobody
    ages: np.ndarray | None = None  # by row, aged compartment, bin, aged compartment, bin
