"""Would the tests of a sample find a given fault? Worked out from the limit, with no further runs.

A fault moves each window sum of the tests by some amount. That is set against the sum's sampling
error, as the tests themselves would set it, with the exact engine as the yardstick or without.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from abm.limits.choice import limit_of
from abm.limits.solve import solve
from abm.rules.system.inside import up_to_row
from abm.rules.system.setup import Setup
from abm.validation.statistics.prediction import Prediction, column_variances
from abm.validation.statistics.survey import NEXT_ORDER_VARIANCE, Survey
from abm.validation.statistics.tallies import ENOUGH_FOR_T
from abm.validation.verdict.reference import CLIP, FLOOR, MOST, USUAL, Reference

# Standard errors. The tests' corrected levels lie near 5.5, and a fault must pass them reliably.
PLAIN = 8.0
_MEASURED = 200  # replicates, from which the correlation between rows is taken
_FEW_ROWS, _RESTARTS = 16, 600
_WEATHERS, _LEGS = 4, 400  # in which a fault is tried; fewer if they would take more legs
_WORK = 12e9  # on limits over classes: about nanoseconds. One may take a quarter of what is left


class Power:
    """Its figures are strengths: 1 or more where the tests would all but surely find the fault."""

    def __init__(self, survey: Survey, among: int = 1) -> None:
        self.survey, self.sample, self.sums = survey, survey.sample, survey.windows.sums
        self.needed = math.sqrt(PLAIN**2 + 2 * math.log(among))
        wanted = int(np.clip(2 * self.sample.replicates, USUAL, MOST)) if among == 1 else USUAL
        self.compared = Reference(survey).affordable(wanted)
        self._limits: dict[int, np.ndarray] = {}
        self._left, self._works = _WORK, dict[int, float]()  # the second, by number of rows
        # Of the finest shift that the runs can resolve, a part.
        individuals = self.sample.replicates * np.nanmax(survey.prediction.mean, initial=1.0)
        self.rough = min(1e-3, 1 / math.sqrt(individuals))

    def strength(self, other: Setup) -> float:
        """Of the fault that makes runs follow `other`. Cheap evidence comes first, and may do.

        NaN if it does not, and the rest would take too long.
        """
        found = 0.0
        for first in self._beginnings:
            if first not in self._limits and self._affords(first):
                self._limits[first] = self._limit(self.sample.setup, first)
            if not self._affords(first):
                return math.nan
            if (found := max(found, self._of_means(other, first))) >= 1:
                return found
        if self.survey.steps and other.system is self.sample.setup.system:
            return max(found, self._of_steps(other))
        return max(found, self._of_variances(other)) if self.survey.stepper.share else found

    def _affords(self, first: int) -> bool:
        """Whether the limit can be solved once more, through this many rows."""
        sample = self.sample
        share = max(sample.times[first - 1] / sample.times[-1], 1 / len(sample.rows))
        work = sample.pattern.solution.work * share if sample.pattern else 0.0
        return self._works.get(first, work * len(self._cases(sample.setup))) <= self._left / 4

    @cached_property
    def _beginnings(self) -> list[int]:
        """Numbers of rows: a few, those up to a little after the schedule's first pass, and all."""
        rows, period = len(self.sample.rows), self.sample.setup.timeline.period
        one_pass = int(np.searchsorted(self.sample.times, period or math.inf, "right"))
        early = {_FEW_ROWS, one_pass + _FEW_ROWS // 2} if period else {_FEW_ROWS}
        return [*sorted(n for n in early if n < rows / 2), rows]

    def _cases(self, setup: Setup) -> list[Setup]:
        """Under the weather of a few of the runs, since a rule may act in bad years alone."""
        draws = self.sample.circumstances and self.sample.circumstances.draws
        if not (draws and draws.scores):
            return [setup]
        most = min(_WEATHERS, _LEGS // len(setup.timeline.legs)) * bool(limit_of(setup).restarts)
        cases = range(min(len(draws), max(most, 1)))
        weathers = ({name: held[:, k] for name, held in draws.weather.items()} for k in cases)
        return [setup.under(weather, setup.densities) for weather in weathers]

    def _limit(self, setup: Setup, first: int) -> np.ndarray:
        rows, columns = self.sample.rows[:first], self.sample.columns
        pattern, size = self.sample.pattern, self.sample.size
        solver = pattern.solve if pattern else solve
        limits = [solver(up_to_row(own, rows[-1]), rough=self.rough) for own in self._cases(setup)]
        self._works[first] = sum(limit.work for limit in limits)
        self._left -= self._works[first]
        states = np.mean([limit.states[rows] for limit in limits], axis=0) * size
        held = dict(zip(setup.system.columns, setup.tabulate(states, rows).T, strict=True))
        counts = np.transpose([held.get(name, np.zeros(first)) for name in columns])
        if not pattern:
            return counts
        if not pattern.fits(setup):
            return np.column_stack([counts, np.full((first, len(pattern.readings)), np.nan)])
        readings = np.mean([pattern.of_limit(limit, size)[:first] for limit in limits], axis=0)
        return np.column_stack([counts, readings])

    @cached_property
    def _variance(self) -> np.ndarray:
        return np.fmax(self.survey.prediction.variance, self.survey.variance) + FLOOR

    @cached_property
    def _residuals(self) -> np.ndarray:
        first = replace(self.sample, source=lambda: iter([self.sample.head(_MEASURED)]))
        counts = np.concatenate(list(self.survey.levelled(first)))
        z = (counts - self.survey.mean) / np.sqrt(self._variance)
        return np.clip(np.nan_to_num(z), -CLIP, CLIP)

    def _usable(self, by: Prediction) -> np.ndarray:
        return np.ones(by.mean.shape, bool) if self.compared else by.holds

    def _allowed(self, by: Prediction, variance: np.ndarray) -> np.ndarray:
        """How far the tests let a mean be off, in standard deviations."""
        leaps = bool(self.sample.tolerance)
        return (by.slack * leaps if self.compared else by.slack + by.bias) / np.sqrt(variance)

    def _allowed_variance(self, by: Prediction) -> float:
        leaps = bool(self.sample.tolerance)
        return by.loose * leaps if self.compared else by.loose + 2 * NEXT_ORDER_VARIANCE

    def _found(self, total: np.ndarray, variance: np.ndarray) -> float:
        """From the shift in window sums over all replicates, and their variance."""
        variance = variance * (1 + self.sample.replicates / (self.compared or math.inf))
        return float(np.nan_to_num(total / np.sqrt(variance), posinf=0).max()) / self.needed

    def _from_start(self, shift: np.ndarray, allowed: np.ndarray | float, power: int) -> float:
        survey = self.survey
        usable = self._usable(survey.prediction) & survey.fair[:, None] & np.isfinite(shift)
        runs, replicates = survey.runs * usable, self.sample.replicates
        total = np.abs(self.sums(np.nan_to_num(runs * shift)))
        total -= self.sums(np.nan_to_num(runs * allowed))
        cells = self.sums(runs)
        variance = power * cells**2 / replicates  # at their worst, rows are perfectly correlated
        if replicates >= ENOUGH_FOR_T:
            variance = self.sums(self._residuals**power * usable).var(axis=0, ddof=1) * replicates
        # Where a fault is large beside the noise, two samples tell no more than their ranks do.
        variance += total**2 / replicates / self.needed
        return self._found(total, np.maximum(variance, power * cells))

    def _of_means(self, other: Setup, first: int) -> float:
        shift = np.full(self._variance.shape, np.nan)
        shift[:first] = self._limit(other, first) - self._limits[first]
        shift /= np.sqrt(self._variance)
        most = CLIP if self.compared and self.sample.replicates >= ENOUGH_FOR_T else 1e6
        allowed = self._allowed(self.survey.prediction, self._variance)
        return self._from_start(np.clip(shift, -most - allowed, most + allowed), allowed, 1)

    def _of_variances(self, other: Setup) -> float:
        sample, by = self.sample, self.survey.prediction
        if other.system is not sample.setup.system or other.random:
            return 0.0
        spread = limit_of(other).covariance()[sample.rows] * sample.size
        variance = column_variances(sample.members(np.arange(len(sample.rows))), spread)
        ratio = np.minimum((variance - by.variance) / self._variance, CLIP)
        return self._from_start(ratio, self._allowed_variance(by), 2)

    def _of_steps(self, other: Setup) -> float:
        """From a few of the restarts that the tests made, made again under the fault."""
        survey = self.survey
        assert survey.steps is not None
        counts, by = survey.steps
        made = np.isfinite(by.mean) & self._usable(by)
        wanted = min(_RESTARTS / max(made.any(axis=2).sum(), 1), 1)
        first = math.ceil(wanted * len(counts))
        share = min(survey.stepper.share, 1) * wanted * len(counts) / first
        few = replace(survey.stepper, share=share, replicates=first)
        again = few.predict(replace(self.sample, setup=other), survey.seed, by.jump)
        if again is None:
            return 0.0
        theirs, variance = again[1], by.variance[:first] + FLOOR
        both = made[:first] & np.isfinite(theirs.mean)

        def average(values: np.ndarray | float, used: np.ndarray) -> np.ndarray:
            return self.sums(np.where(used, values, 0).sum(axis=0)) / self.sums(used.sum(axis=0))

        cells = self.sums(made.sum(axis=0)) * (self.sums(both.sum(axis=0)) >= ENOUGH_FOR_T)
        shift = np.clip((theirs.mean - by.mean[:first]) / np.sqrt(variance), -CLIP, CLIP)
        wider = np.minimum((theirs.variance - by.variance[:first]) / variance, CLIP)
        mean = np.abs(average(shift, both)) - average(self._allowed(theirs, variance), both)
        spread = np.abs(average(wider + shift**2, both)) - self._allowed_variance(by)
        return max(self._found(cells * mean, cells), self._found(cells * spread, 3 * cells))
