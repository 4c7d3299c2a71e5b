"""The two panels of one species: its individuals as marks, and its counts against the limit."""

from __future__ import annotations

import itertools
import math
import textwrap

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, MaxNLocator

from abm.display.core.canvas import LIMIT, inches, span
from abm.display.core.inputs import Input, mark_events
from abm.display.core.style import GREY, INK, brood_colour, colour, label, plain
from abm.display.core.wording import number
from abm.display.view.scatter import Scatter, share_of
from abm.display.view.seats import Marks, Seating
from abm.display.view.show import Show
from abm.rules.system.channels import System
from abm.rules.system.scales import Scale

CELL, FAINT = "#f4f4f2", "#555555"
BAND = 0.22  # the strength of its colour
TEXT = 13  # points, which read from the back of a room
LARGEST_MARK = 22
MOST_CURVES = 5
MOST_LABELS = 9
INSET = 0.03  # of a lane's height, kept free of scattered marks
MARKS_END = 0.59  # where the panels of marks end, as a share of the picture's width


def animated_marks(axes: Axes, **look: object) -> Line2D:
    return axes.plot([], [], linestyle="", animated=True, clip_on=False, **look)[0]  # type: ignore[arg-type]


class Crowd:
    """States are columns, or lanes where age, year class or a trait runs from left to right."""

    def __init__(self, axes: Axes, show: Show, species: str) -> None:
        self.axes, self.species = axes, species
        self.model, self.system = show.experiment.model, show.model.system
        seating = show.seatings[species]
        held = [self.system.compartments[i] for i in seating.cells]
        states = list(dict.fromkeys(compartment.state for compartment in held))
        self.scattered = seating.max_age is not None or isinstance(seating, Scatter)
        self.cycle = self.system.cycles.get(species)
        lanes = len(states) if self.scattered or self.cycle else 1
        columns = len(held) // lanes
        gap = min(0.012, 0.1 / columns), 0.04 / lanes * (lanes > 1)
        width, height = (1 + gap[0]) / columns - gap[0], (1 + gap[1]) / lanes - gap[1]
        self.boxes = {
            i: (k % columns * (width + gap[0]), k // columns * (height + gap[1]), width, height)
            for k, i in enumerate(seating.cells)
        }
        self.points = np.multiply(inches(axes), (72 * width, 72 * height))  # of a cell
        self.shape = self.points[0] / self.points[1]
        axes.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0, labelsize=TEXT - 1, labelcolor=INK)
        for x, y, *extent in self.boxes.values():
            axes.add_patch(Rectangle((x, y), *extent, facecolor=CELL, linewidth=0))
        self._label_columns(seating, [str(state) for state in states], columns)
        if isinstance(seating, Scatter):
            self._label_traits(seating)
        if lanes > 1:
            size = np.clip(1.5 * self.points[1] / max(len(str(s)) for s in states), 7, TEXT - 3)
            for lane, state in enumerate(states):
                place = (1.008, (lane + 0.5) / lanes)
                axes.text(*place, plain(state), rotation=270, va="center", size=size)
        self.dots = {i: animated_marks(axes, marker="o", markeredgewidth=0) for i in seating.cells}
        self.crosses = animated_marks(axes, marker="x", color=INK)
        self.ring = animated_marks(
            axes, marker="o", markerfacecolor="none", color=INK, markeredgewidth=2.5
        )
        above = {"y": 1 + 0.07 / inches(axes)[1], "s": "", "animated": True, "va": "bottom"}
        self.title = axes.text(x=0, size=TEXT + 3, weight="bold", **above)  # type: ignore[arg-type]
        self.note = axes.text(x=1, size=TEXT - 1, ha="right", color=FAINT, **above)  # type: ignore[arg-type]
        self.title.set_color(colour(self.model, species))
        self.marks = Marks(*np.empty((3, 0)))

    def _label_traits(self, scatter: Scatter) -> None:
        if scatter.across:
            scale = scatter.scales[scatter.across]
            values = _ticks(scale, 6)
            self.axes.set_xticks(share_of(scale, values), [number(value) for value in values])
        if scatter.up:
            scale, lanes = scatter.scales[scatter.up], {box[1::2] for box in self.boxes.values()}
            look = {"size": TEXT - 3, "color": FAINT, "ha": "right", "va": "center"}
            edge = min(5 / self.points[1], 0.5)  # keeps a number within its lane
            for (y, height), value in itertools.product(lanes, _ticks(scale, 2)):
                share = INSET + (1 - 2 * INSET) * float(share_of(scale, value))
                up = y + np.clip(share, edge, 1 - edge) * height
                self.axes.text(-0.004, up, number(value), **look)  # type: ignore[arg-type]

    def _label_columns(self, seating: Seating | Scatter, states: list[str], columns: int) -> None:
        if seating.max_age is not None:
            ages = np.array(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, seating.max_age))
            ages = ages[ages <= seating.max_age * (1 + 1e-9)]
            names = [f"age {number(age)}" for age in ages]
            self.axes.set_xticks(ages / seating.max_age, names)
        elif columns > 1:
            word = "age " * (columns <= MOST_LABELS)
            names = [*(f"{word}{k}" for k in range(self.cycle)), "adult"] if self.cycle else states
            every = math.ceil(columns / (2 * MOST_LABELS if self.cycle else MOST_LABELS))
            middles = [x + width / 2 for x, _, width, _ in self.boxes.values()][:columns]
            self.axes.set_xticks(middles[::-every], [plain(name) for name in names[::-every]])

    def update(self, show: Show) -> list[Artist]:
        seating = show.seatings[self.species]
        across, up = seating.grid(self.shape)
        pitch = min(self.points[0] / across, self.points[1] / up)
        size = min(pitch * (0.62 if self.scattered else 0.84), LARGEST_MARK)
        living, dead = [], []
        for i, dots in self.dots.items():
            living.append(self._placed(i, seating.living(i, self.shape)))
            dead.append(self._placed(i, seating.dead(i, self.shape)))
            dots.set(data=living[-1][1:], markersize=size, color=self._colour(show, i))
        self.marks = Marks(*map(np.concatenate, zip(*living, strict=True)))
        gone = Marks(*map(np.concatenate, zip(*dead, strict=True)))
        # A few deaths should catch the eye; a great many should not hide the living.
        few = len(gone.who) <= max(len(self.marks.who) / 20, 5) and not self.scattered
        self.crosses.set(data=gone[1:], markersize=size * 0.75, color=INK if few else GREY)
        self.crosses.set_markeredgewidth(min(max(size / 6, 0.6), 2))
        chosen = self.marks.who == show.selected
        self.ring.set(data=(self.marks.x[chosen], self.marks.y[chosen]), markersize=size + 9)
        count = show.counts[self.species]
        name = plain(label(self.model, self.species))
        self.title.set_text(f"{name}: {count:,}" if count else f"{name}: none left")
        notes = [f"a sample of 1 in {seating.one_in:,}"] * (seating.one_in > 1)
        if self.cycle and self.cycle > 1:
            adults = show.model.system.brood(seating.cells[-1], show.model.years[self.species])
            notes.append(f"{'' if notes else 'colour is brood; '}adults are brood {adults}")
        ways = {"→": seating.across, "↑": seating.up}
        notes += [plain(f"{trait.replace('_', ' ')} {way}") for way, trait in ways.items() if trait]
        self.note.set_text(" · ".join(notes))
        return [self.crosses, *self.dots.values(), self.ring, self.title, self.note]

    def _placed(self, cell: int, marks: Marks) -> Marks:
        x, y, width, height = self.boxes[cell]
        inset = INSET * self.scattered
        return Marks(
            marks.who, x + marks.x * width, y + (inset + marks.y * (1 - 2 * inset)) * height
        )

    def _colour(self, show: Show, cell: int) -> str:
        if self.cycle and self.cycle > 1:
            brood = self.system.brood(cell, show.model.years[self.species])
            return brood_colour(brood or 0, self.cycle)
        return colour(self.model, self.system.compartments[cell].name)


