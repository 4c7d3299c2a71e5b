"""One step of time for a set of cohorts: the equations, their linearisation, and their solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np

from abm.limits.age.cohorts import Cohorts
from abm.limits.age.reactions import Reactions
from abm.rules.setup import Setup

_NO_AGE = (np.zeros(1), np.zeros(1), np.zeros(1, dtype=int), np.ones(1))
_MOST_TRIES = 20_000  # substeps within one step
_LARGEST = 1e150  # a density beyond this has run away


class Stage:
    """The rules as they act on some cohorts for the next `dt`. Arrays run by cohort and column."""

    def __init__(
        self,
        setup: Setup,
        step: int,
        dt: float,
        cohorts: Mapping[str, Cohorts],
        breaks: Mapping[str, np.ndarray],
    ) -> None:
        species = [held.species for held in setup.system.compartments]
        nodes = {name: each.nodes(dt, breaks[name]) for name, each in cohorts.items()}
        ages, widths, owners, shares = zip(*(nodes.get(n, _NO_AGE) for n in species), strict=True)
        self.reactions = Reactions(setup, step, ages, widths)
        self.starts = np.cumsum([0, *(each[-1] + 1 for each in owners[:-1])])
        self._owners = np.concatenate([a + b for a, b in zip(owners, self.starts, strict=True)])
        self._shares = np.concatenate(shares)[:, None]
        self._firsts = np.flatnonzero(np.diff(self._owners, prepend=-1))
        self.noise_effort = len(self._firsts) * (self.reactions.effort // 50 + len(self._firsts))
        if dt:
            leaving = {name: each.leaving(dt) for name, each in cohorts.items()}
            self.leaving = np.concatenate([leaving.get(name, np.zeros(1)) for name in species])
            self.later = {name: each.older(dt) for name, each in cohorts.items()}
            self.ends_exact_cohort = any(c.edges[-2] == c.max_age for c in self.later.values())

    def _at_nodes(self, x: np.ndarray) -> np.ndarray:
        return x[self._owners] * self._shares

    def _gathered(self, result: np.ndarray) -> np.ndarray:
        """From nodes and newborns back to cohorts."""
        x = np.add.reduceat(result[: self.reactions.nodes], self._firsts)
        x[self.starts] += result[self.reactions.nodes :]
        return x

    def slope(self, x: np.ndarray, strict: bool = False) -> np.ndarray:
        return self._gathered(self.reactions.drift(self._at_nodes(x), strict))

    def pulse(self, x: np.ndarray) -> np.ndarray:
        return self._gathered(self.reactions.pulse(self._at_nodes(x)))

    def noise(self, x: np.ndarray) -> np.ndarray:
        return self._gathered(self._gathered(self.reactions.noise(self._at_nodes(x))).T)

    def slope_with_noise(self, state: np.ndarray, strict: bool = False) -> np.ndarray:
        """Of the mean and the covariance C side by side: C' = JC + CJᵀ + B."""
        mean = state[:, :1]
        slope, jacobian = linearised(lambda x: self.slope(x, strict), mean, self.starts)
        carried = jacobian @ state[:, 1:]
        return np.hstack([slope, carried + carried.T + self.noise(mean)])

    def retire(self, shares: np.ndarray, x: np.ndarray) -> np.ndarray:
        """After these shares of the cohorts have reached the greatest age."""
        leaving = shares[:, None] * x
        after = x - leaving
        if self.reactions.leaves_legacy:
            by_compartment = np.add.reduceat(leaving, self.starts)
            after[self.starts] += self.reactions.legacy(self._at_nodes(x), by_compartment)
        return after

    def retirement_noise(self, shares: np.ndarray, x: np.ndarray) -> np.ndarray:
        leaving, variance = np.add.reduceat(shares[:, None] * x, self.starts), np.zeros(len(x))
        variance[self.starts] = self.reactions.legacy(self._at_nodes(x), leaving, True)[:, 0]
        return np.diag(variance)


def linearised(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A function's value at one column, and its Jacobian by forward differences in one call."""
    densities = np.add.reduceat(np.abs(x[:, 0]), starts)
    scales = np.maximum(densities, 1e-3 * (densities.max() or 1))
    nudges = 1e-7 * scales[starts.searchsorted(np.arange(len(x)), "right") - 1]
    values = function(np.hstack([x, x + np.diag(nudges)]))
    jacobian = (values[:, 1:] - values[:, :1]) / nudges
    return values[:, :1], np.where(np.isfinite(jacobian), jacobian, 0)


def integrate(
    slope: Callable[..., np.ndarray],
    state: np.ndarray,
    span: float,
    substep: float,
    tolerance: float,
    starts: np.ndarray,
) -> tuple[np.ndarray, float, int] | None:
    """The classical Runge-Kutta method, in one step unless the rates are too fast for that.

    Gives the state, the substep to try next and how many were tried; or None if it ran away.
    SciPy's solvers spend more on starting than this does on a whole step.
    """
    left = span
    for tries in range(1, _MOST_TRIES):
        h = left / max(math.ceil(left / substep), 1)
        k1 = slope(state, True)
        k2 = slope(state + h / 2 * k1)
        k3 = slope(state + h / 2 * k2)
        k4 = slope(state + h * k3)
        outer, inner = k1 + k4, k2 + k3
        after = state + h / 6 * (outer + 2 * inner)
        scale = np.maximum.reduceat(np.abs(state) + np.abs(after), starts).max(1)
        error = np.maximum.reduceat(np.abs(outer - inner), starts).max(1)
        excess = (h * error / (scale + 1e-6 * scale.max() + 1e-300)).max() / tolerance
        if not excess <= 1:
            substep = h / 2
        else:
            state, left = after, left - h
            state[:, 0] = np.maximum(state[:, 0], 0)
            substep = (
                max(substep, 2 * h) if excess < 0.1 else h * (1 + 1e-6) if h < span else substep
            )
            if not state[:, 0].max() < _LARGEST:
                break
            if left <= 0:
                return state, substep, tries
        if substep < 1e-12 * span:
            break
    return None
