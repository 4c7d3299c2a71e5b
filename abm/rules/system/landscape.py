"""Works out the places of a grid or a network, and the steps between them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from abm.rules.language.grid import Grid
from abm.rules.language.network import Network
from abm.rules.language.parameters import Value
from abm.rules.language.space import Space
from abm.rules.model.values import constant
from abm.rules.system.places import OUTSIDE, Places

_DIRECTIONS = ((-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, -1), (-1, 1), (1, 1))


def places_of(space: Space | None, values: Mapping[str, Value]) -> Places | None:
    """Setups with the same places share one object, whose arrays nobody may change."""
    if isinstance(space, Grid):
        width, height = (constant(side, values) for side in space.formulas)
        return _cells(space, int(width), int(height))
    return _nodes(space) if isinstance(space, Network) else None


def _starts(steps: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(steps)])


@lru_cache(maxsize=4)
def _cells(grid: Grid, width: int, height: int) -> Places:
    known = np.ones(width * height, bool)
    for layer in grid.layers.values():
        known &= ~np.isnan(layer.values.ravel())
    numbers = np.flatnonzero(known)
    index = np.full(width * height, OUTSIDE)
    index[numbers] = np.arange(len(numbers))
    wrapped, rows = grid.edges == "wrapped", index.reshape(height, width)
    framed = np.pad(rows, 1, "wrap") if wrapped else np.pad(rows, 1, constant_values=OUTSIDE)
    directions = _DIRECTIONS[: grid.neighbours if height > 1 else 2]
    y, x = np.divmod(numbers, width)
    targets = np.stack([framed[y + 1 + dy, x + 1 + dx] for dx, dy in directions], axis=1)
    taken = (targets != OUTSIDE) | (grid.edges == "open")
    layers = {"x": x.astype(float), "y": y.astype(float)}
    layers |= {name: layer.values.ravel()[numbers] for name, layer in grid.layers.items()}
    starts = _starts(taken.sum(axis=1))
    shares = np.full(starts[-1], 1 / len(directions))
    return Places(numbers, starts, targets[taken], shares, layers, (width, height), wrapped)


@lru_cache(maxsize=4)
def _nodes(network: Network) -> Places:
    links, count = network.links.values, len(network.names)
    links = links[links[:, 2] > 0]
    if not network.directed:
        links = np.concatenate([links, links[links[:, 0] != links[:, 1]][:, [1, 0, 2]]])
    pairs, which = np.unique(links[:, :2].astype(np.int64) @ [count, 1], return_inverse=True)
    sources, targets = np.divmod(pairs, count)
    weights = np.bincount(which, links[:, 2], len(pairs))
    shares = weights / np.bincount(sources, weights, count)[sources]
    layers = {name: layer.values.copy() for name, layer in network.layers.items()}
    whole = {name: values for name, values in layers.items() if np.isfinite(values).all()}
    starts = _starts(np.bincount(sources, minlength=count))
    return Places(np.arange(count), starts, targets, shares, whole, names=network.names)
