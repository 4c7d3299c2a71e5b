"""Cuts what an experiment still lacks into spans."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Collection

from abm.engines.choice import IN_BULK, choose
from abm.engines.costs import event_cost
from abm.experiments.execution.survey import Survey
from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.parts import Span

PART_CELLS = 2_000_000  # bounds the memory that a span takes, to make or to read
_MOST_PART_CELLS = 50_000_000
PART_SECONDS = 5.0  # about as much work as an interruption loses on each worker
LANES = 16
_VERY_MANY, _GLANCE = 1e9, 3e5  # founders; and events spent to see if they run in bulk
_FEW_FOUNDERS, _FIRST_BATCHES = 50_000, 16  # a small population is not worth a cautious start


def cheapest_batch(experiment: Experiment) -> int:
    """Single events on counts go in lockstep, so that a few runs cost nearly as much as many."""
    setup, size = experiment.setup(), experiment.size
    engine = choose(setup, experiment.engine, size)
    if engine.bulk and experiment.replicates > 2 and size * setup.densities.sum() > _VERY_MANY:
        return 1 if event_cost(setup, size, work=_GLANCE) < 0.1 else LANES
    return 1 if not engine.compiled or experiment.ages or setup.system.templated else LANES


def replicate_cells(found: Survey, points: int) -> int:
    """The numbers that one replicate takes in a span."""
    return max(found.steps, found.rows * points) * found.width + found.detail_cells * points


def most_replicates(found: Survey, points: int, cores: int = 1) -> int:
    """Where maps fill a part, it may grow somewhat so that no core is idle."""
    cells = replicate_cells(found, points)
    busy = min(cores, _MOST_PART_CELLS // cells) if found.details else 1
    return max(PART_CELLS // cells, busy, 1)


class Plan:
    """Hands out spans that fit in memory and, going by the last one, take a few seconds."""

    def __init__(
        self, experiment: Experiment, found: Survey, gaps: list[Span], uncut: Collection[Span] = ()
    ) -> None:
        self._experiment, self._found, self._uncut = experiment, found, set(uncut)
        self.gaps = deque(gaps)
        self.runs = sum(gap.runs for gap in gaps)
        self._batch = cheapest_batch(experiment) if self.runs else 1
        self._pace = math.inf  # seconds for a unit of `_weight`

    def _weight(self, points: range) -> float:
        """Exact runs take time in proportion to their size, or in bulk to its root."""
        one = self._experiment.at(points[0])
        setup, size = one.setup(), one.size
        if choose(setup, one.engine, size).bulk:
            size /= math.sqrt(max(size * setup.densities.sum() / IN_BULK, 1))
        return len(points) * (1 if one.engine == "leap" else size)

    def learn(self, span: Span, seconds: float) -> None:
        if span.replicates:
            self._pace = max(seconds, 1e-6) / (len(span.replicates) * self._weight(span.points))

    def _first(self, points: range, unit: int) -> int:
        """How many replicates to take before any have been timed."""
        one = self._experiment.at(points[0])
        few = one.size * one.setup().densities.sum() * len(points) < _FEW_FOUNDERS
        return unit * (_FIRST_BATCHES if few and self._batch > 1 else 1)

    def take(self, slots: int, cores: int) -> Span:
        """The next span, for one of `slots` workers that have `cores` each."""
        points, replicates = gap = self.gaps.popleft()
        if not replicates or gap in self._uncut:
            return gap
        unit = self._batch * cores
        timely = PART_SECONDS / (self._pace * self._weight(points)) or self._first(points, unit)
        fair = self.runs / slots / len(points)
        count = max(math.ceil(min(timely, fair) / unit), 1) * unit
        count = min(count, most_replicates(self._found, len(points), cores))
        if count < len(replicates):
            self.gaps.appendleft(Span(points, replicates[count:]))
        return Span(points, replicates[:count])
