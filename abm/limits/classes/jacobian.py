"""The Jacobian of a flow or a map: a sparse part, and one of low rank through sums of classes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from abm.limits.classes.state.dual import Dual, Matrix, Value, plain
from abm.limits.classes.state.reading import Scene

_FEW_ENTRIES, _FEW_CLASSES = 300_000, 3000
_WIDEST_BAND, _MOST_IN_BAND = 2500, 100_000_000


class Jacobian(NamedTuple):
    """`direct + by_sums @ sums`."""

    direct: Matrix
    by_sums: Matrix
    sums: Matrix

    @classmethod
    def of(cls, function: Callable[[Scene], Value], scene: Scene) -> Jacobian:
        x, classes = plain(scene.x), scene.world.classes
        counting = Scene(scene.world, x, scene.inputs, scene.time)
        before = classes.work
        function(counting)
        classes.work += 30 * (classes.work - before)
        dual = Scene(scene.world, x, scene.inputs, scene.time, counting.variables)
        found, nothing = function(dual), sparse.csr_array((x.size, dual.width))
        whole = found.jacobian if isinstance(found, Dual) else nothing
        sums = sparse.vstack([nothing[:0], *dual.sums], "csr")
        return cls(whole[:, : x.size], whole[:, x.size : dual.variables], sums[:, : x.size])

    @property
    def entries(self) -> int:
        return int(sum(part.nnz for part in self))

    def transposed(self) -> Jacobian:
        return Jacobian(self.direct.T.tocsr(), self.sums.T.tocsr(), self.by_sums.T.tocsr())

    def times(self, columns: np.ndarray) -> np.ndarray:
        found = self.direct @ columns
        if self.by_sums.nnz:
            found += self.by_sums @ (self.sums @ columns)
        return np.asarray(found)

    def speed(self) -> float:
        """Near a bound on its eigenvalues: the growth of a vector under its absolute values."""
        absolute, vector = Jacobian(*map(abs, self)), np.ones(self.direct.shape[0])
        for _ in range(3):
            vector = absolute.times(vector)
            vector = vector / (vector.max() or 1) + 1e-3
        return float(absolute.times(vector).max())

    def dense(self) -> np.ndarray:
        return np.asarray(self.direct.toarray() + self.by_sums @ self.sums.toarray())

    def for_newton(self) -> Matrix:
        """Less the sums that would fill it in, which may slow a solver but cannot bias it."""
        size = self.direct.shape[0]
        fill = np.bincount(self.by_sums.indices, minlength=self.sums.shape[0])
        fill = fill * np.diff(self.sums.indptr)
        order = np.argsort(fill)
        room = _FEW_ENTRIES + 3 * (size + self.direct.nnz)
        kept = order[: np.searchsorted(np.cumsum(fill[order]), room)]
        return (self.direct + self.by_sums[:, kept] @ self.sums[kept]).tocsc()


def factoring_work(matrix: Matrix) -> float:
    """A guess at the work of its LU factors, from its band. It is infinite if they may not fit."""
    size = matrix.shape[0]
    ranks, entries = np.argsort(reverse_cuthill_mckee(matrix.tocsr())), matrix.tocoo()
    widths = np.zeros(size)
    np.maximum.at(widths, entries.row, np.abs(ranks[entries.row] - ranks[entries.col]))
    band = float(np.median(widths))
    if size > _FEW_CLASSES and (band > _WIDEST_BAND or size * band > _MOST_IN_BAND):
        return np.inf
    return 1000.0 * size + 100 * matrix.nnz + 30 * size * band + band**3
