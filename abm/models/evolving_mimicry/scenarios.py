"""The scenarios of `evolving-mimicry`, all ours."""

from abm import Scenario

SCENARIOS = {
    "rescue": Scenario(
        "More predators: the mimic almost dies out before it evolves its way back",
        initial={"predator": 5},
    ),
}
