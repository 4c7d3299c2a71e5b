"""The laws of counts in compiled code: the sum of any number of litters, in one draw."""

from typing import Any

import numpy as np

from abm.compiled import inline, kernel
from abm.engines.core.tables import HIGH, LOW, WHOLE, code
from abm.engines.kernels.samplers import binomial, poisson
from abm.rules.laws.discrete import Binomial, Poisson

_POISSON, _BINOMIAL = code(Poisson), code(Binomial)
_MOST = 1e300  # far past any cap on a population, and short of overflow


@inline
def allowed(domains: np.ndarray, formula: int, value: float) -> bool:
    """Whether a formula's value lies in its row of `Tables.domains`."""
    inside = domains[formula, LOW] <= value <= domains[formula, HIGH]
    return inside and not (domains[formula, WHOLE] and value != np.floor(value))


@kernel(allocates=False)
def draw_sum(streams: np.ndarray, column: int, law: int, arguments: Any, times: float) -> float:
    """As `Law.draw`. The valid `arguments` are an array, or a tuple of floats."""
    if not times:
        return 0.0
    if law == _POISSON:
        return poisson(streams, column, min(times * arguments[0], _MOST))
    if law == _BINOMIAL:
        chance = arguments[-1]
        return binomial(streams, column, np.rint(times * arguments[0]), chance, 1 - chance)
    return np.rint(times * arguments[0])


@kernel(allocates=False)
def draw_each(
    streams: np.ndarray, law: int, arguments: np.ndarray, times: float, out: np.ndarray
) -> None:
    """`draw_sum` for each row of `arguments`, from the first stream."""
    for i in range(len(out)):
        out[i] = draw_sum(streams, 0, law, arguments[i], times)
