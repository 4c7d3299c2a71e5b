"""Thinning: a channel is proposed at a bound on its rate, and accepted with rate / bound."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from abm.engines.core import failures
from abm.engines.core.intervals import Interval
from abm.engines.mesa.agents import Individual
from abm.engines.mesa.ages import BANDS
from abm.engines.mesa.formulas import PythonFormula, formula
from abm.engines.mesa.reading import ROLES, RateReader
from abm.errors import RunError
from abm.rules.laws.domains import RATE
from abm.rules.system.channels import TIME, Channel

MARGIN = 1 + 1e-9  # on every bound, for rounding
HALVINGS = 10  # of a band of age on which interval arithmetic finds no finite bound, or a loose one
_LOOSE = 16  # proposals to an individual while it is in one band
_KEPT_BOUNDS = 4096


class Thinning:
    """For one channel whose rate reads ages, age-weighted totals or the time."""

    def __init__(self, reader: RateReader, channel: Channel) -> None:
        self.reader, self.model = reader, reader.model
        self.channel, self.rate = channel, formula(channel.rate)
        names, held = self.rate.names, self.model.system.compartments
        self.parameters = {n: (v, v) for n, v in reader.parameters.items() if n in names}
        self.varying = [n for n in names if n not in (*self.parameters, *ROLES, TIME.name)]
        self.window = (0.0, 0.0)  # the times that its bound has to hold for
        self.reads_totals = any(name in reader.totals for name in names)
        self.queues = {
            name: reader.queues[held[channel.actors[role]].species]
            for name, role in ROLES.items()
            if name in names
        }
        self.bound = 0.0
        self._ceiling = lru_cache(_KEPT_BOUNDS)(self._derive)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_ceiling": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _ceiling=lru_cache(_KEPT_BOUNDS)(self._derive))

    def renew(self) -> float:
        """A bound on the rate, for all actors, until the next event or look ahead."""
        if self.ceiling() == math.inf:
            self._look_for_bad_rate()
            raise self._unbounded()
        return self.bound

    def ceiling(self) -> float:
        """The same, or inf."""
        spans = tuple(map(self._span, self.varying))
        bands = tuple([queue.bands for queue in self.queues.values()])
        self.bound = self._ceiling(spans and tuple(map(_widened, spans)), bands, self.window)
        if self.bound == math.inf:
            self.bound = self._ceiling(spans, bands, self.window)
        return self.bound

    def accepts(self, actors: Sequence[Individual], draw: float) -> bool:
        level = draw * self.bound
        if self.reads_totals:  # their bounds nearly always settle it, without a sum
            low, high = self.rate.over([self._span(name, actors) for name in self.rate.names])
            if low >= 0 and high <= self.bound and not low <= level < high:
                return level < low
        rate = self.reader.value(RATE, self.rate, self.channel.rule, actors)
        if rate > self.bound:
            raise self._unbounded()
        return level < rate

    def _span(self, name: str, actors: Sequence[Individual] = ()) -> Interval:
        if name in self.reader.totals:
            return self.reader.totals[name].bounds()
        value = self.reader.symbol(name, actors)
        return (value, value)

    def _derive(
        self, spans: tuple[Interval, ...], bands: tuple[int, ...], times: Interval
    ) -> float:
        known = self.parameters | {TIME.name: times} | dict(zip(self.varying, spans, strict=True))
        ages = [
            itertools.pairwise([queue.max_age * k / BANDS for k in range(reached + 1)])
            for queue, reached in zip(self.queues.values(), bands, strict=True)
        ]
        cells = (dict(zip(self.queues, cell, strict=True)) for cell in itertools.product(*ages))
        return MARGIN * max(_greatest(self.rate, known, cell, HALVINGS) for cell in cells)

    def _look_for_bad_rate(self) -> None:
        """A rate that is plainly undefined deserves that message, rather than one on bounds."""
        pools = [self.model.population.pools[actor] for actor in self.channel.actors]
        for turn in range(max(map(len, pools), default=1)):
            actors = [pool[(turn + role) % len(pool)] for role, pool in enumerate(pools)]
            self.reader.value(RATE, self.rate, self.channel.rule, actors)

    def _unbounded(self) -> RunError:
        model, counts = self.model, self.model.population.counts()
        return RunError(failures.unbounded(model.setup, model.now, counts, self.channel.rule))


def _greatest(
    rate: PythonFormula, known: dict[str, Interval], ages: dict[str, Interval], halvings: int
) -> float:
    """A bound on the rate's magnitude, so that a negative rate too is proposed, and found out."""
    spans = known | ages
    low, high = rate.over([spans[name] for name in rate.names])
    bound = max(high, -low) if -math.inf < low <= high < math.inf else math.inf
    if not (ages and halvings):
        return bound
    # Across a `where`, intervals read each branch at ages where it does not hold, and may be huge.
    band = max(b - a for a, b in ages.values()) * 2 ** (HALVINGS - halvings)
    if bound * band <= _LOOSE:
        return bound
    middle = known | {name: ((a + b) / 2,) * 2 for name, (a, b) in ages.items()}
    if bound < 4 * max(map(abs, rate.over([middle[name] for name in rate.names]))):
        return bound
    bound = 0.0
    halves = [((a, (a + b) / 2), ((a + b) / 2, b)) for a, b in ages.values()]
    for cell in itertools.product(*halves):
        bound = max(bound, _greatest(rate, known, dict(zip(ages, cell, strict=True)), halvings - 1))
        if bound == math.inf:
            break
    return bound


def _widened(span: Interval) -> Interval:
    """Rounded outwards to four binary digits, so that one bound serves many nearby states."""
    if not math.isfinite(span[1] - span[0]):
        return span
    (low, low_power), (high, high_power) = math.frexp(span[0]), math.frexp(span[1])
    return (
        math.ldexp(math.floor(low * 16), low_power - 4),
        math.ldexp(math.ceil(high * 16), high_power - 4),
    )
