"""A fit: the data over the fitted runs, the profiles, the residuals and the posterior."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from abm.display.core import canvas
from abm.display.core.canvas import PREDICTED, SHADE, Look, line, patch
from abm.display.core.style import BLUE, GREY, INK, PALE, PALETTE, VERMILION, style, time_label
from abm.display.core.wording import number
from abm.errors import InputError
from abm.fitting.result import Fit
from abm.fitting.search.profile import ROOT
from abm.fitting.tables import OWN
from abm.rules.language.law_text import parse_law

_MOST_PANELS = 24
_DATA: Look = {"color": INK, "marker": "o", "markersize": 3.5, "linestyle": "", "zorder": 4}
_MEDIAN: Look = {"color": BLUE, "linewidth": 1.6}
_RUN: Look = {"color": BLUE, "linewidth": 0.6, "alpha": 0.55}
_BEST: Look = {"color": VERMILION, "linewidth": 1.1}


def _one(found: Any) -> Fit:
    if not isinstance(found, Fit):
        raise InputError(
            f"This figure needs what abm.fit gives, or one group of it, not {type(found).__name__}."
        )
    return found


def _panels(
    count: int, across: int, key: Mapping[str, Artist], height: float = 1.7
) -> tuple[canvas.Sheet, list[Axes]]:
    across = max(min(across, count), 1)
    rows = -(-max(count, 1) // across)
    height = 2.9 if rows * across == 1 else height
    figure, grid = canvas.sheet(rows, across, height=height, key=key, down=0.85, across=0.8)
    panels = [axes for row in grid for axes in row]
    for axes in panels[count:]:
        axes.remove()
    return figure, panels[:count]


def _abscissa(found: Fit, table: pd.DataFrame) -> tuple[str, str]:
    """Time; or for trials of one record each, whatever differs most between them."""
    trials = not table.duplicated(["replicate", "column"]).any()
    options = [name for name in table if name in ("time", "elapsed") or (trials and OWN in name)]
    name = max(options, key=lambda name: table[name].nunique())
    if name.startswith(OWN):
        return name, name.removeprefix(OWN) + " (density)" * name.startswith(f"{OWN}initial.")
    return name, time_label(found.experiment.model) if name == "time" else "time into the flow"


@style()
def fit(found: Fit) -> Figure:
    """The data over what the fitted model makes, from `abm.fit`."""
    table = _one(found).residuals.join(found.runs)
    x, label = _abscissa(found, table)
    own = [
        name for name in table if name.startswith(OWN) and name != x and table[name].nunique() > 1
    ]
    trials = not table.duplicated(["replicate", "column"]).any()
    table["order"] = pd.factorize(table["column"])[0]
    parts = list(table.groupby([*own, "order"], dropna=False))
    key = {"data": line(**_DATA), "median": line(**_MEDIAN), "95 % of runs": patch(BLUE, SHADE)}
    key |= {} if trials else {"three runs": line(**_RUN)}
    columns = table["column"].nunique()
    across = columns if own and 1 < columns <= 4 else 2 if len(parts) in (2, 4) else 3
    figure, panels = _panels(min(len(parts), _MOST_PANELS), across, key)
    for axes, (values, part) in zip(panels, parts, strict=False):
        part = part.sort_values(x, kind="stable")
        if "median" in part:
            middle = part.groupby(x)[["low", "median", "high"]].mean()
            at = middle.index.to_numpy(float)
            canvas.band(axes, at, middle[["low", "high"]].to_numpy().T, BLUE)
            canvas.curve(axes, at, middle["median"].to_numpy(), **_MEDIAN)
            longest = part[part["replicate"] == part["replicate"].mode()[0]]
            axes.plot(
                longest[x],
                longest.filter(regex=r"^run\d").to_numpy()[:, : 3 * (not trials)],
                **_RUN,
            )
        ties = part.groupby([x, "observed"]).size() if trials else None
        if ties is not None and ties.max() > 1:
            spots = np.array(ties.index.tolist()).T
            axes.scatter(spots[0], spots[1], s=12 * ties.to_numpy(), c=INK, linewidths=0, zorder=4)
        else:
            look: Look = _DATA | {"markersize": 3.5 if len(part) < 150 else 2}
            axes.plot(part[x], part["observed"], **look)
        title = ", ".join(
            f"{n.removeprefix(OWN)} {number(v)}" for n, v in zip(own, values, strict=False)
        )
        canvas.name(axes, title, label, part["column"].iloc[0], pad=0.48)
    figure.heading = "The data over the fitted model"
    figure.caption = (
        "Runs begin at the start, know nothing of the data, and are observed as the data were. "
        + (
            "A dot's area is its number of trials."
            if trials
            else "Chance can carry a real series far from the median, so see the residuals too."
        )
        + f" The first {_MOST_PANELS} of {len(parts)} panels are shown."
        * (len(parts) > _MOST_PANELS)
    )
    return figure


@style()
def profiles(found: Fit) -> Figure:
    """The profile likelihood of each free value, from `abm.fit`."""
    parts = dict(list(_one(found).profiles.groupby("name", sort=False)))
    key = {
        "estimate": line(**_BEST),
        "95 % interval": patch(PALE),
        "its threshold": line(**PREDICTED),
    }
    figure, panels = _panels(len(parts), 2 if len(parts) == 4 else 3, key)
    for axes, (name, part) in zip(panels, parts.items(), strict=True):
        own, fall = found.estimates.loc[name], part["log_likelihood"] - part["log_likelihood"].max()
        shown = part[(fall > -8) | (fall.shift(1) > -2) | (fall.shift(-1) > -2)]
        values = shown["value"].to_numpy()
        axes.plot(values, fall[shown.index], color=BLUE, marker="o", linestyle="")
        axes.plot(*_smoothed(values, fall[shown.index].to_numpy()), color=BLUE)
        if values.min() > 0 and values.max() > 20 * values.min():
            canvas.logarithmic(axes, "x")
        ends = axes.get_xlim()
        axes.axvspan(max(own["low"], ends[0]), min(own["high"], ends[1]), color=PALE, zorder=0)
        axes.axvline(np.clip(own["estimate"], *ends), **_BEST)
        axes.axhline(-(ROOT**2) / 2, **PREDICTED)
        axes.set(xlim=ends, ylim=(-4.2, 0.3))
        if axes.get_xscale() == "linear":
            axes.locator_params("x", nbins=4)
        canvas.name(axes, name, own["note"], "log-likelihood, from its top", pad=0.3)
    figure.heading = "Profiles"
    figure.caption = (
        "At each point the other free values are at their best. A profile that does not fall "
        "through the dotted line leaves its interval open on that side."
    )
    return figure


def _smoothed(values: np.ndarray, fall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Through the signed root of the fall, which is straight for a parabola."""
    positive = values.min() > 0
    x, firsts = np.unique(np.log(values) if positive else values, return_index=True)
    if len(x) < 2:
        return values, fall
    root = np.sqrt(-fall[firsts]) * np.sign(x - x[fall[firsts].argmax()])
    fine = np.linspace(x[0], x[-1], 200)
    return np.exp(fine) if positive else fine, -(PchipInterpolator(x, root)(fine) ** 2)


