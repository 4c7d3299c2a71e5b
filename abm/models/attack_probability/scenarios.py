"""The scenarios of `attack-probability`, all ours."""

from abm import Scenario

_EASY_CATCH = {"defended_catch": 1.5, "mimic_catch": 0.5}

SCENARIOS = {
    "mimic-only": Scenario(
        "The model species is easier to catch, and the mimic is left alone",
        parameters=_EASY_CATCH,
    ),
    "bistable": Scenario(
        "Coexistence or the mimic alone, from a start near the boundary between them",
        parameters={**_EASY_CATCH, "defended_capacity": 5},
        initial={"defended": 0.5, "mimic": 0.7},
        until=40,
    ),
}
