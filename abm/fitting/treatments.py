"""The series that share a start and parameters, and so one setup with a row for each record."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from abm.errors import InputError
from abm.experiments.settings.experiment import Experiment, resolve
from abm.experiments.settings.merging import split_values
from abm.experiments.settings.readers import INITIAL
from abm.fitting.dataset import SIZE, Dataset
from abm.rules.model.checks import blame
from abm.rules.system.inside import up_to_row, with_marks
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import MOST_LEGS, Timeline
from abm.validation.outside.placing import Placing

Values = Mapping[str, float]  # of parameters, and of starting densities as `initial.NAME`


def with_values(experiment: Experiment, values: Values) -> Experiment:
    """Unchecked until its setup is made. Names that the model lacks are left out."""
    parameters, initial = split_values(values)
    known = {name: value for name, value in parameters.items() if name in experiment.parameters}
    return replace(
        experiment,
        parameters={**experiment.parameters, **known},
        initial={**experiment.initial, **initial},
    )


def lasting(experiment: Experiment, time: float) -> Experiment:
    """Until this time or, under a schedule, until the first recorded stage from then on."""
    if experiment.model.continuous:
        return replace(experiment, until=time or experiment.until)
    timeline = experiment.outline().timeline
    if time > timeline.times[-1] * (1 + 1e-6):
        period = timeline.period or 1.0
        until = float(np.ceil(time / period - 1e-6) * period)
        timeline = replace(experiment, until=until).outline().timeline
    later = timeline.times[timeline.times > 0]
    return replace(experiment, until=float(later[np.searchsorted(later, time * (1 - 1e-6))]))


class Treatment:
    """`records` are places in the dataset, and `rows` has the row of each in the setup."""

    def __init__(
        self, experiment: Experiment, dataset: Dataset, records: np.ndarray, free: Collection[str]
    ) -> None:
        self.dataset, self.records, self.notes = dataset, records, list[str]()
        self.own = dataset.own[dataset.records.replicate[records[0]]]
        self.series = np.unique(dataset.records.replicate[records], return_inverse=True)[1]
        if self.own:
            parameters, initial = split_values({n: v for n, v in self.own.items() if n != SIZE})
            whole = {n: int(v) if v in (0, 1) else v for n, v in parameters.items()}
            with blame(dataset.records.line(records[0])):
                experiment = resolve(
                    experiment, parameters=whole, initial=initial, size=self.own.get(SIZE)
                )
        experiment = lasting(experiment, float(dataset.records.time[records].max()))
        if experiment.model.continuous:
            experiment = replace(experiment, record_every=experiment.until)
        self.experiment, self.size = experiment, experiment.size
        plain = experiment.setup()
        self._legs = plain.timeline.legs
        self._timeline, rows = self._placed(plain)
        order = np.lexsort((rows, self.series))
        self.records, self.rows, self._order = records[order], rows[order], order
        starts = [name for name in free if name.startswith(INITIAL)]
        low, high = (self.setup(dict.fromkeys(starts, level)).densities for level in (1.0, 2.0))
        self._loose, self._plain = low != high, replace(plain, timeline=self._timeline)
        simple = not (plain.inputs or plain.starts or plain.system.aged or plain.system.cycles)
        simple = simple and not plain.system.templated
        steady = simple and not starts and plain.model.continuous and not plain.model.events
        # Treatments of one kind differ only in what no free value bears on.
        self.kind = tuple(plain.parameters.items()) if steady else self

    def _placed(self, plain: Setup) -> tuple[Timeline, np.ndarray]:
        records = self.dataset.records.take(np.sort(self.records))
        if plain.model.continuous:
            flow = next(k for k, leg in enumerate(plain.timeline.legs) if leg.length)
            plain = setup = with_marks(plain, {flow: records.time[records.time > 0].tolist()})
            rows = np.searchsorted(setup.timeline.times, records.time * (1 - 1e-12))
        if plain.model.events or not plain.model.continuous:
            exact = [i for i, each in enumerate(self.dataset.observations) if each.exact]
            exact = [i for i in exact if records.columns[i] in plain.system.columns]
            names = tuple(records.columns[i] for i in exact)
            counts = replace(records, columns=names, counts=records.counts[:, exact])
            placing = Placing(counts, plain, self.size, MOST_LEGS)
            setup, rows, self.notes = placing.setup, placing.row, placing.notes
            if not exact:
                self.notes = [note.replace("fits them best", "comes last") for note in self.notes]
        return up_to_row(setup, max(int(rows.max()), 1)).timeline, rows

    def setup(self, values: Values) -> Setup:
        """Raises `InputError` for values that the model does not allow."""
        plain = with_values(self.experiment, values).setup()
        if plain.timeline.legs == self._legs:
            return replace(plain, timeline=self._timeline)
        timeline, rows = self._placed(plain)
        if not np.array_equal(rows[self._order], self.rows):
            raise InputError("With these values, the records fall at other stages of the schedule.")
        return replace(plain, timeline=timeline)

    def setup_like(self, other: Setup) -> Setup:
        """From that of another of its `kind`, which is much quicker."""
        return replace(self._plain, parameters=other.parameters, values=other.values)

    def founders(self, setup: Setup) -> np.ndarray:
        """Whole numbers, but for a free start: its likelihood is interpolated between them.

        Over places they are always whole, as each place has its own.
        """
        if setup.places is not None:
            return setup.counts(self.size)
        expected, whole = setup.densities * self.size, setup.counts(self.size)
        return np.where(self._loose & (np.abs(expected - whole) > 1e-9), expected, whole)

    @cached_property
    def first(self) -> np.ndarray:
        """Which of its records begin a series."""
        return np.diff(self.series, prepend=-1) != 0

    @cached_property
    def rows_before(self) -> np.ndarray:
        return np.where(self.first, 0, np.roll(self.rows, 1))

    def in_turn(self, *keys: Any) -> Iterator[np.ndarray]:
        """Its records' places, in groups that are alike in these keys, the last one leading."""
        order = np.lexsort(keys)
        changes = np.any(np.diff(np.array(keys)[:, order]), axis=0)
        yield from np.split(order, np.flatnonzero(changes) + 1)

    @cached_property
    def position(self) -> np.ndarray:
        return np.arange(len(self.series)) - np.searchsorted(self.series, self.series)
