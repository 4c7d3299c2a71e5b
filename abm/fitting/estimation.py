"""The course of one fit: find a start, choose the method, climb, and follow the profiles."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from abm.errors import InputError, warn
from abm.experiments.settings.readers import INITIAL
from abm.fitting.check import check
from abm.fitting.likelihood import evaluated
from abm.fitting.methods.choice import AUTO, asked_for, at_sight, choose, guide_for
from abm.fitting.methods.exact import ExactMethod
from abm.fitting.methods.limit import LenientLimit, LimitMethod
from abm.fitting.methods.method import Evaluation, Method
from abm.fitting.methods.particles import ParticleMethod
from abm.fitting.problem import Problem
from abm.fitting.search.climb import climb, measured
from abm.fitting.search.objective import Objective, Peak
from abm.fitting.search.profile import Higher, Profiler, Side
from abm.fitting.search.scales import Free, start_of, values_at
from abm.fitting.search.starts import explore
from abm.fitting.search.surface import ascend

_ROUGH_ERROR, _FINE_ERROR = 0.4, 0.2  # of one pass of the particles, far from the peak and near
# The most work that a pass may take for that; and for an error that can at least be borne.
_PASS_WORK, _BEARABLE_ERROR, _MOST_PASS_WORK = 1.5e8, 0.8, 1e9
_QUICK = 1e8  # work, up to which the master equation needs no guide
_RESTARTS, _RESTART_WORK = 4, 3e10  # after the first, only while less than this has been spent


class Estimation:
    """Its attributes are the best so far, at whatever moment `run` is interrupted."""

    def __init__(
        self,
        problem: Problem,
        free: Sequence[Free],
        name: str,
        particles: int | None,
        workers: int,
        advance: Callable[[int], None] = lambda steps: None,
    ) -> None:
        self.problem, self.free, self.workers, self.advance = problem, free, workers, advance
        self.method: Method | None = None
        self.reason, self.start = "", start_of(free)
        self.objectives: list[Objective] = []  # of all the data: the guide's, and the method's
        self.peak: Peak | None = None
        self.sides: dict[tuple[int, int], Side] = {}
        self.notes: list[str] = []
        values = values_at(free, self.start)
        for treatment in problem.treatments:
            treatment.setup(values)
        self._check_freedom()
        if problem.no_limit:
            raise InputError(
                f"A fit finds its way by the limit, and this model has none. {problem.no_limit} "
                "abm.likelihood can still give the likelihood at chosen values, by particles."
            )
        if name != AUTO:
            self.method, self.reason = asked_for(name, problem, workers, particles)
        found = at_sight(problem, values, workers) if name in (AUTO, ExactMethod.name) else None
        self.small = found is not None and isinstance(found[0], ExactMethod)
        if found and name == AUTO:
            self.method, self.reason = found

    def _check_freedom(self) -> None:
        """Refuses a value that cannot move either way, and so would seem to be known exactly."""
        for own, nudge in zip(self.free, 1e-3 * np.eye(len(self.free)), strict=True):
            faults = []
            for x in (self.start - nudge, self.start + nudge):
                try:
                    self.problem.treatments[0].setup(values_at(self.free, x))
                except InputError as error:
                    faults.append(error)
            if faults[1:]:
                raise InputError(
                    f"'{own.name}' cannot be free, as no value near its own will do: {faults[0]} "
                    "If it is the length of a flow, give the model a period, to keep its stages."
                )

    def _objective(self, method: Method) -> Objective:
        return Objective(method, self.free, lambda: self.advance(0))

    def run(self, *, profiles: bool = True) -> None:
        rough = self._explore()
        if self.method is None:
            self.method, self.reason = choose(
                self.problem, values_at(self.free, rough.x), self.workers
            )
        self.objectives.append(self._objective(self.method))
        self.peak = self._climb(rough)
        self.advance(1)
        for restart in range(_RESTARTS + 1 if profiles else 0):
            try:
                spent = restart > 0 and self.objectives[-1].work > _RESTART_WORK
                return self._profiles(patient=restart < _RESTARTS and not spent)
            except Higher as higher:
                self.advance(-len(self.sides))
                self.sides = {}
                self.peak = self._climb(higher.peak)
        return None

    def _guide(self) -> Callable[[Problem], Method]:
        if self.small:
            return _thrifty
        return LenientLimit if isinstance(self.method, LimitMethod) else guide_for(self.problem)

    def _explore(self) -> Peak:
        problem, make, dataset = self.problem, self._guide(), self.problem.dataset
        counts, length = list[int](), int(dataset.position.max()) + 1
        while make is not _thrifty and (length := length // 2) >= 3:
            kept = dataset.position < length
            if dataset.seen[kept].sum() <= len(self.free) or not dataset.records.time[kept].any():
                break
            counts.insert(0, length)
        stages = [self._objective(make(problem.head(count))) for count in counts]
        self.objectives.append(whole := self._objective(make(problem)))

        def is_poor(peak: Peak) -> bool:
            found = whole.method.evaluate(values_at(self.free, peak.x), predictive=True)
            return check(problem, found, len(self.free)).p < 1e-3

        return explore([*stages, whole], self.start, is_poor, self.advance)

    def _climb(self, rough: Peak) -> Peak:
        objective = self.objectives[-1]
        method = objective.method
        if isinstance(method, ParticleMethod):
            return self._ascend(method, objective, rough)
        x = next((x for x in (rough.x, self.start) if math.isfinite(objective(x))), None)
        if x is None:
            x = self._anywhere(objective, rough.x)
        if isinstance(method, ExactMethod):
            method.most_work = max(50 * objective.last_work, 20 * _QUICK)
        refusals, peak = objective.refusals, climb(objective.terms, x)
        if objective.refusals > refusals + 3:
            self.notes = [
                "The search met values at which the master equation is too costly, and a better "
                "fit may lie among them. Try the method 'particles'."
            ]
        return measured(objective.terms, peak)

    def _anywhere(self, objective: Objective, x: np.ndarray) -> np.ndarray:
        """A place near `x` where the data can be. Failing that, the record at fault is named."""
        rng = np.random.default_rng(0)
        for turn in range(0 if objective.refusals else 20 * len(x)):
            if math.isfinite(
                objective(trial := x + rng.normal(0, 0.1 + turn / 8 / len(x), len(x)))
            ):
                return trial
        evaluated(objective.method, values_at(self.free, x))
        return x

    def _ascend(self, method: ParticleMethod, objective: Objective, peak: Peak) -> Peak:
        guide, rng = self.objectives[0], np.random.default_rng([self.problem.experiment.seed, 1])
        if self.peak is None and math.isfinite(peak.value):
            peak = measured(guide.terms, climb(guide.terms, peak.x, peak.information, 1e-3))
        for error, final in ((_ROUGH_ERROR, False), (_FINE_ERROR, True)):
            found = self._tuned(method, peak.x, error)
            if not math.isfinite(found.value):
                peak = peak._replace(x=self._anywhere(objective, peak.x))
                found = self._tuned(method, peak.x, error)
            objective.noise = min(found.error, 3)
            self.peak = peak = ascend(objective, peak, rng, final=final)
        return peak

    def _tuned(self, method: ParticleMethod, x: np.ndarray, error: float) -> Evaluation:
        found = method.tuned(values := values_at(self.free, x), error, 20, _PASS_WORK)
        if math.isfinite(found.value) and found.error < 1.5 * _BEARABLE_ERROR:
            return found
        return method.tuned(values, _BEARABLE_ERROR, 30, _MOST_PASS_WORK)

    def _profiles(self, patient: bool) -> None:
        objective, peak = self.objectives[-1], self.peak
        assert peak is not None
        for index in range(len(self.free)):
            for sign in (-1, 1):
                objective(peak.x)  # whose work a profile's is compared with
                self.sides[index, sign] = Profiler(objective, peak, index, patient).side(sign)
                self.advance(1)
        highest = max(point.value for side in self.sides.values() for point in side.points)
        if highest > peak.value + 0.1 + 6 * objective.noise:
            self.notes.append(
                f"The likelihood has many peaks, and a profile met one that is higher by "
                f"{highest - peak.value:.2g}. Trust neither the estimates nor their intervals. Fit "
                "a shorter stretch, narrow the ranges, or start from other values."
            )
            warn(self.notes[-1])

    def whole_start(self, values: dict[str, float]) -> dict[str, float]:
        """Where individuals are counted, a fitted start is a whole number of them."""
        sizes = {treatment.size for treatment in self.problem.treatments}
        if len(sizes) > 1 or not isinstance(self.method, ExactMethod | ParticleMethod):
            return values
        (size,), counted = sizes, self.problem.experiment.outline().system.cycles == {}
        starts = {name: v for name, v in values.items() if name.startswith(INITIAL) and counted}
        size *= len(self.problem.experiment.outline().places or [0])
        return values | {name: round(value * size) / size for name, value in starts.items()}


def _thrifty(problem: Problem) -> Method:
    """The master equation, for a search that passes over values at which it is slow."""
    method = ExactMethod(problem)
    method.most_states, method.most_work = 50_000, _QUICK + 1e6 * problem.shape[0]
    return method
