"""States, year classes and broods on one time axis."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize, to_rgb
from matplotlib.figure import Figure

from abm.display.core import canvas
from abm.display.core.style import colour, label, style, time_label
from abm.display.figures.broods import needed, three_views, winters, with_broods
from abm.display.figures.courses import MOST_ROWS, MOST_SEASONS
from abm.display.figures.ensemble import Ensemble, Source, gather
from abm.display.figures.states import by_colour, commonest_stage, occupied, with_states

_VIEWS = ("one run", "limit")
_RIBBON = np.array([[-0.42, 0], [0.42, 0], [1.42, 1], [0.58, 1]])  # a year of one brood's life


def with_classes(runs: Ensemble) -> list[str]:
    """The species with several broods, all of whose year classes were recorded."""
    return [s for s in with_broods(runs) if all(c in runs for c in _classes(runs, s))]


def _classes(runs: Ensemble, species: str) -> list[str]:
    ages = range(1, runs.setup.system.cycles[species])
    return [*(f"{species}.age{age}" for age in ages), f"{species}.adult"]


@style()
def cohorts(result: Source, *, point: int | None = None) -> Figure:
    """States, ages and broods on one time axis: one run beside the limit."""
    runs = gather(result, point)
    model, cyclic, stateful = runs.model, needed(with_classes(runs), runs), with_states(runs)
    key: dict[str, Artist] = {
        text: canvas.patch(tint)
        for name in stateful
        for text, tint in by_colour(model, occupied(runs, name)).items()
    }
    cycles = runs.setup.system.cycles
    heights = [1.15] * len(stateful) + [min(1 + 0.06 * cycles[name], 2) for name in cyclic]
    figure, panels = canvas.sheet(len(heights), 2, height=heights, key=key, across=0.6, right=1.1)
    notes = [_stacked(pair, runs, name) for name, pair in zip(stateful, panels, strict=False)]
    for name, pair in zip(cyclic, panels[len(stateful) :], strict=True):
        _ribbons(pair, runs, name, time_label(model) * (name == cyclic[-1]))
    start = runs.times[winters(runs, cyclic[0])[1][0]]
    for axes in itertools.chain(*panels):
        axes.set_xlim(start, max(runs.times[-1], start + (runs.setup.timeline.period or 1)))
    figure.heading = "States, ages and broods together" if stateful else "Ages and broods"
    figure.caption = "".join(notes[:1]) + (
        "Each ribbon is one generation of a brood. It climbs a year of age each year, emerges as "
        "adults in the top row, and its young start a new ribbon at the bottom. Darker is more "
        "individuals at the start of the year, and a gap is less than one."
    )
    return figure


def _stacked(pair: list[Axes], runs: Ensemble, species: str) -> str:
    """Draws the states as stacked areas, and gives the sentence that explains them."""
    columns, stage = occupied(runs, species), commonest_stage(runs.stages[runs.rows > 0])
    views, rows = three_views(runs, columns), np.flatnonzero(runs.stages == stage)
    pooled = runs.seasonal and (len(rows) > MOST_ROWS or int(runs.passes.max()) > MOST_SEASONS)
    starts = np.unique(runs.passes[rows], return_index=True)[1] if pooled else np.arange(len(rows))
    lengths = np.diff(starts, append=len(rows))
    times = np.append(runs.times[max(rows[0] - 1, 0)], runs.times[rows[starts + lengths - 1]])
    counts = {v: np.add.reduceat(views[v][:, rows], starts, axis=1) / lengths for v in _VIEWS}
    top = canvas.span(*(table.sum(0) for table in counts.values()), floor=0)[1]
    tints = [colour(runs.model, column) for column in columns]
    for axes, (view, table) in zip(pair, counts.items(), strict=True):
        steps = np.column_stack([table[:, 0], table])
        axes.stackplot(times, steps, colors=tints, step="pre", linewidth=0, rasterized=True)
        axes.set_ylim(0, top)
        title = f"{label(runs.model, species)}: {view}"
        canvas.name(axes, title, y="individuals" * (axes is pair[0]), pad=0.5)
    return f"At the top, the states at each {stage}, stacked{' and averaged by season' * pooled}. "


def _ribbons(pair: list[Axes], runs: Ensemble, species: str, x_label: str) -> None:
    columns, (_, rows) = _classes(runs, species), winters(runs, species)
    views = three_views(runs, columns)
    counts = np.array([views[view][:, rows] for view in _VIEWS])
    most = np.nanmax(counts, initial=10)
    least = counts[counts >= 1].min(initial=most)
    tint = np.array(to_rgb(colour(runs.model, species)))
    shades = LinearSegmentedColormap.from_list("", [0.85 + 0.15 * tint, tint, 0.35 * tint])
    scale = ScalarMappable(
        LogNorm(least, most) if most > 100 * least else Normalize(0, most), shades
    )
    year = runs.setup.timeline.period or 1
    for axes, view, table in zip(pair, _VIEWS, counts, strict=True):
        classes, years = np.nonzero(table >= 1)
        corners = np.column_stack([runs.times[rows][years], classes + 0.5])
        cells = PolyCollection(list(corners[:, None] + _RIBBON * [year, 1]), linewidths=0.3)
        cells.set(edgecolor="face", array=table[classes, years], norm=scale.norm, cmap=shades)
        cells.set_rasterized(len(corners) > 300)
        axes.add_collection(cells)
        axes.set_ylim(0.5, len(columns) + 0.5)
        canvas.whole_numbers(axes.yaxis, 5)
        title = f"{label(runs.model, species)}: {view}"
        canvas.name(axes, title, x_label, "age (winters)" * (axes is pair[0]), pad=0.5)
    canvas.colour_bar(pair[1], scale, "individuals")
