"""Follows the likelihood along one free value, with the others at their best, to its 95 % limit."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from abm.fitting.search.climb import climb
from abm.fitting.search.objective import Objective, Peak, definite
from abm.fitting.search.scales import start_of
from abm.fitting.search.surface import WIDEST, settle

ROOT = 1.959964  # of twice the fall in log-likelihood, at a 95 % limit
_REACH, _REACH_IF_RANDOM = 14.0, 7.0  # beyond the peak and the start: factors of 1e6 and 1e3
_STRIDE = 2.3
_COSTLIER = 30  # times the work at the peak, at which a profile is given up


class Higher(Exception):
    """The peak was not the highest."""

    def __init__(self, peak: Peak) -> None:
        self.peak = peak


@dataclass
class Side:
    """A profile on one side of the peak. With no `limit`, it never fell far enough.

    It is `cut` if it was too costly to follow further.
    """

    points: list[Peak] = field(default_factory=list)  # with all the coordinates
    limit: float | None = None
    cut: bool = False


class Profiler:
    """`patient` says whether to raise `Higher`, or else to go on as if nothing were higher."""

    def __init__(self, objective: Objective, peak: Peak, index: int, patient: bool) -> None:
        self.objective, self.peak, self.index, self.patient = objective, peak, index, patient
        self.others = np.arange(len(peak.x)) != index
        self.random = objective.method.random
        covariance = np.linalg.inv(definite(peak.information, 1e-4))
        self.deviation = math.sqrt(covariance[index, index])
        self.ridge = covariance[index] / covariance[index, index]  # how the others follow

    def _root(self, point: Peak) -> float:
        return math.sqrt(2 * max(self.peak.value - point.value, 0))

    def _distance(self, point: Peak) -> float:
        return float(abs(point.x - self.peak.x)[self.index])

    def _point(self, side: Side, at: float) -> Peak:
        """The best of the others, from where the nearest two points would put them."""
        index, others, objective = self.index, self.others, self.objective
        known = [point for point in (self.peak, *side.points) if math.isfinite(point.value)]
        near, *rest = sorted(known, key=lambda point: abs(point.x[index] - at))
        apart = [
            p.x - near.x for p in rest if abs(p.x - near.x)[index] > abs(at - near.x[index]) / 9
        ]
        course = apart[0] / apart[0][index] if apart else self.ridge
        x = near.x + course * (at - near.x[index])
        if others.any() and not self.random:
            x = max(x, np.where(others, near.x, at), key=objective)

        def whole(part: np.ndarray) -> np.ndarray:
            return np.insert(part, index, at)

        guess = near.information[np.ix_(others, others)] if near is self.peak else near.information
        if self.random:
            found = settle(lambda part: objective(whole(part)), x[others], guess, objective.noise)
        else:
            found = climb(lambda part: objective.terms(whole(part)), x[others], guess, 1e-3, 60)
        side.points.append(point := found._replace(x=whole(found.x)))
        if self.patient and point.value > self.peak.value + max(
            0.01, 0.3 * self.random + 4 * objective.noise
        ):
            raise Higher(point._replace(information=self.peak.information))
        return point

    def side(self, sign: int) -> Side:
        objective, side, centre = self.objective, Side(), self.peak.x[self.index]
        beyond = max(sign * (start_of(objective.free)[self.index] - centre), 0)
        behind = max(sign * (centre - start_of(objective.free)[self.index]), 0)
        reach = _REACH_IF_RANDOM if self.random else _REACH
        reach = max(reach + beyond - behind, _STRIDE)
        usual, inner, rises = max(objective.last_work, 1e7), self.peak, [0.0]
        distance = min(1.5 * self.deviation, 1.5 * WIDEST)
        while True:
            refusals, point = objective.refusals, self._point(side, centre + sign * distance)
            root, stride = self._root(point), distance - self._distance(inner)
            if root > ROOT:
                side.cut = objective.refusals > refusals
                side.limit = None if side.cut else centre + sign * self._limit(side, sign)
                return side
            rises.append((inner.value - point.value) / stride)
            levelled = distance > 3 and 0 < rises[-1] < min(0.02, rises[-2] / 2) and root < 1.9
            side.cut = objective.last_work > max(_COSTLIER * usual, 3e8)
            if distance >= reach or (levelled and not self.random) or side.cut:
                return side
            slope = max(root - self._root(inner), 1e-9) / stride
            stride = np.clip(
                (ROOT + 0.1 + 0.2 * self.random - root) / slope, stride / 4, stride * 2
            )
            inner, distance = point, distance + min(float(stride), _STRIDE)

    def _limit(self, side: Side, sign: int) -> float:
        """The distance at which the root of the deviance, which is nearly linear, is `ROOT`."""
        centre, close = self.peak.x[self.index], 0.35 if self.random else 0.02
        for turn in range(14):
            found = sorted((self._distance(p), self._root(p)) for p in (self.peak, *side.points))
            if self.random and (near := [(d, r) for d, r in found if abs(r - ROOT) < close])[2:]:
                low = max((d, r) for d, r in found if r < ROOT - close)
                distance, root = np.mean(near, axis=0)
                return float(distance + (ROOT - root) * max(distance - low[0], 0) / (root - low[1]))
            outer = next(k for k, (_, root) in enumerate(found) if root > ROOT)
            (a, below), (b, above) = found[outer - 1 : outer + 1]
            share = (ROOT - below) / (above - below) if math.isfinite(above) else 0.5
            guess = a + share * (b - a)
            if not self.random and (min(ROOT - below, above - ROOT) < close or b - a < 1e-4 * b):
                break
            if above > 2 * ROOT or turn > 2:  # a wall, on which the secant would creep
                share = float(np.clip(share, 0.3, 0.7))
            self._point(side, centre + sign * (a + share * (b - a)))
        return guess