@style()
def residuals(found: Fit) -> Figure:
    """The residuals against time, the prediction and the normal law, from `abm.fit`."""
    table = _one(found).residuals.dropna(subset="residual")
    (x, label), parts = _abscissa(found, table), list(table.groupby("column", sort=False))
    dot: Look = {"marker": "o", "markersize": 3.5 if len(table) < 300 else 2, "linestyle": ""}
    looks: list[Look] = [dot | {"color": PALETTE[i % len(PALETTE)]} for i in range(len(parts))]
    key = {name: line(**look) for (name, _), look in zip(parts, looks, strict=True)}
    figure, (first, second, third) = _panels(3, 3, key, height=2.1)
    for (_, part), look in zip(parts, looks, strict=True):
        ranks = part["predicted"].rank() / (len(part) + 1)
        first.plot(part[x], part["residual"], **look)
        second.plot(ranks, part["residual"], **look)
        normal = ndtri((np.arange(len(part)) + 0.5) / len(part))
        third.plot(normal, np.sort(part["residual"]), **look)
    for axes, name in ((first, label), (second, "rank of the prediction")):
        axes.axhspan(-ROOT, ROOT, color=PALE, zorder=0)
        axes.axhline(0, color=GREY, linewidth=0.7, zorder=1)
        canvas.name(axes, "", name, "residual", pad=0.35)
    third.axline((0, 0), slope=1, **PREDICTED)
    canvas.name(third, "", "normal quantile", "residual, in order", pad=0.35)
    figure.heading = "Residuals, and the check"
    figure.caption = (
        "Each value is set in the law that the model gives it, given the records before it. If the "
        "model is right, residuals show no pattern, 95 % lie in the band, and in order they follow "
        "the dotted line."
    )
    return figure


@style()
def posterior(found: Fit) -> Figure:
    """The posterior of each free value beside its prior, from `abm.fit` with priors."""
    if (draws := _one(found).draws) is None:
        raise InputError("This fit has no posterior. Give abm.fit priors.")
    key = {
        "posterior": patch(BLUE, 0.5),
        "prior": line(**PREDICTED),
        "maximum likelihood": line(**_BEST),
    }
    figure, panels = _panels(draws.shape[1], 2 if draws.shape[1] == 4 else 3, key)
    for axes, name in zip(panels, draws, strict=True):
        low, high = np.quantile(draws[name], [0.001, 0.999])
        edges = np.linspace(low, high, 31)
        axes.hist(draws[name], edges.tolist(), density=True, color=BLUE, alpha=0.5)
        axes.plot(edges, np.exp(parse_law(found.priors[name]).log_density(edges)), **PREDICTED)
        axes.axvline(found.estimates["estimate"][name], **_BEST)
        axes.set(xlim=edges[[0, -1]], yticks=[])
        axes.locator_params("x", nbins=4)
        canvas.name(axes, name, "", "density", pad=0.1)
    figure.heading = "The posterior"
    figure.caption = "Each panel is one free value, over all the draws of the others."
    return figure
