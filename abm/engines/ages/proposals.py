"""The table from which thinning proposes events: a bound for each channel in each cohort.

The bounds come from interval arithmetic over a cohort's ages and a box around the densities and
totals. They and the ceilings on the counts stay fixed until something leaves its range, so one
alias table (Walker 1977) serves many events.
"""

from __future__ import annotations

import math

import numpy as np

from abm.compiled import inline, kernel, subroutine
from abm.engines.ages.cohorts import World
from abm.engines.kernels.callbacks import AT_AGE, AT_DENSITIES, AT_PARTNER_AGE, AT_TIME
from abm.engines.kernels.lanes import makers, store
from abm.engines.kernels.pointers import call, prefetch
from abm.engines.kernels.streams import draw_event, draw_pick, store_state

ROUNDING = 1e-9  # bounds are widened by this share, as their arithmetic rounds to nearest
_BOX = 16  # a box reaches this many times less far than the value at its centre
_LOOSE = 16  # proposals to an individual while it is in one cohort, above which a bound is refined
_PIECE = 2.0**-10  # the least share of a span of ages that is bounded by itself
_UNLIMITED = 2**62
_FINEST, _ATTEMPTS = (
    2.0**-44,
    25,
)  # the shortest window, relative to the time; and tries to reach it
STREAMS, QUEUED, DRAWS = 8, 16, 6  # the same on every CPU, since they shape the run
_load, _ = makers(STREAMS)


@inline
def set_span(world: World, place: int, low: float, high: float) -> None:
    world.spans[2 * place], world.spans[2 * place + 1] = low, high


@inline
def _set_ages(world: World, place: int, cell: int) -> None:
    if world.cells[cell].aged:
        group = world.groups[world.cells[cell].group]
        rank = np.int64(cell) - np.int64(group.first)
        low, high = (rank - 1 - ROUNDING) * group.width, (rank + 1 + ROUNDING) * group.width
        set_span(world, place, max(low, 0.0), min(high, group.max_age))


@inline
def bounds(world: World, formula: int) -> tuple[float, float]:
    """The range of a formula over the present `spans`."""
    call(world.state[0].bound, formula, world.spans, world.writes)
    low, high = world.writes[0], world.writes[1]
    return low - ROUNDING * abs(low), high + ROUNDING * abs(high)


@subroutine
def _tightened(world: World, formula: int, place: int, top: float) -> float:
    """A bound on a formula's magnitude from pieces of one age's span, short where they must be.

    Across a `where`, intervals read each branch at ages where it does not hold, and may be huge.
    """
    start, end = world.spans[2 * place], world.spans[2 * place + 1]
    age, step, found, met = start, end - start, 0.0, 1 / (end - start)
    while age < end and found < top:
        set_span(world, place, age, age)
        low, high = bounds(world, formula)
        met, stop = max(met, high, -low), min(age + step, end)
        set_span(world, place, age, stop)
        low, high = bounds(world, formula)
        if max(high, -low) <= 4 * met or step < _PIECE * (end - start):
            age, step, found = stop, 2 * step, max(found, high, -low)
        else:
            step /= 2
    set_span(world, place, start, end)
    return min(found, top)


@kernel(allocates=False)
def bound_weights(world: World) -> None:
    for t in range(len(world.totals)):
        for place in range(len(world.cells) - 1):
            if world.members[t, world.cells[place].group]:
                _set_ages(world, AT_AGE, place)
                low, high = bounds(world, world.totals[t].formula)
                world.weights[place, t, 0], world.weights[place, t, 1] = low, high


@inline
def _set_boxes(world: World, loose: bool) -> None:
    """Keep the boxes, and so the bounds, if they still hold the state."""
    state = world.state[0]
    holds = loose and state.now < state.lapse
    if state.timed and not holds:
        state.lapse, state.wasted = state.now + state.width, 0
    set_span(world, AT_TIME, state.now, max(min(state.lapse, state.end), state.now))
    for t in range(len(world.totals)):
        total = world.totals[t]
        total.low = total.high = 0.0
        for place in range(len(world.cells)):
            if world.cells[place].count:
                total.low += world.cells[place].count * world.weights[place, t, 0]
                total.high += world.cells[place].count * world.weights[place, t, 1]
        holds &= total.floor <= total.low and total.high <= total.roof
    for group in world.groups:
        holds &= group.floor <= group.count <= group.roof
    state.stamp += not holds
    for number in range(len(world.groups)):
        group = world.groups[number]
        if not holds:
            reach = group.count // _BOX * loose if group.is_read else _UNLIMITED
            group.floor, group.roof = group.count - reach, group.count + reach
        set_span(world, AT_DENSITIES + number, group.floor / state.size, group.roof / state.size)
    for t in range(len(world.totals)):
        total = world.totals[t]
        if not holds:
            total.floor = total.low - (abs(total.low) / _BOX if loose else 0.0)
            total.roof = total.high + (abs(total.high) / _BOX if loose else 0.0)
        place = AT_DENSITIES + len(world.groups) + t
        set_span(world, place, total.floor / state.size, total.roof / state.size)


