"""The free values, each on a scale without ends, so that no step can leave its range."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

FARTHEST = 60.0  # from 0, on any scale


@dataclass(frozen=True)
class Free:
    """Its scale is the logarithm of the distance from one bound, or the log odds between two.

    Attributes:
        name: As the user wrote it.
        key: As the model has it: a parameter, or `initial.NAME`.
    """

    name: str
    key: str
    low: float
    high: float
    given: float  # the experiment's value

    @property
    def start(self) -> float:
        """The value that was given, or failing that one well inside the range."""
        low, high = self.low, self.high
        if low < self.given < high:
            return self.given
        if math.isfinite(high - low):
            return math.sqrt(low * high) if low > 0 else (low + high) / 2
        if math.isfinite(low):
            return low + (abs(low) or 1)
        return high - (abs(high) or 1) if math.isfinite(high) else 0.0

    def value(self, x: float) -> float:
        low, high = self.low, self.high
        if math.isfinite(high - low):
            return low + (high - low) * expit(x) if x < 0 else high - (high - low) * expit(-x)
        if math.isfinite(low):
            return low + math.exp(x)
        return high - math.exp(-x) if math.isfinite(high) else math.sinh(x) * (abs(self.start) or 1)

    def coordinate(self, value: float) -> float:
        low, high = self.low, self.high
        with np.errstate(all="ignore"):
            if math.isfinite(high - low):
                return float(logit((value - low) / (high - low)))
            if math.isfinite(low) or math.isfinite(high):
                return float(np.log(value - low) if math.isfinite(low) else -np.log(high - value))
        return math.asinh(value / (abs(self.start) or 1))

    def slope(self, x: float) -> float:
        """Of the value, by its coordinate."""
        if math.isfinite(self.high - self.low):
            return (self.high - self.low) * expit(x) * expit(-x)
        if math.isfinite(self.low) or math.isfinite(self.high):
            return math.exp(x if math.isfinite(self.low) else -x)
        return math.cosh(x) * (abs(self.start) or 1)


def values_at(free: Sequence[Free], x: np.ndarray) -> dict[str, float]:
    return {each.key: float(each.value(at)) for each, at in zip(free, x.tolist(), strict=True)}


def start_of(free: Sequence[Free]) -> np.ndarray:
    return np.array([each.coordinate(each.start) for each in free])
