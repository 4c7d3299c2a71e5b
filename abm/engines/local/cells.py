"""The rows of a cell. In a flow those of an aged one form a heap, with the eldest first."""

from math import inf

import numpy as np

from abm.compiled import inline, subroutine
from abm.engines.local.world import World


@inline
def copy_row(source: np.ndarray, row: int, target: np.ndarray, to: int) -> None:
    here, there = np.uint64(row), np.uint64(to)
    if source.shape[1] == 1:  # which spares the setting up of a vectorised loop
        target[there, 0] = source[here, 0]
    else:
        for column in range(source.shape[1]):
            target[there, column] = source[here, column]


@subroutine
def _swap(rows: np.ndarray, first: int, second: int) -> None:
    for column in range(rows.shape[1]):
        rows[first, column], rows[second, column] = rows[second, column], rows[first, column]


@subroutine
def sift_up(w: World, start: int, seat: int) -> None:
    while seat and w.rows[start + seat, 0] < w.rows[start + (seat - 1) // 2, 0]:
        _swap(w.rows, start + seat, start + (seat - 1) // 2)
        seat = (seat - 1) // 2


@subroutine
def sift_down(w: World, start: int, seat: int, count: int) -> None:
    while 2 * seat + 1 < count:
        child = 2 * seat + 1
        child += child + 1 < count and w.rows[start + child + 1, 0] < w.rows[start + child, 0]
        if w.rows[start + seat, 0] <= w.rows[start + child, 0]:
            return
        _swap(w.rows, start + seat, start + child)
        seat = child


@subroutine
def note_due(w: World, place: int, kind: int) -> None:
    """When the eldest of a cell reaches the greatest age."""
    cell, held = w.cells[place, kind], w.kinds[w.state[0].step, kind]
    due = w.rows[cell.start, 0] + w.columns[held.age].high if cell.count else inf
    node = len(w.dues) // 2 + place * w.cells.shape[1] + kind
    while node and w.dues[node] != due:
        w.dues[node] = due
        due, node = min(due, w.dues[node ^ 1]), node // 2


@inline
def first_due(w: World) -> int:
    """Its cell, counted place by place."""
    node = 1
    while 2 * node < len(w.dues):
        node = 2 * node + (w.dues[2 * node] > w.dues[node])
    return node - len(w.dues) // 2


@subroutine
def enlarge(w: World, place: int, kind: int) -> bool:
    """Moves a full cell to the free rows at the end, if they are enough."""
    cell, s = w.cells[place, kind], w.state[0]
    room = 2 * cell.count + 2
    if s.top + room > len(w.rows):
        return False
    for seat in range(cell.count):
        copy_row(w.rows, cell.start + seat, w.rows, s.top + seat)
    cell.start, cell.room, s.top = s.top, room, s.top + room
    return True
