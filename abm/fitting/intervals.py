"""What the profiles say of each estimate: its limits, or that it has none, and why."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from abm.fitting.search.objective import Peak
from abm.fitting.search.profile import Side
from abm.fitting.search.scales import Free

Sides = Mapping[tuple[int, int], Side]  # by the place of a free value, and −1 or 1
_FOLLOWS = 0.2  # how far another coordinate moves along a ridge, for each unit of this one


def level_sides(sides: Sides, peak: Peak, index: int, noise: float) -> list[int]:
    """Those on which the likelihood is as high as at the peak, as far as it was followed."""
    ends = {sign: sides.get((index, sign)) for sign in (-1, 1)}
    return [
        sign
        for sign, side in ends.items()
        if side and side.limit is None and _last(side, peak).value > peak.value - 0.01 - 3 * noise
    ]


def _last(side: Side, peak: Peak) -> Peak:
    return next((point for point in side.points[::-1] if math.isfinite(point.value)), peak)


def _partners(
    free: Sequence[Free], sides: Sides, peak: Peak, index: int, noise: float
) -> list[int]:
    """The other values that move with this one, where its profile is level or never falls."""
    found = np.zeros(len(free), dtype=bool)
    for sign in (-1, 1):
        side = sides[index, sign]
        points = [peak, *(point for point in side.points if math.isfinite(point.value))]
        for point in (p for p in points if p.value > peak.value - 0.02 - 2 * noise):
            move = np.abs(point.x - peak.x)
            found |= (move > _FOLLOWS) & (move[index] > 2 * _FOLLOWS)
        if side.limit is None and len(points) > 1:
            move = np.abs(points[-1].x - points[-2].x)
            found |= move > _FOLLOWS * move[index]
    return [k for k in range(len(free)) if found[k] and k != index and _is_open(sides, k)]


def _is_open(sides: Sides, index: int) -> bool:
    return any(sides.get((index, sign), Side()).limit is None for sign in (-1, 1))


def _note(free: Sequence[Free], sides: Sides, peak: Peak, index: int, noise: float) -> str:
    own, below, above = free[index], sides[index, -1], sides[index, 1]
    level, parts = level_sides(sides, peak, index, noise), []
    ties = [
        _partners(free, sides, peak, k, noise) if (k, 1) in sides else [] for k in range(len(free))
    ]
    tied = [
        k
        for k in range(len(free))
        if k in ties[index] or (index in ties[k] and _is_open(sides, index))
    ]
    if tied:
        parts.append(f"on a ridge with {', '.join(free[k].name for k in tied)}")
    elif len(level) == 2:
        parts.append("not determined by these data")
    elif level:
        bound, word = (own.low, "lower") if level[0] < 0 else (own.high, "upper")
        endless = f"the best fit lies at no finite value, towards its {word} end"
        parts.append(f"on its {word} bound" if math.isfinite(bound) else endless)
    for side, word in ((below, "below"), (above, "above")):
        if side.limit is None:
            reached = own.value(_last(side, peak).x[index])
            parts.append(f"open {word}" + f" (too costly to follow past {reached:.3g})" * side.cut)
    return "; ".join(parts)


def estimates(
    free: Sequence[Free], values: Mapping[str, float], peak: Peak | None, sides: Sides, noise: float
) -> pd.DataFrame:
    """An open interval ends at the bound of the range, and one that was not found at NaN."""
    lines = []
    for index, own in enumerate(free):
        limits, note, error = [math.nan, math.nan], "interval not found", 0.0
        if peak is not None and (index, 1) in sides:
            found = [sides[index, sign].limit for sign in (-1, 1)]
            ends = zip(found, (own.low, own.high), strict=True)
            limits = [bound if at is None else own.value(at) for at, bound in ends]
            limits = [min(limits[0], values[own.key]), max(limits[1], values[own.key])]
            note = _note(free, sides, peak, index, noise)
        if peak is not None and peak.error is not None:
            error = peak.error[index] * own.slope(peak.x[index])
        lines.append((values[own.key], *limits, error, note))
    names = pd.Index([each.name for each in free], name="name")
    return pd.DataFrame(lines, names, ["estimate", "low", "high", "error", "note"])


def profiles(free: Sequence[Free], peak: Peak | None, sides: Sides) -> pd.DataFrame:
    """Each point that was found, in order."""
    lines = {
        (index, own.name, own.value(point.x[index]), point.value)
        for (index, _), side in sides.items()
        for own in [free[index]]
        for point in (peak, *side.points)
        if point is not None and math.isfinite(point.value)
    }
    return pd.DataFrame(
        [line[1:] for line in sorted(lines)], columns=["name", "value", "log_likelihood"]
    )
