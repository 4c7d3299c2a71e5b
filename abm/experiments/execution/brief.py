"""Times a model with places or traits on ever longer starts of its run.

A smaller size would not do: with a few individuals in a place it changes what happens, and it
leaves the cost of the limit and of the places as it is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from abm.experiments.execution.survey import Survey, survey
from abm.experiments.execution.work import work
from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.parts import Span

_SHARES = (1 / 256, 1 / 64, 1 / 16, 1 / 4)  # of the run
_ENOUGH = 0.4  # seconds that a longer start must add, for the pace to be known


def starts_of(one: Experiment) -> Iterator[Experiment]:
    """Ever longer ones, and last the whole. One flow keeps its rows; a schedule, whole passes."""
    timeline, seen = one.setup().timeline, {one.until}
    for share in _SHARES:
        until, every = one.until * share, None
        if one.model.continuous:
            every = (timeline.record_every or one.until) * share
        elif period := timeline.period:
            until = min(math.ceil(until / period) * period, one.until)
        if until not in seen:
            seen.add(until)
            yield replace(one, until=until, record_every=every, within={})
    yield replace(one, within={})


def cost_of(one: Experiment, found: Survey, replicates: range, grown: float = 1) -> list[float]:
    """The seconds and bytes of these replicates, or of the limit, with `grown` times the events."""
    times, seconds = [0.0], [0.0]
    for start in starts_of(one):
        done = work(start, found.columns, Span(range(1), replicates)).encoded()
        times.append(start.until)
        seconds.append(done.seconds)
        if len(times) > 2 and seconds[-1] - seconds[-2] > _ENOUGH:
            break
    pace = max(seconds[-1] - seconds[-2], 0) / (times[-1] - times[-2])
    seen = survey(start, agents=False)
    rows = (found.rows + found.details) / (seen.rows + seen.details)
    stored = sum(map(len, done.tables.values()))
    return [seconds[-1] + pace * (one.until * grown - times[-1]), stored * rows]
