"""The picture of a show, for the live page and for animations: a row of panels for each species.

With a space, one map takes the place of the panels of marks, and each row has its key.

What never moves is drawn once, and each frame is painted over a copy of it.
"""

from __future__ import annotations

import textwrap
import threading
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from PIL import Image

from abm.display.core.canvas import LIMIT, line, patch
from abm.display.core.inputs import input_curves
from abm.display.core.style import (
    GREY,
    INK,
    PALE,
    PALETTE,
    brood_colour,
    colour,
    plain,
    style,
    time_label,
)
from abm.display.view.days import DayCurves, changes_within_flows
from abm.display.view.panels import BAND, CELL, FAINT, TEXT, Crowd, Curves, InputStrip
from abm.display.view.scatter import Scatter
from abm.display.view.show import Show
from abm.display.view.terrain import (
    GROUND,
    SHADES,
    Key,
    Terrain,
    ground_layer,
    is_line,
    shaded,
)

WIDTH, HEIGHT = 12.8, 7.2  # inches, as are all lengths here
TOP, BOTTOM = 0.85, 0.3
MARKS, COUNTS = (0.35, 7.2), (8.45, 4.05)  # where each column of panels starts, and its width
LAND, KEYS = (0.55, 5.5), (6.3, 1.4)
STRIP, MOST_INPUTS = 0.85, 3
REACH = 0.25  # how far from a mark a click may fall
_drawing = threading.RLock()  # matplotlib's settings and fonts are shared by all threads


