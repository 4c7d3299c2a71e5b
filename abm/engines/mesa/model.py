"""One replicate as a `mesa.Model`. This engine is the plain definition of what rules mean.

Read on in `agents` (individuals), `pulse` and `flow` (the two kinds of step), and then
`thinning` and `ages` (continuous age), and `local` (places and traits).
"""

from __future__ import annotations

import copyreg
import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import mesa
import numpy as np

from abm.engines.core.runs import Job
from abm.engines.mesa.agents import Arena
from abm.engines.mesa.flow import MixedFlow, RunningFlow
from abm.engines.mesa.local.firings import found, run_local_pulse
from abm.engines.mesa.local.flow import LocalFlow
from abm.engines.mesa.local.reading import LocalReader
from abm.engines.mesa.local.residents import LocalRoster
from abm.engines.mesa.pulse import run_pulse
from abm.engines.mesa.reading import RateReader
from abm.errors import RunError
from abm.rules.system.start import spread_ages
from abm.rules.system.timeline import Leg


class AgentModel(Arena):
    """The first replicate of a job, with every individual a `mesa.Agent`.

    Attributes:
        now: The model time. (Mesa keeps `time` for its own count of steps.)
        row, stage: The last row of the table that has been reached, and its stage.
        events: How many times a rule of a flow has fired.
        datacollector: Unless `collect` is false: time, stage and counts, for every row so far.

    A copy made by `pickle` or `copy.deepcopy` goes on just as the original would.
    """

    running: bool

    def __init__(self, job: Job, *, track: bool = False, collect: bool = True) -> None:
        super().__init__(job.part(0, 1), track)
        self.reader: RateReader
        if self.system.templated:
            self.population = LocalRoster(self, track)
            self.reader = LocalReader(self, self.population)
        else:
            self.reader = RateReader(self, self.system.totals)
        self._flows: dict[int, RunningFlow] = {}
        self.legs_done = 0
        self._flow: RunningFlow | None = None  # the one under way
        self._collector = self.datacollector = self._new_collector() if collect else None
        self._found()
        self._record()

    @property
    def stage(self) -> str:
        return self.setup.timeline.stages[self.row]

    @property
    def counts(self) -> dict[str, int]:
        """How many there are now, by the columns of a result's tables."""
        table = self.system.membership(self.years) @ self.population.counts()
        return dict(zip(self.system.columns, table.tolist(), strict=True))

    @property
    def grid(self) -> Any:
        """The model's `Grid` or `Network` as a space of `mesa.discrete_space`, with its agents."""
        if not (self.system.spatial and isinstance(self.population, LocalRoster)):
            raise AttributeError("This model has no space, and so no grid.")
        return self.population.space()

    @property
    def moments(self) -> dict[str, float]:
        """Each trait's mean and standard deviation now, by the columns of a result's tables."""
        moments = {}
        for k, trait in enumerate(self.system.traits):
            values = cast(LocalRoster, self.population).values_of(k) or [math.nan]
            moments[f"{trait.species}.{trait.name}.mean"] = float(np.mean(values))
            moments[f"{trait.species}.{trait.name}.sd"] = float(np.std(values))
        return moments

    @property
    def weather(self) -> dict[str, float]:
        """Each environment's value in the last row that has been reached."""
        columns = self.job.draws.columns(slice(self.row, self.row + 1))
        return {name: values.item() for name, values in columns.items()}

    def step(self) -> None:
        """Advance to the next recorded row."""
        row = self.row
        while self.running and self.row == row:
            self.proceed()

    def proceed(self, until: float = math.inf, *, events: float = math.inf) -> None:
        """Advance to the next row, the end of this flow or pulse, or the model time `until`.

        It stops at whichever comes first, or sooner once there have been `events` more events.
        Where a run is stopped makes no difference to it.
        """
        if not self.running or until < self.now:
            return
        leg = self.setup.timeline.legs[self.legs_done]
        try:
            if self.system.steps[leg.step].flow:
                self._proceed_in_flow(leg, until, events)
            elif until < leg.end:
                self.now = until
            else:
                self.now = leg.end
                self._enter(leg)
                if isinstance(self.reader, LocalReader):
                    run_local_pulse(self.reader, self.system.steps[leg.step])
                else:
                    run_pulse(self.reader, self.system.steps[leg.step])
                self._reach(recorded=bool(leg.marks), last=True)
        except RunError:
            self.running = False
            raise

    def interrupt(self) -> None:
        """Forget the event that was to come next, because the population was changed by hand."""
        if self._flow is not None:
            self._flow.next = None

    def _enter(self, leg: Leg) -> None:
        """Let formulas read the inputs as they are in a leg."""
        self.standing = leg.start if math.isinf(leg.length) else None
        if self.setup.inputs:
            values = self.job.draws.values_in(leg)[:, 0].tolist()
            self.values.update(zip(self.values, values, strict=True))
            self._flows.clear()
            self.reader.forget()

    def _proceed_in_flow(self, leg: Leg, until: float, events: float) -> None:
        if self._flow is None:
            self._enter(leg)
            if leg.step not in self._flows:
                reader = self.reader
                self._flows[leg.step] = (
                    LocalFlow(reader, leg.step)
                    if isinstance(reader, LocalReader)
                    else MixedFlow(reader, leg.step)
                )
            self._flow = self._flows[leg.step]
            self._flow.begin(leg)
        recorded = self.row + 1 - leg.row < len(leg.marks)
        mark = leg.marks[self.row + 1 - leg.row] if recorded else leg.length
        time = float(self.setup.timeline.times[self.row + 1]) if recorded else leg.end
        if until < time:
            share = max(until - leg.start, 0) / (leg.end - leg.start)
            clock = share / (1 - share) if math.isinf(leg.length) else share * leg.length
            if self._flow.run(min(max(clock, self._flow.clock), mark), events):
                self.now = until
        elif self._flow.run(mark, events):
            self.now = time
            self._reach(recorded, last=mark == leg.length)

    def _reach(self, recorded: bool, last: bool) -> None:
        if last:
            self.legs_done, self._flow = self.legs_done + 1, None
        if recorded:
            self._record()

    def _record(self) -> None:
        for _, failure in self.job.doomed.values():
            if failure.row <= self.row + 1:
                raise RunError(failure.message)
        self.row += 1
        self.running = self.row + 1 < len(self.setup.timeline.times)
        if self._collector is not None:
            self._row_counts = {**self.counts, **self.moments, **self.weather}
            self._collector.collect(self)

    def _new_collector(self) -> mesa.DataCollector:
        names = (*self.system.columns, *self.moments, *self.system.environments)
        columns = {name: partial(_count, name) for name in names}
        return mesa.DataCollector({"time": "now", "stage": "stage", **columns})

    def _found(self) -> None:
        counts = self.job.founders[:, 0].tolist()
        self.population.check_room(counts)
        if isinstance(self.reader, LocalReader):
            found(self.reader, self.job.founders_by_place(0))
            return
        founders: list[tuple[float, int]] = []
        for i, count in enumerate(counts):
            if i in self.setup.max_ages:
                ages = spread_ages(self.setup.ages[i], self.setup.max_ages[i], count)
                founders += [(-age, i) for age in ages.tolist()]
            else:
                founders += [(0.0, i)] * count
        for born, compartment in sorted(founders):
            self.population.add(compartment, born)


def _count(column: str, model: AgentModel) -> float:
    return model._row_counts[column]


class _Resettable(type(AgentModel)):  # type: ignore[misc]
    """The type of the classes that `resettable` makes, by which pickle knows to make them again."""


def resettable(make_job: Callable[..., Job]) -> type[AgentModel]:
    """A model class that takes only keywords, as SolaraViz needs for its Reset and its sliders.

    Its models can be pickled if `make_job` can.
    """

    def start(self: AgentModel, **kwargs: Any) -> None:  # Mesa 3.3 looks for this very name
        if not isinstance(kwargs.get("scenario", ""), str):
            del kwargs["scenario"]  # Mesa 3.5 passes an empty one of its own kind
        AgentModel.__init__(self, make_job(**kwargs))

    members = {"__init__": start, "__doc__": AgentModel.__doc__, "_recipe": (make_job,)}
    return _Resettable("AgentModel", (AgentModel,), members)


def _reduce_class(made: Any) -> Any:
    """A user's subclass is found by its name, as usual."""
    return (resettable, made._recipe) if "_recipe" in vars(made) else made.__qualname__


copyreg.pickle(_Resettable, _reduce_class)
