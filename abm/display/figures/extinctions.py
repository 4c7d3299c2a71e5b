"""The share of runs that have lost each species, brood and state, over time."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from abm.display.core import canvas
from abm.display.core.canvas import Look, line, patch
from abm.display.core.style import GREY, PALE, colour, label, style, time_label
from abm.display.figures.ensemble import choose_point
from abm.errors import InputError
from abm.experiments.results.result import Result
from abm.limits.core.lineages import siphons
from abm.rules.system.setup import Setup
from abm.validation.outside.comparison import Comparison
from abm.validation.statistics.extinction import Extinction
from abm.validation.statistics.extinction import extinction as estimate

_SHARE = "runs extinct (%)"


@style()
def extinction(result: Result | Comparison, *, point: int | None = None) -> Figure:
    """The share of runs in which each species, brood and state has died out, with its interval."""
    if isinstance(result, Comparison):
        return draw(result.experiment.setup(), result.extinction)
    chosen = choose_point(result, point)
    return draw(chosen.setup, estimate(result, point=chosen.index))


def draw(setup: Setup, found: Extinction) -> Figure:
    model, table = setup.model, found.table.set_index("column")
    if found.curves["time"].nunique() < 2:
        raise InputError(
            "There is no course of extinction to draw. abm.extinction gives its table."
        )
    curves = dict(list(found.curves.groupby("column", sort=False, observed=True)))
    lost = table.index[table["extinct"] > 0]
    states = [name for name in lost if name in siphons(setup) and name not in model.columns]
    species = [name for name in (*model.by_name, *states) if name in curves]
    broods = {
        name: columns
        for name, cycle in setup.system.cycles.items()
        if cycle > 1 and lost.isin(columns := [f"{name}.brood{j}" for j in range(cycle)]).any()
    }
    key: dict[str, Artist] = {label(model, s): line(color=colour(model, s), lw=2) for s in species}
    key["95 % interval"] = patch(GREY, 0.25)
    room: Look = {"right": 1.1} if broods else {"titled": False}
    height = 2.1 if len(lost) else 1.1
    figure, (panels,) = canvas.sheet(1, 1 + len(broods), height=height, key=key, across=0.7, **room)
    for name, width in zip(species, canvas.nested_widths(len(species)), strict=False):
        time, share, low, high = curves[name][["time", "share", "low", "high"]].to_numpy(float).T
        tint = colour(model, name)
        shade: Look = {"color": tint, "alpha": canvas.SHADE}
        if name not in lost:  # these bands are all the same
            shade = {"color": PALE, "zorder": 0}
        panels[0].fill_between(time, 100 * low, 100 * high, step="post", linewidth=0, **shade)
        panels[0].step(time, 100 * share, where="post", color=tint, linewidth=width)
    top = max(100 * table["high"].reindex(species).max(), 5) if species else 100
    panels[0].set_ylim(-0.04 * top, 1.06 * top)
    panels[0].margins(x=0)
    canvas.name(panels[0], "species" * bool(broods), time_label(model), _SHARE, pad=0.4)
    scale = ScalarMappable(Normalize(0, 100), "BuPu")
    for axes, (name, columns) in zip(panels[1:], broods.items(), strict=True):
        _broods(axes, [curves.get(column) for column in columns], found.curves["time"].max(), scale)
        canvas.name(axes, f"broods of {label(model, name)}", time_label(model), "brood", pad=0.32)
    if broods:
        canvas.colour_bar(panels[-1], scale, _SHARE)
    figure.heading = "Extinction"
    figure.caption = (
        f"The share of runs that have lost a species{' or state' * bool(states)} by each time. "
        "Runs that still hold it at the end count as censored."
        + " Each row of a map is a brood; the darker, the more runs have lost it."
        * bool(broods)
        if len(lost)
        else "Nothing died out in any run. The shading is the risk that could have gone unseen "
        "in this many runs."
    )
    return figure


def _broods(
    axes: Axes, curves: list[pd.DataFrame | None], end: float, scale: ScalarMappable
) -> None:
    times = np.linspace(0, end, 400)
    shares = np.full((len(curves), len(times)), np.nan)
    for row, steps in zip(shares, curves, strict=True):
        if steps is not None:
            row[:] = steps["share"].to_numpy()[np.searchsorted(steps["time"], times, "right") - 1]
    frame = (0, end, len(curves) - 0.5, -0.5)
    look: Look = {"norm": scale.norm, "cmap": scale.cmap, "interpolation": "nearest"}
    axes.imshow(100 * shares, extent=frame, aspect="auto", **look)
    axes.hlines(np.arange(1, len(curves)) - 0.5, 0, end, color="white", linewidth=1)
    canvas.whole_numbers(axes.yaxis, 9)
