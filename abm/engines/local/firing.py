"""What rules do when they fire. All is read and drawn into `World.moves`, and then carried out."""

from math import inf
from typing import Any

import numpy as np

from abm.compiled import inline, subroutine
from abm.engines.kernels.normals import normal
from abm.engines.kernels.pointers import call, stopped
from abm.engines.kernels.streams import uniform
from abm.engines.local.bounds import add_up_totals, heed, read_drifting, weigh
from abm.engines.local.cells import copy_row, enlarge, sift_down, sift_up
from abm.engines.local.machine import checked
from abm.engines.local.plan import NORMAL
from abm.engines.local.world import (
    ACTS,
    AGAIN,
    BORN,
    COPIED,
    CRAMPED,
    DONE,
    FIXED,
    FULL,
    MET,
    NONE,
    OVER_CAP,
    World,
)
from abm.rules.system.scales import SLACK

STREAM, NOBODY = np.int64(0), np.int64(NONE)


@inline
def _drawn(w: World, draw: Any, place: int, own: int, partner: int, times: float) -> float:
    numbers = w.arguments
    for k in range(draw.end - draw.first):
        numbers[np.uint64(2 + k)] = checked(w, draw.first + k, place, own, partner)
    if draw.law < 0 or w.state[0].fault:
        return numbers[2]
    if draw.law == NORMAL:
        return numbers[2] + numbers[3] * normal(w.streams, STREAM)
    numbers[0], numbers[1] = times, draw.arguments
    call(w.state[0].laws, draw.law, numbers, w.streams)
    return numbers[0]


@subroutine
def _assign(w: World, move: int, first: int, end: int, place: int, own: int, partner: int) -> None:
    """New traits, as `Scale.settle` leaves them."""
    for k in range(first, end):
        draw = w.draws[np.uint64(k)]
        trait = np.uint64(draw.trait)
        column, x = w.columns[trait], _drawn(w, draw, place, own, partner, 1.0)
        if draw.law != COPIED:
            w.clipped[0, trait, 0] += 1
            if not column.low <= x <= column.high:
                w.clipped[0, trait, 1 + (x > column.high)] += 1
                x = column.high if x > column.high else column.low
            if column.step:
                steps = np.floor((x - column.low) / column.step + 0.5 + SLACK)
                x = column.low + column.step * min(steps, column.steps - 1)
        w.carried[np.uint64(move), np.uint64(column.index)] = x


@inline
def _link(w: World, place: int) -> int:
    """The one that a step takes, or NONE."""
    mark, first, end = uniform(w.streams, STREAM), w.starts[place], w.starts[place + 1]
    link = first
    for k in range(first, end):
        mark -= w.links[np.uint64(k)].share
        link += mark >= 0
    return link if link < end else NONE


@subroutine
def _towards(w: World, weight: int, place: int, own: int, partner: int) -> int:
    chosen, whole = place, 0.0
    for link in range(w.starts[place], w.starts[place + 1]):
        there = w.links[link].target
        if there >= 0:
            read_drifting(w, there)
            pull = w.links[link].share * checked(w, weight, there, own, partner)
            whole += pull
            if pull and uniform(w.streams, STREAM) * whole <= pull:
                chosen = there
    return chosen


@inline
def _add_move(w: World, number: int, role: int, place: int, kind: int, seat: int, fate: int) -> Any:
    s = w.state[0]
    move = w.moves[np.uint64(s.used)]
    move.channel, move.role, move.acts, move.number = number, role, True, 1
    move.place, move.kind, move.seat, move.to_place, move.to_kind = place, kind, seat, place, fate
    s.used += 1
    return move


@subroutine
def _mate(w: World, litter: Any, place: int, actor: int, own: int) -> int:
    """A row, or NONE if there is nobody else."""
    count, itself = 0, NONE
    for k in range(litter.first_mate, litter.end_mate):
        if w.lists[k] == actor:
            itself = count + own - w.cells[place, actor].start
        count += w.cells[place, w.lists[k]].count
    if count <= (itself >= 0):
        return NONE
    seat = int(uniform(w.streams, STREAM) * (count - (itself >= 0)))
    seat += 0 <= itself <= seat
    for k in range(litter.first_mate, litter.end_mate):
        cell = w.cells[place, w.lists[k]]
        if seat < cell.count:
            return cell.start + seat
        seat -= cell.count
    return NONE


