"""Fits each group of a request, and puts together what was found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from abm.errors import InputError, RunError, warn
from abm.experiments.execution.progress import progress_bar
from abm.fitting import intervals
from abm.fitting.check import check, unchecked
from abm.fitting.estimation import Estimation
from abm.fitting.likelihood import evaluated
from abm.fitting.methods.choice import AUTO
from abm.fitting.methods.method import Evaluation
from abm.fitting.methods.particles import ParticleMethod
from abm.fitting.posterior import LEAST_SIZE, MOST_R_HAT, Sampler
from abm.fitting.request import Request
from abm.fitting.result import Fit, Fits
from abm.fitting.search.scales import values_at
from abm.fitting.search.starts import STEPS
from abm.fitting.tables import residual_table, run_table
from abm.fitting.treatments import lasting, with_values
from abm.rules.laws.law import Law

_SAMPLING_ERROR = 0.5  # of a pass of the particles, for a posterior


def fit(
    request: Request,
    method: str,
    *,
    particles: int | None = None,
    priors: Sequence[Law] = (),
    workers: int = 1,
    progress: bool | None = False,
) -> Fit | Fits:
    """Ctrl-C ends it with the best so far, if there is any."""
    steps = (STEPS + 2 * len(request.free) + 2 + bool(priors)) * len(request.groups)
    found: dict[str | None, Fit] = {}
    options = [*request.options, *["--method", method] * (method != AUTO)]
    options += ["--particles", str(particles)] * bool(particles)
    for own, law in zip(request.free, priors, strict=False):
        options += ["--prior", f"{own.name}={law}"]
    with progress_bar("steps of the fit", 0, steps, progress) as advance:
        estimations = {
            group: Estimation(
                request.problem(group), request.free, method, particles, workers, advance
            )
            for group in request.groups
        }
        for group, estimation in estimations.items():
            fitting = _Fitting(estimation, priors, options)
            try:
                fitting.run()
            except KeyboardInterrupt:
                if fitting.best_so_far():
                    found[group] = fitting.result(complete=False)
                if not found:
                    raise
                warn("The fit was interrupted. It holds the best so far, and may lack intervals.")
                break
            found[group] = fitting.result(complete=True)
    if None in found:
        return found[None]
    return Fits({str(group): each for group, each in found.items()}, len(found) == len(estimations))


class _Fitting:
    def __init__(
        self, estimation: Estimation, priors: Sequence[Law], options: Sequence[str]
    ) -> None:
        self.options = options
        self.estimation, self.priors, self.problem = estimation, priors, estimation.problem
        self.values: dict[str, float] = {}
        self.found: Evaluation | None = None
        self.sampler: Sampler | None = None
        self.height, self.notes = math.nan, list[str]()

    def run(self) -> None:
        estimation = self.estimation
        estimation.run()
        objective, peak = estimation.objectives[-1], estimation.peak
        assert peak is not None
        method, seed = objective.method, self.problem.experiment.seed
        self.values = self._tidied(values_at(estimation.free, peak.x))
        self.found = evaluated(method, self.values)
        self.height = self.found.value
        if objective.noise > 0.5:
            self.notes.append(
                f"A pass of the particles has an error of {objective.noise:.2g}, so the estimates "
                "and intervals are rough. More particles, or another method, would do better."
            )
        estimation.advance(1)
        if self.priors:
            if isinstance(method, ParticleMethod) and not method.chosen:
                needed = self.found.particles * (self.found.error / _SAMPLING_ERROR) ** 2
                method.particles = int(min(max(needed, 200), self.found.particles))
            self.sampler = Sampler(objective, self.priors, seed)
            self.sampler.run(peak)
            estimation.advance(1)

    def _tidied(self, values: dict[str, float]) -> dict[str, float]:
        """A value that has crept towards its bound is put on it, if the model can run there."""
        estimation, objective = self.estimation, self.estimation.objectives[-1]
        peak, noise = estimation.peak, objective.noise
        assert peak is not None
        trials = [estimation.whole_start(values)]
        for index, own in enumerate(estimation.free):
            level = intervals.level_sides(estimation.sides, peak, index, noise)
            if len(level) == 1 and math.isfinite(bound := own.low if level[0] < 0 else own.high):
                trials.append({own.key: bound})
        for trial in (each for each in trials if each != values):
            with suppress(InputError, RunError):
                slack = 0.01 + 3 * noise + (0.5 if trial is trials[0] else 0)
                if objective.method.evaluate(values | trial, seed=40).value > peak.value - slack:
                    values = values | trial
        return values

    def best_so_far(self) -> bool:
        estimation = self.estimation
        if self.found is not None:
            return True
        if estimation.peak is not None:
            self.height, x = estimation.peak.value, estimation.peak.x
        elif reached := [each for each in estimation.objectives if each.best[1] is not None]:
            height, x = reached[-1].best  # type: ignore[assignment]
            self.height = height if len(reached) > 1 else math.nan  # a guide's is another's
        else:
            return False
        self.values = values_at(estimation.free, x)
        return True

    def result(self, complete: bool) -> Fit:
        estimation, problem, found, sampler = (
            self.estimation,
            self.problem,
            self.found,
            self.sampler,
        )
        free, peak, objective = estimation.free, estimation.peak, estimation.objectives[-1]
        shared = problem.dataset.own[0].items()
        common = {n: v for n, v in shared if all(own.get(n) == v for own in problem.dataset.own)}
        checked = problem.treatments[0].experiment.parameters
        common |= {name: checked[name] for name in common if name in checked}  # type: ignore[misc]
        experiment = with_values(problem.experiment, common | self.values)
        experiment = replace(experiment, size=common.get("size", experiment.size), seed_drawn=False)
        notes = [*problem.notes, *estimation.notes, *self.notes]
        if own := [n for each in problem.dataset.own[:1] for n in each if n not in common]:
            notes.append(
                f"Each series has its own {', '.join(own)}. Running the fit takes the experiment's."
            )
        judged = (
            check(problem, found, len(free)) if found else unchecked("The fit was interrupted.")
        )
        if objective.method.name == "limit" and "carry over" in judged.reason:
            notes.append(
                "The method 'limit' leaves out all chance in the runs, which makes errors carry "
                "over. 'noise' and 'particles' allow for it, at a size that counts individuals."
            )
        if sampler and not sampler.settled:
            notes.append(
                f"The posterior falls short of {LEAST_SIZE} effective draws or an R-hat of "
                f"{MOST_R_HAT}, and may be unreliable. See its diagnostics."
            )
            warn(notes[-1])
        known = {*experiment.parameters, *(f"initial.{name}" for name in experiment.initial)}
        return Fit(
            lasting(experiment, float(problem.dataset.records.time.max())),
            intervals.estimates(free, self.values, peak, estimation.sides, objective.noise),
            self.height,
            found.error if found else objective.noise,
            (estimation.method or objective.method).name,
            estimation.reason or "It was guiding the search, and no method had yet been chosen.",
            judged,
            intervals.profiles(free, peak, estimation.sides),
            residual_table(problem, found),
            {n: v for n, v in {**problem.further, **self.values}.items() if n not in known},
            {each.name: str(each.law) for each in problem.observations},
            problem.dataset.records.sheet.source,
            tuple(notes),
            complete,
            {own.name: str(law) for own, law in zip(free, self.priors, strict=False)},
            sampler.draws if sampler else None,
            self.options,
            partial(run_table, objective.method, self.values),
        )
