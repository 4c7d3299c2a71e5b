"""Reads the counts at a time inside a leap, with no effect on the run.

The events of each half of a leap lie uniformly in it. So the half is halved again and again towards
the time, and its events are shared out binomially. Each part has draws of its own, keyed by the
leap and the part. A record thus depends on no other, and together they lie on one path.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from abm.compiled import inline, subroutine
from abm.engines.core.tables import END_ARGUMENT, FIRST_TERM, LAW, MEAN, NUMBER, RANDOM, TARGET
from abm.engines.kernels.litters import draw_part
from abm.engines.kernels.samplers import binomial
from abm.engines.kernels.streams import splitmix64
from abm.engines.leap.network import HELD, NOW, PASSED, PREDICTED, SPARE, Firings, Network
from abm.engines.leap.reactions import copy_counts, litters_of, move_actors

# A part this short, relative to the clock, is cut at the time itself. So a record costs the same at
# any size, and no two rows of the finest grid fall into one such part.
_FINEST = 2.0**-21
_mixed = inline(splitmix64)


@inline
def _replay(net: Network, log: Firings, part: int) -> float:
    """Change `PREDICTED` by a set of events. Gives their number."""
    events = 0.0
    for r in range(len(net.reactions)):
        if log.times[part, r]:
            times = move_actors(net, PREDICTED, r, log.times[part, r])
            first, end, offset = litters_of(net, r)
            for j in range(first, end):
                born = times * net.litters[j, NUMBER]
                if net.litters[j, NUMBER] == RANDOM:
                    born = log.tallies[part, r, net.litters[j, MEAN] - offset]
                net.counts[PREDICTED, net.first[net.litters[j, TARGET]]] += born
            events += times
    return events


@inline
def _cut(net: Network, log: Firings, half: int, share: float, passing: bool) -> bool:
    """Take the earlier `share` of the `HELD` events: as `PASSED`, or else as all that is held.

    Gives whether any are still held.
    """
    left = False
    for r in range(len(net.reactions)):
        every = log.times[HELD, r]
        if not every:
            continue
        some = binomial(log.streams, 0, every, share, 1 - share)
        log.times[HELD, r] = every - some if passing else some
        log.times[PASSED, r] += some * passing
        left |= log.times[HELD, r] > 0
        first, end, offset = litters_of(net, r)
        for j in range(first, end):
            litter = net.litters[j]
            if litter[NUMBER] != RANDOM:
                continue
            low, high = litter[FIRST_TERM] - offset, litter[END_ARGUMENT] - offset
            arguments = log.terms[half, r, low:high]
            tally, part = log.tallies[HELD, r, low:high], log.tallies[SPARE, r, low:high]
            born = draw_part(log.streams, 0, litter[LAW], arguments, (some, every), tally, part)
            log.tallies[PASSED, r, litter[MEAN] - offset] += born * passing
            for term in range(high - low):
                tally[term] = tally[term] - part[term] if passing else part[term]
    return left


@subroutine
def read_inside(
    net: Network, log: Firings, words: Any, start: float, end: float, time: float
) -> float:
    """Puts the counts in `PREDICTED`, and gives the events so far. `words` began the leap."""
    copy_counts(net, NOW, PREDICTED)
    middle = (start + end) / 2
    half = int(time >= middle)
    events = _replay(net, log, 0) if half else 0.0
    start, end = (middle, end) if half else (start, middle)
    key = np.uint64(half)
    for word in words:
        key = _mixed(key, word)
    for r in range(len(net.reactions)):
        log.times[HELD, r], log.times[PASSED, r] = log.times[half, r], 0.0
        for term in range(log.tallies.shape[2]):
            log.tallies[HELD, r, term] = log.tallies[half, r, term]
            log.tallies[PASSED, r, term] = 0.0
    while time > start:
        for word in range(4):
            log.streams[word, 0] = _mixed(key, np.uint64(word))
        last = end - start <= _FINEST * start
        middle = time if last else (start + end) / 2
        passing = time >= middle
        if not _cut(net, log, half, (time - start) / (end - start) if last else 0.5, passing):
            break
        start, end = (middle, end) if passing else (start, middle)
        key = _mixed(key, np.uint64(4 + passing))
    return events + _replay(net, log, PASSED)
