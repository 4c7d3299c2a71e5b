"""One step of time for a set of cohorts: the equations, their linearisation, and their solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from abm.limits.age.cohorts import Cohorts
from abm.limits.age.reactions import Reactions
from abm.limits.core.doubling import by_doubling
from abm.rules.system.setup import Setup

_NO_AGE = (np.zeros(1), np.zeros(1), np.zeros(1, dtype=int), np.ones(1))
_MOST_TRIES = 20_000  # substeps within one step
_NOTHING = 1e-12  # beside which a first arrival is judged, where a rate rises from 0 with time
_LARGEST = 1e150  # a density beyond this has run away


class CohortStep:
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
        n = len(self._firsts)
        self.noise_effort = (4 + n // 12) * self.reactions.effort + n**3 // 10
        self.begin(setup.values, 0.0, 0.0)
        if dt:
            leaving = {name: each.leaving(dt) for name, each in cohorts.items()}
            self.leaving = np.concatenate([leaving.get(name, np.zeros(1)) for name in species])
            self.later = {name: each.older(dt) for name, each in cohorts.items()}
            self.ends_exact_cohort = any(c.edges[-2] == c.max_age for c in self.later.values())

    def begin(self, values: np.ndarray, origin: float, pace: float) -> None:
        """The inputs of the step at hand. Formulas read the time `origin + pace × elapsed`."""
        self._values, self._origin, self.pace = values, origin, pace
        self.reactions.set_inputs(values, origin)

    def at(self, elapsed: float) -> CohortStep:
        """Itself, with its formulas read so far into the step."""
        if self.pace:
            self.reactions.set_inputs(self._values, self._origin + self.pace * elapsed)
        return self

    def _at_nodes(self, x: np.ndarray) -> np.ndarray:
        return x[self._owners] * self._shares

    def _gathered(self, result: np.ndarray) -> np.ndarray:
        """From nodes and newborns back to cohorts."""
        x = np.add.reduceat(result[: self.reactions.nodes], self._firsts)
        x[self.starts] += result[self.reactions.nodes :]
        return x

    def drift(self, x: np.ndarray, strict: bool = False) -> np.ndarray:
        return self._gathered(self.reactions.drift(self._at_nodes(x), strict))

    def pulse(self, x: np.ndarray) -> np.ndarray:
        return self._gathered(self.reactions.pulse(self._at_nodes(x)))

    def noise(self, x: np.ndarray) -> np.ndarray:
        return self._gathered(self._gathered(self.reactions.noise(self._at_nodes(x))).T)

    def carried(self, covariance: np.ndarray, x: np.ndarray, span: float) -> np.ndarray:
        """The covariance `span` later by C' = JC + CJᵀ + B, with J and B as they are at `x`."""
        _, jacobian = linearised(self.drift, x, self.starts)
        source = self.noise(x)
        doublings = max(math.frexp(span * np.abs(jacobian.diagonal()).max())[1] + 1, 0)
        return by_doubling(jacobian, source, covariance, span, doublings)

    def retire(self, shares: np.ndarray, x: np.ndarray) -> np.ndarray:
        """After these shares of the cohorts have reached the greatest age."""
        leaving = shares[:, None] * x
        after = x - leaving
        if self.reactions.breeds_at_max_age:
            by_compartment = np.add.reduceat(leaving, self.starts)
            after[self.starts] += self.reactions.births_at_max_age(
                self._at_nodes(x), by_compartment
            )
        return after

    def retirement_noise(self, shares: np.ndarray, x: np.ndarray) -> np.ndarray:
        leaving, variance = np.add.reduceat(shares[:, None] * x, self.starts), np.zeros(len(x))
        variance[self.starts] = self.reactions.births_at_max_age(self._at_nodes(x), leaving, True)[
            :, 0
        ]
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


class RungeKutta:
    """The classical Runge-Kutta method, in one step unless the rates are too fast for that.

    SciPy's solvers spend more on starting than this does on a whole step.
    """

    def __init__(self, tolerance: float) -> None:
        self.tolerance, self.effort = tolerance, 0
        self._longest = math.inf

    def substeps(
        self, equations: CohortStep, x: np.ndarray, span: float
    ) -> Iterator[tuple[float, np.ndarray]]:
        """The length of each substep and the state after it. Raises OverflowError on a runaway."""
        left = span
        for _ in range(_MOST_TRIES):
            h = left / max(math.ceil(left / self._longest - 1e-6), 1)
            after, excess = self._tried(equations, x, span - left, h)
            if excess <= 1:
                x, left = np.maximum(after, 0), left - h
                if not x.max() < _LARGEST:
                    break
                yield h, x
                if excess < 0.1:
                    self._longest = max(self._longest, 2 * h)
                if left <= 0:
                    return
            elif h > 1e-12 * span:
                self._longest = h / 2
            else:
                break
        raise OverflowError

    def _tried(
        self, equations: CohortStep, x: np.ndarray, now: float, h: float
    ) -> tuple[np.ndarray, float]:
        """The state after one substep, and how many times too large its error seems."""
        self.effort += 4 * equations.reactions.effort
        k1 = equations.at(now).drift(x, strict=True)
        k2 = equations.at(now + h / 2).drift(x + h / 2 * k1)
        k3 = equations.drift(x + h / 2 * k2)
        outer, inner = k1 + equations.at(now + h).drift(x + h * k3), k2 + k3
        after = x + h / 6 * (outer + 2 * inner)
        scale = np.maximum.reduceat(x + np.abs(after), equations.starts)
        error = np.maximum.reduceat(np.abs(outer - inner), equations.starts)
        least = _NOTHING if equations.pace else 1e-300
        return after, h * (error / (scale + 1e-6 * scale.max() + least)).max() / self.tolerance
