"""The scenarios of `search-image`."""

from math import inf

from abm import Scenario

SLOW_LEARNING = {"attack_rate": 0.001, "keen_ratio": 0.5}
_FIG3A = {"defended": 52.4469, "mimic": 26.2234}

SCENARIOS = {
    "fig3a": Scenario("The paper's Fig. 3a: both prey outlast the season", initial=_FIG3A, until=1),
    "fig3b": Scenario(
        "The paper's Fig. 3b: both prey are eaten up within the season",
        initial={"defended": 26.2234, "mimic": 13.1117},
        until=1,
    ),
    "threshold": Scenario(
        "Just above the threshold: the limit persists, but many small populations do not",
        parameters={"day_length": inf},
        initial=_FIG3A,
        size=30,
    ),
    "slow-learning": Scenario(
        "Ours: predators meet prey so rarely that all three images last until dusk",
        parameters=SLOW_LEARNING,
    ),
}
