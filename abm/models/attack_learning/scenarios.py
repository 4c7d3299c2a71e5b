"""The scenarios of `attack-learning`, all ours."""

from abm import Scenario

SCENARIOS = {
    "slow": Scenario(
        "Predators learn no faster than prey breed", parameters={"learning_rate": 0.5}
    ),
    "long-memory": Scenario(
        "It takes three mimics in a row to make a predator keen", parameters={"memory": 3}
    ),
}
