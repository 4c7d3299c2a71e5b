"""The limit of a setup, solved in one call."""

from __future__ import annotations

from abm.limits.choice import limit_of
from abm.limits.core.trajectory import Trajectory
from abm.rules.system.setup import Setup


def solve(setup: Setup, *, age_bins: int = 0, rough: float = 0) -> Trajectory:
    """Short for `limit_of(setup).solve(...)`."""
    return limit_of(setup).solve(age_bins=age_bins, rough=rough)
