"""The equations of `attack-learning`, worked out by hand and not taken from the rules."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from abm.models.attack_learning.rules import model
from abm.models.attack_probability import theory as kato_takada
from abm.models.attack_probability.rules import prey_parameters
from abm.models.settings import read_settings, read_times

__all__ = ["Theory"]


class Theory:
    """The equations for one setting, such as `Theory("long-memory", learning_rate=100)`.

    It takes a scenario, and any of the model's parameters and initial densities by name.
    """

    def __init__(self, scenario: str | None = None, /, **settings: Any) -> None:
        self.settings = read_settings(model, scenario, settings, ["learning_rate"])

    def _rates(self, _: float, state: np.ndarray) -> list[float]:
        s, (x, y, naive, *ladder) = self.settings, state
        # On the ladder, by mimics tasted in a row: averse at 0, then the tempted, keen at the top.
        keen, down, up = ladder[-1], s.learning_rate * x, s.learning_rate * y
        change = -down * np.array(ladder)
        change[-1] -= s.defended_catch * x * keen
        change[0] += down * naive - change.sum()
        climbing = up * np.array(ladder[:-1])
        change[:-1] -= climbing
        change[1:] += climbing
        change[1] += up * naive
        return [
            x * (s.defended_growth * (1 - x / s.defended_capacity) - s.defended_catch * keen),
            y * (s.mimic_growth * (1 - y / s.mimic_capacity) - s.mimic_catch * keen),
            -(down + up) * naive,
            *change,
        ]

    def trajectory(self, times: Sequence[float]) -> pd.DataFrame:
        """The densities at rising `times`, under the names that `abm.limit` gives them."""
        s, grid = self.settings, read_times(times)
        start = [s.defended, s.mimic, s.predator, *[0.0] * (s.memory + 1)]
        path = solve_ivp(self._rates, (0, grid[-1]), start, "LSODA", grid, rtol=1e-11, atol=1e-14)
        states = ["naive", "averse", *(f"tempted{k}" for k in range(1, s.memory)), "keen"]
        names = ["defended", "mimic", *(f"predator.{state}" for state in states)]
        return pd.DataFrame({"time": grid, **dict(zip(names, np.maximum(path.y, 0), strict=True))})

    def fast_learning(self) -> kato_takada.Theory:
        """The `attack-probability` that this tends to as learning speeds up: exponent = memory."""
        return self._assuming("power")

    def settled(self) -> kato_takada.Theory:
        """The `attack-probability` whose φ is the keen share once memories have settled.

        That share is λ qᵐ / (λ + α (1 − qᵐ)), with q the mimics' share. It meets the four
        assumptions, and gives exactly this model's equilibria, though not their stability.
        """
        s, run = self.settings, "(mimic / (defended + mimic))**exponent"
        return self._assuming(f"{run} / (1 + defended_catch / {s.learning_rate!r} * (1 - {run}))")

    def _assuming(self, formula: str) -> kato_takada.Theory:
        shared = {name: getattr(self.settings, name) for name in (*prey_parameters, *model.initial)}
        return kato_takada.Theory(
            **shared, exponent=self.settings.memory, attack_probability=formula
        )
