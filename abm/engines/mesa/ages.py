"""Continuous age in the Mesa engine: who is eldest, and totals weighted by age.

Both change between events. Each `look_ahead` fixes bounds on them, and says until when they hold.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from functools import lru_cache

import numpy as np

from abm.engines.core.history import NOBODY
from abm.engines.core.intervals import Interval
from abm.engines.mesa.agents import Arena, Individual
from abm.engines.mesa.formulas import PythonFormula, formula
from abm.rules.system.channels import Total

BANDS = 16  # of age, over each of which a rate is bounded


class Queue:
    """The living members of one species, in order of birth."""

    def __init__(self, species: str, max_age: float) -> None:
        self.species, self.max_age = species, max_age
        self.members: OrderedDict[Individual, None] = OrderedDict()
        self.bands = 0  # how many bands of age anyone can reach before the next look ahead
        self._due: float | None = None

    def update(self, individual: Individual, before: int, after: int) -> None:
        if individual.species != self.species or NOBODY not in (before, after):
            return
        if not self.members or individual is self.eldest():
            self._due = None
        if before == NOBODY:
            self.members[individual] = None
        else:
            del self.members[individual]

    def eldest(self) -> Individual:
        return next(iter(self.members))

    def due(self) -> float:
        """When the eldest reaches the greatest age, rounded as the times of rows are."""
        if self._due is None:
            time = self.eldest().born + self.max_age if self.members else math.inf
            self._due = float(f"{time:.13g}")
        return self._due

    def look_ahead(self, now: float) -> float:
        if not self.members:
            return math.inf
        born, width = self.eldest().born, self.max_age / BANDS
        self.bands = min(int((now - born) / width + 1.5), BANDS)
        return self.due() if self.bands == BANDS else born + self.bands * width


class WeightedTotal:
    """An age-weighted total, held between bounds that cost little to keep.

    Members are counted in narrow bands of age, each with a least and a greatest weight. With about
    √N bands, recounting them and the few sums that the bounds still call for cost √N an event.
    """

    def __init__(self, model: Arena, total: Total) -> None:
        self.model, self.members, self.weight = model, total.members, formula(total.weight)
        self.max_age = model.setup.max_ages[total.members[0]]
        self.sums = 0  # how many times it has been summed in full
        self.forget()

    def forget(self) -> None:
        """Start afresh, with the values that the parameters have now."""
        self.values = tuple(self.model.values.get(name) for name in self.weight.names)
        self.since = self.until = -math.inf
        self._exact: tuple[float, float] | None = None  # with the time of the sum
        self._bounds: Interval | None = None

    def update(self, individual: Individual, before: int, after: int) -> None:
        step = (after in self.members) - (before in self.members)
        if step:
            self._exact = self._bounds = None
            if self.model.now < self.until:
                self.held[math.floor((self.since - individual.born) / self.width) + 1] += step
            else:
                self.until = -math.inf

    def look_ahead(self, now: float) -> float:
        if not any(self.model.population.pools[i] for i in self.members):
            self.until, self._bounds = -math.inf, (0.0, 0.0)
            return math.inf
        if now >= self.until:
            births = self._births()
            bands = 2 ** (len(births).bit_length() // 2 + 3)
            self.weights = _band_weights(self.weight, self.values, self.max_age, bands)
            self.width, self.finite = self.max_age / bands, np.isfinite(self.weights).all()
            self.since, self.until, self._bounds = now, now + self.width, None
            places = np.floor((now - births) / self.width).astype(int) + 1
            self.held = np.bincount(places, minlength=len(self.weights)).astype(float)
        return self.until

    def bounds(self) -> Interval:
        if self._bounds is None:
            taken = slice(None) if self.finite else self.held > 0
            low, high = (self.held[taken] @ self.weights[taken]).tolist()
            self._bounds = (low / self.model.size, high / self.model.size)
        return self._bounds

    def exact(self) -> float:
        now = self.model.now
        if self._exact is None or self._exact[0] != now:
            ages = np.minimum(now - self._births(), self.max_age)
            weights = self.weight.across([ages if v is None else v for v in self.values])
            self._exact = (now, float(weights.sum()) / self.model.size)
            self.sums += 1
        return self._exact[1]

    def _births(self) -> np.ndarray:
        pools = self.model.population.pools
        return np.array([individual.born for i in self.members for individual in pools[i]])


@lru_cache(maxsize=64)
def _band_weights(
    weight: PythonFormula, values: tuple[float | None, ...], max_age: float, bands: int
) -> np.ndarray:
    """The least and greatest weight of one who starts in each band, and ages by a band's width.

    Row 0 is for those not yet born. The one value that is None stands for age.
    """
    edges = np.clip(np.arange(-1, bands + 3) * max_age / bands, 0, max_age).tolist()
    spans = zip(edges, edges[2:], strict=False)
    return np.array(
        [weight.over([ages if v is None else (v, v) for v in values]) for ages in spans]
    )
