"""Keeps track of the mark that each lane is heading for, and writes its row when it gets there."""

from typing import Any

import numpy as np

from abm.compiled import inline
from abm.engines.counts.batch import REACHED
from abm.engines.kernels.lane_math import Reals
from abm.engines.kernels.lanes import lane, with_lane


@inline
def next_marks(
    going: Reals, marks: np.ndarray, ledger: np.ndarray, block: int
) -> tuple[Any, Reals]:
    """Which of the lanes that are `going`, 1 or 0, have a mark ahead of them, and those marks."""
    ahead = going
    for index in range(len(going)):
        row = np.uint64(ledger[REACHED, block + index])
        ahead = with_lane(ahead, marks[row] if row < np.uint64(len(marks)) else -1.0, index)
    return (going > 0.0) & (ahead >= 0.0), ahead


@inline
def record(
    arrived: Reals, counts: np.ndarray, rows: np.ndarray, ledger: np.ndarray, block: int
) -> None:
    for index in range(len(arrived)):
        if lane(arrived, index):
            column = np.uint64(block + index)
            row = np.uint64(ledger[REACHED, column])
            for cell in range(len(counts)):
                rows[row, cell, column] = counts[cell, column]
            ledger[REACHED, column] += 1
