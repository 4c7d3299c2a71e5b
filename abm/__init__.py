"""Write the rules of individuals once; get agents, their limit, and where the two part.

Names load on first use, so that importing `abm` does not import Mesa, SymPy, numba or pyplot.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from abm import plots
    from abm.api import compare, converge, fit, likelihood, limit, run, sensitivity
    from abm.display.describe.description import describe
    from abm.display.report.writing import report
    from abm.display.view import view
    from abm.display.view.animate import animate
    from abm.errors import InputError, RunError
    from abm.experiments.dynamics import dynamics
    from abm.experiments.execution.estimate import estimate
    from abm.experiments.individuals import history, mesa_model
    from abm.experiments.results.result import Result, open_result
    from abm.experiments.settings.catalogue import list_models
    from abm.experiments.settings.experiment import load_model
    from abm.fitting.result import Fit
    from abm.fitting.saving import open_fit
    from abm.rules.formula.functions import cos as cos
    from abm.rules.formula.functions import exp, log, maximum, minimum, sqrt, where
    from abm.rules.formula.functions import floor as floor
    from abm.rules.formula.functions import sin as sin
    from abm.rules.formula.table import Table
    from abm.rules.language.grid import Grid
    from abm.rules.language.inputs import Environment
    from abm.rules.language.inputs import time as time
    from abm.rules.language.network import Network
    from abm.rules.language.parameters import Assumption, Parameter, Parameters
    from abm.rules.language.schedule import At, Flow, Pulse, Repeat
    from abm.rules.language.species import Chain, Species
    from abm.rules.language.traits import Trait
    from abm.rules.laws.choice import Choice
    from abm.rules.laws.continuous import Beta, Gamma, LogNormal, Normal, Uniform
    from abm.rules.laws.discrete import Binomial, NegativeBinomial, Poisson
    from abm.rules.model.definition import Broods, Model, Scenario
    from abm.validation.statistics.extinction import extinction
    from abm.validation.verdict.results import Verdict, verdict

_HOMES = {
    "api": ["compare", "converge", "fit", "likelihood", "limit", "run", "sensitivity"],
    "display.view.animate": ["animate"],
    "display.describe.description": ["describe"],
    "display.report.writing": ["report"],
    "display.view": ["view"],
    "errors": ["InputError", "RunError"],
    "experiments.settings.catalogue": ["list_models"],
    "experiments.settings.experiment": ["load_model"],
    "experiments.dynamics": ["dynamics"],
    "experiments.execution.estimate": ["estimate"],
    "experiments.individuals": ["history", "mesa_model"],
    "experiments.results.result": ["Result", "open_result"],
    "fitting.result": ["Fit"],
    "fitting.saving": ["open_fit"],
    "rules.formula.functions": [
        "cos",
        "exp",
        "floor",
        "log",
        "maximum",
        "minimum",
        "sin",
        "sqrt",
        "where",
    ],
    "rules.model.definition": ["Broods", "Model", "Scenario"],
    "rules.language.parameters": ["Assumption", "Parameter", "Parameters"],
    "rules.laws.choice": ["Choice"],
    "rules.laws.continuous": ["Beta", "Gamma", "LogNormal", "Normal", "Uniform"],
    "rules.laws.discrete": ["Binomial", "NegativeBinomial", "Poisson"],
    "rules.language.schedule": ["At", "Flow", "Pulse", "Repeat"],
    "rules.language.inputs": ["Environment", "time"],
    "rules.formula.table": ["Table"],
    "rules.language.grid": ["Grid"],
    "rules.language.network": ["Network"],
    "rules.language.traits": ["Trait"],
    "rules.language.species": ["Chain", "Species"],
    "validation.statistics.extinction": ["extinction"],
    "validation.verdict.results": ["Verdict", "verdict"],
}

__all__ = [  # noqa: RUF022
    # The rule language
    "Assumption", "Broods", "Chain", "Flow", "Model", "Parameter", "Parameters", "Pulse",
    "Repeat", "Scenario", "Species",
    "exp", "log", "maximum", "minimum", "sqrt", "where",
    # Inputs
    "At", "Environment", "Table",
    # Places and traits
    "Grid", "Network", "Trait",
    # Laws
    "Beta", "Binomial", "Choice", "Gamma", "LogNormal", "NegativeBinomial", "Normal", "Poisson",
    "Uniform",
    # Models and their limits
    "describe", "dynamics", "limit", "list_models", "load_model",
    # Experiments
    "Result", "estimate", "open_result", "run", "sensitivity",
    # Validation
    "Verdict", "compare", "converge", "extinction", "verdict",
    # Fitting
    "Fit", "fit", "likelihood", "open_fit",
    # Individuals, figures and pages
    "animate", "history", "mesa_model", "plots", "report", "view",
    # Errors
    "InputError", "RunError",
]  # fmt: skip
# Public too, but `from abm import *` would put them in place of a program's own math and time.
_NOT_STARRED = ["cos", "floor", "sin", "time"]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("abm.plots")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"abm.{home}"), name)
    raise AttributeError(f"module 'abm' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, *_NOT_STARRED]