@inline
def _set_ceilings(world: World, loose: bool) -> None:
    for group in world.groups:
        for rank in range(group.ranks):
            cell = world.cells[group.first + rank]
            cell.ceiling = cell.count
            if loose and (group.is_fate or rank == 0):
                cell.ceiling += cell.count // 64 + int(2 * math.sqrt(cell.count))
        if loose and group.ranks > 1:
            world.cells[group.first].ceiling += 1 + group.count // group.ranks


@inline
def _weigh(world: World) -> int:
    """Put each entry's rate of proposals in its `cut`. Gives an entry with no bound, or −1."""
    state, nobody = world.state[0], len(world.cells) - 1
    scales = 1 / state.size, 1.0, state.size
    state.rate = 0.0
    for number in range(len(world.entries)):
        entry = world.entries[number]
        first, second = world.cells[entry.cell], world.cells[entry.other]
        entry.cut = 0.0
        if not first.ceiling or second.ceiling <= (entry.cell == entry.other != nobody):
            continue
        if entry.stamp != state.stamp and not (entry.is_fixed and entry.stamp):
            _set_ages(world, AT_AGE, entry.cell)
            _set_ages(world, AT_PARTNER_AGE, entry.other)
            low, high = bounds(world, entry.channel)
            # A negative rate has to be proposed too, or it would never be found.
            entry.low, entry.top, entry.stamp = low, max(high, -low), state.stamp
            for place, cell in ((AT_AGE, first), (AT_PARTNER_AGE, second)):
                if cell.aged and _LOOSE < entry.top * world.groups[cell.group].width < math.inf:
                    entry.top = _tightened(world, entry.channel, place, entry.top)
        scale = scales[(entry.cell == nobody) + (entry.other == nobody)]
        entry.cut = entry.top * scale * first.ceiling * second.ceiling
        state.rate += entry.cut
        if not (state.rate < math.inf and entry.low == entry.low):
            return number
    return -1


@inline
def _build_alias(world: World) -> None:
    entries, stack = world.entries, world.stack
    small, large, scale, any_live = 0, len(entries), len(entries) / world.state[0].rate, 0
    for number in range(len(entries)):
        entries[number].cut *= scale
        any_live = number if entries[number].cut > 0 else any_live
        if entries[number].cut < 1:
            stack[small], small = number, small + 1
        else:
            stack[large - 1], large = number, large - 1
    for entry in entries:  # whatever rounding leaves unpaired must not lead to an empty entry
        entry.alias = any_live
    while small and large < len(entries):
        lesser, greater = entries[stack[small - 1]], stack[large]
        lesser.alias, small = greater, small - 1
        entries[greater].cut -= 1 - lesser.cut
        if entries[greater].cut < 1:
            stack[small], small, large = greater, small + 1, large + 1


@inline
def patience(world: World) -> int:
    """How many proposals may be rejected before the table is made again."""
    return 64 + 8 * len(world.entries)


@subroutine
def rebuild(world: World) -> int:
    """Make the table hold again. Gives an entry that has no finite bound, or −1."""
    state, unbounded = world.state[0], -1
    if state.timed and state.now >= state.lapse:
        state.width = min(2 * state.width, state.end - state.began)
    elif state.timed and state.wasted >= patience(world):
        state.width, state.lapse = max(state.width / 4, _FINEST * state.end), state.now
    for attempt in range(_ATTEMPTS if state.timed else 2):
        if attempt > 1:
            state.width = max(state.width / 4, _FINEST * state.end)
        _set_boxes(world, attempt == 0)
        _set_ceilings(world, attempt == 0)
        unbounded = _weigh(world)
        if unbounded < 0:
            if world.state[0].rate > 0:
                _build_alias(world)
            break
    world.state[0].stale = False
    return unbounded


@inline
def fill_queue(world: World, births: np.ndarray) -> None:
    """Draw some proposals ahead, which gives their birth times a head start from memory."""
    streams, draws, entries = world.streams, world.draws, world.entries
    state = _load(streams, 0, 0), _load(streams, 1, 0), _load(streams, 2, 0), _load(streams, 3, 0)
    for block in range(0, QUEUED, STREAMS):
        state, wait, pick = draw_event(state)
        store(draws, 0, block, wait / world.state[0].rate)
        store(draws, 1, block, pick * len(entries))
        for row in range(2, DRAWS):
            state, pick = draw_pick(state)
            store(draws, row, block, pick)
    store_state(streams, 0, state)
    for k in range(QUEUED):
        proposal, slot = world.queue[k], np.uint32(draws[1, k])
        proposal.entry = slot ^ (draws[2, k] >= entries[slot].cut) * (entries[slot].alias ^ slot)
        entry = entries[proposal.entry]
        first, second = world.cells[entry.cell], world.cells[entry.other]
        i, j = int(draws[3, k] * first.ceiling), int(draws[4, k] * second.ceiling)
        proposal.first, proposal.second = i, j
        proposal.wait, proposal.level = draws[0, k], draws[5, k] * entry.top
        prefetch(births, first.start + i)
        prefetch(births, second.start + j)
