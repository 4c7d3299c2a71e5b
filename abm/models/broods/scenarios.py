"""The scenarios of `broods`, all ours."""

from abm import Scenario

SCENARIOS = {
    "one-brood": Scenario(
        "One brood feeds enough predators to exclude the other four",
        parameters={"predator_survival": 0.5, "conversion": 5, "fecundity": 30},
        initial={"adults": [9, 0.1, 0.1, 0.1, 0.1]},
        until=100,
    ),
    "cycle": Scenario(
        "One brood survives, and repeats itself every seven generations",
        parameters={"predator_survival": 0.5, "conversion": 5, "fecundity": 60},
        initial={"adults": [18, 0.1, 0.1, 0.1, 0.1]},
        until=140,
    ),
    "chaos": Scenario(
        "One brood of two survives, and fluctuates chaotically",
        parameters={"predator_survival": 0.2, "conversion": 1, "fecundity": 60},
        initial={"adults": [37, 0.1]},
        until=100,
    ),
    "cicada": Scenario(
        "Seventeen broods: in the limit they return from far below one individual, agents cannot",
        parameters={
            "predator_survival": 0.5,
            "conversion": 4,
            "fecundity": 90,
            "juvenile_survival": 0.9,
        },
        initial={"adults": [1] * 17},
        until=340,
    ),
}
