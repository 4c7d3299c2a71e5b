"""Reads rates, chances and numbers of offspring off the population, and checks them."""

from __future__ import annotations

from collections.abc import Sequence

from abm.engines.core import failures
from abm.engines.mesa.agents import Arena, Individual
from abm.engines.mesa.ages import Queue, WeightedTotal
from abm.engines.mesa.formulas import PythonFormula, formula
from abm.errors import RunError
from abm.rules.laws.domains import Domain
from abm.rules.laws.law import Law, Term
from abm.rules.system.channels import AGE, PARTNER_AGE, TIME, Channel, Offspring, Total

ROLES = {AGE.name: 0, PARTNER_AGE.name: 1}


class RateReader:
    """It also keeps the accounts of ages that formulas need: `queues` and `totals`."""

    def __init__(self, model: Arena, totals: Sequence[Total]) -> None:
        self.model, system, self.parameters = model, model.system, model.values
        greatest = {system.compartments[i].species: age for i, age in model.setup.max_ages.items()}
        self.queues = {name: Queue(name, age) for name, age in greatest.items()}
        self.totals = {str(total.symbol): WeightedTotal(model, total) for total in totals}
        model.population.registers += [*self.queues.values(), *self.totals.values()]
        self.pools = dict(zip(map(str, system.densities), model.population.pools, strict=True))

    def forget(self) -> None:
        """Called when the parameters have other values."""
        for total in self.totals.values():
            total.forget()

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
        self, what: Domain, read: PythonFormula, rule: str, actors: Sequence[Individual] = ()
    ) -> float:
        """A rate, a chance or a term of a law, as it is now for these actors."""
        value = read.at([self.symbol(name, actors) for name in read.names])
        if what.low <= value <= what.high and (not what.whole or value == int(value)):
            return value
        raise self.bad_value(what, rule, value)

    def bad_value(self, what: Domain, rule: str, value: float) -> RunError:
        setup, now, counts = self.model.setup, self.model.now, self.model.population.counts()
        return RunError(failures.bad_value(setup, now, counts, rule, what, value))

    def litters(
        self, channel: Channel, actors: Sequence[Individual], times: float = 1
    ) -> list[int]:
        """Draw how many of each kind of offspring one firing leaves, or so many together."""
        return [self.litter(young, channel.rule, actors, times) for young in channel.offspring]

    def litter(
        self, young: Offspring, rule: str, actors: Sequence[Individual], times: float
    ) -> int:
        if not young.law.random:
            return round(int(young.mean) * times)
        return int(self.law(young.law, young.terms, rule, actors).draw(self.model.rng, times))

    def law(self, law: Law, terms: Sequence[Term], rule: str, actors: Sequence[Individual]) -> Law:
        """With numbers for its arguments, which come first among the terms that are checked."""
        values = iter([self.value(what, formula(f), rule, actors) for what, f in terms])
        return law.map(lambda _: next(values))