class Picture:
    def __init__(self, show: Show, width: int) -> None:
        """`width` is in pixels."""
        self.show = show
        with _drawing, style():
            self.figure = Figure(figsize=(WIDTH, HEIGHT), dpi=(width + 1e-6) / WIDTH)
            self.canvas = FigureCanvasAgg(self.figure)
            self._lay_out()
            self._write_headings()
        self._background, self._palette = None, self._colours()

    def _lay_out(self) -> None:
        self.crowds: list[Crowd | Terrain] = []
        self.keys: list[Key] = []
        self.curves: list[Curves | DayCurves | InputStrip] = []
        names = list(self.show.seatings)
        top = TOP + 0.2 * (len(names) > 4)  # thin rows leave the key no room above the first
        setup = self.show.setup
        weather = {name: values[:, None] for name, values in setup.weather.items()}
        inputs = input_curves(setup, weather)[: MOST_INPUTS - len(names) // 3]
        each = (HEIGHT - top - BOTTOM - STRIP * len(inputs)) / len(names)
        above, below = min(0.42, 0.35 * each), min(0.28, 0.2 * each)
        scatters = [each for each in self.show.seatings.values() if isinstance(each, Scatter)]
        if setup.places is not None and not is_line(setup.places):
            extent = (HEIGHT - top - len(names) * each + below, len(names) * each - below - 0.1)
            self.crowds.append(Terrain(self._panel(LAND, extent), self.show, scatters))
        for row, name in enumerate(names):
            extent = (HEIGHT - top - (row + 1) * each + below, each - above - below)
            if setup.places is None:
                self.crowds.append(Crowd(self._panel(MARKS, extent), self.show, name))
            else:
                self.keys.append(Key(self._panel(KEYS, extent), self.show, scatters[row]))
                if is_line(setup.places):
                    self.crowds.append(
                        Terrain(self._panel(LAND, extent), self.show, [scatters[row]])
                    )
            kind = DayCurves if changes_within_flows(self.show, name) else Curves
            self.curves.append(kind(self._panel(COUNTS, extent), self.show, name))
        for row, held in enumerate(inputs, 1):
            extent = (BOTTOM + STRIP * (len(inputs) - row) + 0.28, STRIP - 0.38)
            axes = self._panel(COUNTS, extent)
            self.curves.append(InputStrip(axes, held, setup.timeline.times[-1]))

    def _panel(self, across: tuple[float, float], up: tuple[float, float]) -> Axes:
        return self.figure.add_axes(
            (across[0] / WIDTH, up[0] / HEIGHT, across[1] / WIDTH, up[1] / HEIGHT)
        )

    def _write_headings(self) -> None:
        experiment, figure = self.show.experiment, self.figure
        model, left, right = experiment.model, MARKS[0] / WIDTH, sum(COUNTS) / WIDTH
        about = model.scenarios[experiment.scenario].about if experiment.scenario else model.about
        figure.text(left, 0.94, plain(_short(experiment.name, 36)), size=TEXT + 7, weight="bold")
        figure.text(left, 0.9, plain(_short(about, 125)), size=TEXT - 1, color=FAINT)
        self.clock = figure.text(COUNTS[0] / WIDTH, 0.94, "", size=TEXT + 3, animated=True)
        for last in [curves for curves in self.curves if not isinstance(curves, DayCurves)][-1:]:
            text, place = plain(time_label(model)), "center" if last is self.curves[-1] else "right"
            last.axes.set_xlabel(text, size=TEXT - 2, labelpad=1, loc=place)  # type: ignore[arg-type]
        footer = f"One mark is one individual; × has just died. Size {experiment.size:g}, "
        footer += f"seed {experiment.seed}."
        if (places := self.show.setup.places) is not None and (layer := ground_layer(places)):
            footer += plain(f" Darker land has more ‘{_short(layer, 24)}’.")
        footer += " The limit has this run's own weather and start." * experiment.setup().random
        figure.text(left, 0.018, footer, size=TEXT - 3, color=FAINT)
        key = {
            "this run": line(color=GREY, linewidth=2),
            "limit": line(**LIMIT),
            "95 % band": patch(PALE),
        }
        shown = 1 + np.isfinite(self.show.outlook.mean).any() + (not self.show.outlook.trouble)
        figure.legend(
            list(key.values())[:shown],
            list(key)[:shown],
            loc="upper right",
            bbox_to_anchor=(right, 1 - TOP / HEIGHT),
            ncols=3,
            fontsize=TEXT - 2,
            columnspacing=1.2,
            borderaxespad=0,
        )

    def draw(self) -> Image.Image:
        """The show as it is now, in a fixed palette, which makes it quick to pack and small."""
        show = self.show
        table = np.array([*show.table, list(show.counts.values())])
        with _drawing, style():
            outgrown = [curves.make_room(table) for curves in self.curves]
            if self._background is None or any(outgrown):
                self.canvas.draw()
                self._background = self.canvas.copy_from_bbox(self.figure.bbox)
            self.canvas.restore_region(self._background)
            self.clock.set_text(plain(_short(show.clock(), 36)))
            artists = [each for part in (*self.crowds, *self.keys) for each in part.update(show)]
            for curves in self.curves:
                artists += curves.update(table, show.model.now)
            for artist in (*artists, self.clock):
                self.figure.draw_artist(artist)
            image = Image.fromarray(np.asarray(self.canvas.buffer_rgba())).convert("RGB")
        return image.quantize(palette=self._palette, dither=Image.Dither.NONE)

    def _colours(self) -> Image.Image:
        """Every colour that the picture can hold, with paler shades for edges and bands."""
        model, system = self.show.experiment.model, self.show.model.system
        own = [colour(model, held.name) for held in system.compartments]
        own += [
            brood_colour(j, n) for n in system.cycles.values() for j in range(0, n, n // 20 + 1)
        ]
        tints = to_rgba_array(list(dict.fromkeys([INK, FAINT, *PALETTE, *own])))[:60, :3]
        shades = [1 - share * (1 - tints) for share in (1, 0.75, 0.5, BAND)]
        fixed: list[Any] = ["white", CELL]
        if system.spatial:
            fixed += list(GROUND(range(GROUND.N)))
            if system.traits:
                fixed += [shaded(tint, s) for tint in dict.fromkeys(own) for s in SHADES][:140]
        colours = np.concatenate([to_rgba_array(fixed)[:, :3], *shades])[:256]
        palette = Image.new("P", (1, 1))
        palette.putpalette((255 * colours).round().astype(np.uint8).tobytes())
        return palette

    def at(self, x: float, y: float) -> int:
        """Who is drawn nearest a point, given as shares of the width and height from top left.

        0 if nobody is near.
        """
        click = np.array([x, 1 - y]) * self.figure.bbox.size
        nearest, least = 0, REACH * self.figure.dpi
        for crowd in self.crowds:
            places = crowd.axes.transData.transform(np.column_stack(crowd.marks[1:]))
            gaps = np.hypot(*(places - click).T)
            if gaps.size and gaps.min() < least:
                nearest, least = int(crowd.marks.who[gaps.argmin()]), gaps.min()
        return nearest


def _short(text: str, letters: int) -> str:
    return text if len(text) <= letters else textwrap.shorten(text, letters, placeholder="…")
