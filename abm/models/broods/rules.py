"""The rules of `broods`. The paper gives no numbers, so every default is ours."""

from abm import Assumption, Broods, Model, Parameter, Parameters, Poisson, Pulse, Species, exp
from abm.hints import Quantity, Rule
from abm.models.broods.scenarios import SCENARIOS
from abm.models.search_image.rules import breeding

prey, predator = Species("prey", cycle="adults", symbol="N"), Species("predator", symbol="P")

# fmt: off
p = Parameters(
    predator_survival=Parameter(0.2, "yearly survival of a predator", r"\sigma",
                                range=(0, 1), source="ours"),
    conversion=Parameter(0.5, "new predators for each adult eaten", "r", source="ours"),
    fecundity=Parameter(15, "eggs of an uncrowded adult", r"\rho", source="ours"),
    crowding=Parameter(1, "crowding among adults", r"\theta", source="ours"),
    juvenile_survival=Parameter(0.8, "winter survival of a juvenile", r"\alpha",
                                range=(0, 1), source="ours"),
    attack_rate=Parameter(1, "risk to an adult for each unit of predators", "a", source="ours"),
    clumping=Parameter(1, "evenness of that risk, where escape is clumped", "k",
                       positive=True, source="ours"),
)
risk = p.attack_rate * predator.density
p = Parameters(p, escape=Parameter(
    "poisson", "chance that an adult escapes", "Q", source="ours",
    options={
        "poisson": exp(-risk),
        "hyperbolic": 1 / (1 + risk),
        "clumped": (1 + risk / p.clumping) ** -p.clumping,
    },
    assumptions=[Assumption("escape must fall as predators increase.", falls_with=predator)],
))
# fmt: on


def wintering(prey: Species, survival: Quantity, straggling: Quantity = 0) -> list[Rule]:
    """A juvenile that survives the winter moves up a year class, unless it straggles."""
    return [
        prey.juvenile.chance(1 - survival).dies(),
        prey.juvenile.chance(1 - straggling).develops(),
    ]


predation = Pulse(
    "predation",
    [
        prey.adult.chance(1 - p.escape).leaves(Poisson(p.conversion), of=predator).dies(),
        predator.chance(1 - p.predator_survival).dies(),
    ],
    record=False,
)
laying = Pulse("laying", [breeding(prey.adult, p.fecundity, p.crowding)], record=False)
winter = Pulse("census", wintering(prey, p.juvenile_survival))

model = Model(
    "broods",
    species=[prey, predator],
    parameters=p,
    schedule=[predation, laying, winter],
    initial={"adults": Broods(prey, [2] * 5, survival=p.juvenile_survival), "predator": 0.5},
    columns={"adults": prey.adult},
    scenarios=SCENARIOS,
    until=50,
    size=1000,
    time_unit="years",
    about="Broods of a periodical prey emerge in turn, and meet only through their predator",
    citation="Shiba-Matsumoto & Seno, A discrete population dynamics model with some different "
    "broods of prey (abstract)",
)
