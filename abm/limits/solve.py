"""The limit of a setup, solved in one call."""

from __future__ import annotations

from abm.errors import RunError
from abm.limits.choice import limit_of
from abm.limits.core.trajectory import NoLimit, Trajectory
from abm.rules.system.draws import draw
from abm.rules.system.setup import Setup


def solve(
    setup: Setup, *, age_bins: int = 0, rough: float = 0, mapped: tuple[int, ...] = ()
) -> Trajectory:
    """Short for `limit_of(setup).solve(...)`. It fails if an input leaves its range."""
    if setup.words:
        fixed = setup if setup.weather else setup.at_means()
        for _, _, why in draw(fixed, 0, range(1), 1).failures.values():
            raise RunError(why)
    return limit_of(setup).solve(age_bins=age_bins, rough=rough, mapped=mapped)


def why_no_limit(setup: Setup) -> str:
    """Empty if it has one, even one that breaks down on the way."""
    try:
        if setup.system.templated:
            limit_of(setup).solve(rough=0.01)
    except RunError as error:
        return str(error) * isinstance(error, NoLimit)
    return ""
