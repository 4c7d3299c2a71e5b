"""Shiba-Matsumoto & Seno's map (eq. 1), written from the abstract and not from the rules."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from abm.errors import InputError
from abm.models.broods.rules import model
from abm.models.settings import own_formula, read_settings, read_whole

__all__ = ["Theory"]


class Theory:
    """The map for one setting, such as `Theory("one-brood", escape="hyperbolic")`.

    It takes a scenario, and any of the model's parameters and initial densities by name.
    """

    def __init__(self, scenario: str | None = None, /, **settings: Any) -> None:
        positive = ["fecundity", "crowding", "juvenile_survival"]
        self.settings = s = read_settings(model, scenario, settings, positive)
        self._founders = np.atleast_1d(s.adults)
        self._cycle = len(self._founders)
        self._log_growth = self._cycle * math.log(s.juvenile_survival) + math.log(s.fecundity)

    def escape(self, predator: float) -> float:
        """Q(P): the chance that an adult escapes."""
        return math.exp(self._log_escape(predator))

    def _log_escape(self, predator: float) -> float:
        s = self.settings
        risk = s.attack_rate * predator
        match s.escape:
            case "poisson":
                return -risk
            case "hyperbolic":
                return -math.log1p(risk)
            case "clumped":
                return -s.clumping * math.log1p(risk / s.clumping)
        return _log(float(own_formula(model, s, "escape", predator=predator)))

    def trajectory(self, years: int) -> pd.DataFrame:
        """Eq. 1, with a row for each census: the `brood` that emerges, `predator` and `adults`.

        It is iterated in `log_adults`, which stays finite where `adults` underflows. `log_growth`
        is ln(αⁿ ρ Q), the growth in one generation that the brood would have if it were rare.
        """
        s, rows = self.settings, []
        predator, logs = s.predator, [_log(adults) for adults in self._founders]
        for year in range(read_whole("years", years) + 1):
            brood, log_escape = year % self._cycle, self._log_escape(predator)
            adults, log_growth = math.exp(logs[brood]), self._log_growth + log_escape
            rows.append((year, brood, predator, adults, logs[brood], log_growth))
            logs[brood] += log_growth - math.log1p(s.crowding * math.exp(log_escape) * adults)
            eaten = -math.expm1(log_escape) * adults
            predator = s.predator_survival * predator + s.conversion * eaten
        columns = ["time", "brood", "predator", "adults", "log_adults", "log_growth"]
        return pd.DataFrame(rows, columns=columns)

    def invasion_exponents(self, *, generations: int = 2000) -> pd.Series:
        """The mean of ln(αⁿ ρ Q) for each brood, over the second half of so many generations.

        A brood is excluded only if its exponent, which is per generation, is negative.
        """
        generations = read_whole("generations", generations, 1)
        rows = self.trajectory(generations * self._cycle - 1)
        settled = rows[rows["time"] >= generations // 2 * self._cycle]
        return settled.groupby("brood")["log_growth"].mean().rename("exponent")

    def equilibrium(self) -> tuple[float, float]:
        """(P, A) where all broods are equal and constant, stable or not. Either may be 0."""
        s = self.settings
        if s.predator_survival == 1:
            raise InputError("predator_survival = 1: an equilibrium needs it below 1.")

        def adults(predator: float) -> float:
            shortfall = min(-self._log_escape(predator) - self._log_growth, 0.0)
            return -math.exp(self._log_growth) * math.expm1(shortfall) / s.crowding + 0.0

        def gain(predator: float) -> float:
            eaten = -math.expm1(self._log_escape(predator)) * adults(predator)
            return s.conversion * eaten / predator - (1 - s.predator_survival)

        rare = 1e-9
        if gain(rare) <= 0:
            return 0.0, adults(0.0)
        most = s.conversion * adults(0.0) / (1 - s.predator_survival)
        predator = brentq(gain, rare, 2 * most, xtol=1e-15)
        return predator, adults(predator)


def _log(number: float) -> float:
    return math.log(number) if number else -math.inf
