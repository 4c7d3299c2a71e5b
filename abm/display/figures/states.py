"""The states that individuals are in: through a season, and within one of its flows."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abm.display.core import canvas
from abm.display.core.canvas import LIMIT, curve, line
from abm.display.core.style import colour, label, style, time_label
from abm.display.core.wording import counted
from abm.display.figures.courses import MOST_PANELS, shown_rows
from abm.display.figures.ensemble import Ensemble, Source, gather
from abm.errors import InputError, suggest
from abm.rules.model.definition import Model

_COURSES = ("mean", "limit")
_VISIBLE = 0.02  # a change in a state, as a share of its species


def with_states(runs: Ensemble) -> list[str]:
    """The species whose individuals were recorded in several states."""
    return [name for name in runs.model.by_name if len(runs.states(name)) > 1]


def occupied(runs: Ensemble, species: str) -> list[str]:
    """Its states that anyone is ever recorded in; or all, if the species is absent."""
    states = runs.states(species)
    return [
        c for c in states if (runs.runs[c] > 0).any() or (runs.get(c, "limit") > 0).any()
    ] or states


def by_colour(model: Model, columns: list[str]) -> dict[str, str]:
    """Labels and colours for a legend. The links of a chain share a colour, and so an entry."""
    entries = {}
    for tint, group in itertools.groupby(columns, lambda column: colour(model, column)):
        first, *rest = group
        entries[
            label(model, first) + (f" to {label(model, rest[-1]).split()[-1]}" if rest else "")
        ] = tint
    return entries


def commonest_stage(stages: np.ndarray) -> str:
    names, counts = np.unique(stages, return_counts=True)
    return str(names[counts.argmax()])


def _season(runs: Ensemble, season: int) -> np.ndarray:
    """The rows of the stage that one pass through the schedule records most often."""
    if season not in runs.passes[runs.passes > 0]:
        raise InputError(f"season = {season}: must be from 1 to {runs.passes.max()}.")
    within = runs.passes == season
    return np.flatnonzero(within & (runs.stages == commonest_stage(runs.stages[within])))


def _repeats_a_stage(runs: Ensemble) -> bool:
    """Whether a season has days, or the like, to draw a course over."""
    return len(_season(runs, int(np.bincount(runs.passes).argmax()))) > 1


def are_flat(runs: Ensemble, species: str, rows: np.ndarray | None = None) -> bool:
    """Whether its states stand still in some rows; by default, those drawn."""
    if rows is None:
        seasonal = runs.seasonal and _repeats_a_stage(runs)
        rows = (
            _season(runs, int(runs.passes[runs.passes > 0][0])) if seasonal else shown_rows(runs)[0]
        )
    counts = np.array([runs.get(c, what)[rows] for c in runs.states(species) for what in _COURSES])
    return bool(
        np.nanmax(np.ptp(counts, axis=1), initial=0) <= _VISIBLE * np.nanmax(counts, initial=0)
    )


@style()
def states(
    result: Source,
    *,
    species: str | None = None,
    season: int | None = None,
    point: int | None = None,
) -> Figure:
    """How many are in each state: through one season if it repeats a stage, or else over time.

    Args:
        species: Whose states. By default the first species that has any.
        season: Which pass through the schedule, from 1. By default the first that was recorded.
        point: Which point of a sweep.
    """
    runs = gather(result, point)
    model, able = runs.model, with_states(runs)
    if not able:
        raise InputError(f"No species of '{model.name}' was recorded in more than one state.")
    species = able[0] if species is None else species
    if species not in able:
        raise InputError(f"'{species}' has no states to draw. {suggest(species, able)}")
    columns, name = occupied(runs, species), label(model, species)
    groups, when = {f"{name}: states": columns}, ""
    rows = shown_rows(runs)[0]
    x, x_label = runs.times[rows], time_label(model)
    seasonal = runs.seasonal and (season is not None or _repeats_a_stage(runs))
    passage, inside = None, list[str]()
    if seasonal:
        season = int(runs.passes[runs.passes > 0][0]) if season is None else season
        rows, when = _season(runs, season), f" in season {season}"
        stage, legs = runs.stages[rows[0]], runs.setup.timeline.leg_of[runs.rows[rows]]
        passage = next((each for each in runs.passages if each.leg in legs), None)
        inside = passage.changing(runs.states(species)) if passage else []
        x, x_label = np.arange(1.0, len(rows) + 1), f"{stage} number{when}"
        columns = [c for c in runs.states(species) if c in columns or c in inside]
        flat = inside and are_flat(runs, species, rows)
        groups = {} if flat else {f"{name} at each {stage}": columns}
        if others := [c for c in runs.headline if c.split(".")[0] != species][:MOST_PANELS]:
            groups["other species"] = others
    key: dict[str, Artist] = {
        text: line(color=tint, linewidth=2)
        for group in (columns, *groups.values())
        for text, tint in by_colour(model, group).items()
    }
    key |= {"limit": line(**LIMIT)} if runs.solved else {}
    figure, (panels,) = canvas.sheet(1, len(groups) + bool(inside), height=2.2, key=key, across=0.8)
    figure.heading = "States through a season" if seasonal else "States over time"
    figure.caption = (
        f"The number of individuals in each state{when}. Solid lines are means of "
        f"{counted(runs.replicates, 'run')}, shading holds 95 % of runs"
        f"{', and dashes are the limit' * runs.solved}."
    )
    if passage and inside:
        passage.draw(panels[0], {column: colour(model, column) for column in inside})
        title = f"inside {passage.flow} {passage.number:,}"
        canvas.name(panels[0], title, "time within the flow", "individuals", pad=0.52)
        figure.caption += f" The first panel is on the flow's own clock.{passage.extent()}"
    for axes, (title, group) in zip(panels[bool(inside) :], groups.items(), strict=True):
        _group(axes, runs, group, rows, x)
        canvas.name(axes, title, x_label, "individuals", pad=0.52)
        if seasonal:
            canvas.whole_numbers(axes.xaxis, 5)
    return figure


def _group(axes: Axes, runs: Ensemble, columns: list[str], rows: np.ndarray, x: np.ndarray) -> None:
    for column, width in zip(columns, canvas.nested_widths(len(columns)), strict=True):
        tint = colour(runs.model, column)
        canvas.band(axes, x, runs.band(column, rows), tint)
        curve(axes, x, runs.get(column, "mean")[rows], color=tint, linewidth=width)
    for column in columns:
        curve(axes, x, runs.get(column, "limit")[rows], **LIMIT | {"linewidth": 0.8})
    axes.set_ylim(canvas.span(axes.dataLim.intervaly, floor=0))
    axes.margins(x=0.01)
