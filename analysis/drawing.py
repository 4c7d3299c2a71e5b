"""Marks that the studies of the papers share. Agents are in colour, and theory is in black."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from pandas.api.typing import SeriesGroupBy

from abm.plots import PALETTE

BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, GREY, YELLOW = PALETTE
INK = "#1a1a1a"
LIMIT: dict[str, Any] = {"color": INK, "linewidth": 1.1, "linestyle": (0, (4, 2.5))}
EXACT: dict[str, Any] = {"color": INK, "linewidth": 1.0}
GUIDE: dict[str, Any] = {"color": INK, "linewidth": 0.9, "linestyle": (0, (1, 1.5))}


def panels(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, Any]:
    """A figure as wide as a page, and its axes."""
    figure = Figure(figsize=(9, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **sharing)


def key(figure: Figure, entries: Mapping[str, Artist], columns: int = 6) -> None:
    """One legend above all panels."""
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns)


def line(**look: Any) -> Line2D:
    return Line2D([], [], **look)


def dot(colour: Any) -> Line2D:
    return line(color=colour, marker="o", linestyle="")


def area(colour: Any, alpha: float = 1) -> Patch:
    return Patch(facecolor=colour, alpha=alpha, linewidth=0)


def band(axes: Axes, runs: SeriesGroupBy, colour: str) -> None:
    """The mean of each group as a line, inside the middle 90 % of its runs."""
    low, high = runs.quantile(0.05), runs.quantile(0.95)
    axes.fill_between(low.index, low, high, color=colour, alpha=0.22, linewidth=0)
    axes.plot(runs.mean(), color=colour)


def whiskers(axes: Axes, runs: SeriesGroupBy, colour: str, size: float = 4) -> None:
    """The median of each group as a dot, with a bar over the middle 90 % of its runs."""
    low, middle, high = (runs.quantile(share, "nearest") for share in (0.05, 0.5, 0.95))
    reach = np.array([middle - low, high - middle])
    axes.errorbar(
        middle.index, middle, reach, fmt="o", color=colour, markersize=size, elinewidth=1, zorder=3
    )


def count(size: float) -> str:
    """A size for a label: 1,000 in full, but 10⁶ as a power."""
    return f"{size:,.0f}" if size <= 1e4 else f"$10^{{{np.log10(size):g}}}$"