def _ticks(scale: Scale, most: int) -> np.ndarray:
    values = np.array(MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(scale.low, scale.high))
    slack = 1e-9 * (scale.high - scale.low)
    return values[(values >= scale.low - slack) & (values <= scale.high + slack)]


def split_states(system: System, species: str) -> list[str]:
    """The columns of a species' states, if they are few enough to get a curve each."""
    states = dict.fromkeys(system.compartments[i].state for i in system.groups[species])
    return [f"{species}.{state}" for state in states] if 1 < len(states) <= MOST_CURVES else []


def draw_limit(
    axes: Axes, x: np.ndarray, mean: np.ndarray, reach: np.ndarray, tint: str
) -> tuple[Line2D, Line2D, float]:
    """Draw a limit and its band. Gives a line and a head for the run, and the height needed."""
    peak = np.nan_to_num(mean).max()
    high = np.minimum(mean + reach, 1e3 * peak)  # under chaos, the band has no end
    pale = 1 - BAND * (1 - np.array(to_rgb(tint)))
    axes.fill_between(x, np.maximum(mean - reach, 0), high, color=pale, linewidth=0)
    axes.plot(x, mean, **LIMIT)
    (line,) = axes.plot([], [], color=tint, linewidth=2, animated=True)
    (head,) = axes.plot([], [], "o", color=tint, markersize=7, animated=True, clip_on=False)
    return line, head, max(min(np.nan_to_num(high, nan=peak).max(), 1.5 * peak), peak)


