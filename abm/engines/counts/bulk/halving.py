"""Looks inside a step, without touching the replicate's streams.

Given their number, a channel's firings lie uniformly over the step. So a binomial number of them
lies in the first half, and so on down. Each such draw is keyed by the step, the channel and the
way to that half. Whatever is asked, in whatever order, the answers belong to one path. The litters
of a channel's firings are shared out in the same way, by halving the firings.
"""

from typing import Any

import numpy as np

from abm.compiled import inline, kernel, subroutine
from abm.engines.kernels.litters import draw_part
from abm.engines.kernels.samplers import binomial
from abm.engines.kernels.streams import unit

Key = Any  # 64 random bits
_MOST_TOSSED = 2048  # up to this many, each firing takes a bit of its own
_FIRST, _SECOND, _DRAWS = 0, 1, 2  # what a key's branches are for


@inline
def branch(key: Key, number: int) -> Key:
    """One of the keys that follow from a key, by SplitMix64."""
    word = key + np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def _seed(spare: np.ndarray, key: Key) -> None:
    for word in range(4):
        spare[word, 0] = branch(key, _DRAWS + word)


@inline
def _ones(word: Key) -> int:
    word -= (word >> np.uint64(1)) & np.uint64(0x5555555555555555)
    pairs = np.uint64(0x3333333333333333)
    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int(np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56)))


@inline
def _in_first_half(spare: np.ndarray, key: Key, firings: int) -> int:
    if firings > _MOST_TOSSED:
        _seed(spare, key)
        return int(binomial(spare, 0, float(firings), 0.5, 0.5))
    words = (firings - 1) >> 6
    first = _ones(branch(key, _DRAWS + words) >> np.uint64(-firings & 63))
    for word in range(words):
        first += _ones(branch(key, _DRAWS + word))
    return first


@kernel(allocates=False)
def count_before(spare: np.ndarray, key: Key, firings: int, share: float) -> int:
    """How many of the firings come before a share of the step."""
    before = 0
    while firings > 1 and share < 1:
        first, late = _in_first_half(spare, key, firings), share >= 0.5
        before, firings = before + first * late, firings - first if late else first
        share, key = 2 * share - late, branch(key, _SECOND if late else _FIRST)
    return before + firings * (unit(branch(key, _DRAWS)) < share)


@kernel(allocates=False)
def share_of(spare: np.ndarray, key: Key, firings: int, index: int) -> float:
    """The share of the step at which one of the firings comes, counted from 0."""
    start, width = 0.0, 1.0
    while firings > 1:
        first, width = _in_first_half(spare, key, firings), width / 2
        if index < first:
            firings, key = first, branch(key, _FIRST)
        else:
            start, index = start + width, index - first
            firings, key = firings - first, branch(key, _SECOND)
    return start + width * unit(branch(key, _DRAWS))


@subroutine
def born_to(
    spare: np.ndarray,
    splits: np.ndarray,
    tallies: np.ndarray,
    key: Key,
    litter: Any,
    arguments: np.ndarray,
    parents: float,
) -> float:
    """The sum of so many first litters of a step. `splits` spares drawing the same half again."""
    start, end, before, born, depth = 0.0, litter.parents, 0.0, litter.born, 0
    tally = tallies[-2]
    for i in range(len(tally)):
        tally[i] = tallies[-1, i]
    while start < parents < end and born:
        middle, split, part = np.floor((start + end) / 2), splits[depth], tallies[depth]
        if split.key != key:
            _seed(spare, key)
            split.key, times = key, (middle - start, end - start)
            split.first = draw_part(spare, 0, np.int64(litter.law), arguments, times, tally, part)
        late, depth = parents > middle, depth + 1
        for i in range(len(tally)):
            tally[i] = tally[i] - part[i] if late else part[i]
        if late:
            start, before, born = middle, before + split.first, born - split.first
        else:
            end, born = middle, split.first
        key = branch(key, _SECOND if late else _FIRST)
    return before + (born if parents >= end else 0.0)
