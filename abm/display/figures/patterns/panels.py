"""What the figures of places share: their layout, scales and titles."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from abm.display.core import canvas, land
from abm.display.core.style import INK, plain
from abm.display.figures.patterns.atlas import Atlas

COUNT = "individuals in a place"
GAP, BAR, _TALLEST = 0.14, 0.95, 2.6  # inches
_SHOWN = 0.98  # of a run's occupied places, at least, lie within a colour scale


def count_scale(axes: Axes, text: str, run: np.ndarray, *others: np.ndarray) -> ScalarMappable:
    """It is drawn beside `axes`. The few fullest places of one run would leave all else dark."""
    usual = np.quantile(run[run > 0], _SHOWN, method="higher") if run.any() else 0
    top = max(usual, 1, *(np.nanmax(each, initial=0) for each in others))
    scale = ScalarMappable(Normalize(0, top), "viridis")
    canvas.colour_bar(axes, scale, text, beyond=bool(run.max() > top))
    return scale


def sheet_of_maps(
    atlas: Atlas, rows: int, across: int, bars: int
) -> tuple[canvas.Sheet, list[list[Axes]]]:
    """Panels in the proportions of the land, with room for `bars` colour scales in each row."""
    ratio, gaps = land.proportion(atlas.places), GAP * (across - 1)
    left = 0.5 if atlas.places.shape else 0.15
    width = min((canvas.WIDTH - left - bars * BAR - gaps) / across, _TALLEST / ratio, 3.4)
    right = canvas.WIDTH - left - gaps - width * across
    height = max(width * ratio, 0.9)
    return canvas.sheet(rows, across, height=height, across=GAP, down=0.62, left=left, right=right)


def draw_map(
    axes: Axes, atlas: Atlas, values: np.ndarray, scale: ScalarMappable, first: bool
) -> None:
    land.draw_land(axes, atlas.places, values, norm=scale.norm, cmap=scale.cmap)
    if first and land.is_named(atlas.places):  # the names would not fit, so captions list them
        shades = np.nan_to_num(values) / scale.get_clim()[1]
        for place, ((x, y), shade) in enumerate(
            zip(land.positions(atlas.places), shades, strict=True)
        ):
            tint = INK if shade > 0.6 else "white"
            axes.text(x, y, str(place), size=5.5, color=tint, ha="center", va="center_baseline")
    axes.tick_params(labelleft=first)
    if atlas.places.shape:
        axes.spines[:].set_visible(True)
    if _has_holes(atlas):
        axes.patch.set(hatch="//////", edgecolor="#c8c8c8", linewidth=0)


def _has_holes(atlas: Atlas) -> bool:
    return atlas.places.shape is not None and len(atlas.places) < math.prod(atlas.places.shape)


def orientation(atlas: Atlas) -> str:
    if atlas.places.shape is None:
        own = land.is_located(atlas.places)
        said = " Places lie at their x and y." if own else " Only the links place the dots."
        if not land.is_named(atlas.places):
            return said
        named = [f"{k} {name}" for k, name in enumerate(atlas.places.names) if name != str(k)]
        return said + f" They are {', '.join(named)}." * bool(named)
    holes = " Hatched cells are not part of the land." * _has_holes(atlas)
    return f" x runs to the right and y down, as in a layer's file.{holes}"


def title(axes: Axes, name: str, view: str) -> None:
    """A map is too narrow for both on one line."""
    canvas.name(axes, view)
    axes.set_title(axes.get_title("left"), y=1, pad=4, weight="normal", size=8.5)
    if name:
        above = {"xycoords": "axes fraction", "textcoords": "offset points", "xytext": (0, 17)}
        axes.annotate(plain(name), (0, 1), weight="bold", size=9.5, **above)  # type: ignore[arg-type]


def along(atlas: Atlas, values: np.ndarray) -> np.ndarray:
    """By (…, cell of the line), with NaN in its holes."""
    if atlas.places.shape is None:
        return values
    cells = np.full((*values.shape[:-1], max(atlas.places.shape)), np.nan)
    cells[..., atlas.places.numbers] = values
    return cells


def axis_name(atlas: Atlas) -> str:
    shape = atlas.places.shape
    return "place" if shape is None else "place (x)" if shape[1] == 1 else "place (y)"
