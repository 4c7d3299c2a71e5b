"""The limit and its linear noise, restarted from very many states at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from abm.limits.ode.carrying import Moments, Span, blank, carry
from abm.limits.ode.moments import Accuracy
from abm.rules.system.setup import Setup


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
    starts, ends = (np.broadcast_to(rows, count).astype(int) for rows in (start_rows, end_rows))
    whole = blank(count, n, noise=True, jacobian=jacobian)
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
    legs = tuple((leg.step, leg.length) for leg in timeline.legs)
    after = [0, *(k for k, leg in enumerate(timeline.legs, 1) if leg.marks)]  # legs before a row
    # The rows repeat with each pass of the schedule, and most of those within one do as well.
    per_pass = sum(setup.model.steps[step].record for step, _ in timeline.one_pass)
    earlier = np.maximum(starts - 1, 0) // per_pass * per_pass
    pairs, which = np.unique((starts - earlier) * rows + ends - earlier, return_inverse=True)
    alike = defaultdict(list)
    for k, pair in enumerate(pairs):
        alike[legs[after[pair // rows] : after[pair % rows]]].append(k)
    for span, members in alike.items():
        yield np.flatnonzero(np.isin(which, members)), span
