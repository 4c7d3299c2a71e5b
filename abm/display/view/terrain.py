"""Individuals on their grid or network. Shape is species, hue is state, and shade is a trait."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, to_hex, to_rgb
from matplotlib.lines import Line2D

from abm.display.core import land
from abm.display.core.canvas import inches
from abm.display.core.style import GREY, INK, brood_colour, colour, label, plain
from abm.display.core.wording import number
from abm.display.view.panels import FAINT, LARGEST_MARK, TEXT, animated_marks, split_states
from abm.display.view.scatter import Sample, Scatter, share_of, spots
from abm.display.view.seats import Marks
from abm.display.view.show import Show
from abm.rules.system.places import Places

GROUND = LinearSegmentedColormap.from_list("ground", ["#f3f1e8", "#d8d4c0"], 6)
SHADES = (0.55, 0.28, 0, -0.32, -0.62)  # from the least of a trait to the most: white above 0
_SHAPES = "osD^vP*X"
_MOST_RULED = 60  # cells across a grid whose lines are drawn
_FAINT = 0.22
_LINE = 0.22  # inches, in a key


def shaded(tint: str, shade: float) -> str:
    rgb = np.array(to_rgb(tint))
    return to_hex(tuple(rgb + shade * (1 - rgb if shade > 0 else rgb)))


def is_line(places: Places) -> bool:
    return places.shape is not None and places.shape[1] == 1


def ground_layer(places: Places) -> str | None:
    """The first layer that varies, which shades the land."""
    own = (name for name in places.layers if name not in ("x", "y"))
    return next((name for name in own if np.ptp(places.layers[name]) > 0), None)


def _coast(places: Places) -> np.ndarray:
    """The sides of cells that part the land from its holes and edges, each as its two ends."""
    inside = np.pad(np.isfinite(land.as_cells(places, np.zeros(len(places)))), 1)
    upright = np.argwhere(np.diff(inside, axis=1))[:, None, ::-1] + [[-0.5, -1.5], [-0.5, -0.5]]
    level = np.argwhere(np.diff(inside, axis=0))[:, None, ::-1] + [[-1.5, -0.5], [-0.5, -0.5]]
    return np.concatenate([upright, level])


def _is_still(show: Show, scatter: Scatter) -> bool:
    """Whether no rule makes, moves or changes any of a species."""
    for step in show.model.system.steps:
        for channel in (*step.channels, *step.oldest):
            altered = channel.actors[:1] if channel.sets or channel.towards is not None else ()
            touched = {*channel.change, *altered, *(young.target for young in channel.offspring)}
            if not touched.isdisjoint(scatter.cells):
                return False
    return True


def _look(show: Show, species: str, size: float) -> dict[str, Any]:
    """Where colour is state or brood, a rim in the species' own tells it from the others."""
    model, system = show.experiment.model, show.model.system
    rimmed = len(model.species) > 1 and len(system.groups[species]) > 1
    return {
        "marker": _SHAPES[list(show.seatings).index(species) % len(_SHAPES)],
        "markersize": size * (1 - 0.15 * rimmed),
        "markeredgecolor": colour(model, species),
        "markeredgewidth": size / 5 * rimmed,
    }


