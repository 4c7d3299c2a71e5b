"""A grid or a network with its numbers filled in: places, and the steps between them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

OUTSIDE = -1  # where a step over an open edge leads


@dataclass(frozen=True, eq=False)
class Places:
    """Arrays are by place, and leave out the cells of a grid that have no data.

    The steps from place i are `targets[starts[i]:starts[i + 1]]`, each taken with its chance in
    `shares`. A target may come twice, and may be i itself. What the chances leave short of 1 is a
    step over a closed edge, which does not happen.
    """

    numbers: np.ndarray  # as in the `place` column: x + width × y, or the order of the nodes
    starts: np.ndarray
    targets: np.ndarray
    shares: np.ndarray
    layers: Mapping[str, np.ndarray]  # with "x" and "y" on a grid
    shape: tuple[int, int] | None = None  # a grid's width and height
    wrapped: bool = False
    names: tuple[str, ...] = ()  # of a network's nodes

    def __len__(self) -> int:
        return len(self.numbers)

    @cached_property
    def sources(self) -> np.ndarray:
        """The place that each step starts from."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @cached_property
    def inland(self) -> np.ndarray:
        """The chance that a step from each place leads to a place."""
        return np.bincount(self.sources, self.shares * (self.targets != OUTSIDE), len(self))
