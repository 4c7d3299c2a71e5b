"""What every method is asked, and what it answers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from abm.engines.simulate import simulate
from abm.errors import RunError
from abm.fitting.observation import chance_below, log_density
from abm.fitting.problem import Problem
from abm.fitting.treatments import Treatment, Values
from abm.rules.system.channels import System


class TooCostly(RunError):
    """These values would take more work than is allowed. That says nothing of their likelihood."""


def templating(system: System) -> str:
    """What gives a system so many classes, in a few words."""
    used = {"places": system.spatial, "traits": system.traits, "mates": system.mated}
    return " and ".join(word for word in used if used[word]) or f"{system.living:,} states"


class Evaluation:
    """A log-likelihood, cell by cell: each term is given the cells before it in its series.

    If it is `predictive`, it also has each cell's predicted `mean`, and the chance of a value
    `below` the one that was seen.
    """

    def __init__(self, problem: Problem, predictive: bool) -> None:
        self.terms, self.predictive = np.zeros(problem.shape), predictive
        self.below, self.mean = np.full((2, *problem.shape), np.nan)
        self.particles = 0
        self.variance = 0.0  # of its Monte Carlo error
        self.work = 0.0  # counted, so that it is the same on every machine; about nanoseconds
        self.demographic = 0.0  # the greatest share of a variance that is the runs', where known

    @property
    def value(self) -> float:
        return float(self.terms.sum())

    @property
    def error(self) -> float:
        return math.sqrt(self.variance)


class Method(ABC):
    """One way to the likelihood of a problem."""

    name: ClassVar[str]
    random: ClassVar[bool] = False

    def __init__(self, problem: Problem, workers: int = 1) -> None:
        self.problem, self.workers = problem, workers

    @classmethod
    @abstractmethod
    def obstacle(cls, problem: Problem) -> str:
        """Why it cannot serve, as a clause; empty if it can."""

    @abstractmethod
    def evaluate(self, values: Values, *, seed: int = 0, predictive: bool = False) -> Evaluation:
        """Raises `InputError` or `RunError` where the model cannot be run with these values."""

    def simulate(self, treatment: Treatment, values: Values, runs: int) -> np.ndarray:
        """Counts by run, row and compartment, of the process that it assumes. Failures are NaN."""
        experiment = treatment.experiment
        found = simulate(
            treatment.setup(values),
            experiment.engine,
            size=treatment.size,
            seed=experiment.seed,
            replicates=range(runs),
            workers=self.workers,
            tolerance=experiment.tolerance,
            max_population=experiment.max_population,
        )
        counts = found.counts.astype(float)
        counts[list(found.failures)] = np.nan
        return counts

    def condition(
        self,
        found: Evaluation,
        values: Values,
        records: np.ndarray,
        sights: np.ndarray,
        chances: np.ndarray,
    ) -> np.ndarray:
        """Bayes' rule, for the `chances` of some states by record, and the `sights` of each state.

        Fills in the records' terms, and gives the chances after them: zeros, if one cannot be.
        """
        problem = self.problem
        reading = problem.reading(values, records[:, None], sights[None])
        for column, observation in enumerate(problem.observations):
            seen = problem.dataset.seen[records, column]
            if not seen.any():
                continue
            law, value = observation.at(reading), problem.dataset.values[records, column, None]
            logs = np.where(
                chances > 0, np.where(seen[:, None], log_density(law, value), 0), -np.inf
            )
            top = np.nan_to_num(logs.max(axis=1, keepdims=True), neginf=0)
            after = chances * np.exp(logs - top)
            total = after.sum(axis=1, keepdims=True)
            with np.errstate(all="ignore"):
                found.terms[records[seen], column] = (np.log(total) + top)[seen, 0]
                if found.predictive:
                    shares = chances / chances.sum(axis=1, keepdims=True)
                    found.below[records, column] = (shares * chance_below(law, value)).sum(axis=1)
                    found.mean[records, column] = np.nansum(shares * law.mean, axis=1)
            chances = np.where(seen[:, None], after / np.where(total > 0, total, 1), chances)
        return chances
