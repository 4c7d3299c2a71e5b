"""The rules of `search-image`. The functions are parts that other models can reuse."""

from abm import Flow, Model, Parameter, Parameters, Poisson, Pulse, Repeat, Species
from abm.hints import Individuals, Quantity, Rule
from abm.models.search_image.scenarios import SCENARIOS

# fmt: off
p = Parameters(
    attack_rate=Parameter(1, "rate at which a naive predator meets prey", "b_0", source="paper"),
    keen_ratio=Parameter(0.1, "a naive predator's rate over a keen one's", "c^+",
                         range=(0, 1), positive=True, source="paper"),
    keep_keen=Parameter(0.5, "chance of staying keen overnight", r"\sigma^+",
                        range=(0, 1), source="paper"),
    keep_averse=Parameter(0.1, "chance of staying averse overnight", r"\sigma^-",
                          range=(0, 1), source="paper"),
    day_length=Parameter(2, "foraging time in a day", r"\tau",
                         positive=True, infinite=True, source="paper"),
    season_days=Parameter(50, "days in a season", "T", positive=True, source="paper"),
    defended_growth=Parameter(10, "offspring of an uncrowded defended prey", "r_M", source="ours"),
    mimic_growth=Parameter(8, "offspring of an uncrowded mimic", "r_X", source="ours"),
    defended_crowding=Parameter(0.05, "crowding among defended prey", r"\beta_M", source="ours"),
    mimic_crowding=Parameter(0.05, "crowding among mimics", r"\beta_X", source="ours"),
)
# fmt: on

defended = Species("defended", label="model species", symbol="M")
mimic = Species("mimic", symbol="X")
predator = Species("predator", states=["naive", "keen", "averse"], symbol="P")


def hunting(predator: Species, prey: Species, image: str, exposure: Quantity = 1) -> list[Rule]:
    """Naive and keen predators eat the `prey` that they meet, and take on the `image`."""
    rate = p.attack_rate if exposure == 1 else p.attack_rate * exposure
    return [
        predator.naive.meets(prey, rate=rate).eats().becomes(predator[image]),
        predator.keen.meets(prey, rate=rate / p.keen_ratio).eats().becomes(predator[image]),
    ]


def forgetting(predator: Species) -> list[Rule]:
    """Overnight, a predator may lose its search image."""
    return [
        predator.keen.chance(1 - p.keep_keen).becomes(predator.naive),
        predator.averse.chance(1 - p.keep_averse).becomes(predator.naive),
    ]


def breeding(parents: Individuals, growth: Quantity, crowding: Quantity) -> Rule:
    """Each parent leaves a Beverton-Holt number of offspring, and dies."""
    return parents.each.leaves(Poisson(growth / (1 + crowding * parents.density))).dies()


day = Flow(
    "dusk",
    [hunting(predator, defended, "averse"), hunting(predator, mimic, "keen")],
    length=p.day_length,
)
night = Pulse("dawn", forgetting(predator), record=False)
new_year = Pulse(
    "breeding",
    [
        breeding(defended, p.defended_growth, p.defended_crowding),
        breeding(mimic, p.mimic_growth, p.mimic_crowding),
        predator.each.becomes(predator.naive),
    ],
)

model = Model(
    "search-image",
    species=[defended, mimic, predator],
    parameters=p,
    schedule=[Repeat(p.season_days, day, night), new_year],
    initial={"defended": 100, "mimic": 50, "predator": 1},
    scenarios=SCENARIOS,
    period=1,
    time_unit="years",
    about="Predators form and forget search images of a defended prey and its mimic",
    citation="Seno & Kohno (2010), RIMS Kôkyûroku 1704, 85–94",
)
