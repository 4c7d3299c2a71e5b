"""Climbs a likelihood that is only estimated, by fitting smooth surfaces to many estimates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from abm.fitting.search.objective import Objective, Peak, definite, deviations

WIDEST = 0.6  # the longest deviation that a design spans, on the scale of the coordinates
_DEEPEST = 12  # an estimate this far below the top says nothing of the top


def ascend(objective: Objective, peak: Peak, rng: np.random.Generator, *, final: bool) -> Peak:
    """Newton steps on a local regression, until one gains next to nothing.

    The `final` surface has cubic terms, so that a skewed peak does not bias the estimate.
    """
    x, information, count = peak.x, peak.information, len(peak.x)
    pairs = list(itertools.combinations_with_replacement(range(count), 2))
    triples = itertools.combinations_with_replacement(range(count), 3)
    cubic = [each for each in triples if final and (count <= 3 or len(set(each)) == 1)]
    terms = [(), *((i,) for i in range(count)), *pairs, *cubic]
    half = max(len(terms) * (3 if final else 2) // 2 + 4, 30 * final)
    for _ in range(3 if final else 15):
        axes, u = deviations(information, WIDEST), rng.standard_normal((half, count))
        u *= rng.uniform(0.4, 1.4 + 0.25 * count, (half, 1)) / np.linalg.norm(u, axis=1)[:, None]
        u = np.vstack([u, -u])
        values = np.array([objective(x + axes @ each) for each in u])
        if not math.isfinite(values.max()):
            return Peak(x, -math.inf, information)
        drop = values.max() - values
        kept = drop < max(_DEEPEST, np.median(drop[np.isfinite(drop)]) * 4)
        if kept.sum() < len(terms) + 3:
            x, information = x + axes @ u[values.argmax()], 4 * definite(information, WIDEST**-2)
            peak = Peak(x, float(values.max()), information)
            continue
        weights = 1 / np.hypot(max(objective.noise, 0.01), 0.04 * drop[kept])
        design = np.column_stack([u[kept][:, term].prod(axis=1) for term in terms])
        inverse = np.linalg.pinv(design * weights[:, None])
        fitted = inverse @ (values[kept] * weights)
        slope, bends = fitted[1 : count + 1], np.zeros((count, count))
        for (i, j), coefficient in zip(pairs, fitted[count + 1 :], strict=False):
            bends[i, j] -= coefficient
            bends[j, i] -= coefficient
        bends, back = definite(bends, 0.05), np.linalg.inv(axes)
        spread = np.linalg.inv(definite(bends, 0.3))
        step = spread @ slope
        step *= min(1, 3 / max(float(np.linalg.norm(step)), 1e-9))
        gain = slope @ step - step @ bends @ step / 2
        misfit = (values[kept] - design @ fitted) * weights
        scatter = math.sqrt(misfit @ misfit / (kept.sum() - len(terms)))
        error = scatter * np.linalg.norm(axes @ spread @ inverse[1 : count + 1], axis=1)
        x, information = x + axes @ step, back.T @ bends @ back
        peak = Peak(x, fitted[0] + gain, information, error)
        if gain < (0.08 if final else 0.25) + objective.noise**2:
            break
    return peak


def settle(
    value_at: Callable[[np.ndarray], float], x: np.ndarray, information: np.ndarray, noise: float
) -> Peak:
    """For a point of a profile, which starts near its peak: a parabola along each axis."""
    axes = deviations(information, WIDEST) * 1.2 if len(x) else np.zeros((0, 0))
    for _ in range(6):
        if not math.isfinite(centre := value_at(x)):
            return Peak(x, centre, information)
        sides = np.array([[value_at(x + axis), value_at(x - axis)] for axis in axes.T])
        up, down = np.maximum(sides.reshape(-1, 2), centre - 3 * _DEEPEST).T
        slope, bend = (up - down) / 2, np.maximum(2 * centre - up - down, 0.5)
        step = np.clip(slope / bend, -2, 2)
        gain = float(slope @ step - bend @ step**2 / 2)
        x, value = x + axes @ step, centre + gain - (noise**2 / 4 / bend).sum()
        if gain < 0.3 + len(x) * noise**2 and bend.max(initial=0) < 8:
            break
        axes, value = axes / np.sqrt(np.maximum(bend / 1.44, 1)), centre
    return Peak(x, value, information)
