"""Finds the rows of chosen points among a result's parts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from abm.errors import FailureWarning, NoteWarning, RunError, warn
from abm.experiments.execution.filling import fill
from abm.experiments.execution.survey import Survey, survey
from abm.experiments.execution.work import limit_within, replayed
from abm.experiments.execution.workers import read_workers
from abm.experiments.results import notes
from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.details import clipped_table, limit_note, place_labels, trait_table
from abm.experiments.storage.frames import to_frame
from abm.experiments.storage.parts import Parts, Span, owner_of
from abm.experiments.storage.tables import (
    count_table,
    failure_table,
    labels,
    with_moments,
    with_weather,
)

if TYPE_CHECKING:
    import pandas as pd

_INSIDE = ("within", "limit_within")
# A limit is quick up to these many points, compartments, and steps and rows in all the points.
_FEW_POINTS, _FEW_COMPARTMENTS, _FEW_STEPS = 16, 64, 5000


def _warn_of_lost(parts: int) -> None:
    if parts:
        warn(
            "Some replicates have no rows inside flows: they were saved without them, and this "
            "release gives other runs from their seed. Run the experiment into a new folder.",
            RuntimeWarning,
        )


def _limit_is_quick(experiment: Experiment) -> bool:
    if experiment.ages or len(experiment.points) > _FEW_POINTS:
        return False
    setup = experiment.setup()
    if setup.system.templated:
        return False
    steps = len(experiment.points) * (len(setup.timeline.legs) + len(setup.timeline.times))
    return len(setup.densities) <= _FEW_COMPARTMENTS and steps <= _FEW_STEPS


class Reader:
    """Shared by a result and all that is selected from it."""

    def __init__(self, experiment: Experiment, parts: Parts) -> None:
        self.experiment, self.parts = experiment, parts
        self._groups = parts.groups
        self._looked: set[tuple[str, range]] = set()
        self._limit_is_known = self._has_limit = parts.folder is not None
        self._said_unfinished = False
        # Points that share a part are mostly read one after another.
        self._shared = lru_cache(maxsize=4)(parts.read)

    def __reduce__(self) -> tuple[type[Reader], tuple[Experiment, Parts]]:
        return Reader, (self.experiment, self.parts)

    @cached_property
    def _survey(self) -> Survey:
        return survey(self.experiment, agents=False)

    def try_limit(self) -> None:
        """In memory, find out now whether the limit fails, if that is quick. Its rows can wait."""
        if self._limit_is_known or not _limit_is_quick(self.experiment):
            return
        from abm.limits.solve import solve

        try:
            for point in range(len(self.experiment.points)):
                solve(self.experiment.setup(point))
        except RunError:
            self._fill_limit()
        self._limit_is_known = True

    def know_limit(self, *, quietly: bool = False) -> None:
        """So that `failures` is the same whether or not the limit has been read."""
        if not self._limit_is_known:
            solved_now, self._limit_is_known = self._fill_limit(), True
            everywhere = np.arange(len(self.experiment.points))
            if solved_now and (failed := self.failure_summary(everywhere, runs=False)):
                warn(failed, FailureWarning)
            if solved_now and not quietly and (absent := self.why_no_limit(everywhere)):
                warn(absent, NoteWarning)

    def limit_notes(self, points: np.ndarray) -> tuple[dict[int, str], dict[int, float]]:
        """By point, as far as it is known: why there is no limit, and the error where there is."""
        parts = self.stream("limit_notes", points) if "limit_notes" in self.parts.begun else ()
        return notes.limit_notes(self.experiment, parts)

    def why_no_limit(self, points: np.ndarray) -> str:
        return "".join(notes.absence(self.experiment, self.limit_notes(points)[0]))

    def notes(self, points: np.ndarray, *, errors: bool = True) -> list[str]:
        """Those that are known so far. With no `errors`, only those that are worth a warning."""
        experiment, (absent, inexact) = self.experiment, self.limit_notes(points)
        clipped = self.stream("clipped", points) if "clipped" in self.parts.begun else ()
        return [
            *notes.clipping(experiment, clipped),
            *notes.absence(experiment, absent),
            *notes.accuracy(experiment, inexact if errors else {}),
        ]

    def _fill_limit(self) -> bool:
        if unsolved := not self._has_limit and bool(self.parts.gaps(["limit"])):
            fill(self.experiment, self._survey, self.parts, ["limit"], cores=read_workers(None))
        self._has_limit = True
        return unsolved

    def failure_summary(self, points: np.ndarray, *, runs: bool = True) -> str:
        """Of the failures that are known so far, or of the limit's alone."""
        count, unsolved, first = 0, 0, None
        for part in self.stream("failures", points):
            if runs or part["replicate"].null_count:
                unsolved += part["replicate"].null_count
                count += len(part) - part["replicate"].null_count
                first = first or next(iter(part.slice(0, 1).to_pylist()), None)
        if first is None:
            return ""
        which = "The limit" if first["replicate"] is None else f"Replicate {first['replicate']}"
        at = f" at point {first['point']}" if "point" in first else ""
        replicates = len(points) * self.experiment.replicates
        tally = f"{count:,} of {replicates:,} replicates failed. " if count else ""
        if unsolved and at:
            tally += f"The limit failed at {unsolved:,} of {len(points):,} points. "
        return f"{tally}{which}{at}: {first['message']}"

    def spans(self, table: str, point: int) -> list[Span]:
        group, owner = self._groups[point // len(self._groups[0])], owner_of(table)
        if owner == "limit":
            self.know_limit()
            self._fill_limit()
        self.parts.vouch(table, group)
        if self.parts.folder and not self._said_unfinished and self.parts.gaps([owner], [group]):
            self._said_unfinished = True
            folder = self.parts.folder
            warn(f"{folder} is unfinished, so rows are missing. To go on: abm run {folder}")
        if table in _INSIDE and self.experiment.watched and (table, group) not in self._looked:
            self._look_inside(table, group)
        return self.parts.spans(table, group)

    def _look_inside(self, table: str, group: range) -> None:
        """Make the rows inside flows that the run left out, as it does those that are default."""
        experiment, columns, made = self.experiment, self._survey.columns, {}
        held = self.parts.spans(table, group)
        for span in (span for span in self.spans(owner_of(table), group[0]) if span not in held):
            if span.replicates:
                agents = self.parts.read("agents", span)
                made[span] = replayed(experiment, columns, span, agents, read_workers(None))
            else:
                made[span] = pa.concat_tables(limit_within(experiment, columns, p) for p in group)
            if made[span] is None:
                break
        else:
            for span, part in made.items():
                self.parts.hold(table, span, part)  # reading never writes to a folder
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
        experiment, setup, columns = self.experiment, self.experiment.setup(), self._survey.columns
        if table == "clipped":
            return clipped_table(experiment, 0, range(0), np.zeros((0, 0, 3), np.int64))
        if table == "limit_notes":
            return limit_note(experiment, 0, None).slice(0, 0)
        none, solved = np.zeros(0, np.int64), table.startswith("limit")
        marked = setup.timeline if table in _INSIDE else None
        head = labels(experiment, 0, none, None if solved else none, marked)
        nobody = np.zeros((0, 0), float if solved else np.int64)
        if table.endswith("ages"):
            return count_table(head, [], nobody, columns["bins"])
        if table.endswith("traits"):
            return trait_table(experiment, head, setup, nobody)
        if table.endswith("places"):
            head = place_labels(experiment, head, none)
        counts = count_table(head, [], nobody, columns["counts"])
        moments = () if table.endswith("places") else columns["moments"]
        counts = with_moments(counts, setup.system, None, moments)
        return with_weather(experiment, counts, {}, columns["weather"])

    def frame(self, table: str, points: np.ndarray) -> pd.DataFrame:
        """The rows of these points, in order of point, replicate and time."""
        whole = pa.concat_tables(list(self.stream(table, points)) or [self.empty(table)])
        if len(self._groups[0]) > 1:
            whole = whole.sort_by("point")
        return to_frame(whole)
