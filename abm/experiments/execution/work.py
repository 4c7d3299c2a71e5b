"""Makes the parts of one span. This is all that a worker does, here or on a cluster."""

from __future__ import annotations

import json
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from abm.engines.core.runs import Runs
from abm.engines.simulate import simulate
from abm.errors import InputError, RunError
from abm.experiments.settings.experiment import Experiment, resolve
from abm.experiments.storage.details import clipped_table, limit_note, place_labels, trait_table
from abm.experiments.storage.parts import Part, Span, encode
from abm.experiments.storage.tables import (
    bin_columns,
    count_table,
    failure_table,
    labels,
    stacked,
    tabulate_places,
    with_moments,
    with_weather,
)
from abm.experiments.storage.versions import version_of
from abm.limits.core.trajectory import NoLimit, Trajectory
from abm.rules.model.saving import from_json, to_json
from abm.rules.system.draws import draw
from abm.rules.system.inside import through_last_mark, up_to_row
from abm.rules.system.setup import Setup

Columns = Mapping[str, Sequence[str]]  # the "counts", "moments", "bins" and "weather" of any point
Tables = Iterator[tuple[str, pa.Table]]


class Done(NamedTuple):
    tables: Mapping[str, Part]
    seconds: float

    def encoded(self) -> Done:
        """As Parquet, for a part that has to travel."""
        began = time.perf_counter()
        tables = {name: encode(part) for name, part in self.tables.items()}
        return Done(tables, self.seconds + time.perf_counter() - began)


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
    return Done(tables, time.perf_counter() - began)


def _simulated(
    one: Experiment, setup: Setup, replicates: range, workers: int, mapped: Sequence[int] = ()
) -> Runs:
    return simulate(
        setup,
        one.engine,
        size=one.size,
        seed=one.seed,
        replicates=replicates,
        workers=workers,
        tolerance=one.tolerance,
        max_population=one.max_population,
        age_bins=one.age_bins,
        mapped=tuple(mapped),
    )


def _reached(runs: Runs, rows: np.ndarray) -> np.ndarray:
    """By replicate, which of these rows it got to."""
    reached = np.ones((len(runs.replicates), len(rows)), bool)
    for replicate, failure in runs.failures.items():
        reached[runs.replicates.index(replicate)] = rows < failure.row
    return reached


def _of_runs(
    experiment: Experiment,
    columns: Columns,
    point: int,
    head: Mapping[str, pa.Array],
    setup: Setup,
    runs: Runs,
    rows: np.ndarray,
) -> pa.Table:
    """The counts and the weather in those of these rows that each replicate reached."""
    reached = _reached(runs, rows)
    counts = setup.tabulate(runs.counts[:, rows], rows)[reached]
    table = count_table(head, setup.system.columns, counts, columns["counts"])
    if runs.moments is not None:
        moments = runs.moments[:, rows][reached]
        table = with_moments(table, setup.system, moments, columns["moments"])
    weather = _weather(experiment.at(point), setup, runs, rows)
    return with_weather(experiment, table, weather, columns["weather"])


def _weather(one: Experiment, setup: Setup, runs: Runs, rows: np.ndarray) -> dict[str, np.ndarray]:
    if not setup.inputs.climates:
        return {}
    drawn = draw(setup, one.seed, runs.replicates, one.size).columns(rows)
    return {name: values[_reached(runs, rows)] for name, values in drawn.items()}


def _mean_weather(setup: Setup) -> dict[str, float]:
    return {climate.name: climate.law.mean for climate in setup.inputs.climates.values()}


def _by_place(
    experiment: Experiment,
    columns: Columns,
    head: Mapping[str, pa.Array],
    setup: Setup,
    counts: np.ndarray,
    weather: Mapping[str, Any],
) -> pa.Table:
    """`counts` are by row of `head`, place and column."""
    assert setup.places is not None
    head = place_labels(experiment, head, setup.places.numbers)
    flat = counts.reshape(-1, counts.shape[-1])
    table = count_table(head, setup.system.columns, flat, columns["counts"])
    shared = {
        name: np.repeat(np.broadcast_to(values, len(counts)), len(setup.places))
        for name, values in weather.items()
    }
    return with_weather(experiment, table, shared, columns["weather"])


def _of_limit(
    experiment: Experiment,
    columns: Columns,
    head: Mapping[str, pa.Array],
    setup: Setup,
    solved: Trajectory,
    rows: np.ndarray,
    size: float,
) -> pa.Table:
    counts = setup.tabulate(solved.states[rows] * size, rows)
    table = count_table(head, setup.system.columns, counts, columns["counts"])
    moments = None if solved.moments is None else solved.moments[rows]
    table = with_moments(table, setup.system, moments, columns["moments"])
    return with_weather(experiment, table, _mean_weather(setup), columns["weather"])


