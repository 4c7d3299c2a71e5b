"""The phase plane: runs among the nullclines and equilibria of the limit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abm.display.core import canvas
from abm.display.core.canvas import LIMIT, Look, line
from abm.display.core.style import GREY, INK, PALETTE, colour, label, style
from abm.display.core.wording import number
from abm.display.figures.ensemble import Ensemble, Source, check_samples, gather
from abm.display.figures.nullclines import changes
from abm.errors import InputError
from abm.limits.choice import limit_of
from abm.limits.core.forcing import one_pass, recurring

if TYPE_CHECKING:
    from abm.limits.core.equilibrium import Equilibrium
    from abm.rules.system.setup import Setup

_MARK: Look = {"linestyle": "", "markeredgecolor": INK, "markeredgewidth": 1.2}
_STABLE: Look = _MARK | {"marker": "o", "markersize": 8, "markerfacecolor": INK}
_UNSTABLE: Look = _STABLE | {"markerfacecolor": "white"}
_START: Look = _MARK | {"marker": "^", "markersize": 7, "markerfacecolor": "white"}
_DOT: Look = {"marker": "o", "markersize": 2.5, "markeredgewidth": 0}
_END: Look = _DOT | {"color": GREY, "markersize": 3.5, "linestyle": ""}
# The looks of single runs and of the limit: in a flow, by small steps, and by great ones.
_FLOWS: tuple[Look, Look] = ({"linewidth": 0.7}, LIMIT)
_STEPS: tuple[Look, Look] = (_DOT | {"linewidth": 0.3}, LIMIT | _DOT | {"linewidth": 0.5})
_JUMPS: tuple[Look, Look] = (
    _DOT | {"linestyle": "", "markersize": 3.5},
    {"linestyle": "", "marker": "+", "markersize": 5, "markeredgewidth": 0.8, "color": INK},
)
_ARROWS: Look = {"color": "#c8c8c8", "width": 0.0022, "headwidth": 4.5, "pivot": "mid", "zorder": 0}
_ARROWS |= {"angles": "xy", "scale_units": "xy", "scale": 1}
_REACH = 2.5  # equilibria up to this many times the runs' greatest count are brought into view


def has_plane(runs: Ensemble) -> bool:
    pair = runs.headline[:2]
    plottable = len(pair) == 2 and all(
        c in runs.setup.system.groups and runs.varies(c) for c in pair
    )
    return plottable and len(runs.ends()) > 2


@lru_cache(maxsize=1)  # a report asks twice: for this figure, and for its table
def equilibria_of(setup: Setup) -> list[Equilibrium]:
    return limit_of(setup).equilibria()


def _axes_of(runs: Ensemble, columns: Sequence[str] | None) -> tuple[str, str]:
    chosen = runs.headline[:2] if columns is None else [runs.check(column) for column in columns]
    if len(set(chosen)) != 2 or len(chosen) != 2:
        raise InputError("A phase plane needs two different quantities. Name them with columns=.")
    if any(column in runs.setup.system.counters for column in chosen):
        raise InputError("A counter only grows, so it is no axis of a phase plane. Use a species.")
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
    jagged = runs.is_jagged(pair, rows)
    _frame(axes, top, jagged)
    tint = next(c for c in PALETTE[2:] if c not in [colour(model, column) for column in pair])
    run, path = _FLOWS if model.continuous else _JUMPS if jagged else _STEPS
    axes.plot(*paths[..., -1], **_END, alpha=0.6)
    axes.plot(paths[0, :samples].T, paths[1, :samples].T, color=tint, alpha=0.7, **run)
    axes.plot(*limit, **path, zorder=3)
    axes.plot(*limit[:, 0], **_START, zorder=6)
    key: dict[str, Artist] = {
        "single runs": line(color=tint, **run),
        "end of each run": line(**_END),
        "mean of their own limits" if runs.own_limits else "limit": line(**path),
        "start": line(**_START),
    }
    if not runs.solved:
        del key["limit"]
    for text, look, chosen in (("stable", _STABLE, stable), ("unstable", _UNSTABLE, ~stable)):
        if (chosen & near).any():
            axes.plot(*places[chosen & near].T, **look, zorder=5)
            key[f"{text} equilibrium"] = line(**look)
    sentences = [
        "" if model.continuous else "Each dot is the state after one pass through the schedule.",
        "The axes are logarithmic, except near 0." if jagged else "",
        _nullclines(axes, runs, pair, top, key),
        "" if near.all() else "Some equilibria lie outside the frame.",
    ]
    canvas.name(axes, "", *(f"{label(model, column)} (individuals)" for column in pair))
    canvas.key_beside(axes, key)
    figure.heading, figure.caption = "Phase plane", " ".join(filter(None, sentences))
    return figure


def _frame(axes: Axes, top: np.ndarray, logarithmic: bool) -> None:
    for which, end in zip("xy", top, strict=True):
        least = 10 ** np.floor(np.log10(max(end / 300, 1)))
        if logarithmic:
            getattr(axes, f"set_{which}scale")("symlog", linthresh=least, linscale=0.5)
            ticks = [0, *(least * 10.0 ** np.arange(5))]
            getattr(axes, f"set_{which}ticks")(ticks, map(number, ticks))
        getattr(axes, f"set_{which}lim")(-0.2 * least if logarithmic else -0.025 * end, end)


def _hidden(runs: Ensemble) -> str:
    """What the totals leave out."""
    return " and ".join(word for word in runs.setup.words if word in ("places", "traits"))


def _equilibria(runs: Ensemble, pair: tuple[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """Where they lie in the plane, in counts, and whether each is stable."""
    sought = not (_hidden(runs) or one_pass(recurring(runs.setup)).forced)
    found = equilibria_of(runs.setup) if sought else []
    groups = runs.setup.system.groups
    places = [[e.state[list(groups[column])].sum() for column in pair] for e in found]
    return runs.size * np.reshape(places, (-1, 2)), np.array([e.stable for e in found], dtype=bool)


def _nullclines(
    axes: Axes, runs: Ensemble, pair: tuple[str, str], top: np.ndarray, key: dict[str, Artist]
) -> str:
    """Draws them where the plane has any, adds them to the key, and says how to read them."""
    if _hidden(runs) or (limit := limit_of(runs.setup).restarts) is None:
        hidden = _hidden(runs) or ("ages" if runs.setup.system.aged else "states or mates")
        return (
            f"Change depends on {hidden} as well as on these two counts, so there are no "
            "nullclines."
        )
    if one_pass(recurring(runs.setup)).forced:
        return "Change depends on time as well as on these two counts, so there are no nullclines."
    if {c.split(".")[0] for c in runs.headline} - {c.split(".")[0] for c in pair}:
        return "Other species change too, so this is a projection, and has no nullclines."
    shares = np.linspace(0.01, 1, 61 if runs.model.continuous else 41) ** 2  # finer near 0
    x, y = np.meshgrid(shares * top[0], shares * top[1])
    plane = np.column_stack([x.ravel(), y.ravel()]) / runs.size
    rates, settled = changes(recurring(runs.setup), limit, pair, plane)
    # Dividing by the density keeps the zeros, and straightens the surface near the axes.
    for column, growth in zip(pair, (rates / plane).T, strict=True):
        if (growth > 0).any() and (growth < 0).any():
            tint, surface = colour(runs.model, column), growth.reshape(x.shape)
            axes.contour(x, y, surface, [0], colors=tint, linewidths=1.8, zorder=1.5)
            key[f"{label(runs.model, column)} nullcline"] = line(color=tint, linewidth=1.8)
    text = "On its nullcline a quantity neither grows nor shrinks in the limit."
    if runs.setup.inputs.climates:
        text += " Nullclines and equilibria have the environment at its mean."
    if settled:
        text += " For these, other states and year classes are put at their steady values."
    if runs.model.continuous:
        places = top * np.mgrid[0.03:0.97:15j, 0.03:0.97:15j].reshape(2, -1).T
        rates = changes(recurring(runs.setup), limit, pair, places / runs.size)[0]
        lengths = 32 * np.hypot(*(rates / top).T) + 1e-300
        axes.quiver(*places.T, *(rates.T / lengths), **_ARROWS)
        text += " Grey arrows give the direction of change."
    return text
