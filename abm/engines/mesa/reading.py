"""Reads rates, chances and numbers of offspring off the population, and checks them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from abm.engines.core import failures
from abm.engines.mesa.agents import Individual
from abm.engines.mesa.formulas import Formula, formula
from abm.errors import RunError
from abm.rules.system.channels import AGE, PARTNER_AGE, Channel

if TYPE_CHECKING:
    from abm.engines.mesa.model import AgentModel

ROUNDING = 1e-12  # by which a chance may stray outside 0 to 1
LARGEST_MEAN = 1e18  # NumPy draws no larger Poisson number, and no population holds one
ROLES = {AGE.name: 0, PARTNER_AGE.name: 1}


class Reader:
    def __init__(self, model: AgentModel) -> None:
        self.model, system = model, model.system
        values = model.setup.values.tolist()
        self.parameters = {
            p.name: value for p, value in zip(system.parameters, values, strict=True)
        }
        self.pools = dict(zip(map(str, system.densities), model.population.pools, strict=True))

    def symbol(self, name: str, actors: Sequence[Individual] = ()) -> float:
        if name in self.parameters:
            return self.parameters[name]
        if name in self.pools:
            return len(self.pools[name]) / self.model.size
        if name in ROLES:
            actor = actors[ROLES[name]]
            return min(self.model.now - actor.born, self.model.setup.max_ages[actor.compartment])
        return self.model.totals[name].exact()

    def value(
        self, what: str, read: Formula, channel: Channel, actors: Sequence[Individual] = ()
    ) -> float:
        """A "rate", "chance" or "mean number of offspring", as it is now for these actors."""
        value = read.at([self.symbol(name, actors) for name in read.names])
        if -ROUNDING <= value <= 1 + ROUNDING if what == "chance" else 0 <= value < math.inf:
            return value
        raise self.bad_value(what, channel, value)

    def bad_value(self, what: str, channel: Channel, value: float) -> RunError:
        setup, now, counts = self.model.setup, self.model.now, self.model.population.counts()
        return RunError(failures.bad_value(setup, now, counts, channel.rule, what, value))

    def litters(self, channel: Channel, actors: Sequence[Individual]) -> list[int]:
        """Draw how many of each kind of offspring one firing leaves."""
        return [
            self.poisson(self.mean(k, channel, actors)) if young.poisson else int(young.number)
            for k, young in enumerate(channel.offspring)
        ]

    def mean(self, litter: int, channel: Channel, actors: Sequence[Individual] = ()) -> float:
        number = formula(channel.offspring[litter].number)
        return self.value("mean number of offspring", number, channel, actors)

    def poisson(self, mean: float) -> int:
        return int(self.model.rng.poisson(min(mean, LARGEST_MEAN)))
