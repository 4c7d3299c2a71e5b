"""The age PDE of one flow as an ODE, with a polynomial in age on each of a few elements.

This is the discontinuous Galerkin method with upwind fluxes. It would ring at the jumps that a
run starts with, but near an equilibrium all is smooth, and there it is far more accurate than
cohorts. An unknown is the density at a Gauss point times that point's weight.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import block_diag

from abm.limits.age.formulas import break_ages
from abm.limits.age.reactions import Reactions
from abm.rules.system.setup import Setup

_POINTS, _WEIGHTS = legendre.leggauss(5)
_BASIS = np.linalg.inv(legendre.legvander(_POINTS, len(_POINTS) - 1))  # a column for each point


class _Grid(NamedTuple):
    """The elements of one compartment."""

    edges: np.ndarray
    ages: np.ndarray
    weights: np.ndarray
    ageing: np.ndarray  # a matrix
    inflow: np.ndarray  # how newborns are shared among the unknowns
    outflow: np.ndarray  # the flux at the greatest age, from the unknowns


_NO_AGE = _Grid(np.zeros(0), np.zeros(1), np.ones(1), np.zeros((1, 1)), np.ones(1), np.zeros(1))


def _grid(max_age: float, number: int, breaks: np.ndarray) -> _Grid:
    corners = np.concatenate([[0], breaks, [max_age]])
    pieces = np.ceil(np.diff(corners) / max_age * 4).astype(int) * number // 4
    edges = np.interp(np.arange(pieces.sum() + 1), np.cumsum([0, *pieces]), corners)
    halves = np.diff(edges) / 2
    weights = np.outer(halves, _WEIGHTS).ravel()
    left, right = legendre.legval([-1, 1], _BASIS).T
    differentiation = legendre.legval(_POINTS, legendre.legder(_BASIS))
    fluxes = np.kron(np.eye(len(halves)), np.outer(right, right))
    fluxes -= np.kron(np.eye(len(halves), k=-1), np.outer(left, right))
    padding = np.zeros(len(weights) - len(_POINTS))
    return _Grid(
        edges,
        (edges[:-1, None] + np.outer(halves, 1 + _POINTS)).ravel(),
        weights,
        np.kron(np.diag(1 / halves), differentiation) - fluxes / weights,
        np.concatenate([left, padding]),
        np.concatenate([padding, right]) / weights,
    )


class Elements:
    """The flow on about `number` elements in a lifespan, a multiple of 4, cut where rates break."""

    def __init__(self, setup: Setup, number: int) -> None:
        self.grids = [
            _grid(setup.max_ages[c], number, break_ages(setup, 0, c)) if held.aged else _NO_AGE
            for c, held in enumerate(setup.system.compartments)
        ]
        _, ages, weights, ageing, inflow, outflow = zip(*self.grids, strict=True)
        self.reactions = Reactions(setup, 0, ages, weights)
        self.starts = np.array([rows.start for rows in self.reactions.rows])
        self.owners = np.repeat(np.arange(len(ages)), [len(each) for each in ages])
        self._ageing, self._outflow = block_diag(*ageing), block_diag(*outflow)
        self._inflow = block_diag(*inflow).T

    def drift(self, y: np.ndarray) -> np.ndarray:
        """The rate of change, by unknown and column."""
        change, births = np.split(self.reactions.drift(y), [len(y)])
        births += self.reactions.births_at_max_age(y, self._outflow @ y)
        return self._ageing @ y + change + self._inflow @ births

    def densities(self, y: np.ndarray) -> np.ndarray:
        return np.add.reduceat(y, self.starts)

    def profile(self, y: np.ndarray, compartment: int, ages: np.ndarray) -> np.ndarray:
        """The density per unit age."""
        grid = self.grids[compartment]
        values = (y[self.reactions.rows[compartment]] / grid.weights).reshape(-1, len(_POINTS))
        element = np.clip(np.searchsorted(grid.edges, ages) - 1, 0, len(values) - 1)
        within = 2 * (ages - grid.edges[element]) / np.diff(grid.edges)[element] - 1
        return np.einsum("pa,ap->a", legendre.legval(within, _BASIS), values[element])

    def from_histograms(self, densities: np.ndarray, histograms: np.ndarray) -> np.ndarray:
        """The unknowns for some densities, with the ages of each aged compartment in equal bins."""
        parts, shapes = [], iter(histograms)
        for grid, density in zip(self.grids, densities, strict=True):
            shares = grid.weights
            if grid is not _NO_AGE:
                bins = next(shapes) + 1e-300
                shares = shares * bins[(grid.ages / grid.edges[-1] * len(bins)).astype(int)]
            parts.append(density * (shares / shares.sum()))
        return np.concatenate(parts)

    def from_coarser(self, other: Elements, y: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [
                y[other.reactions.rows[c]]
                if grid is _NO_AGE
                else grid.weights * other.profile(y, c, grid.ages)
                for c, grid in enumerate(self.grids)
            ]
        )
