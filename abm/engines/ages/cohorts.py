"""Holds birth times in cohorts, so that a kernel can pick, add or remove one in constant time.

A compartment with continuous age has cells of rank 0 to B. Every max_age / B of time, its cohorts
move up a rank, so rank k always holds ages between k − 1 and k + 1 such widths. Only the last rank
can reach the greatest age, and only that one is kept in order, as a heap. Any other compartment is
one cell, with a count and nothing more.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from abm.compiled import Bundle, inline, subroutine

signed: Any = np.int64  # numba turns a sum of signed and unsigned numbers into a float


def _record(indices: str, whole: str, real: str) -> np.dtype:
    """Indices have no sign, which spares numba's test for a negative one at each use."""
    kinds = {"f8": real, "i8": whole, "u4": indices}
    return np.dtype([(n, kind) for kind, names in kinds.items() for n in names.split()], align=True)


# A cell's birth times are `births[start : start + count]`. Proposals allow for `ceiling` of them.
CELL = _record("count ceiling start room group aged last", "", "")
# A compartment. The bounds on rates hold while its count stays from `floor` to `roof`.
GROUP = _record(
    "first ranks is_read is_fate is_counter", "count floor roof waiting moves", "width max_age"
)
# An age-weighted total, in individuals: where it is now, and the range that the bounds allow for.
TOTAL = _record("formula", "", "low high floor roof")
# A channel with the cells of its actors, the bounds on its rate, and its place in an alias table.
# If all it does is add one birth time to a cell or take one away, `change` and `changed` say so.
ENTRY = _record("channel cell other changed is_fixed alias", "change stamp", "low top cut")
# An entry, the places of its actors in their cells, and the level that their rate has to pass.
PROPOSAL = _record("entry first second", "", "wait level")
# A flow that is `paused` at its last mark goes on from `queued`, `misses` and `proposed`.
# If rates read the time, their bounds hold until `lapse`. That window is `width` long, ends with
# the leg at `end` at the latest, and has `wasted` so many proposals.
STATE = _record(
    "stale fault formula paused timed",
    "population cap events stamp used value bound queued misses wasted",
    "size began now rate slack bad proposed lapse width end",
)


@dataclass(frozen=True, eq=False)
class World(Bundle):
    """One replicate in one flow."""

    state: np.ndarray  # one STATE
    cells: np.ndarray  # the last stands in for a missing actor, and is in no group
    groups: np.ndarray
    totals: np.ndarray
    weights: np.ndarray  # the low and high weight, by cell and total; 0 outside the total
    members: np.ndarray  # whether a compartment counts, by total
    entries: np.ndarray
    stack: np.ndarray  # room to build the alias table
    channels: np.ndarray
    litters: np.ndarray
    domains: np.ndarray
    terms: np.ndarray  # by formula: what a litter has just read; a matrix if none is random
    reads_totals: np.ndarray  # by formula
    reads: np.ndarray  # what `callbacks` read and write
    spans: np.ndarray
    writes: np.ndarray
    streams: np.ndarray  # several, to draw proposals in lanes
    numbers: np.ndarray  # one more, for litters
    draws: np.ndarray
    queue: np.ndarray  # of PROPOSAL
    stop: np.ndarray


