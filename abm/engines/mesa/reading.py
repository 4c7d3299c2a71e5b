"""Reads rates, chances and numbers of offspring off the population, and checks them."""

from __future__ import annotations

from collections.abc import Sequence

from abm.engines.core import failures
from abm.engines.mesa.agents import Arena, Individual
from abm.engines.mesa.ages import Queue, WeightedTotal
from abm.engines.mesa.formulas import PythonFormula, formula
from abm.errors import RunError
from abm.rules.laws.domains import Domain
from abm.rules.laws.law import CountLaw
from abm.rules.system.channels import AGE, PARTNER_AGE, TIME, Channel, Offspring

ROLES = {AGE.name: 0, PARTNER_AGE.name: 1}


class RateReader:
    """It also keeps the accounts of ages that formulas need: `queues` and `totals`."""

    def __init__(self, model: Arena) -> None:
        self.model, system, self.parameters = model, model.system, model.values
        greatest = {system.compartments[i].species: age for i, age in model.setup.max_ages.items()}
        self.queues = {name: Queue(name, age) for name, age in greatest.items()}
        self.totals = {str(total.symbol): WeightedTotal(model, total) for total in system.totals}
        model.population.registers += [*self.queues.values(), *self.totals.values()]
        self.pools = dict(zip(map(str, system.densities), model.population.pools, strict=True))

    def symbol(self, name: str, actors: Sequence[Individual] = ()) -> float:
        if name in self.parameters:
            return self.parameters[name]
        if name in self.pools:
            return len(self.pools[name]) / self.model.size
        if name == TIME.name:
            return self.model.now if self.model.standing is None else self.model.standing
        if name in ROLES:
            actor = actors[ROLES[name]]
            return min(self.model.now - actor.born, self.model.setup.max_ages[actor.compartment])
        return self.totals[name].exact()

    def value(
        self, what: Domain, read: PythonFormula, channel: Channel, actors: Sequence[Individual] = ()
    ) -> float:
        """A rate, a chance or a term of a litter, as it is now for these actors."""
        value = read.at([self.symbol(name, actors) for name in read.names])
        if what.low <= value <= what.high and (not what.whole or value == int(value)):
            return value
        raise self.bad_value(what, channel, value)

    def bad_value(self, what: Domain, channel: Channel, value: float) -> RunError:
        setup, now, counts = self.model.setup, self.model.now, self.model.population.counts()
        return RunError(failures.bad_value(setup, now, counts, channel.rule, what, value))

    def litters(
        self, channel: Channel, actors: Sequence[Individual], times: float = 1
    ) -> list[int]:
        """Draw how many of each kind of offspring one firing leaves, or so many together."""
        return [
            int(self._law(young, channel, actors).draw(self.model.rng, times))
            if young.law.random
            else round(int(young.mean) * times)
            for young in channel.offspring
        ]

    def _law(self, young: Offspring, channel: Channel, actors: Sequence[Individual]) -> CountLaw:
        values = iter([self.value(what, formula(f), channel, actors) for what, f in young.terms])
        return young.law.map(lambda _: next(values))
