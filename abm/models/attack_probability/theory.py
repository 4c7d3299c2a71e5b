"""Kato & Takada's equations and theorems, written from the paper and not from the rules."""

import copy
import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

from abm.errors import InputError
from abm.models.attack_probability.rules import model
from abm.models.settings import own_formula, read_settings, read_times

__all__ = ["Equilibrium", "Theory"]

# Where to look for roots along Lemma 1's line: evenly, and ever closer to where it meets an axis.
_LOG_GRID = np.log([*np.geomspace(1e-150, 1e-3, 600, endpoint=False), *np.linspace(1e-3, 1, 1000)])


class Equilibrium(NamedTuple):
    """An equilibrium of eq. 3."""

    defended: float
    mimic: float
    eigenvalues: tuple[complex, ...]

    @property
    def kind(self) -> str:
        """One of "attractor", "saddle", "repeller" and "neutral"."""
        signs = {np.sign(value.real) for value in self.eigenvalues}
        if 0 in signs:
            return "neutral"
        return "saddle" if len(signs) == 2 else "repeller" if 1 in signs else "attractor"


class Theory:
    """The paper's results for one setting, such as `Theory("bistable", exponent=2)`.

    It takes a scenario, and any of the model's parameters and initial densities by name.
    A formula given as `attack_probability` is held to the four assumptions (eqs. 4-7), and an
    `InputError` names the first that it breaks.
    """

    def __init__(self, scenario: str | None = None, /, **settings: Any) -> None:
        positive = ["defended_growth", "mimic_growth", "predator"]
        self.settings = read_settings(model, scenario, settings, positive)

    def pressures(self) -> tuple[float, float]:
        """Eq. 10: A and B, the greatest rate of predation on each prey over its birth rate."""
        s = self.settings
        return (
            s.defended_catch * s.predator / s.defended_growth,
            s.mimic_catch * s.predator / s.mimic_growth,
        )

    def attack_probability(self, defended: Any, mimic: Any) -> Any:
        """φ(x, y), for numbers or arrays. At the origin, where it has no value, this gives 0."""
        s, x, y = self.settings, np.asarray(defended, float), np.asarray(mimic, float)
        if s.attack_probability == "power":
            return (y / np.where(x + y > 0, x + y, 1)) ** s.exponent
        own = own_formula(model, s, "attack_probability", defended=x, mimic=y, predator=s.predator)
        return np.where(x + y > 0, own, 0.0)[()]

    def rates(self, defended: Any, mimic: Any) -> tuple[Any, Any]:
        """Eq. 3: dx/dt and dy/dt."""
        s, x, y = self.settings, defended, mimic
        attacks = s.predator * self.attack_probability(x, y)
        return (
            s.defended_growth * x * (1 - x / s.defended_capacity) - s.defended_catch * x * attacks,
            s.mimic_growth * y * (1 - y / s.mimic_capacity) - s.mimic_catch * y * attacks,
        )

    def trajectory(self, times: Sequence[float]) -> pd.DataFrame:
        """Eq. 3 integrated from the initial densities, at rising `times`."""
        start, grid = (self.settings.defended, self.settings.mimic), read_times(times)
        path = solve_ivp(
            lambda _, prey: self.rates(*np.maximum(prey, 0)),
            (0, grid[-1]), start, "DOP853", grid, rtol=1e-11, atol=1e-100,
        )  # fmt: skip
        defended, mimic = np.maximum(path.y, 0)
        return pd.DataFrame({"time": grid, "defended": defended, "mimic": mimic})

    def defended_only(self) -> Equilibrium:
        """Theorem 1: E_x, which always exists and is always a saddle."""
        s = self.settings
        return Equilibrium(s.defended_capacity, 0.0, (-s.defended_growth, s.mimic_growth))

    def mimic_only(self) -> Equilibrium | None:
        """Theorem 2: E_y, which exists if B < 1, and attracts if also A > 1."""
        s, (a, b) = self.settings, self.pressures()
        eigenvalues = (s.defended_growth * (1 - a), -s.mimic_growth * (1 - b))
        return Equilibrium(0.0, s.mimic_capacity * (1 - b), eigenvalues) if b < 1 else None

    def must_coexist(self) -> bool:
        """Theorem 3, corrected: whether A and B guarantee an E₊, whatever φ is."""
        a, b = self.pressures()
        return a < b or a < 1

    def eta(self, defended: Any) -> Any:
        """Eq. 12: the mimics on the line that holds every positive equilibrium."""
        s, (a, b) = self.settings, self.pressures()
        if a == 0:
            raise InputError("defended_catch = 0: η needs it above 0. Use coexistence().")
        return s.mimic_capacity * (b / a * defended / s.defended_capacity + 1 - b / a)

    def zeta(self, defended: Any) -> Any:
        """Eq. 13: it equals 1 at the positive equilibria. Defined where η is positive."""
        attack = self.attack_probability(defended, self.eta(defended))
        return self.pressures()[0] * attack + defended / self.settings.defended_capacity

    def coexistence(self) -> list[Equilibrium]:
        """Lemma 1: every positive equilibrium E₊, from the fewest defended prey to the most."""
        s, (a, b) = self.settings, self.pressures()
        top = max(a, b, 1)

        # Walk along y = η(x) from its end on an axis, so that a tiny x or y keeps its digits.
        def point(log_step: Any) -> tuple[Any, Any]:
            step = np.exp(log_step)
            return (
                s.defended_capacity * (top - a + a * step) / top,
                s.mimic_capacity * (top - b + b * step) / top,
            )

        def excess(log_step: Any) -> Any:  # has the sign of ζ − 1
            attack, needed = self.attack_probability(*point(log_step)), -np.expm1(log_step) / top
            return (attack - needed) / np.maximum(attack + needed, 1e-300)

        return [self._linearised(*map(float, point(root))) for root in _roots(excess, _LOG_GRID)]

    def _linearised(self, x: float, y: float) -> Equilibrium:
        s, phi, h = self.settings, self.attack_probability, 1e-5
        by_x = (phi(x * (1 + h), y) - phi(x * (1 - h), y)) / (2 * h)  # x ∂φ/∂x
        by_y = (phi(x, y * (1 + h)) - phi(x, y * (1 - h))) / (2 * h)
        crowding = [
            s.defended_growth * x / s.defended_capacity,
            s.mimic_growth * y / s.mimic_capacity,
        ]
        predation = s.predator * np.outer([s.defended_catch, s.mimic_catch], [by_x, by_y])
        jacobian = -np.diag(crowding) - predation  # in ln x and ln y, with the same eigenvalues
        return Equilibrium(x, y, tuple(np.sort(np.linalg.eigvals(jacobian)).tolist()))

    def outcome(self) -> str:
        """What can be left in the long run, judged from the equilibria.

        One of "coexistence", "mimic only", "neither", "coexistence or mimic only", "coexistence or
        neither" and "no stable equilibrium". The paper leaves the origin out. Whether it attracts
        is worked out here for a φ that depends on the mimics' share alone, as the default does.
        """
        s, (a, b), inner = self.settings, self.pressures(), self.coexistence()
        r1, r2 = s.defended_growth, s.mimic_growth
        # Near the origin ln(y / x) changes at r₂ (1 − B φ) − r₁ (1 − A φ). Both prey decline for
        # good if B ≥ 1 and φ is driven to 1, or if φ settles between 1 / B and 1.
        collapse = b >= 1 and (r1 * (a - 1) > r2 * (b - 1) or (r2 > r1 and a > b))
        edge = "mimic only" if b < 1 < a else "neither" if collapse else None
        if any(equilibrium.kind == "attractor" for equilibrium in inner):
            return f"coexistence or {edge}" if edge else "coexistence"
        if inner:
            return edge or "no stable equilibrium"
        return "mimic only" if b < 1 else "neither"

    def outcome_map(self, a: Sequence[float], b: Sequence[float]) -> pd.DataFrame:
        """`outcome` with a column for each A and a row for each B. Only α and β are varied."""
        if not all(0 <= value < math.inf for value in (*a, *b)):
            raise InputError("Every A and B must be finite and at least 0.")
        s, cell = self.settings, copy.copy(self)
        cell.settings = SimpleNamespace(**vars(s))

        def outcome_at(a: float, b: float) -> str:
            cell.settings.defended_catch = a * s.defended_growth / s.predator
            cell.settings.mimic_catch = b * s.mimic_growth / s.predator
            return cell.outcome()

        rows = [[outcome_at(one, other) for one in a] for other in b]
        return pd.DataFrame(rows, pd.Index(b, name="B"), pd.Index(a, name="A"))


def _roots(function: Callable[[Any], Any], grid: np.ndarray) -> list[float]:
    """Every change of sign, also a close pair between two points of the grid."""
    values = function(grid)
    rise = np.diff(values)
    turning = (rise[:-1] * rise[1:] < 0) & (rise[1:] * values[1:-1] > 0) & (abs(rise[1:]) > 1e-12)

    def dip(i: int) -> float:
        sign, bounds = np.sign(values[i + 1]), (grid[i], grid[i + 2])
        return minimize_scalar(
            lambda x: sign * function(x), None, bounds, options={"xatol": 1e-12}
        ).x

    if dips := [dip(i) for i in np.flatnonzero(turning).tolist()]:
        grid = np.sort([*grid, *dips])
        values = function(grid)
    clear = abs(values) > 1e-13  # not just rounding, as it is beside a root on an axis
    grid, signs = grid[clear], np.sign(values[clear])
    changes = np.flatnonzero(signs[:-1] != signs[1:])
    return [brentq(function, grid[i], grid[i + 1], xtol=1e-15) for i in changes]