@inline
def _sift(births: np.ndarray, cell: Any, index: int, born: float) -> None:
    """Put a birth time at `index` of a heap, and move it up or down to its place."""
    start, index = signed(cell.start), signed(index)
    while index and born < births[start + (index - 1) // 2]:
        births[start + index] = births[start + (index - 1) // 2]
        index = (index - 1) // 2
    while 2 * index + 1 < cell.count:
        child = 2 * index + 1
        child += child + 1 < cell.count and births[start + child + 1] < births[start + child]
        if born <= births[start + child]:
            break
        births[start + index], index = births[start + child], child
    births[start + index] = born


@inline
def recount(world: World, place: int, change: int) -> None:
    """Change a cell's count, and note whether the table of proposals still holds."""
    state, cell = world.state[0], world.cells[place]
    group = world.groups[cell.group]
    cell.count += change
    group.count += change
    state.population += change
    holds = (cell.count <= cell.ceiling) & (state.population <= state.cap)
    holds &= (group.floor <= group.count) & (group.count <= group.roof)
    for t in range(len(world.totals)):
        total = world.totals[t]
        total.low += change * world.weights[place, t, 0]
        total.high += change * world.weights[place, t, 1]
        holds &= (total.floor <= total.low) & (total.high <= total.roof)
    state.stale |= not holds


@inline
def insert(world: World, births: np.ndarray, place: int, born: float) -> None:
    cell = world.cells[place]
    recount(world, place, 1)
    if cell.last:
        _sift(births, cell, cell.count - 1, born)
    elif cell.aged:
        births[cell.start + cell.count - 1] = born


@inline
def remove(world: World, births: np.ndarray, place: int, index: int) -> None:
    cell = world.cells[place]
    recount(world, place, -1)
    if cell.last and index < cell.count:
        _sift(births, cell, index, births[cell.start + cell.count])
    elif cell.aged:
        births[cell.start + index] = births[cell.start + cell.count]


@inline
def add_or_take(world: World, births: np.ndarray, place: int, index: int, change: int) -> None:
    """A birth, or the death of one at `index`, outside the last rank. It needs no branch."""
    cell = world.cells[place]
    newest = np.uint32(cell.start + cell.count - (change < 0))
    target = newest if change > 0 else np.uint32(cell.start + index)
    births[newest] = world.state[0].now if change > 0 else births[newest]
    births[target] = births[newest]
    recount(world, place, change)


@inline
def next_move(world: World, group: Any) -> float:
    """When a compartment's cohorts next move up a rank."""
    return world.state[0].began + (group.moves + 1) * group.width


@subroutine
def move_up(world: World, births: np.ndarray, time: float) -> None:
    """Where a move is due, the last cohort is gone: the others move up, and a new one starts."""
    for group in world.groups:
        if group.ranks == 1 or next_move(world, group) > time:
            continue
        cells = world.cells[group.first : group.first + group.ranks]
        for rank in range(group.ranks - 1, 0, -1):
            cell, younger = cells[rank], cells[rank - 1]
            cell.count, cell.start, cell.room = younger.count, younger.start, younger.room
        cells[0].count = cells[0].room = 0
        group.moves += 1
        last = cells[-1]
        held, last.count = last.count, 0
        for index in range(held):
            last.count += 1
            _sift(births, last, index, births[last.start + index])


@subroutine(allocates=True)
def make_room(world: World, births: np.ndarray) -> np.ndarray:
    """Let each cell reach its ceiling, and take the two whom one more event might add."""
    state = world.state[0]
    for cell in world.cells:
        if not cell.aged or cell.ceiling + 2 <= cell.room:
            continue
        room = 2 * signed(cell.ceiling) + 2
        if state.used + room > len(births):
            return _repacked(world, births)
        _relocate(cell, births, births, state.used, room)
        state.used += room
    return births


@inline
def _relocate(cell: Any, source: np.ndarray, target: np.ndarray, start: int, room: int) -> None:
    for index in range(cell.count):
        target[start + index] = source[cell.start + index]
    cell.start, cell.room = start, room


@subroutine(allocates=True)
def _repacked(world: World, births: np.ndarray) -> np.ndarray:
    needed = 0
    for cell in world.cells:
        needed += (max(cell.ceiling, cell.count) + 2) * cell.aged
    packed, used = np.empty(2 * needed), 0
    for cell in world.cells:
        if cell.aged:
            _relocate(cell, births, packed, used, max(cell.ceiling, cell.count) + 2)
            used += cell.room
    world.state[0].used = used
    return packed


@subroutine
def write_row(
    world: World, births: np.ndarray, time: float, counts: np.ndarray, ages: np.ndarray
) -> None:
    """`ages` is by aged compartment and bin. An age on an edge goes in the upper bin."""
    aged, bins = 0, ages.shape[1]
    for number in range(len(world.groups)):
        group = world.groups[number]
        counts[number] = group.count
        if group.ranks == 1 or not bins:
            continue
        scale = bins / group.max_age
        for cell in world.cells[group.first : group.first + group.ranks]:
            for born in births[cell.start : cell.start + cell.count]:
                ages[aged, min(int((time - born) * scale + 1e-9), bins - 1)] += 1
        aged += 1
