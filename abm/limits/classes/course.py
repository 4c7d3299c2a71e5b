"""Follows the classes through a run, on one grid of ages and traits."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from abm.limits.classes.integration import Integrator, explosion
from abm.limits.classes.plan import Plan, Stage
from abm.limits.classes.processes.ageing import Ageing, Legacy, legacies
from abm.limits.classes.processes.flow import Flow
from abm.limits.classes.processes.pulse import Pulse
from abm.limits.classes.start import start
from abm.limits.classes.state.axes import Axes
from abm.limits.classes.state.cohorts import Cohorts
from abm.limits.classes.state.layout import Classes
from abm.limits.classes.state.reading import Inputs, Scene, World
from abm.limits.core.trajectory import GREATEST_DENSITY, NoLimit
from abm.rules.system.setup import Setup


class Row(NamedTuple):
    x: np.ndarray
    cohorts: Mapping[str, Cohorts]


class Passage(NamedTuple):
    """A map and the state before it, or a short `span` of a flow and the state at its middle."""

    process: Flow | Pulse | Ageing
    scene: Scene
    span: float | None = None


class Course:
    def __init__(
        self, setup: Setup, axes: Axes, level: int, tolerance: float, most_work: float
    ) -> None:
        self.setup, self._tolerance, self._most_work = setup, tolerance, most_work
        plan = Plan(setup, level)
        self._stages: Iterable[Stage] = plan.stages(setup.timeline.legs)
        slots = {name: len(each.ages) for name, each in plan.first.items()}
        if slots:
            Classes(setup, axes.at(level), slots)  # to refuse before the whole plan is made
            self._stages = list(self._stages)
            for name in slots:
                slots[name] = max(slots[name], *(len(s.cohorts[name].ages) for s in self._stages))
        self.classes = Classes(setup, axes.at(level), slots)
        self.world = World(self.classes)
        with np.errstate(all="ignore"):
            self.first = Row(start(self.classes, plan.first), plan.first)
        self._flows: dict[int, Integrator] = {}
        self._pulses: dict[int, Pulse] = {}
        self._legacies: dict[int, list[Legacy]] = {}

    def _check_work(self, time: float, even: bool = True) -> None:
        """It gives up early where, at an `even` pace, it would need far more than it may have."""
        done, share = (
            self.classes.work / self._most_work,
            time / (self.setup.timeline.times[-1] or 1),
        )
        if done > 1 or (even and done > 0.15 and done > 5 * share):
            raise NoLimit(
                f"There is no limit, as its {math.prod(self.classes.shape):,} classes take too "
                f"long to follow: it was given up at time {time:.6g}. Use fewer places or coarser "
                "steps of traits, or stop earlier."
            )

    def _inputs(self, values: np.ndarray, cohorts: Mapping[str, Cohorts]) -> Inputs:
        classes = self.classes
        ages = np.zeros(classes.shape[0]) if cohorts else None
        for name, each in cohorts.items():
            members = classes.members[name]
            ages[members] = each.ages.take(classes.cohort(name, members), mode="clip")  # type: ignore[index]
        return Inputs(self.world, values, ages)

    def follow(self, passages: bool = False) -> Iterator[Row | Passage]:
        """Each row from the first; with `passages`, all that lies between them too.

        NumPy's warnings should be off while it runs.
        """
        x, cohorts = self.first
        yield self.first
        for stage in self._stages:
            step, marks = self.setup.system.steps[stage.leg.step], len(stage.part.marks)
            inputs = self._inputs(
                stage.values, stage.cohorts if stage.transfers is None else cohorts
            )
            cohorts = stage.cohorts
            if stage.transfers is not None or (step.channels and not step.flow):
                process, scene = self._map(stage), Scene(self.world, x, inputs, stage.part.origin)
                x = np.maximum(process(scene), 0)
                if scene.fault:
                    raise scene.fault
                if not x.max() < GREATEST_DENSITY:
                    raise explosion(f"in '{step.name}'", scene.time)
                self._check_work(scene.time)
                yield from [Passage(process, scene)] * passages
            elif step.channels and stage.part.length:
                x, marks = (yield from self._flow(stage, x, inputs, passages)), 0
            yield from [Row(x, cohorts)] * marks

    def _map(self, stage: Stage) -> Pulse | Ageing:
        step = stage.leg.step
        if stage.transfers is not None:
            if step not in self._legacies:
                self._legacies[step] = legacies(self.world, step)
            return Ageing(self.world, stage.transfers, self._legacies[step])
        if step not in self._pulses:
            self._pulses[step] = Pulse(self.world, step)
        return self._pulses[step]

    def _flow(
        self, stage: Stage, x: np.ndarray, inputs: Inputs, passages: bool
    ) -> Generator[Row | Passage, None, np.ndarray]:
        step, part, marks = stage.leg.step, stage.part, list(stage.part.marks)[::-1]
        if step not in self._flows:
            flow = Flow(self.world, step)
            self._flows[step] = Integrator(flow, self._tolerance, self._check_work)
        integrator, clock = self._flows[step], 0.0
        for solver in integrator.steps(x, part, inputs):
            inside = passages or (marks and marks[-1] < solver.t)
            dense = solver.dense_output() if inside else None
            while clock < solver.t:
                stop = min(marks[-1], solver.t) if marks else solver.t
                if dense and passages and stop > clock:
                    middle = (clock + stop) / 2
                    held = np.maximum(dense(middle), 0).reshape(x.shape)
                    scene = Scene(self.world, held, inputs, part.origin + part.pace * middle)
                    yield Passage(integrator.flow, scene, stop - clock)
                if marks and marks[-1] <= stop:
                    state = dense(stop) if dense and stop < solver.t else solver.y
                    marks.pop()
                    yield Row(np.maximum(state, 0).reshape(x.shape), stage.cohorts)
                clock = stop
        x = np.maximum(solver.y, 0).reshape(x.shape)
        yield from [Row(x, stage.cohorts)] * len(marks)
        return x
