"""Cohorts: those born in one stretch of time, who grow older together.

Their ages follow from the schedule alone, so nothing here reads a density. A cohort born in a
pulse has no width, and keeps one exact age all its life.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

CLOSE = 1e-9  # ages and times nearer than this share of their range are equal
_MOST_JUMPS = 40


@dataclass(frozen=True, eq=False)
class Cohorts:
    """The cohorts of one species, youngest first."""

    edges: np.ndarray  # their ages at this instant, from 0 to `max_age`
    max_age: float
    widest: float  # of a cohort born during the run
    open: bool = False  # whether the youngest still takes in newborns

    @classmethod
    def founders(
        cls, weights: Collection[np.ndarray], max_age: float, number: int, widest: float
    ) -> Cohorts:
        """Equal cohorts, cut also where a starting distribution jumps."""
        cuts = [np.linspace(0, 1, number + 1)]
        for shares in weights:
            jumps = np.abs(np.diff(shares))
            largest = np.argsort(-jumps, kind="stable")[:_MOST_JUMPS]
            cuts.append((largest[jumps[largest] > 0.05 * shares.max()] + 1) / len(shares))
        edges = np.sort(np.concatenate(cuts))
        return cls(edges[np.diff(edges, prepend=-1) > CLOSE] * max_age, max_age, widest)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def widths(self) -> np.ndarray:
        return self.edges[1:] - self.edges[:-1]

    @property
    def exact_ages(self) -> np.ndarray:
        """The ages of the cohorts that have no width."""
        return self.edges[1:][self.widths == 0]

    def closed(self) -> Cohorts:
        return replace(self, open=False)

    def with_newborns(self) -> Cohorts:
        """The same, with a cohort of age exactly 0."""
        edges = self.edges if self.edges[1] == 0 else np.concatenate([[0], self.edges])
        return replace(self, edges=edges, open=False)

    def opened(self, dt: float) -> Cohorts:
        """The same, with a youngest cohort that has room for the births of the next `dt`."""
        if self.open and self.edges[1] + dt <= self.widest * (1 + 1e3 * CLOSE):
            return self
        return replace(self, edges=np.concatenate([[0], self.edges]), open=True)

    def leaving(self, dt: float) -> np.ndarray:
        """The share of each cohort, exact ones aside, that reaches the greatest age in `dt`."""
        beyond, widths = self.edges[1:] + dt - self.max_age, self.widths
        close = CLOSE * self.max_age
        shares = np.where(beyond >= widths - close, 1, beyond / np.maximum(widths, close))
        return np.where((widths > 0) & (beyond > close), shares, 0)

    def older(self, dt: float) -> Cohorts:
        """After `dt`, less the cohorts with nobody left. Exact ones stay, at the greatest age."""
        edges = np.concatenate([[0], self.edges[1:] + dt])
        edges[edges > self.max_age * (1 - CLOSE)] = self.max_age
        due = np.flatnonzero((self.widths == 0) & (edges[:-1] == self.max_age))
        last = due[-1] + 1 if len(due) else np.searchsorted(edges, self.max_age)
        return replace(self, edges=edges[: last + 1])

    def living(self) -> Cohorts:
        """Less the exact cohorts that have reached the greatest age."""
        return replace(self, edges=self.edges[: np.searchsorted(self.edges, self.max_age) + 1])

    def nodes(self, dt: float, breaks: np.ndarray) -> tuple[np.ndarray, ...]:
        """The ages at which to read rates for the next `dt`, with their widths, cohorts and shares.

        A cohort is read at its middle, halfway through the step. One that lies across an age where
        a formula breaks is read on either side, as near its middle as each allows. On an even grid
        this is the trapezoid rule, whose error holds only even powers of the width.
        """
        edges = self.edges + dt / 2
        edges[0] = -dt / 2
        middles, close = (edges[1:] + edges[:-1]) / 2, CLOSE * self.max_age
        edges = np.clip(edges, 0, self.max_age)
        owners = np.searchsorted(edges, breaks) - 1
        inside = (breaks - edges[owners] > close) & (edges[owners + 1] - breaks > close)
        cut = np.sort(np.concatenate([edges, breaks[inside]]))
        cohorts = np.sort(np.concatenate([np.arange(len(self)), owners[inside]]))
        widths, whole = cut[1:] - cut[:-1], (edges[1:] - edges[:-1])[cohorts]
        shares = np.divide(widths, whole, out=np.ones(len(widths)), where=whole > 0)
        ages = np.clip(middles[cohorts], cut[:-1] + close / 2, cut[1:] - close / 2)
        # Rounding lets a cohort that was born three pulses ago be exactly 3, as a rule may ask.
        exact = cut[1:].round(10 - int(np.log10(self.max_age)))
        return np.where(whole > 0, ages, exact), widths, cohorts, shares

    def histogram(self, densities: np.ndarray, bins: int, older: bool = False) -> np.ndarray:
        """The density in each of some equal bins of age.

        With `older`, an exact cohort goes in the first bin that holds no age younger than its own.
        """
        below = np.concatenate([[0], np.cumsum(np.where(self.widths == 0, 0, densities))])
        spread = np.diff(np.interp(np.linspace(0, self.max_age, bins + 1), self.edges, below))
        shares = self.exact_ages / self.max_age
        places = np.ceil((shares - CLOSE) * bins) if older else (shares + CLOSE) * bins
        exact = densities[self.widths == 0]
        return spread + np.bincount(np.minimum(places, bins - 1).astype(int), exact, bins)
