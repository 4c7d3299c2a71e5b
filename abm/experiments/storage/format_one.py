"""Checks on folders of format 1, which have no digests: do the rows fit their experiment?"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from abm.errors import RunError
from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.parts import Span
from abm.experiments.storage.tables import bin_columns, stacked

TABLES = ("failures", "ages", "limit_ages", "agents", "limit")
_NUDGE = 1e-7  # of the start: about the solver's error
_ALIKE, _ALIKE_WITH_AGES = 1e-4, 1e-2  # the limit, from one release to another


def required(experiment: Experiment, span: Span) -> set[str]:
    """The tables in which a span that is done has a part."""
    binned = ["ages" if span.replicates else "limit_ages"] if experiment.age_bins else []
    return {span.owner, *binned}


def misfit(experiment: Experiment, span: Span, parts: Mapping[str, pa.Table]) -> tuple[str, str]:
    """The table whose part cannot be of this span of the experiment, and why; or two blanks."""
    for name, table in sorted(parts.items(), key=lambda item: item[0] != "failures"):
        try:
            if why := _misfit(experiment, span, name, table, parts.get("failures")):
                return name, why
        except (KeyError, TypeError, ValueError):
            return name, "it has other columns"
    return "", ""


def _misfit(
    experiment: Experiment, span: Span, name: str, table: pa.Table, failures: pa.Table | None
) -> str:
    if experiment.points.axes and not np.isin(table["point"].to_numpy(), span.points).all():
        return "it holds other points"
    if name == "failures":
        failed = table["replicate"].drop_null().to_numpy()
        sound = len(table["message"]) and len(failed) == len(table) * bool(span.replicates)
        return "" if sound and np.isin(failed, span.replicates).all() else "it lists other runs"
    for point in {span.points[0], span.points[-1]}:
        rows, one = _of_point(table, point), experiment.at(point)
        for swept, place in experiment.points.places(np.array(point)).items():
            if set(rows[swept].to_pylist()) - {experiment.points.cells[swept][place].item()}:
                return f"it has another {swept}"
        stopped = [] if failures is None else _of_point(failures, point)["replicate"].to_pylist()
        places = _places(rows, span, len(one.rows()), stopped)
        if places is None:
            return "it has other rows or replicates" + ", or lacks its failures" * (not stopped)
        if why := _wrong_rows(one, name, rows, one.rows()[places]):
            return why
    return ""


def _of_point(table: pa.Table, point: int) -> pa.Table:
    swept = "point" in table.column_names
    return table.filter(table["point"].to_numpy() == point) if swept else table


def _places(rows: pa.Table, span: Span, recorded: int, stopped: list[int]) -> np.ndarray | None:
    """Which of the recorded rows each is. Only a replicate that failed may lack some."""
    if not span.replicates:
        return np.arange(recorded) if len(rows) == recorded else None
    numbers = rows["replicate"].to_numpy()
    if not np.isin(numbers, span.replicates).all() or (np.diff(numbers) < 0).any():
        return None
    lengths = np.bincount(numbers - span.replicates.start, minlength=len(span.replicates))
    if ((lengths > recorded) | (lengths < recorded) & ~np.isin(span.replicates, stopped)).any():
        return None
    return np.arange(len(numbers)) - np.searchsorted(numbers, numbers)


def _wrong_rows(one: Experiment, name: str, rows: pa.Table, places: np.ndarray) -> str:
    setup = one.setup()
    stages = np.array(setup.timeline.stages, object)[places]
    if rows["stage"].to_pylist() != stages.tolist() or not np.allclose(
        rows["time"].to_numpy(), setup.timeline.times[places], rtol=1e-9, atol=0
    ):
        return "it has other times or stages"
    if name.endswith("ages"):
        counts = stacked(rows, bin_columns(setup.system, one.age_bins))
        return "a count is below 0" if name == "ages" and (counts < 0).any() else ""
    counts = stacked(rows, [compartment.name for compartment in setup.system.compartments])
    if (np.abs(counts[places == 0] - one.size * setup.densities) > 1 + 1e-9 * one.size).any():
        return "it starts from other counts"
    if name == "limit":
        return ""
    sums = setup.tabulate(counts, places)
    whole = (counts >= 0).all() and np.array_equal(sums, stacked(rows, setup.system.columns))
    return "" if whole else "its counts do not add up"


def solves(experiment: Experiment, point: int, limit: pa.Table) -> bool:
    """Whether a part holds this point's limit, in the rows that small errors cannot move."""
    from abm.limits.solve import solve

    one, setup, rows = experiment.at(point), experiment.setup(point), experiment.rows(point)
    nudged = replace(setup, densities=setup.densities * (1 + _NUDGE))
    try:
        ours, near = (solve(each).states[rows] * one.size for each in (setup, nudged))
    except RunError:
        return True
    try:
        held = stacked(_of_point(limit, point), [each.name for each in setup.system.compartments])
    except KeyError:
        return False
    slack = (_ALIKE_WITH_AGES if one.ages else _ALIKE) * np.abs(ours).max(axis=0) + 1e-9 * one.size
    steady = np.logical_and.accumulate((np.abs(near - ours) <= slack / 100).all(axis=1))
    return held.shape == ours.shape and not (np.abs(held - ours) > slack)[steady].any()
