"""The laws that the kernel leaves to a function of their own, compiled only if a model has one."""

from typing import Any

import numpy as np
from numba import carray, types

from abm.compiled import callback
from abm.engines.kernels.litters import draw_tallied
from abm.engines.kernels.normals import normal
from abm.engines.kernels.samplers import gamma
from abm.engines.kernels.streams import uniform
from abm.engines.local.plan import LAWS, NORMAL
from abm.rules.laws.continuous import Gamma, LogNormal, Uniform

_CALLED = types.void(types.intp, types.CPointer(types.float64), types.CPointer(types.uint64))
_UNIFORM, _LOG_NORMAL, _GAMMA = (LAWS.index(law) for law in (Uniform, LogNormal, Gamma))


@callback(_CALLED, allocates=True)  # which `carray` needs
def draw(law: int, numbers: Any, words: Any) -> None:
    """`numbers` are how many draws to add up, how many arguments follow, and those.

    The result replaces the first.
    """
    streams, column = carray(words, (4, 2)), np.int64(0)
    arguments = carray(numbers, 2 + int(numbers[1]))[2:]
    first, second = arguments[0], arguments[len(arguments) - 1]
    if law < NORMAL:
        numbers[0] = draw_tallied(streams, column, law, arguments, numbers[0], None)
    elif law == _UNIFORM:
        numbers[0] = first + (second - first) * uniform(streams, column)
    elif law == _LOG_NORMAL:
        numbers[0] = first * np.exp(second * normal(streams, column))
    elif not first / second < 1e150:
        numbers[0] = first
    elif law == _GAMMA:
        shape = (first / second) ** 2
        numbers[0] = first * gamma(streams, column, shape) / shape
    else:
        # Gamma numbers of a small shape round to 0, and their logarithms do not.
        whole, odds = first * (1 - first) / second**2 - 1, 0.0
        for sign, shape in ((-1.0, first * whole), (1.0, (1 - first) * whole)):
            boost = np.log(uniform(streams, column)) / shape
            odds += sign * (np.log(gamma(streams, column, shape + 1)) + boost)
        numbers[0] = 1 / (1 + np.exp(odds))
