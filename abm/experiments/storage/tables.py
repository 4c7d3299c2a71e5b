"""Turns the arrays of engines and limits into the rows of a result's tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from abm.experiments.settings.experiment import Experiment
from abm.rules.model.definition import Model
from abm.rules.system.channels import System
from abm.rules.system.timeline import Timeline


def bin_columns(system: System, bins: int) -> list[str]:
    """The columns of the age tables: equal bins from age 0 to the greatest age."""
    return [f"{system.compartments[i].name}.bin{k}" for i in system.aged for k in range(bins)]


def elapsed_column(model: Model) -> str:
    """A model's own name wins, and none of its names starts with an underscore."""
    taken = "elapsed" in (*model.by_name, *model.columns, *model.parameters, *model.counters)
    return "_elapsed" if taken else "elapsed"


def labels(
    experiment: Experiment,
    point: int,
    rows: np.ndarray,
    replicates: np.ndarray | None = None,
    marked: Timeline | None = None,
) -> dict[str, pa.Array]:
    """The columns that say which row is which.

    `rows` are places in the point's timeline; or, for rows inside flows, in the one `marked`.
    """
    timeline, sweep = marked or experiment.setup(point).timeline, experiment.points
    columns = {} if replicates is None else {"replicate": pa.array(replicates, pa.int64())}
    columns["time"] = pa.array((timeline.ends if marked else timeline.times)[rows], pa.float64())
    columns["stage"] = pa.array(timeline.stages, pa.string()).take(rows)
    if marked:
        columns[elapsed_column(experiment.model)] = pa.array(timeline.clocks[rows], pa.float64())
    if sweep.axes:
        columns["point"] = pa.array(np.full(len(rows), point, np.int64))
    for name, place in sweep.places(np.array(point)).items():
        columns[name] = pa.repeat(sweep.cells[name][place].item(), len(rows))
    return columns


def count_table(
    head: Mapping[str, pa.Array], names: Sequence[str], counts: np.ndarray, columns: Sequence[str]
) -> pa.Table:
    """`counts`, by row and name, under `columns`. A state that this point lacks holds zeros."""
    held = dict(zip(names, counts.T, strict=True))
    nobody = np.zeros(len(counts), counts.dtype)
    return pa.table({**head, **{name: held.get(name, nobody) for name in columns}})


def with_weather(
    experiment: Experiment, table: pa.Table, weather: Mapping[str, Any], names: Sequence[str]
) -> pa.Table:
    """Adds a column for each environment. One that this point lacks holds NaN.

    Where a parameter is swept over draws, its column says which, and `name.drawn` holds the values.
    """
    for name in names:
        values = np.broadcast_to(weather.get(name, np.nan), len(table)).astype(float)
        table = table.append_column(name + ".drawn" * (name in experiment.points.names), [values])
    return table


def failure_table(
    experiment: Experiment, point: int, failed: Mapping[int | None, tuple[int, str]]
) -> pa.Table:
    """From replicate (None for the limit) to the first row that it missed, and why."""
    rows = np.array([row for row, _ in failed.values()], np.int64)
    return pa.table(
        {
            "replicate": pa.array(list(failed), pa.int64()),
            **labels(experiment, point, rows),
            "message": pa.array([message for _, message in failed.values()], pa.string()),
        }
    )


def stacked(table: pa.Table, names: Sequence[str]) -> np.ndarray:
    """Some columns as an array, by row and name."""
    return np.stack([table[name].to_numpy() for name in names], axis=-1)
