"""Do runs that follow the rules stay near the limit?

A departure must be both beyond sampling error and large enough to matter, so that more replicates
make the answer surer without changing it.
"""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from abm.validation.statistics.survey import Survey

GAP = 0.5  # of the mean from the limit, in standard deviations of one run
SPREAD = 1.5  # the ratio of the standard deviation to its prediction, either way
LOST = 0.01  # the share of runs without a species, brood or state that the limit keeps
PLENTY = 20  # individuals: a limit that has this many keeps the lineage, wherever it is heading
LEVEL = 0.01  # for all rows and columns together
FEW = 2  # individuals: below this on average, a count is no measure of anything


class Departure:
    """Where the runs are off the limit, by row and column; and what they have lost."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.sample = survey, survey.sample
        self.shifted, self.scattered = self._off()
        self.lost = self._lost()
        off = (self.shifted | self.scattered).any(axis=1) | (self.lost >= LOST).any(axis=1)
        self.found = bool(off.any()) and not self.sample.blind

    def _off(self) -> tuple[np.ndarray, np.ndarray]:
        survey, by = self.survey, self.survey.prediction
        predicted = np.where(np.isnan(by.variance), survey.variance, by.variance)
        unit = np.sqrt(predicted + 1)  # a single individual is no departure
        gap = (survey.mean - by.mean) / unit
        square = (np.nan_to_num(survey.variance) * (1 - 1 / survey.runs) + 1) / unit**2 + gap**2
        if survey.each:  # weather can make one run's noise many times another's
            gap, square = np.where(np.isfinite(survey.standard), survey.standard, (gap, square))
        # Runs recorded at times of their own are pooled over neighbouring rows.
        runs = survey.runs * np.isfinite(gap)
        width = int(self.sample.replicates / max(np.median(survey.runs.max(axis=1)), 1))
        width = 1 if self.sample.stoppers else min(max(width, 1), len(runs))
        runs, gap, square = (_pool(np.nan_to_num(runs * x), width) for x in (1, gap, square))
        gap, square = gap / runs, square / runs
        ratio = np.sqrt(np.maximum(square - gap**2, 0.0) * runs / (runs - 1))

        sure = -stdtrit(np.maximum(runs - 1, 1), LEVEL / 2 / runs.size)
        beyond = np.abs(gap) - by.slack / unit
        shifted = (beyond > GAP) & (beyond > sure * ratio / np.sqrt(runs))
        scattered = np.abs(np.log(ratio)) > np.maximum(np.log(SPREAD), sure / np.sqrt(2 * runs))
        usable = survey.fair[:, None] & (runs > 1) & (np.fmax(survey.mean, by.mean) >= FEW)
        return shifted & usable, scattered & usable

    def _lost(self) -> np.ndarray:
        """By row and lineage, the share of runs that have lost one that the limit keeps."""
        lifetimes = self.survey.lifetimes
        limit = lifetimes.totals(self.survey.prediction.mean)
        quarter = max(len(limit) // 4, 1)
        late, before = limit[-quarter:].mean(axis=0), limit[-2 * quarter :][:quarter].mean(axis=0)
        lasting = (late >= 0.5) & (late >= 0.7 * before)
        kept = (limit >= PLENTY) | (lasting & (limit >= 0.5))
        share = lifetimes.share
        if self.survey.each and (given := self.sample.circumstances):
            # Runs whose own limit has lost it too have not left that limit.
            gone = lifetimes.totals(self.survey.each.mean) < 0.5
            share = np.maximum(share - gone[given.which].mean(axis=0), 0)
        # A state counts only once it is established. An outbreak that fails is in another basin.
        for k in range(len(self.sample.lineages), len(lifetimes.columns)):
            established = int(np.argmax(limit[:, k] >= late[k] / 2))
            share[:, k] = np.maximum(share[:, k] - share[established, k], 0) * lasting[k]
        return share * (kept & ~lifetimes.returned)

    def first(self, column: int) -> int:
        """The first row in which this column is off the limit; failing that, in which any is."""
        off = self.shifted | self.scattered
        for rows in (off[:, column], off.any(axis=1), (self.lost >= LOST).any(axis=1)):
            if rows.any():
                return int(rows.argmax())
        return 0


def _pool(values: np.ndarray, width: int) -> np.ndarray:
    """Sums over `width` neighbouring rows."""
    if width == 1:
        return values
    return np.apply_along_axis(np.convolve, 0, values, np.ones(width), "same")
