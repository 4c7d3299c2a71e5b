"""Arrays by row and place that may carry a sparse Jacobian.

The rules are written once, in these operations. On plain arrays they give the drift or the map. On
a `Dual` the same code gives their Jacobian, and the stoichiometry that the noise needs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

Matrix: TypeAlias = Any  # one of SciPy's sparse arrays
_NUDGE = 1e-7


class Dual:
    """Its Jacobian has a line for each entry of its value, in C order."""

    __array_ufunc__ = None

    def __init__(self, value: np.ndarray, jacobian: Matrix) -> None:
        self.value, self.jacobian, self.shape = value, jacobian, value.shape

    @classmethod
    def unknown(cls, value: np.ndarray, first: int = 0, width: int = 0) -> Dual:
        """Each entry is a variable of its own, numbered from `first` among `width`."""
        return cls(value, gather(first + np.arange(value.size), width or value.size))

    def __getitem__(self, index: Any) -> Dual:
        lines = np.arange(self.value.size).reshape(self.shape)[index]
        return Dual(self.value[index], self.jacobian[lines.ravel()])

    def __mul__(self, other: Value) -> Value:
        return _chained(self.value * plain(other), (self, plain(other)), (other, self.value))

    def __add__(self, other: Value) -> Value:
        return _chained(self.value + plain(other), (self, 1.0), (other, 1.0))

    __rmul__, __radd__ = __mul__, __add__


Value: TypeAlias = Any  # an array or a `Dual`, by row and place; either may be one for all


def plain(value: Value) -> np.ndarray:
    return value.value if isinstance(value, Dual) else value


def gather(indices: np.ndarray, width: int, weights: np.ndarray | None = None) -> Matrix:
    """The matrix that picks these entries of a vector. Its transpose adds up by index."""
    data = np.ones(len(indices)) if weights is None else weights
    return sparse.csr_array((data, indices, np.arange(len(indices) + 1)), (len(indices), width))


def _chained(value: np.ndarray, *parts: tuple[Value, Any]) -> Value:
    """The chain rule, given each operand beside the derivative with respect to it."""
    total = None
    for operand, derivative in parts:
        if isinstance(operand, Dual):
            size = operand.value.size
            lines = np.broadcast_to(np.arange(size).reshape(operand.shape), value.shape).ravel()
            factors = np.broadcast_to(derivative, value.shape).ravel()
            factors = np.where(np.isfinite(factors), factors, 0.0)
            term = gather(lines, size, factors) @ operand.jacobian
            total = term if total is None else total + term
    return value if total is None else Dual(value, total)


def through(function: Callable[..., Any], *operands: Value) -> Value:
    """A function that acts entry by entry. Its derivatives are forward differences."""
    if not any(isinstance(operand, Dual) for operand in operands):
        return function(*operands)
    values = list(map(plain, operands))
    value, parts = function(*values), []
    for k, operand in enumerate(operands):
        if isinstance(operand, Dual):
            sizes = np.abs(operand.value)
            nudge = _NUDGE * (sizes + 1e-3 * (sizes.max(initial=0) or 1))
            nudged = function(*values[:k], values[k] + nudge, *values[k + 1 :])
            parts.append((operand, (nudged - value) / nudge))
    return _chained(value, *parts)


def ratio(part: Value, whole: Value) -> Value:
    """0 where the whole is."""
    below = np.where(plain(whole) > 0, plain(whole), np.inf)
    value = plain(part) / below
    if not isinstance(part, Dual) and not isinstance(whole, Dual):
        return value
    return _chained(value, (part, 1 / below), (whole, -value / below))


def revalued(value: Value, other: np.ndarray) -> Value:
    """Other numbers with the same derivatives."""
    return Dual(other, value.jacobian) if isinstance(value, Dual) else other


def mixed(matrix: Matrix, value: Value) -> Value:
    """A linear map of the rows, the same in every place."""
    if not isinstance(value, Dual):
        return matrix @ value
    places = value.shape[1]
    whole = matrix if places == 1 else sparse.kron(matrix, sparse.eye_array(places), "csr")
    return Dual(matrix @ value.value, whole.tocsr() @ value.jacobian)


def moved(matrix: Matrix, value: Value) -> Value:
    """A linear map of the places, the same in every row."""
    result = (matrix @ plain(value).T).T
    if not isinstance(value, Dual):
        return result
    return Dual(result, sparse.kron(sparse.eye_array(len(result)), matrix, "csr") @ value.jacobian)


def taken(value: Value, rows: np.ndarray) -> Value:
    """`value[rows]`, which NumPy does far more slowly."""
    return value[rows] if isinstance(value, Dual) else value.take(rows, axis=0)


def picked(value: Value, rows: np.ndarray | None, places: np.ndarray | None = None) -> Value:
    """At some rows and places. What is one for all stays so."""
    if rows is not None and value.shape[0] > 1:
        value = taken(value, rows)
    return value[:, places] if places is not None and value.shape[1] > 1 else value


Part: TypeAlias = tuple[np.ndarray, Value]  # some distinct classes, and amounts by those and place


def gathered(parts: Iterable[Part], shape: tuple[int, int]) -> Value:
    """The sum of some parts, by class and place."""
    total, lines, jacobians = np.zeros(shape), [], []
    for classes, amounts in parts:
        total[classes] += plain(amounts)
        if isinstance(amounts, Dual):
            lines.append((classes[:, None] * shape[1] + np.arange(shape[1])).ravel())
            jacobians.append(amounts.jacobian)
    if not jacobians:
        return total
    adding = gather(np.concatenate(lines), total.size).T.tocsr()
    return Dual(total, adding @ sparse.vstack(jacobians, "csr"))


class Adder:
    """Adds up amounts by the class that each belongs to, each with its weight."""

    def __init__(self, classes: np.ndarray, weights: np.ndarray | None = None,
                 rows: np.ndarray | None = None, count: int = 0) -> None:  # fmt: skip
        """With `rows`, each entry takes its amount from that one of `count` rows."""
        self.classes, lines = np.unique(classes, return_inverse=True)
        if rows is None:
            rows, count = np.arange(len(classes)), len(classes)
        data = np.ones(len(rows)) if weights is None else weights
        self.matrix = sparse.csr_array((data, (lines, rows)), (len(self.classes), count))
        self.matrix.eliminate_zeros()

    def __call__(self, amounts: Value) -> Part:
        return self.classes, mixed(self.matrix, amounts)


def runs(firsts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some ranges, one after another: the range that each entry is of, and the entry."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (firsts - np.cumsum(counts) + counts)[owners]
