"""Outcomes over the axes of a sweep: agents beside the limit, marked where they differ.

All is drawn from the verdict's table, which has a row a point, so memory does not grow with the
number of replicates.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.special import stdtrit

from abm.display.core import canvas
from abm.display.core.canvas import LIMIT, Look, line, patch
from abm.display.core.style import GREY, INK, colour, label, style
from abm.display.core.wording import number, percent
from abm.display.figures.sweep_axes import Ruler
from abm.errors import InputError, suggest
from abm.validation.verdict.results import verdict

if TYPE_CHECKING:
    from abm.experiments.results.result import Result
    from abm.rules.model.definition import Model

_MOST_SPECIES, _MOST_AXES = 5, 4
_MANY = 2000  # more marks than this are stored as an image, also in an SVG file
_APART, _FALSE_MARKS = (
    0.05,
    0.01,
)  # the least relative gap that is marked; the chance of any wrongly
_RING, _CROSS = "runs end apart from the limit", "runs do not follow the rules"
_MARKS: dict[str, Look] = {
    _RING: {"marker": "o", "markerfacecolor": "white", "markeredgecolor": INK},
    _CROSS: {"marker": "X", "markerfacecolor": INK, "markeredgecolor": "white"},
}
_SHARE = "runs extinct (%)"


@style()
def sweep(result: Result, *, over: Sequence[str] | str | None = None) -> Figure:
    """Each species' density at the end, over the swept values: agents beside the limit.

    One axis gives curves, two give maps, and more give a column of dots for each.

    Args:
        over: The swept names to draw. By default all that take more than one value.
    """
    experiment = result.experiment
    if not experiment.points.names:
        raise InputError("This result is not a sweep. Use abm.plots.trajectories.")
    table = verdict(result).points.copy()  # type: ignore[union-attr]
    rulers = {axis.name: Ruler.of(axis, table) for axis in experiment.points.axes}
    varied = [name for name, ruler in rulers.items() if np.ptp(ruler.places)] or list(rulers)[:1]
    names = [over] if isinstance(over, str) else list(over or varied)
    for name in names:
        if name not in rulers:
            raise InputError(f"'{name}' was not swept. {suggest(name, rulers)}")
    sizes = table["size"] if "size" in rulers else experiment.size
    for name in result.model.by_name:
        table[f"{name} mark"] = _marks(table, name)
        table[f"{name} gone"] = (table[f"{name} limit"] < 0.5).where(table[f"{name} limit"].notna())
        for what in ("mean", "sd", "limit"):
            table[f"{name} {what}"] = table[f"{name} {what}"].astype(float) / sizes
    species = [name for name in result.model.by_name if _varies(table, name)]
    species = (species or list(result.model.by_name))[:_MOST_SPECIES]
    chosen, whole = [rulers[name] for name in names], set(varied) <= set(names)
    if len(chosen) == 1 and whole and chosen[0].grid:
        figure = _curves(result.model, table, species, chosen[0])
    elif len(chosen) == 2:
        figure = _maps(result.model, table, species, chosen[0], chosen[1], whole and chosen[0].grid)
    else:
        figure = _dots(result.model, table, species, chosen)
    figure.heading = "Outcomes over the sweep"
    end = "the end of each run" if "until" in rulers else f"time {number(experiment.until)}"
    summed = ", summed over places," * (experiment.setup().places is not None)
    figure.caption = (
        f"Densities (individuals ÷ size){summed} at {end}. {figure.caption} A ring marks a mean "
        f"that differs from the limit by over {percent(_APART)}, by over one individual, and by "
        "more than chance."
    )
    return figure


def _varies(table: pd.DataFrame, species: str) -> bool:
    values = table[[f"{species} mean", f"{species} limit"]]
    return values.max(axis=None) - values.min(axis=None) > 1e-6 * values.max(axis=None)


def _marks(table: pd.DataFrame, species: str) -> np.ndarray:
    """How each point is marked, from its counts: by a t test of the last mean, and the verdict."""
    mean, sd, limit = (table[f"{species} {w}"].to_numpy(float) for w in ("mean", "sd", "limit"))
    runs = np.maximum(table["replicates"].to_numpy(float), 1)
    chance = stdtrit(runs - 1, 1 - _FALSE_MARKS / 2 / len(table)) * sd / np.sqrt(runs)
    apart = np.abs(mean - limit) > np.max([chance, _APART * limit, np.ones(len(table))], axis=0)
    return np.select([table["verdict"] == "disagrees", apart], [_CROSS, _RING], "")


def _key(table: pd.DataFrame, species: list[str]) -> dict[str, Artist]:
    seen = set(table[[f"{name} mark" for name in species]].to_numpy().flat)
    return {
        text: line(**look, ms=7, mew=0.8, ls="") for text, look in _MARKS.items() if text in seen
    }


def _mark(axes: Axes, marks: pd.Series, x: np.ndarray, y: np.ndarray, size: float) -> None:
    for text, look in _MARKS.items():
        chosen = (marks == text).to_numpy()
        sized: Look = {"markersize": size * (1.4 if text == _CROSS else 1), "mew": size / 7}
        axes.plot(x[chosen], y[chosen], ls="", zorder=4, rasterized=len(x) > _MANY, **look, **sized)


def _curves(model: Model, table: pd.DataFrame, species: list[str], x: Ruler) -> canvas.Sheet:
    order = np.argsort(x.places)
    table, places, size = table.iloc[order], x.places[order], np.clip(220 / len(table), 2, 6)
    look: Look = {"marker": "o", "markersize": size * 0.7, "linewidth": 1.8 * x.numeric}
    limit = LIMIT if x.numeric else {"color": INK, "marker": "_", "markersize": 22, "ls": ""}
    key: dict[str, Artist] = {
        "mean of runs": line(color=GREY, **look),
        "± one standard deviation": patch(GREY, 0.25),
        "limit": line(**limit),
    }
    figure, panels = canvas.sheet(len(species), 2, height=1.7, key=key | _key(table, species))
    for name, (left, right) in zip(species, panels, strict=True):
        mean, sd = (table[f"{name} {what}"].to_numpy() for what in ("mean", "sd"))
        tint, edges = colour(model, name), np.array([np.maximum(mean - sd, 0), mean + sd])
        canvas.band(left, places, edges, tint, joined=x.numeric)
        left.plot(places, mean, color=tint, **look)
        left.plot(places, table[f"{name} limit"], **limit)
        _mark(left, table[f"{name} mark"], places, mean, size)
        left.set_ylim(canvas.span(edges, mean, table[f"{name} limit"].to_numpy(), floor=0))
        right.plot(places, 100 * table[f"{name} extinct"], color=tint, **look)
        right.plot(
            places, 100 * table[f"{name} gone"].astype(float), **limit, drawstyle="steps-mid"
        )
        right.set_ylim(-4, 104)
        text = x.label * (name == species[-1])
        for axes, what, y in ((left, "final density", "density"), (right, "extinction", _SHARE)):
            x.rule(axes, "x")
            canvas.name(axes, f"{label(model, name)}: {what}", text, y, pad=0.5)
    figure.caption = "The limit counts as extinct where it holds less than half an individual."
    return figure


def _maps(
    model: Model, table: pd.DataFrame, species: list[str], x: Ruler, y: Ruler, cells: bool
) -> canvas.Sheet:
    figure, panels = canvas.sheet(
        len(species), 3, height=1.9, key=_key(table, species), across=0.2, right=2
    )
    size = np.clip(
        110 / (max(map(len, (x.levels, y.levels))) if cells else len(table) ** 0.5), 2, 11
    )
    for name, row in zip(species, panels, strict=True):
        mean, limit = (table[f"{name} {what}"].to_numpy() for what in ("mean", "limit"))
        density = ScalarMappable(Normalize(0, np.nanmax([mean, limit], initial=1e-9)), "viridis")
        share = ScalarMappable(Normalize(0, 100), "BuPu")
        extinct = 100 * table[f"{name} extinct"].to_numpy(float)
        views = {"agents": (mean, density), "limit": (limit, density), "extinct": (extinct, share)}
        canvas.shift(row[2], 0.95)
        for axes, (view, (values, scale)) in zip(row, views.items(), strict=True):
            look: Look = {"norm": scale.norm, "cmap": scale.cmap}
            if cells:
                grid = np.full((len(y.levels), len(x.levels)), np.nan)
                grid[y.ranks, x.ranks] = values
                axes.imshow(grid, origin="lower", aspect="auto", interpolation="nearest", **look)
            else:
                look |= {
                    "edgecolors": GREY,
                    "linewidths": size / 30,
                    "rasterized": len(table) > _MANY,
                }
                axes.scatter(x.places, y.places, size**2, values, **look)
            x.rule(axes, "x", cells=cells)
            y.rule(axes, "y", cells=cells)
            axes.tick_params(labelleft=axes is row[0])
            texts = x.label * (name == species[-1]), y.label * (axes is row[0])
            canvas.name(axes, f"{label(model, name)}: {view}", *texts, pad=0.5)
        _mark(
            row[0],
            table[f"{name} mark"],
            *((x.ranks, y.ranks) if cells else (x.places, y.places)),
            size * 0.45,
        )
        canvas.colour_bar(row[1], density, "density")
        canvas.colour_bar(row[2], share, _SHARE)
    figure.caption = (
        "The mean of the runs and the limit share one colour scale; on the right is the share of "
        "runs that end without the species."
    )
    return figure


def _dots(
    model: Model, table: pd.DataFrame, species: list[str], axes_: list[Ruler]
) -> canvas.Sheet:
    rulers, size = axes_[:_MOST_AXES], np.clip(45 / len(table) ** 0.5, 1.5, 4.5)
    dot: Look = {"marker": "o", "ls": "", "mew": 0, "rasterized": len(table) > _MANY}
    dash: Look = dot | {"marker": "_", "color": INK, "mew": 0.7}
    key: dict[str, Artist] = {"mean of runs": line(color=GREY, **dot), "limit": line(**dash, ms=7)}
    figure, panels = canvas.sheet(
        len(species), len(rulers), height=1.8, key=key | _key(table, species), across=0.25
    )
    for name, row in zip(species, panels, strict=True):
        mean, limit = (table[f"{name} {what}"].to_numpy() for what in ("mean", "limit"))
        for axes, x in zip(row, rulers, strict=True):
            axes.plot(x.places, mean, color=colour(model, name), markersize=size * 1.3, **dot)
            _mark(axes, table[f"{name} mark"], x.places, mean, size * 0.8)
            axes.plot(x.places, limit, markersize=size * 1.6, zorder=5, **dash)
            axes.vlines(
                x.places, mean, limit, GREY, lw=size / 8, zorder=0, rasterized=dot["rasterized"]
            )
            axes.set_ylim(canvas.span(mean, limit, floor=0))
            axes.tick_params(labelleft=axes is row[0])
            x.rule(axes, "x")
            first, text = axes is row[0], x.label * (name == species[-1])
            canvas.name(axes, label(model, name) * first, text, "density" * first, pad=0.5)
    figure.caption = (
        "Each column sets all the points against one swept name, so the scatter within it is the "
        "work of the others."
        + f" Only the first {_MOST_AXES} names are drawn."
        * (len(axes_) > _MOST_AXES)
    )
    return figure
