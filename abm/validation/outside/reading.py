"""Takes the records of a table as counts of one experiment, and gives an account of them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from abm.data.columns import Column
from abm.data.names import ELAPSED, RUN, RUNS, STAGE, TIME, Names
from abm.data.numerals import key
from abm.data.records import Records
from abm.data.sheet import FILE, some
from abm.errors import InputError
from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.tables import bin_columns, moment_columns
from abm.rules.system.setup import Setup
from abm.validation.outside.places import AXES, PLACE, place_columns
from abm.validation.statistics.wording import listed

LEFT_OUT, NOT_JUDGED = "left out", "not judged"
MOST_LISTED = 12


def detail_columns(experiment: Experiment) -> tuple[str, ...]:
    """Those that a table may have beside its counts, as in `result.agents` and `result.ages`."""
    system = experiment.setup().system
    return (*moment_columns(system), *bin_columns(system, experiment.age_bins))


def names_of(experiment: Experiment, mapping: Mapping[str, str] | None) -> Names:
    model, setup = experiment.model, experiment.setup()
    where = (PLACE, *AXES) if setup.places is not None else ()
    return Names(
        setup.system.columns,
        {} if mapping is None else mapping,
        values=(*setup.system.environments, *detail_columns(experiment)),
        labels={name: species.label for name, species in model.by_name.items() if species.label},
        parameters=(*setup.parameters, "size", "point", *where),
        unit=model.time_unit or "",
    )


def checked(records: Records, experiment: Experiment, shift: float) -> tuple[Records, list[str]]:
    """With sound times and counts, and without columns that are empty; and notes on the rest."""
    if (bad := ~(records.time >= (-np.inf if shift else 0))).any():
        record = int(bad.argmax())
        time = records.time[record]
        what = "no time" if np.isnan(time) else f"the time {time:g}"
        raise InputError(f"{records.line(record)} has {what}. Times start at 0, as the model does.")
    if (bad := (records.counts < 0) | np.isinf(records.counts)).any():
        raise InputError(
            f"{_cell(records, bad)} is no count. Leave the cell empty if it is missing."
        )
    records, notes = _with_flows(records, experiment), []
    if shift:
        time = records.time + shift
        records = replace(records, time=np.where(np.abs(time) < 1e-9 * abs(shift), 0.0, time))
        notes.append(f"Every time is shifted by {shift:g}.")
    if early := np.count_nonzero(records.time < 0):
        notes.append(f"Records that then fall before time 0 are not used ({early:,}).")
    # Some simulators end a run that has come to rest with a record at infinite time.
    if endless := np.count_nonzero(np.isposinf(records.time)):
        notes.append(f"Records at infinite time are not used ({endless:,}).")
    blank = np.isnan(records.counts)
    # An empty record of one place is kept, as that place may not have been empty.
    held = ~blank.all(axis=1) | (
        bool(place_columns(records, experiment.setup())) and not blank.all()
    )
    kept = np.isfinite(records.time) & (records.time >= 0) & held
    if not (records.time[kept] > 0).any():
        raise InputError(
            f"{records.sheet.source} has no count after time 0. Record one or more later times."
        )
    filled = ~blank[kept].all(axis=0)
    if not filled.all():
        columns, rows = np.array(records.columns), records.rows
        records = replace(
            records,
            rows=rows[:, filled] if rows.shape[1] > 1 else rows,
            columns=tuple(columns[filled].tolist()),
            counts=records.counts[:, filled],
            left_out=(*records.left_out, *(records.theirs[name] for name in columns[~filled])),
        )
    return records if kept.all() else records.take(kept), notes


def _with_flows(records: Records, experiment: Experiment) -> Records:
    """`elapsed` is the time itself in a model of one flow. Without any, it is something else."""
    if records.elapsed is None:
        return records
    flows = any(step.flow for step in experiment.setup().system.steps)
    if flows and not experiment.model.continuous:
        return records
    inside = ~np.isnan(records.elapsed)
    if flows and np.all(records.time[inside] == records.time.max()):
        return replace(records, time=np.where(inside, records.elapsed, records.time), elapsed=None)
    theirs = {ours: name for ours, name in records.theirs.items() if ours != ELAPSED}
    left_out = (*records.left_out, records.theirs[ELAPSED])
    return replace(records, elapsed=None, theirs=theirs, left_out=left_out)


def _cell(records: Records, bad: np.ndarray) -> str:
    record, column = np.argwhere(bad)[0]
    value, name = records.counts[record, column], records.theirs[records.columns[column]]
    return f"{records.line(record, column)}: {value:.10g} under '{name}'"


def as_counts(records: Records, experiment: Experiment, densities: bool) -> Records:
    size, setup = experiment.size, experiment.setup()
    if densities:
        return replace(records, counts=np.round(records.counts * size))
    remedy = (
        f"If these are densities, pass --densities, and they are multiplied by the size ({size:g})."
    )
    if (broken := np.abs(records.counts - np.round(records.counts)) > 1e-6).any():
        raise InputError(f"{_cell(records, broken)} is not a whole number of individuals. {remedy}")
    places = [setup.system.columns.index(name) for name in records.columns]
    start = (setup.membership(0) @ setup.densities)[places]
    first = records.counts[records.time == 0]
    if (
        len(first)
        and setup.places is None
        and np.all(np.abs(first - start) <= 0.5)
        and np.any(np.abs(start * (size - 1)) > 2)
    ):
        raise InputError(
            f"The runs in {records.sheet.source} start at the initial densities, not at "
            f"size × density. {remedy} If they are counts, pass --size 1."
        )
    return replace(records, counts=np.round(records.counts))


def settings_in(records: Records, experiment: Experiment) -> Iterator[str]:
    """Notes on the columns that may hold settings. A sweep over one of ours is refused."""
    setup = experiment.setup()
    given: dict[str, object] = {**setup.parameters, "size": experiment.size, "point": None}
    given |= {f"initial.{name}": value for name, value in setup.initial.items()}
    settings = {key(name): (name, value) for name, value in given.items()}
    for other in records.others:
        if not other.filled.any():
            continue
        column = other.take(records.rows[:, 0])
        if key(column.name) not in settings:
            if _is_setting(column, records):
                yield (
                    f"'{column.name}' differs between runs ({some(_held(column), 6)}), but is no "
                    "parameter of the model, so they are pooled as one setting. If it is a sweep, "
                    f"choose one value, as in {where_option(column)}."
                )
            continue
        ours, value = settings[key(column.name)]
        if len(held := _held(column)) > 1:
            raise InputError(
                f"'{column.name}' takes {len(held):,} values in {records.sheet.source} "
                f"({some(held, 6)}). Data are compared with one setting at a time: choose one, as "
                f"in {where_option(column)}."
            )
        theirs = np.fmax.reduce(column.plain)
        if isinstance(value, int | float) and abs(theirs - value) > 1e-6 * abs(value):
            yield f"The data say {ours} = {held[0]}, but the experiment has {value:g}."


def _held(column: Column) -> list[str]:
    rows = np.flatnonzero(column.filled)
    firsts = pd.Series(column.take(rows).codes).drop_duplicates().index if len(rows) else []
    return [column.cell(rows[first]) for first in firsts]


def where_option(column: Column) -> str:
    return f'--where "{column.name}={column.cell(int(column.filled.argmax()))}"'


def _is_setting(column: Column, records: Records) -> bool:
    """Whether it is constant in each run, not in all. With one record a run, any result is."""
    if key(column.name) in RUNS or column.name.startswith("index"):
        return False
    runs, codes = len(records.labels), column.codes
    of_run = np.zeros(runs, dtype=int)
    of_run[records.replicate] = codes
    most = runs if len(codes) > runs else min(runs // 4, 20)
    return bool(0 < codes.max() < most and np.array_equal(of_run[records.replicate], codes))


def unjudged(setup: Setup, columns: tuple[str, ...]) -> tuple[str, ...]:
    """The model's counts that these columns do not give, not even as a sum or a difference."""
    names, rows = setup.system.columns, len(setup.timeline.times)
    if set(names) <= set(columns):
        return ()
    open_ = np.zeros(len(names), dtype=bool)
    phases = np.unique([np.zeros(rows), *setup.timeline.years.values()], axis=1, return_index=True)
    for row in phases[1][: max(setup.system.cycles.values(), default=1)]:
        members = setup.membership(row).astype(float)
        seen = members[[names.index(name) for name in columns]]
        open_ |= np.abs(members - members @ np.linalg.pinv(seen) @ seen).max(axis=1) > 1e-6
    return tuple(name for name, unknown in zip(names, open_, strict=True) if unknown)


