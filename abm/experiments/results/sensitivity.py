"""Sobol indices of the limit and of the agents, with demographic noise as a share of its own."""

from __future__ import annotations

import io
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.errors import InputError, NoteWarning, RunError, suggest, warn
from abm.experiments.execution.survey import survey
from abm.experiments.files.ledger import checked_file, save_files
from abm.experiments.results.point import Batch, Point
from abm.experiments.results.result import Result
from abm.experiments.results.sobol import LEVEL, Moments, shares
from abm.experiments.settings.experiment import Experiment, resolve_saved
from abm.experiments.settings.keywords import for_tables, ignore, written
from abm.experiments.settings.readers import respelled
from abm.experiments.storage.exporting import csv_text, unguarded
from abm.experiments.storage.tables import moment_columns, trait_names, trait_slices
from abm.extras import need
from abm.rules.language.parameters import is_list

if TYPE_CHECKING:
    import pandas as pd

INDICES_FILE, NOISE_FILE = "sensitivity.csv", "noise.csv"
_FEWEST_SAMPLES = 8
_INDEX_COLUMNS = ["output", "source", "parameter"]
_INDEX_COLUMNS += [kind + end for kind in ("first", "total") for end in ("", "_low", "_high")]

# From each column's densities, by run and recorded row, to a number for each run.
Output = Callable[[Mapping[str, np.ndarray]], Any]
Outputs = str | Sequence[str] | Mapping[str, Output] | None


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Shares of each output's variance, with intervals.

    Attributes:
        indices: `first` is the share that a parameter explains alone, and `total` adds its
            interactions. `source` is "limit" or "agents".
        noise: The share of the agents' variance that is left when all parameters are fixed.
    """

    experiment: Experiment
    indices: pd.DataFrame
    noise: pd.DataFrame
    level: float = LEVEL

    def __repr__(self) -> str:
        tables = [table for table in (self.indices, self.noise) if len(table)]
        return "\n\n".join(table.round(3).to_string(index=False) for table in tables)

    def to_dict(self) -> dict[str, Any]:
        tables = {"indices": self.indices, "noise": self.noise}
        records = {name: json.loads(t.to_json(orient="records")) for name, t in tables.items()}
        return {"level": self.level, **records}

    def save(self, folder: str | PathLike[str]) -> None:
        tables = {NOISE_FILE: self.noise, INDICES_FILE: self.indices}
        save_files(Path(folder).expanduser(), {name: csv_text(t) for name, t in tables.items()})


def open_sensitivity(folder: Path) -> Sensitivity:
    tables = (_read_table(folder, name) for name in (INDICES_FILE, NOISE_FILE))
    return Sensitivity(resolve_saved(folder), *tables)


def _read_table(folder: Path, name: str) -> pd.DataFrame:
    """As text at first, so that an output called NA or 1 keeps its name."""
    import pandas as pd

    data = checked_file(folder, name, remedy := f"To make it again: abm sensitivity {folder}")
    try:
        table = pd.read_csv(io.BytesIO(data), dtype=str, na_filter=False)
        for column in table:
            read = unguarded if column in _INDEX_COLUMNS[:3] else lambda cell: float(cell or "nan")
            table[column] = table[column].map(read)
    except ValueError as error:
        raise InputError(f"{folder / name} is damaged ({error}). {remedy}") from None
    return table


def designed(
    experiment: Any, ranges: Mapping[str, Any] | None, agents: bool, settings: Mapping[str, Any]
) -> Experiment:
    """The experiment on Saltelli's design. A range is (low, high), or as in a sweep."""
    need("sensitivity", "Sensitivity", "SALib")
    settings = written(settings)
    for name, table in (("ranges", ranges), ("sweep", settings.get("sweep"))):
        if table is not None and not hasattr(table, "items"):
            raise InputError(f"{name} must be a dict of names and ranges, such as {{'x': (0, 1)}}.")
    if not agents:
        ignore(settings, ["engine", "tolerance", "max_population", "replicates"], "without agents")
    sweep = dict(settings.get("sweep", {}))
    for name, given in (ranges or {}).items():
        if name in sweep:
            warn(f"'{name}' has a range, so its sweep has no effect. Leave one out.")
        pair = not isinstance(given, Mapping | str) and is_list(given) and len(given) == 2
        sweep[name] = {"from": given[0], "to": given[1]} if pair else given
    fixed = {"sweep": sweep, "design": "saltelli", "streams": "independent"}
    resolved = for_tables(experiment, {**settings, **fixed})
    for axis in resolved.points.axes:
        if axis.values is not None:
            raise InputError(
                f"Sensitivity samples each range itself. Give {axis.name} as a range without "
                "steps, or fix it at one value."
            )
    if (resolved.points.samples or 0) < _FEWEST_SAMPLES:
        raise InputError(f"Sensitivity needs {_FEWEST_SAMPLES} samples at the least. Try 256.")
    if agents and resolved.replicates < 2:
        raise InputError("It takes 2 replicates or more to tell noise from the parameters' effect.")
    return resolved


