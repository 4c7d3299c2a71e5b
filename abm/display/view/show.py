"""A run of Mesa agents, taken a frame at a time, with all that the picture needs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from abm.display.core.style import label
from abm.display.core.wording import number
from abm.display.view.biography import Biographer
from abm.display.view.outlook import MOST_AGENTS, job_to_watch, outlook, watched_setup
from abm.display.view.scatter import Scatter
from abm.display.view.seats import Seating
from abm.engines.mesa.model import AgentModel
from abm.errors import RunError
from abm.experiments.settings.experiment import Experiment

FRAMES = 150  # at least, for a model that is one flow
MOST_EVENTS = 50_000  # in one frame, so that the page keeps answering
MOST_LOCAL_EVENTS = 2_000  # with places or traits, where each takes longer
CLOSE_FRAMES = 12  # in which a flow has about one event for each of the rarest species


class Story(NamedTuple):
    title: str
    status: str
    events: list[tuple[str, str]]  # when, and what


class Trail(NamedTuple):
    """The frames so far of the flow that is under way, or was last."""

    leg: int
    number: int  # which run of that flow, from 1
    start: np.ndarray  # the compartments as it began
    clock: list[float]
    counts: list[list[int]]  # by frame and column


class Pacer:
    """Cuts a run into frames: a pulse is one, and a flow is cut where much happens in it."""

    def __init__(self, model: AgentModel) -> None:
        self.model, self.failure = model, ""
        self.stage = "start"
        counts = model.counts
        rarest = min(filter(None, (counts[name] for name in model.setup.model.by_name)), default=1)
        # A day's hunting may be over in its first minutes, so count events rather than time.
        self._events = self._close = max(rarest / CLOSE_FRAMES, 1)
        self._frames = 0  # in this flow
        self._most = MOST_LOCAL_EVENTS if model.system.templated else MOST_EVENTS

    def advance(self) -> None:
        model, timeline = self.model, self.model.setup.timeline
        leg, done = timeline.legs[model.legs_done], model.legs_done
        try:
            if model.setup.model.continuous:
                start, end = timeline.times[model.row : model.row + 2].tolist()
                stride = (end - start) / math.ceil(FRAMES / (len(timeline.times) - 1))
                until = model.now + stride if model.now + 1.5 * stride < end else end
                model.proceed(until, events=self._most)
                self.stage = ""
                return
            model.proceed(events=self._events)
        except RunError as error:
            self.failure = str(error)
            return
        following = timeline.legs[model.legs_done : model.legs_done + 1]
        ended = model.legs_done > done and not any(piece.offset for piece in following)
        name = model.system.steps[leg.step].name
        self.stage, self._frames = (name, 0) if ended else (f"before {name}", self._frames + 1)
        close = self._frames < 1.5 * CLOSE_FRAMES
        self._events = self._close if close else min(self._events * 2, self._most)


class Show:
    """Replicate 0 of an experiment on the `mesa` engine. Watching it does not change it."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.model = model = AgentModel(job_to_watch(experiment), track=True, collect=False)
        self.pacer, self.outlook = Pacer(model), outlook(experiment)
        self.setup = watched_setup(experiment)
        self.frame, self.selected = 0, 0  # nobody has the number 0
        peaks = np.nan_to_num(self.outlook.compartments).max(axis=0)
        self.seatings: dict[str, Seating | Scatter] = {}
        for name in experiment.model.by_name:
            scattered = model.system.spatial or any(t.species == name for t in model.system.traits)
            expected = _with_noise(peaks[list(model.system.groups[name])].max())
            self.seatings[name] = (Scatter if scattered else Seating)(model, name, expected)
        self.biographer = Biographer(model.setup)
        self.biographer.follow(model.population.history or [], None)
        model.population.history = []
        self.counts = model.counts
        self.table = [list(self.counts.values())]  # by row and column, so far
        legs = model.setup.timeline.legs
        self.trail = self._new_trail(next((k for k, leg in enumerate(legs) if leg.length), 0))

    def _new_trail(self, leg: int) -> Trail:
        legs, counts = self.model.setup.timeline.legs, np.array(self.model.population.counts())
        number = sum(each.step == legs[leg].step and not each.offset for each in legs[: leg + 1])
        return Trail(leg, number, counts, [0.0], [list(self.counts.values())])

    def advance(self, frames: int = 1) -> None:
        """Move on, by some frames that are shown as one."""
        model = self.model
        for _ in range(frames):
            if not model.running:
                break
            place = model.legs_done
            leg = model.setup.timeline.legs[place]
            begins = leg.length and not leg.offset
            if begins and (place != self.trail.leg or len(self.trail.clock) == 1):
                self.trail = self._new_trail(place)
            self.pacer.advance()
            self.counts = model.counts
            if leg.length:
                self.trail.clock.append(leg.offset + leg.clock(model.now))
                self.trail.counts.append(list(self.counts.values()))
            if model.row == len(self.table):
                self.table.append(list(self.counts.values()))
            changes, model.population.history = model.population.history or [], []
            self.biographer.follow(changes, self.selected)
            for seating in self.seatings.values():
                seating.follow(changes)
        self.frame += 1

    def clock(self) -> str:
        unit, stage = self.experiment.model.time_unit, self.pacer.stage
        now = self.time(self.model.now)
        return (f"{now} {unit}" if unit else f"time {now}") + f" · {stage}" * bool(stage)

    def time(self, value: float) -> str:
        decimals = max(2 - math.floor(math.log10(self.experiment.until)), 2)
        return f"{value:.{decimals}f}"

    def sampling(self) -> str:
        """Says so where the marks are a sample."""
        model = self.experiment.model
        sampled = [
            f"1 in {seating.one_in:,} of {label(model, name)}"
            for name, seating in self.seatings.items()
            if seating.one_in > 1
        ]
        return f"Too many to draw: the marks are a sample, {'; '.join(sampled)}." * bool(sampled)

    def story(self) -> Story | None:
        """The life so far of the individual that is selected."""
        who, biographer = self.selected, self.biographer
        if who not in biographer.lives:
            return None
        life = biographer.lives[who]
        agent = next((agent for agent in self.model.agents if agent.unique_id == who), None)
        facts = ["dead"]
        if agent is not None:
            known = agent.brood is not None or bool(life.birth.rule) or life.birth.time < 0
            facts = ["alive", agent.state or "", f"age {number(agent.age)}" * known]
            facts += [f"brood {agent.brood}"] * (agent.brood is not None)
            facts += biographer.circumstances(who)
        return Story(
            biographer.name(who, life.birth.after),
            " · ".join(filter(None, [*facts, *biographer.tally(who)])),
            [(self.time(time), told) for time, told in biographer.story(who)],
        )


def _with_noise(count: float) -> float:
    return min(count + 2 * math.sqrt(count), MOST_AGENTS) if count > 0 else 0.0
