"""The places, the moments of traits and the bins of age in someone else's runs."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from abm.data import roles
from abm.data.columns import Column
from abm.data.records import Records
from abm.data.sheet import Sheet, some
from abm.errors import InputError
from abm.experiments.settings.experiment import Experiment, resolve
from abm.experiments.storage.tables import bin_columns, moment_columns
from abm.rules.system.places import Places
from abm.rules.system.setup import Setup
from abm.validation.statistics.details import Detail, Details, placed_columns

if TYPE_CHECKING:
    from abm.validation.outside.alignment import Alignment

PLACE, AXES = "place", ("x", "y")
MOST_CELLS = 100_000_000


class Maps(NamedTuple):
    """The counts behind some records that are sums over places."""

    firsts: pd.Index  # each sum's first row of the sheet
    counts: np.ndarray  # by sum, place and column


def detail_columns(experiment: Experiment) -> tuple[str, ...]:
    """Those that a table may have beside its counts, as in `result.agents` and `result.ages`."""
    system = experiment.setup().system
    return (*moment_columns(system), *bin_columns(system, experiment.age_bins))


def with_their_bins(experiment: Experiment, sheet: Sheet) -> Experiment:
    """With as many bins of age as the table has. They mean nothing unless all are there."""
    system, names = experiment.setup().system, set(sheet.names)
    stems = {name.removesuffix("0") for name in bin_columns(system, 1)}
    ends = (name.removeprefix(stem) for name in names for stem in stems if name.startswith(stem))
    if not (bins := max((int(end) + 1 for end in ends if end.isdecimal()), default=0)):
        return experiment
    experiment = resolve(experiment, age_bins=bins)
    for name in (name for name in bin_columns(system, bins) if name not in names):
        raise InputError(
            f"{sheet.source} has {bins} bins of age, but no column '{name}'. Give every bin of "
            "every state that has an age, or none."
        )
    return experiment


def place_columns(records: Records, setup: Setup) -> list[Column]:
    """Those that say where each row is, if the model has places and the table has them too."""
    if setup.places is None:
        return []
    axes = AXES[: 1 + (setup.places.shape[1] > 1)] if setup.places.shape else ()
    for names in ((f"_{PLACE}",), (PLACE,), axes):
        found = [column for name in names for column in records.sheet.called(name)]
        if names and len(found) == len(names) and all(c in records.others for c in found):
            return found
    return []


def summed(records: Records, where: list[Column], places: Places) -> tuple[Records, Maps]:
    """One record for each run and moment. A place that has no row then holds nobody."""
    rows = np.broadcast_to(records.rows, records.counts.shape)
    place = _positions(records, where, places, rows)
    keys = (records.replicate, records.time, records.stage, records.elapsed)
    moment = roles.combined(
        *(pd.factorize(key, use_na_sentinel=False)[0] for key in keys if key is not None)
    )
    _, firsts, moment = np.unique(moment, return_index=True, return_inverse=True)
    shape = (len(firsts), len(places), len(records.columns))
    if np.prod(shape, dtype=float) > MOST_CELLS:
        raise InputError(
            f"{records.sheet.source} has {shape[0]:,} maps of {shape[1]:,} places and {shape[2]} "
            f"counts, and the limit is {MOST_CELLS:,} numbers. Keep fewer runs or times."
        )
    # In a long table, a count that has no row of its own is not an empty cell.
    record, column = np.nonzero(~np.isnan(records.counts) | (records.rows.shape[1] == 1))
    cells = np.ravel_multi_index((moment[record], place[record, column], column), shape)
    for again in np.flatnonzero(pd.Index(cells).duplicated())[:1]:
        raise InputError(
            f"{records.line(record[again], column[again])}: this run has another record of this "
            "place at this time. Give each run its own number in a column 'replicate', and steps "
            "that end together their names in a column 'stage'."
        )
    counts = np.zeros(shape)
    counts.flat[cells] = records.counts[record, column]
    names, sums = [column.name for column in where], records.take(firsts)
    sums = replace(
        sums,
        counts=counts.sum(axis=1),
        theirs=records.theirs | {PLACE: " and ".join(names)},
        others=tuple(column for column in records.others if column not in where),
        left_out=tuple(name for name in records.left_out if name not in names),
    )
    if not (known := ~np.isnan(sums.counts).all(axis=1))[sums.time > 0].any():
        raise InputError(
            f"Every map in {records.sheet.source} has an empty cell, so no total is known. Write 0 "
            "for a place that holds nobody."
        )
    return sums.take(known), Maps(pd.Index(sums.rows[:, 0]), counts)


def _positions(
    records: Records, where: list[Column], places: Places, rows: np.ndarray
) -> np.ndarray:
    """Among the model's places, of these rows of the sheet."""
    numbers, known = where[0].plain, f"{places.numbers[0]} to {places.numbers[-1]}"
    if places.shape:
        width, height = places.shape
        known = f"a grid of {width} by {height}, counted from 0, and numbered x + {width} × y"
        if len(where) == 2:
            x, y = numbers, where[1].plain
            numbers = np.where((x >= 0) & (x < width) & (y % 1 == 0), x + width * y, np.nan)
    found = pd.Index(places.numbers).get_indexer(pd.Index(numbers))
    if places.names:
        known += f", or by name: {some(places.names)}"
        codes, cells = where[0].labels
        order = {name: k for k, name in enumerate(places.names)}
        named = np.array([order.get(cell, -1) for cell in cells])[codes]
        found = named if (found[rows] < 0).any() else found
    for row in rows[found[rows] < 0][:1]:
        given = " and ".join(f"{column.name} = {column.cell(row)[:40]}" for column in where)
        raise InputError(
            f"{records.sheet.line(row)}: the model has no place with {given}. It has {known}."
        )
    return np.asarray(found[rows])


