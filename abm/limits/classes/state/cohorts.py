"""Continuous age, as cohorts that move along the ages between the steps of a flow.

A cohort is spread evenly between two edges that age with it, and is parted at each age where a
formula breaks. Those born in one instant make an *exact* cohort, of no width.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abm.limits.classes.state.axes import COARSEST, overlaps
from abm.limits.classes.state.formulas import breaks
from abm.rules.system.channels import AGE, PARTNER_AGE
from abm.rules.system.setup import Setup

CLOSE = 1e-9  # of the greatest age
_MOST_JUMPS = 10  # in the founders' ages, that are given edges


class Transfer(NamedTuple):
    """Shares of the cohorts that were, in those that are. What is left over has died of age."""

    old: np.ndarray
    new: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True, eq=False)
class Cohorts:
    """They are numbered from the youngest, which takes the newborns."""

    max_age: float
    widest: float
    breaks: np.ndarray
    moving: np.ndarray  # the edges that age, in order
    exact: np.ndarray  # the ages of the exact cohorts, in order

    @classmethod
    def founders(cls, setup: Setup, species: str, level: int) -> Cohorts:
        members = [i for i in setup.ages if setup.system.compartments[i].species == species]
        max_age, number = setup.max_ages[members[0]], COARSEST * 2**level
        edges = [np.linspace(0, max_age, number + 1)[1:-1]]
        for shares in (setup.ages[i] for i in members if setup.densities[i]):
            jumps = np.flatnonzero(np.abs(np.diff(shares)) > 0.1 * shares.max()) + 1
            edges.append(jumps[:_MOST_JUMPS] * max_age / len(shares))
        horizon = sum(leg.length for leg in setup.timeline.legs)
        widest = min(max_age, horizon or max_age) / number
        inner = breaks(setup, (AGE, PARTNER_AGE), 0, max_age)
        return cls(max_age, widest, inner, np.unique(np.concatenate(edges)), np.zeros(0))

    @cached_property
    def edges(self) -> np.ndarray:
        inner, close = np.sort(np.append(self.moving, self.breaks)), CLOSE * self.max_age
        inner = inner[(np.diff(inner, prepend=0) > close) & (inner < self.max_age - close)]
        return np.concatenate([[0], inner, [self.max_age]])

    @cached_property
    def _ages(self) -> np.ndarray:
        # Rounding lets a cohort that was born three pulses ago be exactly 3, as a rule may ask.
        exact = self.exact.round(10 - int(math.log10(self.max_age)))
        return np.append((self.edges[1:] + self.edges[:-1]) / 2, exact)

    @cached_property
    def numbers(self) -> np.ndarray:
        """Of those between the edges, and then of the exact ones."""
        return np.argsort(np.argsort(self._ages))

    @cached_property
    def ages(self) -> np.ndarray:
        return np.sort(self._ages)

    def _becoming(self, later: Cohorts, span: float, exact: np.ndarray) -> tuple[Cohorts, Transfer]:
        """`exact` says which of the later exact cohorts each of these is."""
        old, new, shares = overlaps(self.edges[:-1] + span, self.edges[1:] + span, later.edges)
        kept = shares > CLOSE
        old, new, shares = old[kept], new[kept], shares[kept]
        whole = np.bincount(old, shares)[old]
        shares = shares / np.where(whole > 1 - 1e3 * CLOSE, whole, 1)
        old = np.append(old, len(self.edges) - 1 + np.arange(len(exact)))
        new = np.append(new, len(later.edges) - 1 + exact)
        shares = np.append(shares, np.ones(len(exact)))
        return later, Transfer(self.numbers[old], later.numbers[new], shares)

    def older(self, span: float, coming: float = 0) -> tuple[Cohorts, Transfer]:
        """A new cohort begins now if the youngest would grow too wide in the `coming` time."""
        moving, youngest = self.moving, self.moving.min(initial=self.max_age)
        if coming and youngest > 0 and youngest + coming > self.widest * (1 + 1e3 * CLOSE):
            moving = np.append(0, moving)
        moving = moving[moving + span < self.max_age] + span
        later = replace(self, moving=moving, exact=self.exact + span)
        return self._becoming(later, span, np.arange(len(self.exact)))

    def with_newborns(self) -> tuple[Cohorts, Transfer]:
        """With an exact cohort of age 0."""
        fresh = int(not len(self.exact) or self.exact[0] > 0)
        moving, exact = (np.append([0.0] * fresh, each) for each in (self.moving, self.exact))
        later = replace(self, moving=moving, exact=exact)
        return self._becoming(later, 0, fresh + np.arange(len(self.exact)))

    @property
    def due(self) -> bool:
        """Whether an exact cohort has reached the greatest age."""
        return bool(len(self.exact) and self.exact[-1] > self.max_age * (1 - CLOSE))

    def retired(self) -> tuple[Cohorts, Transfer]:
        exact = self.exact[self.exact <= self.max_age * (1 - CLOSE)]
        return self._becoming(replace(self, exact=exact), 0, np.arange(len(exact)))

    def until_landmark(self) -> float:
        """How long until an exact cohort reaches the greatest age, or one where a rate breaks."""
        waits = np.append(self.breaks, self.max_age)[:, None] - self.exact
        return float(waits[waits > CLOSE * self.max_age].min(initial=math.inf))

    def bins(self, number: int) -> tuple[np.ndarray, ...]:
        """Some equal bins of age, each beside a cohort and the share of it that lies there."""
        edges = np.linspace(0, self.max_age, number + 1)
        owners, bins, shares = overlaps(self.edges[:-1], self.edges[1:], edges)
        exact = np.minimum((self.exact / self.max_age + CLOSE) * number, number - 1).astype(int)
        cohorts = np.append(self.numbers[owners], self.numbers[len(self.edges) - 1 :])
        return np.append(bins, exact), cohorts, np.append(shares, np.ones(len(exact)))
