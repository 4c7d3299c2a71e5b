"""Runs whatever the tables of an experiment still lack."""

from __future__ import annotations

import time
from collections.abc import Collection
from contextlib import closing
from typing import Any

from abm.experiments.experiment import Experiment
from abm.experiments.parts import Parts, Span
from abm.experiments.plan import Plan, missing
from abm.experiments.progress import progress_bar
from abm.experiments.survey import Survey
from abm.experiments.workers import Workers

# Limits and tables hold the GIL, so a sweep gains from processes. They take seconds to start,
# so it turns to them only once it has run this long, with at least as much to go.
SPREAD_SECONDS = 3.0


def fill(
    experiment: Experiment,
    found: Survey,
    parts: Parts,
    tables: Collection[str] = ("agents", "limit"),
    *,
    cores: int = 1,
    client: Any = None,
    progress: bool | None = False,
) -> None:
    gaps = missing(experiment, parts, tables)
    plan, began = Plan(experiment, found, gaps), time.monotonic()
    counted = "replicates" if "agents" in tables else "points"
    total = len(experiment.points) * (experiment.replicates if "agents" in tables else 1)

    def amount(span: Span) -> int:
        return span.runs if "agents" in tables else len(span.points)

    with (
        progress_bar(counted, total - sum(map(amount, gaps)), total, progress) as advance,
        closing(Workers(experiment, found.columns, cores, client)) as workers,
    ):
        while plan.gaps or workers.busy:
            long = time.monotonic() - began >= SPREAD_SECONDS
            if long and workers.local and 1 < cores < len(plan.gaps) >= len(gaps) / 2:
                workers.spread()
            while plan.gaps and workers.has_room:
                workers.submit(plan.take(workers.slots, cores if workers.local else 1))
            for span, done in workers.finished():
                parts.write(span, done.tables)
                plan.learn(span, done.seconds)
                advance(amount(span))
