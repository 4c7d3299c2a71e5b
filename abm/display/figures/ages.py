"""Continuous age: the agents' histograms against the solution of the age-structured equations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.artist import Artist
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from abm.display.core import canvas
from abm.display.core.canvas import LIMIT, line, patch
from abm.display.core.style import colour, label, style, time_label
from abm.display.core.wording import counted, number
from abm.display.figures.ensemble import choose_point
from abm.errors import InputError, suggest

if TYPE_CHECKING:
    from abm.experiments.results.point import Point
    from abm.experiments.results.result import Result

_SNAPSHOTS = (0.015, 0.05, 0.25, 1)  # as shares of the run: ages settle much sooner than numbers


def with_ages(point: Point) -> list[str]:
    """The species whose age histograms were recorded."""
    system = point.setup.system
    aged = dict.fromkeys(system.compartments[i].species for i in system.aged)
    return list(aged) if point.experiment.age_bins and point.replicates else []


def _histograms(point: Point, members: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and standard deviation over runs, and the limit, each by row and bin."""
    total = squares = np.zeros(1)
    for batch in point.batches(ages=True):
        counts = batch.ages[:, :, members].sum(axis=2, dtype=float)  # type: ignore[index]
        total, squares = total + counts.sum(0), squares + (counts**2).sum(0)
    runs, limit = point.replicates, point.limit_ages()
    spread = np.sqrt(np.maximum(squares - total**2 / runs, 0) / max(runs - 1, 1))
    return total / runs, spread, total * np.nan if limit is None else limit[:, members].sum(1)


@style()
def ages(result: Result, *, species: str | None = None, point: int | None = None) -> Figure:
    """The agents' age distribution against the limit's: over time, and at four moments.

    Args:
        species: Whose ages. By default the first species with continuous age.
        point: Which point of a sweep.
    """
    chosen = choose_point(result, point)
    model, system, able = chosen.setup.model, chosen.setup.system, with_ages(chosen)
    if not able:
        raise InputError("No ages were recorded. A species needs a max_age, and age_bins above 0.")
    species = able[0] if species is None else species
    if species not in able:
        raise InputError(f"'{species}' has no continuous age. {suggest(species, able)}")
    members = [k for k, i in enumerate(system.aged) if system.compartments[i].species == species]
    mean, spread, limit = _histograms(chosen, members)
    edges = np.linspace(0, chosen.setup.max_ages[system.aged[members[0]]], mean.shape[1] + 1)
    times, tint = np.asarray(chosen.times), colour(model, species)
    moments = np.unique(np.searchsorted(times, np.multiply(_SNAPSHOTS, times[-1])))
    age_label, y = time_label(model).replace("time", "age", 1), "individuals in each age bin"
    key: dict[str, Artist] = {
        f"mean of {counted(chosen.replicates, 'run')}": patch(tint, 0.45),
        "± one standard deviation": line(color=tint, linewidth=1),
        "limit": line(**LIMIT),
    }
    figure, panels = canvas.sheet(2, (2, len(moments)), key=key, across=0.55, down=0.85, right=1.1)
    norm = Normalize(0, np.nanmax([mean, limit], initial=1))
    between = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    between[0] *= len(times) > 1  # a lone row fills the panel
    views = {"mean of runs": mean, "limit": limit}
    for axes, (view, table) in zip(panels[0], views.items(), strict=True):
        axes.pcolormesh(between, edges, table.T, norm=norm, cmap="viridis", rasterized=True)
        title = f"{label(model, species)}: {view}"
        canvas.name(axes, title, time_label(model), age_label * (axes is panels[0][0]))
    canvas.colour_bar(panels[0][1], ScalarMappable(norm, "viridis"), y)
    centres = (edges[1:] + edges[:-1]) / 2
    for axes, row in zip(panels[1], moments, strict=True):
        low, high = np.maximum(mean[row] - spread[row], 0), mean[row] + spread[row]
        axes.stairs(mean[row], edges, fill=True, color=tint, alpha=0.45, linewidth=0)
        axes.vlines(centres, low, high, color=tint, linewidth=1)
        axes.plot(centres, limit[row], **LIMIT)
        axes.set(xlim=(0, edges[-1]), ylim=(0, canvas.span(high, limit[row], floor=0)[1]))
        canvas.name(axes, f"time {number(times[row])}", age_label, y * (axes is panels[1][0]))
    figure.heading = "Age distribution"
    figure.caption = (
        f"Above: individuals in {mean.shape[1]} equal bins of age over time, among the agents and "
        "in the age-structured equations, on one colour scale. Below: cuts through both. Where the "
        "agents follow the limit, the dashes run along the tops of the bars."
    )
    return figure