def label_ticks(axes: Axes) -> None:
    axes.tick_params(labelsize=TEXT - 2)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ticks = min(round(4 * inches(axes)[1]), 5) or 1
    axes.yaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=True))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 7)))


class InputStrip:
    """An input as the watched run meets it, on the time axis of the counts above."""

    def __init__(self, axes: Axes, held: Input, until: float) -> None:
        self.axes, self.held = axes, held
        axes.plot(held.times, held.values[0], color=GREY, linewidth=1.3)
        (self.head,) = axes.plot([], [], "o", color=INK, markersize=6, animated=True, clip_on=False)
        where = ((MARKS_END - axes.get_position().x0) / axes.get_position().width, 0.5)
        look = {"ha": "right", "va": "center", "size": TEXT, "animated": True}
        self.reading = axes.text(*where, "", transform=axes.transAxes, **look)  # type: ignore[arg-type]
        axes.set(xlim=(0, until), ylim=span(held.values[0]))
        label_ticks(axes)
        axes.yaxis.set_major_locator(MaxNLocator(2, steps=[1, 2, 5, 10]))

    def make_room(self, table: np.ndarray) -> bool:
        return False

    def update(self, table: np.ndarray, now: float) -> list[Artist]:
        """At a jump it shows the value that has just ended, as the tables do."""
        times = self.held.times
        value = np.interp(now - 1e-9 * times[-1], times, self.held.values[0])
        self.head.set_data([now], [value])
        name = textwrap.shorten(self.held.name, 60, placeholder="…")
        self.reading.set_text(plain(f"{name} = {number(value)}"))
        return [self.head, self.reading]


class Curves:
    """A species' count or, if it has a few states, theirs, with the limit and its band."""

    def __init__(self, axes: Axes, show: Show, species: str) -> None:
        self.axes = axes
        model, system = show.experiment.model, show.model.system
        self.times = show.model.setup.timeline.times
        split = split_states(system, species)
        self.lines: dict[int, tuple[Line2D, Line2D]] = {}
        self.top = 1.0
        # States may swing from one stage to the next, so follow them at the commonest alone.
        stages = show.model.setup.timeline.stages
        stage = max(set(stages[1:]), key=lambda name: (stages.count(name), stages.index(name)))
        self.rows = np.arange(len(stages))
        if split and len(set(stages)) > 2 and not model.continuous:
            self.rows = np.flatnonzero(np.equal(stages, stage))
            axes.set_title(plain(f"states at each {stage}"), size=TEXT - 2, weight="normal", pad=4)
        times = self.times[self.rows]
        for name in split or [species]:
            column, tint = system.columns.index(name), colour(model, name)
            mean, reach = (
                show.outlook.mean[self.rows, column],
                show.outlook.reach[self.rows, column],
            )
            line, head, top = draw_limit(axes, times, mean, reach, tint)
            self.lines[column], self.top = (line, head), max(self.top, top)
        self.top *= 1.05
        mark_events(axes, show.setup)
        axes.set(xlim=(0, self.times[-1]), ylim=(0, self.top))
        label_ticks(axes)

    def make_room(self, table: np.ndarray) -> bool:
        """Raise the axis if the counts have outgrown it, and say whether they had."""
        highest = table[:, list(self.lines)].max()
        if highest <= self.top:
            return False
        self.top = 1.25 * highest
        self.axes.set_ylim(0, self.top)
        return True

    def update(self, table: np.ndarray, now: float) -> list[Artist]:
        """`table` has the rows so far, and then the counts at `now`."""
        rows = self.rows[self.rows < len(table) - 1]
        for column, (line, head) in self.lines.items():
            line.set_data(self.times[rows], table[rows, column])
            head.set_data([now], table[-1:, column])
        return [artist for pair in self.lines.values() for artist in pair]
