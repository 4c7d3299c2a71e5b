"""Solves the master equation of a flow by uniformisation.

That adds and multiplies only positive numbers, so a probability of 1e-20 keeps its digits. Where
some rates are far above the rest, the matrix of a short time is squared instead, which does too.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import gammaln

from abm.compiled import kernel
from abm.errors import RunError

_MOST_DENSE = 2500  # states
_SHORT = 8.0  # jumps expected in the time whose matrix is squared
_PRODUCT = 0.1  # the work of one term in a product of dense matrices


@kernel(allocates=False)
def _mix(
    starts: np.ndarray,
    targets: np.ndarray,
    reach: np.ndarray,
    chances: np.ndarray,
    weights: np.ndarray,
    floor: float,
    vectors: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Each vector becomes the weighted sum of its images under 0, 1, 2, … jumps."""
    count = vectors.shape[1]
    for v in range(len(vectors)):
        for i in range(count):
            spare[0, i], spare[1, i], vectors[v, i] = vectors[v, i], 0.0, 0.0
        low, high = 0, count
        for jump in range(len(weights)):
            now, after, first, last = spare[jump % 2], spare[1 - jump % 2], count, -1
            for i in range(low, high):
                mass = now[i]
                now[i] = 0.0
                if mass > floor:
                    vectors[v, i] += weights[jump] * mass
                    for k in range(starts[i], starts[i + 1]):
                        after[targets[k]] += mass * chances[k]
                    first = min(first, reach[0, i])
                    last = max(last, reach[1, i])
            low, high = first, last + 1


class Pattern:
    """Where the entries of a matrix lie, row by row, with the diagonal given last."""

    def __init__(self, source: np.ndarray, target: np.ndarray, count: int) -> None:
        every = np.arange(count)
        source, target = np.append(source, every), np.append(target, every)
        self.order = np.lexsort((target, source))
        self.targets = target[self.order].astype(np.uint64)
        self.starts = np.searchsorted(source[self.order], np.arange(count + 1)).astype(np.uint64)
        ends = self.starts.astype(np.int64)
        self.reach = self.targets[np.array([ends[:-1], ends[1:] - 1])].astype(
            np.int64
        )  # of each row


class Generator:
    """The rates of a flow's transitions. Those that `exits` has and `rates` lacks lose their mass.

    Args:
        tail: Probabilities below about this are dropped.
    """

    def __init__(self, pattern: Pattern, rates: np.ndarray, exits: np.ndarray, tail: float) -> None:
        self.pattern, self.rates, self.exits, self.tail = pattern, rates, exits, tail
        self.fastest = float(exits.max()) or 1.0
        self.chances = np.append(rates, self.fastest - exits)[pattern.order] / self.fastest
        self._matrix = math.nan, np.zeros(0)  # the latest, with its time

    def _halvings(self, length: float, vectors: int) -> tuple[int, int]:
        """Of the time: those undone by squaring, and those by applying a matrix repeatedly."""
        every = math.ceil(math.log2(max(self.fastest * length / _SHORT, 1)))
        repeated = min(int(math.log2(max(len(self.exits) / 3 / vectors, 1))), every)
        return every - repeated, repeated

    def _works(self, length: float, vectors: int) -> tuple[float, float]:
        """Of jumping, and of squaring."""
        jumps, count, entries = self.fastest * length, len(self.exits), len(self.chances)
        squarings, repeated = self._halvings(length, vectors)
        making = _PRODUCT * count**3 * squarings + 30 * count * entries + 1e5
        dense = 3 * _PRODUCT * count**2 * vectors * 2**repeated
        dense += making * (self._matrix[0] != length / 2**repeated)
        affordable = count <= _MOST_DENSE and squarings + repeated < 45
        return (jumps + 10 * jumps**0.5 + 10) * entries * vectors, dense if affordable else math.inf

    def work(self, length: float, vectors: int) -> float:
        if length == math.inf:
            return (1e3 + 10 * vectors) * len(self.chances)
        return min(self._works(length, vectors))

    def after(self, vectors: np.ndarray, length: float) -> np.ndarray:
        if length == math.inf:
            return self._at_rest(vectors)
        jumping, squaring = self._works(length, len(vectors))
        if jumping <= squaring:
            return self._jumped(vectors.copy(), self.fastest * length)
        squarings, repeated = self._halvings(length, len(vectors))
        if self._matrix[0] != (part := length / 2**repeated):
            matrix = self._jumped(np.eye(len(self.exits)), self.fastest * part / 2**squarings)
            for _ in range(squarings):
                matrix[matrix < 1e-150] = 0  # their products would be subnormal, and slow
                matrix = matrix @ matrix
            self._matrix = part, matrix
        for _ in range(2**repeated):
            vectors = vectors @ self._matrix[1]
        return vectors

    def _jumped(self, vectors: np.ndarray, expected: float) -> np.ndarray:
        if not expected:
            return vectors
        depth = -math.log(self.tail)
        jumps = np.arange(int(expected + math.sqrt(2 * expected * depth) + depth) + 1)
        weights = np.exp(jumps * math.log(expected) - expected - gammaln(jumps + 1))
        weights[weights < self.tail] = 0
        weights = weights[: np.flatnonzero(weights)[-1] + 1] / weights.sum()
        pattern, spare = self.pattern, np.empty((2, vectors.shape[1]))
        floor = self.tail * 1e-4
        places = pattern.starts, pattern.targets, pattern.reach
        _mix(*places, self.chances, weights, floor, vectors, spare)
        return vectors

    def _at_rest(self, vectors: np.ndarray) -> np.ndarray:
        """From the expected visits to each state, in the chain of jumps."""
        count, pattern = len(self.exits), self.pattern
        rates = np.append(self.rates, np.zeros(count))[pattern.order]
        places = pattern.targets.astype(np.int64), pattern.starts.astype(np.int64)
        leaving = sparse.diags_array(1 / np.where(self.exits > 0, self.exits, 1))
        jumps = leaving @ sparse.csr_array((rates, *places), (count, count))
        try:
            solver = splu((sparse.eye_array(count) - jumps).T.tocsc(), diag_pivot_thresh=0)
            visits = solver.solve(vectors.T.copy()).T
        except RuntimeError:
            visits = np.full(vectors.shape, np.inf)
        if not np.abs(visits).max() < 1e10:
            raise RunError("A flow of infinite length never comes to rest. Give it a finite one.")
        return np.ascontiguousarray(np.maximum(visits, 0) * (self.exits == 0))
