"""Plans a step: which reactions fire singly, how far the others leap, and a bound on the former.

The length keeps Euler's local error in each count below a share of the tolerance. So it goes with
the tolerance's square root, and the bias of a second-order leap with the tolerance.
"""

from __future__ import annotations

import math

import numpy as np

from abm.compiled import inline, subroutine
from abm.engines.core.tables import FIRST_TERM, MEAN, NONE, NUMBER, RANDOM, TARGET
from abm.engines.kernels.callbacks import AT_AGE, AT_PARTNER_AGE, AT_TIME
from abm.engines.kernels.pointers import call
from abm.engines.leap.network import CELL, CHANNEL, FATE, LOSER, NOW, PREDICTED, Network
from abm.engines.leap.reactions import combinations_of, evaluate, litters_of, read_state

_SMALL_COUNT = 20  # times what one event changes it by
_MARGIN = 2.0  # of the bound on single events, over their propensity at either end of a step
_MOST_CANDIDATES = 8.0  # expected in a step, which ends at the first
# These two are measured choices: with them the built-in models' bias stays below the tolerance.
_ERROR_SHARE = 0.25  # of the tolerance, for one leap
_TURNOVER = 3.0  # a leap replaces at most this × √tolerance of a compartment


@inline
def _mean_litter(net: Network, stage: int, r: int, j: int, offset: int) -> float:
    if net.litters[j, NUMBER] != RANDOM:
        return float(net.litters[j, NUMBER])
    return net.terms[stage, r, net.litters[j, MEAN] - offset] if net.rates[stage, r] > 0 else 0.0


@inline
def choose_singles(net: Network) -> None:
    """Those that change a small count. A litter that is mostly empty may still come in leaps."""
    counts = net.totals[NOW]
    for r in range(len(net.single)):
        single = False
        for role in range(4):
            single |= net.moved[r, role] != NONE and counts[net.moved[r, role]] < _SMALL_COUNT
        first, end, offset = litters_of(net, r)
        for j in range(first, end):
            mean = _mean_litter(net, NOW, r, j, offset)
            single |= mean >= 1 and counts[net.litters[j, TARGET]] < _SMALL_COUNT * mean
        net.single[r] = single


@inline
def sum_rates(net: Network, stage: int, single: bool) -> float:
    total = 0.0
    for r in range(len(net.single)):
        total += net.rates[stage, r] if net.single[r] == single else 0.0
    return total


@subroutine
def _sum_drift(net: Network, stage: int) -> None:
    """The mean rate of change that the leaping reactions give each cell and compartment."""
    drift = net.cell_drift[stage]
    drift[:], net.losses[:] = 0.0, 0.0
    for r in range(len(net.single)):
        rate = net.rates[stage, r]
        if net.single[r] or not rate:
            continue
        for role in range(2):
            if net.moved[r, LOSER + role] != NONE:
                net.losses[net.moved[r, LOSER + role]] += rate
                drift[net.reactions[r, CELL + role]] -= rate
                if net.reactions[r, FATE + role] != NONE:
                    drift[net.reactions[r, FATE + role]] += rate
        first, end, offset = litters_of(net, r)
        for j in range(first, end):
            drift[net.first[net.litters[j, TARGET]]] += rate * _mean_litter(
                net, stage, r, j, offset
            )
    for i in range(len(net.widths)):
        net.drift[stage, i] = 0.0
        for cell in range(net.first[i], net.first[i + 1]):
            net.drift[stage, i] += drift[cell]


@inline
def predict(net: Network, length: float) -> None:
    """Euler's counts after so long, in `PREDICTED`."""
    for cell in range(net.counts.shape[1]):
        moved = net.counts[NOW, cell] + net.cell_drift[NOW, cell] * length
        net.counts[PREDICTED, cell] = max(moved, 0.0)


