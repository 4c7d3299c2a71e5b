"""Draws a grid or a network, with a colour for each place.

A grid looks as its file or array does: x runs to the right, and y down from the first row.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import ListedColormap

from abm.display.core.canvas import whole_numbers
from abm.display.core.style import GREY, PALE, plain
from abm.rules.system.places import OUTSIDE, Places

_MOST_SPRUNG, _MOST_LINKS, _MOST_NAMED, _MANY = 400, 20_000, 20, 500
_LONGEST = 4  # a grid that is more times as long as it is wide is stretched across
_PIVOTS = 50


def links(places: Places) -> np.ndarray:
    """The pairs of different places that a step joins, each once."""
    pairs = np.sort(np.column_stack([places.sources, places.targets]), axis=1)
    return np.unique(pairs[(pairs[:, 0] != OUTSIDE) & (pairs[:, 0] != pairs[:, 1])], axis=0)


@lru_cache(maxsize=2)
def positions(places: Places) -> np.ndarray:
    """The centre of each place. A network without the layers x and y is laid out by its links."""
    if places.shape is not None:
        return np.column_stack(np.divmod(places.numbers, places.shape[0])[::-1]).astype(float)
    if is_located(places):
        return np.column_stack([places.layers["x"], places.layers["y"]]).astype(float)
    return _laid_out(len(places), links(places))


def is_located(places: Places) -> bool:
    """Whether the places have positions of their own."""
    if not {"x", "y"} <= places.layers.keys():
        return False
    given = np.column_stack([places.layers["x"], places.layers["y"]])
    return bool(np.isfinite(given).all() and (np.ptp(given, axis=0).any() or len(places) == 1))


def _laid_out(count: int, pairs: np.ndarray) -> np.ndarray:
    """Distances on the page follow those along links: pivot MDS, and then stress majorisation."""
    from scipy.sparse import coo_array, csgraph

    if count < 3:
        return np.column_stack([np.arange(count), np.zeros(count)])
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), (count, count))
    random = np.random.default_rng(0)
    pivots = np.arange(count) if count <= _MOST_SPRUNG else random.choice(count, _PIVOTS, False)
    steps = csgraph.shortest_path(graph.tocsr(), directed=False, unweighted=True, indices=pivots).T
    steps[np.isinf(steps)] = steps[np.isfinite(steps)].max() + 1
    squares = steps**2 - (steps**2).mean(axis=0)
    vectors, weights, _ = np.linalg.svd(squares - squares.mean(axis=1)[:, None], False)
    centres = vectors[:, :2] * np.sqrt(weights[:2])
    centres *= steps.max() / np.ptp(centres[:, 0])
    centres += random.normal(0, 0.15, centres.shape)  # parts places that have the same links
    if count <= _MOST_SPRUNG:
        pull = np.divide(1, steps**2, out=np.zeros_like(steps), where=steps > 0)
        inverse = np.linalg.pinv(np.diag(pull.sum(axis=1)) - pull)
        for _ in range(100):
            apart = np.hypot(*(centres.T[:, :, None] - centres.T[:, None]))
            push = pull * steps / np.maximum(apart, 1e-9)
            centres = inverse @ (push.sum(axis=1)[:, None] * centres - push @ centres)
    return centres


@lru_cache(maxsize=2)
def spacing(places: Places) -> float:
    """How much room a place has: the usual distance to the nearest other."""
    from scipy.spatial import KDTree

    if places.shape is not None or len(centres := np.unique(positions(places), axis=0)) < 2:
        return 1.0
    return float(np.median(KDTree(centres).query(centres, k=2)[0][:, 1]))


def frame(places: Places) -> tuple[float, float, float, float]:
    """Left, right, bottom and top."""
    if places.shape is not None:
        return -0.5, places.shape[0] - 0.5, places.shape[1] - 0.5, -0.5
    centres, margin = positions(places), 0.75 * diameter(places)
    (left, bottom), (right, top) = centres.min(axis=0) - margin, centres.max(axis=0) + margin
    return left, right, bottom, top


def proportion(places: Places) -> float:
    """The height of a drawing over its width."""
    left, right, bottom, top = frame(places)
    ratio = abs(top - bottom) / (right - left)
    return ratio if places.shape is None else float(np.clip(ratio, 1 / _LONGEST, _LONGEST))


@lru_cache(maxsize=2)
def diameter(places: Places) -> float:
    """Of a network's nodes, as they are drawn."""
    extent = np.ptp(positions(places), axis=0).max() or 1.0
    usual = (0.6 if len(places) < 100 else 0.95) * spacing(places)
    return float(np.clip(usual, 0.3 * extent / len(places) ** 0.5, extent / 5))


def as_cells(places: Places, values: np.ndarray) -> np.ndarray:
    """By y and x, with NaN where a grid has no place."""
    assert places.shape is not None
    cells = np.full(places.shape[0] * places.shape[1], np.nan)
    cells[places.numbers] = values
    return cells.reshape(places.shape[::-1])


def is_named(places: Places) -> bool:
    """Whether it is a network with few enough nodes to label."""
    return 0 < len(places.names) <= _MOST_NAMED


def draw_land(
    axes: Axes, places: Places, values: np.ndarray | None = None, **look: Any
) -> ScalarMappable:
    """Cells, or nodes and links; pale, if they have no `values`. `look` may hold cmap and norm."""
    if values is None:
        values, look = np.zeros(len(places)), {"cmap": ListedColormap([PALE])} | look
    left, right, bottom, top = edges = frame(places)
    drawn: ScalarMappable
    if places.shape is not None:
        cells = as_cells(places, values)
        smoothing = "nearest" if max(places.shape) <= _MANY else "antialiased"
        drawn = axes.imshow(cells, extent=edges, origin="upper", interpolation=smoothing, **look)
        axes.set_aspect(proportion(places) * places.shape[0] / places.shape[1])
        whole_numbers(axes.xaxis, 4)
        whole_numbers(axes.yaxis, 4)
        if places.shape[1] == 1:
            axes.set_yticks([])
    else:
        drawn = _network(axes, places, values, look)
    axes.set(xlim=(left, right), ylim=(bottom, top))
    return drawn


def _network(
    axes: Axes, places: Places, values: np.ndarray, look: dict[str, Any]
) -> ScalarMappable:
    centres, pairs, many = positions(places), links(places), len(places) > _MANY
    if len(pairs) <= _MOST_LINKS:
        width = float(np.clip(8 / max(len(pairs), 1) ** 0.5, 0.15, 0.9))
        lines = LineCollection(list(centres[pairs]), colors=GREY, linewidths=width, zorder=0.5)
        axes.add_collection(lines).set_rasterized(len(pairs) > _MANY)
    across = diameter(places)
    nodes = EllipseCollection(
        across, across, 0, units="xy", offsets=centres, offset_transform=axes.transData, **look
    )
    nodes.set(array=values, edgecolor=GREY, linewidth=0 if many else 0.5, rasterized=many, zorder=1)
    axes.add_collection(nodes)
    axes.set_aspect("equal")
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    return nodes


def short_name(name: str) -> str:
    return plain(name if len(name) <= 12 else f"{name[:11]}…")
