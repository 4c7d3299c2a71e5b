"""What a verdict rests on: gaps and spreads over time."""

from __future__ import annotations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abm.display.core import canvas
from abm.display.core.canvas import Look, curve, line, patch
from abm.display.core.style import GREY, INK, label, style, time_label
from abm.display.core.wording import number
from abm.display.figures.courses import MOST_PANELS, MOST_ROWS
from abm.display.figures.ensemble import Ensemble, Source, gather
from abm.errors import InputError

_MEASURES = {  # a title and a unit
    "gap": ("Whole run: mean minus limit", "predicted standard deviations"),
    "spread": ("Whole run: spread", "observed ÷ predicted"),
    "step_gap": ("One step ahead: mean error", "standard errors"),
    "step_spread": ("One step ahead: excess spread", "standard errors"),
}
_WINDOWS, _FEWEST = 60, 10  # how many windows of rows, and the steps that one needs to be drawn
_FURTHEST = 12  # on a linear scale
_SINCE: Look = {"color": INK, "linewidth": 0.8}


def _judged(runs: Ensemble) -> list[str]:
    named = [runs.verdict.quantity] if runs.verdict.quantity in runs.course else []
    return list(dict.fromkeys([*runs.headline[:MOST_PANELS], *named]))  # type: ignore[list-item]


def measures(runs: Ensemble) -> list[str]:
    """Those of the verdict's measures that have any values."""
    return [m for m in _MEASURES if any(np.isfinite(runs.get(c, m)).any() for c in _judged(runs))]


@style()
def evidence(result: Source, *, point: int | None = None) -> Figure:
    """The measures behind the verdict over time, beside what chance alone would give."""
    runs = gather(result, point)
    columns, drawn, since = _judged(runs), measures(runs), runs.verdict.since
    if not drawn:
        raise InputError(f"This verdict has no evidence to draw. {runs.verdict.reason}")
    tints = runs.colours(columns)
    key: dict[str, Artist] = {label(runs.model, c): line(color=tints[c]) for c in columns}
    key["range of chance"] = patch(GREY, canvas.SHADE)
    if since is not None:
        key[f"runs leave at {number(since)}"] = line(**_SINCE, marker="|", ms=11, linestyle="")
    across = 1 + (len(drawn) > 1)
    down = -(-len(drawn) // across)
    counts = [across] * (down - 1) + [len(drawn) - across * (down - 1)]
    figure, panels = canvas.sheet(down, counts, height=1.45, key=key)
    for axes, measure in zip([axes for row in panels for axes in row], drawn, strict=True):
        _measure(axes, runs, measure, tints)
        axes.set_xlim(min(runs.times[0], 0.9 * runs.times[-1]), runs.times[-1] * 1.01)
        if since is not None:
            axes.axvline(since, **_SINCE)
        title, unit = _MEASURES[measure]
        canvas.name(axes, title, time_label(runs.model) * (axes in panels[-1]), unit, pad=0.46)
    figure.heading = "The evidence"
    figure.caption = "‘Whole run’ compares the runs with the limit from the start. "
    if "step_gap" in drawn:
        figure.caption += (
            "‘One step ahead’ restarts the limit from each recorded state, and so tests the rules "
            "even after runs have left it. "
        )
    figure.caption += "Grey is three standard errors: a guide to the eye, while the tests decide."
    return figure


def _pooled(runs: Ensemble, column: str, measure: str) -> np.ndarray:
    """The middle times of windows of rows, and a one-step measure in each, in standard errors.

    Steps are independent, so a window has less noise than a row, and shows a smaller fault.
    """
    values, spread = runs.get(column, measure), measure == "step_spread"
    counts = np.where(np.isfinite(values), runs.get(column, "step_runs"), 0)
    starts = np.arange(0, len(values), -(-len(values) // _WINDOWS))
    sums = counts * np.nan_to_num(values) ** (1 + spread)
    rows, times, count, total = np.add.reduceat(
        [np.ones(len(sums)), runs.times, counts, sums], starts, 1
    )
    count[count < min(_FEWEST, max(count.max(), 1))] = np.nan
    errors = np.sqrt(2 * total) - np.sqrt(2 * count) if spread else total / np.sqrt(count)
    return np.array([times / rows, errors])


def _measure(axes: Axes, runs: Ensemble, measure: str, tints: dict[str, str]) -> None:
    ideal = int(measure == "spread")
    if measure.startswith("step"):
        series = np.array([_pooled(runs, column, measure) for column in tints])
        edge_times, chance = runs.times[[0, -1]], np.full(2, 3.0)
    else:
        rows = slice(None, None, -(-len(runs.times) // MOST_ROWS))
        series = np.array([[runs.times[rows], runs.get(c, measure)[rows]] for c in tints])
        count = np.max([runs.get(column, "runs")[rows] for column in tints], axis=0)
        edge_times, chance = runs.times[rows], 3 / np.sqrt(np.maximum(count, 1) * (1 + ideal))
    canvas.band(
        axes,
        edge_times,
        np.array([ideal - chance, ideal + chance]),
        GREY,
        joined=len(runs.times) > 1,
    )
    axes.axhline(ideal, color=GREY, linewidth=0.6)
    for tint, (times, values) in zip(tints.values(), series, strict=True):
        curve(axes, times, values, color=tint, linewidth=0.9)
    found = series[:, 1][np.isfinite(series[:, 1])]
    reach = max(1.1 * np.abs(found - ideal).max(initial=0), 1.5 * np.median(chance))
    if reach < _FURTHEST:
        axes.set_ylim(max(ideal - reach, 0) if ideal else -reach, ideal + reach)
    else:  # linear near the ideal and logarithmic beyond, to hold both chance and a gross miss
        unit = 1 if reach < 100 else 10
        reach = min(1.5 * reach, 500 * unit)
        axes.set_yscale("symlog", linthresh=1 if ideal else unit)
        ticks = [1, 10, 100, 1000] if ideal else [unit * k for k in (-100, -10, -1, 0, 1, 10, 100)]
        axes.set_yticks(ticks, map(number, ticks))
        axes.set_ylim(0 if ideal else -reach, reach)
