"""The values of each trait that the limit tells apart, and how new values are dealt to them.

With a step, these are the steps. Without, they are *atoms*, which are single values that many
individuals share, and the nodes of a grid for all the rest. A value between two nodes is split
between them so as to keep its mean, which leaves an error of second order in the spacing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import sympy
from scipy import sparse, special

from abm.limits.classes.state.dual import Matrix, runs
from abm.limits.classes.state.formulas import (
    breaks,
    channels_of,
    evaluated,
    steady_values,
    symbols_of,
)
from abm.rules.laws.choice import Choice
from abm.rules.laws.continuous import Beta, ContinuousLaw, Gamma, LogNormal, Normal, Uniform
from abm.rules.laws.law import Law
from abm.rules.system.channels import Drawn
from abm.rules.system.scales import SLACK, Scale
from abm.rules.system.setup import Setup

COARSEST = 10  # intervals of a trait or a lifespan at level 0; each level doubles them
_MOST_ATOMS, _FEW_ATOMS, _MOST_PRODUCTS = 256, 32, 1_000_000
_CLOSE = 1e-9  # of a trait's range
_TAIL = 1e-14  # of a law, which is left on the outermost node that the rest reaches


@dataclass(frozen=True, eq=False)
class Axis:
    scale: Scale
    atoms: np.ndarray
    grid: np.ndarray  # empty where the atoms are all that there can be

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(np.append(self.atoms, self.grid), kind="stable")

    @cached_property
    def values(self) -> np.ndarray:
        """Of its classes, in order. An atom comes before a node of the same value."""
        return np.append(self.atoms, self.grid)[self._order]

    @cached_property
    def is_atom(self) -> np.ndarray:
        return self._order < len(self.atoms)

    @cached_property
    def _borders(self) -> np.ndarray:
        """Above each class, the greatest value that is rounded to it."""
        halfway = (self.values[1:] + self.values[:-1]) / 2
        return np.append(halfway - SLACK * self.scale.step, np.inf)

    def band(self, drawn: Any) -> tuple[np.ndarray, np.ndarray]:
        """By row, the first class that a value or a law can reach in any place, and how many."""
        if isinstance(drawn, Normal):
            reach = -special.ndtri(_TAIL) * drawn.sd
            least, most = drawn.mean - reach, drawn.mean + reach
        elif isinstance(drawn, Choice):
            least, most = drawn.support
        elif isinstance(drawn, Law):
            least, most = drawn.quantile(_TAIL), drawn.quantile(1 - _TAIL)
        else:
            least = most = drawn
        least, most = np.fmin.reduce(least, axis=1), np.fmax.reduce(most, axis=1)
        if not len(self.grid):
            first, last = (self._borders.searchsorted(np.nan_to_num(v)) for v in (least, most))
        else:
            below = np.maximum(self.grid.searchsorted(least, "right") - 1, 0)
            above = np.minimum(self.grid.searchsorted(most), len(self.grid) - 1)
            first = self.values.searchsorted(self.grid[below])
            last = self.values.searchsorted(self.grid[above], "right") - 1
        return first, np.maximum(last - first, 0) + 1

    def up_to(self, classes: np.ndarray, drawn: Any, of_atoms: Any) -> np.ndarray:
        """The chance of these classes or lower ones. Only what is `of_atoms` can be an atom."""
        if isinstance(drawn, Choice):
            parts = (weight * self.up_to(classes, value, of_atoms) for value, weight in drawn.table)
            return np.asarray(sum(parts) / sum(drawn.weights))
        border = self._borders[classes]
        if isinstance(drawn, Law) and not (len(self.grid) and isinstance(drawn, ContinuousLaw)):
            return np.asarray(drawn.cumulative(np.minimum(border, self.scale.high)))
        if not len(self.grid):
            return np.asarray((drawn <= border) * 1.0)
        node = np.cumsum(~self.is_atom)[classes]  # the next one above
        ends = np.concatenate([[-np.inf], self.grid, [np.inf]])
        low, high = ends[node], ends[node + 1]
        if isinstance(drawn, Law):
            width = high - low
            spread = (_shortfall(drawn, high) - _shortfall(drawn, low)) / width
            narrow = width < 10 * _CLOSE * (self.scale.high - self.scale.low)
            if narrow.any():
                spread = np.where(narrow, drawn.cumulative(np.where(narrow, low, 0)), spread)
            spread = np.where(np.isfinite(width), spread, high == np.inf)
            if np.all(drawn.variance):
                return np.asarray(spread)
            return np.where(drawn.variance > 0, spread, self.up_to(classes, drawn.mean, of_atoms))
        value = self.scale.settle(drawn)
        split = np.where(np.isfinite(high - low), (high - value) / (high - low), high == np.inf)
        split = np.clip(split, 0, 1)
        if not len(self.atoms):
            return split
        close = _CLOSE / 10 * (self.scale.high - self.scale.low)
        nearest = np.minimum(self.atoms.searchsorted(value - close), len(self.atoms) - 1)
        on_atom = of_atoms & (np.abs(self.atoms[nearest] - value) <= close)
        return np.where(on_atom, classes >= np.flatnonzero(self.is_atom)[nearest], split)

    @cached_property
    def bins(self) -> Matrix:
        """By bin and class. A node stands for the values that are nearer to it than to others."""
        edges, atoms = self.scale.edges, np.flatnonzero(self.is_atom)
        lines, classes, shares = self.scale.bin_of(self.atoms), atoms, np.ones(len(atoms))
        if len(self.grid):
            cells = np.concatenate([edges[:1], (self.grid[1:] + self.grid[:-1]) / 2, edges[-1:]])
            nodes, bins, parts = overlaps(cells[:-1], cells[1:], edges)
            lines, shares = np.append(lines, bins), np.append(shares, parts)
            classes = np.append(classes, np.flatnonzero(~self.is_atom)[nodes])
        return sparse.csr_array((shares, (lines, classes)), (len(edges) - 1, len(self.values)))


def overlaps(lows: np.ndarray, highs: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each interval, beside each bin that it overlaps and the share of it that lies there."""
    first = np.clip(edges.searchsorted(lows, "right") - 1, 0, len(edges) - 2)
    last = np.clip(edges.searchsorted(highs) - 1, first, len(edges) - 2)
    owners, bins = runs(first, last - first + 1)
    common = np.minimum(highs[owners], edges[bins + 1]) - np.maximum(lows[owners], edges[bins])
    return owners, bins, np.maximum(common, 0) / (highs - lows)[owners]


