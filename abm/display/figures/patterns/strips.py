"""A distribution through time, as a strip of colour."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

_MOST_ROWS = 600


def comparable_rows(times: np.ndarray, stages: np.ndarray) -> np.ndarray:
    """One row for each time. Over several seasons, only the start and the stage that ends them."""
    rows = np.flatnonzero((stages == stages[-1]) | (stages == "start"))
    rows = rows if len(rows) > 4 else np.arange(len(times))
    rows = rows[np.append(np.diff(times[rows]) > 0, True)]
    return rows[:: -len(rows) // _MOST_ROWS][::-1]


def draw_strip(
    axes: Axes, times: np.ndarray, edges: np.ndarray, values: np.ndarray, scale: ScalarMappable
) -> None:
    """`values` are by time and bin. Each fills the time that is nearest to it."""
    between = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    mesh = axes.pcolormesh(between, edges, values.T, rasterized=True)
    mesh.set(norm=scale.norm, cmap=scale.cmap)
