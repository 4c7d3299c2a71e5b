"""The linear noise approximation on age classes."""

from __future__ import annotations

import numpy as np

from abm.limits.age.population import Population
from abm.limits.age.solve import extrapolated, refinements, relative_gap
from abm.rules.setup import Setup

_CORRECTION = 0.05  # refining stops once extrapolation moves no variance by more than this share


def covariance_aged(setup: Setup) -> np.ndarray:
    """The covariance of the densities times size, by row. Founders' ages hold no noise."""
    for coarse, fine in refinements(setup, Population.covariance, noise=True):
        covariance = extrapolated(coarse.extra, fine.extra)
        variances = [np.diagonal(each, axis1=1, axis2=2) for each in (fine.extra, covariance)]
        if relative_gap(*variances) <= _CORRECTION:
            break
    return covariance
