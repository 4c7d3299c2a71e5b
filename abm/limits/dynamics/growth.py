"""The stochastic growth rate: the mean growth of ln(density), for a rare lineage in random weather.

It is measured along the limit, in one long stretch of weather, among residents that have had time
to forget their start. A lineage persists in a large population if it is above 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abm.errors import RunError
from abm.limits.core.forcing import one_pass, recurring, unrolled
from abm.limits.core.lineages import lineages
from abm.limits.dynamics.orbit import Orbit
from abm.limits.ode.solve import follow
from abm.limits.programs import wide
from abm.rules.system.draws import draw
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg, tidy

_BATCHES, _WARM_UP = 40, 4  # the first are left out
_MOST_LEGS, _MOST_DRAWS = 60_000, 20_000  # over all lineages; and in one stretch of weather
_LOG_RARE = -1e6


class Growth(NamedTuple):
    """Per unit of time. It is NaN for a lineage that arrives from outside, or cannot be rare."""

    exponent: float
    error: float  # the standard error, from batch means


def obstacle(setup: Setup) -> str:
    """Why there is no such rate, as a clause; empty if there is one."""
    if setup.system.aged:
        return "it is not sought with continuous age"
    if setup.system.templated:
        return "it is not sought with places, traits, mates or very many states"
    for climate in setup.inputs.climates.values():
        if climate.every == math.inf:
            return f"'{climate.name}' is drawn only once, so each replicate has a rate of its own"
    return one_pass(recurring(setup)).obstacle


def stochastic_growth(setup: Setup, horizon: float | None = None) -> dict[str, Growth]:
    """For each lineage, with all the others as they start. The weather has a fixed seed."""
    orbit, members = Orbit(recurring(setup)), lineages(setup)
    everies = [climate.every for climate in setup.inputs.climates.values()]
    turn = orbit.round or max(everies)
    legs = len(one_pass(orbit.setup).legs) * orbit.passes + turn / min(everies)
    turns = min(_MOST_LEGS / len(members) / legs, _MOST_DRAWS * max(everies) / turn)
    turns = max(round((horizon / turn if horizon else turns) / (_BATCHES + _WARM_UP)), 1)
    span = tidy(turns * turn * (_BATCHES + _WARM_UP))
    legs = unrolled(setup, span, weather=True)
    timeline = replace(setup.timeline, legs=legs)
    long = replace(setup, system=orbit.setup.system, timeline=timeline, starts={}, weather={})
    long = draw(long, 0, range(1), 1.0).setup_of(0)
    marked = list(_marked(legs, turns * turn, len(setup.timeline.one_pass), setup.timeline.period))
    with np.errstate(all="ignore"):
        return {name: _growth(long, marked, held, turns * turn) for name, held in members.items()}


def _marked(legs: Sequence[Leg], batch: float, steps: int, period: float | None) -> Iterator[Leg]:
    """With a mark at the end of each batch: of whole passes, or at that time in one flow."""
    begun = 0
    for leg, following in zip(legs, [*legs[1:], None], strict=True):
        if period:
            begun += not leg.offset
            ends = begun % (round(batch / period) * steps) == 0
            marks = (leg.length,) * (ends and not (following and following.offset))
        else:
            first, last = (math.floor(time / batch + 1e-9) for time in (leg.start, leg.end))
            times = (k * batch - leg.start for k in range(first + 1, last + 1))
            marks = tuple(min(time, leg.length) for time in times)
        yield replace(leg, marks=marks)


def _growth(setup: Setup, legs: list[Leg], members: np.ndarray, batch: float) -> Growth:
    start = wide.from_logs(np.where(members, _LOG_RARE, np.log(setup.densities)))
    try:
        logs = wide.logs(np.array(list(follow(setup, start, legs, rough=1e-5))))
    except RunError:
        return Growth(math.nan, math.nan)
    totals = np.logaddexp.reduce(logs[_WARM_UP - 1 :, members], axis=1)
    if totals.max() > -1e3:
        return Growth(math.nan, math.nan)
    if totals[-1] == -math.inf:
        return Growth(-math.inf, 0.0)
    rates = np.diff(totals) / batch
    return Growth(float(rates.mean()), float(rates.std(ddof=1) / math.sqrt(len(rates))))