class Terrain:
    """Some species on one map. On a line, height is a trait or else keeps the marks apart.

    The rarest lie on top. Those that no rule changes are faint, so as not to hide the others.
    """

    def __init__(self, axes: Axes, show: Show, scatters: list[Scatter]) -> None:
        assert show.setup.places is not None
        self.axes, self.places = axes, show.setup.places
        self.scenery = {each for each in scatters if len(scatters) > 1 and _is_still(show, each)}
        self.scatters = sorted(scatters, key=lambda s: (s not in self.scenery, -s.expected))
        self._draw_land()
        left, right, bottom, top = land.frame(self.places)
        axes.apply_aspect()
        unit = np.multiply(inches(axes), 72) / (right - left, abs(top - bottom))
        self.cell = unit * (1 if self.places.shape else 0.85 * land.diameter(self.places))  # points
        self.dots: dict[tuple[str, str], Line2D] = {}  # by species and colour
        self.crosses = animated_marks(axes, marker="x", color=INK, markeredgewidth=1)
        self.ring = animated_marks(
            axes, marker="o", markerfacecolor="none", color=INK, markeredgewidth=2.5
        )
        self.marks = Marks(*np.empty((3, 0)))

    def _draw_land(self) -> None:
        axes, places, layer = self.axes, self.places, ground_layer(self.places)
        values = places.layers[layer] if layer else None
        shades = GROUND if layer else ListedColormap([GROUND(1)])
        land.draw_land(axes, places, values, cmap=shades)
        if land.is_named(places):
            for (x, y), name in zip(land.positions(places), places.names, strict=True):
                below = y - 0.55 * land.diameter(places)
                axes.text(x, below, land.short_name(name), size=TEXT - 2, ha="center", va="top")
        if places.shape is None:
            return
        width, height = places.shape
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0, labelsize=TEXT - 3)
        if max(places.shape) <= _MOST_RULED:
            rule = {"colors": "white", "linewidths": 0.8, "zorder": 0.5}
            axes.vlines(np.arange(1, width) - 0.5, -0.5, height - 0.5, **rule)  # type: ignore[arg-type]
            axes.hlines(np.arange(1, height) - 0.5, -0.5, width - 0.5, **rule)  # type: ignore[arg-type]
        coast = LineCollection(list(_coast(places)), colors=GREY, linewidths=0.9, clip_on=False)
        axes.add_collection(coast, autolim=False)
        if is_line(places):
            axes.set_aspect("auto")

    def update(self, show: Show) -> list[Artist]:
        drawn, living, dead, size = [], [], [], 0.0
        for scatter in self.scatters:
            size, by_colour = self._size(scatter), defaultdict(list)
            for cell in scatter.cells:
                living.append(marks := self._placed(scatter, sample := scatter.sample(cell)))
                dead.append(self._placed(scatter, scatter.sample(cell, dead=True)))
                for tint, chosen in self._colours(show, scatter, cell, sample):
                    by_colour[tint].append(np.array(marks[1:])[:, chosen])
            for tint, points in by_colour.items():
                if (key := (scatter.species, tint)) not in self.dots:
                    alpha = _FAINT if scatter in self.scenery else None
                    self.dots[key] = animated_marks(self.axes, color=tint, alpha=alpha)
                self.dots[key].set(data=np.hstack(points), **_look(show, scatter.species, size))
                drawn.append(self.dots[key])
        self.marks = Marks(*map(np.concatenate, zip(*living, strict=True)))
        gone = Marks(*map(np.concatenate, zip(*dead, strict=True)))
        shown = slice(None if len(gone.who) <= max(len(self.marks.who) / 50, 5) else 0)
        self.crosses.set(data=(gone.x[shown], gone.y[shown]), markersize=min(0.75 * size, 6))
        chosen = self.marks.who == show.selected
        self.ring.set(data=(self.marks.x[chosen], self.marks.y[chosen]), markersize=size + 9)
        return [self.crosses, *drawn, self.ring]

    def _size(self, scatter: Scatter) -> float:
        """Of a mark, in points: the fewer there are, the larger, as far as a place has room."""
        marks = scatter.capacity * min(len(scatter.cells), 2) * len(self.scatters)
        pitch = math.sqrt(self.cell.prod() * len(self.places) / marks)
        return float(
            np.clip(0.6 * pitch, 2.2, np.clip(0.55 * self.cell.min(), 4, LARGEST_MARK / 2))
        )

    def _placed(self, scatter: Scatter, sample: Sample) -> Marks:
        (x, y), (u, v) = land.positions(self.places)[sample.site].T, spots(sample.who)
        if self.places.shape is None:
            reach, turn = 0.43 * land.diameter(self.places) * np.sqrt(u), 2 * np.pi * v
            return Marks(sample.who, x + reach * np.cos(turn), y + reach * np.sin(turn))
        if is_line(self.places) and scatter.scales:
            v = 1 - share_of(next(iter(scatter.scales.values())), sample.traits[:, 0], v)
        filled = 1 - np.clip(self._size(scatter) / self.cell, 0, 0.5) * (self.cell > 12)
        return Marks(sample.who, x + filled[0] * (u - 0.5), y + filled[1] * (v - 0.5))

    @staticmethod
    def _colours(
        show: Show, scatter: Scatter, cell: int, sample: Sample
    ) -> list[tuple[str, np.ndarray | slice]]:
        system, species = show.model.system, scatter.species
        tint = colour(show.experiment.model, system.compartments[cell].name)
        if (cycle := system.cycles.get(species, 1)) > 1:
            tint = brood_colour(system.brood(cell, show.model.years[species]) or 0, cycle)
        if not scatter.scales:
            return [(tint, slice(None))]
        shares = share_of(next(iter(scatter.scales.values())), sample.traits[:, 0])
        levels = np.clip((shares * len(SHADES)).astype(int), 0, len(SHADES) - 1)
        return [(shaded(tint, SHADES[level]), levels == level) for level in np.unique(levels)]


