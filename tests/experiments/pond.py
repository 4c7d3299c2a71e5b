"""A small model that many tests share, so that one kernel is compiled for them all."""

import abm

p = abm.Parameters(birth=0.5, death=1.0, inflow=1.0)
fish = abm.Species("fish")
rules = [fish.at_rate(p.birth).leaves(1), fish.at_rate(p.death).dies(), fish.arrives(p.inflow)]
model = abm.Model(
    "pond",
    species=[fish],
    parameters=p,
    schedule=abm.Flow("life", rules),
    initial={"fish": 1},
    scenarios={"closed": abm.Scenario("No inflow", parameters={"inflow": 0}, size=7, until=2)},
    size=10,
    replicates=6,
    until=1,
    record_every=0.25,
)
