"""The gap between runs and limit against size."""

from __future__ import annotations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from abm.display.core import canvas
from abm.display.core.canvas import LIMIT, PREDICTED, Look, line
from abm.display.core.style import BLUE, GREY, VERMILION, style
from abm.display.core.wording import number, percent
from abm.errors import InputError
from abm.validation.convergence import Convergence

_GAP: Look = {"color": BLUE, "marker": "o", "markersize": 6, "linestyle": ""}
_BIAS: Look = _GAP | {"color": GREY, "marker": "s", "markersize": 4.5, "markerfacecolor": "white"}
_NEEDED: Look = _GAP | {"color": VERMILION, "marker": "D"}
_FIT: Look = {"color": BLUE, "linewidth": 1.2}
_TOLERANCE: Look = PREDICTED | {"color": VERMILION, "linewidth": 1.3}


@style()
def convergence(study: Convergence) -> Figure:
    """The gap between runs and limit against size, on log axes, from `abm.converge`."""
    if not isinstance(study, Convergence):
        raise InputError(f"This figure needs what abm.converge gives, not {type(study).__name__}.")
    table, needed = study.table[study.table["gap"] > 0], study.size_needed
    size, gap = table["size"].to_numpy(float), table["gap"].to_numpy(float)
    figure, ((axes,),) = canvas.sheet(height=3.8, right=3.1, titled=False)
    axes.vlines(size, table["low"], table["high"], color=BLUE)
    axes.plot(size, gap, **_GAP, zorder=3)
    axes.plot(size, table["bias"].where(table["bias"] > 0), **_BIAS)
    axes.axhline(study.within, **_TOLERANCE)
    key: dict[str, Artist] = {
        "gap of a typical run": line(**_GAP),
        "gap of the mean of the runs": line(**_BIAS),
        f"tolerance, {percent(study.within)}": line(**_TOLERANCE),
    }
    least, most = study.table["size"].min(), study.table["size"].max()
    if needed is not None and least / 100 < needed < most * 1000:
        axes.plot([needed], [study.within], **_NEEDED)
        guessed = " (extrapolated)" if study.extrapolated else ""
        key[f"met from size {number(needed, 2)}{guessed}"] = line(**_NEEDED)
        least, most = min(least, needed), max(most, needed)
    ends = np.array([least / 1.4, most * 1.4])
    if study.slope is not None and np.isfinite(study.slope):
        axes.plot(ends, np.exp(study.intercept) * ends**study.slope, **_FIT)
        axes.plot(ends, gap[-1] * (ends / size[-1]) ** -0.5, **LIMIT)
        slope, low, high = (number(x, 3) for x in (study.slope, study.slope_low, study.slope_high))
        key[f"fitted slope {slope} ({percent(study.level)} interval {low} to {high})"] = line(
            **_FIT
        )
        key["expected slope −0.5"] = line(**LIMIT)
    axes.set_xlim(*ends)
    canvas.logarithmic(axes, "x")
    canvas.logarithmic(axes, "y")
    canvas.name(
        axes, "", "size (individuals for each unit of density)", "gap, as a share of the limit"
    )
    axes.yaxis.set_major_formatter(lambda share, _: percent(share))
    canvas.key_beside(axes, key)
    figure.heading = "The gap against size"
    figure.caption = (
        "The gap is the root-mean-square distance from the limit, relative to the limit; bars are "
        "its intervals. Demographic noise alone makes it fall tenfold for every hundredfold in "
        "size. A flatter line means that something else keeps the runs away."
    )
    return figure
