"""Sums of standardised residuals over windows of time, and the tests that read them.

Each replicate gives one number for every window, column and power: the sum of its residuals z,
and of z² − 1. Replicates are independent, so these numbers are, however their times correlate.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr, stdtr

MEAN, SPREAD = 0, 1
FINEST = 32  # the run is cut into 1, 2, 4, … this many windows
ENOUGH_FOR_T, ENOUGH_FOR_KURTOSIS = 8, 30  # replicates
_FEW_COLUMNS = 100  # beyond which BLAS starts threads, and they stall on a busy machine


class Windows:
    """Stretches of rows at every scale, with short ones at the start and the last row alone.

    So are the first rows `inside` flows, where much can change between neighbours.
    """

    def __init__(self, rows: int, inside: Sequence[int] = ()) -> None:
        spans = {(row, row + 1) for row in [*inside[:FINEST], rows - 1]}
        for parts in 2 ** np.arange(FINEST.bit_length()):
            edges = np.linspace(0, rows, parts + 1).astype(int)
            spans |= set(itertools.pairwise(edges))
        spans |= {(2**k, 2 ** (k + 1)) for k in range((rows // FINEST).bit_length())}
        self.first, self.stop = np.array(sorted(s for s in spans if s[0] < s[1] <= rows)).T
        self._edges = np.unique([self.first, self.stop])[:-1]
        self._within = (self._edges >= self.first[:, None]) & (self._edges < self.stop[:, None])

    def sums(self, values: np.ndarray) -> np.ndarray:
        """From (…, row, column) to (…, window, column)."""
        parts = np.add.reduceat(values, self._edges, axis=-2, dtype=float)
        if parts.shape[-1] <= _FEW_COLUMNS:
            return self._within @ parts
        return np.stack([parts[..., own, :].sum(axis=-2) for own in self._within], axis=-2)


class Tally:
    """Running moments of the window sums. Arrays are by power, window and column."""

    def __init__(self, windows: Windows, columns: int) -> None:
        shape = (2, len(windows.first), columns)
        self.windows, self.replicates = windows, 0
        self.total, self.squares = np.zeros(shape), np.zeros(shape)
        self.least, self.most = np.full(shape, np.inf), np.full(shape, -np.inf)
        self.cells, self.cells_squared = np.zeros(shape[1:]), np.zeros(shape[1:])
        self.slack, self.leeway = np.zeros(shape), np.zeros(shape)

    def add(
        self,
        z: np.ndarray,
        used: np.ndarray,
        slack: tuple[np.ndarray, np.ndarray],
        leeway: tuple[np.ndarray, np.ndarray] | None = None,
        square: np.ndarray | None = None,
    ) -> None:
        """Count a batch of residuals, by replicate, row and column.

        `slack` and `leeway` say how far the mean of each power may be from nothing. `square` is
        what z² should average, if not 1.
        """
        z, sums = np.where(used, z, 0.0), self.windows.sums
        cells = sums(used)
        expected = cells if square is None else sums(np.where(used, square, 0.0))
        both = np.stack([sums(z), sums(z * z) - expected], axis=1)
        self.replicates += len(z)
        self.total += both.sum(axis=0)
        self.squares += (both * both).sum(axis=0)
        self.least = np.minimum(self.least, both.min(axis=0))
        self.most = np.maximum(self.most, both.max(axis=0))
        self.cells += cells.sum(axis=0)
        self.cells_squared += (cells * cells).sum(axis=0)
        uses = used.sum(axis=0)
        for kept, allowed in ((self.slack, slack), (self.leeway, leeway or slack)):
            for power, part in enumerate(allowed):
                if np.ndim(part) == 3:
                    kept[power] += sums(np.where(used, part, 0.0).sum(axis=0))
                else:
                    kept[power] += sums(np.where(uses > 0, uses * part, 0.0))

    @property
    def scatter(self) -> np.ndarray:
        """The variance of `total`, as estimated from the replicates."""
        n = self.replicates
        return np.maximum(self.squares - self.total**2 / n, 0.0) * n / max(n - 1, 1)

    @property
    def average(self) -> np.ndarray:
        """The mean of z, and of z² − 1."""
        return self.total / np.maximum(self.cells, 1)

    def against_theory(self, allowed: np.ndarray, *, independent: bool) -> np.ndarray:
        """P-values for z having mean 0 and variance 1, give or take what is `allowed`.

        Residuals from the start are taken at their worst, as perfectly correlated within a window,
        until there are replicates enough to measure that. NaN where a window holds nothing.
        """
        if not self.replicates:
            return np.full(self.total.shape, np.nan)
        n, cells, scatter = self.replicates, self.cells, self.scatter
        excess = np.maximum(np.abs(self.total[MEAN]) - allowed[MEAN], 0.0)
        bound = cells if independent else self.cells_squared
        measured = scatter[MEAN] if n >= ENOUGH_FOR_T else 0.0
        shifted = 2 * ndtr(-excess / np.sqrt(np.maximum(bound, measured)))
        if n >= ENOUGH_FOR_T and not independent:
            student = 2 * stdtr(n - 1, -excess / np.sqrt(np.maximum(measured, cells / 4)))
            shifted = 2 * np.minimum(shifted, student)

        power = self.total[SPREAD] + cells
        freedom = cells if independent else cells**2 / self.cells_squared
        if n >= ENOUGH_FOR_KURTOSIS:  # Satterthwaite's rule
            freedom = np.fmin(cells, np.maximum(2 * power**2 / scatter[SPREAD], freedom / 10))
        ratio, margin = power / cells, 1 + allowed[SPREAD] / cells
        wide = chdtrc(freedom, freedom * ratio / margin)
        narrow = chdtr(freedom, freedom * np.maximum(ratio, 0.05) * margin)
        p = np.minimum([shifted, 2 * np.minimum(wide, narrow)], 1.0)
        return np.where(cells > 0, p, np.nan)

    def against(self, other: Tally) -> np.ndarray:
        """P-values for both tallies coming from one law, give or take this one's slack.

        Bennett's inequality for a random split of the pooled replicates. Unlike a t-test it stays
        safe when few replicates differ from the rest, as they do when extinctions are rare.
        """
        n = self.replicates + other.replicates
        share, centre = self.replicates / n, (self.total + other.total) / n
        variance = share * (1 - share) * (self.squares + other.squares - n * centre**2)
        shift = self.total - self.replicates * centre
        above = np.maximum(self.most, other.most) - centre
        below = centre - np.minimum(self.least, other.least)
        towards, away = np.where(shift > 0, above, below), np.where(shift > 0, below, above)
        jump = np.maximum((1 - share) * towards, share * away)
        u = jump * np.maximum(np.abs(shift) - (1 - share) * self.slack, 0.0) / variance
        p = np.minimum(2 * np.exp(-variance / jump**2 * ((1 + u) * np.log1p(u) - u)), 1.0)
        return np.where(variance > 1e-6, p, np.nan)

    def outside(self, other: Tally) -> np.ndarray:
        """Where the average replicate lies far beyond every replicate of the other tally."""
        average, margin = self.total / self.replicates, (other.most - other.least) / 4
        return (average > other.most + margin) | (average < other.least - margin)


def corrected(p: np.ndarray) -> np.ndarray:
    """Bonferroni's correction for all the tests in an array. Those not made become 1."""
    return np.fmin(p * max(np.count_nonzero(~np.isnan(p)), 1), 1.0)
