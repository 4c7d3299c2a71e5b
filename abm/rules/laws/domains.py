"""The values that a rate, a chance or the argument of a law may take."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

ROUNDING = 1e-12  # a chance may pass 0 or 1 by this much
_GREATEST, _TINIEST = sys.float_info.max, sys.float_info.min


@dataclass(frozen=True)
class Domain:
    """The numbers from `low` to `high`, both included, and what messages call such a number."""

    name: str
    words: str = "finite and at least 0"
    low: float = 0.0
    high: float = _GREATEST
    whole: bool = False

    def __str__(self) -> str:
        return self.name

    def holds(self, value: Any) -> Any:
        """For a number, or for each of an array. It holds no NaN."""
        inside = (value >= self.low) & (value <= self.high)
        return inside & (np.floor(value) == value) if self.whole else inside

    @property
    def most(self) -> float:
        """The upper end as users know it."""
        return math.inf if self.high == _GREATEST else float(round(self.high))


def positive(name: str) -> Domain:
    return Domain(name, "finite and above 0", _TINIEST)


def real(name: str) -> Domain:
    return Domain(name, "finite", -_GREATEST)


def count(name: str) -> Domain:
    return Domain(name, "a whole number, from 0 to 1e15", high=1e15, whole=True)


def chance(name: str) -> Domain:
    return Domain(name, "between 0 and 1", -ROUNDING, 1 + ROUNDING)


RATE, CHANCE, MEAN_LITTER = Domain("rate"), chance("chance"), Domain("mean number of offspring")
TOWARDS = Domain("weight in `towards`")
