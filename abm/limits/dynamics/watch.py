"""Reads the windows of an orbit: who is rare, who has come back, and whether it repeats."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from abm.limits.core.lineages import lineages
from abm.limits.dynamics.orbit import Orbit, Window

_SAME = 1e-6  # two log densities that differ by less count as equal
_RARE, _BACK = math.log(1e-12), math.log(1e-3)  # beside the most that the species has been
_LONGEST_CYCLE = 256  # in rounds, or in crossings of a section


class Recurrence(NamedTuple):
    logs: np.ndarray  # a state that comes again
    time: float  # and how much later
    cycle: bool  # or else it is an equilibrium


class Watch:
    """A compartment is *rare* if it stays far below its species' peak, late in the window."""

    def __init__(self, orbit: Orbit) -> None:
        self.orbit, self.lineages = orbit, lineages(orbit.setup)
        homes = np.array([compartment.species for compartment in orbit.setup.system.compartments])
        self._kin, self._peaks = homes[:, None] == homes, np.full(len(homes), -np.inf)
        self._unbrooded = ~np.isin(homes, list(orbit.setup.system.cycles))
        self._lows = dict.fromkeys(self.lineages, math.inf)
        self.time = 0.0
        self.returns: list[tuple[float, float]] = []  # when a lineage was back, and its least log

    def take(self, window: Window) -> None:
        fresh, logs = window.times >= self.time, window.logs
        self.window, self.time = window, float(window.times[-1])
        # A species may be there for only a part of each pass, as annual plants are.
        first, last = self.orbit.highest(logs[0]), self.orbit.highest(logs[-1])
        peaks = np.where(self._kin, np.vstack([first, logs, last]).max(axis=0), -np.inf)
        self._peaks = np.maximum(self._peaks, peaks.max(axis=1))
        self.late = logs[min(len(logs) * 3 // 4, len(logs) - 2) :]
        self.rare = ~(self.late.max(axis=0) > self._peaks + _RARE)
        seasonal = (last > self._peaks + _RARE) & self._unbrooded
        self.absent = [
            name
            for name, members in self.lineages.items()
            if (self.rare & ~seasonal)[members].all()
        ]
        self.section = self._section() if self.orbit.flow else window
        self._note_returns(window.times[fresh], logs[fresh])

    def _note_returns(self, times: np.ndarray, logs: np.ndarray) -> None:
        for name, members in self.lineages.items():
            peak, low = self._peaks[members].max(), self._lows[name]
            for time, log in zip(times, logs[:, members].max(axis=1).tolist(), strict=True):
                if -math.inf < log < peak + _RARE:
                    low = min(low, log)
                elif log > peak + _BACK and low < math.inf:
                    self.returns.append((time, low))
                    low = math.inf
            self._lows[name] = low

    @property
    def stretch(self) -> float | None:
        """The orbit's own unit of time: a round, or the mean time between crossings."""
        times = self.section.times
        return self.orbit.round or (float(np.diff(times).mean()) if len(times) > 3 else None)

    @property
    def rising(self) -> bool:
        """Whether something rare is on its way up."""
        return bool(np.any(self.rare & (self.late[-1] > self.late[0] * (1 - _SAME))))

    def residents(self, logs: np.ndarray) -> np.ndarray:
        """A state without the lineages that are rare throughout."""
        return np.where(self.absent_compartments, -np.inf, logs)

    @property
    def absent_compartments(self) -> np.ndarray:
        nobody = np.zeros_like(self.rare)
        return np.any([nobody, *(self.lineages[name] for name in self.absent)], axis=0)

    def repeat(self) -> Recurrence | None:
        """The equilibrium or cycle that the window ends in, if any."""
        times, logs = self.window
        if self.orbit.flow and times[0] <= self.time / 2:
            since = np.searchsorted(times, self.time / 2, side="right") - 1
            if self._same(logs[since:-1], logs[-1]):
                return Recurrence(logs[-1], self.orbit.setup.timeline.times[-1], cycle=False)
        times, logs = self.section
        lags = range(1, min(len(logs) // 2, _LONGEST_CYCLE) + 1)
        lag = next((lag for lag in lags if self._same(logs[-1 - lag], logs[-1])), None)
        if lag is None:
            return None
        far = logs[-1 - max(len(logs) // 4 // lag, 1) * lag]
        # A damped swing repeats at its own period sooner than it is seen to be constant.
        drift = np.abs(logs[-1] - far)[~self.rare].max(initial=0)
        swing = self._swings(logs[-lag:]).max()
        if not self._same(far, logs[-1]) or (swing > 0 and drift > 1e-3 * swing):
            return None
        return Recurrence(
            logs[-1], float(times[-1] - times[-1 - lag]), self.orbit.flow or swing > 0
        )

    def stationary(self) -> bool:
        """Whether it swings, and between the same bounds in both halves of the window."""
        first, second = np.array_split(self.window.logs[:, ~self.rare], 2)
        swings = self._swings(self.late)[~self.rare]
        bounds = [(first.min(axis=0), second.min(axis=0)), (first.max(axis=0), second.max(axis=0))]
        kept = all(np.all((a == b) | (np.abs(a - b) <= 1e-3 * swings + _SAME)) for a, b in bounds)
        return kept and swings.max(initial=0) > 1e-3

    def _same(self, earlier: np.ndarray, later: np.ndarray) -> bool:
        """Whether each density is the same again, or else rare and on its way down."""
        close = np.abs(later - earlier) < _SAME * np.where(self.rare, np.abs(later), 1)
        return bool(np.all((later == earlier) | close | (self.rare & (later < earlier))))

    def _swings(self, logs: np.ndarray) -> np.ndarray:
        return np.where(self.rare, 0, np.nan_to_num(np.ptp(logs, axis=0), posinf=0))

    def _section(self) -> Window:
        swings = self._swings(self.late)
        if swings.max() < 1e-3:
            return Window(self.window.times[:0], self.window.logs[:0])
        return self.orbit.crossings(self.window, int(swings.argmax()))
