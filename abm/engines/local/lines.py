"""Reads a world's founders and moves as the lines of a `LocalJournal`."""

from __future__ import annotations

import numpy as np

from abm.engines.kernels.journal import FIRST, NEW, SECOND, Part, line_width
from abm.engines.local.building import seats
from abm.engines.local.plan import Plan
from abm.engines.local.world import ACTS, AGAIN, BORN, MET, World

_ROLES = np.zeros(4)
_ROLES[[ACTS, AGAIN, MET, BORN]] = FIRST, FIRST, SECOND, NEW


def _with_rows(plan: Plan, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    lines, first = np.zeros((len(after), line_width(plan.system))), int(bool(plan.aged))
    lines[:, Part.BORN] = before[:, 0]
    lines[:, Part.TRAITS :: 2] = before[:, first : plan.width]
    lines[:, Part.TRAITS + 1 :: 2] = after[:, first : plan.width]
    return lines


def founders(plan: Plan, w: World) -> np.ndarray:
    cells = w.cells[:, : plan.system.living]
    counts = cells["count"].ravel()
    rows = w.rows.take(seats(cells.ravel(), counts), axis=0, mode="clip")
    lines = _with_rows(plan, rows, rows)
    where = np.repeat(np.arange(cells.size), counts)
    lines[:, Part.TO], lines[:, Part.AFTER] = np.divmod(where, cells.shape[1])
    return lines


def decided(plan: Plan, w: World) -> np.ndarray:
    """Of the moves that are about to be carried out."""
    state = w.state[0]
    moves, after = w.moves[: state["used"]], w.carried[: state["used"]]
    rows = w.cells["start"][moves["place"], moves["kind"]] + moves["seat"]
    new = moves["role"] == BORN
    lines = _with_rows(
        plan, np.where(new[:, None], after, w.rows.take(rows, 0, mode="clip")), after
    )
    lines[:, Part.CLOCK], lines[:, Part.ROLE] = state["clock"], _ROLES[moves["role"]]
    lines[:, Part.CHANNEL] = moves["channel"] - state["first"]
    lines[:, Part.TAG] = np.cumsum(moves["role"] == ACTS)
    lines[:, Part.BEFORE], lines[:, Part.AFTER] = moves["kind"], moves["to_kind"]
    lines[:, Part.FROM], lines[:, Part.TO] = moves["place"], moves["to_place"]
    return np.repeat(lines, moves["number"] * (moves["to_kind"] < state["living"]), axis=0)
