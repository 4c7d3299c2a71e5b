"""Seno & Kohno's system as they define it: the day (eqs. 1, 7), the night (3) and breeding (4)."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import exprel

from abm.models.search_image.rules import model
from abm.models.settings import read_settings, read_whole


class State(NamedTuple):
    """The densities m, x, P⁰, P⁺ and P⁻."""

    defended: float
    mimic: float
    naive: float
    keen: float = 0.0
    averse: float = 0.0


class Days:
    """The part of `Theory` that goes day by day."""

    def __init__(self, scenario: str | None = None, /, **settings: Any) -> None:
        positive = ["attack_rate", "predator", "defended_crowding", "mimic_crowding"]
        self.settings = read_settings(model, scenario, settings, positive)

    def rates(self, state: State) -> State:
        """Eq. 1: how fast each density changes during a day."""
        m, x, naive, keen, _ = state
        b0, c = self.settings.attack_rate, self.settings.keen_ratio
        effort = b0 * (naive + keen / c)
        return State(
            -effort * m,
            -effort * x,
            -b0 * (m + x) * naive,
            b0 * (x * naive - m * keen / c),
            effort * m,
        )

    def dusk(self, dawn: State) -> State:
        """The end of a day: eq. 1 integrated over `day_length`, or eq. 7 where that is `inf`."""
        if math.isinf(self.settings.day_length):
            return self._at_rest(State(*dawn))
        span, floor = (0, self.settings.day_length), State(1e-100, 1e-100, 1e-14, 1e-14, 1e-14)
        day = solve_ivp(lambda _, y: self.rates(y), span, dawn, "LSODA", rtol=1e-11, atol=floor)
        return State(*np.maximum(day.y[:, -1], 0).tolist())

    def dawn(self, dusk: State) -> State:
        """Eq. 3: a night's forgetting."""
        m, x, naive, keen, averse = dusk
        plus, minus = self.settings.keep_keen, self.settings.keep_averse
        forgot = (1 - plus) * keen + (1 - minus) * averse
        return State(m, x, naive + forgot, plus * keen, minus * averse)

    def breed(self, dusk: State) -> State:
        """Eq. 4: the start of the next season, from the last dusk of this one."""
        s, (m, x, *predators) = self.settings, dusk
        return State(
            s.defended_growth * m / (1 + s.defended_crowding * m),
            s.mimic_growth * x / (1 + s.mimic_crowding * x),
            sum(predators),
        )

    def trajectory(self, years: int) -> pd.DataFrame:
        """The densities at each dusk and after each breeding, laid out as `abm.limit` does."""
        s = self.settings
        state = State(s.defended, s.mimic, s.predator)
        rows = [(0.0, "start", *state)]
        for year in range(read_whole("years", years)):
            for day in range(1, s.season_days + 1):
                state = self.dusk(self.dawn(state))
                rows.append((year + day / s.season_days, "dusk", *state))
            state = self.breed(state)
            rows.append((year + 1.0, "breeding", *state))
        images = ["predator.naive", "predator.keen", "predator.averse"]
        return pd.DataFrame(rows, columns=["time", "stage", "defended", "mimic", *images])

    def keen_given_naive(self, dawn: State, naive: float) -> float:
        """The relation between p⁺ and p⁰: the keen predators, once only `naive` are left naive.

        The paper takes none to be keen at dawn. Any that are add a term.
        """
        dawn = State(*dawn)
        return self._keen(dawn, math.log(dawn.naive / naive)) if naive else 0.0

    def _keen(self, dawn: State, drop: float) -> float:
        """The same, where the naive have fallen by the factor exp(−`drop`)."""
        prey = dawn.defended + dawn.mimic
        alpha = dawn.defended / prey / self.settings.keen_ratio
        # Both of the paper's cases, α = 1 and α ≠ 1, in a form that cannot overflow.
        shape = drop * math.exp(-min(alpha, 1) * drop) * float(exprel(-abs(alpha - 1) * drop))
        return dawn.mimic / prey * dawn.naive * shape + dawn.keen * math.exp(-alpha * drop)

    def _at_rest(self, dawn: State) -> State:
        m, x, naive, keen, averse = dawn
        hunters, c = naive + keen, self.settings.keen_ratio
        if m + x == 0 or hunters == 0:
            return dawn
        if m >= hunters:  # E₊: each hunter eats one defended prey, and stops
            return State(m - hunters, x * (m - hunters) / m, 0.0, 0.0, averse + hunters)

        def uneaten(drop: float) -> float:
            if m:
                return m - hunters + naive * math.exp(-drop) + self._keen(dawn, drop)
            return x - hunters * drop / c - (1 / c - 1) * naive * math.expm1(-drop)

        far = 1.0  # E₀: the prey run out first
        while uneaten(far) > 0:
            far *= 2
        drop = brentq(uneaten, 0, far, xtol=1e-15) if uneaten(0) > 0 else 0.0
        return State(0.0, 0.0, naive * math.exp(-drop), self._keen(dawn, drop), averse + m)