@inline
def _leave_litters(w: World, number: int, place: int, own: int, met: int, times: float) -> None:
    s, channel = w.state[0], w.channels[np.uint64(number)]
    for k in range(channel.first_litter, channel.end_litter):
        litter, partner = w.litters[np.uint64(k)], met
        if litter.first_mate >= 0:
            partner = _mate(w, litter, place, np.int64(channel.actor), own)
            if partner < 0:
                continue
        if litter.draw == FIXED:
            young = np.rint(litter.number * times)
        else:
            young = _drawn(w, w.draws[litter.draw], place, own, partner, times)
        s.births += np.int64(min(young, 4e18 - s.births)) * (litter.target < s.living)
        if s.births > s.cap and not s.fault:
            s.fault, s.culprit, s.bad = OVER_CAP, litter.target, max(young, s.births)
        rowed = w.kinds[s.step, np.uint64(litter.target)].rowed
        moves = np.int64(young) if rowed or litter.nearby else np.int64(young > 0)
        if s.used + moves > len(w.moves) and not s.fault:
            s.fault, s.culprit = FULL, s.used + moves
        for _ in range(0 if s.fault else moves):
            move = _add_move(w, number, BORN, place, NONE, 0, litter.target)
            if litter.nearby:
                link = _link(w, place)
                move.to_place = w.links[link].target if link >= 0 else place
                s.used -= move.to_place < 0
            elif not rowed:
                move.number = np.int64(young)
            if rowed and move.to_place >= 0:
                w.carried[np.uint64(s.used - 1), 0] = s.now
                traits = np.int64(litter.first_trait), np.int64(litter.end_trait)
                _assign(w, s.used - 1, traits[0], traits[1], place, own, partner)


@subroutine
def decide(w: World, number: int, place: int, earlier: int, times: float) -> None:
    """One firing, on the seats in the state. `earlier` is the actor's last move in this pulse."""
    s, channel = w.state[0], w.channels[np.uint64(number)]
    own = partner = NOBODY
    if channel.partner >= 0:
        partner = w.cells[np.uint64(s.there), np.uint64(channel.partner)].start + s.partner
    if channel.actor >= 0:
        own = w.cells[np.uint64(place), np.uint64(channel.actor)].start + s.own
    if channel.moves or channel.steps or (s.traced and channel.actor >= 0):
        role = ACTS if earlier < 0 else AGAIN
        index, move = s.used, _add_move(w, number, role, place, channel.actor, s.own, channel.fate)
        move.acts = channel.moves or channel.steps
        if earlier >= 0:
            move.to_place = w.moves[earlier].to_place
            move.acts |= w.moves[earlier].acts
            w.moves[earlier].acts = False
            copy_row(w.carried, earlier, w.carried, index)
        elif channel.fate >= 0 and w.kinds[s.step, np.uint64(channel.actor)].rowed:
            copy_row(w.rows, own, w.carried, index)
        if channel.first_set < channel.end_set:
            sets = np.int64(channel.first_set), np.int64(channel.end_set)
            _assign(w, index, sets[0], sets[1], place, own, partner)
        start = np.int64(move.to_place)
        link = _link(w, start) if channel.steps else NONE
        if link >= 0 and w.links[link].target < 0:
            move.to_kind = NONE
        elif link >= 0 and channel.towards >= 0:
            move.to_place = _towards(w, np.int64(channel.towards), start, own, partner)
        elif link >= 0:
            move.to_place = w.links[link].target
    if channel.partner != channel.partner_fate or (s.traced and channel.partner >= 0):
        move = _add_move(w, number, MET, s.there, channel.partner, s.partner, channel.partner_fate)
        move.acts = channel.partner != channel.partner_fate
        if channel.partner_fate >= 0 and w.kinds[s.step, channel.partner].rowed:
            copy_row(w.rows, partner, w.carried, s.used - 1)
    if channel.first_litter < channel.end_litter:
        _leave_litters(w, number, place, own, partner, times)


@inline
def _pulse_cell(w: World, place: int, kind: int) -> None:
    """Each individual in turn meets the rules, from the last seat down."""
    s, cell, held = w.state[0], w.cells[place, kind], w.kinds[w.state[0].step, kind]
    for k in range(held.first_here, held.end_here):
        w.chances[w.lists[k]] = np.nan
    for seat in range(cell.count - 1, -1, -1):
        earlier = NOBODY
        for k in range(held.first_here, held.end_here):
            number = np.int64(w.lists[k])
            channel, chance = w.channels[number], w.chances[number]
            if channel.personal or chance != chance:
                chance = checked(w, channel.rate, place, cell.start + seat, NOBODY)
                w.chances[number] = chance
            if s.used == len(w.moves) and not s.fault:
                s.fault, s.culprit = FULL, s.used
            if s.fault:
                return
            if uniform(w.streams, STREAM) < chance:
                s.own, first = seat, s.used
                decide(w, number, place, earlier, 1.0)
                if first < s.used and w.moves[first].role != BORN:
                    earlier = first
                    if w.moves[first].to_kind != kind:
                        break


