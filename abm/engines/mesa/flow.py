"""A flow, event by event: Gillespie's direct method, with thinning where rates change between."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from abm.engines.core import failures
from abm.engines.mesa.agents import Individual
from abm.engines.mesa.formulas import UNDEFINED, formula, propensity_function, varies_with_age
from abm.engines.mesa.pulse import tally
from abm.engines.mesa.reading import RateReader
from abm.engines.mesa.thinning import Thinning
from abm.errors import RunError
from abm.rules.laws.domains import RATE
from abm.rules.system.channels import TIME, Channel
from abm.rules.system.timeline import Leg

TIE = 1 + 1e-12  # who reaches the greatest age as a flow ends, but for rounding, dies in it
MOST_MISSES = 16  # in a window of time, before a shorter one takes its place
FINEST = 2.0**-44  # the shortest window, as a share of the leg


class RunningFlow(ABC):
    """The time of the next event is drawn once and kept, so pausing never changes a run."""

    def __init__(self, reader: RateReader, step: int) -> None:
        model, self.reader = reader.model, reader
        self.model, self.step = model, model.system.steps[step]
        self.pools, self.random = model.population.pools, model.random
        self.total = 0.0  # of the propensities
        self.oldest = {channel.actors[0]: channel for channel in self.step.oldest}

    def begin(self, leg: Leg) -> None:
        self.leg, self.clock = leg, 0.0  # the flow's own clock, which its rates refer to
        self.next: float | None = None  # when, on that clock, something may next happen
        self.horizon = math.inf  # when growing older next matters; nothing is drawn beyond it
        # Bounds on rates that read the time hold until `lapse`, when a window of this `width` ends.
        self.lapse, self.width, self.misses = 0.0, leg.length, 0
        allowed = failures.RESTLESS_EVENTS + failures.RESTLESS_EVENTS_EACH * len(self.model.agents)
        self.patience = self.model.events + allowed if math.isinf(leg.length) else math.inf

    def run(self, until: float, events: float) -> bool:
        """Carry out every event up to and including this reading of the flow's clock.

        Returns whether it got there, which it does not if that takes more than `events` events.
        """
        enough = self.model.events + events
        model, model_time = self.model, self.leg.model_time
        if self.next is None and self.leg.length:
            self._update_propensities()
            self.next = self._wait()
        while self.next is not None and self.next <= until and self.next < math.inf:
            if model.events >= enough:
                return False
            self.clock, model.now = self.next, model_time(self.next)
            if self.next == self.horizon:
                self._retire()
                self._update_propensities()
            elif self.next == self.lapse:
                self.width *= 2
                self._update_propensities()
            elif self._propose():
                self._update_propensities()
            else:
                self._miss()
            self.next = self._wait()
        self.clock, model.now = until, model_time(until)
        return True

    def _wait(self) -> float:
        """Draw the time of the next proposal, unless the bounds call for attention first."""
        due = min(self.horizon, self.lapse)
        if not self.total:
            return due
        time = self.clock - math.log(1 - self.random.random()) / self.total
        return time if time < due else due

    @abstractmethod
    def _update_propensities(self) -> None:
        """Bring `total`, `horizon` and `lapse` up to date with the population."""

    @abstractmethod
    def _propose(self) -> bool:
        """Pick a channel and actors, and say whether it fired."""

    @abstractmethod
    def _miss(self) -> None:
        """Called when it did not."""

    @abstractmethod
    def _fire(self, channel: Channel, actors: Sequence[Individual]) -> None: ...

    def _count_event(self) -> None:
        model = self.model
        model.events += 1
        if model.events > self.patience:
            counts = model.population.counts()
            raise RunError(failures.restless(model.setup, model.now, counts, self.step.name))

    def _look_ahead(self) -> None:
        """Find when the next individual reaches the greatest age, or the bounds lapse."""
        leg, now = self.leg, self.model.now
        self._due = min([register.look_ahead(now) for register in self.model.population.registers])
        within = max(min(self._due - leg.start, leg.length), self.clock)
        self.horizon = within if self._due <= leg.end * TIE else math.inf

    def _retire(self) -> None:
        self.model.now = min(max(self._due, self.leg.start), self.leg.end)
        for queue in self.reader.queues.values():
            while queue.due() <= self._due:
                self._fire(self.oldest[queue.eldest().compartment], [queue.eldest()])


class MixedFlow(RunningFlow):
    """Without places and traits: one propensity for each channel."""

    def __init__(self, reader: RateReader, step: int) -> None:
        super().__init__(reader, step)
        model = self.model
        self._recipe = model.system, step, {"size": model.size, **reader.parameters}
        self.cumulative: list[float] = []  # the running sum of the channels' propensities
        self._all_at_once = propensity_function(*self._recipe)
        self.thinned = {
            k: Thinning(reader, channel)
            for k, channel in enumerate(self.step.channels)
            if varies_with_age(model.system, channel)
        }
        self.timed = {k: each for k, each in self.thinned.items() if each.channel.rate.has(TIME)}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_all_at_once": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _all_at_once=propensity_function(*state["_recipe"]))

    def begin(self, leg: Leg) -> None:
        super().begin(leg)
        self.lapse = 0.0 if self.timed else math.inf

    def _miss(self) -> None:
        self.misses += 1
        if self.timed and self.misses > MOST_MISSES and self.leg.pace:
            self.width, self.lapse = self.width / 4, self.clock
            self._update_propensities()

    def _open_window(self) -> None:
        """As long a one as gives every rate that can fire a finite bound."""
        leg, self.misses = self.leg, 0
        while True:
            self.width = min(max(self.width, FINEST * leg.length), leg.length)
            end = min(self.clock + self.width, leg.length)
            self.lapse = end if end < leg.length else math.inf
            times = [leg.origin + (leg.pace and leg.pace * at) for at in (self.clock, end)]
            for thinning in self.timed.values():
                thinning.window = times[0], times[1]
            if not leg.pace or self.width <= FINEST * leg.length or self._bounded():
                return
            self.width /= 4

    def _bounded(self) -> bool:
        live = (each for k, each in self.timed.items() if self._combinations(k))
        return all(thinning.ceiling() < math.inf for thinning in live)

    def _update_propensities(self) -> None:
        """Work out every channel's propensity, for the population as it is now."""
        if self.oldest:
            self._look_ahead()
        if self.timed and (self.clock >= self.lapse or not self._bounded()):
            self._open_window()
        try:
            propensities = self._all_at_once(self.pools, self._bound)
            self.cumulative = list(accumulate(propensities))
            self.total = self.cumulative[-1] if propensities else math.nan
            if self.total < math.inf and min(propensities) >= 0:
                return
        except UNDEFINED:
            pass
        # Something is amiss, so go through them one by one.
        self.cumulative, self.total = [], 0.0
        for k, channel in enumerate(self.step.channels):
            self.total += self.propensity(k)
            self.cumulative.append(self.total)
            if self.total == math.inf:
                raise self.reader.bad_value(RATE, channel.rule, self.total)

    def _combinations(self, k: int) -> float:
        actors, size = self.step.channels[k].actors, self.model.size
        match [len(self.pools[actor]) for actor in actors]:
            case [first, second]:
                return first * (second - (actors[0] == actors[1])) / size
            case [number]:
                return number
        return size

    def propensity(self, k: int) -> float:
        """How often channel `k` fires or, if it is thinned, is proposed."""
        channel, combinations = self.step.channels[k], self._combinations(k)
        if not combinations:
            return 0.0
        if k in self.thinned:
            return combinations * self._bound(k)
        return combinations * self.reader.value(RATE, formula(channel.rate), channel.rule)

    def _bound(self, k: int) -> float:
        return self.thinned[k].renew()

    def _propose(self) -> bool:
        # A channel that cannot fire adds nothing to the sum, so no draw can fall on it.
        k = bisect_right(self.cumulative, self.random.random() * self.total)
        channel, draw = self.step.channels[k], self.random.random
        actors: list[Individual] = []
        for compartment in channel.actors:
            pool = self.pools[compartment]
            chosen = pool[int(draw() * len(pool))]
            while chosen in actors:  # nobody meets itself
                chosen = pool[int(draw() * len(pool))]
            actors.append(chosen)
        if k in self.thinned and not self.thinned[k].accepts(actors, draw()):
            return False
        self._fire(channel, actors)
        return True

    def _fire(self, channel: Channel, actors: Sequence[Individual]) -> None:
        model, population = self.model, self.model.population
        litters = self.reader.litters(channel, actors) if channel.offspring else ()
        if litters and len(model.agents) + sum(litters) > model.job.max_population:
            counts = population.counts()
            tally(counts, channel, actors, litters)
            population.check_room(counts)
        population.carry_out(channel, actors, litters)
        self._count_event()
