"""Finds the rows of chosen points among a result's parts."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from abm.experiments.execution.filling import fill
from abm.experiments.execution.survey import Survey, survey
from abm.experiments.execution.work import limit_within, replayed
from abm.experiments.execution.workers import read_workers
from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.parts import Parts, Span, encode, point_groups
from abm.experiments.storage.tables import count_table, failure_table, labels

if TYPE_CHECKING:
    import pandas as pd


_OWNERS = {"within": "agents", "limit_within": "limit"}


def _warn_of_lost(parts: int) -> None:
    if parts:
        warnings.warn(
            "Some replicates have no rows inside flows: they were saved without them, and this "
            "release gives other runs from their seed. Run the experiment into a new folder.",
            RuntimeWarning,
            stacklevel=2,
        )


class Reader:
    """Shared by a result and all that is selected from it."""

    def __init__(self, experiment: Experiment, parts: Parts) -> None:
        self.experiment, self.parts = experiment, parts
        self._groups = point_groups(len(experiment.points))
        self._index: dict[str, dict[range, list[Span]]] = {}
        self._looked: set[tuple[str, range]] = set()
        # Points that share a part are mostly read one after another.
        self._shared = lru_cache(maxsize=4)(parts.read)

    def __reduce__(self) -> tuple[type[Reader], tuple[Experiment, Parts]]:
        return Reader, (self.experiment, self.parts)

    @cached_property
    def _survey(self) -> Survey:
        return survey(self.experiment, agents=False)

    def _by_group(self, table: str) -> dict[range, list[Span]]:
        if table not in self._index:
            if table.startswith("limit") and self.parts.folder is None:
                fill(self.experiment, self._survey, self.parts, ["limit"], cores=read_workers(None))
                self._index.pop("failures", None)
            self._index[table] = {}
            for span in self.parts.spans(table):
                self._index[table].setdefault(span.points, []).append(span)
        return self._index[table]

    def spans(self, table: str, point: int) -> list[Span]:
        group = self._groups[point // len(self._groups[0])]
        if table in _OWNERS and self.experiment.watched and (table, group) not in self._looked:
            self._look_inside(table, group)
        return self._by_group(table).get(group, [])

    def _look_inside(self, table: str, group: range) -> None:
        """Make the rows inside flows that the run left out, as it does those that are default."""
        experiment, columns = self.experiment, self._survey.columns
        owners = self._by_group(_OWNERS[table]).get(group, [])
        held = self._by_group(table).setdefault(group, [])
        for span in (span for span in owners if span not in held):
            if span.replicates:
                agents = self.parts.read("agents", span)
                part = replayed(experiment, columns, span, agents, read_workers(None))
            else:
                tables = [limit_within(experiment, columns, point) for point in group]
                part = encode(pa.concat_tables(tables))
            if part is None:
                break
            self.parts.hold(table, span, part)
        else:
            held[:] = owners
        self._looked.add((table, group))

    def rows(self, table: str, span: Span, point: int, columns: Sequence[str]) -> pa.Table:
        """One point's rows in one part."""
        if len(span.points) == 1:
            return self.parts.read(table, span, columns)
        shared = self._shared(table, span)
        return shared.select(columns).take(np.flatnonzero(shared["point"].to_numpy() == point))

    def stream(self, table: str, points: np.ndarray) -> Iterator[pa.Table]:
        """The rows of these points, which are in order, a part at a time."""
        for group in self._groups:
            wanted = points[slice(*np.searchsorted(points, [group.start, group.stop]))]
            spans = self.spans(table, group[0]) if len(wanted) else []
            if table == "within" and len(wanted) and self.experiment.watched:
                _warn_of_lost(len(self.spans("agents", group[0])) - len(spans))
            for span in spans:
                part = self.parts.read(table, span)
                partly = len(wanted) < len(group)
                yield part.filter(np.isin(part["point"].to_numpy(), wanted)) if partly else part

    def empty(self, table: str) -> pa.Table:
        """A table's columns, with no rows."""
        if table == "failures":
            return failure_table(self.experiment, 0, {})
        none, solved = np.zeros(0, np.int64), table.startswith("limit")
        marked = self.experiment.setup().timeline if table in _OWNERS else None
        head = labels(self.experiment, 0, none, None if solved else none, marked)
        columns = self._survey.columns["bins" if table.endswith("ages") else "counts"]
        return count_table(head, [], np.zeros((0, 0), float if solved else np.int64), columns)

    def frame(self, table: str, points: np.ndarray) -> pd.DataFrame:
        """The rows of these points, in order of point, replicate and time."""
        whole = pa.concat_tables(list(self.stream(table, points)) or [self.empty(table)])
        if len(self._groups[0]) > 1:
            whole = whole.sort_by("point")
        return whole.to_pandas()
