"""The laws of counts. `engines.kernels.litters` draws from them in compiled code."""

from __future__ import annotations

import math
from dataclasses import dataclass
from random import Random
from typing import Any

import numpy as np

from abm.rules.laws import domains
from abm.rules.laws.law import CountLaw

_LARGEST_MEAN = 1e18  # NumPy draws no larger Poisson number, and no population holds one


@dataclass(frozen=True, repr=False)
class Fixed(CountLaw):
    """Always this number."""

    mean: Any

    domains = (domains.count("number of offspring"),)
    random = False

    @property
    def variance(self) -> Any:
        return 0 * self.mean

    @property
    def support(self) -> tuple[Any, Any]:
        return self.mean, self.mean

    def draw(self, rng: np.random.Generator, times: float = 1) -> float:
        return round(self.mean * times)

    def split(self, total: int, parts: int, random: Random) -> np.ndarray:
        return np.full(parts, int(self.mean))

    def log_density(self, value: Any) -> Any:
        return np.where(value == self.mean, 0.0, -math.inf)

    def quantile(self, share: Any) -> Any:
        return self.mean + np.zeros_like(share)

    def spelled(self, show: Any = str) -> str:
        return show(self.mean)


@dataclass(frozen=True, repr=False)
class Poisson(CountLaw):
    """A Poisson number with this mean, as in `hare.at_rate(1).leaves(abm.Poisson(2.5))`."""

    mean: Any

    domains = (domains.Domain("mean"),)

    @property
    def variance(self) -> Any:
        return self.mean

    @property
    def support(self) -> tuple[Any, Any]:
        return 0, math.inf

    def draw(self, rng: np.random.Generator, times: float = 1) -> float:
        return rng.poisson(min(self.mean * times, _LARGEST_MEAN))

    def split(self, total: int, parts: int, random: Random) -> np.ndarray:
        return _tally(random.choices(range(parts), k=total), parts)

    def log_density(self, value: Any) -> Any:
        from scipy.stats import poisson

        return poisson.logpmf(value, self.mean)

    def quantile(self, share: Any) -> Any:
        from scipy.stats import poisson

        return np.maximum(poisson.ppf(share, self.mean), 0)


@dataclass(frozen=True, repr=False)
class Binomial(CountLaw):
    """How many of so many trials succeed: `abm.Binomial(4, 0.7)` of a clutch of four hatch."""

    trials: Any
    chance: Any

    domains = (domains.count("number of trials"), domains.chance("chance of success"))

    @property
    def mean(self) -> Any:
        return self.trials * self.chance

    @property
    def variance(self) -> Any:
        return self.trials * self.chance * (1 - self.chance)

    @property
    def support(self) -> tuple[Any, Any]:
        return 0, self.trials

    def draw(self, rng: np.random.Generator, times: float = 1) -> float:
        trials = round(min(self.trials * times, _LARGEST_MEAN))
        return rng.binomial(trials, min(max(self.chance, 0), 1))

    def split(self, total: int, parts: int, random: Random) -> np.ndarray:
        successes = random.sample(range(parts * int(self.trials)), total)
        return _tally([trial % parts for trial in successes], parts)

    def log_density(self, value: Any) -> Any:
        from scipy.stats import binom

        return binom.logpmf(value, self.trials, np.clip(self.chance, 0, 1))

    def quantile(self, share: Any) -> Any:
        from scipy.stats import binom

        return np.maximum(binom.ppf(share, self.trials, np.clip(self.chance, 0, 1)), 0)


def _tally(parents: list[int], parts: int) -> np.ndarray:
    return np.bincount(np.array(parents, int), minlength=parts)


# Kernels know each law by its place here.
COUNT_LAWS: tuple[type[CountLaw], ...] = (Fixed, Poisson, Binomial)
