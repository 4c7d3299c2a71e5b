"""The noise about the limit of a setup, in one call."""

from __future__ import annotations

import numpy as np

from abm.limits.choice import limit_of
from abm.rules.system.setup import Setup


def covariance(setup: Setup, states: np.ndarray | None = None) -> np.ndarray:
    """Short for `limit_of(setup).covariance(states)`."""
    return limit_of(setup).covariance(states)
