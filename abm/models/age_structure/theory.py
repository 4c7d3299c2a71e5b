"""The equations of Komori, Hirata, Satoh & Itoh, written from the paper and not from the rules."""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, newton

from abm.errors import InputError
from abm.models.age_structure.rules import model
from abm.models.settings import read_settings

__all__ = ["Equilibrium", "Mode", "Theory"]

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(10)


class Equilibrium(NamedTuple):
    """Eqs. 8 and 9, with the means of eq. 4, in the order of Table 1."""

    mean_birth: float
    mean_death: float
    mean_risk: float
    prey: float
    predator: float


class Mode(NamedTuple):
    """A small disturbance that goes as exp(root × time)."""

    root: complex

    @property
    def decay_time(self) -> float:
        """τ. It is negative if the disturbance grows."""
        return -1 / self.root.real if self.root.real else math.inf

    @property
    def period(self) -> float:
        """T. It is infinite if there is no oscillation."""
        return 2 * math.pi / abs(self.root.imag) if self.root.imag else math.inf


def _gauss(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for each interval, along a new last axis."""
    half = (high - low)[..., None] / 2
    return low[..., None] + half * (1 + _POINTS), half * _WEIGHTS


def _valley(x: Any, least: float, at: float, young: float, old: float, power: int) -> Any:
    before, after = np.maximum(at - x, 0) / at, np.maximum(x - at, 0) / (1 - at)
    return least * (1 + young * before**power + old * after**power)


def _valley_integral(x: Any, least: float, at: float, young: float, old: float, power: int) -> Any:
    before, after = np.maximum(at - x, 0) / at, np.maximum(x - at, 0) / (1 - at)
    extra = young * at * (1 - before ** (power + 1)) + old * (1 - at) * after ** (power + 1)
    return least * (x + extra / (power + 1))


class Theory:
    """The paper's results for one setting, such as `Theory("table1a-a", prey_value=0.02)`.

    It takes a scenario, and any of the model's parameters and initial densities by name.
    `replace_oldest` chooses the boundary condition. Ages, from 0 to 1, may be arrays.
    """

    def __init__(self, scenario: str | None = None, /, **settings: Any) -> None:
        self.settings = s = read_settings(model, scenario, settings)
        self._death = (s.death_min, s.death_age, s.death_young, s.death_old, 6)
        self._risk = (s.risk_min, s.risk_age, s.risk_young, s.risk_old, 4)
        around_births = np.clip(s.birth_age + s.birth_width * np.arange(-8, 9, 2), 0, 1)
        self._panels = np.unique([*np.linspace(0, 1, 17), s.death_age, s.risk_age, *around_births])
        self._ages, self._weights = _gauss(self._panels[:-1], self._panels[1:])

    def birth(self, age: Any) -> Any:
        """Eq. 11: β."""
        s = self.settings
        return s.birth_peak * np.exp(-0.5 * ((np.asarray(age) - s.birth_age) / s.birth_width) ** 2)

    def death(self, age: Any) -> Any:
        """Eq. 12: δ."""
        return _valley(np.asarray(age), *self._death)

    def risk(self, age: Any) -> Any:
        """Eq. 13: the predation pressure p."""
        return _valley(np.asarray(age), *self._risk)

    def survival(self, age: Any, predator: float | None = None) -> Any:
        """Eq. 10: the chance of reaching an age among constant predators, by default N₂*."""
        x = np.asarray(age)
        predator = self.equilibrium().predator if predator is None else predator
        return np.exp(
            -_valley_integral(x, *self._death) - predator * _valley_integral(x, *self._risk)
        )

    def _offspring(self, predator: float, discount: float = 0.0) -> float:
        """What a newborn leaves in its life, with an offspring at age x worth exp(−discount x)."""
        x = self._ages
        born = self._weights * self.birth(x) * self.survival(x, predator) * np.exp(-discount * x)
        replaced = self.settings.replace_oldest * self.survival(1.0, predator) * np.exp(-discount)
        return float(born.sum() + replaced)

    def growth_rate(self, predator: float) -> float:
        """The prey's long-run rate of growth among constant predators, by Euler and Lotka."""
        if self._offspring(predator, -500) < 1:
            return -math.inf
        most = 1 + 2 * self.settings.birth_peak
        return brentq(lambda rate: self._offspring(predator, rate) - 1, -500, most, xtol=1e-14)

    def equilibrium(self) -> Equilibrium:
        """Eqs. 7-10: the equilibrium that holds both species.

        N₂* is where a newborn just replaces itself. That is eq. 9 if `replace_oldest` is set.
        If not, eq. 9 lacks the prey that reach age 1.
        """
        return self._equilibrium

    @cached_property
    def _equilibrium(self) -> Equilibrium:
        s = self.settings
        for name in ("risk_min", "prey_value", "predator_growth"):
            if getattr(s, name) == 0:
                raise InputError(f"{name} = 0: the paper's equilibrium needs it above 0.")
        if (offspring := self._offspring(s.base_capacity)) <= 1:
            raise InputError(
                f"No equilibrium holds prey: among the fewest predators a newborn leaves only "
                f"{offspring:.3g} offspring. Raise birth_peak, or lower death_min or risk_min."
            )
        most = s.base_capacity + (1 + 2 * s.birth_peak) / s.risk_min
        predator = brentq(lambda n: self._offspring(n) - 1, s.base_capacity, most, xtol=1e-14)
        alive = self._weights * self.survival(self._ages, predator)
        birth, death, risk = (
            float(np.average(rate(self._ages), weights=alive))
            for rate in (self.birth, self.death, self.risk)
        )
        prey = (predator - s.base_capacity) / (s.prey_value * risk)
        return Equilibrium(birth, death, risk, prey, predator)

    def age_density(self, age: Any) -> Any:
        """Eq. 7: n₁*, the prey per unit of age at equilibrium."""
        lifespan = np.sum(self._weights * self.survival(self._ages))
        return self.equilibrium().prey * self.survival(age) / lifespan

    def constitution(self, bins: int) -> np.ndarray:
        """The share of the prey in each of some equal bins of age, at equilibrium."""
        edges = np.linspace(0, 1, bins + 1)
        ages, weights = _gauss(edges[:-1], edges[1:])
        alive = (weights * self.survival(ages)).sum(-1)
        return alive / alive.sum()

    def constitution_deviation(self, histograms: Any) -> Any:
        """Eq. 14: Δ, from counts or densities in equal bins of age along the last axis.

        The equilibrium is put in the same bins, so Δ is 0 there. With no prey it is NaN.
        """
        counts = np.asarray(histograms, dtype=float)
        bins, totals = counts.shape[-1], counts.sum(-1, keepdims=True)
        shares = counts / np.where(totals > 0, totals, np.nan)
        return np.sqrt(bins * np.sum((shares - self.constitution(bins)) ** 2, axis=-1))

    def two_by_two(self, equilibrium: Equilibrium | None = None) -> tuple[Mode, Mode]:
        """Eqs. 18-24: the modes if the ages kept their equilibrium shape, the slower first.

        α₁₁ is the prey's net growth at equilibrium, which is 0, and eq. 22 has its sign mended.
        Give an `Equilibrium` to work from other numbers, such as a row of Table 1.
        """
        s, at = self.settings, equilibrium or self.equilibrium()
        food = s.prey_value * at.prey * at.mean_risk
        a12, a22 = at.predator * at.mean_risk, s.predator_growth
        a21 = a22 * food / (s.base_capacity + food)
        spread = complex(a22**2 - 4 * a12 * a21) ** 0.5
        return Mode((spread - a22) / 2), Mode((-spread - a22) / 2)

    def characteristic(self, root: complex) -> complex:
        """Zero where the PDE, linearised at equilibrium, has a solution exp(root × time).

        This goes beyond the paper: the shape of the ages is free to change too.
        """
        s, x, low = self.settings, self._ages, self._panels[:-1]
        whole = np.cumsum((self._weights * self.risk(x) * np.exp(root * x)).sum(-1))
        inner, weights = _gauss(low[:, None] + 0 * x, x)
        # How much a wave in the predators has thinned the prey of each age.
        thinning = np.append(0, whole[:-1])[:, None]
        thinning = thinning + (weights * self.risk(inner) * np.exp(root * inner)).sum(-1)
        alive = self._weights * self.survival(x) * np.exp(-root * x)
        born, eaten = alive * self.birth(x), alive * self.risk(x)
        replaced = s.replace_oldest * self.survival(1.0) * np.exp(-root)
        renewal = born.sum() + replaced
        births_lost = (born * thinning).sum() + replaced * whole[-1]
        coupling = s.predator_growth * s.prey_value * self._newborns
        predators = root + s.predator_growth + coupling * (eaten * thinning).sum()
        return complex((1 - renewal) * predators + coupling * births_lost * eaten.sum())

    @cached_property
    def _newborns(self) -> float:
        return float(self.age_density(0.0))

    def leading_mode(self) -> Mode:
        """The root of `characteristic` with the greatest real part, for periods down to 0.1."""
        starts = [mode.root for mode in self.two_by_two()]
        starts += [complex(-0.1, turn) for turn in np.arange(0, 63, 1.5)]
        roots = []
        for start in starts:
            with np.errstate(all="ignore"), suppress(OverflowError):  # a search may wander off
                root, search = newton(
                    self.characteristic, start, tol=1e-12, maxiter=20, full_output=True, disp=False
                )
                if search.converged and abs(root) < 70 and abs(self.characteristic(root)) < 1e-8:
                    roots.append(complex(root))
        best = max(roots, key=lambda root: root.real)
        return Mode(complex(best.real, abs(best.imag) if abs(best.imag) > 1e-9 else 0))
