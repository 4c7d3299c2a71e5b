"""The kernel: a flow by thinning, and the few other things that it can be asked."""

from math import inf
from typing import Any

import numpy as np

from abm.compiled import inline, kernel, subroutine
from abm.engines.kernels.pointers import prefetch, stopped
from abm.engines.kernels.streams import uniform
from abm.engines.local import world
from abm.engines.local.bounds import (
    draw_ahead,
    greatest_rate,
    make_heaps,
    partners,
    read_drifting,
    renew,
)
from abm.engines.local.cells import first_due
from abm.engines.local.firing import NOBODY, STREAM, commit, decide, decide_pulse
from abm.engines.local.machine import bounds, checked, execute
from abm.engines.local.recording import record
from abm.engines.local.tree import descend, find
from abm.engines.local.world import (
    DECIDED,
    DONE,
    FAN,
    FULL,
    NONE,
    RESTLESS,
    REVIEW,
    UNBOUNDED,
    World,
)

FINEST = 1e-9  # of a flow: the shortest window
_MANY_PLACES = 30_000  # from which the tree spills out of the nearer caches
_FAIR = 32.0  # misses, or readings of a rate, that an event may cost


@subroutine
def keep(w: World, source: int, target: int) -> None:
    """Copies what a firing uses up, so that one that found no room can be drawn again as it was."""
    for word in range(4):
        w.streams[word, target] = w.streams[word, source]
    for trait in range(w.clipped.shape[1]):
        for k in range(3):
            w.clipped[target, trait, k] = w.clipped[source, trait, k]


@inline
def _set_clock(s: Any, clock: float) -> None:
    s.clock = clock
    if s.pace:
        s.now = min(s.origin + s.pace * clock, s.end)


@subroutine
def _met_nearby(w: World, channel: Any, place: int, mark: float) -> int:
    """Where the partner is, given a mark along `partners`."""
    found = place
    for link in range(w.starts[place], w.starts[place + 1]):
        there = w.links[link].target
        if there >= 0 and mark >= 0:
            alike = there == place and channel.actor == channel.partner
            weight = w.links[link].share * (w.cells[there, channel.partner].count - alike)
            mark, found = mark - weight, there if weight > 0 else found
    return found


@inline
def _fetch_place(w: World, leaf: float) -> None:
    place = np.int64(leaf / w.state[0].channels)
    prefetch(w.starts, place)
    prefetch(w.links, np.int64((place + 0.5) * len(w.links) / len(w.cells)))
    for k in range(-1, 2):
        prefetch(w.cells, place * w.cells.shape[1] + 2 * k)


@inline
def _look_ahead(w: World, total: float) -> None:
    """Draws the next proposal's numbers, and starts to fetch what it is likely to read."""
    s = w.state[0]
    draw_ahead(w)
    if len(w.cells) > _MANY_PLACES and s.levels > 2:
        leaf = descend(w, STREAM + 1, max(s.later_node, 0), s.later_rest)[0] * FAN
        s.later_node, s.later_rest = find(w, s.later_mark * total, STREAM + 2)
        prefetch(w.tree, w.levels[1] + s.later_node * FAN)
        prefetch(w.tree, leaf)
        _fetch_place(w, leaf + FAN / 2)
        return
    s.found, s.rest = find(w, s.next_mark * total, STREAM)  # which holds until a bound changes
    if len(w.cells) > 1:
        _fetch_place(w, s.found + 0.5)
        return
    channel = w.channels[np.uint64(s.first + max(s.found, 0))]
    for kind, share in ((channel.actor, s.next_own), (channel.partner, s.next_partner)):
        cell = w.cells[0, np.uint64(max(kind, 0))]
        prefetch(w.rows, (cell.start + np.int64(share * cell.count)) * w.rows.shape[1])