def _shortfall(law: Any, bound: np.ndarray) -> np.ndarray:
    """E max(bound − value, 0): the integral of a continuous law's distribution function."""
    if isinstance(law, Normal):
        score = (bound - law.mean) / law.sd
        density = np.exp(-score * score / 2) / math.sqrt(2 * math.pi)
        return np.asarray(law.sd * (score * special.ndtr(score) + density))
    if isinstance(law, Uniform):
        inside = np.clip(bound, law.low, law.high) - law.low
        return np.asarray(inside**2 / (2 * (law.high - law.low)) + np.maximum(bound - law.high, 0))
    # The rest go by the law that weighs each value by itself, which is of the same family.
    above = np.maximum(bound, 0)
    if isinstance(law, LogNormal):
        score = np.log(above / law.median) / law.sigma
        below, weighted = special.ndtr(score), special.ndtr(score - law.sigma)
    elif isinstance(law, Gamma):
        shape, scaled = law.mean**2 / law.variance, above * law.mean / law.variance
        below, weighted = special.gammainc(shape, scaled), special.gammainc(shape + 1, scaled)
    else:
        assert isinstance(law, Beta)
        whole, share = law.mean * (1 - law.mean) / law.variance - 1, np.minimum(above, 1)
        a, b = law.mean * whole, (1 - law.mean) * whole
        below, weighted = special.betainc(a, b, share), special.betainc(a + 1, b, share)
    return np.asarray(above * below - law.mean * weighted)


def steps_of(setup: Setup) -> int:
    """The most that any trait has."""
    return max((scale.steps for scale in setup.scales), default=0)


