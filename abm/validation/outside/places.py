"""Sums a table that has a row for each place."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from abm.data import roles
from abm.data.columns import Column
from abm.data.records import Records
from abm.data.sheet import some
from abm.errors import InputError
from abm.rules.system.places import Places
from abm.rules.system.setup import Setup

PLACE, AXES = "place", ("x", "y")
MOST_CELLS = 100_000_000


class Maps(NamedTuple):
    """The counts behind some records that are sums over places."""

    firsts: pd.Index  # each sum's first row of the sheet
    counts: np.ndarray  # by sum, place and column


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
