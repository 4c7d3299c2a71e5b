"""A result's long tables as labelled arrays, for xarray."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.errors import InputError
from abm.experiments.results.reading import Reader
from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.tables import own_column

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

LIMITS = {"agents": "limit", "places": "limit_places"}
MOST_CELLS = 10**9


def labelled(reader: Reader, points: np.ndarray, table: str) -> xr.Dataset:
    """Each column of a table, and of its limit, with NaN wherever the table has no row."""
    import xarray as xr

    experiment = reader.experiment
    place = [own_column(experiment, "place")] * (table == "places")
    labels = {"replicate", "time", "stage", "point", *experiment.points.names, *place}
    columns = [name for name in reader.empty(table).column_names if name not in labels]
    first = experiment.setup(int(points[0]))
    each = len(first.places or ()) if place else len(experiment.rows(int(points[0])))
    _check_size(len(points) * experiment.replicates * each * len(columns))

    frames = [reader.frame(name, points) for name in (table, LIMITS[table])]
    swept, coords = _swept(experiment, points)
    moments, rows = _moments(frames, place)
    coords |= {"replicate": np.arange(experiment.replicates), "time": moments["time"].to_numpy()}
    coords["stage"] = ("time", moments["stage"].to_numpy(str))
    for name in place:
        coords[name] = np.union1d(*(frame[name] for frame in frames))
        coords |= _layers(experiment, points, name, taken={*labels, *columns})

    variables = {}
    for frame, row, ending in zip(frames, rows, ("", " limit"), strict=True):
        point = np.searchsorted(points, frame["point"] if swept else np.zeros(len(frame), int))
        at = dict(zip(swept, _unravelled(point, [len(coords[n]) for n in swept]), strict=True))
        at |= {} if ending else {"replicate": frame["replicate"].to_numpy()}
        at |= {"time": row} | {name: np.searchsorted(coords[name], frame[name]) for name in place}
        shape = [len(coords[name]) for name in at]
        _check_size(math.prod(shape) * len(columns))
        for name in columns:
            cells = _filled(frame[name].to_numpy(), tuple(at.values()), shape)
            variables[name + ending] = (list(at), cells)

    settings = {"experiment": experiment.name, "engine": experiment.engine, "seed": experiment.seed}
    settings |= {} if "size" in experiment.points.names else {"size": experiment.size}
    return xr.Dataset(variables, coords, settings).set_xindex("stage")


def _check_size(cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(
            f"The arrays would hold {cells:,} numbers or more, and the limit is {MOST_CELLS:,}. "
            "Choose some points with `where` first, or read the table a part at a time."
        )


def _swept(experiment: Experiment, points: np.ndarray) -> tuple[list[str], dict[str, Any]]:
    """The dimensions of a sweep, and their labels: its names if it is a grid, else `point`."""
    sweep = experiment.points
    if not sweep.axes:
        return [], {}
    places = sweep.places(points)
    levels = {name: np.unique(at) for name, at in places.items()}
    shape = [len(at) for at in levels.values()]
    if sweep.sampled or math.prod(shape) != len(points):
        values = {name: ("point", sweep.cells[name][at]) for name, at in places.items()}
        return ["point"], {"point": points, **values}
    grid = {name: sweep.cells[name][at] for name, at in levels.items()}
    return list(grid), {**grid, "point": (list(grid), points.reshape(shape))}


def _unravelled(flat: np.ndarray, shape: Sequence[int]) -> tuple[np.ndarray, ...]:
    return np.unravel_index(flat, shape) if shape else ()


def _moments(
    frames: Sequence[pd.DataFrame], place: Sequence[str]
) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """The recorded moments of all points in order, and which one each row of each frame is.

    Time and stage do not tell them apart where a pulse is repeated at one instant.
    """
    import pandas as pd

    keys = []
    for frame in frames:
        series = [name for name in ("point", "replicate", *place) if name in frame]
        turn = frame.groupby([*series, "time", "stage"], sort=False).cumcount()
        rank = frame.groupby([*series, "time"], sort=False).cumcount()
        keys.append(frame[["time", "stage"]].assign(turn=turn, rank=rank))
    alike = pd.concat(keys, ignore_index=True).groupby(["time", "stage", "turn"], sort=False)
    moments = alike["rank"].max().reset_index().sort_values(["time", "rank"], kind="stable")
    rows = np.argsort(moments.index.to_numpy())[alike.ngroup().to_numpy()]
    return moments, np.split(rows, [len(frames[0])])


def _layers(
    experiment: Experiment, points: np.ndarray, place: str, taken: set[str]
) -> Mapping[str, Any]:
    """What is known of each place, unless a sweep changes the map itself."""
    maps = (experiment.setup(int(point)).places for point in points)
    first = next(maps)
    assert first is not None
    if any(other is None or other.shape != first.shape for other in maps):
        return {}
    known = dict(first.layers) | ({"name": np.array(first.names)} if first.names else {})
    order = np.argsort(first.numbers)
    return {"_" * (name in taken) + name: (place, at[order]) for name, at in known.items()}


def _filled(values: np.ndarray, at: tuple[np.ndarray, ...], shape: Sequence[int]) -> np.ndarray:
    whole = len(values) == math.prod(shape)
    cells = np.empty(shape, values.dtype) if whole else np.full(shape, np.nan)
    cells[at] = values
    return cells
