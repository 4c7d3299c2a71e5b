"""Seno & Kohno's equations and closed forms, written from the paper and not from the rules."""

import cmath
import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from abm.errors import InputError
from abm.models.search_image.chain import extinction_by_year
from abm.models.search_image.days import Days, State
from abm.models.settings import read_whole

__all__ = ["State", "Theory"]


class Theory(Days):
    """The paper's results for one setting, such as `Theory("fig3a", keep_averse=0.3)`.

    It takes a scenario, and any of the model's parameters and initial densities by name.
    `dusk` and `trajectory` follow `day_length`. Eqs. 10-23 and the laws for finite sizes rest on
    the equilibrium approximation, so they are the results for `day_length = inf`.
    """

    # One season

    def toll(self, days: int | None = None) -> float:
        """Eqs. 10 and 11: the defended prey eaten in the first `days` days. A season's is m_c."""
        s = self.settings
        days = s.season_days if days is None else read_whole("days", days)
        return (1 + (days - 1) * (1 - s.keep_averse)) * s.predator if days else 0.0

    def defended_at_dawn(self, day: int) -> float:
        """Eq. 10: the defended prey at the start of a day, counted from 1."""
        return max(self.settings.defended - self.toll(read_whole("day", day, 1) - 1), 0.0)

    def extinction_day(self) -> int | None:
        """Eq. 12: the day of the first season on which both prey are eaten up, if there is one."""
        s = self.settings
        if s.defended > self.toll():
            return None
        if s.defended <= s.predator:  # the only way at σ⁻ = 1, where eq. 12 divides by zero
            return 1
        return _ceil((s.defended / s.predator - 1) / (1 - s.keep_averse) + 1)

    def survivors(self) -> float:
        """Eq. 13: the defended prey left at the end of the first season."""
        return max(self.settings.defended - self.toll(), 0.0)

    # From year to year

    def next_year(self, defended: float, mimic: float) -> tuple[float, float]:
        """Eq. 15: the prey at the start of the next season."""
        s, left = self.settings, defended - self.toll()
        if left <= 0:
            return 0.0, 0.0
        return (
            s.defended_growth * left / (1 + s.defended_crowding * left),
            s.mimic_growth * left * mimic / (defended + s.mimic_crowding * left * mimic),
        )

    def can_persist(self) -> bool:
        """Eq. 16: whether the defended prey persist from a large enough start."""
        s = self.settings
        return s.defended_growth >= (1 + math.sqrt(s.defended_crowding * self.toll())) ** 2

    def threshold(self) -> float:
        """Eq. 17: the least start from which they persist, or inf if there is none."""
        return self.toll() + self.roots()[0].real if self.can_persist() else math.inf

    def roots(self) -> tuple[complex, complex]:
        """Eq. 18: λ₋ and λ₊, the survivors at the two equilibria. Complex where none exists."""
        r, beta = self.settings.defended_growth, self.settings.defended_crowding
        pressure = beta * self.toll()
        square = (r - (1 + math.sqrt(pressure)) ** 2) * (r - (1 - math.sqrt(pressure)) ** 2)
        middle, spread = r - 1 - pressure, math.sqrt(square) if square >= 0 else cmath.sqrt(square)
        return (middle - spread) / (2 * beta), (middle + spread) / (2 * beta)

    def extinction_year(self) -> int | None:
        """Eq. 19, corrected: the season in which both prey are eaten up, if there is one."""
        s, left = self.settings, self.survivors()
        beta, (low, high) = s.defended_crowding, self.roots()
        if s.defended >= self.threshold():
            return None
        if left == 0:
            return 1
        if s.defended_growth <= beta * self.toll():  # no number of parents can replace the toll
            return 2
        if high.imag:  # each ratio lies on the unit circle, and the first may turn past π
            seasons = (cmath.phase(high - left) - cmath.phase(high)) / cmath.phase(1 + beta * high)
        elif high == low:
            seasons = left * (1 + beta * high.real) / (beta * high.real * (high.real - left))
        else:
            distance = math.log1p(-left / high.real) - math.log1p(-left / low.real)
            seasons = distance / math.log((1 + beta * high.real) / (1 + beta * low.real))
        return 1 + max(_ceil(seasons), 1)

    # With the defended prey at their stable equilibrium

    def next_mimic(self, mimic: float) -> float:
        """Eq. 20: the mimics at the start of the next season."""
        s = self.settings
        return s.mimic_growth * mimic / (self._dilution() + s.mimic_crowding * mimic)

    def mimic_persists(self) -> bool:
        """Eq. 21: whether the mimic persists beside the defended prey."""
        return self.settings.mimic_growth > self._dilution()

    def equilibrium(self) -> tuple[float, float]:
        """M* and, by eq. 22, X*: the prey at the start of a season. Zero for one that is lost."""
        s = self.settings
        if not self.can_persist():
            return 0.0, 0.0
        mimic = max(s.mimic_growth - self._dilution(), 0.0) / s.mimic_crowding
        return self.toll() + self.roots()[1].real, mimic

    def equilibrium_ratio(self) -> float:
        """Eq. 23: X* / M*, or NaN where neither persists."""
        s, dilution = self.settings, self._dilution()
        if not self.can_persist():
            return math.nan
        surplus = max(s.mimic_growth - dilution, 0.0) / (s.defended_growth - dilution)
        return s.defended_crowding / s.mimic_crowding * surplus

    def _dilution(self) -> float:
        """1 + m_c / λ₊: the factor by which a season thins either prey."""
        return 1 + self.toll() / self.roots()[1].real if self.can_persist() else math.inf

    # Beyond the paper: laws that are exact at any size

    def defended_killed(self, *, size: float, days: int | None = None) -> Any:
        """The law of the defended prey eaten in a season, or its first `days`, if they last.

        Each of N predators eats one on the first day, and one more after each night in which it
        forgets: N + Binomial((days − 1) N, 1 − σ⁻), as a frozen `scipy.stats` distribution.
        """
        s, hunters = self.settings, self._founders("predator", size)
        days = s.season_days if days is None else read_whole("days", days)
        return stats.binom(max(days - 1, 0) * hunters, 1 - s.keep_averse, loc=hunters * (days > 0))

    def mimics_killed(self, defended_killed: Any, *, size: float) -> Any:
        """The law of the mimics eaten in the first season, given the defended prey eaten.

        No predator can tell them apart, so the prey go in random order and the last is a defended
        one: a negative hypergeometric law, as a frozen `scipy.stats` distribution.
        """
        defended, mimics = self._founders("defended", size), self._founders("mimic", size)
        if np.any(np.asarray(defended_killed) >= defended):
            raise InputError(
                f"The law holds while defended prey last: give under {defended} kills."
            )
        return stats.nhypergeom(defended + mimics, mimics, defended_killed)

    def extinction_probability(self, *, size: float, years: int) -> pd.Series:
        """The chance that no defended prey are left after the breeding of each year, from 1."""
        s, years = self.settings, read_whole("years", years, 1)
        chances = extinction_by_year(
            self._founders("defended", size),
            self.defended_killed(size=size),
            s.defended_growth,
            s.defended_crowding / size,
            years,
        )
        return pd.Series(chances, pd.RangeIndex(1, years + 1, name="year"), name="extinct")

    def _founders(self, name: str, size: float) -> int:
        if not 0 < size < math.inf:
            raise InputError(f"size = {size}: must be finite and above 0.")
        return math.floor(getattr(self.settings, name) * size + 0.5)


def _ceil(number: float) -> int:
    """The ceiling, where a whole number that is off by rounding counts as whole."""
    return math.ceil(number * (1 - 1e-12))
