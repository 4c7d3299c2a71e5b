"""Draws one step within its box, and reads it. docs/bulk.md says why this is exact."""

import math
from typing import NamedTuple

import numpy as np

from abm.compiled import inline, subroutine
from abm.engines.counts.bulk.box import POISSON, evaluate, propensity, read_state
from abm.engines.counts.bulk.halving import Key, born_to, branch, count_before, share_of
from abm.engines.counts.bulk.layout import LOW, NOW, Work
from abm.engines.kernels import journal as entries
from abm.engines.kernels.inversion import TOGETHER, poissons, spread
from abm.engines.kernels.lanes import lane, with_lane
from abm.engines.kernels.litters import draw_tallied
from abm.engines.kernels.portable import exp
from abm.engines.kernels.samplers import beta, binomial, exponential
from abm.engines.kernels.streams import random_bits, uniform

TIME_UP, CANDIDATE = -1, -2  # what closes a step, if not the overrun of a channel


class Step(NamedTuple):
    """Its firings are in `Work.channels`."""

    length: float
    closer: int
    key: Key  # for halving


@inline
def _newborns(work: Work, key: Key, number: int, parents: float) -> float:
    """Those of a litter, from the first firings of its channel."""
    litter = work.litters[number]
    if parents == litter.parents:
        return litter.born
    arguments = work.formulas[LOW, litter.first_term : litter.end_argument]
    own, tallies = branch(key, len(work.channels) + number), work.tallies[number]
    return born_to(work.spare, work.splits[number], tallies, own, litter, arguments, parents)


@inline
def _draw_sum(
    work: Work, numbers: np.ndarray, column: int, number: int, row: int, parents: float
) -> None:
    """Of some litters, with their arguments from a row of the formulas."""
    litter, tally = work.litters[number], work.tallies[number, -1]
    arguments = work.formulas[row, litter.first_term : litter.end_argument]
    litter.born = draw_tallied(numbers, column, np.int64(litter.law), arguments, parents, tally)
    litter.parents = parents


@inline
def _draw_litters(work: Work, numbers: np.ndarray, column: int, key: Key) -> bool:
    """Where newborns pass their allowance, the firing that takes them past it is an overrun."""
    overran = False
    for number in range(len(work.litters)):
        litter = work.litters[number]
        channel = work.channels[litter.channel]
        _draw_sum(work, numbers, column, number, LOW, min(channel.fired, channel.allowance + 1))
        if litter.born > litter.allowance:
            within, beyond = 0.0, litter.parents
            while beyond - within > 1:
                middle = np.floor((within + beyond) / 2)
                fits = _newborns(work, key, number, middle) <= litter.allowance
                within, beyond = (middle, beyond) if fits else (within, middle)
            channel.allowance, overran = within, True
    return overran


@subroutine
def _cut(work: Work, numbers: np.ndarray, column: int) -> tuple[float, int]:
    """End the step at the first overrun. Gives the share of the step that is left, and whose."""
    share, closer = math.inf, 0
    for k in range(len(work.channels)):
        channel = work.channels[k]
        excess = channel.fired - channel.allowance
        if excess > 0:
            channel.overrun = beta(numbers, column, channel.allowance + 1, excess)
            if channel.overrun < share:
                share, closer = channel.overrun, k
    for k in range(len(work.channels)):
        channel = work.channels[k]
        firings, chance = channel.fired, share
        if firings > channel.allowance:  # those before its own overrun lie uniformly up to that
            firings, chance = channel.allowance, share / channel.overrun
        if k == closer:
            channel.fired = firings + 1
        else:
            channel.fired = binomial(numbers, column, firings, chance, 1 - chance)
    return share, closer


@inline
def draw(work: Work, numbers: np.ndarray, column: int, horizon: float, gaps: float) -> Step:
    """All but what becomes of a candidate."""
    wait, key = exponential(numbers, column) / gaps, random_bits(numbers, column)
    length, closer = (wait, CANDIDATE) if 0 <= wait < horizon else (horizon, TIME_UP)
    overran, last = False, len(work.channels) - 1
    for first in range(0, len(work.channels), TOGETHER):
        lows = spread(0.0)
        for i in range(TOGETHER):
            if first + i <= last:
                lows = with_lane(lows, work.channels[np.uint64(first + i)].low, i)
        fired = poissons(numbers, column, lows * length)
        for i in range(TOGETHER):
            if first + i <= last:
                channel = work.channels[np.uint64(first + i)]
                channel.fired = lane(fired, i)
                overran |= channel.fired > channel.allowance
    if _draw_litters(work, numbers, column, key) | overran:
        share, closer = _cut(work, numbers, column)
        length *= share
    return Step(length, closer, key)


