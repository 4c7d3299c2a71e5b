"""Makes the parts of one span. This is all that a worker does, here or on a cluster."""

from __future__ import annotations

import json
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from abm.engines.simulate import simulate
from abm.errors import InputError, RunError
from abm.experiments.settings.experiment import Experiment, resolve
from abm.experiments.storage.parts import Span, encode
from abm.experiments.storage.tables import bin_columns, count_table, failure_table, labels
from abm.experiments.storage.versions import version_of
from abm.rules.model.saving import from_json, to_json

Columns = Mapping[str, Sequence[str]]  # the "counts" and "bins" that any point of a sweep has
Tables = Iterator[tuple[str, pa.Table]]


class Done(NamedTuple):
    tables: dict[str, bytes]
    seconds: float


def work(experiment: Experiment, columns: Columns, span: Span, workers: int = 1) -> Done:
    began = time.perf_counter()
    pieces = defaultdict(list)
    for point in span.points:
        try:
            made = (
                _agents(experiment, columns, point, span.replicates, workers)
                if span.replicates
                else limit_tables(experiment, columns, point)
            )
            for name, table in made:
                pieces[name].append(table)
        except InputError as error:
            at = f"Point {point}, {experiment.points[point]}: " if experiment.points.axes else ""
            raise RunError(f"{at}{error}") from None
    tables = {name: pa.concat_tables(found) for name, found in pieces.items()}
    if len(span.points) > 1 and span.replicates:
        # Then the order of a folder's rows does not depend on where its parts were cut.
        tables = {name: table.sort_by("replicate") for name, table in tables.items()}
    encoded = {name: encode(table) for name, table in tables.items()}
    return Done(encoded, time.perf_counter() - began)


def _agents(
    experiment: Experiment, columns: Columns, point: int, replicates: range, workers: int
) -> Tables:
    one, setup, rows = experiment.at(point), experiment.setup(point), experiment.rows(point)
    runs = simulate(
        setup,
        one.engine,
        size=one.size,
        seed=one.seed,
        replicates=replicates,
        workers=workers,
        tolerance=one.tolerance,
        max_population=one.max_population,
        age_bins=one.age_bins,
    )
    reached = np.ones((len(replicates), len(rows)), bool)
    for replicate, failure in runs.failures.items():
        reached[replicates.index(replicate)] = rows < failure.row
    which, row = np.nonzero(reached)
    head = labels(experiment, point, rows[row], which + replicates.start)
    counts = setup.tabulate(runs.counts[:, rows], rows)[reached]
    yield "agents", count_table(head, setup.system.columns, counts, columns["counts"])
    if runs.ages is not None:
        names = bin_columns(setup.system, one.age_bins)
        binned = runs.ages[which, rows[row]].reshape(-1, len(names))
        yield "ages", count_table(head, names, binned, columns["bins"])
    if runs.failures:
        yield "failures", failure_table(experiment, point, dict(sorted(runs.failures.items())))


def limit_tables(experiment: Experiment, columns: Columns, point: int) -> Tables:
    """A limit that cannot be solved is recorded as failed, with NaN after its start."""
    from abm.limits.solve import solve

    one, setup, rows = experiment.at(point), experiment.setup(point), experiment.rows(point)
    names = bin_columns(setup.system, one.age_bins)
    try:
        solved = solve(setup, age_bins=one.age_bins)
        states, ages = solved.states, solved.ages
    except RunError as error:
        states = np.full((len(setup.timeline.times), len(setup.densities)), np.nan)
        states[0], ages = setup.densities, np.full((len(states), len(names)), np.nan)
        yield "failures", failure_table(experiment, point, {None: (1, str(error))})
    head = labels(experiment, point, rows)
    counts = setup.tabulate(states[rows] * one.size, rows)
    yield "limit", count_table(head, setup.system.columns, counts, columns["counts"])
    if names and ages is not None:
        binned = ages[rows].reshape(len(rows), -1) * one.size
        yield "limit_ages", count_table(head, names, binned, columns["bins"])


def pack(experiment: Experiment, columns: Columns) -> str:
    """All that a worker needs, as text: no shared storage, and no code of the user's."""
    model, settings = to_json(experiment.model), experiment.settings()
    return json.dumps([version_of("abm"), model, settings, columns])


@lru_cache(maxsize=4)
def _unpack(packed: str) -> tuple[Experiment, Any]:
    version, model, settings, columns = json.loads(packed)
    if version != version_of("abm"):
        raise RunError(f"A worker has abm {version_of('abm')}. Install abm {version} on them all.")
    return resolve(from_json(model), **settings), columns


def work_packed(packed: str, name: str) -> Done:
    span = Span.named(name)
    assert span is not None
    return work(*_unpack(packed), span)