def read_outputs(experiment: Experiment, outputs: Outputs) -> dict[str, Output]:
    """A column's name stands for its density in the last row. The default is every species."""
    if isinstance(outputs, Mapping):
        if not outputs or not all(map(callable, outputs.values())):
            raise InputError("outputs must be column names, or a dict of names and functions.")
        return dict(outputs)
    found = survey(experiment, agents=False).columns
    columns = [*found["counts"], *found["moments"]]
    names = [outputs] if isinstance(outputs, str) else outputs or list(experiment.model.by_name)
    names = [respelled(name, columns) for name in names]
    for name in names:
        if name not in columns:
            raise InputError(f"Unknown output '{name}'. {suggest(name, columns)}")
    return {name: _last(name) for name in names}


def _last(column: str) -> Output:
    def density(table: Mapping[str, np.ndarray]) -> Any:
        return table[column][:, -1] if column in table else 0.0

    return density


def analyse(result: Result, outputs: Mapping[str, Output], agents: bool) -> Sensitivity:
    import pandas as pd

    experiment, found = result.experiment, _moments(result, outputs, agents)
    indices, noise = [], []
    for name in outputs:
        for source, moments in found.items():
            split = shares(moments[name], len(experiment.points.names), experiment.seed)
            if split is None:
                continue
            for parameter, first, total in zip(experiment.points.names, *split[:2], strict=True):
                indices.append((name, source, parameter, *first, *total))
            if source == "agents":
                noise.append((name, *split.noise))
    if not indices:
        raise RunError(
            f"Nothing to explain: {', '.join(outputs)} came out the same at every point."
        )
    return Sensitivity(
        experiment,
        pd.DataFrame(indices, columns=_INDEX_COLUMNS),
        pd.DataFrame(noise, columns=["output", "share", "low", "high"]),
    )


def _limit_as_run(point: Point) -> Batch:
    held = (point.limit_places(), point.limit_traits(), point.limit_moments())
    details = (None if each is None else each[None] for each in held)
    return Batch(np.zeros(1, int), point.limit()[None], None, *details)


def _densities(point: Point, batch: Batch) -> dict[str, np.ndarray]:
    """What an output may read, each by run first. A model's own names come last, and win."""
    system, table = point.setup.system, dict[str, np.ndarray]()
    if batch.places is not None:
        by_place = np.moveaxis(point.tabulate_places(batch.places) / point.size, -1, 0)
        table |= {f"places.{name}": by_place[k] for k, name in enumerate(point.columns)}
    if batch.traits is not None and batch.moments is not None:
        for name, bins in zip(trait_names(system), trait_slices(point.setup), strict=True):
            table[f"traits.{name}"] = batch.traits[..., bins] / point.size
        moments = np.moveaxis(batch.moments.reshape(*batch.counts.shape[:2], -1), -1, 0)
        table |= dict(zip(moment_columns(system), moments, strict=True))
    densities = np.moveaxis(point.tabulate(batch.counts) / point.size, -1, 0)
    return table | dict(zip(point.columns, densities, strict=True))


def _moments(
    result: Result, outputs: Mapping[str, Output], agents: bool
) -> dict[str, dict[str, Moments]]:
    runs = {"limit": 1, "agents": result.experiment.replicates} if agents else {"limit": 1}
    points = len(result)
    result._reader.know_limit(quietly=True)
    if absent := result._reader.why_no_limit(result._chosen):
        if not agents:
            raise RunError(f"{absent} Let the agents run, for their indices alone.")
        del runs["limit"]
    for note in result._reader.notes(result._chosen, errors=False):
        warn(note, NoteWarning)
    found = {
        source: {name: Moments(np.zeros(points), np.zeros(points), count) for name in outputs}
        for source, count in runs.items()
    }
    if len(failures := result.failures):
        raise RunError(
            f"{len(failures):,} runs failed, and indices without them would be biased. Narrow the "
            f"ranges. The first, at point {failures['point'][0]}: {failures['message'][0]}"
        )
    for point in result:
        for source, by_output in found.items():
            values: dict[str, list[np.ndarray]] = {name: [] for name in outputs}
            runs_of = point.batches(places=True, traits=True)
            for batch in runs_of if source == "agents" else [_limit_as_run(point)]:
                table = _densities(point, batch)
                for name, output in outputs.items():
                    values[name].append(np.zeros(len(batch.counts)) + output(table))
            for name, moments in by_output.items():
                each = np.concatenate(values[name])
                if each.shape != (moments.runs,) or not np.isfinite(each).all():
                    raise RunError(f"At {point.values}, '{name}' is not a finite number a run.")
                moments.means[point.index] = each.mean()
                moments.variances[point.index] = each.var(ddof=1) if len(each) > 1 else 0
    return found
