"""Our own elementary functions on plain numbers, which give the same bits on every CPU."""

import math

from abm.compiled import kernel
from abm.engines.kernels.lane_math import exp as exp_in_lanes
from abm.engines.kernels.lane_math import log as log_in_lanes
from abm.engines.kernels.lanes import lane, makers

_, _spread = makers(1)


@kernel(allocates=False)
def exp(x: float) -> float:
    return lane(exp_in_lanes(_spread(x)), 0)


@kernel(allocates=False)
def log(x: float) -> float:
    return lane(log_in_lanes(_spread(x)), 0)


@kernel(allocates=False)
def log1p(x: float) -> float:
    """The second factor makes up for the rounding of 1 + x."""
    moved = (1 + x) - 1
    return x if moved == 0 or x == math.inf else log(1 + x) * (x / moved)
