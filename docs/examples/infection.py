"""Continuous age with states: an infection that lasts for life, and makes its host easy prey."""

import abm
from abm import Flow, Model, Parameters, Species, exp, where

p = Parameters(fertility=2, maturity=1, capacity=4, contact=1.5, predation=0.1, weakness=4)
host = Species("host", states=["healthy", "infected"], max_age=5)

births = where(host.age < p.maturity, 0, p.fertility).called("births", "b")
risk = (p.predation * exp(host.age / 3)).called("risk", r"\mu")

rules = [
    host.at_rate(births).leaves(1),
    host.at_rate(host.density / p.capacity).dies(),
    host.healthy.meets(host.infected, rate=p.contact).becomes(host.infected),
    host.healthy.at_rate(risk).dies(),
    host.infected.at_rate(p.weakness * risk).dies(),
]

model = Model(
    "infection",
    species=[host],
    parameters=p,
    schedule=Flow("life", rules),
    initial={"host.healthy": 2, "host.infected": 0.1},
    size=500,
    replicates=50,
    until=15,
)

if __name__ == "__main__":
    result = abm.run(model, seed=1)
    print(abm.verdict(result))
