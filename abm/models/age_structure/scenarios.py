"""The scenarios of `age-structure`: one for each row of the paper's Table 1.

The paper gives no profile parameters. These three were fitted to the table's mean death rate,
mean predation pressure and prey total, so only its times test anything.
"""

from abm import Scenario

_FITTED = {
    "table1a-a": (5.068449, 0.481561, 1.999191),
    "table1a-b": (4.653039, 0.195027, 2.034192),
    "table1a-c": (4.618086, 0.433032, 1.994676),
    "table1b-a": (4.624482, 0.489411, 4.674643),
    "table1b-b": (4.589934, 0.757014, 1.956128),
    "table1b-c": (3.396342, 0.520708, 1.974683),
}

SCENARIOS = {
    name: Scenario(
        f"Fitted to row {name[-1]} of Table {name[5:7]}: "
        + ("a damped oscillation" if "1a" in name else "a slow return without oscillation"),
        parameters={
            "birth_peak": birth,
            "death_min": death,
            "risk_min": risk,
            "replace_oldest": True,
        },
    )
    for name, (birth, death, risk) in _FITTED.items()
}
