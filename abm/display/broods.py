"""Species with life cycles: when each brood emerges, and the year classes behind it."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from abm.display import canvas
from abm.display.canvas import line, patch
from abm.display.courses import shown_rows, with_states
from abm.display.ensemble import Ensemble, Source, gather
from abm.display.style import GREY, INK, colour, label, style, time_label
from abm.display.wording import number
from abm.errors import InputError

_MOST_YEARS = 400
_NONE = {"marker": "x", "color": GREY, "markersize": 3, "markeredgewidth": 0.6, "linestyle": ""}
_TRACE = _NONE | {"marker": "o", "markerfacecolor": "none", "markersize": 2.5}


def with_broods(runs: Ensemble) -> list[str]:
    """The species with several broods whose adults were recorded."""
    cycles = runs.setup.system.cycles
    return [name for name, cycle in cycles.items() if cycle > 1 and _adults(runs, name)]


def with_classes(runs: Ensemble) -> list[str]:
    """The species with several broods, all of whose year classes were recorded."""
    return [s for s in with_broods(runs) if all(c in runs for c in _classes(runs, s))]


def _adults(runs: Ensemble, species: str) -> str | None:
    groups = runs.setup.system.groups
    same = (c for c, members in groups.items() if members == groups[f"{species}.adult"])
    return next((column for column in same if column in runs), None)


def _classes(runs: Ensemble, species: str) -> list[str]:
    ages = range(1, runs.setup.system.cycles[species])
    return [*(f"{species}.age{age}" for age in ages), f"{species}.adult"]


def _years(runs: Ensemble, species: str) -> tuple[np.ndarray, np.ndarray]:
    """The winters that a species has come through, and the first row recorded after each."""
    years, rows = np.unique(runs.setup.timeline.years[species][runs.rows], return_index=True)
    return years[-_MOST_YEARS:], rows[-_MOST_YEARS:]


def _views(runs: Ensemble, columns: list[str]) -> dict[str, np.ndarray]:
    """Counts by column and row: of one run, of the mean, and of the limit."""
    views = {"one run": np.array([runs.runs[column][0] for column in columns])}
    if runs.replicates > 1:
        views["mean of runs"] = np.array([runs.get(column, "mean") for column in columns])
    return views | {"limit": np.array([runs.get(column, "limit") for column in columns])}


def _need(species: list[str], runs: Ensemble) -> list[str]:
    if not species:
        raise InputError(f"No species of '{runs.model.name}' was recorded with several broods.")
    return species


@style()
def calendar(result: Source, *, point: int | None = None) -> Figure:
    """The adults that emerge, by brood and year: in one run, on average, and in the limit."""
    runs = gather(result, point)
    species, cycles = _need(with_broods(runs), runs), runs.setup.system.cycles
    views = {name: _views(runs, [str(_adults(runs, name))]) for name in species}
    years = {name: _years(runs, name) for name in species}
    adults = {s: {k: v[0, years[s][1]] for k, v in views[s].items()} for s in species}
    most = max(np.nanmax(list(counts.values()), initial=1) for counts in adults.values())
    heights = [min(0.5 + 0.22 * cycles[name], 2.9) for name in species]
    count = len(views[species[0]])
    widest = 72 * min(  # in points: discs of neighbouring emergences just touch
        0.2,
        *(height / cycles[name] for name, height in zip(species, heights, strict=True)),
        *(7.3 / count * cycles[name] / len(years[name][0]) for name in species),
    )
    scale = float(f"{most:.1g}")
    key: dict[str, Artist] = {
        f"{number(n)} adults": line(
            marker="o", markersize=widest * (n / most) ** 0.5, color=INK, linestyle="", mew=0
        )
        for n in ([scale, scale / 10] if scale >= 20 else [scale])
    }
    key |= {"under one individual": line(**_TRACE), "none": line(**_NONE)}
    figure, panels = canvas.sheet(
        len(species), count, height=heights, key=key, across=0.4, left=0.7
    )
    for name, row in zip(species, panels, strict=True):
        year, cycle = years[name][0], cycles[name]
        for axes, (view, counts) in zip(row, adults[name].items(), strict=True):
            _emergences(axes, year, cycle, counts, widest**2 / most, colour(runs.model, name))
            title, x = f"{label(runs.model, name)}: {view}", "year" * (name == species[-1])
            canvas.name(axes, title, x, "brood" * (axes is row[0]), pad=0.35)
    figure.heading = "Emergence calendar"
    figure.caption = (
        "Each row is a brood, and each disc one emergence, with its area in proportion to the "
        "adults. A brood that agents lose stays lost unless stragglers refill it; the limit can "
        "bring one back from far below one individual."
        + f" Only the last {_MOST_YEARS} years are drawn."
        * any(y[0] > 0 for y, _ in years.values())
    )
    return figure


def _emergences(
    axes: Axes, years: np.ndarray, cycle: int, adults: np.ndarray, area: float, tint: str
) -> None:
    broods, present = years % cycle, adults >= 1
    sizes = np.maximum(area * adults[present], 1.5)
    axes.scatter(years[present], broods[present], sizes, tint, linewidths=0)
    for look, chosen in ((_TRACE, (adults > 0) & ~present), (_NONE, adults <= 0)):
        axes.plot(years[chosen], broods[chosen], **look)  # type: ignore[arg-type]
    margin = max(0.04 * np.ptp(years), 0.5)
    axes.set(xlim=(years[0] - margin, years[-1] + margin), ylim=(cycle - 0.4, -0.6))
    canvas.whole_numbers(axes.xaxis, 5)
    canvas.whole_numbers(axes.yaxis, 9)


@style()
def cohorts(result: Source, *, point: int | None = None) -> Figure:
    """States, ages and broods on one time axis: one run beside the limit."""
    runs = gather(result, point)
    model, cyclic, stateful = runs.model, _need(with_classes(runs), runs), with_states(runs)
    cycles = runs.setup.system.cycles
    key: dict[str, Artist] = {
        label(model, c): patch(colour(model, c)) for s in stateful for c in runs.states(s)[:16]
    }
    heights = [1.25] * len(stateful) + [min(0.9 + 0.06 * cycles[name], 2) for name in cyclic]
    figure, panels = canvas.sheet(len(heights), 2, height=heights, key=key, across=0.6, right=1.1)
    rows, note = shown_rows(runs, _commonest(runs) if runs.passes.max() > 20 else None)
    for name, pair in zip(stateful, panels, strict=False):
        columns = runs.states(name)
        views = _views(runs, columns)
        top = canvas.span(*(counts[:, rows].sum(0) for counts in views.values()), floor=0)[1]
        for axes, view in zip(pair, ("one run", "limit"), strict=True):
            tints = [colour(model, column) for column in columns]
            axes.stackplot(runs.times[rows], views[view][:, rows], colors=tints, linewidth=0)
            axes.set_ylim(0, top)
            canvas.name(axes, f"{label(model, name)}: {view}", y="individuals" * (axes is pair[0]))
    for name, pair in zip(cyclic, panels[len(stateful) :], strict=True):
        _year_classes(pair, runs, name, time_label(model) * (name == cyclic[-1]))
    for axes in itertools.chain(*panels):
        axes.set_xlim(panels[-1][0].get_xlim())
    figure.heading = "States, ages and broods together" if stateful else "Ages and broods"
    figure.caption = (
        f"At the top, the states that individuals are in, stacked.{note} Below, e"
        if stateful
        else "E"
    ) + (
        "ach cell counts one year class at the start of a year. A brood climbs one diagonal until "
        "it emerges as adults in the top row, and its young start again at the bottom. White is "
        "less than one individual."
    )
    return figure


def _commonest(runs: Ensemble) -> str:
    stages, counts = np.unique(runs.stages[1:], return_counts=True)
    return str(stages[counts.argmax()])


def _year_classes(pair: list[Axes], runs: Ensemble, species: str, x_label: str) -> None:
    columns, (_, rows) = _classes(runs, species), _years(runs, species)
    views = _views(runs, columns)
    counts = {view: views[view][:, rows] for view in ("one run", "limit")}
    values = np.array(list(counts.values()))
    most = np.nanmax(values, initial=10)
    least = min(values[values >= 1].min(initial=most), most / 10)
    scale = ScalarMappable(LogNorm(least, most), colormaps["viridis_r"])
    starts = runs.times[rows]
    edges = np.append(starts, starts[-1] + (runs.setup.timeline.period or 1))
    ages = np.arange(len(columns) + 1) + 0.5
    for axes, (view, table) in zip(pair, counts.items(), strict=True):
        shown = np.ma.masked_where(~(table >= 1), table)
        axes.pcolormesh(edges, ages, shown, norm=scale.norm, cmap=scale.cmap, rasterized=True)
        canvas.whole_numbers(axes.yaxis, 5)
        title = f"{label(runs.model, species)}: {view}"
        canvas.name(axes, title, x_label, "age (winters)" * (axes is pair[0]))
    canvas.colour_bar(pair[1], scale, "individuals")