@inline
def decide_pulse(w: World) -> None:
    s = w.state[0]
    s.used = s.births = 0
    s.since = s.until = s.now
    add_up_totals(w)
    for place in range(len(w.cells)):
        for kind in range(s.living):
            held = w.kinds[s.step, kind]
            if w.cells[place, kind].count and held.first_here < held.end_here:
                _pulse_cell(w, place, kind)
        if s.fault or stopped(w.stop):
            return
    for number in range(s.first, s.first + s.channels):
        for place in range(len(w.cells) * (w.channels[number].actor < 0)):
            decide(w, number, place, NOBODY, s.size)


@subroutine
def _reweigh(w: World, place: int, held: Any, row: int, number: int) -> None:
    for k in range(held.first_total, held.end_total):
        weigh(w, np.int64(w.lists[k]), place, row, number)


@inline
def _depart(w: World, flowing: bool) -> None:
    """From the higher seats down, so that filling a gap moves nobody who has yet to leave."""
    s = w.state[0]
    count = min(s.used, 2) if flowing else s.used
    turned = flowing and count == 2 and w.moves[0].seat < w.moves[1].seat
    for k in range(count - 1 if flowing else -1, -1, -1):
        move = w.moves[np.uint64(k ^ turned)]
        if move.acts and move.kind >= 0:
            place, held = np.int64(move.place), w.kinds[s.step, np.uint64(move.kind)]
            if held.first_total < held.end_total:
                _reweigh(w, place, held, w.cells[place, move.kind].start + move.seat, NOBODY)
            if held.age >= 0:  # to the top of the heap, which moves only those in lower seats
                start = np.int64(w.cells[place, move.kind].start)
                w.rows[start + move.seat, 0] = -inf
                sift_up(w, start, np.int64(move.seat))
    for k in range(count):
        move = w.moves[np.uint64(k ^ turned)]
        if move.acts and move.kind >= 0:
            kind = np.uint64(move.kind)
            cell, held = w.cells[np.uint64(move.place), kind], w.kinds[s.step, kind]
            cell.count -= 1
            w.overall[kind].count -= 1
            s.population -= 1
            if held.rowed:
                heaped = flowing and held.age >= 0
                gap = cell.start + (0 if heaped else move.seat)
                copy_row(w.rows, cell.start + cell.count, w.rows, gap)
                if heaped:
                    sift_down(w, gap, STREAM, cell.count)


@inline
def _arrive(w: World, index: int, flowing: bool) -> bool:
    s, move = w.state[0], w.moves[np.uint64(index)]
    place, kind = np.int64(move.to_place), np.int64(move.to_kind)
    cell, held = w.cells[np.uint64(place), np.uint64(kind)], w.kinds[s.step, np.uint64(kind)]
    if held.rowed:
        if cell.count == cell.room and not enlarge(w, place, kind):
            return False
        copy_row(w.carried, index, w.rows, cell.start + cell.count)
        for k in range(held.first_trait, held.end_trait):
            column = w.columns[np.uint64(k)]
            x = w.carried[np.uint64(index), np.uint64(column.index)]
            s.stale |= not column.least <= x <= column.greatest
    if flowing and held.first_total < held.end_total:
        _reweigh(w, place, held, cell.start + cell.count, move.number)
    if flowing and held.age >= 0:
        sift_up(w, np.int64(cell.start), cell.count)
    cell.count += move.number
    w.overall[np.uint64(kind)].count += move.number
    s.population += move.number * (kind < s.living)
    return True


@subroutine
def commit(w: World) -> int:
    """Carries out the moves. If the rows run out, it goes on where it was when called again."""
    s = w.state[0]
    flowing = s.flowing
    if s.done < 0:
        _depart(w, flowing)
    for k in range(max(s.done, 0), s.used):
        move = w.moves[np.uint64(k)]
        if move.acts and move.to_kind >= 0 and not _arrive(w, k, flowing):
            s.done = k
            return CRAMPED
    for k in range(s.used * flowing):
        move = w.moves[np.uint64(k)]
        if move.acts and move.kind >= 0:
            heed(w, np.int64(move.place), np.int64(move.kind))
        if move.acts and move.to_kind >= 0:
            heed(w, np.int64(move.to_place), np.int64(move.to_kind))
    s.used, s.done, s.culprit = 0, NONE, NONE
    return OVER_CAP if s.population > s.cap else DONE
