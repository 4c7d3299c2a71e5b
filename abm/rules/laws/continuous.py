"""The laws of real numbers. With no spread, each is one sure value."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm.rules.laws.domains import Domain, chance, positive, real
from abm.rules.laws.law import Law, Term

_SD = Domain("sd")
_AT_ONCE = 2**20  # values held while a sum is drawn


@dataclass(frozen=True, repr=False)
class ContinuousLaw(Law):
    @abstractmethod
    def _scipy(self) -> tuple[str, tuple[Any, ...]]:
        """Its name in `scipy.stats`, and its shapes, location and scale there."""

    @abstractmethod
    def _sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent values, where there is some spread."""

    def draw(self, rng: np.random.Generator, times: float = 1) -> float:
        if not self.variance:
            return self.mean * times
        counts = (min(int(times) - done, _AT_ONCE) for done in range(0, int(times), _AT_ONCE))
        return math.fsum(self._sample(rng, count).sum() for count in counts)

    def _ask(self, method: str, at: Any, if_sure: Any) -> Any:
        from scipy import stats

        with np.errstate(all="ignore"):
            law = self.map(lambda argument: np.asarray(argument, dtype=float))
            name, arguments = law._scipy()
            answer = getattr(getattr(stats, name), method)(at, *arguments)
            return np.where(law.exists, np.where(law.variance == 0, if_sure, answer), np.nan)[()]

    def log_density(self, value: Any) -> Any:
        return self._ask("logpdf", value, np.where(np.equal(value, self.mean), np.inf, -np.inf))

    def cumulative(self, value: Any) -> Any:
        return self._ask("cdf", value, np.where(np.less(value, self.mean), 0.0, 1.0))

    def quantile(self, share: Any) -> Any:
        return self._ask("ppf", share, self.mean)


@dataclass(frozen=True, repr=False)
class _ByMoments(ContinuousLaw):
    mean: Any
    sd: Any

    @property
    def variance(self) -> Any:
        return self.sd * self.sd


@dataclass(frozen=True, repr=False)
class Normal(_ByMoments):
    """The normal law with this mean and standard deviation, such as `abm.Normal(0, 0.3)`."""

    domains = (real("mean"), _SD)

    @property
    def support(self) -> tuple[Any, Any]:
        return -math.inf, math.inf

    def _scipy(self) -> tuple[str, tuple[Any, ...]]:
        return "norm", (self.mean, self.sd)

    def _sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.normal(self.mean, self.sd, count)


@dataclass(frozen=True, repr=False)
class Gamma(_ByMoments):
    """A positive number with this mean and standard deviation, such as `abm.Gamma(1, 0.3)`."""

    domains = (positive("mean"), _SD)

    @property
    def support(self) -> tuple[Any, Any]:
        return 0, math.inf

    def _scipy(self) -> tuple[str, tuple[Any, ...]]:
        return "gamma", (self.mean**2 / self.variance, 0, self.variance / self.mean)

    def _sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        shape, _, scale = self._scipy()[1]
        return rng.gamma(shape, scale, count)


@dataclass(frozen=True, repr=False)
class Beta(_ByMoments):
    """A share with this mean and standard deviation, such as `abm.Beta(0.6, 0.15)`."""

    domains = (chance("mean"), _SD)

    @property
    def terms(self) -> tuple[Term, ...]:
        room = self.mean * (1 - self.mean) - self.variance
        return (*super().terms, Term(positive("mean × (1 − mean) − sd²"), room))

    @property
    def support(self) -> tuple[Any, Any]:
        return 0, 1

    def _scipy(self) -> tuple[str, tuple[Any, ...]]:
        concentration = self.mean * (1 - self.mean) / self.variance - 1
        return "beta", (self.mean * concentration, (1 - self.mean) * concentration)

    def _sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        first, second = self._scipy()[1]
        return rng.beta(first, second, count)


@dataclass(frozen=True, repr=False)
class LogNormal(ContinuousLaw):
    """A number with this median, whose natural logarithm is normal with deviation `sigma`."""

    median: Any
    sigma: Any

    domains = (positive("median"), Domain("sigma", "between 0 and 15", high=15))

    @property
    def mean(self) -> Any:
        return self.median * math.e ** (self.sigma**2 / 2)

    @property
    def variance(self) -> Any:
        return self.mean**2 * (math.e ** (self.sigma**2) - 1)

    @property
    def support(self) -> tuple[Any, Any]:
        return 0, math.inf

    def _scipy(self) -> tuple[str, tuple[Any, ...]]:
        return "lognorm", (self.sigma, 0, self.median)

    def _sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.median * rng.lognormal(0, self.sigma, count)


@dataclass(frozen=True, repr=False)
class Uniform(ContinuousLaw):
    """Any number from `low` to `high`, with equal density, such as `abm.Uniform(0, 2)`."""

    low: Any
    high: Any

    domains = (real("low"), real("high"))

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*super().terms, Term(Domain("high − low"), self.high - self.low))

    @property
    def mean(self) -> Any:
        return (self.low + self.high) / 2

    @property
    def variance(self) -> Any:
        return (self.high - self.low) ** 2 / 12

    @property
    def support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _scipy(self) -> tuple[str, tuple[Any, ...]]:
        return "uniform", (self.low, self.high - self.low)

    def _sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.uniform(self.low, self.high, count)
