"""Data and a model, joined: all that a likelihood needs but the values of the parameters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from abm.data.names import TIME
from abm.experiments.settings.experiment import Experiment
from abm.experiments.settings.readers import INITIAL
from abm.fitting.dataset import SIZE, Dataset
from abm.fitting.observation import increase
from abm.fitting.treatments import Treatment, Values
from abm.limits.solve import why_no_limit
from abm.rules.model.values import initial_names, resolve_initial
from abm.rules.system.setup import Setup
from abm.validation.statistics.wording import listed


class Problem:
    """Observations read the `counted` columns of the runs, and the increases of the `renewed`.

    Args:
        further: The values of parameters that only observations have.
    """

    def __init__(
        self, experiment: Experiment, dataset: Dataset, further: Values, free: Collection[str] = ()
    ) -> None:
        self.experiment, self.further, self.free = experiment, further, tuple(free)
        self.dataset = dataset = _started(experiment, dataset, free)
        self.observations, self.shape = dataset.observations, dataset.values.shape
        alike = defaultdict(list)
        for record, series in enumerate(dataset.records.replicate):
            alike[tuple(dataset.own[series].items())].append(record)
        self.treatments = [
            Treatment(experiment, dataset, np.array(records), free) for records in alike.values()
        ]
        read = {name for each in self.observations for name in each.reads}
        columns = experiment.outline().system.columns
        self.counted = [name for name in columns if name in read]
        self.renewed = [name for name in columns if increase(name) in read]
        self._names = [*self.counted, *map(increase, self.renewed)]
        self._members: dict[Treatment, tuple[np.ndarray, np.ndarray]] = {}
        self._by_record = self._varying(read - set(columns))
        self._fixed = {SIZE: experiment.size, **experiment.parameters, **further}

    def _varying(self, read: set[str]) -> dict[str, np.ndarray]:
        dataset, series = self.dataset, self.dataset.records.replicate
        own = {
            name: np.array([each[name] for each in dataset.own])[series]
            for name in read & set(dataset.own[0])
        }
        timed = {TIME: dataset.records.time} if TIME not in self.experiment.parameters else {}
        return {**timed, **own, **dataset.covariates}

    @property
    def notes(self) -> tuple[str, ...]:
        placing = [note for treatment in self.treatments[:1] for note in treatment.notes]
        return (*self.dataset.notes, *placing)

    @cached_property
    def no_limit(self) -> str:
        """Why the model has no limit; empty if it has."""
        return why_no_limit(self.treatments[0].setup({}))

    def head(self, count: int) -> Problem:
        """With only the first records of each series."""
        return Problem(self.experiment, self.dataset.head(count), self.further, self.free)

    def setups(self, values: Values) -> Iterator[tuple[Treatment, Setup]]:
        made: dict[Any, Setup] = {}
        for treatment in self.treatments:
            if treatment.kind in made:
                yield treatment, treatment.setup_like(made[treatment.kind])
            else:
                yield treatment, made.setdefault(treatment.kind, treatment.setup(values))

    def members(self, treatment: Treatment, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
        """Zeros and ones by row, column and compartment: for the `counted`, and the `renewed`."""
        if treatment not in self._members:
            read = [*map(setup.system.columns.index, (*self.counted, *self.renewed))]
            rows = range(len(setup.timeline.times))
            matrices, split = np.array([setup.membership(k)[read] for k in rows]), len(self.counted)
            self._members[treatment] = matrices[:, :split], matrices[:, split:]
        return self._members[treatment]

    def sights(self, treatment: Treatment, setup: Setup, counts: np.ndarray) -> np.ndarray:
        """What observations read of whole runs: from (…, row, compartment) to (…, record, name)."""
        counted, renewed = (
            (each @ counts[..., None])[..., 0] for each in self.members(treatment, setup)
        )
        gains = renewed[..., treatment.rows, :] - renewed[..., treatment.rows_before, :]
        return np.concatenate([counted[..., treatment.rows, :], gains], axis=-1)

    def reading(self, values: Values, records: Any, sights: np.ndarray) -> dict[str, Any]:
        """`sights` has the `counted` and then the increases, on its last axis."""
        own = {name: held[records] for name, held in self._by_record.items()}
        seen = {name: sights[..., i] for i, name in enumerate(self._names)}
        return {**self._fixed, **values, **own, **seen}


def _started(experiment: Experiment, dataset: Dataset, free: Collection[str]) -> Dataset:
    """An exact count at time 0 is the start of its series, unless the user has set that start."""
    model, records = experiment.model, dataset.records
    setup, defaults = experiment.outline(), resolve_initial(experiment.model, {})
    own, changed = [dict(each) for each in dataset.own], dict[str, None]()
    for column, each in enumerate(dataset.observations):
        name = each.name
        if not (each.exact and each.reads == (name,) and name in initial_names(model)):
            continue
        members, species = setup.system.groups.get(name, ()), name.partition(".")[0]
        chosen = {*free, *dataset.own[0]}
        if len(members) != 1 or {INITIAL + name, INITIAL + species} & chosen:
            continue
        given = [experiment.initial.get(n) for n in (name, species)]
        if given != [defaults.get(n) for n in (name, species)]:
            continue
        if not all(isinstance(start, float | int | None) for start in given):
            continue
        for record in np.flatnonzero((dataset.position == 0) & (records.time == 0)):
            series, count = own[records.replicate[record]], dataset.values[record, column]
            size = series.get(SIZE, experiment.size)
            if dataset.seen[record, column] and count != setup.counts(size)[members[0]]:
                series[INITIAL + name], changed[name] = (
                    count / size / len(setup.places or [0]),
                    None,
                )
    if not changed:
        return dataset
    note = (
        f"The records at time 0 give the start of {listed(list(changed), 12)}, and not the model."
    )
    return replace(dataset, own=tuple(own), notes=(*dataset.notes, note))