def account(records: Records, missing: tuple[str, ...], further: Iterable[str]) -> pd.DataFrame:
    """A line for each column of the data, and for each count of the model that was not judged."""
    read = (RUN, TIME, STAGE, ELAPSED, PLACE, *records.columns, *further)
    ours = [name for name in read if name in records.theirs]
    lines = [(records.theirs[name], name, "read") for name in dict.fromkeys(ours)]
    lines += [(name, "", LEFT_OUT) for name in records.left_out]
    lines += [("", name, NOT_JUDGED) for name in missing]
    return pd.DataFrame(lines, columns=["data", "model", "use"])


def account_notes(lines: pd.DataFrame, records: Records) -> Iterator[str]:
    sheet, read = records.sheet, lines[lines["use"] == "read"]
    pairs = [
        f"'{theirs}'" + f" as {ours}" * (theirs != ours)
        for theirs, ours in zip(read["data"], read["model"], strict=True)
    ]
    if sheet.parts is not None:
        pairs = [pair.replace(f"'{FILE}' as", "each table as a") for pair in pairs]
    more = f" and {len(pairs) - 2 * MOST_LISTED} more" * (len(pairs) > 2 * MOST_LISTED)
    runs = "one run" if len(records.labels) == 1 else f"{len(records.labels):,} runs"
    yield (
        f"Read {len(records.time):,} records of {runs} from {sheet.source}: "
        f"{', '.join(pairs[: 2 * MOST_LISTED])}{more}."
    )
    if left_out := lines["data"][lines["use"] == LEFT_OUT].tolist():
        yield f"Left out of the data: {listed(left_out, MOST_LISTED)}."
    if missing := lines["model"][lines["use"] == NOT_JUDGED].tolist():
        hint = ' If one is there, map it, as in --column "their name={}".'
        yield (
            f"Not judged, as no column was found for them: {listed(missing, len(missing))}."
            + hint.format(missing[0]) * bool(left_out)
        )
