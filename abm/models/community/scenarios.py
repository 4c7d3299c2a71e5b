"""The scenarios of `community`, all ours."""

from abm import Scenario

SCENARIOS: dict[str, Scenario] = {}
