"""Do the runs follow the rules? The limit is asked first, and the exact engine where it must be."""

from __future__ import annotations

import numpy as np

from abm.validation.statistics.findings import Check, Finding
from abm.validation.statistics.readings import AGES, PLACES, STATES, TRAITS
from abm.validation.statistics.survey import START, STEP, Survey
from abm.validation.statistics.tallies import MEAN, SPREAD, Tally, corrected
from abm.validation.statistics.wording import amount, count, moment, percent, runs, subject
from abm.validation.verdict.reference import MOST, USUAL, Reference, contrast

# The chance of a false alarm is at most the sum of the first two.
LIMIT_LEVEL, ENGINE_LEVEL = 0.001, 0.004
DOUBT_LEVEL = 0.05  # with no leeway for finite size; below it, the exact engine is asked
CONFIRMING, CONFIRM_LEVEL = 64, 0.01  # the runs that check an alarm from the limit, and how
FEWEST_COMPARED = 3  # runs; fewer can be the most extreme of a few hundred by chance
LARGER = 25  # how many times larger the runs are that show whether a gap falls with size

_ABOUT = {
    (START, MEAN): ("mean", "Mean counts against the limit"),
    (START, SPREAD): ("spread", "Their variance against the predicted noise"),
    (STEP, MEAN): ("step mean", "Each record against the limit restarted from the one before"),
    (STEP, SPREAD): ("step spread", "The variance of those steps against the predicted noise"),
}
_PATTERN = {
    PLACES: "Shares in blocks of places against the limit",
    TRAITS: "The distribution of each trait against the limit",
    STATES: "Shares in bands of states against the limit",
    AGES: "The distribution of ages against the limit",
}
_ENGINE = ("exact runs", "Means, variances and steps against fresh runs of the exact engine")


