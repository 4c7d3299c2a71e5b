"""Survival estimates for times that are known only to lie between two records.

Each death is counted twice: as early as the records allow, and as late. The two Kaplan-Meier curves
bound the true one whatever happens in between, and every interval reaches from one to the other.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # which loads its slow parts on first use
from scipy.special import betaincinv, ndtr, stdtrit


class Bracketed(NamedTuple):
    value: float
    low: float
    high: float


class Curve:
    """The Kaplan-Meier estimate, from the runs that `died` at each time or `left` just after it."""

    def __init__(self, times: np.ndarray, died: np.ndarray, left: np.ndarray) -> None:
        self.times, self.died = times, died
        self.at_risk = np.cumsum((died + left)[::-1])[::-1]
        self.share = share_dead(died, left)

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Clopper and Pearson's. After censoring, on the runs that the survivors stand for."""
        share, alive = self.share, self.at_risk - self.died
        runs = np.where(alive > 0, alive / np.maximum(1 - share, 1e-12), np.cumsum(self.died))
        runs = np.maximum(runs, 1.0)
        lost, tail = share * runs, (1 - level) / 2
        low = betaincinv(np.maximum(lost, 1e-9), runs - lost + 1, tail)
        high = betaincinv(lost + 1, np.maximum(runs - lost, 1e-9), 1 - tail)
        return np.where(share > 0, low, 0.0), np.where(share < 1, high, 1.0)

    def moments(self, end: float) -> tuple[float, float, float]:
        """The mean time lived up to `end`, its standard error by Greenwood, and the skewness."""
        areas = (1 - self.share) * np.diff(self.times, append=end)
        ahead = np.cumsum(areas[::-1])[::-1]
        hazard = self.died / np.maximum(self.at_risk * (self.at_risk - self.died), 1)
        mean, runs = float(self.times[0] + ahead[0]), self.at_risk[0]
        weights, gaps = np.diff(self.share, prepend=0, append=1), np.append(self.times, end) - mean
        variance = float(weights @ gaps**2)
        skewness = float(weights @ gaps**3) / variance**1.5 if variance > 1e-200 else 0.0
        return mean, math.sqrt(ahead**2 @ hazard * runs / max(runs - 1, 1)), skewness


def share_dead(died: np.ndarray, left: np.ndarray) -> np.ndarray:
    """The Kaplan-Meier estimate, along the first axis."""
    at_risk = np.cumsum((died + left)[::-1], axis=0)[::-1]
    return 1 - np.cumprod(1 - died / np.maximum(at_risk, 1), axis=0)


class Survival:
    """Two curves of the same runs, with each death at its earliest and at its latest."""

    def __init__(self, early: Curve, late: Curve, level: float) -> None:
        self.early, self.late, self.level = early, late, level

    @cached_property
    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """The interval of the share that is dead by each record."""
        return self.late.interval(self.level)[0], self.early.interval(self.level)[1]

    def median(self) -> Bracketed:
        """NaN where a half is not reached. Its value takes deaths as even between two records."""
        low, high = self.band
        ends = _half_way(self.early.times, high), _half_way(self.late.times, low)
        crossings = []
        for curve in (self.early, self.late):
            if (row := _first_half(curve.share)) is None:
                return Bracketed(math.nan, *ends)
            before = curve.share[row - 1] if row else 0.0
            part = min((0.5 - before) / (curve.share[row] - before), 1.0)
            start, end = self.early.times[row], self.late.times[row]
            crossings.append(start + part * (end - start))
        return Bracketed(float(np.mean(crossings)), *ends)

    def mean(self) -> Bracketed:
        """Of the time lived within the record. Its value is midway between the two curves'."""
        end, runs = float(self.late.times[-1]), int(self.late.at_risk[0])
        (least, error, skewness), (most, *upper) = self.early.moments(end), self.late.moments(end)
        value, widest = (least + most) / 2, max(error, upper[0])
        if runs < 2:
            return Bracketed(value, 0.0, end)
        if not self.late.died.any():  # those that could have gone unseen might all die at once
            first = float(self.early.times[0])
            return Bracketed(value, end - float(self.band[1][-1]) * (end - first), end)
        t = -stdtrit(runs - 1, _tail((most - least) / widest if widest else math.inf, self.level))
        low = least - error * _skewed(t, skewness, runs)
        high = most - upper[0] * _skewed(-t, upper[1], runs)
        return Bracketed(value, max(min(low, value), 0.0), min(max(high, value), end))


def _first_half(share: np.ndarray) -> int | None:
    reached = np.flatnonzero(share >= 0.5 - 1e-12)
    return int(reached[0]) if len(reached) else None


def _half_way(times: np.ndarray, share: np.ndarray) -> float:
    row = _first_half(share)
    return math.nan if row is None else float(times[row])


def _tail(apart: float, level: float) -> float:
    """The chance to leave beyond each end, for bounds that are so many standard errors `apart`.

    The truth can be near only one of two distant bounds, which then takes all of the risk
    (Imbens and Manski's interval).
    """
    return float(
        ndtr(-scipy.optimize.brentq(lambda c: ndtr(c + max(apart, 0)) - ndtr(-c) - level, -40, 40))
    )


def _skewed(t: float, skewness: float, runs: int) -> float:
    """A quantile of Student's t, moved for the skewness of the times (Hall's transformation)."""
    a = skewness / (6 * math.sqrt(runs))
    return t if abs(a) < 1e-9 else float(np.cbrt(1 + 6 * a * (t - a)) - 1) / (2 * a)
