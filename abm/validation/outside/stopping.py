"""Runs whose records end early. Those that are left are a fair sample only if that is by chance."""

from __future__ import annotations

import numpy as np
import scipy  # which loads its slow parts on first use

LIKELY, SURE = 2.5, 3.3  # standard errors
FEW = 2  # individuals


def find_stoppers(counts: np.ndarray, last: np.ndarray, early: np.ndarray) -> tuple[int, ...]:
    """The columns at whose emptying runs were stopped. Arrays are by record, run after run.

    NetLogo and Mesa may record once more before they notice.
    """
    zero = counts == 0
    ending = last[:, None] | np.roll(zero & last[:, None], -1, axis=0)
    found = (zero & early[:, None]).any(axis=0) & ~(zero & ~ending).any(axis=0)
    return tuple(np.flatnonzero(found).tolist())


class Endings:
    """The runs that end before the last row, with nothing on record to explain it."""

    def __init__(self, counts: np.ndarray, stoppers: tuple[int, ...]) -> None:
        self.counts, seen = counts, ~np.isnan(counts).all(axis=2)
        last = seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
        explained = (counts[:, :, stoppers] == 0).any(axis=(1, 2))
        self.runs = np.flatnonzero((last < seen.shape[1] - 1) & ~explained)
        self.rows = last[self.runs]
        self.lean = self._lean()

    def _lean(self) -> np.ndarray:
        """By column, how high they stood among all runs when last seen, in standard errors."""
        total, variance = np.zeros((2, self.counts.shape[2]))
        for row in np.unique(self.rows):
            ranks = scipy.stats.rankdata(self.counts[:, row], axis=0, nan_policy="omit")
            seen = np.maximum((~np.isnan(ranks)).sum(axis=0), 1)
            shares = np.nan_to_num((ranks - 0.5) / seen - 0.5)
            ended = shares[self.runs[self.rows == row]]
            total += ended.sum(axis=0)
            variance += (
                len(ended) * (shares**2).sum(axis=0) / seen * (1 - len(ended) / seen).clip(0)
            )
        return np.asarray(total / np.sqrt(np.maximum(variance, 1e-9)))

    def unrecorded_zero(self) -> int | None:
        """The column that is never 0, though runs end when it is nearly so."""
        column = int(self.lean.argmin())
        if self.lean[column] > -LIKELY or (self.counts[:, :, column] == 0).any():
            return None
        return column if np.nanmin(self.counts[self.runs, self.rows, column]) <= FEW else None

    def depend_on(self) -> int | None:
        """The column that shows best that they did not end by chance, if any does."""
        column = int(np.abs(self.lean).argmax())
        return column if abs(self.lean[column]) > SURE else None