@inline
def _scattered(work: Work, step: Step, k: int) -> int:
    """A channel's firings that lie uniformly over the step: all but the one that closes it."""
    return int(work.channels[k].fired) - (k == step.closer)


@subroutine
def count_until(work: Work, step: Step, share: float) -> None:
    """Let the firings before a share of the step be the ones `counted`."""
    for k in range(len(work.channels)):
        firings, key = _scattered(work, step, k), branch(step.key, k)
        work.channels[k].counted = count_before(work.spare, key, firings, share)


@inline
def count_all(work: Work) -> None:
    for channel in work.channels:
        channel.counted = channel.fired


@inline
def add_up(work: Work, step: Step, row: int) -> float:
    """Add the changes of the `counted` firings to a row of the counts. Gives their number."""
    events = 0.0
    for channel in work.channels:
        events += channel.counted
    for entry in work.stoichiometry:
        work.counts[row, entry.cell] += entry.change * work.channels[entry.channel].counted
    for number in range(len(work.litters)):
        litter = work.litters[number]
        parents = work.channels[litter.channel].counted
        work.counts[row, litter.cell] += _newborns(work, step.key, number, parents)
    return events


@inline
def _extra(mean: float, level: float) -> tuple[float, float]:
    """The Poisson number at a uniform `level`, and a new such level from what is left of it."""
    count, chance = 0.0, exp(-mean)
    while level >= chance > 1e-18:
        level, count = level - chance, count + 1
        chance *= mean / count
    return count, min(level / chance, 1.0)


@subroutine
def _give_birth(work: Work, numbers: np.ndarray, column: int, k: int, level: float) -> None:
    """A candidate's litters. The sure firings have taken the lowest levels, which give no extra."""
    channel, formulas = work.channels[k], work.formulas
    for number in range(np.int64(channel.first_litter), np.int64(channel.end_litter)):
        litter, shared = work.litters[number], channel.low > 0
        for term in range(np.int64(litter.first_term), litter.mean + 1):
            evaluate(work, term)
        _draw_sum(work, numbers, column, number, LOW if shared else NOW, 1.0)
        if shared and litter.law == POISSON:
            rest = max(formulas[NOW, litter.mean] - formulas[LOW, litter.mean], 0.0)
            extra, level = _extra(rest, level)
            litter.born += extra
        work.counts[NOW, litter.cell] += litter.born


@inline
def try_candidate(work: Work, numbers: np.ndarray, column: int, clock: float, gaps: float) -> int:
    """Fire it if its level, between its channel's bounds, lies below the propensity.

    Gives the channel that fired, or −1.
    """
    place, k = uniform(numbers, column) * gaps, 0
    for other in range(len(work.channels) - 1):
        k += work.channels[other].gaps <= place
    read_state(work, clock)
    evaluate(work, k)
    channel, height = work.channels[k], propensity(work, k)
    level = max(channel.high - (channel.gaps - place), 0.0)
    fired = k if level < height else -1
    for entry in work.stoichiometry:
        work.counts[NOW, entry.cell] += entry.change * (entry.channel == fired)
    if channel.first_litter < channel.end_litter and fired >= 0:
        _give_birth(work, numbers, column, k, level / height)
    return fired


@subroutine
def list_firings(work: Work, step: Step, clock: float, journal: np.ndarray) -> None:
    """Write those `counted` to the journal, channel by channel."""
    written = 0
    for k in range(len(work.channels)):
        channel, firings = work.channels[k], _scattered(work, step, k)
        for index in range(int(channel.counted)):
            share = 1.0
            if index < firings:
                share = share_of(work.spare, branch(step.key, k), firings, index)
            entry, written = journal[written], written + 1
            entry[:] = 0.0
            entry[entries.CLOCK], entry[entries.CHANNEL] = clock + share * step.length, k
            for number in range(np.int64(channel.first_litter), np.int64(channel.end_litter)):
                born = _newborns(work, step.key, number, index + 1.0)
                born -= _newborns(work, step.key, number, float(index))
                entry[entries.LITTERS + work.litters[number].cell] += born


@inline
def list_candidate(work: Work, k: int, clock: float, entry: np.ndarray) -> None:
    entry[:] = 0.0
    entry[entries.CLOCK], entry[entries.CHANNEL] = clock, k
    for litter in work.litters[work.channels[k].first_litter : work.channels[k].end_litter]:
        entry[entries.LITTERS + litter.cell] += litter.born