class Inquiry:
    """The tests of one sample. Each level is divided by `among`, the number of samples judged."""

    def __init__(self, survey: Survey, among: int = 1) -> None:
        self.survey, self.among = survey, among
        self.checks: list[Check] = []
        self.compared = 0  # how many runs of the exact engine were used
        self._reference = Reference(survey)
        self._p = corrected(survey.p_values(lenient=True))

    def find_fault(self, *, departs: bool) -> Finding | None:
        """`departs` says that the runs leave the limit, which only the rules can excuse."""
        survey = self.survey
        alarms = self._p < LIMIT_LEVEL / self.among
        if alarms.any():
            alarms = self._confirmed(alarms)
        self._record(alarms)
        if alarms.any():
            return _describe(survey, alarms, None)
        doubt = corrected(survey.p_values(lenient=False)).min() < DOUBT_LEVEL
        if not (doubt or departs or not survey.covered):
            self.checks.append(Check(*_ENGINE, "Not needed: the limit holds at these counts."))
            return None
        if survey.sample.replicates < FEWEST_COMPARED:
            self.checks.append(Check(*_ENGINE, "Not made: it takes more runs to differ."))
            return None
        wanted = int(np.clip(2 * survey.sample.replicates, USUAL, MOST))
        reference, extent = self._reference, ""
        if not (doubt or departs or survey.sample.pattern) and (last := _early_gap(survey)):
            survey = Survey(survey.sample.beginning(last + 1), effort=0.05 / self.among)
            reference, extent = Reference(survey), f", up to {moment(survey.sample, last)}"
        drawn = reference.draw(wanted if self.among == 1 else USUAL)
        if drawn is None:
            self.checks.append(Check(*_ENGINE, "Not made: such runs take too long, or fail."))
            return None
        self.compared, theirs = drawn.replicates, Survey(drawn, like=survey)
        p, ours, others = contrast(survey, theirs, *reference.scale(theirs))
        p, level = corrected(p), ENGINE_LEVEL / self.among
        passed = bool(p.min() >= level)
        found = f"{'No difference from' if passed else 'Unlike'} {runs(drawn.replicates)}{extent}."
        self.checks.append(Check(*_ENGINE, found, passed, float(p.min()), level))
        return None if passed else _describe(survey, p < level, (theirs, ours, others))

    def sufficed(self, *, departs: bool) -> bool:
        """Whether any test had a fair part of the runs to work on, also after they left."""
        survey = self.survey
        varying = (survey.runs * ~(survey.prediction.variance < 1)).sum()
        start = survey.tallies[START].cells.max(axis=0).sum()
        late = survey.windows.first >= len(survey.fair) // 2
        step = survey.tallies[STEP].cells[late].max(axis=0).sum()
        from_start = survey.covered or (start > 0.2 * varying and not departs)
        return bool(self.compared or from_start or step >= 50)

    def _confirmed(self, alarms: np.ndarray) -> np.ndarray:
        """The alarms that finite size does not explain.

        The leeway in the limit's tests is a rule of thumb, which rare large jumps can defeat. So an
        alarm stands only if exact runs behave otherwise, or if theirs is a gap that outlasts a
        much larger size: then the engine and the limit differ, and neither is taken on trust.
        """
        drawn = self._reference.draw(CONFIRMING)
        if drawn is None:
            return alarms
        theirs = Survey(drawn, like=self.survey)
        differs = np.zeros_like(alarms)
        for kind, (mine, other) in enumerate(zip(self.survey.tallies, theirs.tallies, strict=True)):
            if mine.replicates and other.replicates:
                differs[kind] = (mine.against(other) < CONFIRM_LEVEL) | mine.outside(other)
        if (alarms & differs).any():
            return alarms & differs
        shared = alarms & (theirs.p_values(lenient=True) < CONFIRM_LEVEL)
        larger = self._reference.draw(CONFIRMING // 2, LARGER) if shared.any() else None
        if larger is None:
            return np.zeros_like(alarms)
        grown = Survey(larger)
        if larger.in_classes:
            # Sums over many places are so precise that a fading bias can outlast the leeway.
            before, after = (np.abs(each.tallies[START].average) for each in (theirs, grown))
            shared[START] &= after > before * np.array([1, 0.5])[:, None, None]
        return shared & (corrected(grown.p_values(lenient=True)) < LIMIT_LEVEL)

    def _extent(self, kind: int, columns: np.ndarray) -> str:
        """How far the test from the start reached, if not to the end."""
        survey = self.survey
        rows = np.flatnonzero(survey.prediction.holds[:, columns].any(axis=1) & survey.fair)
        last = np.flatnonzero(survey.runs[:, columns].any(axis=1))[-1]
        if kind == STEP or not len(rows) or rows[-1] >= last:
            return ""
        return f" up to {moment(survey.sample, rows[-1])}; later, the noise is too wide to predict"

    def _record(self, alarms: np.ndarray) -> None:
        sample = self.survey.sample
        kinds = np.array(
            [""] * len(sample.columns) + [*(sample.pattern.kinds if sample.pattern else ())]
        )
        for (kind, power), about in _ABOUT.items():
            self.checks.append(self._check(about, kind, [power], kinds == "", alarms))
        for about in _PATTERN.items():
            if about[0] in kinds:
                self.checks.append(
                    self._check(about, START, [MEAN, SPREAD], kinds == about[0], alarms)
                )

    def _check(
        self,
        about: tuple[str, str],
        kind: int,
        powers: list[int],
        columns: np.ndarray,
        alarms: np.ndarray,
    ) -> Check:
        survey, level = self.survey, LIMIT_LEVEL / self.among
        cells = int(survey.tallies[kind].cells[:, columns].max(axis=0).sum())
        p = float(self._p[kind, powers][..., columns].min())
        if kind == STEP and not survey.steps:
            why = "a restart needs the whole state, with ages, places and traits, twice in a row"
            if survey.sample.in_classes and not survey.sample.details:
                why = "the limit of this model is not restarted from records"
            return Check(*about, f"Not made: {why}.")
        if not cells:
            why = "counts are too small or too noisy for the limit to predict"
            return Check(*about, f"Not made: {why}.")
        derived = survey.prediction.holds & np.logical_not(survey.prediction.measured)
        if (kind, powers) == (START, [SPREAD]) and not derived[:, columns].any():
            return Check(*about, "Not made: the noise is too costly to derive, and was measured.")
        if p < level and not alarms[kind, powers][..., columns].any():
            return Check(*about, "Set aside: exact runs do much the same.")
        what = "readings" if about[0] in _PATTERN else "counts"
        found = f"{'Within' if p >= level else 'Beyond'} noise, on {cells:,} {what}"
        return Check(*about, f"{found}{self._extent(kind, columns)}.", p >= level, p, level)


def _early_gap(survey: Survey) -> int:
    """The last row that the limit cannot judge, if those all lie early and inside flows; or 0."""
    rows = np.flatnonzero(survey.uncovered)
    early = survey.sample.inside[rows].all() and rows[-1] < len(survey.uncovered) / 2
    return int(rows[-1]) if early else 0


def _describe(
    survey: Survey,
    alarms: np.ndarray,
    against: tuple[Survey, list[Tally], list[Tally]] | None,
) -> Finding:
    """Which quantity, from when and by how much. A wrong mean is told before a wrong spread."""
    sample, windows = survey.sample, survey.windows
    order = ((START, MEAN), (START, SPREAD), (STEP, MEAN), (STEP, SPREAD))
    kind, power = next(pair for pair in order if alarms[pair].any())
    if against:
        theirs, mine, other = against[0], against[1][kind], against[2][kind]
        mean, variance, effect = theirs.mean, theirs.variance, mine.average - other.average
    else:
        mean, variance = survey.prediction.mean, survey.prediction.variance
        effect = survey.tallies[kind].average
    strength = np.where(alarms[kind, power], np.abs(effect[power]), -1.0)
    window, column = np.unravel_index(strength.argmax(), strength.shape)
    flagged = np.flatnonzero(alarms[kind, power, :, column])
    earliest = min(flagged, key=lambda w: (windows.stop[w], -windows.first[w]))
    first = max(windows.first[earliest], int(sample.rows[0] == 0))
    rows = slice(max(windows.first[window], first), windows.stop[window])

    def pooled(values: np.ndarray) -> float:
        weights = survey.runs[rows, column] * np.isfinite(values[rows, column])
        return np.float64(np.nan_to_num(values[rows, column]) @ weights / weights.sum())

    place, by = int(column), "exact runs give" if against else "the limit gives"
    begins, ends = sample.times[[rows.start, rows.stop - 1]]
    worst = f"between {begins:.6g} and {ends:.6g}" if begins < ends else f"at time {ends:.6g}"
    if rows.stop - rows.start == 1 and sample.inside[rows.start]:
        worst = f"at {moment(sample, rows.start)}"
    size = effect[power, window, column]
    if kind == STEP and power == MEAN:
        how = (
            f"ends each step {abs(size):.2g} standard deviations "
            f"{'higher' if size > 0 else 'lower'} than the rules predict from the record before"
        )
    elif kind == STEP:
        how = f"changes between records with {_times(1 + size)} the variance that the rules give"
    elif power == MEAN:
        got, due = pooled(sample.natural(survey.mean)), pooled(sample.natural(mean))
        gap = f"{percent(abs(got / due - 1))} " if due > 0 and place < len(sample.columns) else ""
        how = (
            f"is {gap}too {'high' if got > due else 'low'}, "
            f"averaging {amount(sample, place, got)} where {by} {amount(sample, place, due)}"
        )
    else:
        scatter = np.nan_to_num(survey.variance) + (survey.mean - mean) ** 2
        how = f"scatters with {_times(pooled(scatter) / pooled(variance))} the variance that {by}"
    sentence = (
        f"from {moment(sample, first)} on, {subject(sample, place)} is off; {worst} it {how}."
    )
    return Finding(("mean", "spread")[power], place, int(first), sentence)


def _times(ratio: float) -> str:
    return f"{count(ratio)} times" if np.isfinite(ratio) else "far more than"
