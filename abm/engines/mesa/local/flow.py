"""A flow over places: pick a place, then a channel, and read again only what the event touched."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from abm.engines.core import failures
from abm.engines.core.intervals import Interval
from abm.engines.mesa.flow import FINEST, MOST_MISSES, RunningFlow
from abm.engines.mesa.local.firings import carry_out, decide, disperse
from abm.engines.mesa.local.proposals import Outlook, Proposals, Unbounded
from abm.engines.mesa.local.reading import LocalReader
from abm.engines.mesa.local.sums import SumTree
from abm.errors import RunError
from abm.rules.laws.domains import RATE
from abm.rules.system.channels import PARTNER_AGE, Channel
from abm.rules.system.timeline import Leg

SLACK = 1 / 8
MOST_EFFORT = 256
WASTEFUL = 20  # misses for each event, from which bounds get more effort


class LocalFlow(RunningFlow):
    """All bounds are renewed when their `Outlook` lapses, or when misses have cost as much."""

    reader: LocalReader

    def __init__(self, reader: LocalReader, step: int) -> None:
        super().__init__(reader, step)
        self.population = reader.population
        channels = enumerate(self.step.channels)
        self.channels = [Proposals(reader, channel, (step, k)) for k, channel in channels]
        self.drifts = any(each.drifts for each in self.channels)
        self.distant = sorted({name for each in self.channels for name in each.distant})
        # By compartment, the channels that read it: in their own place, and from a step away.
        self.readers: tuple[dict[int, list[int]], ...] = defaultdict(list), defaultdict(list)
        for k, each in enumerate(self.channels):
            for readers, compartments in zip(self.readers, each.reads(), strict=True):
                for compartment in compartments:
                    readers[compartment].append(k)
        self.tree, self.effort = SumTree(), 0
        self.propensities: dict[int, list[float]] = {}  # by site and channel

    def begin(self, leg: Leg) -> None:
        super().begin(leg)
        self.fired = self.idle = 0  # events since the last renewal; misses since the last event

    def _update_propensities(self) -> None:
        if self.oldest:
            self._look_ahead()
        if self.clock >= self.lapse or not all(map(self._holds, self.distant)):
            return self._renew()
        here, there = self.readers
        due: dict[int, set[int]] = defaultdict(set)
        for site, compartment in self.population.touched:
            due[site].update(here[compartment])
            for source in self.reader.links.leading_to(site) if there[compartment] else ():
                due[source].update(there[compartment])
        try:
            self._read(due)
        except Unbounded:
            self._renew()

    def _read(self, due: dict[int, Any]) -> None:
        """Work out the propensities of some channels, by site."""
        self.population.touched.clear()
        for site in sorted(due):
            row = self.propensities.pop(site, None) or [0.0] * len(self.channels)
            for k in due[site]:
                row[k] = self.channels[k].propensity(site)
            self.tree[site] = total = sum(row)
            if total:
                self.propensities[site] = row
            if self.tree.total == math.inf:
                rule = self.step.channels[row.index(max(row))].rule
                raise self.reader.at(site).bad_value(RATE, rule, math.inf)
        self.total = self.tree.total

    def _renew(self) -> None:
        """Work out all of them, with tighter and tighter spans until their bounds are finite."""
        population, leg, slack = self.population, self.leg, SLACK
        arrivals = any(not channel.actors for channel in self.step.channels)
        sites = range(population.sites) if arrivals else set().union(*population.local)
        self.cost = len(self.model.agents) + len(sites)
        self.misses = self.fired = 0
        while True:
            self.outlook = self._new_outlook(slack)
            self.reader.forget()
            for each in self.channels:
                each.renew(self.outlook)
            self.tree, self.propensities = SumTree(), {}
            try:
                return self._read(dict.fromkeys(sites, range(len(self.channels))))
            except Unbounded as error:
                channel, site = error.args
            if slack:
                slack = 0.0
            elif self.effort < MOST_EFFORT:
                self.effort, self.width = 4 * self.effort or 4, self.width / 2
            elif self.drifts and leg.pace and self.width > FINEST * leg.length:
                self.width /= 4
            else:
                for _ in zip(range(10_000), channel.rates(site), strict=False):
                    pass  # a rate that is plainly undefined deserves that message
                raise channel.unbounded()

    def _new_outlook(self, slack: float) -> Outlook:
        leg, self.lapse, window = self.leg, math.inf, (self.leg.origin, self.leg.origin)
        if self.drifts and leg.pace:
            self.width = min(max(self.width, FINEST * leg.length), leg.length)
            end = min(self.clock + self.width, leg.length)
            self.lapse = end if end < leg.length else math.inf
            window = min(leg.model_time(self.clock), self.model.now), leg.model_time(end)
        spans = {name: self._span(name, window, slack) for name in self.distant}
        return Outlook(window, spans, slack, self.effort)

    def _span(self, name: str, window: Interval, slack: float) -> Interval:
        reader, population = self.reader, self.population
        if name == PARTNER_AGE.name:
            met = {c.actors[1] for c in self.step.channels if c.rate.has(PARTNER_AGE)}
            queues = [reader.queues[self.model.system.compartments[i].species] for i in met]
            births = [queue.eldest().born if queue.members else window[0] for queue in queues]
            return 0.0, min(window[1] - min(births), max(queue.max_age for queue in queues))
        if name in reader.means:
            mean, one = reader.symbol(name), 1 / population.sites / self.model.size
            room = slack * (mean + 32 * one)
            return max(mean - room, min(mean, one)), mean + room
        trait = reader.traits[name][1]
        values, scale = population.values_of(trait), self.model.setup.scales[trait]
        low, high = min(values, default=math.inf), max(values, default=-math.inf)
        population.extremes[trait] = low, high
        if not values:
            return low, high
        below, above = (min(high - low, gap) for gap in (low - scale.low, scale.high - high))
        return low - slack * below, high + slack * max(above, 0.0)

    def _holds(self, name: str) -> bool:
        if name == PARTNER_AGE.name:
            return True
        if name in self.reader.means:
            low = high = self.reader.symbol(name)
        else:
            low, high = self.population.extremes[self.reader.traits[name][1]]
        return self.outlook.spans[name][0] <= low and high <= self.outlook.spans[name][1]

    def _propose(self) -> bool:
        draw = self.random.random
        site = self.tree.find(draw() * self.total)
        cumulative = list(accumulate(self.propensities[site]))
        chosen = self.channels[bisect_right(cumulative, draw() * cumulative[-1])]
        actors = chosen.propose(site)
        if actors is not None:
            self._fire(chosen.channel, actors, site)
        return actors is not None

    def _fire(self, channel: Channel, actors: Sequence[Any], site: int | None = None) -> None:
        site = actors[0]._site if site is None else site
        firing = decide(self.reader, channel, actors, site)
        disperse(self.reader, firing, site)
        carry_out(self.reader, [firing])
        self.fired, self.idle = self.fired + 1, 0
        self._count_event()

    def _miss(self) -> None:
        self.misses, self.idle = self.misses + 1, self.idle + 1
        if self.misses <= MOST_MISSES + self.cost * (2 + self.effort // 4):
            return
        if math.isinf(self.leg.length) and not self.fired and self._at_rest():
            self.total = 0.0
            return
        if self.misses > WASTEFUL * self.fired:
            self.effort = min(4 * self.effort or 4, MOST_EFFORT)
        self.width /= 4
        self._renew()

    def _at_rest(self) -> bool:
        """Bounds can stay above 0 where every rate is 0, which would keep an endless flow going."""
        if self.idle > failures.RESTLESS_EVENTS:
            model, counts = self.model, self.population.counts()
            raise RunError(failures.restless(model.setup, model.now, counts, self.step.name))
        return not any(
            any(each.rates(site))
            for site, row in self.propensities.items()
            for each, propensity in zip(self.channels, row, strict=True)
            if propensity
        )
