"""Places swept values along an axis: numbers by their size, and all else side by side."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from abm.display.core import canvas
from abm.display.core.style import plain
from abm.display.core.wording import setting

if TYPE_CHECKING:
    from abm.experiments.settings.sweep import Axis


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


@dataclass(frozen=True, eq=False)
class Ruler:
    label: str
    levels: list[Any]  # the distinct values, in order
    ranks: np.ndarray  # of each point, in `levels`
    numeric: bool
    log: bool
    grid: bool

    @classmethod
    def of(cls, axis: Axis, table: pd.DataFrame) -> Ruler:
        values: list[Any] = [tuple(v) if np.ndim(v) else v for v in table[axis.name]]
        levels = list(dict.fromkeys(values))
        if all(map(_is_number, levels)):
            levels.sort()
        numeric = all(_is_number(level) and math.isfinite(level) for level in levels)
        wide = numeric and levels[0] > 0 and levels[-1] >= 100 * levels[0]
        skewed = wide and levels[len(levels) // 2] <= 0.2 * levels[-1]
        rank = {level: i for i, level in enumerate(levels)}
        ranks = np.array([rank[value] for value in values])
        log, grid = numeric and (axis.log or skewed), axis.values is not None
        return cls(axis_label(axis.name), levels, ranks, numeric, log, grid)

    @property
    def places(self) -> np.ndarray:
        return np.array(self.levels, dtype=float)[self.ranks] if self.numeric else self.ranks

    def rule(self, axes: Axes, which: str, *, cells: bool = False) -> None:
        """Put the ticks on the "x" or "y" axis. With `cells`, each level takes equal room."""
        if self.numeric and not cells:
            if self.log:
                canvas.logarithmic(axes, which)
            return
        texts = [plain(setting(level, 3)[:14]) for level in self.levels]
        width, height = canvas.inches(axes)
        room = width / (0.072 * max(map(len, texts)) + 0.12) if which == "x" else height / 0.28
        step = math.ceil(len(texts) / max(int(room), 1))
        getattr(axes, f"set_{which}ticks")(range(0, len(texts), step), texts[::step])
        getattr(axes, f"set_{which}lim")(-0.5, len(texts) - 0.5)


def axis_label(name: str) -> str:
    return name.replace("initial.", "initial density of ", 1)