class Axes:
    """Those of a setup's traits, at any level of refinement."""

    def __init__(self, setup: Setup) -> None:
        self._setup, traits = setup, setup.system.traits
        self._known = steady_values(setup)
        self._traits = {s: k for k, trait in enumerate(traits) for s in (trait.own, trait.partner)}
        self._atoms = [scale.low + scale.step * np.arange(scale.steps) for scale in setup.scales]
        self.gridded: set[int] = set()
        self._find_atoms()
        self._breaks = {
            k: breaks(setup, (trait.own, trait.partner), scale.low, scale.high)
            for k, (trait, scale) in enumerate(zip(traits, setup.scales, strict=True))
            if k in self.gridded
        }

    def at(self, level: int) -> list[Axis]:
        scales = enumerate(self._setup.scales)
        return [Axis(scale, self._atoms[k], self._grid(k, scale, level)) for k, scale in scales]

    def _grid(self, k: int, scale: Scale, level: int) -> np.ndarray:
        """Even between the values at which a formula breaks, with a node on each side of those."""
        if k not in self.gridded:
            return np.zeros(0)
        span, pieces = scale.high - scale.low, []
        for low, high in pairwise([scale.low, *self._breaks[k], scale.high]):
            number = math.ceil(COARSEST * (high - low) / span - _CLOSE) * 2**level
            pieces.append(np.linspace(low, high, number + 1))
        for before, after in pairwise(pieces):
            before[-1] -= _CLOSE * span
            after[0] += _CLOSE * span
        return np.concatenate(pieces)

    def _find_atoms(self) -> None:
        """All that sure values lead to, if these are few; otherwise the first of them."""
        setup = self._setup
        given = [(k, trait.start) for k, trait in enumerate(setup.system.traits)]
        for channel in channels_of(setup.system):
            new = (*channel.sets, *(each for young in channel.offspring for each in young.traits))
            given += [(each.trait, each.value) for each in new]
        given = [(k, drawn) for k, drawn in dict.fromkeys(given) if not setup.scales[k].step]
        firsts: dict[int, np.ndarray] = {}
        endless: set[int] = set()
        while True:
            before, found = (list(map(len, self._atoms)), len(self.gridded)), list(self._atoms)
            for k, drawn in given:
                if k not in endless:
                    found[k] = np.concatenate([found[k], *self._sure(k, drawn)])
            for k in {k for k, _ in given} - endless:
                scale = setup.scales[k]
                values = scale.settle(found[k][np.isfinite(found[k])])
                shares = ((values - scale.low) / ((scale.high - scale.low) or 1)).round(12)
                self._atoms[k] = values[np.unique(shares, return_index=True)[1]]
                if not len(firsts.get(k, ())):
                    firsts[k] = self._atoms[k]
                if len(self._atoms[k]) > (_FEW_ATOMS if k in self.gridded else _MOST_ATOMS):
                    self._atoms[k] = firsts[k] if len(firsts[k]) <= _FEW_ATOMS else np.zeros(0)
                    endless.add(k)
                    self.gridded.add(k)
            if before == (list(map(len, self._atoms)), len(self.gridded)):
                return

    def _sure(self, k: int, drawn: Drawn) -> Iterator[np.ndarray]:
        """The values that it gives a trait from atoms. Any others call for a grid."""
        scale, formulas = self._setup.scales[k], [drawn]
        if isinstance(drawn, Choice):
            formulas = list(drawn.values)
        elif isinstance(drawn, ContinuousLaw):
            variance = sympy.sympify(drawn.variance)
            if not symbols_of([variance]) <= self._known.keys() or evaluated(variance, self._known):
                self.gridded.add(k)
                return
            formulas = [drawn.mean]
        elif isinstance(drawn, Law):
            first = max(math.floor(scale.low), 0)
            yield np.arange(
                first, max(min(math.ceil(scale.high), first + _MOST_ATOMS), first) + 1.0
            )
            return
        places, layers = self._setup.places, self._setup.system.layers
        known = self._known | {one.symbol: places.layers[one.name] for one in layers if places}
        for formula in formulas:
            read = [s for s in symbols_of([formula]) if s not in known]
            held = [self._atoms[self._traits[s]] for s in read if s in self._traits]
            local = len(places or [0]) if symbols_of([formula]) - {*read, *self._known} else 1
            if len(held) < len(read) or math.prod(map(len, held)) * local > _MOST_PRODUCTS:
                self.gridded.add(k)
                continue
            if any(self._traits[s] in self.gridded for s in read):
                self.gridded.add(k)
            crossed = (each[..., None] for each in np.ix_(*held))
            yield np.ravel(evaluated(formula, known | dict(zip(read, crossed, strict=True))))
