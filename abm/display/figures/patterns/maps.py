"""Where individuals are at one time: in one run, on average, and in the limit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.artist import Artist
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from abm.display.core import canvas
from abm.display.core.canvas import LIMIT, line, patch
from abm.display.core.style import GREY, colour, label, style
from abm.display.core.wording import counted
from abm.display.figures.patterns.atlas import Atlas, gather_places
from abm.display.figures.patterns.panels import (
    BAR,
    COUNT,
    GAP,
    along,
    axis_name,
    count_scale,
    draw_map,
    orientation,
    sheet_of_maps,
    title,
)

if TYPE_CHECKING:
    from abm.experiments.results.result import Result

_OCCUPANCY = "runs with any there (%)"


@style()
def maps(
    result: Result | Atlas,
    *,
    columns: Sequence[str] | None = None,
    time: float | None = None,
    point: int | None = None,
) -> Figure:
    """One run, the mean and the limit side by side, and how often each place is occupied.

    On a line they are curves, and on other grids and on networks they are maps.

    Args:
        columns: What to draw. By default the species that vary.
        time: One of those in `result.places`. By default the last.
        point: Which point of a sweep.
    """
    atlas = gather_places(result, columns, point)
    row, model, several = atlas.row_at(time), atlas.point.setup.model, atlas.point.replicates > 1
    figure = (_profiles if atlas.is_line else _maps)(atlas, row)
    gone = [
        label(model, c) for c, m in zip(atlas.columns, atlas.mean, strict=True) if not m[row].any()
    ]
    figure.heading = "Along the line" if atlas.is_line else "Maps"
    figure.caption = (
        f"Individuals in each of {counted(len(atlas.places), 'place')} at {atlas.when(row)}."
        + " On the right is the share of runs that have any there." * several
        + ("" if atlas.is_line else f" Each row has one scale of counts.{orientation(atlas)}")
        + f" No run has any left of: {'; '.join(gone)}." * bool(gone)
        + atlas.remarks()
    )
    return figure


def _maps(atlas: Atlas, row: int) -> canvas.Sheet:
    views, several = atlas.views(), atlas.point.replicates > 1
    figure, panels = sheet_of_maps(atlas, len(atlas.columns), len(views) + several, 1 + several)
    share = ScalarMappable(Normalize(0, 100), "BuPu")
    for k, (column, axes) in enumerate(zip(atlas.columns, panels, strict=True)):
        shown = (counts[k, row] for counts in views.values())
        scale = count_scale(axes[len(views) - 1], "individuals", *shown)
        for each, (view, counts) in zip(axes, views.items(), strict=False):
            title(each, label(atlas.point.setup.model, column) * (each is axes[0]), view)
            draw_map(each, atlas, counts[k, row], scale, each is axes[0])
        if several:
            canvas.shift(axes[-1], BAR - GAP)
            canvas.colour_bar(axes[-1], share, "% of runs")
            title(axes[-1], "", "occupancy")
            draw_map(axes[-1], atlas, 100 * atlas.occupancy[k, row], share, False)
    return figure


def _profiles(atlas: Atlas, row: int) -> canvas.Sheet:
    model, runs = atlas.point.setup.model, atlas.point.replicates
    dots: canvas.Look = {"linestyle": "", "marker": "o", "markeredgewidth": 0}
    dots |= {"markersize": np.clip(25 / len(atlas.places) ** 0.5, 1, 3.5)}
    dots |= {"rasterized": len(atlas.places) > 1000}
    key: dict[str, Artist] = {
        next(iter(atlas.views())): line(color=GREY, **dots | {"markersize": 3})
    }
    if runs > 1:
        key[f"mean of {runs:,} runs"] = line(color=GREY, linewidth=2)
        key["± one standard deviation"] = patch(GREY, canvas.SHADE)
    key |= {"limit": line(**LIMIT)} if atlas.solved else {}
    figure, panels = canvas.sheet(len(atlas.columns), 1 + (runs > 1), height=1.5, key=key)
    for k, (column, axes) in enumerate(zip(atlas.columns, panels, strict=True)):
        held = (atlas.run, atlas.mean, atlas.sd, atlas.limit, 100 * atlas.occupancy)
        run, mean, sd, limit, occupancy = (along(atlas, each[k, row]) for each in held)
        x, tint, name = np.arange(len(run)), colour(model, column), label(model, column)
        axes[0].plot(x, run, color=tint, **dots)
        if runs > 1:
            shade = {"color": tint, "alpha": canvas.SHADE, "linewidth": 0}
            shade |= {"rasterized": dots["rasterized"]}
            axes[0].fill_between(x, np.maximum(mean - sd, 0), mean + sd, **shade)  # type: ignore[arg-type]
            axes[0].plot(x, mean, color=tint, linewidth=2)
            axes[1].plot(x, occupancy, color=tint, linewidth=2)
            axes[1].set_ylim(-4, 104)
            canvas.name(axes[1], f"{name}: occupancy", y=_OCCUPANCY, pad=0.4)
        axes[0].plot(x, limit, **LIMIT)
        axes[0].set_ylim(canvas.span(run, mean + sd, limit, np.ones(1), floor=0))
        canvas.name(axes[0], name, y=COUNT)
        for each in axes:
            each.margins(x=0.015)
            canvas.whole_numbers(each.xaxis, 8)
            canvas.name(each, x=axis_name(atlas) * (axes is panels[-1]))
    return figure
