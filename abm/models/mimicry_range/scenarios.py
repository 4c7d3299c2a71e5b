"""The scenarios of `mimicry-range`, all ours."""

from abm import Scenario

SCENARIOS = {
    "isolated": Scenario(
        "No prey disperses, as the paper assumes for its prediction", parameters={"dispersal": 0}
    ),
    "map": Scenario(
        "Two mild valleys in a harsh land, with the three zones of the paper's Fig. 2",
        parameters={"length": 24, "breadth": 16, "harshness": "valleys"},
        size=100,
        replicates=20,
        until=40,
    ),
}