def by_run(aligned: Alignment, values: np.ndarray, firsts: pd.Index) -> np.ndarray:
    """From values by first row of the sheet, to values by run and row of the sample."""
    sample, records = aligned.sample, aligned.records
    found = np.full((sample.replicates, len(sample.rows), *values.shape[1:]), np.nan)
    at = firsts.get_indexer(pd.Index(records.rows[:, 0]))
    found[records.replicate[at >= 0], aligned.places[at >= 0]] = values[at[at >= 0]]
    counts = sample.head(sample.replicates)
    found[(counts[..., sample.stoppers] == 0).any(axis=2)] = np.nan
    return found


def details_in(
    aligned: Alignment, places: np.ndarray | None, given: dict[str, np.ndarray]
) -> Details | None:
    """`places` are by run, row, place and column; the `detail_columns` given, by run and row."""
    sample, setup, bins = aligned.sample, aligned.sample.setup, aligned.experiment.age_bins
    counts, rows = sample.head(sample.replicates), np.arange(len(sample.rows))
    if places is not None and (placed := placed_columns(setup, sample.columns)):
        detail = Detail(places=places[..., [sample.columns.index(name) for name in placed]])
        return Details(lambda: iter([(counts, detail)]), rows, rows, placed)
    if not given:
        return None
    rows = np.flatnonzero(~np.isnan([*given.values()]).all(axis=(0, 1)))

    def table(names: list[str], last: int) -> np.ndarray | None:
        if given.keys().isdisjoint(names):
            return None
        held = [given.get(name, np.nan * counts[..., 0])[:, rows] for name in names]
        return np.stack(held, axis=-1).reshape(len(counts), len(rows), -1, last)

    names = moment_columns(setup.system)
    detail = Detail(moments=table(names, 2), ages=table(bin_columns(setup.system, bins), bins))
    moments, bins = tuple(n for n in names if n in given), bins * (detail.ages is not None)
    return Details(lambda: iter([(counts, detail)]), rows, moments=moments, age_bins=bins)
