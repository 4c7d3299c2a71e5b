"""The numbers that a paper's own equations are evaluated with.

Names, defaults and checks are the model's, so that theory and runs are set up alike. Nothing here
reads a rule.
"""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from abm.errors import InputError, suggest
from abm.rules.formula.expressions import Expr, evaluate
from abm.rules.language.parameters import Parameter, read_in_range
from abm.rules.model.checks import blame
from abm.rules.model.definition import Model, Scenario
from abm.rules.model.values import (
    check_assumptions,
    formula_of,
    resolve_initial,
    resolve_parameters,
)


def read_settings(
    model: Model, scenario: str | None, given: Mapping[str, Any], positive: Sequence[str] = ()
) -> SimpleNamespace:
    """Every parameter and initial density: as `given`, or else the scenario's, or the default.

    `positive` names those that the rules allow to be 0, but the paper does not.
    """
    if scenario not in (None, "default", *model.scenarios):
        raise InputError(
            f"Unknown scenario '{scenario}'. {suggest(str(scenario), model.scenarios)}"
        )
    chosen = model.scenarios.get(scenario or "", Scenario())
    parameters, initial = dict(chosen.parameters), dict(chosen.initial)
    for name, value in given.items():
        if name not in (known := [*model.parameters, *model.initial]):
            raise InputError(f"Unknown setting '{name}'. {suggest(name, known)}")
        (parameters if name in model.parameters else initial)[name] = value
    values = resolve_parameters(model, parameters)
    check_assumptions(model, values)
    settings = {**values, **resolve_initial(model, initial)}
    for name in positive:
        if settings[name] == 0:
            raise InputError(f"{name} = 0: the equations need it above 0. abm.limit allows 0.")
    return SimpleNamespace(**settings)


def read_whole(name: str, value: Any, least: int = 0) -> int:
    """A number of days, years or generations."""
    with blame(f"{name} = {value!r}"):
        return int(read_in_range(value, Parameter(least, range=(least, np.inf)), whole=True))


def read_times(times: Sequence[float]) -> np.ndarray:
    """The times at which a trajectory is wanted."""
    grid = np.atleast_1d(np.asarray(times, dtype=float))
    if not (len(grid) and grid[0] >= 0 and 0 < grid[-1] < np.inf and np.all(np.diff(grid) > 0)):
        raise InputError("times must rise, from 0 or later to a finite time above 0.")
    return grid


def own_formula(model: Model, settings: SimpleNamespace, name: str, **densities: Any) -> Any:
    """The value, at some densities, of the formula that a user gave for a parameter."""

    def read(leaf: Expr) -> Any:
        key = str(leaf.args[0])
        if leaf.op == "parameter":
            return getattr(settings, key)
        if key not in densities:
            raise InputError(
                f"In the paper, {name} reads only {' and '.join(densities)}: not {key}."
            )
        return densities[key]

    return evaluate(formula_of(model, name, getattr(settings, name)), read)
