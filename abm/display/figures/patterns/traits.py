"""A trait's distribution through time, among the agents and in the limit."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from abm.display.core import canvas
from abm.display.core.canvas import LIMIT, line, patch
from abm.display.core.style import colour, label, style, time_label
from abm.display.core.wording import counted, number
from abm.display.figures.ensemble import MOST_RUNS, check_samples, choose_point
from abm.display.figures.patterns.strips import comparable_rows, draw_strip
from abm.errors import InputError, RunError, suggest
from abm.experiments.storage.tables import trait_names, trait_slices

if TYPE_CHECKING:
    from abm.experiments.results.point import Point
    from abm.experiments.results.result import Result

_SHARE = "share of individuals (%)"
_RARE = 1e-3  # bins that never hold this share are cut from the ends of the axis


class _Course(NamedTuple):
    """Shares are by row and bin, and moments end in row and (mean, sd). NaN is of nobody."""

    times: np.ndarray
    run: np.ndarray
    pooled: np.ndarray
    limit: np.ndarray
    moments: np.ndarray  # of the first runs
    mean_moments: np.ndarray  # over all the runs that have anyone
    limit_moments: np.ndarray
    lost: int  # the most runs that have nobody at one time


def _shares(counts: np.ndarray) -> np.ndarray:
    totals = counts.sum(axis=-1, keepdims=True)
    return np.divide(100 * counts, totals, out=np.full(counts.shape, np.nan), where=totals > 0)


def _gather(point: Point, trait: int) -> _Course:
    bins, rows = (
        trait_slices(point.setup)[trait],
        comparable_rows(point.times, np.array(point.stages)),
    )
    first, pooled, sums, alive = np.zeros(0), np.zeros(1), np.zeros(1), np.zeros(1)
    kept: list[np.ndarray] = []
    for batch in point.batches(traits=True):
        assert batch.traits is not None and batch.moments is not None
        counts, moments = batch.traits[:, rows, bins], batch.moments[:, rows, trait]
        first, pooled = first if first.size else counts[0], pooled + counts.sum(axis=0)
        sums, alive = sums + np.nansum(moments, axis=0), alive + np.isfinite(moments).sum(axis=0)
        kept += list(moments[: MOST_RUNS - len(kept)])
    limit, limit_moments = point.limit_traits(), point.limit_moments()
    assert limit is not None and limit_moments is not None
    return _Course(
        point.times[rows],
        _shares(first),
        _shares(pooled),
        _shares(limit[rows, bins]),
        np.array(kept),
        sums / np.where(alive > 0, alive, np.nan),
        limit_moments[rows, trait],
        point.replicates - int(alive.min()),
    )


@style()
def traits(
    result: Result, *, trait: str | None = None, samples: int = 3, point: int | None = None
) -> Figure:
    """A trait's distribution through time beside the limit's, with its mean and its spread.

    Args:
        trait: Such as "moth.look". By default the first.
        samples: How many single runs to draw of the mean and the standard deviation.
        point: Which point of a sweep.
    """
    check_samples(samples)
    chosen = choose_point(result, point)
    model, names = chosen.setup.model, trait_names(chosen.setup.system)
    if not names:
        raise InputError(f"No species of '{model.name}' has a trait.")
    trait = names[0] if trait is None else trait
    if trait not in names:
        raise InputError(f"There is no trait '{trait}'. {suggest(str(trait), names)}")
    if not (runs := chosen.replicates):
        raise RunError("No replicate finished, so there is nothing to draw. See result.failures.")
    course, edges = (
        _gather(chosen, names.index(trait)),
        chosen.setup.scales[names.index(trait)].edges,
    )
    species, word = trait.split(".")
    word, tint, timed = word.replace("_", " "), colour(model, species), len(course.times) > 1
    solved = bool(np.isfinite(course.limit).any())
    views = {"one run": course.run, f"all {counted(runs, 'run')}": course.pooled}
    views = views if runs > 1 else {"the run": course.run}
    views |= {"limit": course.limit} if solved else {}
    used = np.flatnonzero((np.array(list(views.values())) > 100 * _RARE).any(axis=(0, 1)))
    ends = edges[np.clip([used[0] - 2, used[-1] + 3], 0, len(edges) - 1) if len(used) else [0, -1]]

    key: dict[str, Artist] = {"the run": line(color=tint, linewidth=2)}
    if runs > 1:
        key = {"single runs": line(color=tint, linewidth=0.6)} if samples else {}
        key |= {"mean of runs": line(color=tint, linewidth=2), "95 % of runs": patch(tint, 0.25)}
    key = key if timed else {"all runs" if runs > 1 else "the run": patch(tint, 0.45)}
    key |= {"limit": line(**LIMIT)} if solved else {}
    across = [len(views), 3] if timed else [1]
    figure, panels = canvas.sheet(len(across), across, key=key, across=0.7, down=0.9, right=0.95)
    figure.heading = f"Trait ‘{word}’ of {label(model, species)}"
    if timed:
        _strips(panels[0], course.times, edges, ends, views, time_label(model), word)
        for axes, k, title in zip(panels[1], (0, 1), ("mean", "standard deviation"), strict=False):
            _moment(axes, course, k, tint, samples)
            canvas.name(axes, title, time_label(model), word, pad=0.48)
    inhabited = np.flatnonzero(np.isfinite(course.pooled[:, 0]))
    _cut(panels[-1][-1], course, inhabited[-1] if len(inhabited) else -1, edges, tint, word)
    panels[-1][-1].set_xlim(*ends)
    figure.caption = _caption(chosen, course, solved, len(edges) - 1)
    return figure


def _strips(
    panels: list[Axes],
    times: np.ndarray,
    edges: np.ndarray,
    ends: np.ndarray,
    views: dict[str, np.ndarray],
    x: str,
    y: str,
) -> None:
    """A start at one value, or a few last survivors, would take the whole of the colour scale."""
    peaks = np.concatenate([shares.max(axis=1) for shares in list(views.values())[-2:]])
    peaks = peaks[np.isfinite(peaks)]
    top = min(1.2 * float(np.quantile(peaks, 0.8)), 100) if len(peaks) else 100
    scale = ScalarMappable(Normalize(0, top), "viridis")
    for axes, (view, shares) in zip(panels, views.items(), strict=True):
        draw_strip(axes, times, edges, shares, scale)
        axes.set_ylim(*ends)
        canvas.name(axes, view, x, y * (axes is panels[0]), pad=0.48)
    beyond = any((shares > top).any() for shares in views.values())
    canvas.colour_bar(panels[-1], scale, _SHARE, beyond=beyond)


def _moment(axes: Axes, course: _Course, which: int, tint: str, samples: int) -> None:
    runs, mean = course.moments[..., which], course.mean_moments[:, which]
    limit, edges = course.limit_moments[:, which], mean
    if len(runs) > 1:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            edges = np.nanquantile(runs, [0.025, 0.975], axis=0)
        axes.fill_between(course.times, *edges, color=tint, alpha=canvas.SHADE, linewidth=0)
        axes.plot(course.times, runs[:samples].T, color=tint, linewidth=0.6, alpha=0.8)
    axes.plot(course.times, mean, color=tint, linewidth=2)
    axes.plot(course.times, limit, **LIMIT)
    # Rounding is not to be magnified into a trend.
    shown = (np.round(each, 9) for each in (edges, runs[:samples], mean, limit))
    axes.set_ylim(canvas.span(*shown, floor=0 if which else None))
    axes.set_xlim(*course.times[[0, -1]])


def _cut(axes: Axes, course: _Course, row: int, edges: np.ndarray, tint: str, x: str) -> None:
    pooled, limit = np.nan_to_num(course.pooled[row]), course.limit[row]
    axes.stairs(pooled, edges, fill=True, color=tint, alpha=0.45, linewidth=0)
    axes.plot((edges[1:] + edges[:-1]) / 2, limit, **LIMIT)
    axes.set_ylim(0, canvas.span(pooled, limit, floor=0)[1])
    canvas.name(axes, f"time {number(course.times[row], 4)}", x, _SHARE, pad=0.34)


def _caption(point: Point, course: _Course, solved: bool, bins: int) -> str:
    where = " of all places together" * (point.setup.places is not None)
    said = f"The share of the individuals{where} in each of {counted(bins, 'bin')}."
    if len(course.times) > 1:
        said = (
            f"Above: t{said[1:-1]}, through time. Below: each run's own mean and standard "
            "deviation, and the last distribution."
        )
    if point.replicates > 1:
        said += " Runs that drift apart make a wider distribution together than each has."
    if np.isnan(course.pooled).all():
        said += " No run has any of this species at these times."
    elif course.lost:
        lost = (
            f"Up to {course.lost:,} of {point.replicates:,} runs have"
            if point.replicates > 1
            else "At times the run has"
        )
        said += f" {lost} nobody, which leaves blanks; means are over the others."
    if not solved:
        return f"{said} There is no limit to draw."
    if point.setup.random:
        said += " The limit has weather and start at their means, so runs need not follow it."
    return said
