"""A flow in leaps: the weak trapezoidal method of Anderson & Koyama (2012), of second order.

A leap fires Poisson numbers of events for half its length, reads the rates again, and corrects in
the second half. Events that change a small count fire singly, by thinning: a candidate is drawn
under a bound on their propensity, the leap ends there, and the state that it reached decides.
Where a leap would hold only a few events, all fire singly.

Records never shorten a step. One that is left open at the last mark is drawn again from its start.
"""

from __future__ import annotations

import math

import numpy as np

from abm.compiled import inline, kernel, subroutine
from abm.engines.counts.batch import (
    AHEAD,
    BUDGET,
    CHANGES,
    CLOCK,
    DRAWN,
    EVENTS,
    FORMULA,
    HORIZON,
    PATIENCE,
    REACHED,
    RUNNING,
    STEPS,
    VALUE,
)
from abm.engines.kernels.pointers import stopped
from abm.engines.kernels.samplers import poisson
from abm.engines.kernels.streams import uniform
from abm.engines.leap.network import MOVED, NOW, PREDICTED, SPARE, Firings, Network
from abm.engines.leap.planning import choose_singles, plan, predict, steady_for, sum_rates
from abm.engines.leap.reactions import (
    copy_counts,
    count_moves,
    evaluate,
    expire,
    fire,
    move_up,
    next_move,
)
from abm.engines.leap.reading import read_inside

_SINGLE_STEPS = 30  # taken before a leap is tried again
_MOST_ENDLESS_STEPS = 1e7  # in a flow of infinite length


@subroutine
def _leap(
    net: Network, log: Firings, numbers: np.ndarray, column: int, time: float, length: float
) -> float:
    """Gives the number of events, or NaN if a formula was not valid on the way."""
    if net.facts[0].varying_litters:  # they are read half way
        predict(net, length / 2)
        if not evaluate(net, PREDICTED, time + length / 2):
            return math.nan
    events = 0.0
    for half in range(2):
        for r in range(len(net.single)):
            rate = 2 * net.rates[MOVED, r] - net.rates[NOW, r] if half else net.rates[NOW, r]
            log.times[half, r] = 0.0
            if rate > 0 and not net.single[r]:
                times = poisson(numbers, column, rate * length / 2)
                stage = MOVED if half else NOW
                if net.facts[0].varying_litters and net.rates[PREDICTED, r] > 0:
                    stage = PREDICTED
                events += fire(net, log, numbers, column, (half, r), times, stage)
        start, end = time + half * length / 2, time + (half + 1) * length / 2
        if net.facts[0].aged:
            events += expire(net, log, numbers, column, half, start, end)
        if not (events >= 0 and evaluate(net, MOVED, end)):
            return math.nan
    return events


@inline
def _pick(net: Network, stage: int, share: float) -> int:
    chosen = 0
    for r in range(len(net.single)):
        if net.single[r] and net.rates[stage, r] > 0:
            chosen, share = r, share - net.rates[stage, r]
            if share < 0:
                break
    return chosen


@inline
def _candidate(
    net: Network, log: Firings, numbers: np.ndarray, column: int, stage: int, bound: float
) -> float:
    """Fire a single event, with chance propensity / bound. Gives whether it did."""
    propensity = sum_rates(net, stage, True)
    share = uniform(numbers, column) * max(bound, propensity)
    if share >= propensity:
        return 0.0
    return fire(net, log, numbers, column, (SPARE, _pick(net, stage, share)), 1.0, stage)


@inline
def _population(net: Network, stage: int) -> float:
    total = 0.0
    for cell in range(net.facts[0].living):
        total += net.counts[stage, cell]
    return total


@inline
def _accept(net: Network) -> None:
    copy_counts(net, MOVED, NOW)
    for i in range(net.totals.shape[1]):
        net.totals[NOW, i] = net.totals[MOVED, i]
    for r in range(len(net.single)):
        net.rates[NOW, r] = net.rates[MOVED, r]
        for term in range(net.terms.shape[2]):
            net.terms[NOW, r, term] = net.terms[MOVED, r, term]


@inline
def _write(net: Network, stage: int, rows: np.ndarray, row: int, column: int) -> None:
    for cell in range(net.counts.shape[1]):
        rows[row, cell, column] = net.counts[stage, cell]


@inline
def _drifts(net: Network) -> bool:
    """Whether rates change between events too."""
    return net.facts[0].aged or (net.facts[0].timed and net.facts[0].pace > 0)


