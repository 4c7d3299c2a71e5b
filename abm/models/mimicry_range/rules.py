"""The rules of `mimicry-range`: `attack-probability` in each place, with prey that disperse."""

from dataclasses import replace

from abm import Flow, Grid, Model, Parameter, Parameters, Species, exp, maximum
from abm.hints import Quantity, Rule
from abm.models.attack_probability import rules as habitat
from abm.models.attack_probability.rules import defended, mimic, predation, predator
from abm.models.mimicry_range.scenarios import SCENARIOS

# fmt: off
p = Parameters(
    habitat.p,
    defended_catch=replace(habitat.p["defended_catch"], default=0.75),
    mimic_catch=replace(habitat.p["mimic_catch"], default=0.5),
    length=Parameter(40, "places from west to east", "L", positive=True, source="ours"),
    breadth=Parameter(1, "places from north to south", "B", positive=True, source="ours"),
    decline=Parameter(0.7, "share of births that the harshest place takes away", r"\delta",
                      range=(0, 1), source="ours"),
    dispersal=Parameter(0.1, "rate at which a prey takes a step", "m", source="ours"),
)
# fmt: on

land = Grid(p.length, p.breadth)
east, south = land.x / maximum(p.length - 1, 1), land.y / maximum(p.breadth - 1, 1)


def _valley(x: float, y: float, radius: float) -> Quantity:
    return 1 - exp(-((east - x) ** 2 + (south - y) ** 2) / radius**2)


# fmt: off
p = Parameters(p, harshness=Parameter(
    "gradient", "how harsh a place is, from 0 to 1", "h", source="ours",
    options={"gradient": east, "valleys": _valley(0.3, 0.6, 0.3) * _valley(0.75, 0.3, 0.18)},
))
# fmt: on


def living(prey: Species, growth: Quantity, capacity: Quantity) -> list[Rule]:
    """Fewer births in harsher places, deaths from crowding, and steps at random."""
    return [
        prey.at_rate(growth * (1 - p.decline * p.harshness)).leaves(1),
        prey.at_rate(growth * prey.density / capacity).dies(),
        prey.at_rate(p.dispersal).disperses(),
    ]


rules = [
    living(defended, p.defended_growth, p.defended_capacity),
    living(mimic, p.mimic_growth, p.mimic_capacity),
    predation,
]

model = Model(
    "mimicry-range",
    species=[defended, mimic, predator],
    parameters=p,
    space=land,
    schedule=Flow("flow", rules),
    initial=habitat.model.initial,
    scenarios=SCENARIOS,
    size=200,
    replicates=50,
    until=20,
    about="A mimic ranges further than its model species into harsh habitats",
    citation="Ours, after section 4 of Kato & Takada, A mathematical model on community dynamics "
    "of Batesian mimicry with a general attack probability",
)
