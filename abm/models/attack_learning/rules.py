"""The rules of `attack-learning`: the prey of `attack-probability`, and predators that remember."""

from abm import Chain, Flow, Model, Parameter, Parameters, Species
from abm.models.attack_learning.scenarios import SCENARIOS
from abm.models.attack_probability.rules import defended, mimic, prey_growth, prey_parameters

p = Parameters(
    prey_parameters,
    learning_rate=Parameter(10, "rate of harmless tastes", r"\lambda", source="ours"),
    memory=Parameter(
        1, "mimics in a row that make a predator keen", "m", positive=True, source="ours"
    ),
)

# A predator in tempted1, tempted2, … has tasted that many mimics in a row.
predator = Species(
    "predator", states=["naive", "averse", Chain("tempted", p.memory - 1), "keen"], symbol="P"
)

tasting = [
    predator.meets(defended, rate=p.learning_rate).becomes(predator.averse),
    (predator.naive | predator.averse).meets(mimic, rate=p.learning_rate).becomes(predator.tempted),
    predator.tempted.meets(mimic, rate=p.learning_rate).advances(),
]
killing = [
    predator.keen.meets(defended, rate=p.defended_catch).eats().becomes(predator.averse),
    predator.keen.meets(mimic, rate=p.mimic_catch).eats(),
]

model = Model(
    "attack-learning",
    species=[defended, mimic, predator],
    parameters=p,
    schedule=Flow("flow", [prey_growth, tasting, killing]),
    initial={"defended": 0.2, "mimic": 0.6, "predator": 1},
    scenarios=SCENARIOS,
    size=1000,
    until=20,
    about="The attack probability emerges from the prey that each predator last tasted",
)
