"""Random numbers: xoshiro256++ (Blackman & Vigna 2021), with streams for each replicate.

A table of streams has a row for each of the generator's four words, and a column per replicate.
"""

from typing import Any

import numpy as np

from abm.compiled import inline
from abm.engines.kernels.lane_math import Reals, log_normal
from abm.engines.kernels.lanes import reinterpret, store, where

Words = tuple[Any, Any, Any, Any]  # four words: plain numbers, or lanes of them

# A replicate has one stream for its waiting times and one for counts of individuals.
EVENTS, NUMBERS = 0, 1
_ONE_BITS = 0x3FF << 52


def splitmix64(seed: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The output of SplitMix64 at a position, counted from 0."""
    word = seed + (position + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


def spawn(seed: int, purpose: int, first: int, count: int) -> np.ndarray:
    """Streams for `count` replicates. Each word is the replicate's own draw from SplitMix64."""
    keys = np.random.SeedSequence(seed, spawn_key=(purpose,)).generate_state(4, np.uint64)
    return splitmix64(keys[:, None], np.arange(first, first + count, dtype=np.uint64))


@inline
def next_bits(state: Words) -> tuple[Words, Any]:
    """The next state, and 64 random bits."""
    a, b, c, d = state
    total = a + d
    bits = ((total << 23) | (total >> 41)) + a
    c, d = c ^ a, d ^ b
    return (a ^ d, b ^ c, c ^ (b << 17), (d << 45) | (d >> 19)), bits


@inline
def random_bits(streams: np.ndarray, column: int) -> Any:
    """One replicate's next 64."""
    place = np.uint64(column)  # which spares the test for a negative index
    state = streams[0, place], streams[1, place], streams[2, place], streams[3, place]
    state, bits = next_bits(state)
    streams[0, place], streams[1, place], streams[2, place], streams[3, place] = state
    return bits


@inline
def unit(bits: Any) -> float:
    """The upper 52 bits, as a number strictly between 0 and 1."""
    return (np.int64(bits >> 12) + 0.5) * 2.0**-52


@inline
def uniform(streams: np.ndarray, column: int) -> float:
    return unit(random_bits(streams, column))


@inline
def store_state(streams: np.ndarray, block: int, state: Words) -> None:
    for word in range(4):
        store(streams, word, block, state[word])


@inline
def draw_pick(state: Words) -> tuple[Words, Reals]:
    """In each lane, a number from 0 up to but short of 1."""
    state, bits = next_bits(state)
    return state, reinterpret((bits >> 12) | _ONE_BITS) - 1.0


@inline
def draw_event(state: Words) -> tuple[Words, Reals, Reals]:
    """In each lane, an exponential wait of mean 1, and a pick."""
    state, bits = next_bits(state)
    state, pick = draw_pick(state)
    return state, -log_normal(2.0 - reinterpret((bits >> 12) | _ONE_BITS)), pick


@inline
def redraw_event(used: Any, state: Words, wait: Reals, pick: Reals) -> tuple[Words, Reals, Reals]:
    """New draws in the lanes that `used` theirs. The others keep their place in their streams."""
    moved, new_wait, new_pick = draw_event(state)
    a, b = where(used, moved[0], state[0]), where(used, moved[1], state[1])
    c, d = where(used, moved[2], state[2]), where(used, moved[3], state[3])
    return (a, b, c, d), where(used, new_wait, wait), where(used, new_pick, pick)
