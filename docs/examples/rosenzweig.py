"""Rosenzweig-MacArthur, from predators that are either searching or handling."""

import abm
from abm import Flow, Model, Parameters, Poisson, Species

p = Parameters(growth=1, capacity=2.5, attack=5, handling_time=0.2, conversion=0.1, death=0.25)
prey = Species("prey")
predator = Species("predator", states=["searching", "handling"])

rules = [
    prey.at_rate(p.growth).leaves(1),
    prey.at_rate(p.growth * prey.density / p.capacity).dies(),
    predator.searching.meets(prey, rate=p.attack).eats().becomes(predator.handling),
    predator.handling.at_rate(1 / p.handling_time)
    .leaves(Poisson(p.conversion))
    .becomes(predator.searching),
    predator.at_rate(p.death).dies(),
]

model = Model(
    "rosenzweig",
    species=[prey, predator],
    parameters=p,
    schedule=Flow("life", rules),
    initial={"prey": 1, "predator": 0.2},
    size=1000,
    until=50,
)

if __name__ == "__main__":
    result = abm.run(model, seed=1)
    print(abm.verdict(result))
