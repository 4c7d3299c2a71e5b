"""Chooses the times inside flows at which there is something to see, from the limit's changes."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from abm.errors import RunError
from abm.limits.solve import solve
from abm.rules.system.inside import Marks, legs_of, through_last_mark, with_marks
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg

# Of the way that the limit travels in a flow: even shares, and then the approach to its end.
_SHARES = np.array([*np.arange(1, 13) / 13, 0.97, 0.99])
_LEAST_WAY = 1e-3  # a flow in which the limit travels less has nothing to show
_FAINTEST = 0.01  # a state below this share of its species counts for that much less


def telling_marks(setup: Setup, flows: Collection[str]) -> Marks:
    """Times in a few runs of these flows. There are none where the limit cannot be solved."""
    runs = {k: setup.timeline.whole(k) for flow in flows for k in _few_runs(setup, flow)}
    if not (chosen := {k: leg for k, leg in runs.items() if leg.length}):
        return {}
    probe = through_last_mark(with_marks(setup, {k: _grid(leg) for k, leg in chosen.items()}))
    try:
        states = solve(probe, rough=1e-5).states
    except RunError:
        return {}
    marks, timeline = {}, probe.timeline
    for k, leg in chosen.items():
        rows = np.isin(timeline.leg_of, timeline.pieces.get(k, k)) & (timeline.clocks < math.inf)
        clock, way = timeline.clocks[rows], _way(setup, states[rows, : setup.system.living])
        if way[-1] >= _LEAST_WAY:
            # Two digits read well, and keep the last bits of a solver out of the choice.
            times = (float(f"{time:.2g}") for time in np.interp(_SHARES * way[-1], way, clock))
            marks[k] = sorted({0.0, *(time for time in times if time < leg.length)})
    return marks


def _few_runs(setup: Setup, flow: str) -> list[int]:
    """The first, the second, and the last in the first pass of the schedule (or else the third).

    They are early, so that making their rows afterwards repeats little of a run.
    """
    runs, steps = legs_of(setup, flow), setup.system.steps
    in_a_pass = sum(steps[step].name == flow for step, _ in setup.timeline.one_pass)
    return sorted({*runs[:2], *runs[: max(in_a_pass, 3)][-1:]})


def _grid(leg: Leg) -> list[float]:
    if leg.length == math.inf:
        return [0.0, *np.geomspace(1e-9, 1e9, 145).tolist()]
    shares = np.concatenate([np.geomspace(1e-7, 0.1, 49), np.linspace(0, 1, 33)])
    return (shares * leg.length).tolist()


def _way(setup: Setup, states: np.ndarray) -> np.ndarray:
    """The length of the limit's path so far, with each state measured against its own peak."""
    peaks = states.max(axis=0)
    living = setup.system.compartments[: setup.system.living]
    species = [setup.system.groups[held.species] for held in living]
    scale = np.maximum(peaks, [_FAINTEST * peaks[list(kin)].sum() for kin in species])
    strides = np.diff(states, axis=0) / np.where(scale > 0, scale, 1)
    return np.append(0, np.cumsum(np.linalg.norm(strides, axis=1)))
