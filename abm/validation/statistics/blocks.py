"""Cuts a grid or a network into a few blocks of neighbouring places."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from abm.rules.system.places import OUTSIDE, Places

MOST_BLOCKS = 9


class Blocks(NamedTuple):
    of: np.ndarray  # each place's block
    words: list[str]  # for each block; they follow "in"


def blocks_of(places: Places) -> Blocks:
    return _of_network(places) if places.shape is None else _of_grid(places, *places.shape)


def _of_grid(places: Places, width: int, height: int) -> Blocks:
    """Rectangles that are as square as may be, less those that hold only holes."""
    y, x = np.divmod(places.numbers, width)
    across = min(max(round(math.sqrt(MOST_BLOCKS * width / height)), 1), width, MOST_BLOCKS)
    down = min(MOST_BLOCKS // across, height)
    _, of = np.unique(x * across // width + across * (y * down // height), return_inverse=True)
    axes = {"x": x, "y": y} if height > 1 else {"x": x}
    words = [
        " and ".join(_span(name, along[of == block]) for name, along in axes.items())
        for block in range(of.max() + 1)
    ]
    return Blocks(of, [f"the cells with {span}" for span in words])


def _span(name: str, values: np.ndarray) -> str:
    low, high = values.min(), values.max()
    return f"{name} = {low}" if low == high else f"{name} from {low} to {high}"


def _of_network(places: Places) -> Blocks:
    """Equal stretches of Cuthill and McKee's order, in which linked places lie close together."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    number, inland = len(places), places.targets != OUTSIDE
    order = np.arange(number)
    if number > MOST_BLOCKS:
        links = places.sources[inland], places.targets[inland]
        order = reverse_cuthill_mckee(csr_matrix((np.ones(inland.sum()), links), (number, number)))
    of = np.empty(number, dtype=np.int64)
    of[order] = np.arange(number) * min(MOST_BLOCKS, number) // number
    words = []
    for block in range(of.max() + 1):
        first, *others = np.flatnonzero(of == block)
        name = f"'{places.names[first]}'" if places.names else f"place {places.numbers[first]}"
        words.append(f"the block of {len(others) + 1:,} places that has {name}" if others else name)
    return Blocks(of, words)
