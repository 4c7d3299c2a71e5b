"""The stages of a run: stretches of flows, pulses, and the ageing in between."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from abm.limits.classes.state.axes import COARSEST
from abm.limits.classes.state.cohorts import CLOSE, Cohorts, Transfer
from abm.limits.core.stretches import Smooth, smooth_parts
from abm.limits.core.trajectory import NoLimit
from abm.rules.system.channels import Channel
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg

_MOST_STEPS = 50_000  # of ageing


class Stage(NamedTuple):
    """A stretch of a flow or a pulse; or, with `transfers`, an instant at which cohorts move on."""

    leg: Leg
    part: Smooth  # its `marks` are the rows that it gives
    values: np.ndarray
    cohorts: Mapping[str, Cohorts]  # during it, and after it
    transfers: Mapping[str, Transfer] | None = None


def founders(setup: Setup, level: int) -> dict[str, Cohorts]:
    aged = dict.fromkeys(setup.system.compartments[i].species for i in setup.system.aged)
    return {name: Cohorts.founders(setup, name, level) for name in aged}


class Plan:
    """With continuous age, each step of a flow is: half the ageing, the rules, the other half."""

    def __init__(self, setup: Setup, level: int) -> None:
        self._setup, self._level = setup, level
        self.first = self._cohorts = founders(setup, level)
        self._stride = min((each.widest for each in self.first.values()), default=math.inf)
        if (
            self.first
            and sum(leg.length for leg in setup.timeline.legs) > _MOST_STEPS * self._stride
        ):
            raise NoLimit(
                "There is no limit, as the run is too long beside a greatest age of "
                f"{min(setup.max_ages.values()):g}. Stop earlier, or leave out max_age and give "
                "that species a death rate."
            )

    def stages(self, legs: Iterable[Leg]) -> Iterator[Stage]:
        setup = self._setup
        for leg in legs:
            values, step = setup.values_in(leg), setup.system.steps[leg.step]
            for part in smooth_parts(setup.system, leg, values):
                stage = Stage(leg, part, values, self._cohorts)
                if self._cohorts and step.flow and part.length > 1e2 * CLOSE * self._stride:
                    yield from self._ageing(stage)
                    continue
                if not step.flow:
                    yield from self._making_room(stage, step.channels)
                elif self._cohorts:
                    stage = stage._replace(part=part._replace(length=0.0))
                yield stage._replace(cohorts=self._cohorts)

    def _instant(
        self, stage: Stage, clock: float, changes: Mapping[str, tuple[Cohorts, Transfer]]
    ) -> Stage:
        self._cohorts = {**self._cohorts, **{name: pair[0] for name, pair in changes.items()}}
        part = Smooth(0.0, (), stage.part.origin + stage.part.pace * clock, 0.0)
        transfers = {name: pair[1] for name, pair in changes.items()}
        return Stage(stage.leg, part, stage.values, self._cohorts, transfers)

    def _making_room(self, stage: Stage, channels: Sequence[Channel]) -> Iterator[Stage]:
        held = self._setup.system.compartments
        born = {held[young.target].species for each in channels for young in each.offspring}
        changes = {n: each.with_newborns() for n, each in self._cohorts.items() if n in born}
        if changes:
            yield self._instant(stage, 0, changes)

    def _ageing(self, stage: Stage) -> Iterator[Stage]:
        part, fine, clock = stage.part, 2**self._level, 0.0
        stride = part.length / (math.ceil(part.length / (self._stride * fine) * (1 - CLOSE)) * fine)
        if part.length >= COARSEST * fine * self._stride:
            stride = self._stride  # so that what echoes from lifespan to lifespan falls on edges
        close = 1e3 * CLOSE * stride
        for k, mark in enumerate([*part.marks, part.length]):
            while clock < mark - close:
                landmark = min(each.until_landmark() for each in self._cohorts.values())
                stop = min(
                    (math.floor((clock + close) / stride) + 1) * stride, mark, clock + landmark
                )
                yield from self._step(stage, clock, stop - clock)
                clock = stop
            if k < len(part.marks):
                yield stage._replace(
                    part=Smooth(0.0, (0.0,), part.origin, 0.0), cohorts=self._cohorts
                )

    def _step(self, stage: Stage, clock: float, span: float) -> Iterator[Stage]:
        first = {name: each.older(span / 2, span) for name, each in self._cohorts.items()}
        yield self._instant(stage, clock, first)
        part = Smooth(span, (), stage.part.origin + stage.part.pace * clock, stage.part.pace)
        yield stage._replace(part=part, cohorts=self._cohorts)
        second = {name: each.older(span / 2) for name, each in self._cohorts.items()}
        yield self._instant(stage, clock + span, second)
        if due := [name for name, each in self._cohorts.items() if each.due]:
            system = self._setup.system
            oldest = system.steps[stage.leg.step].oldest
            dying = [c for c in oldest if system.compartments[c.actors[0]].species in due]
            yield from self._making_room(stage, dying)
            yield self._instant(stage, clock + span, {n: self._cohorts[n].retired() for n in due})
