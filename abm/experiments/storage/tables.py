"""Turns the arrays of engines and limits into the rows of a result's tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from abm.experiments.settings.experiment import Experiment
from abm.rules.model.definition import Model
from abm.rules.system.channels import System
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Timeline


def bin_columns(system: System, bins: int) -> list[str]:
    """The columns of the age tables: equal bins from age 0 to the greatest age."""
    return [f"{system.compartments[i].name}.bin{k}" for i in system.aged for k in range(bins)]


def trait_names(system: System) -> list[str]:
    return [f"{trait.species}.{trait.name}" for trait in system.traits]


def trait_slices(setup: Setup) -> list[slice]:
    """Where each trait's bins lie among all."""
    ends = np.cumsum([0, *(len(scale.middles) for scale in setup.scales)]).tolist()
    return list(map(slice, ends, ends[1:]))


def moment_columns(system: System) -> list[str]:
    return [f"{name}.{moment}" for name in trait_names(system) for moment in ("mean", "sd")]


def own_column(experiment: Experiment, name: str, *, swept_only: bool = False) -> str:
    """A column of ours gets an underscore where its table has one of the user's by that name."""
    taken = list(experiment.points.names)
    if not swept_only:
        system = experiment.setup().system
        taken += [*system.columns, *system.environments]
    return "_" * (name in taken) + name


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
    timeline = marked or experiment.setup(point).timeline
    columns = {} if replicates is None else {"replicate": pa.array(replicates, pa.int64())}
    columns["time"] = pa.array((timeline.ends if marked else timeline.times)[rows], pa.float64())
    columns["stage"] = pa.array(timeline.stages, pa.string()).take(rows)
    if marked:
        columns[elapsed_column(experiment.model)] = pa.array(timeline.clocks[rows], pa.float64())
    return columns | point_labels(experiment, point, len(rows))


def point_labels(experiment: Experiment, point: int, rows: int) -> dict[str, pa.Array]:
    """In a sweep: the point's number and its values."""
    sweep = experiment.points
    columns = {"point": pa.array(np.full(rows, point, np.int64))} if sweep.axes else {}
    for name, place in sweep.places(np.array(point)).items():
        columns[name] = pa.repeat(sweep.cells[name][place].item(), rows)
    return columns


def tabulate_places(setup: Setup, counts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """From (…, row, place, compartment) to (…, row, place, column)."""
    return setup.tabulate(counts.swapaxes(-2, -3), rows).swapaxes(-2, -3)


def count_table(
    head: Mapping[str, pa.Array], names: Sequence[str], counts: np.ndarray, columns: Sequence[str]
) -> pa.Table:
    """`counts`, by row and name, under `columns`. A state that this point lacks holds zeros."""
    held = dict(zip(names, counts.T, strict=True))
    nobody = np.zeros(len(counts), counts.dtype)
    return pa.table({**head, **{name: held.get(name, nobody) for name in columns}})


def with_moments(
    table: pa.Table, system: System, moments: np.ndarray | None, names: Sequence[str]
) -> pa.Table:
    """Adds the columns of traits, from `moments` by row, trait and (mean, sd); or else NaN."""
    held = {}
    if moments is not None and len(table):
        held = dict(zip(moment_columns(system), moments.reshape(len(table), -1).T, strict=True))
    for name in names:
        table = table.append_column(name, [held.get(name, np.full(len(table), np.nan))])
    return table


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
