"""The limit and its linear noise, restarted from very many states at once."""

from __future__ import annotations

import functools
import math
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from abm.limits import lanes
from abm.limits.moments import Accuracy, Carried, moments_program
from abm.limits.structure import involved, moving
from abm.limits.tracing import DONE
from abm.rules.setup import Setup
from abm.rules.system import System
from abm.rules.timeline import Timeline

Span = Sequence[tuple[int, float | np.ndarray]]  # steps, each with its length or one for each state

_MOST_STEPS, _MOST_STEPS_TO_REST = 200_000, 5_000
_NUMBERS_AT_ONCE = 1_000_000


class Moments(NamedTuple):
    """By state. Those that could not be carried through hold NaN."""

    mean: np.ndarray
    covariance: np.ndarray  # times the size
    jacobian: np.ndarray  # of the mean, by the state that it started from


def ahead(
    setup: Setup,
    states: np.ndarray,
    start_rows: ArrayLike,
    end_rows: ArrayLike,
    *,
    size: float = 1e6,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean densities and their covariance times the size, at a later row than each state's.

    `size` sets the accuracy: errors stay far below the noise of runs of that size.
    """
    accuracy = Accuracy(size, deviations=0.01, mean=1e-9, spread=0.01)
    mean, covariance, _ = between(setup, states, start_rows, end_rows, accuracy, jacobian=False)
    return mean, covariance


def between(
    setup: Setup,
    states: np.ndarray,
    start_rows: ArrayLike,
    end_rows: ArrayLike,
    accuracy: Accuracy,
    *,
    jacobian: bool,
) -> Moments:
    """Carry each state from its row to a later one, together with all that take the same legs."""
    count, n = states.shape
    starts, ends = np.broadcast_to(start_rows, count), np.broadcast_to(end_rows, count)
    whole = _blank(count, n, noise=True, jacobian=jacobian)
    for chosen, span in _spans(setup, starts, ends):
        part = carry(setup, states[chosen], span, accuracy, noise=True, jacobian=jacobian)
        for all_states, these in zip(whole, part, strict=True):
            all_states[chosen] = these
    return whole


def _spans(setup: Setup, starts: np.ndarray, ends: np.ndarray) -> Iterator[tuple[np.ndarray, Span]]:
    timeline, rows = setup.timeline, len(setup.timeline.times)
    if setup.model.continuous:
        yield np.arange(len(starts)), [(0, timeline.times[ends] - timeline.times[starts])]
        return
    # The rows repeat with each pass of the schedule, and most of those within one do as well.
    legs, after = _legs(timeline)
    per_pass = sum(setup.model.steps[step].record for step, _ in timeline.one_pass)
    earlier = np.maximum(starts - 1, 0) // per_pass * per_pass
    pairs, which = np.unique((starts - earlier) * rows + ends - earlier, return_inverse=True)
    alike = defaultdict(list)
    for k, pair in enumerate(pairs):
        alike[legs[after[pair // rows] : after[pair % rows]]].append(k)
    for span, members in alike.items():
        yield np.flatnonzero(np.isin(which, members)), span


_known_legs: weakref.WeakKeyDictionary[Timeline, tuple] = weakref.WeakKeyDictionary()


def _legs(timeline: Timeline) -> tuple[tuple[tuple[int, float], ...], list[int]]:
    """The step and length of each leg, and how many legs lie before each row."""
    if timeline not in _known_legs:
        after = [0, *(k for k, leg in enumerate(timeline.legs, 1) if leg.marks)]
        _known_legs[timeline] = tuple((leg.step, leg.length) for leg in timeline.legs), after
    return _known_legs[timeline]


def carry(
    setup: Setup, states: np.ndarray, span: Span, accuracy: Accuracy, *, noise: bool, jacobian: bool
) -> Moments:
    """Carry states through a span. What is not asked for comes back with no entries."""
    system, (count, n) = setup.system, states.shape
    span = [
        (step, length)
        for step, length in span
        if system.steps[step].channels and (np.any(length) or not system.steps[step].flow)
    ]
    carried, (i, j), (rows, columns) = _layout(system, frozenset(dict(span)), noise, jacobian)
    result = _blank(count, n, noise=noise, jacobian=jacobian)
    batch = max(_NUMBERS_AT_ONCE // (n + len(i) + len(rows)), 32)
    for first in range(0, count, batch):
        part = slice(first, first + batch)
        packed = np.zeros((len(states[part]), n + len(i) + len(rows)))
        packed[:, :n], packed[:, n + len(i) :] = states[part], rows == columns
        for step, length in span:
            _advance(setup, step, np.broadcast_to(length, count)[part], packed, carried, accuracy)
        mean, covariance, slopes = (whole[part] for whole in result)
        mean[:] = np.maximum(packed[:, :n], 0)
        spread = packed[:, n : n + len(i)]
        covariance[:, i, j] = covariance[:, j, i] = np.where(i == j, np.maximum(spread, 0), spread)
        slopes[:, rows, columns] = packed[:, n + len(i) :]
        failed = np.isnan(mean).any(axis=1)
        mean[failed] = covariance[failed] = slopes[failed] = np.nan
    return result


@functools.lru_cache(maxsize=256)
def _layout(
    system: System, steps: frozenset[int], noise: bool, jacobian: bool
) -> tuple[Carried, np.ndarray, np.ndarray]:
    """What must be carried through some steps, and where its entries lie in the two matrices."""
    movers = moving(system, steps)
    carried = Carried(movers * noise, movers * jacobian, involved(system, steps) * jacobian)
    pairs, slopes = (
        np.array(x, dtype=int).reshape(-1, 2).T for x in (carried.pairs, carried.slopes)
    )
    return carried, pairs, slopes


def _blank(count: int, n: int, *, noise: bool, jacobian: bool) -> Moments:
    identity = np.tile(np.eye(n * jacobian), (count, 1, 1))
    return Moments(np.empty((count, n)), np.zeros((count, n * noise, n * noise)), identity)


def _advance(
    setup: Setup,
    step: int,
    lengths: np.ndarray,
    packed: np.ndarray,
    carried: Carried,
    accuracy: Accuracy,
) -> None:
    """Take the rows of `packed` through one leg, in place."""
    flow, endless, clock = (
        setup.system.steps[step].flow,
        lengths[0] == math.inf,
        packed.shape[1] + 1,
    )
    program = moments_program(setup.system, step, endless, carried)
    live = np.isfinite(packed[:, : len(setup.densities)].sum(axis=1))
    packed[~live] = np.nan
    chosen = live & (lengths > 0) if flow else live
    chosen = slice(None) if chosen.all() else chosen
    states = np.zeros((len(lengths[chosen]), program.length))
    states[:, 1:clock] = packed[chosen]
    if flow:
        states[:, clock + 1] = lengths[chosen]
    given = np.concatenate([setup.values, accuracy])
    lanes.run(program, states, given, _MOST_STEPS_TO_REST if endless else _MOST_STEPS)
    states[states[:, 0] != DONE] = np.nan
    packed[chosen] = states[:, 1:clock]
