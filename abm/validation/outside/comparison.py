"""The verdict on runs that someone else's simulator made."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from abm import cards
from abm.data.names import TIME
from abm.data.numerals import read_number
from abm.data.reader import read_sheet
from abm.data.records import read_records
from abm.data.roles import Doubt
from abm.errors import InputError
from abm.experiments.execution.workers import read_workers
from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.tables import elapsed_column
from abm.limits.solve import solve, why_no_limit
from abm.validation.outside.details import with_their_bins
from abm.validation.outside.places import PLACE
from abm.validation.outside.reading import account, account_notes, names_of, unjudged
from abm.validation.outside.trial import Trial, try_records
from abm.validation.saved import open_saved, save_study
from abm.validation.statistics.extinction import Extinction, Lifetimes
from abm.validation.statistics.findings import DISAGREES, Verdict
from abm.validation.statistics.wording import listed

FILE, PLACES_FILE = "comparison.json", "places.parquet"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Runs from elsewhere, beside the limit of an experiment.

    Attributes:
        verdict: The verdict on them. Its notes say what was read, and what was assumed.
        agents: The data as they were understood: replicate, time, stage and counts. If some
            records lie inside a flow, they have `elapsed` too.
        limit: The limit at the same times, as size × density.
        source: The name of the file.
        account: Which column of the `data` became which of the `model`. Its `use` is "read",
            "left out" for a column of the data, or "not judged" for a count of the model.
        places: If the data were by place: as `agents`, which then holds their sums, with `place`.
    """

    experiment: Experiment
    verdict: Verdict
    extinction: Extinction
    agents: pd.DataFrame
    limit: pd.DataFrame
    source: str
    account: pd.DataFrame
    places: pd.DataFrame | None = None

    def __repr__(self) -> str:
        return f"<Comparison of {self.source} with {self.experiment.name}. {self.verdict}>"

    def _repr_html_(self) -> str:
        read = cards.folded("What was read", cards.frame(self.account, None))
        return self.verdict._card(f"Comparison of {self.source} with {self.experiment.name}", read)

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the data, the limit and the settings to a new folder."""
        lines = self.account.to_numpy().tolist()
        about = {"source": self.source, "notes": self.verdict.notes, "account": lines}
        about |= {} if self.places is None else {"data": PLACES_FILE}
        files = {
            "agents.parquet": self.agents.to_parquet(index=False),
            "limit.parquet": self.limit.to_parquet(index=False),
            FILE: json.dumps(about, indent=2).encode(),
        }
        if self.places is not None:
            files[PLACES_FILE] = self.places.to_parquet(index=False)
        return save_study(self.experiment, folder, files)


def open_comparison(folder: str | PathLike[str]) -> Comparison:
    """The comparison that was saved in a folder, judged afresh."""
    experiment, about = open_saved(folder, FILE)
    data = PLACES_FILE if about.get("data") == PLACES_FILE else "agents.parquet"
    found = compare(Path(folder).expanduser() / data, experiment)
    notes = tuple(map(str, about.get("notes", ())))
    source = str(about.get("source", found.source))
    with suppress(KeyError, ValueError):  # format 1 has no account
        found = replace(
            found, account=pd.DataFrame(about["account"], columns=found.account.columns)
        )
    return replace(found, source=source, verdict=replace(found.verdict, notes=notes))


def compare(
    data: Any,
    experiment: Experiment,
    *,
    columns: Mapping[str, str] | None = None,
    densities: bool = False,
    decimal: str | None = None,
    sheet: str | int | None = None,
    where: Mapping[str, Any] | None = None,
    shift: float | str | None = None,
    workers: int | None = None,
) -> Comparison:
    """Judge a table of replicate, time and counts against the rules of an experiment."""
    if experiment.points.axes:
        raise InputError("Data are compared with one setting at a time. Take the sweep out.")
    if not isinstance(where, Mapping | None):
        raise InputError(f'where = {where!r}: must be a dict, such as {{"rain": 2}}.')
    if why := why_no_limit(experiment.setup()):
        raise InputError(f"There is no limit to compare the data with. {why}")
    cores, lag, names = read_workers(workers), _read_shift(shift), names_of(experiment, columns)
    table = read_sheet(data, names.expected(), sheet=sheet, decimal=decimal).where(where or {})
    experiment = with_their_bins(experiment, table)
    names = names_of(experiment, columns)

    def attempt(more: Mapping[str, str]) -> Trial:
        records = read_records(table, replace(names, mapping={**names.mapping, **more}))
        return try_records(records, experiment, densities, lag, cores)

    try:
        trial = attempt({})
    except Doubt as doubt:
        return _comparison(_settled(doubt.theirs, doubt.ours, attempt))
    if trial.verdict.verdict == DISAGREES and trial.records.rivals:
        trial = _settled([trial.records.theirs[TIME], *trial.records.rivals], TIME, attempt)
    return _comparison(trial)


def _read_shift(shift: object) -> float:
    with suppress(ValueError):
        if math.isfinite(value := read_number(0 if shift is None else shift, ".")):
            return value
    raise InputError(f"shift = {shift!r}: must be a number to add to every time, such as -1.")


def _settled(
    theirs: Sequence[str], ours: str, attempt: Callable[[Mapping[str, str]], Trial]
) -> Trial:
    """Try each column that could be one of ours. Go on only if they lead to one verdict."""
    trials = {}
    for name in theirs if len(set(theirs)) == len(theirs) else ():
        try:
            trials[name] = attempt({name: ours})
        except Doubt:
            raise Doubt(theirs, ours) from None
        except InputError:  # it cannot be that
            continue
    if len({trial.verdict.verdict for trial in trials.values()}) != 1:
        each = [
            f"With '{name}' the verdict is '{t.verdict.verdict}'." for name, t in trials.items()
        ]
        raise InputError(" ".join([str(Doubt(theirs, ours)), *each]))
    name, trial = next(iter(trials.items()))
    why = "the verdict is the same with each" if len(trials) > 1 else "only it can be read so"
    note = f"Of {listed(theirs)}, '{name}' is taken as {ours}: {why}."
    return replace(trial, verdict=replace(trial.verdict, notes=(note, *trial.verdict.notes)))


def _comparison(trial: Trial) -> Comparison:
    sample, records, verdict = trial.sample, trial.records, trial.verdict
    setup, timeline = sample.setup, sample.setup.timeline
    times = np.where(sample.inside, timeline.ends[sample.rows], sample.times)
    moments = pd.DataFrame({"time": times, "stage": sample.stages})
    if sample.inside.any():
        clocks = np.where(sample.inside, timeline.clocks[sample.rows], np.nan)
        moments[elapsed_column(setup.model)] = clocks

    counts = sample.head(sample.replicates)
    over = np.cumsum((counts[:, :, sample.stoppers] == 0).any(axis=2), axis=1) > 1
    run, row = np.nonzero(~np.isnan(counts).all(axis=2) & ~over)
    agents = pd.DataFrame(
        {"replicate": records.labels[run]}
        | {name: column.array.take(row) for name, column in moments.items()}
        | dict(zip(sample.columns, counts[run, row].T, strict=True))
        | {name: values[run, row] for name, values in trial.further.items()}
    )
    states = solve(setup).states[sample.rows] * sample.size
    everything = pd.DataFrame(
        setup.tabulate(states, sample.rows), columns=list(setup.system.columns)
    )
    for climate in setup.inputs.climates.values():
        everything[climate.name] = float(climate.law.mean)
    lifetimes = Lifetimes(sample)
    for batch in sample.batches():
        lifetimes.add(batch)

    missing = unjudged(setup, sample.columns)
    lines, reason = account(records, missing, trial.further), verdict.reason
    read = {setup.system.compartments[i].species for i in np.flatnonzero(sample.members(0).any(0))}
    read |= {name.partition(".")[0] for name in sample.columns}
    if absent := [name for name in missing if name in setup.model.by_name and name not in read]:
        reason += f" The data say nothing of {listed(absent, len(absent))}."
    notes = (*account_notes(lines, records), *records.sheet.notes, *verdict.notes)
    return Comparison(
        trial.experiment,
        replace(verdict, reason=reason, notes=notes, unjudged=missing),
        lifetimes.estimate(sample.tabulate(states)),
        agents,
        moments.join(everything),
        records.sheet.source,
        lines,
        None if trial.places is None else _by_place(trial, agents, trial.places[run, row]),
    )


def _by_place(trial: Trial, agents: pd.DataFrame, counts: np.ndarray) -> pd.DataFrame:
    """`counts` are by line of `agents`, place and column."""
    places, columns = trial.sample.setup.places, list(trial.sample.columns)
    assert places is not None
    table = agents.loc[agents.index.repeat(len(places))].reset_index(drop=True)
    table[columns] = counts.reshape(-1, len(columns))
    name = "_" * (PLACE in table) + PLACE
    table.insert(list(table).index(columns[0]), name, np.tile(places.numbers, len(agents)))
    return table
