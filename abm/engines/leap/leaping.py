"""A flow in leaps: the weak trapezoidal method of Anderson & Koyama (2012), of second order.

A leap fires Poisson numbers of events for half its length, reads the rates again, and corrects in
the second half. Its length keeps Euler's local error in each count below the tolerance, so the bias
falls in proportion to the tolerance. Events that take from a small count fire one at a time, as do
all events where a leap would hold only a few.
"""

from __future__ import annotations

import math

import numpy as np

from abm.compiled import inline, kernel
from abm.engines.counts.batch import (
    BUDGET,
    CLOCK,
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
from abm.engines.leap.reactions import (
    HALFWAY,
    NOW,
    PREDICTED,
    Network,
    count_moves,
    evaluate,
    expire,
    fire,
    move_up,
    next_move,
    sum_drift,
)

_SMALL_COUNT = 20
_SINGLE_STEPS = 30  # taken before a leap is tried again
_MOST_ENDLESS_STEPS = 1e7  # in a flow of infinite length
# These two are measured choices: with them the built-in models' bias stays below the tolerance.
_ERROR_SHARE = 0.25  # of the tolerance, for one leap
_TURNOVER = 3.0  # a leap replaces at most this × √tolerance of a compartment


@inline
def _length(net: Network, time: float, longest: float, tolerance: float) -> float:
    """How far to leap. It leaves the rates half way there in `PREDICTED`."""
    counts, drift, losses = net.totals[NOW], net.drift[NOW], net.losses
    for r in range(len(net.single)):
        net.single[r] = False
        for role in range(2):
            loser = net.losers[r, role]
            net.single[r] |= loser >= 0 and counts[loser] < _SMALL_COUNT
    sum_drift(net, NOW)
    for i in range(len(counts)):
        if losses[i] > 0:
            longest = min(longest, _TURNOVER * math.sqrt(tolerance) * counts[i] / losses[i])
    for cell in range(len(net.cell_drift)):
        net.saved_drift[cell] = net.cell_drift[cell]
    for _ in range(100):
        for cell in range(len(net.cell_drift)):
            moved = net.counts[NOW, cell] + net.saved_drift[cell] * longest / 2
            net.counts[PREDICTED, cell] = max(moved, 0.0)
        worst = 16.0
        if evaluate(net, PREDICTED, time + longest / 2):
            sum_drift(net, PREDICTED)
            worst = 0.0
            for i in range(len(counts)):
                scale = max(counts[i] + abs(drift[i]) * longest, 1.0) * _ERROR_SHARE * tolerance
                worst = max(worst, abs(net.drift[PREDICTED, i] - drift[i]) * longest / scale)
        if worst <= 1:
            break
        longest *= 0.9 / math.sqrt(min(worst, 1e12))
    return longest


@inline
def _leap(net: Network, numbers: np.ndarray, column: int, time: float, length: float) -> float:
    """Gives the number of events, or −1 if a rate was not valid half way."""
    events = 0.0
    for half in range(2):
        if half and not evaluate(net, HALFWAY, time + length / 2):
            return -1.0
        for r in range(len(net.single)):
            rate = 2 * net.rates[HALFWAY, r] - net.rates[NOW, r] if half else net.rates[NOW, r]
            if rate > 0 and not net.single[r]:
                times = poisson(numbers, column, rate * length / 2)
                events += fire(net, numbers, column, r, times, PREDICTED)
        start = time + half * length / 2
        events += expire(net, numbers, column, start, start + length / 2)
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
def _sum_rates(net: Network, stage: int, single: bool) -> float:
    total = 0.0
    for r in range(len(net.single)):
        total += net.rates[stage, r] if net.single[r] == single else 0.0
    return total


@inline
def _copy(net: Network, source: int, target: int) -> None:
    for cell in range(net.counts.shape[1]):
        net.counts[target, cell] = net.counts[source, cell]


@inline
def _advance(
    net: Network,
    numbers: np.ndarray,
    column: int,
    ledger: np.ndarray,
    marks: np.ndarray,
    rows: np.ndarray,
    limits: tuple[float, float],
    stop: np.ndarray,
) -> None:
    """One replicate through a leg. A step changes `HALFWAY`, which becomes `NOW` if it is valid."""
    (tolerance, cap), time, row, steps = limits, ledger[CLOCK, column], 0, ledger[STEPS, column]
    patience, longest = ledger[PATIENCE, column], ledger[HORIZON, column] or math.inf
    count_moves(net, time)
    valid, budget = evaluate(net, NOW, time), ledger[BUDGET, column]
    while valid and net.totals[NOW].sum() <= cap and not stopped(stop):
        if time == marks[row]:
            for cell in range(net.counts.shape[1]):
                rows[row, cell, column] = net.counts[NOW, cell]
            row += 1
            if row == len(marks):
                break
            continue
        if time == next_move(net):
            move_up(net, time)
            valid = evaluate(net, NOW, time)
            continue
        steps += 1
        if budget < math.inf and steps > min(budget, _MOST_ENDLESS_STEPS):
            break
        end, total = min(marks[row], next_move(net)), net.rates[NOW].sum()
        leaps = patience == 0 and total > 0
        if leaps:
            longest = _length(net, time, min(2 * longest, end - time, 1e18 / total), tolerance)
            leaps = longest * _sum_rates(net, NOW, False) > 5 + len(net.single) / 4
            patience = 0 if leaps else _SINGLE_STEPS
        if leaps:
            end = end if longest == end - time else min(time + longest, end)
        else:
            net.single[:], patience, longest = True, max(patience - 1, 0), math.inf
        stage = PREDICTED if leaps else NOW
        hazard = _sum_rates(net, stage, True)
        due = time - math.log(uniform(numbers, column)) / hazard if hazard else math.inf
        _copy(net, NOW, HALFWAY)
        if leaps:
            events = _leap(net, numbers, column, time, min(due, end) - time)
        else:
            events = expire(net, numbers, column, time, min(due, end))
        if due < end and events >= 0:
            chosen = _pick(net, stage, uniform(numbers, column) * hazard)
            events += fire(net, numbers, column, chosen, 1.0, stage)
        valid = events >= 0 and evaluate(net, HALFWAY, min(due, end))
        if leaps and not valid:  # it overshot the states that single events could reach
            valid, longest = True, longest / 8
            continue
        time, ledger[EVENTS, column] = min(due, end), ledger[EVENTS, column] + events
        _copy(net, HALFWAY, NOW)
        for i in range(net.totals.shape[1]):
            net.totals[NOW, i] = net.totals[HALFWAY, i]
        for r in range(len(net.single)):
            net.rates[NOW, r] = net.rates[HALFWAY, r]
            for j in range(net.terms.shape[2]):
                net.terms[NOW, r, j] = net.terms[HALFWAY, r, j]
    ledger[CLOCK, column], ledger[REACHED, column], ledger[STEPS, column] = time, row, steps
    ledger[PATIENCE, column], ledger[HORIZON, column] = patience, longest
    ledger[FORMULA, column], ledger[VALUE, column] = -1 if valid else net.fault[0], net.fault[1]


@kernel(allocates=False)
def flow(
    net: Network,
    counts: np.ndarray,
    numbers: np.ndarray,
    ledger: np.ndarray,
    marks: np.ndarray,
    rows: np.ndarray,
    limits: tuple[float, float],
    stop: np.ndarray,
) -> None:
    """Run each column of `counts` through `marks`. `limits` are the tolerance and the cap."""
    for column in range(counts.shape[1]):
        if ledger[RUNNING, column]:
            for cell in range(len(counts)):
                net.counts[NOW, cell] = counts[cell, column]
            _advance(net, numbers, column, ledger, marks, rows, limits, stop)
            for cell in range(len(counts)):
                counts[cell, column] = net.counts[NOW, cell]
