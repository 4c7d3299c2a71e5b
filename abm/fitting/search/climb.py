"""Climbs a smooth likelihood to the nearest peak: BFGS within a trust region.

SciPy's optimisers take no curvature to start from, and stop at a value of −inf. Here the outer
product of the records' scores gives the first curvature, each point of a profile inherits that of
the one before, and a step to where the model cannot run is only a step too long.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from abm.fitting.search.objective import Peak, definite, deviations

Terms = Callable[[np.ndarray], np.ndarray]
_NUDGE, _WIDEST = 0.01, 0.3  # a difference is taken over that share of at most this deviation
_LONGEST = 2.0  # step


def climb(
    terms: Terms,
    x: np.ndarray,
    information: np.ndarray | None = None,
    tolerance: float = 1e-5,
    most: int = 150,
) -> Peak:
    """Ends when the gain in sight is below `tolerance`, or after the `most` steps."""
    here, count = terms(x), len(x)
    if not (count and math.isfinite(value := float(here.sum()))):
        return Peak(x, float(here.sum()), np.eye(count) if information is None else information)
    trusted, radius, refreshed = information is not None, 1.0, value
    if information is None:
        gradient, information = _afresh(terms, x, here, np.eye(count) * 100)
    else:
        gradient = _gradient(terms, x, value, information)
    for turn in range(most):
        step = _step(information, gradient, radius)
        promised = gradient @ step - step @ information @ step / 2
        there = terms(x + step)
        gain = float(there.sum()) - value
        if gain > 0:
            x, here, value = x + step, there, value + gain
        if promised < tolerance and gain < 2 * tolerance:
            if value - refreshed < 10 * tolerance or (trusted and turn < 6 and radius > 0.01):
                break
            (gradient, information), radius, refreshed = (
                _afresh(terms, x, here, information),
                1,
                value,
            )
            continue
        length = float(np.linalg.norm(step))
        if not gain > 0:
            radius = length / 4
            continue
        radius = min(max(radius, 2 * length), _LONGEST) if gain > promised / 3 else length / 2
        before, gradient = gradient, _gradient(terms, x, value, information)
        information = _updated(information, step, before - gradient)
    return Peak(x, value, information)


def _gradient(terms: Terms, x: np.ndarray, value: float, information: np.ndarray) -> np.ndarray:
    """By one-sided differences along the principal axes, less what the curvature adds to them."""
    nudges, rises = deviations(information, _WIDEST) * _NUDGE, np.zeros(len(x))
    for i, nudge in enumerate(nudges.T):
        for sign in (1, -1):
            if math.isfinite(rise := terms(x + sign * nudge).sum() - value):
                rises[i] = sign * (rise + nudge @ information @ nudge / 2)
                break
    return np.linalg.solve(nudges.T, rises)


def _afresh(
    terms: Terms, x: np.ndarray, here: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient, and a curvature: second differences, correlated as the scores are."""
    nudges = deviations(information, _WIDEST) * 3 * _NUDGE
    scores, bends = np.zeros((len(x), len(here))), np.zeros(len(x))
    for i, nudge in enumerate(nudges.T):
        rises = [(sign, terms(x + sign * nudge) - here) for sign in (1, -1)]
        rises = [(sign, rise) for sign, rise in rises if np.isfinite(rise).all()]
        scores[i] = sum(sign * rise for sign, rise in rises) / max(len(rises), 1)
        both = abs(sum(rise.sum() for _, rise in rises))
        bends[i] = both if len(rises) == 2 else scores[i] @ scores[i]
    directions = scores / np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-150)
    alike = 0.99 * directions @ directions.T
    np.fill_diagonal(alike, 1)
    back = np.linalg.inv(nudges)
    curvature = back.T @ (alike * np.sqrt(np.outer(bends, bends))) @ back
    return back.T @ scores.sum(axis=1), definite(curvature)


def _step(information: np.ndarray, gradient: np.ndarray, radius: float) -> np.ndarray:
    """Newton's, damped as far as it must be to stay within the radius."""
    values, axes = np.linalg.eigh(information)
    values, pulls, damping = np.maximum(values, 1e-12), axes.T @ gradient, 0.0
    for _ in range(30):
        step = pulls / (values + damping)
        if (length := np.linalg.norm(step)) <= radius * 1.05:
            break
        damping += (length / radius - 1) / ((step / length) ** 2 / (values + damping)).sum()
    return axes @ step


def _updated(information: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """With Powell's damping, which keeps it positive definite."""
    expected = information @ step
    if not (bend := step @ expected) > 0:
        return information
    if fall @ step < 0.2 * bend:
        share = 0.8 * bend / (bend - fall @ step)
        fall = share * fall + (1 - share) * expected
    return information + np.outer(fall, fall) / (fall @ step) - np.outer(expected, expected) / bend


def measured(terms: Terms, peak: Peak) -> Peak:
    """With its curvature from second differences, in place of the climber's guess."""
    nudges, count = deviations(peak.information, _WIDEST) * 0.2, len(peak.x)

    def fall(step: np.ndarray) -> float:
        return float(2 * peak.value - terms(peak.x + step).sum() - terms(peak.x - step).sum())

    bends = np.diag([fall(nudge) for nudge in nudges.T])
    with np.errstate(invalid="ignore"):
        for i, j in itertools.combinations(range(count), 2):
            both = fall(nudges[:, i] + nudges[:, j])
            bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
    if not np.isfinite(bends).all():
        return peak
    back = np.linalg.inv(nudges)
    return peak._replace(information=definite(back.T @ bends @ back))
