"""A figure with a grid of panels.

Margins are fixed in inches, and so are the places of titles and labels. matplotlib's own layout
would measure every tick label several times a figure, which takes longer than the drawing.
"""

from __future__ import annotations

import io
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import ScaledTranslation

from abm.display.core.style import INK, plain, style
from abm.display.core.wording import number

Look = dict[str, Any]  # keywords for matplotlib

WIDTH = 9.0  # inches, as are all lengths here
LIMIT: Look = {"color": INK, "linewidth": 1.1, "linestyle": (0, (4, 2.5))}
PREDICTED: Look = {"color": INK, "linewidth": 0.9, "linestyle": (0, (1, 1.5))}
SHADE = 0.25  # the opacity of a band
_LETTER = 0.068  # the width of an average letter of a label
_KEY_ROW = 0.22


class Sheet(Figure):
    """A Figure that carries its heading and caption, and shows itself in a notebook."""

    heading = ""
    caption = ""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        with style():
            self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def sheet(
    rows: int = 1,
    columns: int | Sequence[int] = 1,
    *,
    height: float | Sequence[float] = 1.8,
    key: Mapping[str, Artist] | None = None,
    across: float = 0.95,
    down: float = 0.6,
    left: float = 0.85,
    titled: bool = True,
    right: float = 0.2,
) -> tuple[Sheet, list[list[Axes]]]:
    """A figure and its panels by row and column, with `key` as a legend along the top.

    `columns` and `height` are those of each row of panels. `across` and `down` are the gaps.
    """
    heights = np.broadcast_to(height, rows)
    key, width = key or {}, WIDTH
    per_line = _entries_per_line([len(text) for text in key], width - 0.3)
    top = (0.36 if titled else 0.14) + (0.1 + _KEY_ROW * -(-len(key) // per_line) if key else 0)
    total = top + heights.sum() + down * (rows - 1) + 0.55
    figure = Sheet(figsize=(width, total))
    panels = []
    for row, count in enumerate(np.broadcast_to(columns, rows)):
        each = (width - left - right - across * (count - 1)) / count
        bottom = total - top - heights[: row + 1].sum() - down * row
        starts = left + np.arange(count) * (each + across)
        panels.append([_panel(figure, x, bottom, each, heights[row]) for x in starts])
    if key:
        figure.legend(
            list(key.values()),
            [plain(text) for text in key],
            loc="upper center",
            ncols=per_line,
            columnspacing=1.6,
            handlelength=2.2,
            handletextpad=0.6,
        )
    return figure, panels


def _panel(figure: Figure, x: float, y: float, width: float, height: float) -> Axes:
    axes = figure.add_axes(tuple(np.divide([x, y, width, height], [*figure.get_size_inches()] * 2)))
    for axis, ticks in ((axes.xaxis, width * 2), (axes.yaxis, height * 3.3)):
        axis.set_major_locator(MaxNLocator(max(round(ticks), 3), steps=[1, 2, 5, 10]))
        _plain_numbers(axis)
    return axes


def _entries_per_line(letters: Sequence[int], width: float) -> int:
    for per_line in range(len(letters), 1, -1):
        columns = np.array_split(letters, per_line)
        if sum(0.55 + column.max() * _LETTER * 0.95 for column in columns) <= width:
            return -(-len(letters) // len(columns[0]))
    return 1


def _plain_numbers(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 7)))


def inches(axes: Axes) -> tuple[float, float]:
    """The width and height of a panel."""
    width, height = axes.get_position().size * axes.figure.get_size_inches()  # type: ignore[union-attr]
    return width, height


def _wrapped(text: str, length: float) -> str:
    room = max(int(length / _LETTER), 12)
    return plain("\n".join(textwrap.wrap(text, room, max_lines=2, placeholder="…")))


def name(axes: Axes, title: str = "", x: str = "", y: str = "", *, pad: float = 0.56) -> None:
    """Title a panel and label its axes. `pad` is the room left for the numbers of the y axis."""
    width, height = inches(axes)
    scale = axes.figure.dpi_scale_trans
    if title:
        room = max(int((width + 0.2) / (_LETTER * 1.15)), 12)
        axes.set_title(plain(title if len(title) <= room else title[: room - 1] + "…"), y=1, pad=5)
    if x:
        axes.set_xlabel(_wrapped(x, width + 0.5))
        axes.xaxis.set_label_coords(0.5, 0, axes.transAxes + ScaledTranslation(0, -0.25, scale))
    if y:
        axes.set_ylabel(_wrapped(y, height + 0.4))
        axes.yaxis.set_label_coords(0, 0.5, axes.transAxes + ScaledTranslation(-pad, 0, scale))


def whole_numbers(axis: Axis, most: int = 6) -> None:
    axis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def logarithmic(axes: Axes, which: str) -> None:
    """Put the `which` axis, "x" or "y", on a log scale. Call it once the data are drawn."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = getattr(axes, f"get_{which}lim")()
    axis.set_major_locator(
        LogLocator(
            subs=(1, 2, 5) if high < 60 * low else (1,),
            numticks=int(inches(axes)[which == "y"] * 1.6) + 2,
        )
    )
    axis.set_minor_locator(NullLocator())
    _plain_numbers(axis)


def span(*values: np.ndarray, floor: float | None = None) -> tuple[float, float]:
    """Axis limits around all the finite values, with a margin; from `floor`, if one is given."""
    joined = np.concatenate([np.ravel(part) for part in values])
    finite = joined[np.isfinite(joined)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    low = low if floor is None else floor
    reach = high - low if high > low else max(abs(high), 1.0)
    return low - (0.06 if floor is None else 0.02) * reach, low + 1.06 * reach


def colour_bar(axes: Axes, scale: ScalarMappable, text: str, *, beyond: bool = False) -> None:
    """A colour scale in the margin to the right of a panel, which needs 1.1 inches.

    It ends in a point if some values lie `beyond` its top.
    """
    figure, box = axes.figure, axes.get_position()
    inch = 1 / figure.get_figwidth()  # type: ignore[union-attr]
    bar = figure.add_axes((box.x1 + 0.12 * inch, box.y0, 0.12 * inch, box.height))
    drawn = figure.colorbar(scale, cax=bar, extend="max" if beyond else "neither")
    drawn.outline.set_visible(False)  # type: ignore[operator]
    drawn.minorticks_off()
    _plain_numbers(bar.yaxis)
    bar.set_ylabel(_wrapped(text, inches(axes)[1] + 0.4))


def shift(axes: Axes, distance: float) -> None:
    """Move a panel to the right, to make room for a colour scale before it."""
    axes.set_position(axes.get_position().translated(distance / WIDTH, 0))


def curve(axes: Axes, x: np.ndarray, y: np.ndarray, **look: Any) -> None:
    """A line that bridges the gaps in someone else's data. A lone value is a dot."""
    known = np.isfinite(y)
    if known.sum() == 1:
        look.setdefault("marker", "o")
    axes.plot(x[known], y[known], **look)


def band(axes: Axes, x: np.ndarray, edges: np.ndarray, tint: str, *, joined: bool = True) -> None:
    """Shading between a lower and an upper edge: one area, or else a bar at each x."""
    known = np.isfinite(edges[0])
    if joined and known.sum() > 1:
        axes.fill_between(x[known], *edges[:, known], color=tint, alpha=SHADE, linewidth=0)
    else:
        width = min(0.8 * 72 * inches(axes)[0] / len(x), 14)
        axes.vlines(x[known], *edges[:, known], color=tint, alpha=SHADE, linewidth=width)


def nested_widths(count: int) -> np.ndarray:
    """Line widths that fall in the order of drawing, so that lines which coincide all show."""
    return np.linspace(3.2, 1.6, count) if count > 1 else np.array([2.0])


def line(**look: Any) -> Line2D:
    """A line or marker for a legend."""
    return Line2D([], [], **look)


def patch(colour: str, alpha: float = 1) -> Patch:
    """A filled area for a legend."""
    return Patch(facecolor=colour, alpha=alpha, linewidth=0)


def key_beside(axes: Axes, key: Mapping[str, Artist]) -> None:
    """A legend in the margin to the right of a panel, which needs 3 inches."""
    texts = [_wrapped(text, 2.2) for text in key]
    axes.legend(key.values(), texts, loc="upper left", bbox_to_anchor=(1.03, 1), labelspacing=0.8)
