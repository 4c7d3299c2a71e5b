"""Runs of the exact engine, as a yardstick where counts are too small for the limit to be one."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from abm.engines.choice import choose
from abm.engines.costs import event_cost
from abm.engines.simulate import simulate
from abm.errors import InputError
from abm.rules.system.setup import Setup
from abm.validation.statistics.circumstances import Circumstances
from abm.validation.statistics.sample import BATCH_CELLS, Sample
from abm.validation.statistics.survey import START, STEP, Survey, selection
from abm.validation.statistics.tallies import Tally

FEWEST, USUAL, MOST = 32, 200, 2000  # replicates
MOST_CELLS = 20 * BATCH_CELLS
# The work allowed, in events: always the first figure, and up to the second if the runs took half.
WORK, MOST_WORK = 3e8, 3e9
RATES_AN_EVENT = 15  # that are read in the time of a plain event
PILOT_INDIVIDUALS, PILOT_LOCAL = 3000, 20  # in all, and in a place
MOST_FAILED = 0.05  # beyond this share, those that finished are no fair sample
CLIP = 4.0  # standard deviations
FLOOR = 0.1  # added to a variance, so that a rare single individual does not count as a huge gap


class Reference:
    """Draws runs that are recorded just as those of a sample were."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.sample = survey, survey.sample
        self.seed = 2**32 + survey.seed  # apart from the small seeds that people choose
        self._event_costs: dict[float, float] = {}  # by growth

    @cached_property
    def _events(self) -> float:
        """Those of one replicate, from a few at a small size."""
        setup, size = self.sample.setup, self.sample.size
        counts = self.survey.prediction.mean[:, : len(self.sample.columns)]
        peak = np.nanmax(counts, initial=setup.counts(size).sum())
        enough = max(PILOT_INDIVIDUALS, PILOT_LOCAL * len(setup.places or ()))
        small, runs = size * min(1.0, enough / max(peak, 1.0)), 1 if self.sample.in_classes else 4
        pilot = setup.starting(np.ceil(setup.densities * small - 1e-9) / small)
        events = simulate(pilot, "exact", size=small, seed=self.seed, replicates=range(runs)).events
        return float(events.max() * size / small) + 1.0

    def _work(self, growth: float = 1.0) -> float:
        """The cost of one replicate, in single events on counts."""
        setup, size, events = self.sample.setup, self.sample.size * growth, self._events * growth
        if self.sample.in_classes and not setup.system.templated:  # each event reads every rate
            channels = max(len(step.channels) for step in setup.system.steps)
            return events * max(channels / RATES_AN_EVENT, 1)
        if events * MOST <= WORK:  # too few for bulk steps to matter
            return events * choose(setup, "exact", size).event_cost
        if growth not in self._event_costs:
            self._event_costs[growth] = event_cost(setup, size)
        return events * self._event_costs[growth]

    def affordable(self, wanted: int, growth: float = 1.0) -> int:
        """How many of the replicates wanted can be run, at `growth` times the size; or none."""
        work, cells = self._work(growth), len(self.sample.rows) * len(self.sample.names)
        allowed = min(max(WORK, 2 * self._work() * self.sample.replicates), MOST_WORK)
        if growth > 1:
            allowed = MOST_WORK
        room = max(MOST_CELLS / cells, min(FEWEST, 2.5 * MOST_CELLS / cells))
        most = int(min(wanted, allowed / work, room))
        return most if most >= FEWEST else 0

    def draw(self, wanted: int, growth: float = 1.0) -> Sample | None:
        """The runs, or None if they would take too long or too many of them fail."""
        sample = self.sample
        try:
            if not (replicates := self.affordable(wanted, growth)):
                return None
            drawn, counts = self._simulate(sample.size * growth, replicates)
        except InputError:  # more individuals than the exact engine can hold
            return None
        if len(counts) < (1 - MOST_FAILED) * replicates:
            return None
        if sample.seen is not None:
            like = np.random.default_rng(self.seed).integers(len(sample.seen), size=len(counts))
            own, readings = np.split(counts, [len(sample.columns)], axis=-1)
            own[~sample.seen[like]] = readings[~sample.seen[like].any(axis=-1)] = np.nan
        hide_after_extinction(counts, sample.stoppers)
        return drawn

    def scale(self, theirs: Survey) -> tuple[np.ndarray, np.ndarray]:
        """A mean and variance by row and column that favour neither the sample nor these runs.

        Those of both together treat all replicates alike. Where each run has times of its own, too
        few share a row for that, and further runs supply them.
        """
        both = (self.survey, theirs)
        if self.sample.seen is not None:
            further, _ = self._simulate(self.sample.size, FEWEST, first=MOST)
            counts = np.concatenate(list(self.survey.levelled(further)))
            return np.nanmean(counts, axis=0), np.nanvar(counts, axis=0)
        runs = self.survey.runs + theirs.runs
        centre = sum(np.nan_to_num(s.mean) * s.runs for s in both) / runs
        squares = sum(
            np.nan_to_num(s.variance) * (s.runs - 1) + np.nan_to_num(s.mean - centre) ** 2 * s.runs
            for s in both
        )
        return centre, squares / runs

    def _simulate(self, size: float, replicates: int, first: int = 0) -> tuple[Sample, np.ndarray]:
        """Those that finish, as a sample and as its counts. Circumstances are dealt out evenly."""
        sample, given = self.sample, self.sample.circumstances
        if given:
            order = np.random.default_rng(self.seed).permutation(sample.replicates)
            given = given.take(np.resize(order, replicates))
        setup, parts, whole = sample.setup, [], []
        options: dict[str, Any] = {"size": size, "seed": self.seed, "workers": sample.workers}
        maps = len(sample.pattern.mapped) * len(setup.places or ()) if sample.pattern else 0
        step = max(
            1, 4 * BATCH_CELLS // ((len(setup.timeline.times) + maps) * len(setup.densities))
        )
        for start in range(0, replicates, step):
            numbers = range(first + start, first + min(start + step, replicates))
            some = given and given.take(np.arange(len(numbers)) + start)
            if not some:
                table, done = self._from_the_start(setup, numbers, options)
            elif sample.pattern:
                table, done = self._case_by_case(some, numbers, options)
            else:
                states, done = some.simulate(setup, sample.rows, first=numbers.start, **options)
                table = sample.tabulate(states)
            parts.append(table[done])
            whole.append(done)
        counts = np.concatenate(parts)
        drawn = replace(
            sample,
            size=size,
            source=lambda: iter([counts]),
            replicates=len(counts),
            failed=replicates - len(counts),
            tolerance=0.0,
            circumstances=given and given.take(np.concatenate(whole)),
        )
        return drawn, counts

    def _from_the_start(
        self, setup: Setup, numbers: range, options: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Counts and readings by replicate, and which replicates finished."""
        sample, pattern = self.sample, self.sample.pattern
        if pattern:
            mapped = tuple(pattern.mapped.tolist())
            options = options | {"mapped": mapped, "age_bins": pattern.details.age_bins}
        runs = simulate(setup, "exact", replicates=numbers, **options)
        table = sample.tabulate(runs.counts[:, sample.rows].astype(float))
        if pattern:
            table = np.concatenate([table, pattern.of_runs(runs, options["size"])], axis=-1)
        return table, np.array([number not in runs.failures for number in numbers])

    def _case_by_case(
        self, given: Circumstances, numbers: range, options: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        sample, first = self.sample, numbers.start
        table = np.empty((len(numbers), len(sample.rows), len(sample.names)))
        done = np.empty(len(numbers), dtype=bool)
        for case in np.unique(given.which).tolist():
            runs = np.flatnonzero(given.which == case)
            own, setup = (
                range(first, first := first + len(runs)),
                given.setup_of(sample.setup, case),
            )
            table[runs], done[runs] = self._from_the_start(setup, own, options)
        return table, done


def hide_after_extinction(counts: np.ndarray, stoppers: tuple[int, ...]) -> None:
    """Keep only the zeros of a run from when one of these columns reaches zero."""
    if stoppers:
        gone = np.logical_or.accumulate(counts[:, :, stoppers] == 0, axis=1)
        stopped = gone.any(axis=2)
        first = gone[np.arange(len(gone)), stopped.argmax(axis=1)]
        counts[stopped] = np.nan
        for place, column in enumerate(stoppers):
            counts[stopped & first[:, [place]], column] = 0.0


def contrast(
    ours: Survey, theirs: Survey, centre: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, list[Tally], list[Tally]]:
    """P-values for two samples sharing one law, by kind, power, window and column; and the tallies.

    Both samples are standardised alike, so the test is valid whatever the law is.
    """
    picked = selection(ours.sample) + selection(theirs.sample)
    leaps = bool(ours.sample.tolerance)

    def add(tally: Tally, gaps: np.ndarray, variance: np.ndarray, slack: np.ndarray) -> None:
        sd = np.sqrt(variance + FLOOR)
        z = np.clip(gaps / sd, -CLIP, CLIP)
        shift = leaps * slack / sd + picked
        # Centred on what z² averages, so that a replicate with fewer records is no different.
        level = variance / (variance + FLOOR)
        wider = 2 * shift + shift**2 + leaps * ours.prediction.loose + CLIP * picked
        tally.add(z, ~np.isnan(z), (shift, wider), square=level)

    both = []
    for survey in (ours, theirs):
        tallies = [Tally(ours.windows, centre.shape[1]) for _ in (START, STEP)]
        for counts in survey.levelled(survey.sample):
            add(tallies[START], counts - centre, variance, ours.prediction.slack)
        if ours.steps and theirs.steps and survey.steps:
            counts, ahead = survey.steps
            add(tallies[STEP], counts - ahead.mean, ahead.variance, ahead.slack)
        both.append(tallies)
    p = np.full((2, *both[0][START].total.shape), np.nan)
    for kind, (mine, other) in enumerate(zip(*both, strict=True)):
        if mine.replicates:
            p[kind] = mine.against(other)
    return p, both[0], both[1]
