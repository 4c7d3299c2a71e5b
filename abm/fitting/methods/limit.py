"""The likelihood where runs follow their limit, and all error is in the observing."""

from __future__ import annotations

import numpy as np

from abm.fitting.methods.method import Evaluation, Method
from abm.fitting.observation import chance_below, log_density
from abm.fitting.problem import Problem
from abm.fitting.treatments import Treatment, Values
from abm.limits.choice import limit_of

_FAR = 50  # the least that a lenient method takes off for a record that cannot be


class LimitMethod(Method):
    name = "limit"
    lenient = False

    @classmethod
    def obstacle(cls, problem: Problem) -> str:
        if problem.no_limit:
            return "the model has no limit (" + problem.no_limit.rstrip(".") + ")"
        for each in problem.observations:
            if each.exact:
                return (
                    f"'{each.name}' is exact, and no count follows the limit exactly (give it a "
                    f'law, as in --observe "{each.name}=Poisson({each.law.mean})")'
                )
        return ""

    def evaluate(self, values: Values, *, seed: int = 0, predictive: bool = False) -> Evaluation:
        problem, found = self.problem, Evaluation(self.problem, predictive)
        sights = np.empty((problem.shape[0], len(problem.counted) + len(problem.renewed)))
        for treatment, setup in problem.setups(values):
            limit = limit_of(setup)
            states = limit.solve(rough=limit.costly * self.lenient * 0.01).states
            sights[treatment.records] = problem.sights(treatment, setup, states * treatment.size)
            rows = len(setup.timeline.times) + len(setup.timeline.legs)
            found.work += 5e5 + 3e4 * rows + 5e7 * limit.costly
        reading = problem.reading(values, slice(None), sights)
        for column, observation in enumerate(problem.observations):
            law, value = observation.at(reading), problem.dataset.values[:, column]
            terms = log_density(law, value)
            if self.lenient and not np.isfinite(terms).all():
                with np.errstate(all="ignore"):
                    distance = 2 * (np.sqrt(np.abs(value)) - np.sqrt(np.abs(law.mean))) ** 2
                rough = -np.nan_to_num(distance, nan=np.inf) - _FAR * (not observation.exact)
                terms = np.where(np.isfinite(terms) & (not observation.exact), terms, rough)
            found.terms[:, column] = np.where(problem.dataset.seen[:, column], terms, 0)
            if predictive:
                found.below[:, column], found.mean[:, column] = chance_below(law, value), law.mean
        return found

    def simulate(self, treatment: Treatment, values: Values, runs: int) -> np.ndarray:
        states = limit_of(treatment.setup(values)).solve().states * treatment.size
        return np.broadcast_to(states, (runs, *states.shape))


class LenientLimit(LimitMethod):
    """A guide for the search: it takes exact counts too, and finds nothing quite impossible."""

    lenient = True
