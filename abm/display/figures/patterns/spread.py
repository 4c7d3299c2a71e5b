"""Where individuals are through time, and how many places they occupy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from abm.display.core import canvas, land
from abm.display.core.canvas import LIMIT, curve, line, patch
from abm.display.core.style import GREY, colour, label, style, time_label
from abm.display.core.wording import counted, number
from abm.display.figures.patterns.atlas import Atlas, gather_places
from abm.display.figures.patterns.panels import (
    COUNT,
    along,
    axis_name,
    count_scale,
    draw_map,
    sheet_of_maps,
    title,
)
from abm.display.figures.patterns.strips import comparable_rows, draw_strip
from abm.errors import InputError

if TYPE_CHECKING:
    from abm.experiments.results.result import Result

_MOST_LISTED, _SNAPSHOTS = 30, 5  # the nodes that get a line each; the times that get a map


def has_course(atlas: Atlas) -> bool:
    """Whether places were recorded at enough times to show change."""
    return len(comparable_rows(atlas.times, atlas.stages)) > 2


def has_vacancies(atlas: Atlas) -> bool:
    """Whether any place is ever empty, among several."""
    return len(atlas.places) > 1 and bool((atlas.occupancy < 1).any())


def _course(atlas: Atlas) -> np.ndarray:
    if len(rows := comparable_rows(atlas.times, atlas.stages)) < 2:
        raise InputError("Places were recorded at one time only. Run it again with more maps=.")
    return rows


@style()
def spread(
    result: Result | Atlas, *, columns: Sequence[str] | None = None, point: int | None = None
) -> Figure:
    """Place against time, for a line or a small network; otherwise, maps at a few times.

    Args:
        columns: What to draw. By default the species that vary.
        point: Which point of a sweep.
    """
    atlas = gather_places(result, columns, point)
    listed = atlas.places.shape is None and len(atlas.places) <= _MOST_LISTED
    figure = (_strips if atlas.is_line or listed else _snapshots)(atlas, _course(atlas))
    figure.heading = "Places through time"
    figure.caption += atlas.remarks()
    return figure


def _strips(atlas: Atlas, rows: np.ndarray) -> canvas.Sheet:
    model, views, names = atlas.point.setup.model, atlas.views(), atlas.places.names
    height, left = (max(0.125 * len(names), 1.2), 1.05) if names else (1.7, 0.85)
    figure, panels = canvas.sheet(
        len(atlas.columns), len(views), height=height, across=0.25, down=0.7, left=left, right=1.1
    )
    for k, (column, axes) in enumerate(zip(atlas.columns, panels, strict=True)):
        scale = count_scale(axes[-1], COUNT, *(counts[k, rows] for counts in views.values()))
        for each, (view, counts) in zip(axes, views.items(), strict=True):
            cells, first = along(atlas, counts[k, rows]), each is axes[0]
            draw_strip(each, atlas.times[rows], np.arange(cells.shape[1] + 1) - 0.5, cells, scale)
            canvas.whole_numbers(each.yaxis)
            if names:
                each.set_yticks(range(len(names)), map(land.short_name, names))
                each.invert_yaxis()
            each.tick_params(labelleft=first)
            x = time_label(model) * (axes is panels[-1])
            canvas.name(each, x=x, y=axis_name(atlas) * (first and not names), pad=0.45)
            title(each, label(model, column) * first, view)
    figure.caption = (
        f"Individuals in each place at {len(rows):,} times{_stage(atlas, rows)}. "
        "Each row has one colour scale."
    )
    return figure


def _stage(atlas: Atlas, rows: np.ndarray) -> str:
    alike = len(set(atlas.stages[rows]) - {"start"}) == 1 and not atlas.point.setup.model.continuous
    return f", each after ‘{atlas.stages[rows[-1]]}’" * alike


def _snapshots(atlas: Atlas, rows: np.ndarray) -> canvas.Sheet:
    rows = rows[np.linspace(0, len(rows) - 1, min(_SNAPSHOTS, len(rows))).round().astype(int)]
    model, every = atlas.point.setup.model, list(atlas.views().items())
    views = dict([every[0], every[-1]])
    figure, panels = sheet_of_maps(atlas, len(atlas.columns) * len(views), len(rows), 1)
    lines = iter(panels)
    for k, column in enumerate(atlas.columns):
        shown = [counts[k, rows] for counts in views.values()]
        for (view, counts), axes in zip(views.items(), lines, strict=False):
            scale = count_scale(axes[-1], "individuals", *shown)
            for each, row in zip(axes, rows, strict=True):
                name = f"{label(model, column)}: {view}" * (each is axes[0])
                title(each, name, f"time {number(atlas.times[row], 4)}")
                draw_map(each, atlas, counts[k, row], scale, each is axes[0])
    figure.caption = (
        f"Individuals in each place{_stage(atlas, rows)}, on one colour scale for each species."
    )
    return figure


@style()
def occupancy(
    result: Result | Atlas, *, columns: Sequence[str] | None = None, point: int | None = None
) -> Figure:
    """The share of places that hold any individuals, through time.

    Args:
        columns: What to draw. By default the species that vary.
        point: Which point of a sweep.
    """
    atlas = gather_places(result, columns, point)
    model, rows, runs = atlas.point.setup.model, _course(atlas), atlas.point.replicates
    key: dict[str, Artist] = {"the run": line(color=GREY, linewidth=2)}
    if runs > 1:
        key = {f"mean of {runs:,} runs": key["the run"], "95 % of runs": patch(GREY, canvas.SHADE)}
    key |= {"limit, from half an individual": line(**LIMIT)} if atlas.solved else {}
    across = [len(part) for part in np.array_split(atlas.columns, -(-len(atlas.columns) // 4))]
    figure, panels = canvas.sheet(len(across), across, height=1.6, key=key, across=0.45, down=0.85)
    times = atlas.times[rows]
    for k, axes in enumerate(each for row in panels for each in row):
        tint = colour(model, atlas.columns[k])
        if runs > 1:
            edges = np.quantile(atlas.occupied[k, rows], [0.025, 0.975], axis=-1)
            canvas.band(axes, times, 100 * edges, tint)
        curve(axes, times, 100 * atlas.occupancy[k, rows].mean(axis=1), color=tint, linewidth=2)
        if atlas.solved:
            curve(axes, times, 100 * (atlas.limit[k, rows] >= 0.5).mean(axis=1), **LIMIT)
        axes.set_ylim(-4, 104)
        axes.margins(x=0.015)
        y = "places occupied (%)" * any(axes is row[0] for row in panels)
        canvas.name(axes, label(model, atlas.columns[k]), time_label(model), y, pad=0.4)
    figure.heading = "Occupancy"
    figure.caption = f"The share of the {counted(len(atlas.places), 'place')} that hold any."
    if atlas.solved:
        figure.caption += (
            " The limit leaves no place empty by chance, so with few individuals in a place the "
            "runs need not follow the dashes."
        )
    figure.caption += atlas.remarks()
    return figure