@inline
def _next_step(
    net: Network, time: float, room: float, tolerance: float, patience: float, horizon: float
) -> tuple[bool, float, float, float]:
    """Whether it leaps, its length and its bound; and the patience that is left."""
    total = sum_rates(net, NOW, True) + sum_rates(net, NOW, False)
    if net.facts[0].timed and net.facts[0].pace:
        room = steady_for(net, time, room, tolerance)
    if total > 0 and not patience:
        choose_singles(net)
        length, bound = plan(net, time, min(2 * horizon, room, 1e18 / total), tolerance, True)
        # A single event also reads every reaction, so a leap never costs more than some of them.
        worthwhile = min(5 + len(net.single) / 4, _SINGLE_STEPS)
        if length / (1 + bound * length) * sum_rates(net, NOW, False) > worthwhile:
            return True, length, bound, 0.0
        patience = _SINGLE_STEPS
    net.single[:] = True
    length, bound = room, sum_rates(net, NOW, True)
    if _drifts(net):
        length, bound = plan(net, time, room, tolerance, False)
    return False, length, bound, max(patience - 1, 0.0)


@inline
def _advance(
    net: Network,
    log: Firings,
    numbers: np.ndarray,
    column: int,
    ledger: np.ndarray,
    marks: np.ndarray,
    rows: np.ndarray,
    limits: tuple[float, float, float],
    stop: np.ndarray,
) -> None:
    """One replicate to the last mark. A step changes `MOVED`, which then becomes `NOW`."""
    (flow_end, tolerance, cap), own, row = limits, ledger[:, column], 0
    count_moves(net, own[CLOCK], own[DRAWN] > 0)
    valid, own[DRAWN] = evaluate(net, NOW, own[CLOCK]), 0.0
    while valid and _population(net, NOW) <= cap and not stopped(stop):
        time = own[CLOCK]
        while row < len(marks) and marks[row] <= time:
            _write(net, NOW, rows, row, column)
            row += 1
        if row == len(marks):
            break
        if time == next_move(net):
            move_up(net, time)
            valid = evaluate(net, NOW, time)
            continue
        if own[BUDGET] < math.inf and own[STEPS] >= min(own[BUDGET], _MOST_ENDLESS_STEPS):
            break
        words = numbers[0, column], numbers[1, column], numbers[2, column], numbers[3, column]
        end, horizon = min(flow_end, next_move(net)), own[HORIZON] or math.inf
        leaps, length, bound, patience = _next_step(
            net, time, end - time, tolerance, own[PATIENCE], horizon
        )
        wait = -math.log(uniform(numbers, column)) / bound if bound else math.inf
        span, events, thinned = min(wait, length), 0.0, leaps or _drifts(net)
        if span < end - time:  # a thinned step moves the clock, or it might never reach a threshold
            end = min(max(time + span, time * (1 + 3e-16 * thinned)), end)
        copy_counts(net, NOW, MOVED)
        if thinned:
            events = _leap(net, log, numbers, column, time, span)
            valid = events >= 0
        if leaps and not valid:  # it overshot the states that single events could reach
            valid, own[HORIZON], own[STEPS] = True, span / 8, own[STEPS] + 1
            continue
        closing = 0.0
        if valid and wait < length:
            closing = _candidate(net, log, numbers, column, MOVED if thinned else NOW, bound)
        if closing or not thinned:
            valid = evaluate(net, MOVED, end)

        while row < len(marks) and marks[row] < end:
            stage, ahead = NOW, 0.0
            if thinned and events > 0:
                stage, ahead = PREDICTED, read_inside(net, log, words, time, end, marks[row])
            if min(_population(net, stage), _population(net, MOVED)) > cap:
                break
            _write(net, stage, rows, row, column)
            row += 1
            if row == len(marks):
                own[DRAWN], own[AHEAD], valid = 1.0, ahead, True
                for cell in range(net.counts.shape[1]):
                    own[CHANGES + cell] = net.counts[stage, cell] - net.counts[NOW, cell]
                for word in range(4):
                    numbers[word, column] = words[word]
        if row == len(marks):
            break
        _accept(net)
        own[CLOCK], own[STEPS] = end, own[STEPS] + 1
        own[PATIENCE], own[HORIZON] = patience, length if leaps else 0.0
        own[EVENTS] += events + closing if events >= 0 else 0.0
    own[REACHED], own[FORMULA], own[VALUE] = row, -1 if valid else net.fault[0], net.fault[1]


@kernel(allocates=False)
def flow(
    net: Network,
    log: Firings,
    slots: np.ndarray,
    counts: np.ndarray,
    numbers: np.ndarray,
    ledger: np.ndarray,
    marks: np.ndarray,
    rows: np.ndarray,
    limits: tuple[float, float, float],
    stop: np.ndarray,
) -> None:
    """Run each column of `counts` through `marks`. `limits` are its length, tolerance and cap."""
    for column in range(counts.shape[1]):
        if ledger[RUNNING, column]:
            for cell in range(len(counts)):
                net.counts[NOW, cell] = counts[cell, column]
            for slot in range(len(slots)):
                net.reads[len(net.reads) - len(slots) + slot] = slots[slot, column]
            _advance(net, log, numbers, column, ledger, marks, rows, limits, stop)
            for cell in range(len(counts)):
                counts[cell, column] = net.counts[NOW, cell]
