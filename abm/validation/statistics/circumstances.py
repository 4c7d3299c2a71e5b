"""What each run of a sample was given, as against what chance then made of it.

Such differences do not fade with size. So each run is set against the limit under its own
circumstances, and against exact runs that were given the same.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from abm.engines.core.positions import at_row
from abm.engines.state import advance, start
from abm.limits.choice import limit_of
from abm.rules.system.setup import Setup


@dataclass(frozen=True, eq=False)
class Circumstances:
    """Distinct cases, and `which` of them each replicate is. A case is where a run is taken up."""

    rows: np.ndarray  # of the timeline, by case; 0 wherever counts are not the whole state
    densities: np.ndarray  # in that row, by case and compartment
    which: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, densities: np.ndarray) -> Circumstances:
        """From a row and a state for each replicate."""
        cases, which = np.unique(np.column_stack([rows, densities]), axis=0, return_inverse=True)
        return cls(cases[:, 0].astype(int), cases[:, 1:], which.ravel())

    def take(self, replicates: np.ndarray) -> Circumstances:
        return replace(self, which=self.which[replicates])

    def limits(self, setup: Setup, size: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Row by row, each case's densities and their covariance times the size.

        Until its own row, a case stands still.
        """
        if restarts := limit_of(setup).restarts:
            return restarts.onward(self.densities, self.rows, size=size)
        limits = [limit_of(replace(setup, densities=state)) for state in self.densities]
        states = np.stack([limit.solve().states for limit in limits], axis=1)
        spreads = np.stack([limit.covariance() for limit in limits], axis=1)
        return zip(states, spreads, strict=True)

    def simulate(
        self, setup: Setup, rows: np.ndarray, *, size: float, seed: int, first: int, workers: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """An exact run for each replicate, by row and compartment; and which of them finished."""
        origins, timeline = self.rows[self.which], setup.timeline
        counts = np.full((len(origins), len(rows), self.densities.shape[1]), np.nan)
        whole = np.ones(len(origins), dtype=bool)
        for origin in np.unique(origins):
            runs = np.flatnonzero(origins == origin)
            state = start(
                setup,
                "exact",
                size=size,
                seed=seed,
                replicates=range(first, first := first + len(runs)),
                counts=np.round(self.densities[self.which[runs]] * size),
                position=at_row(timeline, origin),
            )
            for place in np.flatnonzero(rows >= origin):
                state = advance(state, at_row(timeline, rows[place]), workers)
                counts[runs, place] = state.counts
            whole[runs[list(state.failures)]] = False
        return counts, whole
