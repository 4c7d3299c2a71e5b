"""Species with life cycles: when each brood emerges."""

from __future__ import annotations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abm.display.core import canvas
from abm.display.core.canvas import Look, line
from abm.display.core.style import GREY, INK, colour, label, style
from abm.display.core.wording import counted
from abm.display.figures.ensemble import Ensemble, Source, gather
from abm.errors import InputError

_MOST_YEARS = 400
_MOST_SIDE_BY_SIDE = 24  # generations; with more, each panel takes the whole width
_NONE: Look = {
    "marker": "x",
    "color": GREY,
    "markersize": 3.5,
    "markeredgewidth": 0.7,
    "linestyle": "",
}
_TRACE: Look = _NONE | {"marker": "o", "markerfacecolor": "none", "markersize": 3}


def with_broods(runs: Ensemble) -> list[str]:
    """The species with several broods whose adults were recorded."""
    cycles = runs.setup.system.cycles
    return [name for name, cycle in cycles.items() if cycle > 1 and _adults(runs, name)]


def _adults(runs: Ensemble, species: str) -> str | None:
    groups = runs.setup.system.groups
    same = (c for c, members in groups.items() if members == groups[f"{species}.adult"])
    return next((column for column in same if column in runs), None)


def winters(runs: Ensemble, species: str) -> tuple[np.ndarray, np.ndarray]:
    """The winters that a species has come through, and the first row recorded after each."""
    years, rows = np.unique(runs.setup.timeline.years[species][runs.rows], return_index=True)
    return years[-_MOST_YEARS:], rows[-_MOST_YEARS:]


def three_views(runs: Ensemble, columns: list[str]) -> dict[str, np.ndarray]:
    """Counts by column and row: of one run, of the mean, and of the limit."""
    views = {"one run": np.array([runs.runs[column][0] for column in columns])}
    if runs.replicates > 1:
        views["mean of runs"] = np.array([runs.get(column, "mean") for column in columns])
    return views | {"limit": np.array([runs.get(column, "limit") for column in columns])}


def needed(species: list[str], runs: Ensemble) -> list[str]:
    if not species:
        raise InputError(f"No species of '{runs.model.name}' was recorded with several broods.")
    return species


@style()
def calendar(result: Source, *, point: int | None = None) -> Figure:
    """The adults that emerge, by brood and year: in one run, on average, and in the limit."""
    runs = gather(result, point)
    species, cycles = needed(with_broods(runs), runs), runs.setup.system.cycles
    years = {name: winters(runs, name) for name in species}
    adults = {
        (name, view): counts[0, years[name][1]]
        for name in species
        for view, counts in three_views(runs, [str(_adults(runs, name))]).items()
    }
    generations = max(len(years[name][0]) / cycles[name] for name in species)
    across = len(adults) // len(species) if generations <= _MOST_SIDE_BY_SIDE else 1
    heights = {name: min(0.5 + 0.22 * cycles[name], 2.9) for name in species}
    # The largest discs just touch their neighbours.
    widest = 72 * min(0.2, 7.3 / across / generations, *(heights[s] / cycles[s] for s in species))
    every = np.concatenate(list(adults.values()))
    area = widest**2 / np.nanmax(every, initial=1)
    rows = [heights[name] for name, _ in adults][::across]
    key = _key(every, area)
    figure, panels = canvas.sheet(len(rows), across, height=rows, key=key, across=0.4, left=0.7)
    for i, ((name, view), counts) in enumerate(adults.items()):
        row, column = divmod(i, across)
        axes, title = panels[row][column], f"{label(runs.model, name)}: {view}"
        _emergences(axes, years[name][0], cycles[name], counts, area, colour(runs.model, name))
        canvas.name(axes, title, "year" * (row == len(rows) - 1), "brood" * (column == 0), pad=0.35)
    figure.heading = "Emergence calendar"
    figure.caption = (
        "Each row is a brood, and each disc one emergence. Its area is in proportion to the adults."
    )
    if (every < 1).any():
        figure.caption += " The limit can return from far below one individual; agents cannot."
    if any(len(year) == _MOST_YEARS for year, _ in years.values()):
        figure.caption += f" Only the last {_MOST_YEARS} years are drawn."
    return figure


def _key(adults: np.ndarray, area: float) -> dict[str, Artist]:
    most = float(f"{np.nanmax(adults, initial=1):.1g}")
    key: dict[str, Artist] = {
        counted(int(n), "adult"): line(marker="o", ms=(area * n) ** 0.5, color=INK, ls="", mew=0)
        for n in ([most, most / 10] if most >= 20 else [most])
    }
    if ((adults > 0) & (adults < 1)).any():
        key["under one individual"] = line(**_TRACE)
    if (adults <= 0).any():
        key["none"] = line(**_NONE)
    return key


def _emergences(
    axes: Axes, years: np.ndarray, cycle: int, adults: np.ndarray, area: float, tint: str
) -> None:
    broods, present = years % cycle, adults >= 1
    sizes = np.maximum(area * adults[present], 4)
    axes.scatter(years[present], broods[present], sizes, tint, linewidths=0, clip_on=False)
    for look, chosen in ((_TRACE, (adults > 0) & ~present), (_NONE, adults <= 0)):
        axes.plot(years[chosen], broods[chosen], **look)
    margin = max(0.05 * np.ptp(years), 0.5)
    axes.set(xlim=(years[0] - margin, years[-1] + margin), ylim=(cycle - 0.4, -0.6))
    canvas.whole_numbers(axes.xaxis, int(2.3 * canvas.inches(axes)[0]))
    canvas.whole_numbers(axes.yaxis, 9)
