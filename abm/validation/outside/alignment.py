"""Places the records of someone else's runs on the rows of a timeline."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from abm.data.records import Records
from abm.errors import InputError
from abm.experiments.settings.experiment import Experiment, resolve
from abm.rules.system.cutting import cut, events_of
from abm.rules.system.inputs import check_tables
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg, Timeline
from abm.validation.outside.placing import Placing
from abm.validation.outside.reading import where_option
from abm.validation.outside.stopping import Endings, find_stoppers
from abm.validation.statistics.sample import Sample
from abm.validation.statistics.wording import listed, runs
from abm.validation.verdict.reference import hide_after_extinction

MOST_TIMES, MOST_CELLS = 5000, 40_000_000
TIME_DIGITS = 9  # times that agree this far, relative to the last, are one


class Alignment:
    """Turns records into a `sample`, with `notes` on whatever had to be assumed.

    `unfair` says why the runs could look wrong though they are right, if they could.
    """

    def __init__(self, records: Records, experiment: Experiment) -> None:
        self.experiment, self.notes = experiment, list[str]()
        self.unfair: str | None = None
        self.stoppers: tuple[int, ...] = ()
        self.most = max(
            min(MOST_TIMES, MOST_CELLS // records.counts[0].size // len(records.labels)), 2
        )
        self.records = records
        self._sort(records.time)
        setup, row = self._one_flow() if experiment.model.continuous else self._scheduled()
        self.sample = self._sample(setup.rounded(experiment.size), row)

    def _sort(self, moments: np.ndarray) -> np.ndarray:
        """Put the records in order, run by run; gives the moments in that order."""
        order = np.lexsort((moments, self.records.replicate))
        self.records = self.records.take(order)
        return np.asarray(moments[order])

    @property
    def _last(self) -> np.ndarray:
        """Which records are the last of their run."""
        return np.diff(self.records.replicate, append=-1) != 0

    def _find_stoppers(self, moments: np.ndarray) -> np.ndarray:
        """The counts at whose emptying runs were stopped; gives the records where they were."""
        counts, last = self.records.counts, self._last
        self.stoppers = find_stoppers(counts, last, last & (moments < moments.max()))
        if self.stoppers:
            names = listed([self.records.columns[i] for i in self.stoppers])
            self.notes.append(f"Runs stop when they lose {names}, and the tests allow for that.")
        return np.asarray((counts[:, self.stoppers] == 0).any(axis=1))

    def _one_flow(self) -> tuple[Setup, np.ndarray]:
        scale = 10.0 ** np.ceil(np.log10(self.records.time.max()))
        time = np.round(self.records.time / scale, TIME_DIGITS) * scale
        if self._is_log(time, time > 0):
            time = self._carry_forward(time)
        stopped = self._find_stoppers(time)
        times = np.unique(time[~stopped])
        if stopped.any():  # the instant of an extinction counts at the next time on record
            times = np.union1d(times, time.max())
            time[stopped] = times[np.searchsorted(times, time[stopped])]
        times, most = times[times > 0], self.most
        if len(times) > most:
            self.notes.append(f"Of {len(times):,} distinct times, {most:,} spread evenly are used.")
            times = times[np.linspace(0, len(times) - 1, most).astype(int)]
        times = np.append(0.0, times)
        row = np.minimum(np.searchsorted(times, time), len(times) - 1)
        row = np.where((times[row] == time) | stopped, row, -1)
        times = np.array([float(f"{t:.12g}") for t in times])
        setup, kept = _at_times(self.experiment.setup(), times.tolist()), row >= 0
        if len(setup.timeline.times) > len(times):  # an event's row follows the flow's
            records = replace(self.records.take(kept), time=times[row[kept]], elapsed=None)
            placing = Placing(records, setup, self.experiment.size, most)
            self.notes += placing.notes
            row[kept] = placing.row
        return setup, row

    def _is_log(self, time: np.ndarray, flowing: np.ndarray) -> bool:
        """Whether each run has a record at every event, and so at times that depend on its luck."""
        distinct = np.unique(time[flowing])
        if len(distinct) <= 0.5 * flowing.sum() or _is_grid(distinct):
            return False
        flows = (step for step in self.experiment.setup().system.steps if step.flow)
        channels = [channel for step in flows for channel in step.channels]
        jump = max((sum(n for n in c.change.values() if n > 0) for c in channels), default=1)
        jump = max(jump, *(len(c.actors) for c in channels), 1)
        steps = np.nan_to_num(np.abs(np.diff(self.records.counts, axis=0))).max(axis=1)
        steps = steps[~self._last[:-1] & flowing[1:]]
        litters = any(c.random_offspring for c in channels)
        single = len(steps) >= 10 and np.mean(steps <= jump) >= (0.5 if litters else 0.999)
        return bool(single and np.mean(steps > 0) > 0.1)

    def _carry_forward(self, time: np.ndarray) -> np.ndarray:
        """Read a log of events at the experiment's own times, where the last event still holds."""
        grid = self.experiment.setup().timeline.times
        grid = grid[grid <= max(time.max(), grid[1])]
        edges = np.append(0, np.flatnonzero(self._last) + 1)
        picks, times = [], []
        early = self._last & (time < grid[-1])
        ends = self.records.counts[:, find_stoppers(self.records.counts, self._last, early)] == 0
        for first, stop in itertools.pairwise(edges):
            found = np.searchsorted(time[first:stop], grid, side="right") - 1
            # A log that ends as a count empties may have been stopped, with events still to come.
            kept = (found >= 0) & (np.cumsum(ends[first + found].any(axis=1)) <= 1)
            picks.append(first + found[kept])
            times.append(grid[kept])
        self.records = self.records.take(np.concatenate(picks))
        self.notes.append(
            f"The data record every event. Each run is read at {len(grid)} even times up to "
            f"{grid[-1]:g}, and taken to have lasted that long unless it emptied a count."
        )
        return np.concatenate(times)

    def _scheduled(self) -> tuple[Setup, np.ndarray]:
        setup, latest = self.experiment.setup(), self.records.time.max()
        if latest > setup.timeline.times[-1] * (1 + 1e-6):
            period = setup.timeline.period or 1.0
            until = np.ceil(latest / period - 1e-6) * period
            self.experiment = resolve(self.experiment, until=float(until))
            setup = self.experiment.setup()
        placing = Placing(self.records, setup, self.experiment.size, self.most)
        self.notes += placing.notes
        if placing.inside.any():
            elapsed = self.records.elapsed
            if self._is_log(placing.time + (0 if elapsed is None else elapsed), placing.inside):
                raise InputError(
                    f"{self.records.sheet.source} has a record at every event, and the model has a "
                    "schedule. Record the runs at fixed times instead."
                )
        self.records = self.records.take(placing.row >= 0)
        row = self._sort(placing.row[placing.row >= 0])
        self._find_stoppers(row)
        return placing.setup, row

    def _sample(self, setup: Setup, row: np.ndarray) -> Sample:
        records, row = self.records.take(row >= 0), row[row >= 0]
        rows, at = np.unique(row, return_inverse=True)
        counts = np.full((len(records.labels), len(rows), len(records.columns)), np.nan)
        record, column = np.nonzero(~np.isnan(records.counts))
        counts[records.replicate[record], at[record], column] = records.counts[record, column]
        stopped = (records.counts[:, self.stoppers] == 0).any(axis=1)
        clash = (np.abs(counts[records.replicate, at] - records.counts) > 0).any(axis=1)
        if (clash := clash & ~(np.roll(stopped, -1) & self._ends_next(records))).any():
            raise _clash(records, at, int(clash.argmax()))
        self.records, self.places = records, at  # of each record among the sample's rows
        self._allow_for_endings(counts)
        whole = ~(counts[:, :, self.stoppers] == 0).any(axis=(1, 2))
        seen = ~np.isnan(counts[whole])
        hide_after_extinction(counts, self.stoppers)
        return Sample(
            setup,
            self.experiment.size,
            rows,
            records.columns,
            lambda: iter([counts]),
            len(counts),
            seen=None if seen.all() else seen,
            stoppers=self.stoppers,
        )

    @staticmethod
    def _ends_next(records: Records) -> np.ndarray:
        """Which records are followed by the last of their run."""
        last = np.diff(records.replicate, append=-1) != 0
        return np.asarray(np.roll(last, -1) & ~last)

    def _allow_for_endings(self, counts: np.ndarray) -> None:
        """Say why some runs lack the last time. A zero that was not recorded is filled in."""
        seen = ~np.isnan(counts).all(axis=2)
        going = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
        if seen.sum() < 0.5 * going.sum():
            self.notes.append("Runs have times of their own, taken not to depend on their counts.")
            return
        endings = Endings(counts, self.stoppers)
        if not (short := len(endings.runs)):
            return
        if (column := endings.unrecorded_zero()) is not None:
            counts[endings.runs, endings.rows + 1, column] = 0
            self.stoppers = tuple(sorted({*self.stoppers, column}))
            self.notes.append(
                f"{runs(short)} end early, when '{self.records.columns[column]}' is low, and it is "
                "never 0. They are taken to have lost it by the next time, and the tests allow for "
                "that."
            )
        elif (column := endings.depend_on()) is not None:
            side = "high" if endings.lean[column] > 0 else "low"
            self.unfair = (
                f"{runs(short)} end early, when '{self.records.columns[column]}' is {side}, so the "
                "rest are no fair sample. Let every run go on to the end."
            )
        else:
            self.notes.append(f"{runs(short)} lack the last time, which is taken to be by chance.")


