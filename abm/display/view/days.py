"""The panel of a species whose states change within a flow: the flow under way, on its own clock.

Such states may look the same at the end of every flow, so a panel over the whole run shows nothing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from abm.display.core.style import colour, plain
from abm.display.view.outlook import Outlook, outlook_of
from abm.display.view.panels import TEXT, draw_limit, label_ticks, split_states
from abm.display.view.show import Show, Trail
from abm.limits.telling import telling_marks
from abm.rules.system.inside import alone, with_marks
from abm.rules.system.setup import Setup

_POINTS = 40
_SWING = 0.1  # the change in a state, as a share of its species, that earns such a panel


class _Day(NamedTuple):
    clock: np.ndarray
    outlook: Outlook


def _expected(setup: Setup, size: float, leg: int, counts: np.ndarray) -> _Day:
    """The limit through one flow from these counts, for as long as it changes."""
    one, held = alone(setup, leg, counts / size), setup.timeline.whole(leg)
    times = telling_marks(one, [setup.system.steps[held.step].name]).get(0, [0.0])
    last = min(1.25 * times[-1] or held.length, held.length)
    clock = np.linspace(0, 1.0 if math.isinf(last) else last, _POINTS)
    marked = with_marks(one, {0: clock.tolist()})
    whole, rows = outlook_of(marked, size), marked.timeline.inside_rows
    return _Day(clock, Outlook(whole.compartments[rows], whole.mean[rows], whole.reach[rows]))


def changes_within_flows(show: Show, species: str) -> bool:
    """Whether its states change in the first run of some flow. Counts must give the whole state."""
    setup, size = show.setup, show.experiment.size
    names, legs = split_states(setup.system, species), setup.timeline.legs
    counts_suffice = not (setup.max_ages or setup.system.templated)
    if setup.model.continuous or not (counts_suffice and names) or show.outlook.trouble:
        return False
    columns = [setup.system.columns.index(name) for name in names]
    first = {
        leg.step: k for k, leg in reversed(list(enumerate(legs))) if leg.length and not leg.offset
    }
    for k in first.values():
        before = show.outlook.compartments[legs[k].row - 1]
        states = _expected(setup, size, k, before).outlook.mean[:, columns]
        if np.ptp(states, axis=0).max() > _SWING * states.sum(axis=1).max():
            return True
    return False


class DayCurves:
    """The limit is restarted from the run's own counts as each flow begins."""

    def __init__(self, axes: Axes, show: Show, species: str) -> None:
        self.axes, self.show, self.species = axes, show, species
        self.names = split_states(show.model.system, species)
        self._trail: Trail | None = None
        self._lay_out()

    def _lay_out(self) -> None:
        show, axes, setup = self.show, self.axes, self.show.setup
        self._trail = trail = show.trail
        day = _expected(setup, show.experiment.size, trail.leg, trail.start)
        axes.clear()
        self.lines: dict[int, tuple[Line2D, Line2D]] = {}
        self.top = 1.0
        for name in self.names:
            column, tint = setup.system.columns.index(name), colour(setup.model, name)
            mean, reach = day.outlook.mean[:, column], day.outlook.reach[:, column]
            line, head, top = draw_limit(axes, day.clock, mean, reach, tint)
            self.lines[column], self.top = (line, head), max(self.top, 1.05 * top)
        self.last = day.clock[-1]
        axes.set(xlim=(0, self.last), ylim=(0, self.top))
        flow = setup.system.steps[setup.timeline.legs[trail.leg].step].name
        title = plain(f"inside {flow} {trail.number:,}, on its own clock")
        axes.set_title(title, size=TEXT - 2, weight="normal", pad=4)
        label_ticks(axes)

    def make_room(self, table: np.ndarray) -> bool:
        """Start afresh in a new flow, or raise the axis, and say whether either was needed."""
        if begun := self._trail is not self.show.trail:
            self._lay_out()
        highest = table[-1, list(self.lines)].max()
        if outgrown := highest > self.top:
            self.top = 1.25 * highest
            self.axes.set_ylim(0, self.top)
        return begun or bool(outgrown)

    def update(self, table: np.ndarray, now: float) -> list[Artist]:
        trail = self.show.trail
        clock, counts = np.minimum(trail.clock, self.last), np.array(trail.counts)
        for column, (line, head) in self.lines.items():
            line.set_data(clock, counts[:, column])
            head.set_data(clock[-1:], counts[-1:, column])
        return [artist for pair in self.lines.values() for artist in pair]
