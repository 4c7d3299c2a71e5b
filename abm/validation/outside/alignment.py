"""Places the records of someone else's runs on the rows of a timeline."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from abm.data.reader import Table
from abm.errors import InputError, suggest
from abm.experiments.settings.experiment import Experiment, resolve
from abm.limits.solve import solve
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg, Timeline
from abm.validation.statistics.sample import Sample
from abm.validation.statistics.wording import listed, runs
from abm.validation.verdict.reference import hide_after_extinction

MOST_TIMES, MOST_CELLS = 5000, 40_000_000
TIME_DIGITS = 9  # times that agree this far, relative to the last, are one


class Alignment:
    """Turns a table into a `sample`, with `notes` on whatever had to be assumed."""

    def __init__(self, table: Table, experiment: Experiment) -> None:
        self.table, self.experiment, self.notes = table, experiment, list[str]()
        self.order = np.lexsort((table.time, table.replicate))
        self.run, self.time = table.replicate[self.order], table.time[self.order]
        self.counts = table.counts[self.order]
        self.last = np.append(self.run[1:] != self.run[:-1], True)  # of each run's records
        self.species = [
            i for i, name in enumerate(table.columns) if name in experiment.model.by_name
        ]
        self.stoppers: tuple[int, ...] = ()
        if experiment.model.continuous:
            setup, row = self._one_flow()
        else:
            setup, row = self._scheduled()
        self.sample = self._sample(setup.rounded(experiment.size), row)

    def _line(self, record: int) -> str:
        return self.table.line(self.order[record])

    def _find_stoppers(self) -> np.ndarray:
        """The species at whose extinction runs were stopped; gives the records where they were."""
        early = self.last & (self.time < self.time.max())
        zero = self.counts == 0
        self.stoppers = tuple(
            i
            for i in self.species
            if (zero[:, i] & early).any() and not (zero[:, i] & ~self.last).any()
        )
        if self.stoppers:
            names = listed([self.table.columns[i] for i in self.stoppers])
            self.notes.append(f"Runs stop when they lose {names}, and the tests allow for that.")
        return np.asarray(self.last & zero[:, self.stoppers].any(axis=1))

    def _one_flow(self) -> tuple[Setup, np.ndarray]:
        scale = 10.0 ** np.ceil(np.log10(self.time.max()))
        self.time = np.round(self.time / scale, TIME_DIGITS) * scale
        if self._is_log():
            self._carry_forward()
        stopped = self._find_stoppers()
        times = np.unique(self.time[~stopped])
        if stopped.any():  # the instant of an extinction counts at the next time on record
            times = np.union1d(times, self.time.max())
            self.time[stopped] = times[np.searchsorted(times, self.time[stopped])]
        times = times[times > 0]
        most = max(
            min(MOST_TIMES, MOST_CELLS // (len(self.table.labels) * self.counts.shape[1])), 2
        )
        if len(times) > most:
            self.notes.append(f"Of {len(times):,} distinct times, {most:,} spread evenly are used.")
            times = times[np.linspace(0, len(times) - 1, most).astype(int)]
        times = np.append(0.0, times)
        row = np.minimum(np.searchsorted(times, self.time), len(times) - 1)
        row = np.where((times[row] == self.time) | stopped, row, -1)
        return _at_times(self.experiment.setup(), [float(f"{t:.12g}") for t in times]), row

    def _is_log(self) -> bool:
        """Whether each run has a record at every event, and so at times that depend on its luck."""
        channels = self.experiment.setup().system.steps[0].channels
        jump = max((sum(n for n in c.change.values() if n > 0) for c in channels), default=1)
        jump = max(jump, *(len(c.actors) for c in channels), 1)
        steps = np.nan_to_num(np.abs(np.diff(self.counts, axis=0))).max(axis=1)[~self.last[:-1]]
        later = self.time[self.time > 0]
        distinct = np.unique(later)
        own_times = len(distinct) > 0.5 * len(later) and not _is_grid(distinct)
        litters = any(c.random_offspring for c in channels)
        single = len(steps) >= 10 and np.mean(steps <= jump) >= (0.5 if litters else 0.999)
        return bool(own_times and single and np.mean(steps > 0) > 0.1)

    def _carry_forward(self) -> None:
        """Read a log of events at the experiment's own times, where the last event still holds."""
        grid = self.experiment.setup().timeline.times
        grid = grid[grid <= max(self.time.max(), grid[1])]
        edges = np.append(0, np.flatnonzero(self.last) + 1)
        picks, times = [], []
        for first, stop in itertools.pairwise(edges):
            found = np.searchsorted(self.time[first:stop], grid, side="right") - 1
            picks.append(first + found[found >= 0])
            times.append(grid[found >= 0])
        pick, self.time = np.concatenate(picks), np.concatenate(times)
        self.order, self.run, self.counts = self.order[pick], self.run[pick], self.counts[pick]
        self.last = np.append(self.run[1:] != self.run[:-1], True)
        self.notes.append(
            f"The data record every event. Each run is read at {len(grid)} even times up to "
            f"{grid[-1]:g}, and taken to have lasted that long."
        )

    def _scheduled(self) -> tuple[Setup, np.ndarray]:
        setup = self.experiment.setup()
        if self.time.max() > setup.timeline.times[-1] * (1 + 1e-6):
            period = setup.timeline.period or 1.0
            until = np.ceil(self.time.max() / period - 1e-6) * period
            self.experiment = resolve(self.experiment, until=float(until))
            setup = self.experiment.setup()
        times, stages = setup.timeline.times, np.array(setup.timeline.stages)
        distinct = np.unique(times)
        nearest = distinct[np.searchsorted((distinct[1:] + distinct[:-1]) / 2, self.time)]
        off = np.abs(nearest - self.time) > 0.05 * np.diff(distinct).min(initial=1.0)
        if off.any():
            record = int(off.argmax())
            raise InputError(
                f"{self._line(record)}: '{setup.model.name}' has no stage at time "
                f"{self.time[record]:g}; the nearest is at {nearest[record]:g}. Give times in the "
                f"model's unit ({setup.model.time_unit or 'that of its schedule'})."
            )
        self.time = nearest
        self._find_stoppers()
        first, stop = (np.searchsorted(times, nearest, side=side) for side in ("left", "right"))
        if self.table.stage is not None:
            return setup, self._by_stage(stages, first, stop)
        # Stages that share a time come in their order, if the data have them all.
        groups = pd.Series(first).groupby([self.run, first])
        row = np.minimum(first + groups.cumcount().to_numpy(), stop - 1)
        open_ = groups.transform("size").to_numpy() < stop - first
        if open_.any():
            row[open_] = self._likeliest(setup, first, stop, open_)
        return setup, row

    def _by_stage(self, stages: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
        assert self.table.stage is not None
        named, folded = self.table.stage[self.order], np.char.lower(stages)
        turn = pd.Series(first).groupby([self.run, first, named]).cumcount().to_numpy()
        row, met = np.full(len(first), -1), np.zeros(len(first), dtype=int)
        for offset in range(int((stop - first).max())):  # a stage may come twice at one time
            here = np.minimum(first + offset, stop - 1)
            match = ((folded[here] == named) | (stop == 1)) & (first + offset < stop)
            row = np.where(match & (met <= turn), here, row)
            met += match
        if (row < 0).any():
            record = int(np.argmax(row < 0))
            choices = stages[first[record] : stop[record]]
            raise InputError(
                f"{self._line(record)}: there is no stage '{named[record]}' at time "
                f"{self.time[record]:g}. {suggest(named[record], choices)}"
            )
        return row

    def _likeliest(
        self, setup: Setup, first: np.ndarray, stop: np.ndarray, open_: np.ndarray
    ) -> np.ndarray:
        """Where stages share a time and the data name none, the one whose limit is nearest."""
        places = [setup.system.columns.index(name) for name in self.table.columns]
        limit = setup.tabulate(solve(setup).states * self.experiment.size)[:, places]
        first, stop, counts = first[open_], stop[open_], self.counts[open_]
        options = [np.maximum(stop - 1 - back, first) for back in range(int((stop - first).max()))]
        gaps = [np.nansum(np.abs(np.sqrt(counts) - np.sqrt(np.abs(limit[o])))) for o in options]
        row = options[int(np.argmin(gaps))]
        stage = setup.timeline.stages[row[-1]]
        self.notes.append(
            f"More than one stage falls at time {self.time[open_][-1]:g}. Such records are taken "
            f"as '{stage}', which fits them best; a column 'stage' would settle it."
        )
        return np.asarray(row)

    def _sample(self, setup: Setup, row: np.ndarray) -> Sample:
        kept = np.flatnonzero(row >= 0)
        rows, at = np.unique(row[kept], return_inverse=True)
        shape = (len(self.table.labels), len(rows), self.counts.shape[1])
        counts = np.full(shape, np.nan)
        counts[self.run[kept], at] = self.counts[kept]
        stopped = self.last[kept] & (self.counts[kept][:, self.stoppers] == 0).any(axis=1)
        clash = (np.abs(counts[self.run[kept], at] - self.counts[kept]) > 0).any(axis=1)
        if (clash & ~np.roll(stopped, -1)).any():
            record = kept[np.argmax(clash)]
            raise InputError(
                f"{self._line(record)}: this run has another, different record at time "
                f"{self.time[record]:g}. Give each run its own number in a column 'replicate', or "
                'name that column, as in --column "id=replicate".'
            )
        whole = ~(counts[:, :, self.stoppers] == 0).any(axis=(1, 2))
        seen = ~np.isnan(counts[whole])
        share = seen.any(axis=2).mean() if seen.size else 1.0
        if short := np.count_nonzero(~seen[:, -1].any(axis=1)) * (share >= 0.5):
            self.notes.append(
                f"{runs(int(short))} lack the last time, which is taken to be by chance."
            )
        if share < 0.5:
            self.notes.append("Runs have times of their own, taken not to depend on their counts.")
        hide_after_extinction(counts, self.stoppers)
        return Sample(
            setup,
            self.experiment.size,
            rows,
            self.table.columns,
            lambda: iter([counts]),
            len(counts),
            seen=None if seen.all() else seen,
            stoppers=self.stoppers,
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
    stages = ("start", *[setup.timeline.stages[1]] * len(leg.marks))
    years = {name: np.zeros(len(times), dtype=int) for name in setup.system.cycles}
    return replace(setup, timeline=Timeline((leg,), np.array(times), stages, years, (), None, None))
