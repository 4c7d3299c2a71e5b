"""A tree of sums. Each node is added up anew from its children, so rounding never builds up."""

import numpy as np

from abm.compiled import inline, subroutine
from abm.engines.local.world import FAN, World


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
    for level in range(w.state[0].levels):
        w.tree[w.levels[level + 1] + group] = _added(w.tree, w.levels[level] + group * FAN)
        group >>= 3


@inline
def add_all(w: World) -> None:
    for level in range(w.state[0].levels):
        for group in range((w.levels[level + 1] - w.levels[level]) // FAN):
            w.tree[w.levels[level + 1] + group] = _added(w.tree, w.levels[level] + group * FAN)


@inline
def find(w: World, mark: float, lowest: int) -> tuple[int, float]:
    """The node of a level at a mark along the sum of all, and how far into that node it lies."""
    node, tree = np.uint64(0), w.tree
    for level in range(w.state[0].levels - 1, lowest - 1, -1):
        node <<= np.uint64(3)
        at = np.uint64(w.levels[np.uint64(level)]) + node
        half = (tree[at] + tree[at + np.uint64(1)]) + (
            tree[at + np.uint64(2)] + tree[at + np.uint64(3)]
        )
        past = mark >= half
        child, mark = np.uint64(past) << np.uint64(2), mark - half * past
        half = tree[at + child] + tree[at + child + np.uint64(1)]
        past = mark >= half
        child, mark = child + (np.uint64(past) << np.uint64(1)), mark - half * past
        half = tree[at + child]
        past = mark >= half
        node, mark = node + child + np.uint64(past), mark - half * past
        if not tree[np.uint64(w.levels[np.uint64(level)]) + node]:  # by rounding alone
            return -1, 0.0
    return np.int64(node), mark
