"""The panels of inputs beneath the counts, and of the share of variance that they cause."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from abm.display.core import canvas
from abm.display.core.canvas import curve
from abm.display.core.inputs import Input
from abm.display.core.style import GREY, INK
from abm.display.figures.ensemble import Ensemble

MOST_INPUTS, HEIGHT = 4, 0.9


def draw_input(axes: Axes, held: Input) -> None:
    """One that differs between runs is drawn as in the first, within the band of them all."""
    edges = held.values[:1]
    if len(held.values) > 1:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            quantile = np.nanquantile if np.isnan(held.values).any() else np.quantile
            edges = quantile(held.values, [0.025, 0.975], axis=0)
        canvas.band(axes, held.times, edges, GREY)
    axes.plot(held.times, held.values[0], color=INK, linewidth=0.9)
    axes.set_ylim(canvas.span(edges, held.values[0]))


def draw_shares(axes: Axes, runs: Ensemble, columns: Sequence[str], rows: np.ndarray) -> None:
    for column, tint in runs.colours(list(columns)).items():
        share = 100 * runs.get(column, "environmental")[rows]
        curve(axes, runs.times[rows], share, color=tint)
    axes.set_ylim(-4, 104)
    axes.set_yticks([0, 50, 100])
