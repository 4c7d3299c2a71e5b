"""The values that a trait can take, and the bins in which tables count them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from abm.rules.language.traits import SLACK as SLACK

BINS = 40
MOST_TABLED_STEPS = 256  # beyond which several steps share a bin


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    step: float = 0.0  # 0 if it has none

    @cached_property
    def steps(self) -> int:
        """How many values it can take: `low`, `low + step`, and so on. 0 without a step."""
        return math.floor((self.high - self.low) / self.step + SLACK) + 1 if self.step else 0

    def nearest_step(self, values: ArrayLike) -> np.ndarray:
        return np.clip(
            np.floor((np.asarray(values) - self.low) / self.step + 0.5 + SLACK), 0, self.steps - 1
        )

    def settle(self, values: ArrayLike) -> np.ndarray:
        """New values as individuals carry them: within the bounds, and on a step."""
        if self.step:
            return self.low + self.step * self.nearest_step(values)
        return np.clip(values, self.low, self.high)

    @cached_property
    def edges(self) -> np.ndarray:
        """Of the bins, which are equally wide. With a step, they lie halfway between steps."""
        if not self.step:
            return np.linspace(self.low, self.high, BINS + 1)
        together = 1 if self.steps <= MOST_TABLED_STEPS else -(-self.steps // BINS)
        bins = -(-self.steps // together)
        return self.low + self.step * (together * np.arange(bins + 1) - 0.5)

    @cached_property
    def middles(self) -> np.ndarray:
        """Of the bins, to 12 digits of their width, so that a step of 0.1 reads as it was typed."""
        digits = 12 - math.ceil(math.log10(self.edges[1] - self.edges[0]))
        return np.round((self.edges[1:] + self.edges[:-1]) / 2, digits) + 0.0

    def bin_of(self, values: ArrayLike) -> np.ndarray:
        found = np.searchsorted(self.edges, values, side="right") - 1
        return np.clip(found, 0, len(self.edges) - 2)
