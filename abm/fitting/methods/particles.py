"""A bootstrap particle filter on the compiled engines, with systematic resampling."""

from __future__ import annotations

import math

import numpy as np

from abm.engines.core.positions import at_row
from abm.engines.state import State, advance, start
from abm.errors import RunError
from abm.fitting.methods.method import Evaluation, Method
from abm.fitting.problem import Problem
from abm.fitting.treatments import Treatment, Values
from abm.rules.system.draws import draw
from abm.rules.system.setup import Setup

FEWEST, USUAL, MOST = 200, 1000, 400_000
MOST_WORK = 2e10  # in a pass, where the number of particles is ours to choose
_LAG, _UNEVEN = 12, 0.3  # records, and a variance, beyond which a generation is no longer followed
EVENT, _RECORD, _CALL = 10, 400, 6e5  # work: of an event, a particle at a record, and a record
_WORLD = 1.6e5  # and of a particle at a record, where each has places or individuals of its own


class ParticleMethod(Method):
    name = "particles"
    random = True

    def __init__(self, problem: Problem, workers: int = 1, particles: int | None = None) -> None:
        super().__init__(problem, workers)
        self.particles, self.chosen = particles or USUAL, particles is not None

    @classmethod
    def obstacle(cls, problem: Problem) -> str:
        if problem.experiment.engine == "mesa":
            return "the engine 'mesa' cannot copy a run (use 'exact' or 'leap')"
        return ""

    def tuned(
        self, values: Values, error: float, seed: int, most_work: float = MOST_WORK
    ) -> Evaluation:
        """Sets the number of particles that gives about this error, and gives a pass with it."""
        found = self.evaluate(values, seed=seed, predictive=True)
        for attempt in range(0 if self.chosen else 6):
            most = int(min(max(self.particles * most_work / found.work, FEWEST), MOST))
            factor = (found.error / error) ** 2 if math.isfinite(found.value) else math.inf
            wanted = int(min(max(self.particles * min(1.2 * factor, 20), FEWEST), most))
            if factor <= 1 or wanted < 1.2 * self.particles:
                self.particles = max(wanted, self.particles // 4) if factor <= 1 else wanted
                break
            self.particles = wanted
            found = self.evaluate(values, seed=seed + attempt + 1, predictive=True)
        return found

    def evaluate(self, values: Values, *, seed: int = 0, predictive: bool = False) -> Evaluation:
        found = Evaluation(self.problem, predictive)
        found.particles = self.particles
        for treatment, setup in self.problem.setups(values):
            for places in treatment.in_turn(treatment.series):
                key = [self.problem.experiment.seed, seed, int(treatment.records[places[0]])]
                self._filter(treatment, setup, places, values, np.random.default_rng(key), found)
                if found.value == -math.inf:
                    return found
        return found

    def events(self, treatment: Treatment, values: Values) -> float:
        """Of one particle, in all the series of a treatment. A costly one counts as several."""
        setup = treatment.setup(values)
        state = self._start(treatment, setup, np.random.default_rng(0))
        state = advance(state, at_row(setup.timeline, int(treatment.rows.max())))
        fired = state.events.mean() * state.engine.event_cost * (treatment.series[-1] + 1)
        return float(fired + setup.system.templated * len(treatment.rows) * _WORLD / EVENT)

    def _start(self, treatment: Treatment, setup: Setup, rng: np.random.Generator) -> State:
        experiment, founders, counts = treatment.experiment, treatment.founders(setup), None
        if np.any(founders % 1):
            counts = np.floor(founders + rng.random((self.particles, len(founders))))
            if drawn := list(setup.starts):
                draws = draw(
                    setup, int(rng.integers(2**63)), range(self.particles), treatment.size, True
                )
                counts[:, drawn] = draws.counts[drawn].T
        return start(
            setup,
            experiment.engine,
            size=treatment.size,
            seed=int(rng.integers(2**63)),
            replicates=range(self.particles),
            counts=counts,
            pooled=True,
            tolerance=experiment.tolerance,
            max_population=experiment.max_population,
        )

    def _filter(
        self,
        treatment: Treatment,
        setup: Setup,
        places: np.ndarray,
        values: Values,
        rng: np.random.Generator,
        found: Evaluation,
    ) -> None:
        """One series. `ancestors` holds each particle's, in each of the latest generations."""
        problem, count = self.problem, self.particles
        state, everyone = self._start(treatment, setup, rng), np.arange(count, dtype=np.int32)
        ancestors = [everyone]
        members = problem.members(treatment, setup)
        before = state.counts @ members[1][0].T
        for place in places:
            row, events = int(treatment.rows[place]), state.events.sum()
            state = advance(state, at_row(setup.timeline, row), self.workers)
            fired = float(state.events.sum() - events) * EVENT * state.engine.event_cost
            found.work += fired + (_WORLD if setup.system.templated else _RECORD) * count + _CALL
            if len(state.failures) == count:
                raise RunError(next(iter(state.failures.values())).message)
            counted, renewed = (state.counts @ each[row].T for each in members)
            sights, record = np.hstack([counted, renewed - before]), treatment.records[[place]]
            before = renewed
            if not problem.dataset.seen[record].any():
                continue
            chances = np.full((1, count), 1 / count)
            chances[0, list(state.failures)] = 0
            (chances,) = self.condition(found, values, record, sights, chances)
            if not chances.any():
                return
            found.variance += _settled(ancestors, chances, place == places[-1])
            if place != places[-1]:
                chosen = resampled(chances, rng)
                state, before = state.take(chosen), before[chosen]
                ancestors = [*(each[chosen] for each in ancestors), everyone]


def _settled(ancestors: list[np.ndarray], chances: np.ndarray, last: bool) -> float:
    """The variance that the oldest generations have added to the log-likelihood. It drops them.

    That shows in how unevenly a generation's particles share the weight of their descendants
    (Lee & Whiteley 2018). It is read at a fixed lag, before only one family is left.
    """

    def unevenness(generation: np.ndarray) -> float:
        shares = np.bincount(generation, chances)
        return -math.log1p(-min(float(shares @ shares), 0.99)) + math.log1p(-1 / len(chances))

    before = after = unevenness(ancestors[0])
    while ancestors and (last or len(ancestors) > _LAG or after > _UNEVEN):
        del ancestors[0]
        after = unevenness(ancestors[0]) if ancestors and not last else 0.0
    return max(before - after, 0)


def resampled(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each index as often as its chance expects, rounded up or down at random."""
    reached = np.cumsum(chances)
    marks = np.floor(reached * (len(chances) / reached[-1]) + rng.uniform(1e-9, 1 - 1e-9))
    return np.repeat(np.arange(len(chances)), np.diff(marks, prepend=0).astype(int))
