"""A population in cohorts, carried through flows and pulses, with its covariance if asked.

This is the escalator boxcar train: ageing moves whole cohorts, so it is exact, and within a step
of time the rules make an ODE for the cohorts' densities. The error is of second order in the
cohorts' width.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from abm.errors import RunError
from abm.limits.age.cohorts import CLOSE, Cohorts
from abm.limits.age.formulas import break_ages, formulas_of
from abm.limits.age.stepping import CohortStep, RungeKutta, linearised
from abm.limits.core.stretches import Smooth, reads_time, smooth_parts
from abm.limits.core.trajectory import Explosion
from abm.rules.system.channels import Channel
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg

COARSEST = 10  # cohorts in a lifespan at level 0; each level doubles them
_KEPT_STEPS = 32
_RUNAWAY = 1e6  # times the start: a solution that fails beyond this has exploded
_MOST_STEPS = 300_000  # in one flow
_MOST_NOISY = 500  # cohorts, of all compartments together, whose covariance is followed


class TooCostly(RunError):
    """This grid would take far too long."""


class BoxcarTrain:
    """The density of every cohort of every compartment; with `noise`, their covariance too."""

    def __init__(self, setup: Setup, level: int, horizon: float, noise: bool = False) -> None:
        self.setup, self.level, self.noise = setup, level, noise
        self.species = [held.species for held in setup.system.compartments]
        self.time, self._effort = 0.0, 0
        self._values, self._now, self._pace = setup.values, 0.0, 0.0  # what formulas read
        self.cohorts: dict[str, Cohorts] = {}
        self._breaks: dict[int, dict[str, np.ndarray]] = {}
        self._steps: dict[tuple, CohortStep] = {}
        self._stepper = RungeKutta(0.5 / 4**level)
        number = COARSEST * 2**level
        for c, max_age in setup.max_ages.items():
            weights = [setup.ages[i] for i in setup.ages if self.species[i] == self.species[c]]
            widest = min(max_age, horizon) / number
            self.cohorts[self.species[c]] = Cohorts.founders(weights, max_age, number, widest)
        self._stride = min(cohorts.widest for cohorts in self.cohorts.values())
        densities = np.concatenate([self._founders(c) for c in range(len(self.species))])
        self._afford(len(densities))
        self._x = densities[:, None]
        self._covariance = np.zeros((len(densities),) * 2 if noise else 0)  # times size

    @property
    def effort(self) -> int:
        """The work done so far. Unlike the time taken, it is the same on every machine."""
        return self._effort + self._stepper.effort

    def _afford(self, cohorts: int) -> None:
        if self.noise and cohorts > _MOST_NOISY:
            raise TooCostly(f"The noise of over {_MOST_NOISY} cohorts is not followed.")

    def _founders(self, c: int) -> np.ndarray:
        if c not in self.setup.ages:
            return self.setup.densities[c : c + 1]
        below = np.concatenate([[0], np.cumsum(self.setup.ages[c])])
        ages = np.linspace(0, self.setup.max_ages[c], len(below))
        edges = self.cohorts[self.species[c]].edges
        return self.setup.densities[c] * np.diff(np.interp(edges, ages, below / below[-1]))

    def _sizes(self, cohorts: dict[str, Cohorts]) -> list[int]:
        return [len(cohorts[name]) if name in cohorts else 1 for name in self.species]

    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *self._sizes(self.cohorts)[:-1]])

    def densities(self) -> np.ndarray:
        return np.add.reduceat(self._x[:, 0], self._starts())

    def scaled(self, factors: np.ndarray) -> BoxcarTrain:
        """A copy with the same ages, and each compartment's density times its factor."""
        other = copy.copy(self)
        other._stepper = copy.copy(self._stepper)
        other._x = self._x * np.repeat(factors, self._sizes(self.cohorts))[:, None]
        return other

    def covariance(self) -> np.ndarray:
        starts = self._starts()
        return np.add.reduceat(np.add.reduceat(self._covariance, starts), starts, axis=1)

    def histograms(self, bins: int, older: bool = False) -> np.ndarray:
        """By aged compartment and bin."""
        parts = np.split(self._x[:, 0], self._starts()[1:])
        cohorts = {c: self.cohorts[self.species[c]] for c in self.setup.system.aged}
        return np.array([each.histogram(parts[c], bins, older) for c, each in cohorts.items()])

    def run(self, leg: Leg) -> Iterator[None]:
        """Go through one flow or pulse, and pause at each of its marks."""
        setup, step = self.setup, leg.step
        self._values = values = setup.values_in(leg)
        if step not in self._breaks or not formulas_of(setup.system, step).steady_thresholds:
            first = {self.species[c]: c for c in setup.max_ages}
            self._breaks[step] = {n: break_ages(setup, step, c, values) for n, c in first.items()}
        parts, timed = smooth_parts(setup.system, leg, values), reads_time(setup.system, step)
        alone = setup.model.continuous and len(parts) == len(setup.timeline.legs) == 1
        for part in parts:
            self._now, self._pace = part.origin * timed, part.pace * timed
            if not setup.system.steps[step].flow:
                self._pulse(step)
            elif len(parts) == 1 or part.length > 1e2 * CLOSE * self._stride:
                yield from self._through(step, part, alone)
                continue
            yield from (None for _ in part.marks)

    def _through(self, step: int, part: Smooth, alone: bool) -> Iterator[None]:
        length, marks = part.length, part.marks
        stride = self._stride
        if not alone and length > 0:
            steps = math.ceil(length / (stride * 2**self.level) * (1 - CLOSE)) * 2**self.level
            # What came before may have left a jump in the ages, so let a new cohort begin there.
            if length > stride / 8:
                self.cohorts = {name: each.closed() for name, each in self.cohorts.items()}
            stride = length / steps
        if length / stride * (1 if self.level else 2) > _MOST_STEPS:  # two levels are the least
            raise TooCostly(
                f"A flow of length {length:g} is too long for the age PDE, beside a greatest age "
                f"of {min(self.setup.max_ages.values()):g}. Stop earlier, or leave out max_age "
                "and give that species a death rate."
            )
        clock = 0.0
        for k, mark in enumerate([*marks, length]):
            while clock < mark - 1e3 * CLOSE * stride:
                grid = (math.floor(clock / stride + 1e3 * CLOSE) + 1) * stride
                stop = min(grid, mark, clock + self._until_landmark(step))
                with np.errstate(all="ignore"):
                    self._flow(step, stop - clock)
                self.time, clock = self.time + stop - clock, stop
            if k < len(marks):
                yield

    def _until_landmark(self, step: int) -> float:
        """How long until an exact cohort reaches the greatest age, or one where a rate breaks."""
        soonest = math.inf
        for name, cohorts in self.cohorts.items():
            if len(ages := cohorts.exact_ages):
                waits = np.append(self._breaks[step][name], cohorts.max_age)[:, None] - ages
                soonest = waits[waits > CLOSE * cohorts.max_age].min(initial=soonest)
        return soonest

    def _cohort_step(self, step: int, dt: float) -> CohortStep:
        """Most steps find the cohorts just where the one before did, and so share its equations."""
        shapes = [np.rint(c.edges / c.max_age * 1e10).tobytes() for c in self.cohorts.values()]
        key = (step, round(dt / self._stride * 1e8), *shapes)
        if self.setup.inputs:
            key += tuple(ages.tobytes() for ages in self._breaks[step].values())
        if key not in self._steps:
            if len(self._steps) >= _KEPT_STEPS:
                self._steps.clear()
            self._steps[key] = CohortStep(self.setup, step, dt, self.cohorts, self._breaks[step])
            self._effort += 4 * self._steps[key].reactions.effort
        self._steps[key].begin(self._values, self._now, self._pace)
        return self._steps[key]

    def _regroup(self, cohorts: dict[str, Cohorts]) -> None:
        """Change to other cohorts: with empty young ones added, or with old ones dropped."""
        before, after = self._sizes(self.cohorts), self._sizes(cohorts)
        self.cohorts = cohorts
        if before == after:
            return
        self._afford(sum(after))
        sources, start = [], 0
        for old, new in zip(before, after, strict=True):
            sources += [np.full(max(new - old, 0), -1), start + np.arange(min(old, new))]
            start += old
        rows = np.concatenate(sources)
        kept = (rows >= 0)[:, None]
        self._x = self._x[rows] * kept
        if self.noise:
            self._covariance = self._covariance[rows][:, rows] * (kept & kept.T)

    def _make_room(self, channels: Sequence[Channel]) -> None:
        """Start an exact cohort in each species to which these channels give young."""
        born = {self.species[young.target] for each in channels for young in each.offspring}
        self._regroup({n: c.with_newborns() if n in born else c for n, c in self.cohorts.items()})

    def _apply(self, change: Callable, noise: Callable, equations: CohortStep) -> None:
        """Something that happens in an instant."""
        if self.noise:
            _, jacobian = linearised(change, self._x, equations.starts)
            self._covariance = jacobian @ self._covariance @ jacobian.T + noise(self._x)
        self._x = change(self._x)

    def _pulse(self, step: int) -> None:
        self._make_room(self.setup.system.steps[step].channels)
        with np.errstate(all="ignore"):
            equations = self._cohort_step(step, 0.0)
            self._apply(equations.pulse, equations.noise, equations)
        if not np.isfinite(self._x[:, 0]).all():
            raise self._runaway()

    def _retire(self, equations: CohortStep, shares: np.ndarray) -> None:
        if shares.any():
            noise = partial(equations.retirement_noise, shares)
            self._apply(partial(equations.retire, shares), noise, equations)

    def _flow(self, step: int, dt: float) -> None:
        self._regroup({name: cohorts.opened(dt) for name, cohorts in self.cohorts.items()})
        equations = self._cohort_step(step, dt)
        # Half of those due to reach the greatest age go before the step, and half after it.
        self._retire(equations, equations.leaving / 2)
        done = 0.0
        try:
            for span, after in self._stepper.substeps(equations, self._x, dt):
                done += span
                if self.noise:
                    self._covariance = equations.at(done - span / 2).carried(
                        self._covariance, (self._x + after) / 2, span
                    )
                    self._effort += equations.noise_effort
                self._x = after
        except OverflowError:
            raise self._runaway() from None
        self._retire(equations.at(dt), equations.leaving / (2 - equations.leaving))
        self._now += self._pace * dt
        self._regroup(equations.later)
        if equations.ends_exact_cohort:
            self._retire_exact(step)

    def _retire_exact(self, step: int) -> None:
        due = {
            name for name, cohorts in self.cohorts.items() if cohorts.edges[-2] == cohorts.max_age
        }
        oldest = self.setup.system.steps[step].oldest
        self._make_room([channel for channel in oldest if self.species[channel.actors[0]] in due])
        equations = self._cohort_step(step, 0.0)
        ended = {name: c.edges[:-1] == c.max_age for name, c in self.cohorts.items()}
        self._retire(
            equations, np.concatenate([ended.get(name, [0.0]) for name in self.species]) * 1.0
        )
        self._regroup({name: cohorts.living() for name, cohorts in self.cohorts.items()})

    def _runaway(self) -> RunError:
        kind = (
            RunError if self._x.sum() < _RUNAWAY * (self.setup.densities.sum() or 1) else Explosion
        )
        return kind(
            f"The limit cannot be followed past time {self.time:.6g}: it grows without bound, or "
            "a rate is too fast beside the greatest age. Stop earlier, or check the rates."
        )
