"""The verdict on runs that someone else's simulator made."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from abm.data.headers import key
from abm.data.numerals import tidy
from abm.data.reader import Table, read_table
from abm.errors import InputError
from abm.experiments.execution.workers import read_workers
from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.parts import write_atomically
from abm.limits.solve import solve
from abm.validation.outside.alignment import Alignment
from abm.validation.saved import open_saved, save_settings
from abm.validation.statistics.extinction import Extinction, Lifetimes
from abm.validation.statistics.findings import Verdict
from abm.validation.statistics.wording import listed
from abm.validation.verdict.judge import judge

FILE = "comparison.json"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Runs from elsewhere, beside the limit of an experiment.

    Attributes:
        verdict: The verdict on them. Its notes say what was assumed in reading the data.
        agents: The data as they were understood: replicate, time, stage and counts.
        limit: The limit at the same times, as size × density.
        source: The name of the file.
    """

    experiment: Experiment
    verdict: Verdict
    extinction: Extinction
    agents: pd.DataFrame
    limit: pd.DataFrame
    source: str

    def __repr__(self) -> str:
        return f"<Comparison of {self.source} with {self.experiment.name}. {self.verdict}>"

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the data, the limit and the settings to a new folder."""
        path = save_settings(self.experiment, folder)
        write_atomically(path / "agents.parquet", self.agents.to_parquet(index=False))
        write_atomically(path / "limit.parquet", self.limit.to_parquet(index=False))
        about = {"source": self.source, "notes": self.verdict.notes}
        write_atomically(path / FILE, json.dumps(about, indent=2).encode())
        return path


def open_comparison(folder: str | PathLike[str]) -> Comparison:
    """The comparison that was saved in a folder, judged afresh."""
    experiment, about = open_saved(folder, FILE)
    found = compare(Path(folder).expanduser() / "agents.parquet", experiment)
    notes = tuple(map(str, about.get("notes", ())))
    source = str(about.get("source", found.source))
    return replace(found, source=source, verdict=replace(found.verdict, notes=notes))


def compare(
    data: Any,
    experiment: Experiment,
    *,
    columns: Mapping[str, str] | None = None,
    densities: bool = False,
    decimal: str | None = None,
    workers: int | None = None,
) -> Comparison:
    """Judge a table of replicate, time and counts against the rules of an experiment."""
    if experiment.points.axes:
        raise InputError("Data are compared with one setting at a time. Take the sweep out.")
    cores = read_workers(workers)
    table = read_table(data, experiment.setup().system.columns, columns, decimal)
    notes = _remarks(table, experiment)
    if endless := np.count_nonzero(np.isposinf(table.time)):
        notes.append(f"Records at infinite time are not used ({endless:,}).")
    table = _as_counts(_checked(table), experiment, densities)
    aligned = Alignment(table, experiment)
    sample = replace(aligned.sample, workers=cores)
    verdict, _ = judge(sample)

    counts = sample.head(sample.replicates)
    over = np.cumsum((counts[:, :, sample.stoppers] == 0).any(axis=2), axis=1) > 1
    run, row = np.nonzero(~np.isnan(counts).all(axis=2) & ~over)
    agents = pd.DataFrame(
        {"replicate": table.labels[run], "time": sample.times[row], "stage": sample.stages[row]}
        | dict(zip(sample.columns, counts[run, row].T, strict=True))
    )
    states = solve(sample.setup).states[sample.rows] * sample.size
    everything = sample.setup.tabulate(states, sample.rows)
    limit = pd.DataFrame(
        {"time": sample.times, "stage": sample.stages}
        | dict(zip(sample.setup.system.columns, everything.T, strict=True))
    )
    lifetimes = Lifetimes(sample)
    for batch in sample.batches():
        lifetimes.add(batch)
    return Comparison(
        aligned.experiment,
        replace(verdict, notes=(*notes, *aligned.notes, *verdict.notes)),
        lifetimes.estimate(sample.tabulate(states)),
        agents,
        limit,
        table.source,
    )


def _checked(table: Table) -> Table:
    """With sound times and counts, and without columns that are empty."""
    if (bad := ~(table.time >= 0)).any():
        record = int(bad.argmax())
        what = "no time" if np.isnan(table.time[record]) else f"the time {table.time[record]:g}"
        raise InputError(f"{table.line(record)} has {what}. Times start at 0, as the model does.")
    if (bad := (table.counts < 0) | np.isinf(table.counts)).any():
        record, column = np.argwhere(bad)[0]
        raise InputError(
            f"{table.line(record)}: {table.counts[record, column]:g} under "
            f"'{table.columns[column]}' is no count. Leave the cell empty if it is missing."
        )
    # Some simulators end a run that has come to rest with a record at infinite time.
    kept = np.isfinite(table.time) & ~np.isnan(table.counts).all(axis=1)
    if not (table.time[kept] > 0).any():
        raise InputError(
            f"{table.source} has no count after time 0. Record one or more later times."
        )
    filled = ~np.isnan(table.counts).all(axis=0)
    labels, replicate = np.unique(table.replicate[kept], return_inverse=True)
    return replace(
        table,
        lines=table.lines[kept],
        labels=table.labels[labels],
        replicate=replicate,
        time=table.time[kept],
        stage=None if table.stage is None else table.stage[kept],
        columns=tuple(np.array(table.columns)[filled].tolist()),
        counts=table.counts[kept][:, filled],
    )


def _as_counts(table: Table, experiment: Experiment, densities: bool) -> Table:
    size, setup = experiment.size, experiment.setup()
    if densities:
        return replace(table, counts=np.round(table.counts * size))
    remedy = (
        f"If these are densities, pass --densities, and they are multiplied by the size ({size:g})."
    )
    if (broken := np.abs(table.counts - np.round(table.counts)) > 1e-6).any():
        record, column = np.argwhere(broken)[0]
        raise InputError(
            f"{table.line(record)}: {table.counts[record, column]:.10g} under "
            f"'{table.columns[column]}' is not a whole number of individuals. {remedy}"
        )
    places = [setup.system.columns.index(name) for name in table.columns]
    start, first = (setup.membership(0) @ setup.densities)[places], table.counts[table.time == 0]
    if (
        len(first)
        and np.all(np.abs(first - start) <= 0.5)
        and np.any(np.abs(start * (size - 1)) > 2)
    ):
        raise InputError(
            f"The runs in {table.source} start at the initial densities, not at size × density. "
            f"{remedy} If they are counts, pass --size 1."
        )
    return replace(table, counts=np.round(table.counts))


def _remarks(table: Table, experiment: Experiment) -> list[str]:
    """Notes on the columns that hold no counts. Those that show a sweep are refused."""
    given = {**experiment.parameters, "size": experiment.size, "point": "any"}
    settings = {key(name): (name, value) for name, value in given.items()}
    notes, unused = [], []
    for name, column in table.others.items():
        if not key(name) or key(name).startswith("unnamed"):
            continue
        if key(name) not in settings:
            unused.append(tidy(name))
            continue
        ours, value = settings[key(name)]
        held = sorted({tidy(cell).replace(",", ".") for cell in column.astype(str).unique()} - {""})
        if len(held) > 1:
            raise InputError(
                f"'{name}' takes {len(held)} values in {table.source}. Data are compared with one "
                "setting at a time: keep the lines of one value."
            )
        theirs = pd.to_numeric(held[0], errors="coerce") if held else np.nan
        if isinstance(value, int | float) and abs(theirs - value) > 1e-6 * abs(value):
            notes.append(f"The data say {ours} = {held[0]}, but the experiment has {value:g}.")
    if unused:
        notes.append(f"Not used, as the model has no such count: {listed(unused)}.")
    return notes
