"""Sums that follow single changes, and from which a term is drawn in proportion to its size."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any


class SumTree:
    """Each node is worked out afresh from its two children, so that no rounding builds up."""

    def __init__(self, terms: Sequence[float] = ()) -> None:
        self.fill(terms)

    def fill(self, terms: Sequence[float]) -> None:
        self.leaves = leaves = 1 << max(len(terms) - 1, 0).bit_length()
        self.nodes = nodes = [0.0] * (2 * leaves)
        nodes[leaves : leaves + len(terms)] = terms
        for node in range(leaves - 1, 0, -1):
            nodes[node] = nodes[2 * node] + nodes[2 * node + 1]

    @property
    def total(self) -> float:
        return self.nodes[1]

    def __getitem__(self, index: int) -> float:
        return self.nodes[self.leaves + index]

    def __setitem__(self, index: int, term: float) -> None:
        if index >= self.leaves:
            if not term:
                return
            self.fill(self.nodes[self.leaves :] + [0.0] * (index + 1 - self.leaves))
        nodes, node = self.nodes, self.leaves + index
        if nodes[node] != term:
            nodes[node] = term
            while node > 1:
                nodes[node >> 1] = nodes[node] + nodes[node ^ 1]
                node >>= 1

    def find(self, level: float) -> int:
        """The term at which the running sum passes `level`. It is never one that is 0."""
        nodes, node = self.nodes, 1
        while node < self.leaves:
            node *= 2
            if level >= nodes[node] and nodes[node + 1]:
                level -= nodes[node]
                node += 1
        return node - self.leaves


class Weights(SumTree):
    """A number for each seat of a pool."""

    def __init__(self) -> None:
        super().__init__()
        self.basis: Any = None  # all that they depend on, beside who sits there
        self.stale: set[int] = set()


class Pool(list[Any]):
    """The members of one compartment in one place, and the sums that are kept over them."""

    def __init__(self) -> None:
        self.sums: dict[Hashable, Weights] = {}

    def touch(self, seat: int) -> None:
        for weights in self.sums.values():
            weights.stale.add(seat)

    def weighed(self, name: Hashable, basis: Any, weigh: Callable[[Any], float]) -> Weights:
        """Only those who have changed are weighed again, unless the `basis` has changed too."""
        weights = self.sums.get(name)
        if weights is None:
            weights = self.sums[name] = Weights()
        if weights.basis != basis:
            weights.fill([weigh(member) for member in self])
            weights.basis = basis
        else:
            for seat in weights.stale:
                weights[seat] = weigh(self[seat]) if seat < len(self) else 0.0
        weights.stale.clear()
        return weights
