"""Reads formulas in one place: its densities, totals and layers, and the actors' traits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from abm.engines.core.failures import in_place
from abm.engines.core.intervals import Interval
from abm.engines.mesa.agents import Arena
from abm.engines.mesa.formulas import formula
from abm.engines.mesa.local.residents import LocalRoster
from abm.engines.mesa.reading import RateReader
from abm.errors import RunError
from abm.rules.laws.domains import Domain
from abm.rules.system.channels import AGE, TIME, Total
from abm.rules.system.places import OUTSIDE, Places


class Links:
    """The steps from a site and to it, as lists."""

    def __init__(self, places: Places | None) -> None:
        self.places = places
        self._from: dict[int, list[tuple[int, float]]] = {}
        self._to: list[list[int]] = []

    def steps(self, site: int) -> list[tuple[int, float]]:
        """Where each leads, which may be `OUTSIDE`, and its chance."""
        if site not in self._from:
            if self.places is None:
                return []
            own = slice(*self.places.starts[site : site + 2])
            pairs = self.places.targets[own].tolist(), self.places.shares[own].tolist()
            self._from[site] = list(zip(*pairs, strict=True))
        return self._from[site]

    def neighbours(self, site: int) -> list[tuple[int, float]]:
        return [step for step in self.steps(site) if step[0] != OUTSIDE]

    def leading_to(self, site: int) -> list[int]:
        if self.places is None:
            return []
        if not self._to:
            self._to = [[] for _ in range(len(self.places))]
            pairs = self.places.sources.tolist(), self.places.targets.tolist()
            for source, target in zip(*pairs, strict=True):
                if target != OUTSIDE:
                    self._to[target].append(source)
        return self._to[site]


class LocalReader(RateReader):
    """It reads in the place that `at` last turned it to."""

    def __init__(self, model: Arena, population: LocalRoster) -> None:
        super().__init__(model, totals=())
        system, self.population = model.system, population
        self.site, self.links = 0, Links(model.setup.places)
        self.epoch = 0  # sums that were made in an earlier one no longer hold
        self.densities = {symbol.name: i for i, symbol in enumerate(system.densities)}
        self.traits = {trait.own.name: (0, k) for k, trait in enumerate(system.traits)}
        self.traits |= {trait.partner.name: (1, k) for k, trait in enumerate(system.traits)}
        self.layers = {layer.symbol.name: layer.name for layer in system.layers}
        self.means = {mean.symbol.name: mean for mean in system.means}
        self.local_totals = {total.symbol.name: total for total in system.totals}
        self.drifting = {t.symbol.name for t in system.totals if t.weight.has(AGE)}
        self._moment: Any = None
        self._summed: dict[tuple[str, int], float] = {}  # the drifting totals at that moment

    def at(self, site: int) -> Self:
        self.site = site
        return self

    def forget(self) -> None:
        self.epoch += 1

    def symbol(self, name: str, actors: Sequence[Any] = ()) -> float:
        if name in self.parameters:
            return self.parameters[name]
        if name in self.densities:
            return len(self.population.members(self.site, self.densities[name])) / self.model.size
        if name in self.traits:
            role, trait = self.traits[name]
            return actors[role]._traits[trait]
        if name in self.layers:
            return float(self.links.places.layers[self.layers[name]][self.site])  # type: ignore[union-attr]
        if name in self.means:
            mean = self.means[name]
            count = self.overall(mean.members) if mean.everywhere else self._nearby(mean.members)
            return count / self.model.size
        if name in self.local_totals:
            summed = self._drifting if name in self.drifting else self._steady
            return summed(self.local_totals[name]) / self.model.size
        return super().symbol(name, actors)

    def overall(self, members: Sequence[int]) -> float:
        """How many a place holds on average."""
        return sum(len(self.population.pools[i]) for i in members) / self.population.sites

    def _nearby(self, members: Sequence[int]) -> float:
        count = inland = 0.0
        for site, share in self.links.neighbours(self.site):
            inland += share
            for i in members:
                count += share * len(self.population.members(site, i))
        return count / inland if inland else 0.0

    def _pools(self, total: Total) -> list[Any]:
        return [pool for i in total.members if (pool := self.population.members(self.site, i))]

    def _steady(self, total: Total) -> float:
        weight = formula(total.weight)

        def weigh(member: Any) -> float:
            return weight.at([self.symbol(name, (member,)) for name in weight.names])

        key = total.symbol.name
        return sum(pool.weighed(key, self.epoch, weigh).total for pool in self._pools(total))

    def _drifting(self, total: Total) -> float:
        moment = self.model.now, self.population.changes, self.epoch
        if moment != self._moment:
            self._moment, self._summed = moment, {}
        key, weight = (total.symbol.name, self.site), formula(total.weight)
        if key not in self._summed:
            members = [(member,) for pool in self._pools(total) for member in pool]
            values = [[self.symbol(name, each) for each in members] for name in weight.names]
            self._summed[key] = float(np.sum(weight.across(values)))
        return self._summed[key]

    def total_between(self, name: str, window: Interval) -> Interval:
        """Bounds on a drifting total in a window of time, if nobody changes."""
        total = self.local_totals[name]
        weight = formula(total.weight)

        def bounds(member: Any) -> Interval:
            return weight.over([self.span(each, (member,), window) for each in weight.names])

        low = high = 0.0
        for pool in self._pools(total):
            low += pool.weighed((name, 0), (self.epoch, window), lambda m: bounds(m)[0]).total
            high += pool.weighed((name, 1), (self.epoch, window), lambda m: bounds(m)[1]).total
        return low / self.model.size, high / self.model.size

    def span(self, name: str, actors: Sequence[Any], window: Interval) -> Interval:
        """The values that a symbol takes in a window of time, if nobody changes."""
        if name == TIME.name:
            return window
        if name == AGE.name:
            born, most = actors[0].born, self.model.setup.max_ages[actors[0].compartment]
            return min(max(window[0] - born, 0.0), most), min(max(window[1] - born, 0.0), most)
        if name in self.drifting:
            return self.total_between(name, window)
        value = self.symbol(name, actors)
        return value, value

    def bad_value(self, what: Domain, rule: str, value: float) -> RunError:
        error = super().bad_value(what, rule, value)
        return RunError(f"{error}{in_place(self.model.setup, self.site)}")
