"""A point with its rows inside flows, in order among the others: what a verdict reads."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from abm.experiments.results.point import Batch, Point
from abm.experiments.storage.tables import elapsed_column
from abm.rules.system.inside import with_marks
from abm.rules.system.setup import Setup


class _Merged(Point):
    def __init__(self, point: Point, setup: Setup) -> None:
        super().__init__(point._reader, point.index)
        self._plain, self._setup = point, setup
        own, inside = setup.timeline.plain[point.rows], setup.timeline.inside_rows
        self.rows = np.union1d(own, inside)
        self._own, self._inside = (np.searchsorted(self.rows, rows) for rows in (own, inside))

    @property
    def setup(self) -> Setup:
        return self._setup

    def _woven(self, own: np.ndarray, inside: np.ndarray) -> np.ndarray:
        both = np.empty((*own.shape[:-2], len(self.rows), own.shape[-1]), own.dtype)
        both[..., self._inside, :], both[..., self._own, :] = inside, own
        return both

    def batches(
        self, ages: bool = False, places: bool = False, traits: bool = False
    ) -> Iterator[Batch]:
        for span, whole in self._whole_spans():
            own, inside = (
                self._stack(table, span, whole, self._compartments)
                for table in ("agents", "within")
            )
            yield Batch(whole, self._woven(own, inside))

    def limit(self) -> np.ndarray:
        inside = self._solved("limit_within", self._compartments, len(self._inside))
        return self._woven(self._plain.limit(), inside)


def looking_inside(point: Point) -> Point:
    """The point itself, if it has no such rows. Otherwise one that has only the counts."""
    reader = point._reader
    spans = reader.spans("within", point.index)
    if not spans or len(spans) < len(reader.spans("agents", point.index)) or not point.replicates:
        return point
    if point.experiment.within is not None:
        return _Merged(point, point.experiment.marked)
    # The default times are read from the table, so that a folder does not depend on their choice.
    span, whole = next(point._whole_spans())
    elapsed = elapsed_column(point.experiment.model)
    table = reader.rows("within", span, point.index, ["replicate", "time", "stage", elapsed])
    setup, marks = point.setup, dict[int, list[float]]()
    timeline = setup.timeline
    legs = ((k, timeline.whole(k)) for k, leg in enumerate(timeline.legs) if not leg.offset)
    places = {(leg.end, setup.system.steps[leg.step].name): k for k, leg in legs if leg.length}
    for row in table.filter(table["replicate"].to_numpy() == whole[0]).to_pylist():
        marks.setdefault(places[row["time"], row["stage"]], []).append(row[elapsed])
    return _Merged(point, with_marks(setup, marks)) if marks else point
