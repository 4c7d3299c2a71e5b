"""The linear noise approximation on age classes."""

from __future__ import annotations

import contextlib

import numpy as np

from abm.limits.age.boxcar import BoxcarTrain, TooCostly
from abm.limits.age.solve import extrapolated, refinements, relative_gap
from abm.rules.system.setup import Setup

_CORRECTION = 0.1  # refining stops once extrapolation moves no variance by more than this share
_USELESS = 0.25


def covariance_aged(setup: Setup) -> np.ndarray:
    """The covariance of the densities times size, by row. Founders' ages hold no noise.

    It is NaN where no grid that can be afforded resolves it, as with daily pulses of births.
    """
    correction = np.inf
    with contextlib.suppress(TooCostly):
        for coarse, fine in refinements(setup, BoxcarTrain.covariance, noise=True):
            covariance = extrapolated(coarse.extra, fine.extra)
            variances = [np.diagonal(each, axis1=1, axis2=2) for each in (fine.extra, covariance)]
            if (correction := relative_gap(*variances)) <= _CORRECTION:
                break
    if not correction <= _USELESS:
        return np.full((len(setup.timeline.times), *[len(setup.densities)] * 2), np.nan)
    # Extrapolation can leave a variance that should be zero just below it.
    sizes, axes = np.linalg.eigh(covariance)
    axes *= np.diagonal(covariance, axis1=1, axis2=2)[..., None] > 0
    return np.einsum("rik,rk,rjk->rij", axes, np.maximum(sizes, 0), axes)