@inline
def _turnover_time(net: Network, root: float) -> float:
    """Gains count where a rate might rise and fall again unseen, or answer one more individual."""
    time = math.inf
    for i in range(len(net.widths)):
        count, drift = net.totals[NOW, i], net.drift[NOW, i]
        if net.losses[i] > 0:
            time = min(time, count / net.losses[i])
        if drift > 0 and count < _SMALL_COUNT:
            time = min(time, max(count, 1.0) / drift)
        elif drift > 0 and net.is_read[i]:
            time = min(time, max(count, root * net.facts[0].size) / drift)
    return time


@inline
def _spread(net: Network, formula: int) -> tuple[float, float]:
    """How far a formula may range over the present `spans`, and how large it may be."""
    call(net.facts[0].bound, formula, net.spans, net.writes)
    return net.writes[1] - net.writes[0], max(net.writes[1], -net.writes[0])


@inline
def _is_steady(net: Network, r: int, length: float, tolerance: float) -> bool:
    """Whether time changes a reaction's formulas by a small share, or by far less than an event."""
    channel, combinations = net.reactions[r, CHANNEL], combinations_of(net, NOW, r)
    if not combinations > 0:
        return True
    for role, place in enumerate((AT_AGE, AT_PARTNER_AGE)):
        net.spans[2 * place] = net.spans[2 * place + 1] = net.ages[net.reactions[r, CELL + role]]
    events, root = net.rates[NOW, r] * length, math.sqrt(tolerance)
    if net.timed[channel]:
        spread, most = _spread(net, channel)
        events = combinations * most * length
        if not (spread <= root * most < math.inf or events <= tolerance):
            return False
    first, end, _ = litters_of(net, r)
    for j in range(first, end):
        for term in range(net.litters[j, FIRST_TERM], net.litters[j, MEAN] + 1):
            if net.timed[term] and events:
                spread, most = _spread(net, term)
                if not (spread <= root * most < math.inf or events * spread <= tolerance):
                    return False
    return True


@subroutine
def steady_for(net: Network, time: float, longest: float, tolerance: float) -> float:
    """A length over which no rate has a peak or a jump in time, by interval arithmetic."""
    read_state(net, NOW, time)
    for place in range(len(net.reads)):
        net.spans[2 * place] = net.spans[2 * place + 1] = net.reads[place]
    length = longest
    for r in range(len(net.single)):
        while length > 1e-13 * max(time, longest):
            net.spans[2 * AT_TIME + 1] = net.reads[AT_TIME] + net.facts[0].pace * length
            if _is_steady(net, r, length, tolerance):
                break
            length /= 2
    return length


@subroutine
def plan(
    net: Network, time: float, longest: float, tolerance: float, leaps: bool
) -> tuple[float, float]:
    """The length of a step, and a bound on the propensity of the single events within it."""
    _sum_drift(net, NOW)
    counts, drift, root = net.totals[NOW], net.drift[NOW], math.sqrt(tolerance)
    bound = at_start = _MARGIN * sum_rates(net, NOW, True)
    length = min(longest, _TURNOVER * root * _turnover_time(net, root))
    length = min(length, _MOST_CANDIDATES / 2 / at_start)
    for _ in range(100):
        predict(net, length)
        for i in range(len(counts)):
            if counts[i] < _SMALL_COUNT and drift[i] > 0:  # the bound must hold after a birth
                net.counts[PREDICTED, net.first[i]] = np.ceil(net.counts[PREDICTED, net.first[i]])
        worst, bound = 16.0 * leaps, at_start
        if evaluate(net, PREDICTED, time + length):
            _sum_drift(net, PREDICTED)
            bound = max(at_start, _MARGIN * sum_rates(net, PREDICTED, True))
            worst = bound * length / _MOST_CANDIDATES
            for i in range(len(counts)):
                scale = max(counts[i] + abs(drift[i]) * length, 1.0) * _ERROR_SHARE * tolerance
                worst = max(worst, abs(net.drift[PREDICTED, i] - drift[i]) * length / 2 / scale)
        if worst <= 1 or length <= 1e-14 * time:  # which the clock could hardly tell
            break
        length *= 0.9 / math.sqrt(min(worst, 100.0))
    return length, bound
