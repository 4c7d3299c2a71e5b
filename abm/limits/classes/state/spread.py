"""A covariance of all classes in all places, as a sum of sparse outer products."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse

from abm.limits.classes.state.dual import Dual, Matrix, Part, Value, gathered


class Spread:
    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape, self._diagonal = shape, np.zeros(shape)
        self.size = self._diagonal.size
        self._terms: list[tuple[Matrix, np.ndarray, Matrix]] = []

    def linear(self, function: Callable[[Value], Iterable[Part]], at: np.ndarray) -> Matrix:
        """The matrix of a linear function: a column for what one unit of each entry gives."""
        found = gathered(function(Dual.unknown(at)), self._shape)
        if isinstance(found, Dual):
            return found.jacobian
        return sparse.csr_array((found.size, at.size))

    def alone(self, parts: Iterable[Part]) -> None:
        """Add the second moment of single individuals, each in one class and place."""
        self._diagonal += gathered(parts, self._shape)

    def outer(self, left: Matrix, weights: np.ndarray, right: Matrix | None = None) -> None:
        """Add Σ weight × left rightᵀ over the columns; with a `right`, its transpose too."""
        self._terms.append((left, weights.ravel(), left if right is None else right))
        if right is not None:
            self._terms.append((right, weights.ravel(), left))

    def work(self) -> float:
        """That `matrix` would take."""
        counts = (
            [np.bincount(side.indices, minlength=len(weights)) for side in (left, right)]
            for left, weights, right in self._terms
        )
        return float(sum(200_000 + 5 * (a @ b) + 30 * (a.sum() + b.sum()) for a, b in counts))

    def matrix(self) -> Matrix:
        total = sparse.diags_array(self._diagonal.ravel(), format="csr")
        if not self._terms:
            return total
        lefts, weights, rights = zip(*self._terms, strict=True)
        left, right = sparse.hstack(lefts, "csr"), sparse.hstack(rights, "csr")
        left.data = left.data * np.concatenate(weights)[left.indices]
        return total + left @ right.T

    def of(self, sums: np.ndarray) -> np.ndarray:
        """The covariance of some weighted sums, which are the columns."""
        total = sums.T @ (self._diagonal.reshape(-1, 1) * sums)
        for left, weights, right in self._terms:
            total += (left.T @ sums).T @ (weights[:, None] * (right.T @ sums))
        return total
