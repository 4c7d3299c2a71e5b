"""Sobol indices as bars: the limit beside the agents, with demographic noise as its own bar."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abm.display.core import canvas
from abm.display.core.canvas import line, patch
from abm.display.core.style import BLUE, GREY, INK, SKY, label, plain, style
from abm.display.core.wording import percent
from abm.errors import InputError
from abm.experiments.results.sensitivity import Sensitivity

_NOISE = "demographic noise"
_THICK = 0.36


@style()
def sensitivity(study: Sensitivity) -> Figure:
    """The share of each output's variance that each parameter explains, from `abm.sensitivity`."""
    if not isinstance(study, Sensitivity):
        raise InputError(f"This needs what abm.sensitivity gives, not {type(study).__name__}.")
    indices, noise = study.indices, study.noise.set_index("output")
    outputs, sources = list(indices["output"].unique()), list(indices["source"].unique())
    names = [*indices["parameter"].unique(), *[_NOISE] * bool(len(noise))]
    key: dict[str, Artist] = {
        "alone (first order)": patch(BLUE),
        "with interactions (total)": patch(SKY),
    }
    key |= {_NOISE: patch(GREY)} if len(noise) else {}
    key[f"{percent(study.level)} interval"] = line(color=INK, linewidth=1)
    texts = [plain(name[:32]) for name in names]
    margin, height = 0.3 + 0.068 * max(map(len, texts)), 0.15 + 0.36 * len(names)
    figure, panels = canvas.sheet(
        len(outputs), len(sources), height=height, key=key, across=0.4, left=margin
    )
    for output, row in zip(outputs, panels, strict=True):
        for source, axes in zip(sources, row, strict=True):
            table = indices[(indices["output"] == output) & (indices["source"] == source)]
            places = np.array([names.index(name) for name in table["parameter"]])
            for kind, tint, shift in (("first", BLUE, -0.5), ("total", SKY, 0.5)):
                bars = table[[kind, f"{kind}_low", f"{kind}_high"]]
                _bars(axes, places + shift * _THICK, bars, tint)
            if source == "agents" and output in noise.index:
                _bars(axes, np.array([len(names) - 1]), noise.loc[[output]], GREY)
            if table.empty:
                axes.text(0.5, 0.5, "does not vary", ha="center", transform=axes.transAxes)
            axes.set_yticks(range(len(names)), texts)
            axes.tick_params(axis="y", length=0, labelleft=axes is row[0], labelcolor=INK)
            axes.set(xlim=(0, 105), ylim=(len(names) - 0.4, -0.6))
            title = f"{label(study.experiment.model, str(output))}: {source}"
            canvas.name(axes, title, "share of the variance (%)" * (output == outputs[-1]))
    figure.heading = "Sobol indices"
    figure.caption = (
        "The dark bar is the share of an output's variance that a parameter explains alone; the "
        "light bar adds what it explains together with others. A parameter whose light bar is "
        "near zero can be fixed."
        + " Among agents the variance is that of one run, and grey is the part that remains when "
        "every parameter is known." * bool(len(noise))
    )
    return figure


def _bars(axes: Axes, places: np.ndarray, table: pd.DataFrame, tint: str) -> None:
    share, low, high = 100 * table.to_numpy(dtype=float).T
    axes.barh(places, share, _THICK, color=tint)
    axes.hlines(places, low, high, color=INK, linewidth=1)
