"""Which method serves a problem: the one that was asked for, or the one that suits it, and why."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from abm.errors import InputError, RunError
from abm.experiments.settings.readers import INITIAL
from abm.fitting.methods.exact import MOST_STATES, MOST_WORK, ExactMethod
from abm.fitting.methods.limit import LenientLimit, LimitMethod
from abm.fitting.methods.method import Method, TooCostly
from abm.fitting.methods.noise import LenientNoise, NoiseMethod
from abm.fitting.methods.particles import EVENT, ParticleMethod
from abm.fitting.problem import Problem
from abm.fitting.treatments import Values
from abm.limits.choice import limit_of

METHODS: dict[str, type[Method]] = {
    each.name: each for each in (ExactMethod, ParticleMethod, NoiseMethod, LimitMethod)
}
AUTO = "auto"
Choice = tuple[Method, str]  # with the reason, as a sentence

_FEW_STATES, _LITTLE_WORK = 20_000, 1e8  # up to which `exact` is quick enough to search with
_SOME_STATES, _SOME_WORK = 200_000, 2e9  # up to which it is taken, where particles would miss
_LARGE, _VAST = 50, 1e5  # counts from which noise is nearly normal, and from which it may not show
_NEGLIGIBLE = 0.01  # a share of the variance
_RARE = -6.0  # a record with a lower log-likelihood is too seldom matched exactly by a particle
_PASSES, _MOST_A_PARTICLE = 35, 2e8  # for each free value squared; and the work in all of them


def refuse(name: str, problem: Problem, obstacle: str) -> InputError:
    others = [other for other in METHODS if other != name and not METHODS[other].obstacle(problem)]
    remedy = f"Use {' or '.join(map(repr, others))}." if others else ""
    return InputError(f"The method '{name}' cannot serve here: {obstacle}. {remedy}".strip())


def asked_for(name: str, problem: Problem, workers: int, particles: int | None) -> Choice:
    if obstacle := METHODS[name].obstacle(problem):
        raise refuse(name, problem, obstacle)
    reason = "It was asked for."
    if name == LimitMethod.name and problem.experiment.outline().random:
        reason += " It holds the random start or environment at its mean."
    if name == ParticleMethod.name:
        return ParticleMethod(problem, workers, particles), reason
    return METHODS[name](problem, workers), reason


def guide_for(problem: Problem) -> type[Method]:
    """A smooth and cheap likelihood, whose peak is near that of the others."""
    sized = min(each.setup({}).counts(each.size).sum() for each in problem.treatments)
    plain = sized >= _VAST and not LimitMethod.obstacle(problem)
    return LenientLimit if plain or NoiseMethod.obstacle(problem) else LenientNoise


def at_sight(problem: Problem, values: Values, workers: int) -> Choice | None:
    """The choice, if it does not hang on values that are yet to be fitted."""
    if _is_index(problem, values):
        return LimitMethod(problem, workers), (
            "The data are not whole numbers, and at size 1 or less the start is no count of "
            "individuals either, so they are taken as an index of the limit."
        )
    return _exact(problem, values, workers, _FEW_STATES, _LITTLE_WORK)


def choose(problem: Problem, values: Values, workers: int) -> Choice:
    """At values that are about right."""
    if found := at_sight(problem, values, workers):
        return found
    fewest, linear = _fewest(problem, values), None
    if not NoiseMethod.obstacle(problem):
        with suppress(RunError):
            linear = LenientNoise(problem).evaluate(values, predictive=True)
    large = f"No count falls below {fewest:,.0f}"
    if linear and fewest >= _LARGE:
        if linear.demographic < _NEGLIGIBLE and not LimitMethod.obstacle(problem):
            reason = f"{large}, and chance in the runs adds under 1 % to the observer's variance."
            return LimitMethod(problem, workers), reason
        return NoiseMethod(problem, workers), f"{large}, so their noise is nearly normal."
    exact = [i for i, each in enumerate(problem.observations) if each.exact]
    if exact and (found := _exact(problem, values, workers, _SOME_STATES, _SOME_WORK)):
        return found
    small = f"Counts fall to {fewest:.2g}"
    if linear and exact and linear.terms[:, exact].sum(axis=1).min() < _RARE:
        return NoiseMethod(problem, workers), (
            f"The states are too many for 'exact', and particles would seldom match exact counts. "
            f"{small}, so this is a rough approximation; a law in observe would allow 'particles'."
        )
    if obstacle := ParticleMethod.obstacle(problem):
        raise refuse(ParticleMethod.name, problem, obstacle)
    if _too_slow(problem, values):
        slow = "With so many events and free values, 'particles' would take very long."
        if linear:
            return NoiseMethod(problem, workers), f"{slow} {small}, so this is an approximation."
        if not (LimitMethod.obstacle(problem) or problem.experiment.outline().random):
            return LimitMethod(problem, workers), f"{slow} The chance in them is left out."
    why = ExactMethod.obstacle(problem) or "the states are too many"
    other = NoiseMethod.obstacle(problem) or f"{small.lower()}"
    return ParticleMethod(problem, workers), f"Not 'exact': {why}. Not 'noise': {other}."


def _is_index(problem: Problem, values: Values) -> bool:
    measured = problem.dataset.values[problem.dataset.seen]
    if any(each.discrete for each in problem.observations) or not np.any(measured % 1):
        return False
    setups = [(each.setup(values), each.size) for each in problem.treatments]
    if any(size > 1 or setup.random for setup, size in setups):
        return False
    free = any(name.startswith(INITIAL) for name in problem.free)
    return free or any(np.any(np.round(s.densities * size, 9) % 1) for s, size in setups)


def _exact(
    problem: Problem, values: Values, workers: int, states: int, work: float
) -> Choice | None:
    if ExactMethod.obstacle(problem):
        return None
    method = ExactMethod(problem, workers)
    method.most_states, method.most_work = states, work + 1e6 * problem.shape[0]
    try:
        method.evaluate(values)
    except TooCostly:
        return None
    except RunError:
        pass
    method.most_states, method.most_work = MOST_STATES, MOST_WORK
    return method, f"The counts are small: a series can reach at most {method.states:,} states."


def _fewest(problem: Problem, values: Values) -> float:
    """The lowest count in the limit, of those that are observed or that rules act on.

    A state that starts empty, or that a schedule empties, is passed over while it is so.
    """
    fewest = np.inf
    for treatment in problem.treatments:
        setup = treatment.setup(values)
        try:
            counts = limit_of(setup).solve(rough=0.01).states * treatment.size
        except RunError:
            return 0.0
        steps = (setup.system.steps[step] for step in {leg.step for leg in setup.timeline.legs})
        actors = sorted({i for step in steps for c in step.channels for i in c.actors})
        seen = problem.sights(treatment, setup, counts)
        held = np.append(counts[:, actors], np.abs(seen))
        fewest = min(fewest, held[held > 0].min(initial=np.inf))
    return float(fewest) if fewest < np.inf else 0.0


def _too_slow(problem: Problem, values: Values) -> bool:
    """For particles, as a few of them show: on the first records, and if need be on all."""
    pilot, passes = 8, _PASSES * max(len(problem.free), 1) ** 2
    for part in (problem.head(max(int(problem.dataset.position.max()) // 4, 2)), problem):
        method = ParticleMethod(part, particles=pilot)
        with suppress(RunError):
            events = sum(method.events(each, values) for each in part.treatments)
            if passes * EVENT * events * problem.shape[0] / part.shape[0] > _MOST_A_PARTICLE:
                return True
    return False