@inline
def _propose(w: World, total: float) -> int:
    """The channel that fires, or NONE. Its place and seats are left in the state."""
    s = w.state[0]
    leaf, mark, own_share, partner_share = s.found, s.rest, s.next_own, s.next_partner
    if leaf < 0:
        leaf, mark = find(w, s.next_mark * total, STREAM)
    _look_ahead(w, total)
    if leaf < 0:
        return NONE
    place = np.int64(np.uint64(leaf) // np.uint64(s.channels)) if len(w.cells) > 1 else 0
    number = s.first + leaf - place * s.channels
    channel, takers, own, partner = w.channels[np.uint64(number)], s.size, NOBODY, NOBODY
    s.place = s.there = place
    if channel.actor >= 0:
        cell = w.cells[np.uint64(place), np.uint64(channel.actor)]
        s.own, takers = np.int64(own_share * cell.count), float(cell.count)
        own = cell.start + s.own
    if channel.partner >= 0:
        others = partners(w, channel, place, s.size < 0)
        takers *= others * s.per_size
        if channel.nearby:
            s.there = _met_nearby(w, channel, place, uniform(w.streams, STREAM) * others)
        cell = w.cells[np.uint64(s.there), np.uint64(channel.partner)]
        alike = channel.actor == channel.partner and s.there == place
        s.partner = np.int64(partner_share * (cell.count - alike))
        s.partner += alike & (s.partner >= s.own)
        partner = cell.start + s.partner
    if takers <= 0:
        return NONE
    if channel.drifts:  # bounds mostly decide, and spare a sum over all individuals
        low, high = bounds(w, channel.rate, place, own, partner, s.size < 0)
        if low >= 0 and not takers * low <= mark < takers * high:
            return number if mark < takers * low else NONE
        read_drifting(w, place)
    propensity = takers * checked(w, channel.rate, place, own, partner)
    if propensity > w.tree[np.uint64(leaf)] * (1 + 1e-6):
        s.fault, s.culprit = UNBOUNDED, channel.rate
    return number if mark < propensity else NONE


@inline
def _fire(w: World, number: int) -> None:
    s, channel, place = w.state[0], w.channels[np.uint64(number)], w.state[0].place
    if channel.bulky:
        keep(w, STREAM, STREAM + 1)
    if channel.rereads:
        read_drifting(w, place)
    s.births = 0
    decide(w, number, place, NOBODY, 1.0)
    s.retry = NONE
    if s.fault == FULL:
        keep(w, STREAM + 1, STREAM)
        s.retry, s.used = number, 0
    elif not s.fault:
        s.events, s.spent = s.events + 1, max(s.spent - _FAIR, 0.0)


@inline
def _next(w: World, marks: np.ndarray, total: float) -> int:
    """Goes to the next proposal, greatest age, mark or end of a window. As `_propose` gives."""
    s = w.state[0]
    if s.proposed != s.proposed:
        s.proposed = s.clock + s.next_wait / total
    mark, soonest = marks[np.uint64(s.reached)], min(s.proposed, s.lapse)
    due = (w.dues[1] - s.origin) / s.pace if w.dues[1] < inf and s.pace else inf
    if due < inf and min(due, mark) <= soonest and due <= mark + s.slack:
        _set_clock(s, min(max(due, s.clock), mark))
        s.place, kind = divmod(first_due(w), w.cells.shape[1])
        s.own, s.proposed = 0, np.nan
        draw_ahead(w)
        return w.kinds[s.step, kind].oldest
    if mark <= soonest:
        _set_clock(s, mark)
        if s.row + s.reached < s.end_row:
            record(w, s.row + s.reached)
        s.reached += 1
        return NONE
    _set_clock(s, soonest)
    if s.lapse <= s.proposed:
        s.width, s.stale = s.width * (2.0 if s.missed < s.cost else 1.0), True
        return NONE
    s.proposed, s.proposals = np.nan, s.proposals + 1
    number = _propose(w, total)
    if number < 0:
        s.spent, s.missed = s.spent + 1, s.missed + 1
    if (s.drifts or s.drifting_totals) and s.missed > 4 * s.cost + 64:
        s.width, s.stale = max((s.clock - s.opened) / 2, FINEST * s.length), True
    return number


@inline
def _flow(w: World, marks: np.ndarray) -> int:
    s = w.state[0]
    while s.reached < len(marks) and not stopped(w.stop):
        if s.used:
            status = commit(w)
            if status:
                return status
        number = s.retry
        if number < 0:
            if s.stale:
                renew(w)
                s.spent += s.cost * (s.effort > world.LOOSE)
            total = w.tree[np.uint64(s.root)]
            if not total < inf or s.spent > s.patience:
                return REVIEW
            if s.events > s.allowed:
                return RESTLESS
            number = _next(w, marks, total)
        if number >= 0 and not s.fault:
            _fire(w, number)
        if s.fault or (s.traced and s.used):
            return s.fault or DECIDED
    return DONE


@kernel(allocates=False)
def run(w: World, command: int, marks: np.ndarray) -> int:
    s = w.state[0]
    if command == world.FLOW:
        return _flow(w, marks)
    if command == world.COMMIT:
        return commit(w)
    if command == world.ENTER:
        execute(w, w.formulas[0], STREAM, NOBODY, NOBODY)
        for k in range(len(w.values)):
            w.spans[k, 0] = w.spans[k, 1] = w.values[k]
        if s.flowing:
            make_heaps(w)
    elif command == world.PULSE:
        keep(w, STREAM, STREAM + 1)
        decide_pulse(w)
        if s.fault == FULL:
            keep(w, STREAM + 1, STREAM)
        return s.fault or DECIDED
    elif command == world.RENEW:
        renew(w)
    elif command == world.PROBE:
        read_drifting(w, s.place)
        greatest_rate(w, w.channels[s.culprit], s.place, s.size > 0)
    else:
        record(w, s.row)
    return s.fault
