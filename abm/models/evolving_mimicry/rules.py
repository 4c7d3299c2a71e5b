"""The rules of `evolving-mimicry`: the year of `search-image`, with looks that are inherited."""

from dataclasses import replace
from math import inf

from abm import (
    Flow,
    Model,
    Normal,
    Parameter,
    Parameters,
    Poisson,
    Pulse,
    Repeat,
    Species,
    Trait,
    exp,
)
from abm.hints import Quantity, Rule
from abm.models.evolving_mimicry.scenarios import SCENARIOS
from abm.models.search_image import rules as search_image
from abm.models.search_image.rules import forgetting

_DEFAULTS = {
    "attack_rate": 0.02,
    "keen_ratio": 0.5,
    "keep_averse": 0.9,
    "season_days": 10,
    "defended_growth": 3,
    "mimic_growth": 3,
    "defended_crowding": 0.02,
}

# fmt: off
p = Parameters(
    search_image.p,
    **{name: replace(search_image.p[name], default=value, source="ours")
       for name, value in _DEFAULTS.items()},
    defended_best=Parameter(0.5, "look at which a defended prey breeds best", r"\theta_M",
                            range=(-2, 2), source="ours"),
    mimic_best=Parameter(-0.5, "look at which a mimic breeds best", r"\theta_X",
                         range=(-2, 2), source="ours"),
    defended_cost=Parameter(0.5, "cost to a defended prey of another look", "k_M", source="ours"),
    mimic_cost=Parameter(0.05, "cost to a mimic of another look", "k_X", source="ours"),
    generalisation=Parameter(0.5, "how far a search image extends to other looks", "g",
                             range=(0, inf), positive=True, infinite=True, source="ours"),
    mutation=Parameter(0.1, "standard deviation of a look about the parent's", r"\mu",
                       source="ours"),
)
# fmt: on

defended = Species(
    "defended",
    label="model species",
    symbol="M",
    traits={"look": Trait(-2, 2, step=0.1, start=p.defended_best)},
)
mimic = Species("mimic", symbol="X", traits={"look": Trait(-2, 2, step=0.1, start=p.mimic_best)})
predator = Species(
    "predator", states=["naive", "keen", "averse"], symbol="P", traits={"image": Trait(-2, 2, 0.1)}
)


def hunting(prey: Species, mood: str) -> list[Rule]:
    """A search image acts as far as the prey looks like it. The prey eaten becomes the image."""
    likeness = exp(-(((prey.look - predator.image) / p.generalisation) ** 2) / 2)
    rates = {
        "naive": p.attack_rate,
        "keen": p.attack_rate * (1 + (1 / p.keen_ratio - 1) * likeness),
        "averse": p.attack_rate * (1 - likeness),
    }
    return [
        predator[state].meets(prey, rate=rate).eats().becomes(predator[mood]).sets(image=prey.look)
        for state, rate in rates.items()
    ]


def breeding(
    prey: Species, growth: Quantity, crowding: Quantity, cost: Quantity, best: Quantity
) -> Rule:
    """Each parent leaves offspring that look much as it does, and dies."""
    litter = growth * exp(-cost * (prey.look - best) ** 2) / (1 + crowding * prey.density)
    return prey.each.leaves(Poisson(litter), look=Normal(prey.look, p.mutation)).dies()


day = Flow("dusk", [hunting(defended, "averse"), hunting(mimic, "keen")], length=p.day_length)
night = Pulse("dawn", forgetting(predator), record=False)
new_year = Pulse(
    "breeding",
    [
        breeding(
            defended, p.defended_growth, p.defended_crowding, p.defended_cost, p.defended_best
        ),
        breeding(mimic, p.mimic_growth, p.mimic_crowding, p.mimic_cost, p.mimic_best),
        predator.each.becomes(predator.naive),
    ],
)

model = Model(
    "evolving-mimicry",
    species=[defended, mimic, predator],
    parameters=p,
    schedule=[Repeat(p.season_days, day, night), new_year],
    initial={"defended": 100, "mimic": 30, "predator": 3},
    scenarios=SCENARIOS,
    period=1,
    size=20,
    replicates=50,
    until=40,
    time_unit="years",
    about="A mimic evolves to look like a defended prey, as predators form search images of looks",
    citation="Ours, after Seno & Kohno (2010), RIMS Kôkyûroku 1704, 85–94",
)
