"""The rules of `attack-probability`. The paper gives no numbers, so every default is ours."""

from abm import Assumption, Flow, Model, Parameter, Parameters, Species
from abm.hints import Quantity, Rule
from abm.models.attack_probability.scenarios import SCENARIOS

defended = Species("defended", label="model species", symbol="x")
mimic, predator = Species("mimic", symbol="y"), Species("predator", symbol="P")

# fmt: off
prey_parameters = Parameters(
    defended_growth=Parameter(1, "birth rate of a defended prey", "r_1", source="ours"),
    mimic_growth=Parameter(1, "birth rate of a mimic", "r_2", source="ours"),
    defended_capacity=Parameter(1, "carrying capacity of defended prey", "K_1",
                                positive=True, source="ours"),
    mimic_capacity=Parameter(1, "carrying capacity of mimics", "K_2", positive=True, source="ours"),
    defended_catch=Parameter(0.5, "rate of catching defended prey, when attacking", r"\alpha",
                             source="ours"),
    mimic_catch=Parameter(0.8, "rate of catching mimics, when attacking", r"\beta", source="ours"),
)
p = Parameters(prey_parameters, exponent=Parameter(
    1, "power of the mimics' share in the attack probability", "s", positive=True, source="ours",
))
p = Parameters(p, attack_probability=Parameter(
    "power", "chance that a predator attacks the prey it meets", r"\phi", source="ours",
    options={"power": (mimic.density / (defended.density + mimic.density)) ** p.exponent},
    assumptions=[
        Assumption("(i), eq. 4: it must fall as defended prey increase.", falls_with=defended),
        Assumption("(ii), eq. 5: it must rise as mimics increase.", rises_with=mimic),
        Assumption("(iii), eq. 6: it must be 0 without mimics.", without=mimic, equals=0),
        Assumption("(iv), eq. 7: it must be 1 without defended prey.", without=defended, equals=1),
    ],
))
# fmt: on


def logistic(species: Species, growth: Quantity, capacity: Quantity) -> list[Rule]:
    """Births at a constant rate, and deaths from crowding."""
    return [
        species.at_rate(growth).leaves(1),
        species.at_rate(growth * species.density / capacity).dies(),
    ]


prey_growth = [
    *logistic(defended, p.defended_growth, p.defended_capacity),
    *logistic(mimic, p.mimic_growth, p.mimic_capacity),
]
predation = [
    predator.meets(defended, rate=p.defended_catch * p.attack_probability).eats(),
    predator.meets(mimic, rate=p.mimic_catch * p.attack_probability).eats(),
]

model = Model(
    "attack-probability",
    species=[defended, mimic, predator],
    parameters=p,
    schedule=Flow("flow", [prey_growth, predation]),
    initial={"defended": 0.2, "mimic": 0.6, "predator": 1},
    scenarios=SCENARIOS,
    size=1000,
    until=20,
    about="Predators attack a defended prey and its mimic more readily as mimics become common",
    citation="Kato & Takada, A mathematical model on community dynamics of Batesian mimicry with "
    "a general attack probability",
)
