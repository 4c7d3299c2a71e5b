"""Counts over time: the runs beside the limit, and the states that individuals are in."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abm.display import canvas
from abm.display.canvas import LIMIT, PREDICTED, curve, line, patch
from abm.display.ensemble import Ensemble, Source, check_samples, gather
from abm.display.style import GREY, colour, label, style, time_label
from abm.display.wording import counted, listed, number
from abm.errors import InputError, suggest

MOST_PANELS = 6
_MOST_ROWS = 1500
_MOST_SEASONS = 20  # beyond this, the teeth of a sawtooth merge
_Z95 = 1.96


def shown_rows(runs: Ensemble, stage: str | None = None) -> tuple[np.ndarray, str]:
    """The rows that fit along a time axis, and a sentence on any that are left out."""
    rows, note = np.arange(len(runs.times)), ""
    if stage is not None and stage not in runs.stages:
        known = dict.fromkeys(runs.stages[runs.stages != "start"])
        raise InputError(f"No stage '{stage}' was recorded. {suggest(stage, known)}")
    if stage or (runs.seasonal and runs.passes.max() > _MOST_SEASONS):
        rows = runs.ends(stage)
        note = f" Each season is drawn once, at its last ‘{runs.stages[rows[-1]]}’."
    if len(rows) > _MOST_ROWS:
        step = -(-len(rows) // _MOST_ROWS)
        rows, note = rows[::-step][::-1], f"{note} One row in {step:,} is drawn."
    return rows, note


def _panel(
    axes: Axes, runs: Ensemble, column: str, rows: np.ndarray, samples: int, *, departure: bool
) -> None:
    tint = runs.colours([column])[column]
    times, limit = runs.times[rows], runs.get(column, "limit")[rows]
    base = limit if departure else 0
    mean, few = runs.get(column, "mean")[rows] - base, runs.runs[column][:samples, rows] - base
    edges = runs.band(column, rows) - base
    if len(runs.runs[column]) > 1:
        canvas.band(axes, times, edges, tint)
    if runs.replicates > 1:
        for run in few:
            curve(axes, times, run, color=tint, linewidth=0.5, alpha=0.6)
    curve(axes, times, mean, color=tint, linewidth=2)
    curve(axes, times, limit - base, **LIMIT)
    noise = _Z95 * runs.get(column, "predicted_sd")[rows]
    if departure:
        for edge in (-np.minimum(noise, limit), noise):
            curve(axes, times, edge, **PREDICTED)
        # Under chaos the predicted noise grows without bound, and would flatten all the rest.
        reach = np.nanmax(np.abs([*edges, *few, mean]), initial=0)
        reach = max(reach, min(np.nanmax(noise, initial=0), 2.5 * reach)) or 1
        axes.set_ylim(-1.08 * reach, 1.08 * reach)
    else:
        axes.set_ylim(canvas.span(edges, few, mean, limit, floor=0))
    axes.margins(x=0.01)


def _key(runs: Ensemble, samples: int, predicted: bool) -> dict[str, Artist]:
    key: dict[str, Artist] = {"the run": line(color=GREY, linewidth=2)}
    if runs.replicates > 1:
        key = {"single runs": line(color=GREY, linewidth=0.6)} if samples else {}
        key[f"mean of {runs.replicates:,} runs"] = line(color=GREY, linewidth=2)
        key["95 % of runs"] = patch(GREY, canvas.SHADE)
    key["limit"] = line(**LIMIT)
    return key | ({"95 % predicted": line(**PREDICTED)} if predicted else {})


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
    solved = any(np.isfinite(runs.get(column, "limit")).any() for column in chosen)
    predicted = any(np.isfinite(runs.get(column, "predicted_sd")).any() for column in chosen)
    figure, panels = canvas.sheet(
        len(chosen), 1 + solved, height=1.7, key=_key(runs, samples, predicted)
    )
    for column, row in zip(chosen, panels, strict=True):
        name, x = label(model, column), time_label(model) * (column == chosen[-1])
        _panel(row[0], runs, column, rows, samples, departure=False)
        canvas.name(row[0], name, x, "individuals")
        if solved:
            _panel(row[1], runs, column, rows, samples, departure=True)
            canvas.name(row[1], f"{name}: runs minus limit", x, "individuals")
    figure.heading = "Agents beside their limit"
    figure.caption = (
        f"Left: counts at size {number(runs.size, 7)}. Right: the same with the limit subtracted, "
        "which magnifies the noise. Runs that follow the limit scatter about zero"
        + (", and their shaded band fills the dotted one that the rules predict" * predicted)
        + "."
        if solved
        else f"Counts at size {number(runs.size, 7)}. The limit could not be solved."
    ) + (note + ("" if wanted else _left_out(runs, chosen)))
    return figure


def _left_out(runs: Ensemble, chosen: Sequence[str]) -> str:
    drawn = {column.split(".")[0] for column in chosen}
    steady = [s for s in runs.model.by_name if s in runs and s not in drawn and not runs.varies(s)]
    counts = [f"{label(runs.model, s)} ({number(np.nanmax(runs.runs[s]), 7)})" for s in steady]
    note = f" Constant, and so not drawn: {listed(counts)}." if counts else ""
    if more := len(runs.headline) - len(chosen):
        note += f" There is no room for {more} more species."
    return note


def with_states(runs: Ensemble) -> list[str]:
    """The species whose individuals are recorded in more than one state."""
    return [name for name in runs.model.by_name if len(_occupied(runs, name)) > 1]


def _occupied(runs: Ensemble, species: str) -> list[str]:
    both = {c: np.append(runs.runs[c], runs.get(c, "limit")) for c in runs.states(species)}
    return [column for column, counts in both.items() if (counts > 0).any()]


def _season(runs: Ensemble, season: int) -> np.ndarray:
    """The rows of the stage that one pass through the schedule records most often."""
    if season not in runs.passes[runs.passes > 0]:
        raise InputError(f"season = {season}: must be from 1 to {runs.passes.max()}.")
    stages, counts = np.unique(runs.stages[runs.passes == season], return_counts=True)
    return np.flatnonzero((runs.passes == season) & (runs.stages == stages[counts.argmax()]))


@style()
def states(
    result: Source, *, species: str | None = None, season: int = 1, point: int | None = None
) -> Figure:
    """How many are in each state: through one season if there are seasons, or else over time.

    Args:
        species: Whose states. By default the first species that has any.
        season: Which pass through the schedule, from 1.
        point: Which point of a sweep.
    """
    runs = gather(result, point)
    model, able = runs.model, with_states(runs)
    if not able:
        raise InputError(f"No species of '{model.name}' was recorded in more than one state.")
    species = able[0] if species is None else species
    if species not in able:
        raise InputError(f"'{species}' has no states to draw. {suggest(species, able)}")
    columns = _occupied(runs, species)
    others = [c for c in runs.headline if c.split(".")[0] != species][:MOST_PANELS]
    rows = _season(runs, season) if runs.seasonal else shown_rows(runs)[0]
    x, x_label, when = runs.times[rows], time_label(model), ""
    if runs.seasonal:
        x, when = np.arange(1.0, len(rows) + 1), f" in season {season}"
        x_label = f"{runs.stages[rows[0]]} number"
    groups = [columns, others] if runs.seasonal and others else [columns]
    key: dict[str, Artist] = {
        label(model, column): line(color=colour(model, column), linewidth=2)
        for group in groups
        for column in group[:16]
    }
    figure, panels = canvas.sheet(1, len(groups), height=2.3, key=key | {"limit": line(**LIMIT)})
    titles = [f"{label(model, species)}: states{when}", f"other species{when}"]
    for axes, group, title in zip(panels[0], groups, titles, strict=False):
        for column in group:
            tint = colour(model, column)
            canvas.band(axes, x, runs.band(column, rows), tint)
            curve(axes, x, runs.get(column, "mean")[rows], color=tint, linewidth=2)
            curve(axes, x, runs.get(column, "limit")[rows], **LIMIT)
        axes.set_ylim(canvas.span(axes.dataLim.intervaly, floor=0))
        axes.margins(x=0.01)
        canvas.name(axes, title, x_label, "individuals")
        if runs.seasonal:
            canvas.whole_numbers(axes.xaxis)
    figure.heading = "States through a season" if runs.seasonal else "States over time"
    figure.caption = (
        f"The number of individuals in each state{when}. Solid lines are means of "
        f"{counted(runs.replicates, 'run')}, shading holds 95 % of runs, and dashes are the limit."
        + " On the right are the other species on the same days."
        * (len(groups) > 1)
    )
    return figure
