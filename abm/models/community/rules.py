"""The rules of `community`: the year of `search-image`, then the winter of `broods`."""

from abm import Broods, Flow, Model, Parameter, Parameters, Poisson, Pulse, Repeat, Species
from abm.models.broods.rules import wintering
from abm.models.community.scenarios import SCENARIOS
from abm.models.search_image import rules as search_image
from abm.models.search_image.rules import breeding, forgetting, hunting

# fmt: off
p = Parameters(
    search_image.p,
    defended_cycle=Parameter(3, "years in a defended prey's life", "n_M",
                             positive=True, source="ours"),
    mimic_cycle=Parameter(2, "years in a mimic's life", "n_X", positive=True, source="ours"),
    juvenile_survival=Parameter(0.95, "winter survival of a juvenile, by age", r"\alpha",
                                range=(0, 1), source="ours"),
    exposure=Parameter([0, 1], "relative rate at which predators meet prey, by age", "e",
                       source="ours"),
    resemblance=Parameter(1, "how far aversion protects mimics", "R", range=(0, 1), source="ours"),
    straggling=Parameter(0, "chance that a juvenile does not develop in a winter", "s",
                         range=(0, 1), source="ours"),
    conversion=Parameter(0, "young predators for each mimic eaten", "r", source="ours"),
    predator_survival=Parameter(1, "yearly survival of a predator", r"\sigma",
                                range=(0, 1), source="ours"),
    predator_arrivals=Parameter(0, "density of yearly immigrant predators", "I", source="ours"),
)
# fmt: on

defended = Species("defended", label="model species", symbol="M", cycle=p.defended_cycle)
mimic = Species("mimic", symbol="X", cycle=p.mimic_cycle)
predator = Species("predator", states=["naive", "keen", "averse", "young"], symbol="P")
foragers = predator.naive | predator.keen | predator.averse

seen_through = (1 - p.resemblance) * p.attack_rate * p.exposure.across(mimic)
eating_mimics = [
    *hunting(predator, mimic, "keen", p.exposure.across(mimic)),
    predator.averse.meets(mimic, rate=seen_through).eats().becomes(predator.keen),
]
day = Flow(
    "dusk",
    [
        hunting(predator, defended, "averse", p.exposure.across(defended)),
        [rule.leaves(Poisson(p.conversion), of=predator.young) for rule in eating_mimics],
    ],
    length=p.day_length,
)
night = Pulse("dawn", forgetting(predator), record=False)
laying = Pulse(
    "laying",
    [
        breeding(defended.adult, p.defended_growth, p.defended_crowding),
        breeding(mimic.adult, p.mimic_growth, p.mimic_crowding),
    ],
    record=False,
)
survival = {prey: p.juvenile_survival.across(prey.juvenile) for prey in (defended, mimic)}
winter = Pulse(
    "breeding",
    [
        *(wintering(prey, survival[prey], p.straggling) for prey in (defended, mimic)),
        foragers.chance(1 - p.predator_survival).dies(),
        predator.each.becomes(predator.naive),
        predator.immigrates(p.predator_arrivals),
    ],
)

model = Model(
    "community",
    species=[defended, mimic, predator],
    parameters=p,
    schedule=[Repeat(p.season_days, day, night), laying, winter],
    initial={
        "defended": Broods(defended, 100, survival[defended]),
        "mimic": Broods(mimic, 50, survival[mimic]),
        "predator": 1,
    },
    scenarios=SCENARIOS,
    period=1,
    until=12,
    time_unit="years",
    about="Predators with search images hunt periodical prey with ages and broods",
)
