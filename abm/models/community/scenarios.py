"""The scenarios of `community`, all ours."""

from abm import Scenario
from abm.models.search_image.scenarios import SLOW_LEARNING

SCENARIOS = {
    "lost-brood": Scenario(
        "The one brood of mimics that emerges without the model species is eaten up",
        parameters={"mimic_cycle": 3},
        initial={"defended": [100, 100, 0]},
    ),
    "stragglers": Scenario(
        "The mimic is a year early: stragglers save it in the limit, and in only half of the runs",
        parameters={"mimic_cycle": 3, "straggling": 1e-4},
        initial={"defended": [100, 0, 0], "mimic": [0, 0, 50]},
        until=24,
    ),
    "poor-mimic": Scenario(
        "Averse predators see through the mimic one time in fifty, and it dwindles",
        parameters={"resemblance": 0.98},
    ),
    "predator-boom": Scenario(
        "Predators breed on mimics until they have eaten both prey",
        parameters={"conversion": 0.02, "predator_survival": 0.5, "predator_arrivals": 0.1},
        until=15,
    ),
    "slow-learning": Scenario(
        "Predators meet prey so rarely that all three images last until dusk",
        parameters=SLOW_LEARNING,
    ),
    "cicadas": Scenario(
        "Cycles of 13 and 17: the limit keeps every brood of mimics, and the runs lose some",
        parameters={
            "defended_cycle": 13,
            "mimic_cycle": 17,
            "juvenile_survival": 0.99,
            "season_days": 5,
            "attack_rate": 0.2,
        },
        initial={"defended": [100, 0, 0, 100, 100, 0, 0, 0, 100, 0, 0, 0, 0], "mimic": 0.1},
        size=1000,
        replicates=50,
        until=221,
    ),
}
