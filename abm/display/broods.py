"""Species with life cycles: when each brood emerges."""

from __future__ import annotations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abm.display import canvas
from abm.display.canvas import line
from abm.display.ensemble import Ensemble, Source, gather
from abm.display.style import GREY, INK, colour, label, style
from abm.display.wording import number
from abm.errors import InputError

_MOST_YEARS = 400
_NONE = {"marker": "x", "color": GREY, "markersize": 3.5, "markeredgewidth": 0.7, "linestyle": ""}
_TRACE = _NONE | {"marker": "o", "markerfacecolor": "none", "markersize": 3}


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
    views = {name: three_views(runs, [str(_adults(runs, name))]) for name in species}
    years = {name: winters(runs, name) for name in species}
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
    every = np.concatenate([counts for views in adults.values() for counts in views.values()])
    if ((every > 0) & (every < 1)).any():
        key["under one individual"] = line(**_TRACE)
    if (every <= 0).any():
        key["none"] = line(**_NONE)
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
        "adults."
        + " The limit can bring a brood back from far below one individual; agents cannot."
        * bool((every < 1).any())
        + f" Only the last {_MOST_YEARS} years are drawn."
        * any(y[0] > 0 for y, _ in years.values())
    )
    return figure


def _emergences(
    axes: Axes, years: np.ndarray, cycle: int, adults: np.ndarray, area: float, tint: str
) -> None:
    broods, present = years % cycle, adults >= 1
    sizes = np.maximum(area * adults[present], 4)
    axes.scatter(years[present], broods[present], sizes, tint, linewidths=0, clip_on=False)
    for look, chosen in ((_TRACE, (adults > 0) & ~present), (_NONE, adults <= 0)):
        axes.plot(years[chosen], broods[chosen], **look)  # type: ignore[arg-type]
    margin = max(0.05 * np.ptp(years), 0.5)
    axes.set(xlim=(years[0] - margin, years[-1] + margin), ylim=(cycle - 0.4, -0.6))
    canvas.whole_numbers(axes.xaxis, 5)
    canvas.whole_numbers(axes.yaxis, 9)
