"""Chooses the rows at which each place is recorded."""

from __future__ import annotations

import numpy as np

from abm.errors import InputError
from abm.rules.system.setup import Setup

USUAL_ROWS = 10_000  # of one replicate. Part of the format: a folder's "auto" means this.
MOST_ROWS, MOST_CELLS = 10_000_000, 200_000_000  # of one replicate, which is held whole


def mapped_rows(setup: Setup, rows: np.ndarray, maps: int | str) -> np.ndarray:
    """Positions among the recorded `rows`: evenly spread, and ending in the last.

    They keep to the last row's stage while they can, so that maps compare like with like.
    """
    if setup.places is None or not maps:
        return np.zeros(0, np.int64)
    places = len(setup.places)
    room = max(min(MOST_ROWS, MOST_CELLS // len(setup.system.columns)) // places, 1)
    usual = min(max(USUAL_ROWS // places, 1), room)
    count = min(int({"auto": usual, "all": len(rows)}.get(str(maps), maps)), len(rows))
    if count > room:
        raise InputError(
            f"maps = {maps}: {count:,} maps of {places:,} places are {count * places:,} rows for "
            f"each replicate, and the limit is {room * places:,}. Use maps = {room} or fewer."
        )
    stages = np.array(setup.timeline.stages)[rows]
    alike = (stages == stages[-1]) | (rows == 0)
    first = _spread(np.flatnonzero(alike), count)
    return np.union1d(first, _spread(np.flatnonzero(~alike), count - len(first)))


def _spread(among: np.ndarray, count: int) -> np.ndarray:
    backwards = np.linspace(len(among) - 1, 0, min(count, len(among)))
    return among[backwards.round().astype(int)[::-1]]
