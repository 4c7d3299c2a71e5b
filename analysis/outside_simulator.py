"""A simulator that shares no code with abm: three small models, written out in NumPy.

Each takes the founders of its runs, by run and count, and gives counts by run, time and count.
"""

from __future__ import annotations

import numpy as np


def hares(
    rng: np.random.Generator, founders: np.ndarray, size: float, times: np.ndarray, birth: float
) -> np.ndarray:
    """Each year a hare breeds with chance `birth`, and dies with chance 0.2 × the density."""
    counts = [founders[:, 0]]
    for _ in times[1:]:
        n = counts[-1]
        counts.append(n + rng.binomial(n, birth) - rng.binomial(n, np.minimum(0.2 * n / size, 1)))
    return np.transpose(counts)[:, :, None]


def epidemic(
    rng: np.random.Generator, founders: np.ndarray, size: float, times: np.ndarray, beta: float
) -> np.ndarray:
    """S, I and R, with recovery at rate 0.4."""

    def propensities(s: np.ndarray, i: np.ndarray, _: np.ndarray) -> list[np.ndarray]:
        return [beta * s * i / size, 0.4 * i]

    return _gillespie(rng, founders, times, propensities, [(-1, 1, 0), (0, -1, 1)])


def chase(
    rng: np.random.Generator, founders: np.ndarray, size: float, times: np.ndarray, death: float
) -> np.ndarray:
    """Prey that arrive at rate 0.5 × size, and predators that turn each one caught into young."""

    def propensities(prey: np.ndarray, predators: np.ndarray) -> list[np.ndarray]:
        return [0.5 * size + 0 * prey, 0.5 * prey, prey * predators / size, death * predators]

    return _gillespie(rng, founders, times, propensities, [(1, 0), (-1, 0), (-1, 1), (0, -1)])


def _gillespie(rng, founders, times, propensities, changes) -> np.ndarray:
    """The direct method, one event in every run at a time. Waits have no memory, so each record
    may start them afresh.
    """
    state, changes, records = founders.copy(), np.array(changes), [founders]
    for span in np.diff(times):
        runs, clock = np.arange(len(state)), np.zeros(len(state))
        while len(runs):
            sums = np.cumsum(propensities(*state[runs].T), axis=0)
            with np.errstate(divide="ignore"):
                clock = clock + rng.exponential(size=len(runs)) / sums[-1]
            runs, sums, clock = runs[clock < span], sums[:, clock < span], clock[clock < span]
            state[runs] += changes[(sums < rng.random(len(runs)) * sums[-1]).sum(axis=0)]
        records.append(state.copy())
    return np.stack(records, axis=1)
