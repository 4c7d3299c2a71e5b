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
from abm.limits.core.weather import Weather
from abm.rules.system.draws import Draws
from abm.rules.system.setup import Setup

# The limits that may be followed, in cases times rows times compartments; and the least cases.
WORK_IN_FLOWS, WORK_IN_PULSES = 1_000_000, 5_000_000
FEWEST, COSTLY, VERY_COSTLY = 200, 50, 20


def most_cases(setup: Setup) -> int:
    """How many runs can each have a limit of their own."""
    if limit_of(setup).restarts is None:
        return VERY_COSTLY if setup.inputs.climates or setup.system.templated else COSTLY
    allowed = WORK_IN_FLOWS if any(step.flow for step in setup.system.steps) else WORK_IN_PULSES
    return max(FEWEST, allowed // len(setup.timeline.times) // len(setup.densities))


@dataclass(frozen=True, eq=False)
class Circumstances:
    """Distinct cases, and `which` of them each replicate is. A case is a start and its weather."""

    rows: np.ndarray  # of the timeline, by case; 0 wherever counts are not the whole state
    densities: np.ndarray  # in that row, by case and compartment
    which: np.ndarray
    draws: Draws | None = None  # the weather of each case, if it is known
    recorded: bool = True  # whether each start is the run's first record, and so is not judged

    @classmethod
    def of(
        cls, rows: np.ndarray, densities: np.ndarray, weather: Circumstances | None = None
    ) -> Circumstances:
        """From a row and a state for each replicate, which keeps the `weather` that it has."""
        kinds = weather.which[: len(rows)] if weather else np.zeros(len(rows))
        held = np.column_stack([kinds, rows, densities])
        cases, which = np.unique(held, axis=0, return_inverse=True)
        draws = weather.draws.chosen(cases[:, 0].astype(int)) if weather and weather.draws else None
        return cls(cases[:, 1].astype(int), cases[:, 2:], which.ravel(), draws)

    @classmethod
    def drawn(cls, draws: Draws, which: np.ndarray) -> Circumstances:
        """Runs from time 0, each with the weather and the founders of one of these."""
        return cls(np.zeros(len(draws), int), draws.counts.T / draws.size, which, draws, False)

    def first(self, replicates: int) -> Circumstances:
        """Those of the first replicates, without the cases of the others."""
        cases, which = np.unique(self.which[:replicates], return_inverse=True)
        draws = self.draws and self.draws.chosen(cases)
        return Circumstances(self.rows[cases], self.densities[cases], which, draws, self.recorded)

    def weather(self, cases: np.ndarray) -> Weather | None:
        return Weather(self.draws.weather, cases) if self.draws else None

    def setup_of(self, setup: Setup, case: int) -> Setup:
        """For a case that starts at time 0."""
        if self.draws and setup.places is not None and not self.recorded:
            return self.draws.setup_of(case)
        weather = self.draws.weather if self.draws else {}
        return setup.under({k: held[:, case] for k, held in weather.items()}, self.densities[case])

    def take(self, replicates: np.ndarray) -> Circumstances:
        return replace(self, which=self.which[replicates])

    def limits(self, setup: Setup, size: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Row by row, each case's densities and their covariance times the size.

        Until its own row, a case stands still.
        """
        if restarts := limit_of(setup).restarts:
            weather = self.weather(np.arange(len(self.rows)))
            return restarts.onward(self.densities, self.rows, size=size, weather=weather)
        limits = [limit_of(self.setup_of(setup, case)) for case in range(len(self.rows))]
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
            if self.draws:
                given = self.draws.chosen(self.which[runs])
                given = replace(given, setup=setup, size=size, founders=state.counts.T)
                state = replace(state, job=replace(state.job, given=given))
            for place in np.flatnonzero(rows >= origin):
                state = advance(state, at_row(timeline, rows[place]), workers)
                counts[runs, place] = state.counts
            whole[runs[list(state.failures)]] = False
        return counts, whole
