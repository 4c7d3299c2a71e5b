"""The phase plane: runs among the nullclines and equilibria of the limit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abm.display import canvas
from abm.display.canvas import LIMIT, line
from abm.display.ensemble import Ensemble, Source, check_samples, gather
from abm.display.style import GREY, INK, PALETTE, colour, label, style
from abm.errors import InputError

if TYPE_CHECKING:
    from abm.limits.equilibria import Equilibrium
    from abm.rules.setup import Setup

_MARK: dict[str, Any] = {"linestyle": "", "markeredgecolor": INK, "markeredgewidth": 1.2}
_STABLE = _MARK | {"marker": "o", "markersize": 8, "markerfacecolor": INK}
_UNSTABLE = _STABLE | {"markerfacecolor": "white"}
_START = _MARK | {"marker": "^", "markersize": 7, "markerfacecolor": "white"}
_REACH = 2.5  # equilibria up to this many times the runs' greatest count are brought into view


def has_plane(runs: Ensemble) -> bool:
    pair = runs.headline[:2]
    plottable = len(pair) == 2 and all(column in runs.setup.system.groups for column in pair)
    return plottable and len(runs.ends()) > 2


@lru_cache(maxsize=1)  # a report asks twice: for this figure, and for its table
def equilibria_of(setup: Setup) -> list[Equilibrium]:
    from abm.limits.equilibria import equilibria

    return equilibria(setup)


def _axes_of(runs: Ensemble, columns: Sequence[str] | None) -> tuple[str, str]:
    chosen = runs.headline[:2] if columns is None else [runs.check(column) for column in columns]
    if len(set(chosen)) != 2 or len(chosen) != 2:
        raise InputError("A phase plane needs two different quantities. Name them with columns=.")
    if any(column not in runs.setup.system.groups for column in chosen):
        raise InputError("A brood cannot be an axis of a phase plane. Use a species or its adults.")
    return chosen[0], chosen[1]


@style()
def phase_plane(
    result: Source,
    *,
    columns: Sequence[str] | None = None,
    samples: int = 5,
    point: int | None = None,
) -> Figure:
    """One quantity against another: runs, the limit, and its nullclines and equilibria.

    Args:
        columns: The two quantities. By default the first two species that change in number.
        samples: How many single runs to draw.
        point: Which point of a sweep.
    """
    check_samples(samples)
    runs = gather(result, point)
    model, pair, rows = runs.model, _axes_of(runs, columns), runs.ends()
    paths = np.array([runs.runs[column][:, rows] for column in pair])
    limit = np.array([runs.get(column, "limit")[rows] for column in pair])
    seen = np.nanmax(np.hstack([paths[:, :samples].reshape(2, -1), paths[..., -1], limit]), axis=1)
    seen = np.maximum(seen, 1)
    places, stable = _equilibria(runs, pair)
    near = (places <= _REACH * seen).all(axis=1)
    top = 1.12 * np.vstack([seen, places[near]]).max(axis=0)

    figure, ((axes,),) = canvas.sheet(height=4.2, right=3.1, titled=False)
    axes.set(xlim=(-0.025 * top[0], top[0]), ylim=(-0.025 * top[1], top[1]))
    tint = next(c for c in PALETTE[2:] if c not in [colour(model, column) for column in pair])
    dots = {} if model.continuous else {"marker": "o", "markersize": 2.5, "markeredgewidth": 0}
    run: dict[str, Any] = {"color": tint, "linewidth": 0.7 if model.continuous else 0.3, **dots}
    end: dict[str, Any] = {"color": GREY, "marker": "o", "markersize": 3.5, "mew": 0, "ls": ""}
    key: dict[str, Artist] = {"single runs": line(**run), "end of each run": line(**end)}
    axes.plot(*paths[..., -1], **end, alpha=0.6)
    axes.plot(paths[0, :samples].T, paths[1, :samples].T, **run, alpha=0.7)
    path = LIMIT | dots | ({} if model.continuous else {"linewidth": 0.5})
    axes.plot(*limit, **path, zorder=3)
    axes.plot(*limit[:, 0], **_START, zorder=4)
    key |= {"limit": line(**path), "start": line(**_START)}
    for text, look, chosen in (("stable", _STABLE, stable), ("unstable", _UNSTABLE, ~stable)):
        if (chosen & near).any():
            axes.plot(*places[chosen & near].T, **look, zorder=5)
            key[f"{text} equilibrium"] = line(**look)
    caption = _nullclines(axes, runs, pair, top, key)
    canvas.name(axes, "", *(f"{label(model, column)} (individuals)" for column in pair))
    canvas.key_beside(axes, key)
    figure.heading = "Phase plane"
    figure.caption = (
        ("" if model.continuous else "Each dot is the state after one pass through the schedule. ")
        + caption
        + " Runs that end far apart have gone to different attractors, or out of step."
        + " Some equilibria lie outside the frame." * (not near.all())
    )
    return figure


def _equilibria(runs: Ensemble, pair: tuple[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """Where they lie in the plane, in counts, and whether each is stable."""
    found, groups = equilibria_of(runs.setup), runs.setup.system.groups
    places = [[e.state[list(groups[column])].sum() for column in pair] for e in found]
    return runs.size * np.reshape(places, (-1, 2)), np.array([e.stable for e in found], dtype=bool)


def _nullclines(
    axes: Axes, runs: Ensemble, pair: tuple[str, str], top: np.ndarray, key: dict[str, Artist]
) -> str:
    """Draws them where the plane has any, adds them to the key, and says how to read them."""
    from abm.display.nullclines import changes

    if runs.setup.system.aged:
        return "Change depends on ages as well as on these two counts, so there are no nullclines."
    if len(runs.headline) > 2:
        return "Other species change too, so this is a projection, and has no nullclines."
    steps = 61 if runs.model.continuous else 31
    x, y = np.meshgrid(*(np.linspace(1e-4 * end, end, steps) for end in top))
    plane = np.column_stack([x.ravel(), y.ravel()]) / runs.size
    rates, settled = changes(runs.setup, pair, plane)
    # Dividing by the density keeps the zeros, and straightens the surface near the axes.
    for column, growth in zip(pair, (rates / plane).T, strict=True):
        if (growth > 0).any() and (growth < 0).any():
            tint, surface = colour(runs.model, column), growth.reshape(x.shape)
            axes.contour(x, y, surface, [0], colors=tint, linewidths=1.8, zorder=1.5)
            key[f"{label(runs.model, column)} nullcline"] = line(color=tint, linewidth=1.8)
    if runs.model.continuous:
        some = (slice(2, None, 4),) * 2
        u, v = (part.reshape(x.shape)[some] for part in rates.T)
        length = 32 * np.hypot(u / top[0], v / top[1]) + 1e-300
        look = {"color": "#c8c8c8", "width": 0.0022, "headwidth": 4.5, "pivot": "mid", "zorder": 0}
        along = {"angles": "xy", "scale_units": "xy", "scale": 1}
        axes.quiver(x[some], y[some], u / length, v / length, **along, **look)
    return (
        "On its nullcline a quantity neither grows nor shrinks in the limit"
        + "; grey arrows give the direction of change" * runs.model.continuous
        + "."
        + " For these, other states and year classes are put at their steady values." * settled
    )