class Key:
    """Beside a species' counts: its name and number, and what its marks mean. It is in inches."""

    def __init__(self, axes: Axes, show: Show, scatter: Scatter) -> None:
        self.axes, self.scatter = axes, scatter
        model, species, (width, self.height) = show.experiment.model, scatter.species, inches(axes)
        axes.set(xlim=(0, width), ylim=(self.height, 0))
        axes.set_axis_off()
        tint, self.mark, self.y = colour(model, species), _look(show, species, 9), 0.0
        name = label(model, species)
        longest = max(len(label(model, each)) for each in model.by_name)
        size = min(TEXT + 2, max(135 / longest, TEXT - 4))
        self._row([tint], _cut(name, 16), color=tint, weight="bold", size=size)
        self.count = self._row([], "", color=tint, size=TEXT + 1, animated=True)
        self.note = self._row([], "", color=FAINT, size=TEXT - 3, animated=True)
        states = split_states(show.model.system, species)
        if show.model.system.cycles.get(species, 1) > 1:
            self._row([], "colour is brood")
            states, tint = [], brood_colour(0, show.model.system.cycles[species])
        for state in states:
            self._row([colour(model, state)], _cut(state.partition(".")[2], 18))
        tint = colour(model, states[0]) if states else tint
        for trait, scale in list(scatter.scales.items())[:1]:
            self._row([], _cut(trait.replace("_", " "), 20))
            self._row([shaded(tint, shade) for shade in SHADES], "")
            self._row([], f"{number(scale.low)} to {number(scale.high)}", color=FAINT)

    def _row(self, tints: list[str], text: str, **look: object) -> Artist:
        """Those for which there is no room are left out."""
        y, self.y = self.y + _LINE / 2, self.y + _LINE
        fits = bool(y < self.height + _LINE)
        for k, tint in enumerate(tints * fits):
            self.axes.plot(0.07 + 0.17 * k, y, color=tint, clip_on=False, **self.mark)
        look = {"size": TEXT - 2, "va": "center", "visible": fits} | look
        return self.axes.text(0.2 * bool(tints), y, plain(text), **look)  # type: ignore[arg-type]

    def update(self, show: Show) -> list[Artist]:
        count, one_in = show.counts[self.scatter.species], self.scatter.one_in
        self.count.set(text=f"{count:,}" if count else "none left")
        self.note.set(text=f"1 in {one_in:,} is drawn" * (one_in > 1))
        return [self.count, self.note]


def _cut(text: str, letters: int) -> str:
    return text if len(text) <= letters else f"{text[: letters - 1]}…"
