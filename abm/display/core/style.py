"""One look for every figure: colours, labels and matplotlib settings.

The palette is Okabe and Ito's, which stays distinct under the common kinds of colour blindness.
Colours follow from a model's structure, so a species looks the same wherever it is drawn.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import matplotlib
from matplotlib.colors import to_hex

if TYPE_CHECKING:
    from abm.rules.model.definition import Model

BLUE, VERMILION, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
ORANGE, SKY, YELLOW = "#e69f00", "#56b4e9", "#f0e442"
INK, GREY, PALE = "#1a1a1a", "#8c8c8c", "#e6e6e6"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, GREY, YELLOW)
_LATER_STATES = (SKY, ORANGE, PURPLE, GREEN, BLUE, VERMILION, YELLOW)

SETTINGS: dict[Any, Any] = {
    "font.family": ["DejaVu Sans", "sans-serif"],
    "font.size": 9,
    "text.color": INK,
    "text.usetex": False,
    "text.parse_math": True,
    "figure.facecolor": "white",
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.dpi": 100,
    "axes.facecolor": "white",
    "axes.edgecolor": "#555555",
    "axes.linewidth": 0.7,
    "axes.grid": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.labelsize": 9,
    "axes.labelcolor": INK,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.prop_cycle": matplotlib.cycler(color=PALETTE),  # type: ignore[attr-defined]
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "xtick.color": "#555555",
    "ytick.color": "#555555",
    "xtick.major.size": 3,
    "ytick.major.size": 3,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "image.cmap": "viridis",
    "savefig.dpi": 150,
    "savefig.bbox": "standard",
    "svg.fonttype": "none",  # text stays editable
    "svg.hashsalt": "abm",  # so that the same figure gives the same file
}


@contextmanager
def style() -> Iterator[None]:
    """The look of these figures, for a `with` block or as a decorator. It is undone afterwards."""
    with matplotlib.rc_context(SETTINGS):
        yield


def plain(text: object) -> str:
    """Text that matplotlib will print as it stands, and not read as mathematics."""
    return str(text).replace("$", r"\$")


def brood_colour(brood: int, cycle: int) -> str:
    """Few broods take the palette; many take an ordered scale from dark to light."""
    if cycle <= 6:
        return PALETTE[brood]
    return to_hex(matplotlib.colormaps["viridis"](0.92 * brood / (cycle - 1)))


def _state_colours(model: Model, species: str) -> dict[str, str]:
    # The state of newborns is grey. The others go by name rather than by position, so that models
    # which list the same states in different orders colour them alike.
    names = [state if isinstance(state, str) else state.name for state in model[species].states]
    later = {n: _LATER_STATES[i % len(_LATER_STATES)] for i, n in enumerate(sorted(names[1:]))}
    return dict.fromkeys(names[:1], GREY) | later


def colour(model: Model, column: str, *, cycle: int = 1) -> str:
    """The colour of a column such as `predator`, `predator.keen` or `prey.brood2`, as `#rrggbb`.

    For a brood, `cycle` is the number of broods. A year class takes its species' colour.
    """
    if column in model.columns:
        column = model.columns[column].everyone.species.name
    species, _, rest = column.partition(".")
    if species not in model.by_name:
        return INK
    part, states = rest.partition(".")[0], _state_colours(model, species)
    for state in (part, part.rstrip("0123456789")):  # the links of a chain share its colour
        if state in states:
            return states[state]
    if brood := re.fullmatch(r"brood(\d+)", part):
        return brood_colour(int(brood[1]), max(cycle, int(brood[1]) + 1))
    return PALETTE[list(model.by_name).index(species) % len(PALETTE)]


def label(model: Model, column: str) -> str:
    """A column's name for readers: `defended.brood2` is "model species, brood 2"."""
    species, *parts = column.split(".")
    if species not in model.by_name:
        return column.replace("_", " ")
    spaced = [re.sub(r"(?<=\D)(\d+)$", r" \1", part.replace("_", " ")) for part in parts]
    return ", ".join([model[species].label, *spaced])


def time_label(model: Model) -> str:
    """The label of a time axis, with the model's unit."""
    return f"time ({model.time_unit or 'model units'})"
