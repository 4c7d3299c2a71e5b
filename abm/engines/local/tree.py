"""A tree of sums. Each node is added up anew from its children, so rounding never builds up."""

from typing import Any

import numpy as np

from abm.compiled import inline, subroutine
from abm.engines.local.world import FAN, NONE, World


def levels_for(leaves: int) -> list[int]:
    """Where each level starts, from the leaves to the root."""
    starts = [0]
    while len(starts) == 1 or leaves > 1:
        leaves = max(-(-leaves // FAN), 1)
        starts.append(starts[-1] + leaves * FAN)
    return starts


@inline
def _added(tree: np.ndarray, first: int) -> float:
    t = tree[first : first + FAN]
    return ((t[0] + t[1]) + (t[2] + t[3])) + ((t[4] + t[5]) + (t[6] + t[7]))


@subroutine
def raise_sums(w: World, group: int) -> None:
    """After a change among the leaves that share one parent."""
    w.state[0].found = NONE
    for level in range(w.state[0].levels):
        w.tree[w.levels[level + 1] + group] = _added(w.tree, w.levels[level] + group * FAN)
        group >>= 3


@inline
def add_all(w: World) -> None:
    for level in range(w.state[0].levels):
        for group in range((w.levels[level + 1] - w.levels[level]) // FAN):
            w.tree[w.levels[level + 1] + group] = _added(w.tree, w.levels[level] + group * FAN)


@inline
def _seven(t: np.ndarray, at: Any) -> Any:
    u = np.uint64
    return t[at], t[at + u(1)], t[at + u(2)], t[at + u(3)], t[at + u(4)], t[at + u(5)], t[at + u(6)]


@inline
def descend(w: World, level: int, parent: Any, mark: float) -> tuple[Any, float]:
    """The child at a mark along its parent's sum, and how far into that child the mark lies."""
    node = np.uint64(parent) * np.uint64(FAN)
    at = np.uint64(w.levels[np.uint64(level)]) + node
    a, b, c, d, e, f, g = _seven(w.tree, at)
    half = (a + b) + (c + d)
    ends = w.ends  # in memory, so that the child picks its own start with no branch
    ends[1], ends[2], ends[3], ends[4] = p, q, r, _ = a, a + b, a + b + c, half
    ends[5], ends[6], ends[7] = x, y, z = half + e, half + (e + f), half + (e + f + g)
    passed = ((p <= mark) + (q <= mark)) + ((r <= mark) + (half <= mark))
    child = np.uint64(passed + ((x <= mark) + (y <= mark) + (z <= mark)))
    if not w.tree[at + child]:  # by rounding alone
        return NONE, 0.0
    return np.int64(node + child), mark - ends[child]


@inline
def find(w: World, mark: float, lowest: int) -> tuple[Any, float]:
    """The same from the root, down to some level."""
    node = np.int64(0)
    for level in range(w.state[0].levels - 1, lowest - 1, -1):
        node, mark = descend(w, level, node, mark)
        if node < 0:
            break
    return node, mark
