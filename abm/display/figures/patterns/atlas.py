"""What the figures of places draw: one run, the mean, the limit and occupancy, by place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abm.display.core.wording import counted, number
from abm.display.figures.ensemble import MOST_RUNS, choose_point, state_columns
from abm.errors import InputError, RunError, suggest
from abm.experiments.results.point import Point
from abm.experiments.results.result import Result
from abm.rules.system.places import Places

MOST_COLUMNS = 4
_MOST_CANDIDATES = 12


@dataclass(frozen=True, eq=False)
class Atlas:
    """Counts are by column, mapped row and place."""

    point: Point
    places: Places
    columns: list[str]
    run: np.ndarray  # the first that reached the end
    mean: np.ndarray
    sd: np.ndarray
    limit: np.ndarray  # NaN where there is none
    occupancy: np.ndarray  # the share of runs that have anyone there
    occupied: np.ndarray  # the share of places that have anyone, by column, mapped row and run
    left_out: int = 0  # columns for which there is no room

    @property
    def times(self) -> np.ndarray:
        return self.point.times[self.point.mapped]

    @property
    def stages(self) -> np.ndarray:
        return np.array(self.point.stages)[self.point.mapped]

    @property
    def solved(self) -> bool:
        return bool(np.isfinite(self.limit).any())

    @property
    def is_line(self) -> bool:
        return self.places.shape is not None and min(self.places.shape) == 1 < len(self.places)

    def views(self) -> dict[str, np.ndarray]:
        """Those that there are of one run, the mean and the limit."""
        views = {"the run": self.run}
        if (runs := self.point.replicates) > 1:
            views = {"one run": self.run, f"mean of {counted(runs, 'run')}": self.mean}
        return views | ({"limit": self.limit} if self.solved else {})

    def row_at(self, time: float | None) -> int:
        if time is None:
            return len(self.times) - 1
        if not isinstance(time, int | float | np.number):
            raise InputError(f"time = {time!r}: must be a number.")
        if not len(rows := np.flatnonzero(np.isclose(self.times, time, rtol=1e-6, atol=0))):
            nearest = np.sort(self.times[np.argsort(np.abs(self.times - time))[:4]])
            raise InputError(
                f"There is no map at time {time:g}. The nearest are at "
                f"{', '.join(f'{t:.7g}' for t in nearest)}. To record more, run with maps='all'."
            )
        return int(rows[-1])

    def remarks(self) -> str:
        """What any caption must add."""
        said = ""
        if not self.solved:
            said += " There is no limit to draw."
        elif self.point.setup.random:
            said += " The limit has weather and start at their means, so runs need not follow it."
        if self.left_out:
            said += f" There is no room for {self.left_out} more; choose them with columns=."
        return said

    def when(self, row: int) -> str:
        after = f", after ‘{self.stages[row]}’" if not self.point.setup.model.continuous else ""
        return f"time {number(self.times[row], 4)}{after * (self.stages[row] != 'start')}"


def has_maps(point: Point) -> bool:
    return point.setup.places is not None and len(point.mapped) > 0 and point.replicates > 0


def _candidates(point: Point) -> list[str]:
    """Each species, or its adults. Its states, if only they change or it is the only species."""
    system, model = point.setup.system, point.setup.model
    totals = dict(zip(point.columns, point.tabulate(next(point.batches()).counts).T, strict=True))
    chosen = []
    for name in model.by_name:
        states = [c for c in state_columns(point.setup, name) if np.ptp(totals[c])]
        own = f"{name}.adult" if system.cycles.get(name, 1) > 1 else name
        if states and not np.ptp(totals[own]):
            chosen += states
        else:
            chosen += [own, *(states if len(model.species) == 1 < len(states) < 4 else ())]
    return chosen


def gather_places(
    source: Result | Atlas, columns: Sequence[str] | None = None, point: int | None = None
) -> Atlas:
    """Reads a part at a time, so that its memory does not grow with the replicates."""
    if isinstance(source, Atlas):
        return source
    chosen = choose_point(source, point)
    if (places := chosen.setup.places) is None:
        raise InputError(f"'{chosen.setup.model.name}' has no places, so there is no map to draw.")
    if not len(chosen.mapped):
        raise InputError("No places were recorded. Run it again without maps = 0.")
    if not chosen.replicates:
        raise RunError("No replicate finished, so there is nothing to draw. See result.failures.")
    wanted = [columns] if isinstance(columns, str) else list(columns or ())
    for name in (name for name in wanted if name not in chosen.columns):
        raise InputError(f"There is no column '{name}'. {suggest(name, chosen.columns)}")
    every = wanted or _candidates(chosen)
    names = wanted or every[:_MOST_CANDIDATES]
    rows, which = chosen.rows[chosen.mapped], [chosen.columns.index(name) for name in names]
    members = np.array([chosen.setup.membership(row)[which] for row in rows], float)

    def by_column(counts: np.ndarray) -> np.ndarray:
        return np.moveaxis(counts @ members.swapaxes(1, 2), -1, -3)

    first, sums = np.zeros(0), np.zeros((3, len(names), len(rows), len(places)))
    occupied: list[np.ndarray] = []
    for batch in chosen.batches(places=True):
        counts = by_column(batch.places)  # type: ignore[arg-type]
        first = first if first.size else counts[0].copy()
        sums += [(counts - first).sum(0), ((counts - first) ** 2).sum(0), (counts > 0).sum(0)]
        occupied += list((counts > 0).mean(axis=-1))[: MOST_RUNS - len(occupied)]
    gap, squares, occupancy = sums / (runs := chosen.replicates)
    sd = np.sqrt(np.maximum(squares - gap**2, 0) * runs / max(runs - 1, 1))
    limit = by_column(chosen.limit_places())  # type: ignore[arg-type]
    arrays = [first, first + gap, sd, limit, occupancy, np.stack(occupied, axis=-1)]
    kept, left_out = list(range(len(names))), 0
    if not wanted:  # a count that is the same everywhere and always makes a blank map
        lively = [k for k in kept if np.ptp(first[k]) or sd[k].any() or not first[k].any()]
        kept = (lively or kept)[:MOST_COLUMNS]
        left_out = max(len(lively) - MOST_COLUMNS, 0) + len(every) - len(names)
    run, mean, sd, limit, occupancy, shares = (each[kept] for each in arrays)
    names = [names[k] for k in kept]
    return Atlas(chosen, places, names, run, mean, sd, limit, occupancy, shares, left_out)
