"""Runs whatever the tables of an experiment still lack."""

from __future__ import annotations

import time
from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from abm.experiments.execution.plan import Plan
from abm.experiments.execution.progress import progress_bar
from abm.experiments.execution.survey import Survey
from abm.experiments.execution.workers import Workers
from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.parts import Parts, Span

SPREAD_SECONDS, _SPREAD_SHARE = 60.0, 0.4  # the least saving that is worth processes


class _Clock:
    """Says when processes would pay, which take seconds to start and memory to keep.

    Within one process, compiled runs use every core, but limits and tables use only this thread.
    """

    def __init__(self, cores: int, gaps: int) -> None:
        self._cores, self._warm = cores, gaps - 2  # the first two pay for imports and compiling
        self._began = self._now()

    def _now(self) -> np.ndarray:
        return np.array([time.monotonic(), time.thread_time()])

    def processes_pay(self, gaps: int) -> bool:
        if gaps >= self._warm:
            self._began = self._now()
            return False
        passed, serial = self._now() - self._began
        saved = serial * (1 - 1 / self._cores)
        to_save = saved * gaps / (self._warm - gaps)
        return passed > 1 and saved > _SPREAD_SHARE * passed and to_save > SPREAD_SECONDS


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
    gaps = [*parts.again, *parts.gaps(tables)]
    if not parts.eager and experiment.within is None and experiment.watched:
        # Rows that nobody asked for are left until they are read.
        experiment = replace(experiment, within=dict.fromkeys(experiment.watched, ()))
    plan, clock = Plan(experiment, found, gaps, parts.again), _Clock(cores, len(gaps))
    counted = "replicates" if "agents" in tables else "points"
    total = len(experiment.points) * (experiment.replicates if "agents" in tables else 1)

    def amount(span: Span) -> int:
        return span.runs if "agents" in tables else len(span.points) * (span.owner == "limit")

    with (
        progress_bar(counted, total - sum(map(amount, gaps)), total, progress) as advance,
        closing(Workers(experiment, found.columns, cores, client)) as workers,
    ):
        while plan.gaps or workers.busy:
            if workers.local and clock.processes_pay(len(plan.gaps)):
                workers.spread()
            while plan.gaps and workers.has_room:
                workers.submit(plan.take(workers.slots, cores if workers.local else 1))
            for span, done in workers.finished():
                parts.write(span, done.tables)
                plan.learn(span, done.seconds)
                advance(amount(span))