def _clash(records: Records, at: np.ndarray, record: int) -> InputError:
    """For two different records of one run at one time. A column may say what sets them apart."""
    same = (records.replicate == records.replicate[record]) & (at == at[record])
    rows = records.rows[same, 0]
    remedy = (
        "Give each run its own number in a column 'replicate', or name that column, as in "
        '--column "id=replicate".'
    )
    for column in records.others:
        if 1 < len(set(column.codes[rows])) == column.codes.max() + 1 < len(column):
            remedy = (
                f"They differ in '{column.name}'. If that is a sweep, choose one value, as in "
                f"{where_option(column)}. If not, {remedy.lower()}"
            )
            break
    return InputError(
        f"{records.line(record)}: this run has another, different record at time "
        f"{records.time[record]:g}. {remedy}"
    )


def _is_grid(times: np.ndarray) -> bool:
    """Whether one gap between times is much the commonest."""
    gaps = np.diff(times)
    if len(gaps) < 2:
        return True
    return bool(
        np.unique(np.round(gaps / gaps.mean(), 2), return_counts=True)[1].max() > len(gaps) / 4
    )


def _at_times(setup: Setup, times: list[float]) -> Setup:
    """A setup of one flow, recording at these times, of which the first is 0."""
    leg = Leg(0, 0.0, times[-1], times[-1], tuple(times[1:]), 1)
    model, system, values = setup.model, setup.system, setup.parameters
    stages = ("start", *[system.steps[0].name] * len(leg.marks))
    years = {name: np.zeros(len(times), dtype=int) for name in setup.system.cycles}
    timeline = Timeline((leg,), np.array(times), stages, years, (), None, None)
    if (cuts := setup.inputs.cuts(system, leg.end)) or model.events:
        timeline = cut(model, system, timeline, cuts, events_of(model, values, leg.end))
    check_tables(model, values, timeline)
    return replace(setup, timeline=timeline)
