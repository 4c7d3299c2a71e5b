"""Reads a network from a table of links, and optionally one of places."""

from __future__ import annotations

import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from abm.data.columns import Column
from abm.data.numerals import key
from abm.data.reader import read_sheet
from abm.data.sheet import SUMMARIES, Sheet
from abm.errors import InputError

# Our name for each column, and then those that networkx, igraph and Gephi write.
FROM, TO, WEIGHT = ("from", "source"), ("to", "target"), ("weight", "weights")
PLACE = ("place", "name", "id", "node")


def read_network(
    graph: Any, places: Any = None
) -> tuple[list[str], np.ndarray, dict[str, np.ndarray]]:
    """The names of the places, a row (from, to, weight) for each link, and the layers by name.

    Without a table of places, they are numbered as the links first name them.
    """
    links = read_sheet(graph, (*FROM, *TO, *WEIGHT))
    ends = [_names(links, _column(links, choices)) for choices in (FROM, TO)]
    if places is None:
        codes, names = pd.factorize(np.column_stack(ends).ravel())
        return list(names), np.column_stack([codes.reshape(-1, 2), _weights(links)]), {}
    table = read_sheet(places, (*PLACE, "x", "y"))
    naming = _column(table, PLACE)
    known = pd.Index(_names(table, naming))
    for row in np.flatnonzero(known.duplicated())[:1]:
        raise InputError(f"{table.line(row)} names '{known[row]}' again. Give each place one row.")
    numbers = np.column_stack([known.get_indexer(end) for end in ends])
    for row, side in np.argwhere(numbers < 0)[:1]:
        close = get_close_matches(name := ends[side][row], known[:10_000], 1)
        raise InputError(
            f"{links.line(row)} links the place '{name}', which is not in {table.source}. "
            + "".join(f"Did you mean '{guess}'? " for guess in close)
            + "Add it there, or mend the link."
        )
    if len(known) and key(known[-1]) in SUMMARIES and len(known) - 1 not in numbers:
        raise InputError(f"{table.line(len(known) - 1)} sums up the other rows. Remove it.")
    layers = {
        {"X": "x", "Y": "y"}.get(column.name, column.name): table.numbers(column.name)
        for column in table.columns
        if column.name and column.name != naming.name and _is_layer(column)
    }
    return list(known), np.column_stack([numbers, _weights(links)]), layers


def _column(sheet: Sheet, choices: Sequence[str]) -> Column:
    return sheet.column(next((name for name in choices if sheet.called(name)), choices[0]))


def _is_layer(column: Column) -> bool:
    """Columns of words are remarks. A stray word among numbers is a mistake."""
    return bool(2 * column.numeric.sum() > column.filled.sum())


def _names(sheet: Sheet, column: Column) -> np.ndarray:
    """Each row's place. 7.0 is the place 7, as a column with decimals is often saved so."""
    codes, cells = column.labels
    names = np.array([re.sub(r"^(\d+)[.,]0$", r"\1", cell) for cell in cells], dtype=object)[codes]
    for row in np.flatnonzero(names == "")[:1]:
        raise InputError(
            f"{sheet.line(row)} has no place under '{column.name}'. Name one, or remove the line."
        )
    for row in np.flatnonzero(names == column.name)[:1]:
        if all(key(other.cell(row)) == key(other.name) for other in sheet.columns if other.name):
            raise InputError(f"{sheet.line(row)} repeats the header. Remove it.")
    return np.asarray(names)


def _weights(links: Sheet) -> np.ndarray:
    if not any(map(links.called, WEIGHT)):
        ends = {_column(links, FROM).name, _column(links, TO).name, "", "id", "Id"}
        for column in (c for c in links.columns if c.name not in ends and _is_layer(c)):
            raise InputError(
                f"{links.source} has numbers under '{column.name}', which nothing would read. "
                "Name that column 'weight', or remove it."
            )
        return np.ones(len(links))
    weights = links.numbers(column := _column(links, WEIGHT))
    for row in np.flatnonzero(~((weights >= 0) & np.isfinite(weights)))[:1]:
        raise InputError(
            f"{links.line(row)}: the weight is {column.cell(row) or 'missing'}, and must be a "
            "finite number, at least 0."
        )
    return weights
