"""Keeps a bound on the propensity of each channel in each place."""

from math import inf
from typing import Any

import numpy as np

from abm.compiled import inline, subroutine
from abm.engines.kernels.streams import next_bits, unit
from abm.engines.kernels.waits import wait
from abm.engines.local.cells import note_due, sift_down
from abm.engines.local.machine import bounds, checked, value_of
from abm.engines.local.tree import add_all, raise_sums
from abm.engines.local.world import EACH, LOOSE, NONE, PAIRS, World

_REACH = 16  # a box reaches one part in so many either way
_WORN = 1e-4  # a running sum is added up anew once it has fallen to this share of its peak
_ANYBODY = np.int64(NONE)


@inline
def weigh(w: World, total: int, place: int, row: int, number: int) -> None:
    """Adds some individuals to a total, or takes them away."""
    held, weight = w.sums[place, total], w.totals[total].weight
    low = high = now = value_of(w, weight, place, row, row)
    if w.totals[total].drifts:
        low, high = bounds(w, weight, place, row, row, w.state[0].size > 0)
    held.value += number * now
    held.low += number * low
    held.high += number * high
    held.mass += number * max(abs(low), abs(high))
    held.peak = max(held.peak, held.mass)


@subroutine
def add_up(w: World, total: int, place: int) -> None:
    held, s = w.sums[place, total], w.state[0]
    held.value = held.low = held.high = held.mass = held.peak = 0.0
    for k in range(w.totals[total].first_member, w.totals[total].end_member):
        cell = w.cells[place, w.lists[k]]
        rows = cell.count if w.kinds[s.step, w.lists[k]].rowed else min(cell.count, 1)
        for seat in range(rows):
            weigh(w, total, place, cell.start + seat, cell.count // rows)
        s.spent += rows


@subroutine
def read_drifting(w: World, place: int) -> None:
    """Brings the totals that change with time up to now."""
    s = w.state[0]
    for total in range(len(w.totals) * s.drifting_totals):
        if w.totals[total].drifts and w.summed[s.step, total]:
            held, now = w.totals[total], 0.0
            for k in range(held.first_member, held.end_member):
                cell = w.cells[place, w.lists[k]]
                for row in range(cell.start, cell.start + cell.count):
                    now += value_of(w, held.weight, place, row, row)
                s.missed += cell.count / 4
            w.sums[place, total].value = now


@inline
def _box_total(w: World, held: Any) -> None:
    reach = held.mass / _REACH if w.state[0].effort == LOOSE else 0.0
    held.floor, held.roof = held.low - reach, held.high + reach


@inline
def _box(w: World, cell: Any, reach: int) -> None:
    """It never holds both none and some, as rates are often undefined for none."""
    reach *= w.state[0].effort == LOOSE and cell.count > 0
    cell.floor, cell.roof = max(cell.count - reach, min(cell.count, 1)), cell.count + reach


@inline
def _box_cell(w: World, cell: Any) -> None:
    _box(w, cell, min(cell.count // _REACH, int(np.sqrt(cell.count))) + 1 + (cell.count > 5))


@inline
def _magnitude(w: World, channel: Any, place: int, own: int, partner: int) -> float:
    """Rates that may be negative are proposed too, and so found."""
    low, high = bounds(w, channel.rate, place, own, partner, w.state[0].size > 0)
    return max(high, -low) if high >= 0 else inf


@subroutine
def greatest_rate(w: World, channel: Any, place: int, probing: bool) -> float:
    """Over the actors or the pairs that are there. In `probing` it checks their rates instead."""
    s, top = w.state[0], 0.0
    actors = w.cells[place, max(channel.actor, 0)]
    pairs = channel.paired and (probing or s.effort == PAIRS)
    first, end = (w.starts[place], w.starts[place + 1]) if channel.nearby and pairs else (0, 1)
    for own in range(actors.start, actors.start + (actors.count if channel.personal else 1)):
        for link in range(first, end):
            there = w.links[link].target if channel.nearby and pairs else place
            if there < 0:
                continue
            others = w.cells[there, max(channel.partner, 0)]
            for row in range(others.start, others.start + (others.count if pairs else 1)):
                if pairs and channel.personal and row == own:
                    continue
                if probing:
                    checked(w, channel.rate, place, own, row)
                else:
                    top = max(top, _magnitude(w, channel, place, own, row if pairs else _ANYBODY))
                s.spent += 1
    return top


@inline
def partners(w: World, channel: Any, place: int, most: bool) -> float:
    """How many an actor can meet, each by the chance of a step to it: at `most`, or now."""
    alike = channel.actor == channel.partner
    if not channel.nearby:
        cell = w.cells[np.uint64(place), np.uint64(channel.partner)]
        return float((cell.roof if most else cell.count) - alike)
    found = 0.0
    for link in range(w.starts[place], w.starts[place + 1]):
        there = w.links[link].target
        if there >= 0:
            cell = w.cells[there, channel.partner]
            count = (cell.roof if most else cell.count) - (alike and there == place)
            found += w.links[link].share * count
    return found


@subroutine
def _bound(w: World, channel: Any, place: int) -> float:
    s = w.state[0]
    takers = s.size if channel.actor < 0 else float(w.cells[place, channel.actor].roof)
    if channel.partner >= 0 and takers:
        takers *= partners(w, channel, place, s.size > 0) * s.per_size
    if takers <= 0:
        return 0.0
    if s.effort >= EACH and (channel.personal or channel.paired):
        return takers * greatest_rate(w, channel, place, s.size < 0)
    return takers * _magnitude(w, channel, place, _ANYBODY, _ANYBODY)


@subroutine
def _refresh(w: World, place: int, first: int, end: int) -> None:
    """The bounds in one place of the channels in part of the lists."""
    s, group = w.state[0], NONE
    for k in range(first, end):
        number = w.lists[k] - s.first
        if 0 <= number < s.channels:
            leaf = place * s.channels + number
            if 0 <= group != leaf >> 3:
                raise_sums(w, group)
            w.tree[leaf], group = _bound(w, w.channels[w.lists[k]], place), leaf >> 3
    if group >= 0:
        raise_sums(w, group)


@subroutine
def _refresh_cell(w: World, place: int, kind: int) -> None:
    held = w.kinds[w.state[0].step, kind]
    _box_cell(w, w.cells[place, kind])
    _refresh(w, place, np.int64(held.first_here), np.int64(held.end_here))
    if held.first_there < held.end_there:
        for k in range(w.back_starts[place], w.back_starts[place + 1]):
            _refresh(w, w.sources[k], np.int64(held.first_there), np.int64(held.end_there))


@subroutine
def _refresh_totals(w: World, place: int, held: Any) -> None:
    for k in range(held.first_total, held.end_total):
        total = np.int64(w.lists[k])
        now = w.sums[place, total]
        if not now.peak * _WORN <= now.mass < inf:
            add_up(w, total, place)
        if not now.floor <= now.low <= now.high <= now.roof:
            _box_total(w, now)
            readers = np.int64(w.totals[total].first_reader), np.int64(w.totals[total].end_reader)
            _refresh(w, place, *readers)


@inline
def heed(w: World, place: int, kind: int) -> None:
    """After a cell has changed: renews the bounds that no longer hold."""
    s = w.state[0]
    cell, held = w.cells[np.uint64(place), np.uint64(kind)], w.kinds[s.step, np.uint64(kind)]
    if held.first_total < held.end_total:
        _refresh_totals(w, place, held)
    if not cell.floor <= cell.count <= cell.roof or s.effort >= EACH:
        _refresh_cell(w, place, kind)
    if held.age >= 0:
        note_due(w, place, kind)
    if held.distant and not w.overall[kind].floor <= w.overall[kind].count <= w.overall[kind].roof:
        s.stale = True


@inline
def _span(w: World, column: Any, kind: int) -> None:
    least, greatest = column.least, column.greatest
    for place in range(len(w.cells) * column.watched):
        cell = w.cells[place, kind]
        for row in range(cell.start, cell.start + cell.count):
            x = w.rows[row, column.index]
            least, greatest = min(least, x), max(greatest, x)
        w.state[0].cost += cell.count / 16
    column.least, column.greatest = least, greatest


@subroutine
def _span_columns(w: World) -> None:
    """What is carried now, and a little more. Nobody is born before the eldest."""
    s, traits = w.state[0], w.clipped.shape[1]
    for k in range(len(w.columns)):
        column = w.columns[k]
        column.least = (inf if k < traits else s.now) if column.watched else -inf
        column.greatest = -inf if k < traits and column.watched else inf
    for kind in range(s.living):
        held = w.kinds[s.step, kind]
        for k in range(held.first_trait - (held.age >= 0), held.end_trait):
            _span(w, w.columns[k if k >= held.first_trait else held.age], kind)
    for k in range(traits):
        column = w.columns[k]
        if column.watched and column.least <= column.greatest and s.effort == LOOSE:
            width = column.greatest - column.least
            column.least -= min(width, column.least - column.low) / 8
            column.greatest += max(min(width, column.high - column.greatest), 0.0) / 8


@subroutine
def add_up_totals(w: World) -> None:
    for total in range(len(w.totals)):
        for place in range(len(w.cells) * w.summed[w.state[0].step, total]):
            add_up(w, total, place)
            _box_total(w, w.sums[place, total])


@subroutine
def make_heaps(w: World) -> None:
    for kind in range(w.state[0].living):
        for place in range(len(w.cells) * (w.kinds[w.state[0].step, kind].age >= 0)):
            cell = w.cells[place, kind]
            for seat in range(cell.count // 2 - 1, -1, -1):
                sift_down(w, np.int64(cell.start), seat, cell.count)
            note_due(w, place, kind)


@inline
def draw_ahead(w: World) -> None:
    """The numbers that will pick the next proposal's time, channel and place, and two seats."""
    s, streams = w.state[0], w.streams
    state = streams[0, 0], streams[1, 0], streams[2, 0], streams[3, 0]
    state, first = next_bits(state)
    state, second = next_bits(state)
    state, third = next_bits(state)
    state, fourth = next_bits(state)
    streams[0, 0], streams[1, 0], streams[2, 0], streams[3, 0] = state
    s.next_mark, s.later_mark = s.later_mark, unit(first)
    s.next_own, s.next_partner = unit(second), unit(third)
    s.next_wait, s.found = wait(streams, np.int64(0), fourth), NONE


@subroutine
def renew(w: World) -> None:
    """All boxes and bounds, for a new window of time."""
    s = w.state[0]
    spent, s.cost, s.stale, s.missed, s.proposed = s.spent, 0.0, False, 0.0, np.nan
    s.since, s.until, s.opened, s.lapse = s.now, s.now, s.clock, inf
    if s.drifts or s.drifting_totals:
        s.until = s.end
        if s.clock + s.width < s.length:
            s.lapse = s.clock + s.width
            s.until = min(s.origin + s.pace * s.lapse, s.end)
    for _ in range(2):  # so that a copy shares no number with its original
        draw_ahead(w)
    s.later_node = 0
    _span_columns(w)
    add_up_totals(w)
    for kind in range(w.cells.shape[1]):
        _box(w, w.overall[kind], w.overall[kind].count // _REACH + len(w.cells) // 64)
    for place in range(len(w.cells)):
        for kind in range(w.cells.shape[1]):
            _box_cell(w, w.cells[place, kind])
    for place in range(len(w.cells)):
        for k in range(s.channels):
            w.tree[place * s.channels + k] = _bound(w, w.channels[s.first + k], place)
    add_all(w)
    s.cost += s.spent - spent + len(w.cells) * s.channels + 16
    s.spent = spent
