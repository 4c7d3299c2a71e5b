"""How often one channel fires in a place or, where its rate differs or drifts, is proposed.

A proposal is made at a bound on the rate, and accepted with rate / bound. If the rate reads the
first actor's age or traits, each individual has a bound of its own.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from abm.engines.core import failures
from abm.engines.core.intervals import Interval
from abm.engines.mesa.formulas import PythonFormula, formula
from abm.engines.mesa.local.firings import choose
from abm.engines.mesa.local.reading import LocalReader
from abm.engines.mesa.local.residents import Resident
from abm.engines.mesa.local.sums import Pool
from abm.engines.mesa.thinning import MARGIN
from abm.errors import RunError
from abm.rules.laws.domains import RATE
from abm.rules.system.channels import AGE, PARTNER_AGE, TIME, Channel

FEW = 6  # individuals in a pool, whose bounds cost so little that they are kept tight
_KEPT_BOUNDS = 4096


@dataclass
class Outlook:
    """What the bounds of all places rest on. When it no longer holds, they are all renewed."""

    window: Interval = (0.0, 0.0)  # of model time
    spans: dict[str, Interval] = field(default_factory=dict)  # of partners, and of `everywhere`
    slack: float = 0.0  # how much wider than need be a span is made, so that it lasts
    effort: int = 0  # how many times a box of spans may be halved, for a tighter bound


class Unbounded(Exception):
    """No finite bound was found. Its arguments are the `Proposals` and the site."""


class Proposals:
    def __init__(self, reader: LocalReader, channel: Channel, key: tuple[int, int]) -> None:
        self.reader, self.population, self.size = reader, reader.population, reader.model.size
        self.channel, self.rate, self.key = channel, formula(channel.rate), key
        names = [name for name in self.rate.names if name not in reader.parameters]
        roles = {name: role for name, (role, _) in reader.traits.items()}
        roles |= {AGE.name: 0, PARTNER_AGE.name: 1}
        everywhere = [name for name, mean in reader.means.items() if mean.everywhere]
        self.own = [name for name in names if roles.get(name) == 0]
        self.distant = [name for name in names if roles.get(name) == 1 or name in everywhere]
        self.local = [name for name in names if name not in (*self.own, *self.distant)]
        self.drifts = bool({AGE.name, PARTNER_AGE.name, TIME.name, *reader.drifting} & {*names})
        self.thinned = bool(self.own or self.distant or self.drifts)
        self.renew(Outlook())

    def reads(self) -> tuple[set[int], set[int]]:
        """The compartments that its propensity depends on: in the place, and one step away."""
        reader, actors = self.reader, self.channel.actors
        here, there = set(actors), set(actors[1:] if self.channel.nearby else ())
        for name in self.local:
            if name in reader.densities:
                here.add(reader.densities[name])
            elif name in reader.local_totals:
                here.update(reader.local_totals[name].members)
            elif name in reader.means:
                there.update(reader.means[name].members)
        return here, there

    def renew(self, outlook: Outlook) -> None:
        self.outlook = outlook
        self._known = {name: (v, v) for name, v in self.reader.parameters.items()} | outlook.spans
        self._bounds: dict[int, float] = {}  # by site, where all its individuals share one
        self._kept: dict[tuple[Interval, ...], float] = {}

    def propensity(self, site: int) -> float:
        channel, reader, number = self.channel, self.reader.at(site), self.size
        if channel.actors:
            pool: Any = self.population.members(site, channel.actors[0])
            others = 1.0
            if pool and len(channel.actors) == 2:
                others = sum(weight for _, weight in self._partners(site)) / self.size
            if not (pool and others):
                return 0.0
            if self.own:
                return self._weigh(pool) * others
            number = len(pool) * others
        if not self.thinned:
            return number * reader.value(RATE, self.rate, channel.rule)
        self._bounds[site] = self._bound(self._local_spans(), ())
        return number * self._bounds[site]

    def propose(self, site: int) -> list[Resident] | None:
        """Pick actors, and give them if the channel is to fire."""
        channel, draw, actors = self.channel, self.reader.model.random.random, []
        bound = self._bounds.get(site, math.nan)
        if channel.actors:
            pool = self.population.local[channel.actors[0]][site]
            if self.own:
                weights = pool.sums[self.key]
                seat = weights.find(draw() * weights.total)
                bound = weights[seat]
            else:
                seat = int(draw() * len(pool))
            actors.append(pool[seat])
        if len(channel.actors) == 2:
            sites = [(there, weight) for there, weight in self._partners(site) if weight]
            there = choose(draw() * sum(weight for _, weight in sites), sites, sites[-1][0])
            pool = self.population.local[channel.actors[1]][there]
            while (partner := pool[int(draw() * len(pool))]) is actors[0]:  # nobody meets itself
                pass
            actors.append(partner)
        return actors if not self.thinned or self._accepts(site, actors, bound, draw()) else None

    def rates(self, site: int) -> Iterator[float]:
        """The true rate for each different choice of actors, checked."""
        channel, choices = self.channel, list[tuple[Resident, ...]]([()])
        if channel.actors:
            choices = [(a,) for a in _unlike(self.population.members(site, channel.actors[0]))]
        partners = []
        for there, _ in self._partners(site) if len(channel.actors) == 2 else ():
            partners += _unlike(self.population.members(there, channel.actors[1]))
        for first in choices:
            pairs = [(*first, other) for other in partners if other is not first[0]]
            for actors in pairs if len(channel.actors) == 2 else [first]:
                yield self.reader.at(site).value(RATE, self.rate, channel.rule, actors)

    def unbounded(self) -> RunError:
        model, counts = self.reader.model, self.population.counts()
        return RunError(failures.unbounded(model.setup, model.now, counts, self.channel.rule))

    def _partners(self, site: int) -> list[tuple[int, float]]:
        """The sites where a first actor looks, and its partners there times the chance of that."""
        (first, second), members = self.channel.actors, self.population.members
        steps = self.reader.links.neighbours(site) if self.channel.nearby else [(site, 1.0)]
        return [
            (there, share * (len(members(there, second)) - (first == second and there == site)))
            for there, share in steps
        ]

    def _local_spans(self) -> tuple[Interval, ...]:
        return tuple([self.reader.span(name, (), self.outlook.window) for name in self.local])

    def _weigh(self, pool: Pool) -> float:
        """The sum of the members' bounds. Those of many are made to outlast small changes."""
        needed, outlook = self._local_spans(), self.outlook
        if len(pool) > FEW and outlook.slack:
            basis = pool.sums[self.key].basis if self.key in pool.sums else None
            held = basis[1] if basis and basis[0] == self.reader.epoch else (None,) * len(needed)
            fixed = (*self.reader.layers, TIME.name)
            wide = tuple(
                span if name in fixed else _covering(span, before, outlook.slack)
                for name, span, before in zip(self.local, needed, held, strict=True)
            )
            try:
                return self._weigh_within(pool, wide)
            except Unbounded:
                del pool.sums[self.key]
        return self._weigh_within(pool, needed)

    def _weigh_within(self, pool: Pool, spans: tuple[Interval, ...]) -> float:
        basis = self.reader.epoch, spans
        return pool.weighed(self.key, basis, lambda member: self._bound(spans, (member,))).total

    def _bound(self, local: tuple[Interval, ...], actors: Sequence[Resident]) -> float:
        window = self.outlook.window
        key = (*local, *[self.reader.span(name, actors, window) for name in self.own])
        if key not in self._kept:
            spans = self._known | dict(zip((*self.local, *self.own), key, strict=True))
            bound = greatest(self.rate, [spans[n] for n in self.rate.names], self.outlook.effort)
            if bound == math.inf:
                raise Unbounded(self, self.reader.site)
            if len(self._kept) >= _KEPT_BOUNDS:
                self._kept.clear()
            self._kept[key] = bound * MARGIN
        return self._kept[key]

    def _accepts(self, site: int, actors: Sequence[Resident], bound: float, draw: float) -> bool:
        reader, level, names = self.reader.at(site), draw * bound, self.rate.names
        if not reader.drifting.isdisjoint(names):  # their bounds mostly settle it, without a sum
            low, high = self.rate.over(
                [
                    reader.total_between(name, self.outlook.window)
                    if name in reader.drifting
                    else (reader.symbol(name, actors),) * 2
                    for name in names
                ]
            )
            if low >= 0 and high <= bound and not low <= level < high:
                return level < low
        rate = reader.value(RATE, self.rate, self.channel.rule, actors)
        if rate > bound:
            raise self.unbounded()
        return level < rate


