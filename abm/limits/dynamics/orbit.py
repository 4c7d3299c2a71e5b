"""Follows the limit beyond the end of its timeline, in ever longer windows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abm.errors import InputError
from abm.limits.core.forcing import one_pass
from abm.limits.ode.solve import follow, glimpses
from abm.limits.programs import wide
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg

# The work done where no horizon is given: a second or so, and a few where a pass has many flows.
_MOST_PULSES, _PULSES_IN_A_FLOW, _FEWEST_ROUNDS = 100_000, 12, 6
_MOST_GLIMPSES, _STEPS_IN_A_GLIMPSE = 32_000, 16
_PATIENCE = 100  # how many times that a horizon may ask for
_MOST_CROSSINGS = 48


class Window(NamedTuple):
    times: np.ndarray
    logs: np.ndarray  # of the densities, by time and compartment


class Orbit:
    """A schedule is looked at once a *round*: the passes that bring every brood back in place."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._pass, system = setup, one_pass(setup), setup.system
        steps = [system.steps[leg.step] for leg in self._pass.legs]
        self.flow = not steps
        winters = {name: sum(name in step.develops for step in steps) for name in system.cycles}
        self.passes = math.lcm(
            *(cycle // math.gcd(cycle, winters[name]) for name, cycle in system.cycles.items())
        )
        self.round = self.passes * (self._pass.period or 0.0)
        work = sum(_PULSES_IN_A_FLOW if step.flow else 1 for step in steps)
        self.affordable = max(_MOST_PULSES // max(work * self.passes, 1), _FEWEST_ROUNDS)  # rounds

    def windows(self, horizon: float | None) -> Iterator[Window]:
        """Each holds the later half of the states so far. The last may overlap the one before."""
        if self.flow:
            end = horizon or 1e12 * self.setup.timeline.times[-1]
            seen = glimpses(self.setup, end, _STEPS_IN_A_GLIMPSE)
            seen, length = (
                itertools.islice(seen, _MOST_GLIMPSES * (_PATIENCE if horizon else 1)),
                125,
            )
        else:
            rounds = max(round(horizon / self.round), 4) if horizon else self.affordable
            if rounds > (most := _PATIENCE * self.affordable):
                raise InputError(
                    f"horizon = {horizon:g} would take too long. Use {most * self.round:g} or less."
                )
            states = self.every(self.setup.densities.astype(complex), self.round, rounds)
            seen = (((k + 1) * self.round, state) for k, state in enumerate(states))
            length = math.ceil(rounds / 2 ** max(int(math.log2(rounds / 8)), 0))
        taken = [(0.0, self.setup.densities.astype(complex))]
        for doublings in itertools.count():
            count = length * 2 ** max(doublings - 1, 0)
            if not (new := list(itertools.islice(seen, count))):
                return
            taken = (taken + new)[-count - 1 :]
            times, states = zip(*taken, strict=True)
            yield Window(np.array(times), wide.logs(np.array(states)))

    def every(self, state: np.ndarray, time: float, count: int) -> Iterator[np.ndarray]:
        """The wide state after each of `count` stretches of this time: whole passes, if any."""
        if self.flow:
            marks = tuple(time * np.arange(1, count + 1))
            return follow(self.setup, state, [Leg(0, 0.0, marks[-1], marks[-1], marks, 0)])
        return follow(self.setup, state, self._legs(round(time / self.round * self.passes), count))

    def _legs(self, passes: int, count: int) -> Iterator[Leg]:
        *others, last = self._pass.legs
        for turn in range(1, passes * count + 1):
            marks = () if turn % passes else (last.length,)
            if self._pass.forced:  # its inputs are read as in the first pass
                yield from (*others, replace(last, marks=marks))
                continue
            time = turn * self.round / self.passes
            for leg in others:
                yield Leg(leg.step, time, time, leg.length, (), 0)
            yield Leg(last.step, time, time, last.length, marks, 0)

    def after(self, logs: np.ndarray, time: float) -> np.ndarray:
        """The log densities this much later."""
        return wide.logs(next(self.every(wide.from_logs(logs), time, 1))) if time else logs

    def highest(self, logs: np.ndarray) -> np.ndarray:
        """The greatest log density of each compartment at the end of any leg of the next pass."""
        legs = (replace(leg, marks=(leg.length,)) for leg in self._pass.legs)
        start = wide.from_logs(logs)
        return wide.logs(np.array([start, *follow(self.setup, start, legs)])).max(axis=0)

    def densities(self, logs: np.ndarray, time: float, count: int) -> np.ndarray:
        """These densities, and those after each of `count` − 1 stretches of this time."""
        start = wide.from_logs(logs)
        return wide.plain(np.array([start, *self.every(start, time, count)][:count]))

    def crossings(self, window: Window, compartment: int) -> Window:
        """A flow's Poincaré section: the last states at which a density rises past its middle."""
        from scipy.optimize import brentq

        values = window.logs[:, compartment]
        level = np.logaddexp(values.min(), values.max()) - math.log(2)
        times, logs = [], []
        for k in np.flatnonzero((values[:-1] < level) & (values[1:] >= level))[-_MOST_CROSSINGS:]:

            def above(wait: float, start: np.ndarray = window.logs[k]) -> float:
                return self.after(start, wait)[compartment] - level

            gap = window.times[k + 1] - window.times[k]
            wait = brentq(above, 0, gap, xtol=1e-11 * gap) if above(gap) > 0 else gap
            times.append(window.times[k] + wait)
            logs.append(self.after(window.logs[k], wait))
        return Window(np.array(times), np.reshape(logs, (-1, window.logs.shape[1])))
