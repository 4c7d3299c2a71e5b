"""The likelihood of data under one set of values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm.errors import InputError
from abm.experiments.settings.readers import about, read_choice, read_count
from abm.fitting.methods.choice import AUTO, METHODS, asked_for, choose, refuse
from abm.fitting.methods.method import Evaluation, Method, TooCostly
from abm.fitting.methods.particles import MOST, ParticleMethod
from abm.fitting.problem import Problem
from abm.fitting.treatments import Values

ERROR = 0.05  # that the number of particles is chosen for


@dataclass(frozen=True)
class Likelihood:
    """A log-likelihood, with all its constants.

    Attributes:
        error: The Monte Carlo standard error of `value`; 0 unless the method is "particles".
        reason: Why this `method` was used.
        notes: What was read, and what was assumed.
    """

    value: float
    error: float
    method: str
    reason: str
    particles: int | None
    notes: tuple[str, ...]

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        error = f" ± {self.error:.2g}" if self.error else ""
        return f"<Log-likelihood {self.value:.7g}{error}, by '{self.method}'. {self.reason}>"


def read_method(method: Any, particles: Any) -> tuple[str, int | None]:
    """A number of particles asks for that method."""
    with about("method", method):
        name = read_choice(AUTO if method is None else method, (AUTO, *METHODS))
    if particles is None:
        return name, None
    if name not in (AUTO, ParticleMethod.name):
        raise InputError(
            f"particles is only for the method 'particles', not '{name}'. Leave it out."
        )
    with about("particles", particles):
        return ParticleMethod.name, read_count(particles, 2, 25 * MOST)


def evaluated(method: Method, values: Values, *, predictive: bool = True) -> Evaluation:
    """As precisely as is usual. A record that cannot be, or a model too large, is refused."""
    try:
        if isinstance(method, ParticleMethod) and not method.chosen:
            found = method.tuned(values, ERROR, seed=10)
        else:
            found = method.evaluate(values, predictive=predictive)
    except TooCostly as error:
        raise refuse(method.name, method.problem, str(error)) from None
    if not math.isfinite(found.value):
        raise impossible(method, found)
    return found


def impossible(method: Method, found: Evaluation) -> InputError:
    record, column = map(int, np.argwhere(~np.isfinite(found.terms))[0])
    problem, observation = method.problem, method.problem.observations[column]
    cell, time = problem.dataset.cell(record, column), problem.dataset.records.time[record]
    earlier = ", after the records before it" * bool(problem.dataset.position[record])
    remedy = "Check the record, the start and the size"
    if observation.exact:
        law = f"{observation.name}=Poisson({observation.law.mean})"
        remedy += f'; or allow for error, as in --observe "{law}"'
    if isinstance(method, ParticleMethod):
        return InputError(
            f"{cell} came up in none of {method.particles:,} particles at time {time:g}{earlier}. "
            f"The model cannot produce it, or too seldom for this method. {remedy}."
        )
    return InputError(
        f"{cell} cannot be produced by the model at time {time:g}{earlier}. {remedy}."
    )


def likelihood(problem: Problem, name: str, particles: int | None, workers: int) -> Likelihood:
    if name == AUTO:
        method, reason = choose(problem, {}, workers)
    else:
        method, reason = asked_for(name, problem, workers, particles)
    found = evaluated(method, {}, predictive=False)
    used = found.particles or None
    return Likelihood(found.value, found.error, method.name, reason, used, problem.notes)