def greatest(rate: PythonFormula, spans: list[Interval], effort: int) -> float:
    """A bound on a rate's magnitude, so that a negative rate too is proposed, and found out.

    The box with the highest bound is halved until that is near a true value, or `effort` is spent.
    """
    wide = [k for k, (low, high) in enumerate(spans) if low != high]
    if not wide:
        value = abs(rate.at([low for low, _ in spans]))
        return value if value < math.inf else math.inf

    def entry(box: list[Interval], depth: int) -> tuple[float, int, list[Interval]]:
        low, high = rate.over(box)
        return -max(high, -low) if -math.inf < low <= high < math.inf else -math.inf, depth, box

    boxes, seen = [entry(spans, 0)], 0.0
    for _ in range(effort):
        bound, depth, box = boxes[0]
        seen = max(seen, abs(rate.at([(low + high) / 2 for low, high in box])))
        if -bound <= 2 * seen:
            break
        k = wide[depth % len(wide)]
        middle = sum(box[k]) / 2
        heapq.heappop(boxes)
        for half in ((box[k][0], middle), (middle, box[k][1])):
            heapq.heappush(boxes, entry([*box[:k], half, *box[k + 1 :]], depth + 1))
    return -boxes[0][0]


def _covering(needed: Interval, held: Interval | None, slack: float) -> Interval:
    """The span that is held if it covers the one needed, or else a somewhat wider one than both."""
    if held is not None and held[0] <= needed[0] and needed[1] <= held[1]:
        return held
    low, high = needed[0] - slack * abs(needed[0]), needed[1] + slack * abs(needed[1])
    return (low, high) if held is None else (min(low, held[0]), max(high, held[1]))


def _unlike(members: Sequence[Resident]) -> list[Resident]:
    """Two of each kind, so that a pair of the same kind is among them."""
    kinds: dict[tuple[float, ...], list[Resident]] = {}
    for member in members:
        kinds.setdefault((member.born, *member._traits.values()), []).append(member)
    return [member for alike in kinds.values() for member in alike[:2]]
