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

    def __post_init__(self) -> None:
        """It is checked with the rule that holds it."""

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

    def cumulative(self, value: Any) -> Any:
        return np.where(value >= self.mean, 1.0, 0.0)

    def quantile(self, share: Any) -> Any:
        return self.mean + np.zeros_like(share)

    def spelled(self, show: Any = str) -> str:
        return show(self.mean)


@dataclass(frozen=True, repr=False)
class Rounded(Fixed):
    """A release: the sum of so many is their mean, to the nearest whole number, halves up."""

    domains = (domains.Domain("density"),)
    random = True  # in that its number is read as a run goes, and shapes no kernel

    def draw(self, rng: np.random.Generator, times: float = 1) -> float:
        return int(nearest(min(self.mean * times, _LARGEST_MEAN)))


def nearest(expected: Any) -> Any:
    """The nearest whole number, halves up."""
    slack = np.minimum(expected * 2.0**-50, 2.0**-10)  # in doubles 0.145 × 100 is below 14.5
    return np.floor(expected + slack + 0.5)


@dataclass(frozen=True, repr=False)
class Poisson(CountLaw):
    """A Poisson number with this mean, as in `hare.at_rate(1).leaves(abm.Poisson(2.5))`."""

    mean: Any

    domains = (domains.Domain("mean"),)

    def __post_init__(self) -> None:
        """It is checked with the rule that holds it."""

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

    def cumulative(self, value: Any) -> Any:
        from scipy.stats import poisson

        return poisson.cdf(value, self.mean)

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

    @property
    def _chance(self) -> Any:
        return np.where(self.exists, np.clip(self.chance, 0, 1), np.nan)

    def log_density(self, value: Any) -> Any:
        from scipy.stats import binom

        return binom.logpmf(value, self.trials, self._chance)

    def cumulative(self, value: Any) -> Any:
        from scipy.stats import binom

        return binom.cdf(value, self.trials, self._chance)

    def quantile(self, share: Any) -> Any:
        from scipy.stats import binom

        return np.maximum(binom.ppf(share, self.trials, self._chance), 0)


@dataclass(frozen=True, repr=False)
class NegativeBinomial(CountLaw):
    """A clumped count, with variance mean + mean² / dispersion: `abm.NegativeBinomial(3, 0.5)`."""

    mean: Any
    dispersion: Any

    domains = (domains.Domain("mean"), domains.positive("dispersion"))

    @property
    def variance(self) -> Any:
        return self.mean + self.mean**2 / self.dispersion

    @property
    def support(self) -> tuple[Any, Any]:
        return 0, math.inf

    def draw(self, rng: np.random.Generator, times: float = 1) -> float:
        intensity = rng.standard_gamma(self.dispersion * times) / self.dispersion
        return rng.poisson(min(self.mean * intensity, _LARGEST_MEAN))

    def split(self, total: int, parts: int, random: Random) -> np.ndarray:
        """By Pólya's urn."""
        parents: list[int] = []
        for born in range(total):
            follows = random.random() * (parts * self.dispersion + born) < born
            parents.append(random.choice(parents) if follows else random.randrange(parts))
        return _tally(parents, parts)

    def log_density(self, value: Any) -> Any:
        """In a form that keeps its digits as the dispersion grows and the law turns Poisson."""
        from scipy.special import betaln, xlogy

        n, mean, k = (np.asarray(each, dtype=float) for each in (value, *self.arguments))
        with np.errstate(all="ignore"):
            ways = np.where(n > 0, -np.log(n) - betaln(n, k), 0.0)
            density = ways - k * np.log1p(mean / k) + xlogy(n, mean / (mean + k))
        density = np.where((n < 0) | (n > np.floor(n)) | np.isinf(n), -np.inf, density)
        return np.where(self.exists, density, np.nan)[()]

    def cumulative(self, value: Any) -> Any:
        from scipy.special import betaincc

        n, mean, k = (np.asarray(each, dtype=float) for each in (value, *self.arguments))
        with np.errstate(all="ignore"):
            found = np.where(n < 0, 0.0, betaincc(np.floor(n) + 1, k, mean / (mean + k)))
        return np.where(self.exists, found, np.nan)[()]

    def quantile(self, share: Any) -> Any:
        from scipy.stats import nbinom

        mean, k = (np.asarray(each, dtype=float) for each in self.arguments)
        clumped = np.maximum(nbinom.ppf(share, k, k / (k + mean)), 0)
        # SciPy takes the mean through k / (k + mean), which rounds to 1.
        found = np.where(mean < 1e-8 * k, Poisson(mean).quantile(share), clumped)
        return np.where(self.exists, found, np.nan)[()]


def _tally(parents: list[int], parts: int) -> np.ndarray:
    return np.bincount(np.array(parents, int), minlength=parts)
