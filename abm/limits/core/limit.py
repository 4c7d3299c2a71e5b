"""What the rest of abm may ask of a limit, whichever equations it solves."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from abm.limits.core.equilibrium import Equilibrium
from abm.limits.core.outcome import LongRun
from abm.limits.core.trajectory import Trajectory
from abm.limits.core.weather import Weather


class Restarts(Protocol):
    """The limit started from many states at once, each a row of densities. NaN marks a failure."""

    def ahead(
        self,
        states: np.ndarray,
        start_rows: ArrayLike,
        end_rows: ArrayLike,
        *,
        size: float = 1e6,
        weather: Weather | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance times the size, at a later row than each state's own.

        Errors stay far below the noise of runs of that `size`. With `weather`, each state has its
        own, in place of the setup's.
        """

    def onward(
        self,
        states: np.ndarray,
        start_rows: np.ndarray,
        *,
        size: float,
        weather: Weather | None = None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As `ahead`, for every row in turn from 0. Until its own row, a state stands still."""

    def field(self, states: np.ndarray) -> np.ndarray:
        """The drift in one flow, or the change over one pass of a schedule."""

    def jacobian(self, states: np.ndarray) -> np.ndarray:
        """Of the `field`."""


class Limit(Protocol):
    """The deterministic limit of one setup. What cannot be had raises `RunError`.

    Its environments are as the setup's `weather` says, and otherwise at their means.
    """

    @property
    def restarts(self) -> Restarts | None:
        """None where the densities are not the whole state, so that a record cannot restart it."""

    @property
    def costly(self) -> bool:
        """Whether the long run takes seconds, and so is found only for those who ask for it."""

    @property
    def variance_error(self) -> float:
        """The relative error that its method may leave in a variance, where that could show."""

    @property
    def no_equilibria(self) -> str:
        """Why equilibria are not sought, as a sentence; empty if they are."""

    def solve(
        self, *, age_bins: int = 0, rough: float = 0, mapped: tuple[int, ...] = ()
    ) -> Trajectory:
        """The densities at each row, and those of each place at the `mapped` rows.

        `rough` asks for a cheap one, whose change with a parameter is right to about that share.
        """

    def covariance(self, states: np.ndarray | None = None) -> np.ndarray:
        """Of the densities, times the size, by row: the linear noise approximation.

        The limit's own `states` may save solving it again.
        """

    def equilibria(self) -> list[Equilibrium]:
        """Those found, with the most species first. Under a schedule, what a pass restores."""

    def long_run(self, horizon: float | None = None) -> LongRun:
        """Its fate from the setup's start, by model time `horizon` or after some seconds' work."""
