"""The Markov chain that the number of defended prey follows from year to year, in endless days.

A season takes a binomial toll, whatever the mimics do, and the survivors leave a Poisson number of
offspring. The chance of dying out within n years falls from 1 to 0 over only about √size founders.
That stretch is carried back through the years, in place of the whole transition matrix.
"""

import bisect
import math
from typing import Any

import numpy as np

NEGLIGIBLE = 1e-13  # the tails that are cut, and so about the absolute error in a year


def extinction_by_year(
    founders: int, toll: Any, growth: float, crowding: float, years: int
) -> list[float]:
    """The chance of a count of 0 after each year. `crowding` is per individual."""
    tolls = np.arange(int(toll.ppf(NEGLIGIBLE)), int(toll.isf(NEGLIGIBLE)) + 1)
    toll_law = toll.pmf(tolls) / toll.pmf(tolls).sum()
    reachable = range(max(founders, _poisson_range(growth / crowding)[1]))
    # risk[i] is the chance that start + i founders are lost. Beyond either end it stays level.
    start, risk = 0, np.array([1.0, 0.0])

    def lost(survivors: int) -> float:
        mean = growth * survivors / (1 + crowding * survivors)
        offspring = np.arange(*_poisson_range(mean))
        weights = np.cumprod(np.append(1, mean / offspring[1:]))
        return float(weights @ risk.take(offspring - start, mode="clip") / weights.sum())

    def fewest_lost_below(chance: float) -> int:
        return bisect.bisect(reachable, -chance, key=lambda survivors: -lost(survivors))

    chances = []
    for _ in range(years):
        first = max(fewest_lost_below(1 - NEGLIGIBLE) - 1, 0)
        falling = [1.0, *map(lost, range(first + 1, fewest_lost_below(NEGLIGIBLE) + 1)), 0.0]
        risk = np.convolve(np.pad(falling, len(tolls) - 1, "edge"), toll_law, "valid")
        start = first + tolls[0]
        chances.append(min(float(risk.take(founders - start, mode="clip")), 1.0))
    return chances


def _poisson_range(mean: float) -> tuple[int, int]:
    spread = 8 * math.sqrt(mean)
    return max(math.floor(mean - spread), 0), math.ceil(mean + spread) + 25
