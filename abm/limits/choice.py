"""The kinds of limit, and the one place where a setup is given its kind.

Each loads its solvers only when they are called for.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from abm.limits.core.equilibrium import Equilibrium
from abm.limits.core.forcing import one_pass, recurring
from abm.limits.core.limit import Limit, Restarts
from abm.limits.core.noise import Noise
from abm.limits.core.outcome import LongRun
from abm.limits.core.trajectory import NoLimit, Trajectory
from abm.limits.core.weather import Weather
from abm.rules.system.setup import Setup

TRACED_STATES = 100  # up to which a well-mixed model's solver is traced, channel by channel


def limit_of(setup: Setup) -> Limit:
    system = setup.system
    if system.templated or (system.living > TRACED_STATES and not system.aged):
        return ClassLimit(setup)
    return AgeLimit(setup) if system.aged else OdeLimit(setup)


@dataclass(frozen=True)
class OdeLimit:
    """ODEs for flows and maps for pulses, with an unknown for each compartment."""

    setup: Setup
    costly = False
    variance_error = 0.0

    @property
    def no_equilibria(self) -> str:
        obstacle = one_pass(recurring(self.setup)).obstacle
        return obstacle and f"There are no equilibria, as {obstacle}."

    @property
    def restarts(self) -> Restarts:
        return self

    def solve(
        self, *, age_bins: int = 0, rough: float = 0, mapped: tuple[int, ...] = ()
    ) -> Trajectory:
        from abm.limits.ode.solve import solve

        return solve(self.setup, rough)

    def covariance(self, states: np.ndarray | None = None) -> np.ndarray:
        from abm.limits.ode.noise import linearise

        return linearise(self.setup, states).covariance

    def equilibria(self) -> list[Equilibrium]:
        from abm.limits.dynamics.equilibria import equilibria
        from abm.limits.dynamics.longrun import after_events

        return [] if self.no_equilibria else equilibria(after_events(recurring(self.setup)))

    def long_run(self, horizon: float | None = None) -> LongRun:
        from abm.limits.dynamics.longrun import after_events, long_run

        usual = recurring(self.setup)
        if obstacle := one_pass(usual).obstacle:
            return LongRun(usual, "unsettled", 0.0, obstacle=obstacle)
        found = long_run(after_events(usual), horizon=horizon)
        return replace(found, averaged=bool(self.setup.inputs.climates))

    def ahead(
        self,
        states: np.ndarray,
        start_rows: ArrayLike,
        end_rows: ArrayLike,
        *,
        size: float = 1e6,
        weather: Weather | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        from abm.limits.ode.ahead import ahead

        return ahead(self.setup, states, start_rows, end_rows, size=size, weather=weather)

    def onward(
        self,
        states: np.ndarray,
        start_rows: np.ndarray,
        *,
        size: float,
        weather: Weather | None = None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        from abm.limits.ode.noise import onward

        return onward(self.setup, states, start_rows, size, weather)

    def field(self, states: np.ndarray) -> np.ndarray:
        from abm.limits.ode.field import field

        return field(recurring(self.setup), states)

    def jacobian(self, states: np.ndarray) -> np.ndarray:
        from abm.limits.ode.field import field_and_jacobian

        return field_and_jacobian(recurring(self.setup), states)[1]


@dataclass(frozen=True)
class AgeLimit:
    """The McKendrick-von Foerster PDE, where some species has continuous age."""

    setup: Setup
    restarts = None
    costly = True
    variance_error = 0.05

    @property
    def no_equilibria(self) -> str:
        reason = "With continuous age, equilibria are sought only in a model that is one flow"
        if self.setup.model.events or one_pass(recurring(self.setup)).forced:
            return f"{reason}, with no events and no change in time."
        return "" if self.setup.model.continuous else f"{reason}."

    def solve(
        self, *, age_bins: int = 0, rough: float = 0, mapped: tuple[int, ...] = ()
    ) -> Trajectory:
        from abm.limits.age.solve import TOLERANCE, solve_aged

        return solve_aged(self.setup, age_bins=age_bins, tolerance=math.inf if rough else TOLERANCE)

    def covariance(self, states: np.ndarray | None = None) -> np.ndarray:
        from abm.limits.age.noise import covariance_aged

        return covariance_aged(self.setup)

    def equilibria(self) -> list[Equilibrium]:
        from abm.limits.age.equilibria import equilibria_aged

        return [] if self.no_equilibria else list(equilibria_aged(recurring(self.setup)))

    def long_run(self, horizon: float | None = None) -> LongRun:
        from abm.limits.age.longrun import long_run_aged

        usual = recurring(self.setup)
        events = "with continuous age it is not followed past events" * bool(usual.model.events)
        if obstacle := one_pass(usual).obstacle or events:
            return LongRun(usual, "unsettled", 0.0, obstacle=obstacle)
        return replace(long_run_aged(usual, horizon), averaged=bool(self.setup.inputs.climates))


@dataclass(frozen=True)
class ClassLimit:
    """Sparse ODEs and maps over compartments, places, and classes of traits and ages."""

    setup: Setup
    restarts = None
    costly = True
    variance_error = 0.05

    @property
    def _spelled_out(self) -> OdeLimit | None:
        """The slower limit that follows faint densities and thresholds, where there is one."""
        return None if self.setup.system.templated else OdeLimit(self.setup)

    @property
    def no_equilibria(self) -> str:
        if other := self._spelled_out:
            return other.no_equilibria
        return (
            "With places, traits or very many states, abm.dynamics seeks no cycles, and no "
            "equilibrium but one at which the limit comes to rest."
        )

    def solve(
        self, *, age_bins: int = 0, rough: float = 0, mapped: tuple[int, ...] = ()
    ) -> Trajectory:
        from abm.limits.classes.solve import solve

        try:
            return solve(self.setup, age_bins, rough, mapped).trajectory
        except NoLimit:
            if other := self._spelled_out:
                return other.solve(rough=rough)
            raise

    def covariance(self, states: np.ndarray | None = None) -> np.ndarray:
        return self.noise(tuple(range(len(self.setup.timeline.times))), effort=0.5).totals

    def noise(
        self,
        rows: tuple[int, ...],
        *,
        blocks: np.ndarray | None = None,
        traits: bool = False,
        moments: bool = False,
        age_bins: int = 0,
        effort: float = 1,
    ) -> Noise:
        """In sums at some rows, which are in order. `blocks` gives each place's block.

        An `effort` of 1 is some 20 seconds' work. Where that will not do, it raises `RunError`.
        """
        from abm.limits.classes.noise import noise

        return noise(self.setup, rows, blocks, traits, moments, age_bins, effort)

    def equilibria(self) -> list[Equilibrium]:
        return other.equilibria() if (other := self._spelled_out) else []

    def long_run(self, horizon: float | None = None) -> LongRun:
        if other := self._spelled_out:
            return other.long_run(horizon)
        from abm.limits.classes.longrun import long_run

        return long_run(self.setup, horizon)