def _agents(
    experiment: Experiment, columns: Columns, point: int, replicates: range, workers: int
) -> Tables:
    one, rows = experiment.at(point), experiment.rows(point)
    setup, mapped = one.marked, rows[one.mapped()]
    plain = setup.timeline.plain
    runs = _simulated(one, setup, replicates, workers, plain[mapped].tolist())
    reached = _reached(runs, plain[rows])
    which, row = np.nonzero(reached)
    head = labels(experiment, point, rows[row], which + replicates.start)
    yield "agents", _of_runs(experiment, columns, point, head, setup, runs, plain[rows])
    if runs.ages is not None:
        names = bin_columns(setup.system, one.age_bins)
        binned = runs.ages[which, plain[rows[row]]].reshape(-1, len(names))
        yield "ages", count_table(head, names, binned, columns["bins"])
    if runs.traits is not None and runs.clipped is not None:
        yield "traits", trait_table(experiment, head, setup, runs.traits[which, plain[rows[row]]])
        yield "clipped", clipped_table(experiment, point, replicates, runs.clipped)
    if runs.places is not None and len(mapped):
        which, row = np.nonzero(_reached(runs, plain[mapped]))
        head = labels(experiment, point, mapped[row], which + replicates.start)
        counts = tabulate_places(setup, runs.places, plain[mapped])[which, row]
        weather = _weather(one, setup, runs, plain[mapped])
        yield "places", _by_place(experiment, columns, head, setup, counts, weather)
    if one.watched:
        yield "within", _within(experiment, columns, point, setup, runs)
    if runs.failures:
        failures = sorted(runs.failures.items())
        failed: dict[int | None, tuple[int, str]] = {
            n: (int(np.searchsorted(plain, row)), why) for n, (row, why) in failures
        }
        yield "failures", failure_table(experiment, point, failed)


def _within(
    experiment: Experiment, columns: Columns, point: int, setup: Setup, runs: Runs
) -> pa.Table:
    rows = setup.timeline.inside_rows
    reached = _reached(runs, rows)
    which, row = np.nonzero(reached)
    head = labels(experiment, point, rows[row], which + runs.replicates.start, setup.timeline)
    return _of_runs(experiment, columns, point, head, setup, runs, rows)


def replayed(
    experiment: Experiment, columns: Columns, span: Span, agents: pa.Table, workers: int
) -> pa.Table | None:
    """A span's part of `within`, from running its replicates again as far as is needed.

    None if they do not pass through the counts in `agents`, which another release may have made.
    """
    pieces = []
    for point in span.points:
        one, rows = experiment.at(point), experiment.rows(point)
        setup, plain = one.marked, one.marked.timeline.plain[rows]
        # It goes on to a recorded row after the last mark, by which the runs can be recognised.
        shared = np.searchsorted(plain, setup.timeline.inside_rows.max(initial=1)) + 1
        plain, setup = plain[:shared], up_to_row(setup, plain[:shared][-1])
        runs = _simulated(one, setup, span.replicates, workers)
        held = (
            agents.filter(agents["point"].to_numpy() == point) if one is not experiment else agents
        )
        numbers = held["replicate"].to_numpy()
        early = np.arange(len(numbers)) - np.searchsorted(numbers, numbers) < len(plain)
        names = [compartment.name for compartment in setup.system.compartments]
        again = runs.counts[:, plain][_reached(runs, plain)]
        if not np.array_equal(stacked(held, names)[early], again):
            return None
        pieces.append(_within(experiment, columns, point, setup, runs))
    return pa.concat_tables(pieces).sort_by("replicate")


def limit_tables(experiment: Experiment, columns: Columns, point: int) -> Tables:
    """A limit that cannot be solved has NaN after its start, and a failure or a note."""
    from abm.limits.solve import solve

    one, setup, rows = experiment.at(point), experiment.setup(point), experiment.rows(point)
    names, mapped = bin_columns(setup.system, one.age_bins), rows[one.mapped()]
    try:
        solved = solve(setup, age_bins=one.age_bins, mapped=tuple(mapped.tolist()))
    except RunError as error:
        solved = _unsolved(setup, len(names))
        solved.states[0] = setup.densities
        if isinstance(error, NoLimit):
            yield "limit_notes", limit_note(experiment, point, None, str(error))
        else:
            yield "failures", failure_table(experiment, point, {None: (1, str(error))})
    head = labels(experiment, point, rows)
    yield "limit", _of_limit(experiment, columns, head, setup, solved, rows, one.size)
    if names and solved.ages is not None:
        binned = solved.ages[rows].reshape(len(rows), -1) * one.size
        yield "limit_ages", count_table(head, names, binned, columns["bins"])
    if solved.traits is not None and setup.scales:
        yield "limit_traits", trait_table(experiment, head, setup, solved.traits[rows] * one.size)
    if solved.places is not None and len(mapped):
        head = labels(experiment, point, mapped)
        counts = tabulate_places(setup, solved.places * one.size, mapped)
        weather = _mean_weather(setup)
        yield "limit_places", _by_place(experiment, columns, head, setup, counts, weather)
    if solved.error and (setup.scales or setup.places is not None):
        yield "limit_notes", limit_note(experiment, point, solved.error)
    if one.watched:
        yield "limit_within", limit_within(experiment, columns, point)


def _unsolved(setup: Setup, bins: int = 0) -> Trajectory:
    rows = len(setup.timeline.times)
    return Trajectory(np.full((rows, len(setup.densities)), np.nan), np.full((rows, bins), np.nan))


def limit_within(experiment: Experiment, columns: Columns, point: int) -> pa.Table:
    """NaN where the limit cannot be solved, which `limit_tables` records."""
    from abm.limits.solve import solve

    one = experiment.at(point)
    setup = through_last_mark(one.marked)
    rows, solved = setup.timeline.inside_rows, _unsolved(setup)
    with suppress(RunError):
        solved = solve(setup) if len(rows) else solved
    head = labels(experiment, point, rows, marked=setup.timeline)
    return _of_limit(experiment, columns, head, setup, solved, rows, one.size)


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
    return work(*_unpack(packed), span).encoded()
