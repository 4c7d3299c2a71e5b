"""One pass over a sample: its moments, its extinctions, and its residuals from the limit."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from operator import itemgetter

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from abm.validation.statistics.expectation import predict_all
from abm.validation.statistics.extinction import Lifetimes
from abm.validation.statistics.prediction import Prediction
from abm.validation.statistics.sample import Sample
from abm.validation.statistics.steps import Stepper
from abm.validation.statistics.tallies import Tally, Windows

START, STEP = 0, 1  # residuals from the limit as started at time 0, and at the record before
NEXT_ORDER_VARIANCE = 0.1  # the least relative error allowed to a variance
NEGLIGIBLE = 0.05  # a variance, or a gap in a mean count, that no test need cover
_FAR_TAIL = 1e-6  # about the level of a single test


class Survey:
    """All that the tests read of a sample. Arrays are by row and by each of its `names`.

    Where runs have circumstances of their own, `each` is the prediction for each case of those,
    `prediction` is its average, `variance` is of the runs about their own limits, and `between` is
    that of those limits. `standard` holds the mean and the mean square of the runs' gaps, each in
    its own predicted standard deviations.
    """

    def __init__(self, sample: Sample, *, like: Survey | None = None, effort: float = 1.0) -> None:
        self.sample = sample = sample.read()
        self.prediction: Prediction
        self.each: Prediction | None = None
        self.stepper: Stepper
        self.fair: np.ndarray
        if like is None:
            self.prediction, limit, variances = predict_all(sample, effort)
            if given := sample.circumstances:
                self.each = self.prediction
                weights = np.bincount(given.which, minlength=len(given.rows))[:, None, None]
                weights = weights * ~np.isnan(self.each.mean)
                self.prediction = self.each.map(
                    lambda held: (
                        (np.where(weights, held, 0) * weights).sum(axis=0) / weights.sum(axis=0)
                    )
                )
            self.stepper = Stepper.plan(sample, limit, variances, effort)
            self.fair = _fair_rows(sample)
        else:
            self.prediction, self.stepper, self.fair = like.prediction, like.stepper, like.fair
            self.each = like.each
        self.windows = Windows(len(sample.rows), np.flatnonzero(sample.inside).tolist())
        self.tallies = [Tally(self.windows, len(sample.names)) for _ in (START, STEP)]
        self.lifetimes = Lifetimes(sample)
        self.seed = 0  # set by the counts, so that the same runs always get the same verdict
        self._read()
        self.steps = self.stepper.predict(sample, self.seed, self.prediction.jump)
        if self.steps:
            counts, ahead = self.steps
            self._tally(STEP, counts, ahead, ahead.holds)

    def batches(self, sample: Sample) -> Iterator[tuple[np.ndarray, Prediction]]:
        """The counts of this sample or of one like it, with what is predicted for those runs."""
        first = 0
        for counts in sample.batches():
            by, runs = self.prediction, slice(first, first := first + len(counts))
            if self.each and sample.circumstances:
                by = self.each.map(itemgetter(sample.circumstances.which[runs]))
            yield counts, by

    def levelled(self, sample: Sample) -> Iterator[np.ndarray]:
        """Its counts, less what the runs' circumstances account for."""
        for counts, by in self.batches(sample):
            yield counts - (by.mean - self.prediction.mean) if self.each else counts

    def _read(self) -> None:
        limit, holds = self.prediction.mean, self.prediction.holds & self.fair[:, None]
        self.runs, total, squares, between = (np.zeros(limit.shape) for _ in range(4))
        self.standard = np.zeros((2, *limit.shape))
        for counts, by in self.batches(self.sample):
            seen = ~np.isnan(counts - by.mean if self.each else counts)
            self.seed = zlib.crc32(np.where(seen, counts, -1.0).tobytes(), self.seed)
            gaps = np.where(seen, counts - by.mean, 0.0)
            self.runs += seen.sum(axis=0)
            total += gaps.sum(axis=0)
            squares += np.einsum("nrc,nrc->rc", gaps, gaps)
            if self.each:
                between += (np.where(seen, by.mean - limit, 0.0) ** 2).sum(axis=0)
                unit = np.sqrt(by.variance + 1)
                self.standard += (gaps / unit).sum(axis=0), ((gaps**2 + seen) / unit**2).sum(axis=0)
            self.lifetimes.add(counts)
            used = seen & by.holds & self.fair[:, None]
            holds = holds & (used | ~seen).all(axis=0) if self.each else holds
            self._tally(START, counts, by, used)
        self.mean, self.between = limit + total / self.runs, between / np.maximum(self.runs - 1, 1)
        self.standard /= self.runs
        self.variance = np.maximum(squares - total**2 / self.runs, 0.0) / (self.runs - 1)
        self.variance[self.runs < 2] = np.nan
        varies = ~(self.prediction.variance <= NEGLIGIBLE) | (squares > NEGLIGIBLE * self.runs)
        if self.sample.exact:  # more runs of the same engine would only check the pattern's luck
            varies[:, len(self.sample.columns) :] = False
            banded = self.sample.pattern.details.banded if self.sample.pattern else ()
            states = [h.name for h in self.sample.setup.system.compartments if h.species in banded]
            varies[:, np.isin(self.sample.names, states)] = False
        self.uncovered = ~np.all(holds | ~varies | (self.runs == 0), axis=1)  # by the limit
        self.covered = not self.uncovered.any()

    def _tally(self, kind: int, counts: np.ndarray, by: Prediction, used: np.ndarray) -> None:
        sd, square = np.sqrt(by.variance), None
        if np.any(by.measured):  # widened for its own error, as in Student's test
            freedom = max(self.sample.replicates - 1, 1)
            sd = sd * np.where(by.measured, stdtrit(freedom, _FAR_TAIL) / ndtri(_FAR_TAIL), 1)
        slack = by.slack / sd + selection(self.sample)
        loose = by.loose + 4 * selection(self.sample)
        leeway = slack + by.bias / sd
        wider = loose + NEXT_ORDER_VARIANCE + 10 * by.noise**2 + leeway**2
        z = (counts - by.mean) / sd
        tight = loose + slack**2
        if np.any(by.measured):  # and it says nothing of the spread
            square = np.where(by.measured, z * z, 1.0)
            tight, wider = (np.where(by.measured, 0.0, each) for each in (tight, wider))
        self.tallies[kind].add(z, used, (slack, tight), (leeway, wider), square)

    def p_values(self, *, lenient: bool) -> np.ndarray:
        """By kind, power, window and column. If `lenient`, finite size gets its leeway."""
        return np.array(
            [
                tally.against_theory(
                    tally.leeway if lenient else tally.slack, independent=kind == STEP
                )
                for kind, tally in enumerate(self.tallies)
            ]
        )

    @property
    def environmental(self) -> np.ndarray:
        """The share of the variance among runs that their weather and start account for."""
        total = self.between + self.variance
        varies = total > np.maximum(self.prediction.slack**2, 1e-6)  # by more than solvers' errors
        return np.where(varies, self.between / total, np.nan)

    def course(self, *, inside: bool = False) -> pd.DataFrame:
        """The runs beside the prediction, a line for each column and plain row, or row `inside`."""
        sample, by, timeline = self.sample, self.prediction, self.sample.setup.timeline
        sd = np.sqrt(by.variance)
        unit = np.where(by.variance > NEGLIGIBLE, sd, np.nan)
        derived = np.isfinite(sd) & np.logical_not(by.measured)
        step_gap = step_spread = np.full(sd.shape, np.nan)
        step_runs = np.zeros(sd.shape, dtype=int)
        if self.steps:
            counts, ahead = self.steps
            used = ahead.variance > NEGLIGIBLE
            z = np.where(used, (counts - ahead.mean) / np.sqrt(ahead.variance), 0.0)
            step_runs = used.sum(axis=0)
            step_gap = z.sum(axis=0) / step_runs
            step_spread = np.sqrt((z * z).sum(axis=0) / step_runs)
        rows = sample.rows[:, None]
        cells = {
            "row": np.searchsorted(timeline.plain, rows),
            "time": (timeline.ends if inside else timeline.times)[rows],
            "stage": sample.stages[:, None],
            **({"elapsed": timeline.clocks[rows]} if inside else {}),
            "column": np.array(sample.names),
            "runs": self.runs.astype(int),
            "mean": self.mean,
            "sd": np.sqrt(self.variance),
            "limit": by.mean,
            "predicted_sd": np.where(derived, sd, np.nan),
            "gap": (self.mean - by.mean) / unit,
            "spread": np.where(derived, np.sqrt(self.variance) / unit, np.nan),
            "step_runs": step_runs,
            "step_gap": step_gap,
            "step_spread": step_spread,
        }
        if sample.setup.random and self.each:
            cells["environmental"] = self.environmental
        kept = np.isin(sample.rows, timeline.inside_rows if inside else timeline.plain)
        part = kept, slice(len(sample.columns))
        spread = {k: np.broadcast_to(v, sd.shape)[part].ravel() for k, v in cells.items()}
        return pd.DataFrame(spread).drop(columns=["row"] if inside else [])

    def readings(self) -> pd.DataFrame | None:
        """The same for the pattern, in its own units, wherever it was read."""
        sample, by, width = self.sample, self.prediction, len(self.sample.columns)
        if not (sample.pattern and sample.pattern.readings):
            return None
        row, reading = np.nonzero(self.runs[:, width:])
        at, scale = (row, reading + width), sample.pattern.scale(sample.size)[row, reading]
        sd = np.sqrt(np.where(by.measured, np.nan, by.variance))
        cells = {
            "time": sample.times[row],
            "stage": sample.stages[row],
            "reading": np.array(sample.names)[at[1]],
            "about": np.array([each.words for each in sample.pattern.readings])[reading],
            "runs": self.runs[at].astype(int),
            "mean": sample.natural(self.mean)[at],
            "sd": np.sqrt(self.variance[at]) / scale,
            "limit": sample.natural(by.mean)[at],
            "predicted_sd": sd[at] / scale,
        }
        return pd.DataFrame(cells)


def selection(sample: Sample) -> float:
    """How many standard deviations a mean may move because failed replicates are left out."""
    return 4 * sample.failed / max(sample.failed + sample.replicates, 1)


def _fair_rows(sample: Sample) -> np.ndarray:
    """The rows before any run's record stopped at an extinction. Later ones hold only survivors."""
    gone = np.zeros(len(sample.rows), dtype=bool)
    for counts in sample.batches() if sample.stoppers else ():
        gone |= (counts[:, :, sample.stoppers] == 0).any(axis=(0, 2))
    return ~np.logical_or.accumulate(gone)
