"""Our own elementary functions on plain numbers, which give the same bits on every CPU.

The module can stand in for `math`, as far as interval arithmetic uses that.
"""

from math import isnan, sqrt

from abm.compiled import subroutine
from abm.engines.kernels.lane_math import cos as _cos
from abm.engines.kernels.lane_math import exp as _exp
from abm.engines.kernels.lane_math import expm1 as _expm1
from abm.engines.kernels.lane_math import log as _log
from abm.engines.kernels.lane_math import log1p as _log1p
from abm.engines.kernels.lane_math import power as _power
from abm.engines.kernels.lane_math import sin as _sin
from abm.engines.kernels.lanes import lane, makers

__all__ = ["cos", "exp", "expm1", "isnan", "log", "log1p", "pow", "sin", "sqrt"]

_, _spread = makers(1)


@subroutine
def exp(x: float) -> float:
    return lane(_exp(_spread(x)), 0)


@subroutine
def expm1(x: float) -> float:
    return lane(_expm1(_spread(x)), 0)


@subroutine
def log(x: float) -> float:
    return lane(_log(_spread(x)), 0)


@subroutine
def log1p(x: float) -> float:
    return lane(_log1p(_spread(x)), 0)


@subroutine
def sin(x: float) -> float:
    return lane(_sin(_spread(x)), 0)


@subroutine
def cos(x: float) -> float:
    return lane(_cos(_spread(x)), 0)


@subroutine
def pow(base: float, exponent: float) -> float:
    return lane(_power(_spread(base), _spread(exponent)), 0)
