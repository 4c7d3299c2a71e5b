"""The classes that the limit tells apart in each place, and the steps between places."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import numpy as np
import sympy
from scipy import sparse

from abm.limits.classes.state.axes import Axis
from abm.limits.classes.state.dual import Matrix, Value, gather, moved, plain, ratio, runs
from abm.limits.core.trajectory import NoLimit
from abm.rules.system.channels import AGE, PARTNER_AGE
from abm.rules.system.places import OUTSIDE, Places
from abm.rules.system.setup import Setup

MOST_CLASSES = 1_000_000  # over all places
MOST_TERMS = 10_000_000  # that one rule may have, over all places


def afford(terms: float, rule: str) -> None:
    if terms > MOST_TERMS:
        raise NoLimit(
            f"There is no limit, as {rule} would take {terms:,.0f} terms, and the most is "
            f"{MOST_TERMS:,}. Use fewer places, or give traits coarser steps."
        )


def check_classes(number: float) -> None:
    if number > MOST_CLASSES:
        raise NoLimit(
            f"There is no limit, as places, states, traits and ages make {number:,.0f} classes, "
            f"and the most is {MOST_CLASSES:,}. Use fewer places, or give traits coarser steps."
        )


class Classes:
    """Compartment after compartment, each with its species' *cells*: by cohort, then by trait.

    The state is an array of densities by class and place.
    """

    def __init__(self, setup: Setup, axes: Sequence[Axis], cohorts: Mapping[str, int]) -> None:
        system = setup.system
        self.setup, self.system, self.axes = setup, system, axes
        self.species = [held.species for held in system.compartments]
        self.traits: dict[str, list[int]] = {name: [] for name in self.species}
        for k, trait in enumerate(system.traits):
            self.traits[trait.species].append(k)
        self.extents = {
            name: (cohorts.get(name, 1), *(len(axes[k].values) for k in traits))
            for name, traits in self.traits.items()
        }
        sizes = [math.prod(self.extents[name]) for name in self.species]
        self.shape = sum(sizes), len(setup.places or [0])
        check_classes(math.prod(self.shape))
        self.sizes = np.array(sizes)
        self.firsts = np.cumsum(self.sizes) - self.sizes
        self.compartment, self.cell = runs(0 * self.sizes, self.sizes)
        self.strides = {
            k: math.prod(self.extents[name][2 + j :])
            for name, traits in self.traits.items()
            for j, k in enumerate(traits)
        }
        self.work = 0.0  # done so far: about nanoseconds, but the same on every machine

    def of(self, compartments: Sequence[int] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All the classes of some compartments, each beside its compartment's place in the list."""
        chosen = np.asarray(compartments, dtype=int)
        return runs(self.firsts[chosen], self.sizes[chosen])

    def index(self, trait: int, classes: np.ndarray) -> np.ndarray:
        """Where some classes of a trait's species lie on its axis."""
        return self.cell[classes] // self.strides[trait] % len(self.axes[trait].values)

    def cohort(self, species: str, classes: np.ndarray) -> np.ndarray:
        return self.cell[classes] // math.prod(self.extents[species][1:])

    @cached_property
    def members(self) -> dict[str, np.ndarray]:
        """The classes of each species."""
        homes = np.array(self.species)
        return {name: self.of(np.flatnonzero(homes == name))[1] for name in self.traits}

    @cached_property
    def personal(self) -> dict[sympy.Symbol, tuple[int | None, int]]:
        """The trait that each symbol reads, or None for the age; and 1 if it is the partner's."""
        found: dict[sympy.Symbol, tuple[int | None, int]] = {AGE: (None, 0), PARTNER_AGE: (None, 1)}
        for k, trait in enumerate(self.system.traits):
            found |= {trait.own: (k, 0), trait.partner: (k, 1)}
        return found

    @cached_property
    def steps(self) -> Steps:
        assert self.setup.places is not None
        return Steps(self.setup.places)


class Kinds:
    """The classes of some compartments of one species, pooled where formulas read them alike."""

    def __init__(
        self,
        classes: Classes,
        compartments: Sequence[int],
        read: Collection[sympy.Symbol],
        role: int,
        apart: bool = True,
    ) -> None:
        """`role` is 1 for partners. Unless kept `apart`, the compartments are pooled as well."""
        species = classes.species[compartments[0]]
        told = {classes.personal[s] for s in read if s in classes.personal}
        axes = zip((None, *classes.traits[species]), classes.extents[species], strict=True)
        extents = [extent if (axis, role) in told else 1 for axis, extent in axes]
        self.count = math.prod(extents)  # in each compartment
        kinds = np.arange(self.count).reshape(extents)
        self.of_cell = np.broadcast_to(kinds, classes.extents[species]).ravel()
        self.cells = np.unique(self.of_cell, return_index=True)[1]  # one of each kind
        distinct, which = np.unique(compartments, return_inverse=True)
        self.firsts = which * self.count  # of each compartment's kinds
        owners, members = classes.of(distinct)
        lines = owners * self.count * apart + self.of_cell[classes.cell[members]]
        shape = lines.max() + 1, classes.shape[0]
        self.sums = sparse.csr_array((np.ones(len(lines)), (lines, members)), shape)


class Steps:
    """The links that lead to places, and one more from each place to itself, for those who stay."""

    def __init__(self, places: Places) -> None:
        inland, count = places.targets != OUTSIDE, len(places)
        every, self._inland = np.arange(count), places.inland
        sources = np.append(places.sources[inland], every)
        order = np.argsort(sources, kind="stable")
        self.sources = sources[order]
        self.targets = np.append(places.targets[inland], every)[order]
        self.counts = np.bincount(self.sources)
        self.firsts = np.cumsum(self.counts) - self.counts
        self._shares = np.append(places.shares[inland], np.zeros(count))[order]
        self._stays = order >= inland.sum()
        left = 1 - np.bincount(places.sources, places.shares, count)
        self._blocked = np.where(left > 1e-12, left, 0)[self.sources] * self._stays
        self.leaving = gather(self.sources, count).T.tocsr()
        self.arriving = gather(self.targets, count).T.tocsr()
        self.beside = self._matrix(self._shares)  # by place and the place of its partner
        self.met = self.beside.T.tocsr()
        self.random = self._matrix(self._shares + self._blocked).T.tocsr()
        self.around = self._matrix(ratio(self._shares, self._inland[self.sources]))

    def _matrix(self, chances: np.ndarray) -> Matrix:
        shape = (len(self.counts),) * 2
        matrix = sparse.csr_array((chances, (self.sources, self.targets)), shape)
        matrix.eliminate_zeros()
        return matrix

    def chances(self, weights: Value | None) -> Value:
        """By row and link, given the weights of `towards` by row and place."""
        if weights is None:
            return (self._shares + self._blocked)[None]
        if weights.shape[1] == 1:
            weights = weights * np.ones(len(self.counts))
        pulls, room = weights[:, self.targets] * self._shares, self._inland[self.sources]
        whole = moved(self.leaving, pulls)[:, self.sources]
        stuck = self._blocked + room * self._stays * (plain(whole) <= 0)
        return ratio(pulls, whole) * room + stuck
