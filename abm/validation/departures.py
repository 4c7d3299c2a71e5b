"""Do runs that follow the rules stay near the limit? If not, from when, and why?

A departure must be both beyond sampling error and large enough to matter, so that more replicates
make the answer surer without changing it.
"""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from abm.limits.ahead import ahead
from abm.validation.faults import Finding
from abm.validation.survey import Survey
from abm.validation.wording import count, listed, moment, named, percent

GAP = 0.5  # of the mean from the limit, in standard deviations of one run
SPREAD = 1.5  # the ratio of the standard deviation to its prediction, either way
LOST = 0.01  # the share of runs without a species or brood that the limit keeps
PLENTY = 20  # individuals: a limit that has this many keeps the lineage, wherever it is heading
LEVEL = 0.01  # for all rows and columns together
ELSEWHERE = 0.5  # a run in another basin is this far from the limit, relatively


class Departure:
    """Where the runs are off the limit, by row and column; and what they have lost."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.sample = survey, survey.sample
        self.shifted, self.scattered = self._off()
        self.lost = self._lost()
        off = (self.shifted | self.scattered).any(axis=1) | (self.lost >= LOST).any(axis=1)
        self.row = int(off.argmax()) if off.any() else None  # the first that departs

    def _off(self) -> tuple[np.ndarray, np.ndarray]:
        survey, by = self.survey, self.survey.prediction
        predicted = np.where(np.isnan(by.variance), survey.variance, by.variance)
        unit = np.sqrt(predicted + 1)  # a single individual is no departure
        gap = (survey.mean - by.mean) / unit
        square = (np.nan_to_num(survey.variance) * (1 - 1 / survey.runs) + 1) / unit**2 + gap**2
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
        usable = survey.fair[:, None] & (runs > 1)
        return shifted & usable, scattered & usable

    def _lost(self) -> np.ndarray:
        """By row and lineage, the share of runs that have lost one that the limit keeps."""
        lifetimes = self.survey.lifetimes
        limit = self.survey.prediction.mean[:, self.sample.lineages]
        quarter = max(len(limit) // 4, 1)
        late, before = limit[-quarter:].mean(axis=0), limit[-2 * quarter :][:quarter].mean(axis=0)
        lasting = (late >= 0.5) & (late >= 0.7 * before)
        kept = (limit >= PLENTY) | (lasting & (limit >= 0.5))
        return lifetimes.share * (kept & ~lifetimes.returned)

    def explain(self) -> Finding:
        assert self.row is not None
        since = float(self.sample.times[self.row])
        causes = [self._chaos(), self._extinction(), self._basin(), self._phase()]
        found = [cause for cause in causes if cause] or [self._bias()]
        cause, quantity, sentence = found[0]
        if cause == "chaos" and causes[1]:
            sentence += f" There is also {causes[1][2]}"
        elif cause == "extinction" and causes[2]:
            sentence += " Those runs had crossed into another basin: restarted from where they "
            sentence += "then stood, the limit goes the same way."
        return Finding(cause, quantity, since, sentence)

    def _extinction(self) -> tuple[str, str, str] | None:
        sample, lost, limit = self.sample, self.lost, self.survey.prediction.mean
        worst = sorted(np.flatnonzero(lost.max(axis=0) >= LOST), key=lambda k: -lost[:, k].max())
        if not worst:
            return None
        k = worst[0]
        column, row = sample.lineages[k], len(lost) - 1 - lost[::-1, k].argmax()
        names = [sample.columns[sample.lineages[k]] for k in worst]
        sentence = (
            f"extinction. By {moment(sample, row)}, {percent(lost[row, k])} of the runs have lost "
            f"{named(sample, names[0])}, while the limit holds {count(limit[row, column])}"
        )
        if (least := limit[:row, column].min(initial=1.0)) < 0.01 and limit[0, column] > 0:
            depth = f"{least:.1g}" if least > 0 else "less than 1e-300"
            sentence += f": there it recovers from {depth} of an individual, as no population can"
        if names[1:]:
            sentence += f". Runs also lose {listed(names[1:])}"
        return "extinction", names[0], sentence + "."

    def _amplified(self) -> tuple[int, np.ndarray] | None:
        """A species whose limit keeps moving while its predicted noise outgrows the runs'."""
        by, late = self.survey.prediction, slice(-max(len(self.sample.rows) // 4, 2), None)
        for column in self.sample.species or range(len(self.sample.columns)):
            predicted = np.sqrt(by.variance[:, column])
            swing, seen = by.mean[late, column].std(), np.sqrt(self.survey.variance[late, column])
            if predicted[late].mean() > np.nanmean(seen) and swing > 0.2 * np.nanmean(seen) > 0:
                return column, predicted
        return None

    def _chaos(self) -> tuple[str, str, str] | None:
        if self.sample.setup.system.aged or not (amplified := self._amplified()):
            return None
        column, predicted = amplified
        half = len(predicted) // 2
        if not predicted[half:].max() > 3 * predicted[:half].max(initial=0.0):
            return None
        from abm.limits.longrun import long_run

        fate = long_run(self.sample.setup)
        if fate.kind != "chaos":
            return None
        sentence = (
            f"chaos. The limit is chaotic (Lyapunov exponent {fate.lyapunov:.2g}), so the noise of "
            f"individuals doubles every {np.log(2) / fate.lyapunov:.2g} "
            f"{self.sample.setup.model.time_unit or 'units of time'} until each run goes its own "
            "way. A larger size only delays that."
        )
        return "chaos", self.sample.columns[column], sentence

    def _phase(self) -> tuple[str, str, str] | None:
        if not (amplified := self._amplified()):
            return None
        column, limit = amplified[0], self.survey.prediction.mean
        late = slice(len(limit) // 2, None)
        turns = np.count_nonzero(np.diff(np.sign(limit[late, column] - limit[late, column].mean())))
        kept = np.nanstd(self.survey.mean[late, column]) / limit[late, column].std()
        if turns < 3 or kept > 0.9:
            return None
        name = self.sample.columns[column]
        sentence = (
            f"loss of phase. The limit oscillates, and the runs drift out of step with it and with "
            f"each other, so that their mean keeps {percent(kept)} of its swing in '{name}'."
        )
        return "phase", name, sentence

    def _basin(self) -> tuple[str, str, str] | None:
        """Runs that end far from the limit, and whose own limit from mid-way does the same."""
        sample, by = self.sample, self.survey.prediction
        if sample.setup.system.aged or len(sample.rows) < 3:
            return None
        counts = sample.head(self.survey.stepper.replicates)
        late = slice(-max(len(sample.rows) // 5, 1), None)
        usual = by.mean[late].mean(axis=0)
        far = np.maximum(ELSEWHERE * usual, 3 * np.sqrt(np.maximum(usual, 1)))
        far = np.maximum(far, 2 * by.mean[late].std(axis=0))
        away = np.abs(np.nanmean(counts[:, late], axis=1) - usual) > far
        column = int(away.sum(axis=0).argmax())
        strays = counts[away[:, column]][:16]
        if away[:, column].mean() < LOST:
            return None
        # Each restarts from its last record before the late rows that has all its lineages.
        founded = [i for i in sample.lineages if by.mean[0, i] > 0]
        whole = (strays[:, : late.start, founded] > 0).all(axis=2)
        at = whole.shape[1] - 1 - whole[:, ::-1].argmax(axis=1)
        at = np.where(at < whole.shape[1] - 1, at * 3 // 4, at)  # and well before it lost one
        states = self.survey.stepper.states(sample, strays[np.arange(len(at)), at], at)
        known = ~np.isnan(states).any(axis=1)
        if not known.any():
            return None
        last = np.full(known.sum(), sample.rows[-1])
        ends = ahead(sample.setup, states[known] / sample.size, sample.rows[at[known]], last)[0]
        reached = ends @ sample.members(-1)[column] * sample.size
        settled = by.mean[late, column].std() < 0.1 * far[column] or not self._amplified()
        # Another attractor draws most of them to one place.
        there = np.median(reached)
        apart = abs(there - by.mean[-1, column])
        together = np.mean(np.abs(reached - there) < 0.02 * apart) > 0.5
        if not (settled and together and apart > far[column]):
            return None
        name, ending = sample.columns[column], np.nanmedian(counts[away[:, column], -1, column])
        sentence = (
            f"another basin. Noise carried {percent(away[:, column].mean())} of the runs to where "
            f"the limit itself would end elsewhere, with '{name}' near {count(ending)} and not "
            f"{count(by.mean[-1, column])}."
        )
        return "basin", name, sentence

    def _bias(self) -> tuple[str, str, str]:
        survey, by = self.survey, self.survey.prediction
        if self.shifted.any():
            size = np.abs(survey.mean - by.mean) / np.sqrt(np.fmax(by.variance, 0) + 1)
            marked = self.shifted
        else:
            size = np.abs(np.log((survey.variance + 1) / (by.variance + 1)))
            marked = self.scattered
        size = np.where(marked, np.nan_to_num(size), -1.0)
        row, column = np.unravel_index(size.argmax(), size.shape)
        name = self.sample.columns[column]
        what, got, due = "mean", survey.mean, by.mean
        if marked is self.scattered:
            what, got, due = "standard deviation", np.sqrt(survey.variance), np.sqrt(by.variance)
        sentence = (
            f"bias at small counts. At {moment(self.sample, int(row))} the {what} of '{name}' is "
            f"{count(got[row, column])}, where the limit gives {count(due[row, column])}."
        )
        return "bias", name, sentence


def _pool(values: np.ndarray, width: int) -> np.ndarray:
    """Sums over `width` neighbouring rows."""
    if width == 1:
        return values
    return np.apply_along_axis(np.convolve, 0, values, np.ones(width), "same")
