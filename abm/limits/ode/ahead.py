"""The limit and its linear noise, restarted from very many states at once."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from abm.limits.ode.carrying import Propagated, Steps, blank, carry
from abm.limits.ode.moments import Accuracy
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Timeline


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
) -> Propagated:
    """Carry each state from its row to a later one, together with all that take the same legs."""
    count, n = states.shape
    starts, ends = (np.broadcast_to(rows, count).astype(int) for rows in (start_rows, end_rows))
    whole = blank(count, n, noise=True, jacobian=jacobian)
    for chosen, span in _spans(setup, starts, ends):
        part = carry(setup, states[chosen], span, accuracy, noise=True, jacobian=jacobian)
        for all_states, these in zip(whole, part, strict=True):
            all_states[chosen] = these
    return whole


def _spans(
    setup: Setup, starts: np.ndarray, ends: np.ndarray
) -> Iterator[tuple[np.ndarray, Steps]]:
    timeline, rows = setup.timeline, len(setup.timeline.times)
    if setup.model.continuous:
        yield np.arange(len(starts)), [(0, timeline.times[ends] - timeline.times[starts])]
        return
    pairs, which = np.unique(starts * rows + ends, return_inverse=True)
    between_rows = _stretches(timeline)
    alike: dict[tuple, dict[int, list[float]]] = defaultdict(dict)
    for k, pair in enumerate(pairs.tolist()):
        legs = between_rows(*divmod(pair, rows))
        alike[tuple((step, length == math.inf) for step, length in legs)][k] = [x for _, x in legs]
    for steps, members in alike.items():
        chosen = np.flatnonzero(np.isin(which, list(members)))
        lengths = np.array(list(members.values()))[np.searchsorted(list(members), which[chosen])]
        yield chosen, [(step, lengths[:, i]) for i, (step, _) in enumerate(steps)]


def _stretches(timeline: Timeline) -> Callable[[int, int], list[tuple[int, float]]]:
    """A function that gives the steps from one row to a later one, each with its length."""
    legs = [(leg.step, leg.length) for leg in timeline.legs]
    # A row at the end of a leg stands at the start of the next.
    places = [
        (k + 1, 0.0) if k < 0 or clock == legs[k][1] else (k, clock)
        for k, clock in zip(timeline.leg_of.tolist(), timeline.clocks.tolist(), strict=True)
    ]

    def between_rows(start: int, end: int) -> list[tuple[int, float]]:
        (first, begun), (last, reached) = places[start], places[end]
        taken = legs[first:last] + ([(legs[last][0], reached)] if reached else [])
        return [(step, length - begun) for step, length in taken[:1]] + taken[1:]

    return between_rows
