"""Counts over time: the runs beside the limit."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abm.display.core import canvas
from abm.display.core.canvas import LIMIT, PREDICTED, Look, curve, line, patch
from abm.display.core.inputs import Input, input_curves, mark_events
from abm.display.core.style import GREY, INK, label, style, time_label
from abm.display.core.wording import listed, number
from abm.display.figures import inputs
from abm.display.figures.ensemble import Ensemble, Source, check_samples, gather
from abm.errors import InputError, suggest

MOST_PANELS = 6
MOST_ROWS = 1500
MOST_SEASONS = 30  # beyond this, the teeth of a sawtooth merge
_Z95 = 1.96
_FEW_PREDICTED = 10  # rows with a predicted band, below which lines between them would mislead

Looks = dict[str, Look]
_JOINED: Looks = {
    "run": {"linewidth": 0.6, "alpha": 0.8},
    "mean": {"linewidth": 2},
    "limit": LIMIT,
    "predicted": PREDICTED,
}
_DOTTED: Looks = {
    "run": {"linestyle": "", "marker": "o", "markersize": 1.6, "markeredgewidth": 0},
    "mean": {"linestyle": "", "marker": "o", "markersize": 3.8, "markeredgewidth": 0},
    "limit": {"linestyle": "", "marker": "+", "markersize": 4.2, "mew": 0.7, "color": INK},
    "predicted": {"linestyle": "", "marker": "_", "markersize": 3.4, "mew": 0.6, "color": INK},
}


def shown_rows(runs: Ensemble, stage: str | None = None) -> tuple[np.ndarray, str]:
    """The rows that fit along a time axis, and a sentence on any that are left out."""
    rows, note = np.arange(len(runs.times)), ""
    if stage is not None and stage not in runs.stages:
        known = dict.fromkeys(runs.stages[runs.stages != "start"])
        raise InputError(f"No stage '{stage}' was recorded. {suggest(stage, known)}")
    if stage or (runs.seasonal and runs.passes.max() > MOST_SEASONS):
        rows = runs.ends(stage)
        note = f" Each season is drawn once, at its last ‘{runs.stages[rows[-1]]}’."
    if len(rows) > MOST_ROWS:
        step = -(-len(rows) // MOST_ROWS)
        rows, note = rows[::-step][::-1], f"{note} One row in {step:,} is drawn."
    return rows, note


def _panel(
    axes: Axes,
    runs: Ensemble,
    column: str,
    rows: np.ndarray,
    samples: int,
    looks: Looks,
    *,
    departure: bool,
) -> None:
    tint = runs.colours([column])[column]
    times, limit = runs.times[rows], runs.get(column, "limit")[rows]
    base = limit if departure else 0
    mean, few = runs.get(column, "mean")[rows] - base, runs.runs[column][:samples, rows] - base
    edges = runs.band(column, rows) - base
    if departure and runs.own_limits:
        edges, few = mean + np.outer([-_Z95, _Z95], runs.get(column, "sd")[rows]), few[:0]
    if runs.replicates > 1:
        canvas.band(axes, times, edges, tint, joined="marker" not in looks["mean"])
        for run in few:
            curve(axes, times, run, color=tint, **looks["run"])
    curve(axes, times, mean, color=tint, **looks["mean"])
    curve(axes, times, limit - base, **looks["limit"])
    noise = _Z95 * runs.get(column, "predicted_sd")[rows]
    if departure:
        for edge in (-np.minimum(noise, limit), noise):
            curve(axes, times, edge, **looks["predicted"])
        # Under chaos the predicted noise grows without bound, and would flatten all the rest.
        reach = np.nanmax(np.abs([*edges, *few, mean]), initial=0)
        room = 1.5 if runs.replicates >= 20 else 4
        reach = max(reach, min(np.nanmax(noise, initial=0), room * reach), 1)
        axes.set_ylim(-1.08 * reach, 1.08 * reach)
    else:
        axes.set_ylim(canvas.span(edges, few, mean, limit, floor=0))
    axes.margins(x=0.015)


def _key(runs: Ensemble, samples: int, looks: Looks, predicted: bool) -> dict[str, Artist]:
    key: dict[str, Artist] = {"the run": line(color=GREY, **looks["mean"])}
    if runs.replicates > 1:
        key = {"single runs": line(color=GREY, **looks["run"])} if samples else {}
        key[f"mean of {runs.replicates:,} runs"] = line(color=GREY, **looks["mean"])
        key["95 % of runs"] = patch(GREY, canvas.SHADE)
    if runs.solved:
        key["mean of their own limits" if runs.own_limits else "limit"] = line(**looks["limit"])
    return key | ({"95 % predicted": line(**looks["predicted"])} if predicted else {})


@style()
def trajectories(
    result: Source,
    *,
    columns: Sequence[str] | None = None,
    samples: int = 3,
    stage: str | None = None,
    point: int | None = None,
) -> Figure:
    """Sample runs, their mean and their band, against the limit and its predicted band.

    The model's inputs are drawn beneath, on the same time axis.

    Args:
        columns: What to draw. By default each species that changes in number.
        samples: How many single runs to draw.
        stage: Draw only the last row of this stage in each season.
        point: Which point of a sweep.
    """
    check_samples(samples)
    runs = gather(result, point)
    model = runs.model
    wanted = [columns] if isinstance(columns, str) else columns
    chosen = [runs.check(column) for column in wanted] if wanted else runs.headline[:MOST_PANELS]
    rows, note = shown_rows(runs, stage)
    if len(rows) == 1:
        return _histograms(runs, chosen, rows[0])
    solved = any(np.isfinite(runs.get(column, "limit")[runs.rows > 0]).any() for column in chosen)
    blind = bool(runs.setup.inputs.climates) and not runs.own_limits
    gaps = solved and not blind
    known = np.isfinite([runs.get(c, "predicted_sd") for c in chosen]).any(axis=0)
    predicted = gaps and bool(known.any())
    looks = _DOTTED if runs.is_jagged(chosen, rows) else _JOINED
    if known.sum() < min(_FEW_PREDICTED, known.size / 2):
        looks = looks | {"predicted": _DOTTED["predicted"] | {"markersize": 8, "mew": 1.2}}
    counters = set(chosen) <= set(runs.setup.system.counters)
    curves = [] if counters else input_curves(runs.setup, runs.weather)
    beneath = max(min(len(curves), inputs.MOST_INPUTS), runs.own_limits and runs.replicates > 1)
    beneath *= not counters
    figure, panels = canvas.sheet(
        len(chosen) + beneath,
        1 + gaps,
        height=[1.7] * len(chosen) + [inputs.HEIGHT] * beneath,
        key=_key(runs, samples, looks, predicted),
    )
    against = "their own limits" if runs.own_limits else "limit"
    for column, row in zip(chosen, panels, strict=False):
        name, unit = label(model, column), unit_of(runs, column)
        _panel(row[0], runs, column, rows, samples, looks, departure=False)
        canvas.name(row[0], name, y=unit)
        events = mark_events(row[0], runs.setup)
        if gaps:
            _panel(row[1], runs, column, rows, samples, looks, departure=True)
            canvas.name(row[1], f"{name}: runs minus {against}", y=unit)
    note += _beneath(panels[len(chosen) :], runs, chosen, rows, curves)
    for side in zip(*panels, strict=True):
        drawn = [axes for axes in side if axes in figure.axes]
        canvas.name(drawn[-1], x=time_label(model))
        for axes in drawn[len(chosen) :]:
            axes.set_xlim(drawn[0].get_xlim())
    if events:
        note += f" Upright lines mark {listed(f'‘{name}’' for name in events)}."
    figure.heading = "Agents beside their limit" if solved else "Agents"
    figure.caption = (
        _caption(runs, solved, gaps, predicted) + note + ("" if wanted else _left_out(runs, chosen))
    )
    return figure


def unit_of(runs: Ensemble, column: str) -> str:
    return "events so far" if column in runs.setup.system.counters else "individuals"


def _caption(runs: Ensemble, solved: bool, gaps: bool, predicted: bool) -> str:
    if not solved:
        return f"Counts {runs.scale}. The limit could not be solved."
    if not gaps:
        return (
            f"Counts {runs.scale}. Their weather is not known, so the limit has the environment "
            "at its mean, and runs need not follow it."
        )
    right = "the same with the limit subtracted, which magnifies the noise"
    if runs.own_limits:
        right = (
            "each run less the limit under its own weather and start, which leaves the "
            "demographic noise, shaded to 1.96 standard deviations"
        )
    fills = ", and their shading fills the 95 % range that the rules predict" * predicted
    return (
        f"Left: counts {runs.scale}. Right: {right}. Runs that follow the limit scatter about "
        f"zero{fills}."
    )


def _beneath(
    panels: list[list[Axes]],
    runs: Ensemble,
    columns: Sequence[str],
    rows: np.ndarray,
    curves: list[Input],
) -> str:
    """Draws the inputs on the left, and the shares of variance on the right. Gives the caption."""
    for row, held in zip(panels, curves, strict=False):
        inputs.draw_input(row[0], held)
        canvas.name(row[0], held.name)
    note = " Beneath are the inputs" * bool(curves)
    if any(held.random and len(held.values) > 1 for held in curves):
        note += "; a random one is drawn as in the first run, within the band of 95 % of runs"
    note += "." * bool(curves)
    if more := len(curves[len(panels) :]):
        note += f" There is no room for {more} more."
    if panels and runs.own_limits and runs.replicates > 1:
        inputs.draw_shares(panels[0][1], runs, columns, rows)
        canvas.name(panels[0][1], "environmental share of the variance", y="%")
        note += " The share of the variance among runs that is not environmental is demographic."
    for axes in (axes for row in panels for axes in row if not axes.lines):
        axes.remove()
    return note


def _histograms(runs: Ensemble, columns: Sequence[str], row: int) -> Figure:
    """With a single recorded time, the spread of the runs takes the place of their course."""
    key = {"runs": patch(GREY, 0.6), "limit": line(**LIMIT), "95 % predicted": line(**PREDICTED)}
    noise = [runs.get(column, "predicted_sd")[row] for column in columns]
    if runs.setup.random or not np.isfinite(noise).any():
        del key["95 % predicted"]
    if not runs.solved:
        del key["limit"]
    counts = [len(part) for part in np.array_split(columns, -(-len(columns) // 3))]
    figure, panels = canvas.sheet(len(counts), counts, key=key, down=0.85)
    for column, axes in zip(columns, itertools.chain(*panels), strict=True):
        values = runs.runs[column][:, row]
        values, limit = values[np.isfinite(values)], runs.get(column, "limit")[row]
        width = np.ceil((np.ptp(values) + 1) / np.clip(len(values) ** 0.5, 5, 30))
        edges = np.arange(values.min() - 0.5, values.max() + width, width)
        axes.hist(values, list(edges), color=runs.colours([column])[column], alpha=0.6)
        axes.axvline(limit, **LIMIT)
        for sign in () if runs.setup.random else (-1, 1):
            edge = max(limit + sign * _Z95 * runs.get(column, "predicted_sd")[row], 0)
            axes.axvline(edge if edge < 3 * max(limit, edges[-1]) else np.nan, **PREDICTED)
        canvas.whole_numbers(axes.xaxis, 4)
        canvas.whole_numbers(axes.yaxis)
        canvas.name(axes, label(runs.model, column), unit_of(runs, column), "runs", pad=0.4)
    figure.heading = "Agents beside their limit" if runs.solved else "Agents"
    figure.caption = (
        f"How the runs are spread at time {number(runs.times[row])}, the one time recorded"
        + ". Runs that follow the limit centre on the dashes" * runs.solved
        + ", and 95 % of them lie between the dots" * ("95 % predicted" in key)
        + "."
    )
    return figure


def _left_out(runs: Ensemble, chosen: Sequence[str]) -> str:
    drawn = {column.split(".")[0] for column in chosen}
    steady = [s for s in runs.model.by_name if s in runs and s not in drawn and not runs.varies(s)]
    counts = [f"{label(runs.model, s)} ({number(np.nanmax(runs.runs[s]), 7)})" for s in steady]
    note = f" Constant, and so not drawn: {listed(counts)}." if counts else ""
    if more := len(runs.headline) - len(chosen):
        note += f" There is no room for {more} more species."
    return note
