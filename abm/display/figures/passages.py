"""The rows inside one run of a flow, and how a panel draws them beside the limit."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from abm.display.core import canvas
from abm.display.core.canvas import LIMIT, curve
from abm.errors import RunError
from abm.limits.solve import solve
from abm.rules.system.inside import legs_of, through_last_mark, with_marks
from abm.rules.system.setup import Setup

MEAN = {"linestyle": "", "marker": "o", "markersize": 4.2, "markeredgewidth": 0, "zorder": 3}
_SMOOTH = 80  # points on the limit's curve
_CROWDED = 0.01  # with half the times in this first share of the axis, it takes a log scale
_VISIBLE = 0.02  # a change in a count, as a share of its greatest


@dataclass(frozen=True, eq=False)
class Passage:
    setup: Setup  # without marks, and from the founders of this size
    size: float
    flow: str
    number: int  # which run of the flow, from 1
    clock: np.ndarray  # of each row, short of the end of an endless flow
    runs: Mapping[str, np.ndarray]  # by run and row
    mean: Mapping[str, np.ndarray]

    @property
    def leg(self) -> int:
        return legs_of(self.setup, self.flow)[self.number - 1]

    @property
    def length(self) -> float:
        return self.setup.timeline.whole(self.leg).length

    @property
    def logarithmic(self) -> bool:
        later = self.clock[self.clock > 0]
        return len(later) > 2 and np.median(later) < _CROWDED * later[-1]

    @cached_property
    def limit(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A fine clock, and each count on it. There are none if it cannot be solved."""
        first, last = self.clock[self.clock > 0][0] if self.logarithmic else 0, self.clock[-1]
        clock = np.unique((np.geomspace if first else np.linspace)(first, last, _SMOOTH))
        setup = through_last_mark(with_marks(self.setup, {self.leg: clock.tolist()}))
        rows = setup.timeline.inside_rows
        try:
            counts = setup.tabulate(solve(setup).states[rows] * self.size, rows)
        except RunError:
            counts = np.full((len(rows), len(setup.system.columns)), np.nan)
        return clock, dict(zip(setup.system.columns, counts.T, strict=True))

    def changing(self, columns: Sequence[str], least: float = _VISIBLE) -> list[str]:
        """Those of the columns that were recorded, and whose limit is no flat line."""
        limit = self.limit[1]
        return [c for c in columns if c in self.runs and np.ptp(limit[c]) > least * limit[c].max()]

    def draw(self, axes: Axes, tints: Mapping[str, str], samples: int = 0) -> None:
        shown = self.clock > 0 if self.logarithmic else slice(None)
        x, (fine, limit) = self.clock[shown], self.limit
        for column, tint in tints.items():
            runs = self.runs[column][:, shown]
            if len(runs) > 1:
                with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                    canvas.band(axes, x, np.nanquantile(runs, [0.025, 0.975], axis=0), tint)
                for run in runs[:samples]:
                    curve(axes, x, run, color=tint, linewidth=0.6, alpha=0.8)
            curve(axes, x, self.mean[column][shown], color=tint, **MEAN)
            curve(axes, fine, limit[column], **LIMIT)
        low, high = axes.dataLim.intervaly
        axes.set_ylim(canvas.span(np.array([low, high]), floor=0 if low < high / 2 else None))
        axes.margins(x=0.03)
        if self.logarithmic:
            canvas.logarithmic(axes, "x")

    def extent(self) -> str:
        """A sentence on how much of the flow the axis covers."""
        if math.isinf(self.length):
            return " The flow goes on until nothing more can happen."
        share = self.clock[-1] / self.length
        covered = f" The axis covers the first {float(f'{100 * share:.2g}'):g} % of the flow"
        return f"{covered}, which lasts {self.length:g}." if share < 0.5 else ""


def passages(
    setup: Setup, size: float, course: pd.DataFrame, runs: Mapping[str, np.ndarray]
) -> list[Passage]:
    """From a verdict's `course_within`, and some runs by column, run and row of that course."""
    means = {name: part["mean"].to_numpy() for name, part in course.groupby("column", sort=False)}
    rows = course[course["column"] == course["column"].iloc[0]].reset_index(drop=True)
    found = []
    for flow, of_flow in rows[np.isfinite(rows["elapsed"])].groupby("stage", sort=False):
        ends = [setup.timeline.whole(k).end for k in legs_of(setup, str(flow))]
        for end, part in of_flow.groupby("time"):
            at, number = part.index.to_numpy(), int(np.searchsorted(ends, end)) + 1
            held = {column: counts[:, at] for column, counts in runs.items()}
            mean = {column: means[column][at] for column in held}
            clock = part["elapsed"].to_numpy()
            found.append(Passage(setup, size, str(flow), number, clock, held, mean))
    return [passage for passage in found if passage.clock[-1] > 0]
